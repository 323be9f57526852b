"""`form_milp`: a trained torch network as exact mixed-integer linear constraints."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike, NDArray
from torch import nn

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.exact.milp.settings import Clock, MilpSettings
from lapso_torch.exact.milp.units import link, with_unit
from lapso_torch.exact.network.bounds import NetworkBounds, bound_network
from lapso_torch.exact.network.graph import Affine, Floats, NetworkGraph
from lapso_torch.exact.network.trace import trace_network
from lapso_torch.exact.network.units import SAFE_SPREAD, choose_scaling
from lapso_torch.exact.ranges import as_array

_OUTPUT_USES = {"any": (True, True), "upper_bounded": (True, False), "lower_bounded": (False, True)}
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class NetworkEncoding:
    """Constraints under which `output` is the network's value at `input`.

    Attributes:
        constraints: a list for `cp.Problem`. It also keeps the input within its bounds.
        input: a variable with the shape of the bounds.
        output: an expression with the shape of the network's output.
        binaries: how many binary variables the constraints have.
    """

    constraints: list[cp.Constraint]
    input: cp.Variable
    output: cp.Expression
    binaries: int
    _start: Callable[[Floats], dict[cp.Variable, Floats]] = field(repr=False)

    def start_at(self, point: ArrayLike) -> dict[cp.Variable, Floats]:
        """Evaluate every variable of the encoding at an input.

        Args:
            point: an array with the shape of `input`.

        Returns:
            The value of each variable, for `solve_milp(..., start=)`.

        Raises:
            InputError: if the point has another shape.
        """
        point = as_array("point", point)
        if point.shape != self.input.shape:
            raise InputError(f"The point has shape {point.shape}, and the input {self.input.shape}.")
        return self._start(point)


def form_milp(
    network: nn.Module,
    bounds: tuple[Any, Any],
    *,
    tighten: str = "auto",
    output_use: str = "any",
    batched: bool = False,
    time_limit: float | None = None,
) -> NetworkEncoding:
    """Encode a piecewise-linear network exactly, as mixed-integer linear constraints.

    Args:
        network: a torch module that takes one tensor and returns one. It is copied and not changed.
        bounds: `(lower, upper)` on the input: finite arrays or tensors shaped like one sample. A leading axis
            of length 1 is first tried as the batch axis.
        tighten: how units are bounded. "interval" propagates intervals, "linear" adds a linear relaxation,
            "lp" adds two LPs a unit, and "auto" is "lp" up to 200 units and "linear" above. All are exact.
        output_use: "any", or "upper_bounded" to promise that the output is only constrained from above or
            minimized. Units that can only raise it then need no binary, and `.output` may lie above the
            network's value but never below. "lower_bounded" is the mirror image.
        batched: whether the first axis of the bounds counts independent samples, each with its own bounds.
        time_limit: seconds after which no more LPs are solved for bounds. The encoding stays exact.

    Returns:
        The constraints, with the input variable and the output expression.

    Raises:
        InputError: for an operation that is not piecewise linear, or bounds that are not finite.

    Examples:
        >>> import torch
        >>> import lapso_torch as lt
        >>> lt.form_milp(torch.nn.ReLU(), ([-1.0, 1.0], [2.0, 2.0])).binaries
        1
    """
    clock = Clock(MilpSettings(time_limit=time_limit))
    if output_use not in _OUTPUT_USES:
        raise InputError(unknown_name("output_use", output_use, _OUTPUT_USES))
    lower, upper = _checked(bounds, batched)
    copies = len(lower) if batched else 1
    hull = (lower.min(axis=0), upper.max(axis=0)) if batched else (lower, upper)
    graph, output_shape = trace_network(network, *hull)
    scaling = choose_scaling(graph, *(end.ravel() for end in hull))
    if scaling.spread > SAFE_SPREAD:
        warnings.warn(
            f"These bounds are {scaling.spread:.2g} times wider than the region of the network's kinks, "
            "so a solver resolves answers only relative to their width. Narrow the bounds.",
            stacklevel=2,
        )
    shift, unit = (
        np.tile(part[: graph.inputs], copies).reshape(lower.shape) for part in (scaling.shift, scaling.unit)
    )
    graph = (graph if scaling.changes_nothing else scaling.applied(graph)).repeated(copies)

    def interleaved(values: Floats) -> Floats:
        return ((values - shift) / unit).reshape(copies, -1).T.ravel()

    box = bound_network(graph, interleaved(lower), interleaved(upper), tighten, clock)
    point = cp.Variable(lower.shape)
    atoms = cp.vec(cp.reshape(point, (copies, lower.size // copies), order="C"), order="F")
    constraints: list[cp.Constraint] = [atoms >= interleaved(lower), atoms <= interleaved(upper)]
    units = _Units(graph, box, output_use) if graph.stages else None
    if units:
        atoms = cp.hstack([atoms, units.values])
        constraints += units.constraints(atoms)
    shape = (copies, *output_shape) if batched else output_shape
    by_copy = cp.reshape(_expression(graph.output, atoms), (copies, len(graph.output) // copies), order="F")
    output = cp.reshape(by_copy, shape, order="C")

    def start(at: Floats) -> dict[cp.Variable, Floats]:
        hidden = units.start(graph.atoms_at(interleaved(at))) if units else {}
        return {point: (at - shift) / unit} | hidden

    binaries = units.first_wins.size if units else 0
    if scaling.changes_nothing:
        return NetworkEncoding(constraints, point, output, binaries, start)

    for scaled in (point, *([units.values] if units else [])):
        with_unit(scaled)
    output_unit = np.tile(scaling.output_unit, copies).reshape(shape)
    given, result = with_unit(cp.Variable(lower.shape), unit), with_unit(cp.Variable(shape), output_unit)
    constraints += [link(given, point, unit, shift), link(result, output, output_unit)]

    def start_in_own_units(at: Floats) -> dict[cp.Variable, Floats]:
        values = graph.output.at(graph.atoms_at(interleaved(at))).reshape(-1, copies).T.reshape(shape)
        return start(at) | {given: at, result: output_unit * values}

    return NetworkEncoding(constraints, given, result, binaries, start_in_own_units)


def _checked(bounds: tuple[Any, Any], batched: bool) -> tuple[Floats, Floats]:
    try:
        lower, upper = np.broadcast_arrays(*(as_array("bounds", end) for end in bounds))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"bounds must be a pair (lower, upper) of finite arrays of one shape: {error}"
        ) from error
    if lower.ndim < 1 + batched or lower.size == 0:
        shape = "(samples, ...)" if batched else "one sample"
        raise InputError(f"Give bounds with the shape of {shape}; these have shape {lower.shape}.")
    for wrong, problem in (
        (~np.isfinite(lower) | ~np.isfinite(upper), "is unbounded. An exact encoding needs finite bounds"),
        (lower > upper, "has its lower bound above its upper bound. Give (lower, upper)"),
    ):
        if wrong.any():
            entry = tuple(np.argwhere(wrong)[0].tolist())
            raise InputError(f"Input {list(entry)}, from {lower[entry]} to {upper[entry]}, {problem}.")
    return lower, upper


def _capped_units(graph: NetworkGraph, box: NetworkBounds, output_use: str) -> Mask:
    """The atoms that a solver could gain from overstating. Only these need unit ≤ max(first, second)."""
    wanted_low, wanted_high = np.zeros(graph.size, bool), np.zeros(graph.size, bool)

    def pass_back(values: Affine, low: Mask, high: Mask) -> None:
        raising, lowering = values.matrix.maximum(0).T, -values.matrix.minimum(0).T
        wanted_low[: values.width] |= raising @ low + lowering @ high > 0
        wanted_high[: values.width] |= raising @ high + lowering @ low > 0

    pass_back(graph.output, *(np.full(len(graph.output), wanted) for wanted in _OUTPUT_USES[output_use]))
    for stage, (least, most) in reversed(list(zip(graph.stages, box.leads, strict=True))):
        low, high = wanted_low[stage.units], wanted_high[stage.units]
        for values, can_win in ((stage.first, (most > 0) | (least >= 0)), (stage.second, least < 0)):
            pass_back(values, low & can_win, high & can_win)
    return wanted_high


class _Units:
    """The variables and constraints of all units together."""

    def __init__(self, graph: NetworkGraph, box: NetworkBounds, output_use: str) -> None:
        self.hidden = slice(graph.inputs, None)
        self.over_first = Affine.stack([stage.atoms - stage.first for stage in graph.stages])
        self.over_second = Affine.stack([stage.atoms - stage.second for stage in graph.stages])
        self.least, self.most = (np.concatenate(side) for side in zip(*box.leads, strict=True))
        self.open_sign = (self.least < 0) & (self.most > 0)
        self.switched = self.open_sign & _capped_units(graph, box, output_use)[self.hidden]
        self.values = cp.Variable(len(self.least), bounds=[box.lower[self.hidden], box.upper[self.hidden]])
        self.first_wins = cp.Variable(int(self.switched.sum()), boolean=True)

    def constraints(self, atoms: cp.Expression) -> list[cp.Constraint]:
        over_first, over_second, least, most = self.over_first, self.over_second, self.least, self.most
        open_sign, switched = self.open_sign, self.switched
        known = Affine.stack([over_first[least >= 0], over_second[(least < 0) & ~open_sign]])
        above_both = Affine.stack([over_first[open_sign], over_second[open_sign]])
        constraints: list[cp.Constraint] = []
        if len(known):
            constraints.append(_expression(known, atoms) == 0)
        if len(above_both):
            constraints.append(_expression(above_both, atoms) >= 0)
        if switched.any():
            constraints += [
                _expression(over_first[switched], atoms)
                <= cp.multiply(-least[switched], 1 - self.first_wins),
                _expression(over_second[switched], atoms) <= cp.multiply(most[switched], self.first_wins),
            ]
        return constraints

    def start(self, atoms: Floats) -> dict[cp.Variable, Floats]:
        wins = (self.over_first.at(atoms) <= self.over_second.at(atoms))[self.switched].astype(float)
        return {self.values: atoms[self.hidden]} | ({self.first_wins: wins} if wins.size else {})


def _expression(values: Affine, atoms: cp.Expression) -> cp.Expression:
    return values.padded(atoms.size) @ atoms + values.offset
