"""Bounds on a network's units over a box of inputs. Tight bounds mean fewer binaries and smaller big Ms."""

from dataclasses import dataclass, field

import highspy
import numpy as np
import scipy.sparse as sp

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.exact.milp.highs import load_highs
from lapso_torch.exact.milp.settings import Clock
from lapso_torch.exact.network.graph import Affine, Floats, MaxLayer, NetworkGraph

METHODS = ("auto", "interval", "linear", "lp")
_AUTO_LP_UNITS = 200  # each unit costs two LPs, which stops paying in larger networks
_LP_SLACK = 1e-7  # covers the LP solver's tolerances


@dataclass
class NetworkBounds:
    """`lower` and `upper` bound every atom; `leads[k]` bounds first − second in stage k."""

    lower: Floats
    upper: Floats
    leads: list[tuple[Floats, Floats]] = field(default_factory=list)


def bound_network(
    graph: NetworkGraph, lower: Floats, upper: Floats, method: str, clock: Clock | None = None
) -> NetworkBounds:
    """Bound stage after stage. Each method refines the one before it in `METHODS`.

    The LPs end when `clock` runs out, which leaves the remaining units their linear bounds.
    """
    clock = clock or Clock(None)
    if method not in METHODS:
        raise InputError(unknown_name("bounding method", method, METHODS))
    if method == "auto":
        method = "lp" if graph.size - graph.inputs <= _AUTO_LP_UNITS * graph.copies else "linear"
    hidden = np.zeros(graph.size - graph.inputs)
    bounds = NetworkBounds(np.concatenate([lower, hidden]), np.concatenate([upper, hidden]))
    envelopes: list[_Envelope] = []

    def span(values: Affine) -> tuple[Floats, Floats]:
        low, high = values.interval(bounds.lower, bounds.upper)
        if method == "interval" or values.width <= graph.inputs:  # intervals are exact on the inputs
            return low, high
        low = np.maximum(low, -_substituted_maximum(values.times(-1.0), envelopes, bounds))
        return low, np.minimum(high, _substituted_maximum(values, envelopes, bounds))

    for stage in graph.stages:
        lead = stage.first - stage.second
        low, high = span(lead)
        if method == "lp" and lead.width > graph.inputs and clock.left > 0:
            low, high = _tighten_by_lp(lead, low, high, envelopes, bounds, graph.copies, clock)
        low = np.minimum(low, high)  # rounding may cross the bounds of a constant
        second_low, second_high = span(stage.second)
        first_low, first_high = span(stage.first)
        first_low, first_high = (
            np.maximum(first_low, second_low + low),
            np.minimum(first_high, second_high + high),
        )
        bounds.upper[stage.units] = np.maximum(first_high, second_high)
        bounds.lower[stage.units] = np.minimum(np.maximum(first_low, second_low), bounds.upper[stage.units])
        bounds.leads.append((low, high))
        envelopes.append(_Envelope.around(stage, lead, low, high))
    return bounds


@dataclass(frozen=True)
class _Envelope:
    """Affine functions below and above a stage's units."""

    stage: MaxLayer
    below: Affine
    above: Affine

    @staticmethod
    def around(stage: MaxLayer, lead: Affine, low: Floats, high: Floats) -> "_Envelope":
        # unit = second + max(lead, 0). Above lies the chord over [low, high]; below, the closer side.
        open_sign = (low < 0) & (high > 0)
        chord = np.where(open_sign, high / np.where(open_sign, high - low, 1.0), low >= 0)
        above = stage.second + lead.plus(-np.where(open_sign, low, 0.0)).times(chord)
        return _Envelope(stage, stage.second + lead.times((high >= -low).astype(float)), above)


def _substituted_maximum(values: Affine, envelopes: list[_Envelope], bounds: NetworkBounds) -> Floats:
    """An upper bound on each row, by replacing units with their envelopes, from the last stage back."""
    for envelope in reversed(envelopes):
        units = envelope.stage.units
        if values.width <= units.start:
            continue
        matrix = values.padded(units.stop)
        weights, values = matrix[:, units], Affine(matrix[:, : units.start], values.offset)
        for part, side in ((weights.maximum(0), envelope.above), (weights.minimum(0), envelope.below)):
            values += Affine(sp.csr_array(part @ side.matrix), part @ side.offset)
    return values.interval(bounds.lower, bounds.upper)[1]


def _tighten_by_lp(
    lead: Affine,
    low: Floats,
    high: Floats,
    envelopes: list[_Envelope],
    bounds: NetworkBounds,
    copies: int,
    clock: Clock,
) -> tuple[Floats, Floats]:
    """Minimize and maximize each row of open sign over the convex hulls of all earlier units."""
    nonnegative = Affine.stack(
        [
            rows
            for e in envelopes
            for rows in (
                e.stage.atoms - e.stage.first,
                e.stage.atoms - e.stage.second,
                e.above - e.stage.atoms,
            )
        ]
    )
    width = nonnegative.width
    rows = (-nonnegative.offset, np.full(len(nonnegative), np.inf))
    highs = load_highs(nonnegative.matrix, rows, (bounds.lower[:width], bounds.upper[:width]))
    highs.setOptionValue("simplex_strategy", 4)  # primal simplex: only the cost changes between solves
    columns = np.arange(width, dtype=np.int32)
    low, high = low.copy(), high.copy()
    for unit in np.flatnonzero(((low < 0) & (high > 0)).reshape(-1, copies).any(axis=1)):
        if clock.left <= 0:
            break
        # The copies share no atom, so one LP optimizes this unit in all of them.
        own = slice(unit * copies, (unit + 1) * copies)
        values = lead[own]
        cost = values.padded(width).sum(axis=0)
        scale = np.abs(cost).max()
        slack = _LP_SLACK * (1 + high[own] - low[own])
        for sign, side in ((1.0, low), (-1.0, high)):
            highs.changeColsCost(width, columns, sign * cost / scale)
            highs.run()
            if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                least = sign * values.at(np.array(highs.getSolution().col_value)) - slack
                side[own] = sign * np.maximum(sign * side[own], least)
    return low, high
