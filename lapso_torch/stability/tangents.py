"""Unit commitment under a network that is not convex, mostly without the binaries of its encoding."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import nn

from lapso_torch.exact import MilpReport, MilpStatus, solve_milp
from lapso_torch.exact.milp.outer import solve_schedule
from lapso_torch.exact.milp.problems import constrained, restore, values_of
from lapso_torch.exact.milp.search import PeriodCuts, Search
from lapso_torch.exact.milp.settings import Clock
from lapso_torch.exact.network.hooks import plain_copy
from lapso_torch.grid.tables import Floats
from lapso_torch.operations.commitment.schedule import CommitmentProblem, bus_angles
from lapso_torch.stability.constraints import EncodedAssessor

# Of the time that is left: for the bound without the network, and then for the search under tangents.
_BOUND_SHARE, _TANGENT_SHARE = 0.35, 0.75
_HALVINGS = 20
_ACCEPTED, _AIM = 1e-6, 1e-5  # logits: the excess that still passes, and how far below 0 a cut aims


class Tangents:
    """The `Criterion` that a network's logit is at most −margin. Its cuts may exclude accepted points.

    A network is trained on whole commitments, and its values between them mean nothing. So it is linearized
    at the nearest whole commitment, and a unit's coefficient is the change in the logit from switching that
    unit.
    """

    def __init__(self, network: nn.Module, margin: float) -> None:
        self._network, self._margin = plain_copy(network), margin

    def cuts(self, switches: Floats, levels: Floats, tolerance: float) -> PeriodCuts | None:
        """Linearize the network in the hours that it rejects, or that its linearization rejects."""
        on, point = switches.round(), np.hstack([switches, levels])
        is_whole = np.abs(switches - on).max(axis=1) < 1e-6
        hours = np.flatnonzero(self._excess(on, levels) > _ACCEPTED)
        if not hours.size:
            return None
        on, output = on[hours], levels[hours]
        normal, upper = self._linearized(on, self.safe_levels(on, output))
        # The tangent at the boundary is more faithful, but where the network is concave it may not cut.
        missed = is_whole[hours] & ((normal * point[hours]).sum(axis=1) <= upper + _AIM)
        if missed.any():
            normal[missed], upper[missed] = self._linearized(on[missed], output[missed])
        slack = tolerance * np.abs(normal[:, on.shape[1] :] * output).sum(axis=1)
        broken = (normal * point[hours]).sum(axis=1) > upper + slack
        return PeriodCuts(hours[broken], normal[broken], upper[broken]) if broken.any() else None

    def safe_levels(self, switches: Floats, levels: Floats) -> Floats:
        """Scale each hour's output down to where the network accepts it, by bisection."""
        accepted, rejected = (self._excess(switches, levels) <= 0).astype(float), np.ones(len(switches))
        for _ in range(_HALVINGS):
            share = (accepted + rejected) / 2
            passes = self._excess(switches, share[:, None] * levels) <= 0
            accepted, rejected = np.where(passes, share, accepted), np.where(passes, rejected, share)
        return accepted[:, None] * levels

    def _excess(self, on: Floats, output: Floats) -> Floats:
        """The logit plus the margin, (points,)."""
        with torch.no_grad():
            return self._network(torch.from_numpy(np.hstack([on, output]))).reshape(-1).numpy() + self._margin

    def _linearized(self, on: Floats, output: Floats) -> tuple[Floats, Floats]:
        """The normals and right sides of the cuts at these points, whose commitments are whole."""
        (count, units), excess = on.shape, self._excess(on, output)
        with torch.inference_mode(False), torch.enable_grad():
            features = torch.tensor(np.hstack([on, output]), requires_grad=True)
            normal = torch.autograd.grad(self._network(features).sum(), features)[0].numpy()
        switched = np.abs(on[:, None] - np.eye(units)).reshape(-1, units)
        after = self._excess(switched, output.repeat(units, axis=0)).reshape(count, units)
        normal[:, :units] = (after - excess[:, None]) * (1 - 2 * on)
        return normal, (normal * np.hstack([on, output])).sum(axis=1) - excess - _AIM


def solve_from_tangents(
    day: CommitmentProblem, model: EncodedAssessor, tangents: Tangents, clock: Clock
) -> MilpReport:
    """Solve `day` under `model` in up to three steps, and stop at the first that reaches the gap.

    The day without the network gives a bound. The day under the network's tangents gives an accepted
    schedule, but no bound, as a network is not convex. The full encoding then improves on both.
    """
    assert model.encoding is not None
    relaxed, angles, gap = (
        constrained(day.problem, model.relaxation),
        bus_angles(day.problem),
        clock.settings.gap,
    )
    # Half the gap leaves room for what the network adds to the cost.
    free = solve_schedule(
        Search(relaxed, day.on, Clock(replace(clock.share(_BOUND_SHARE), gap=gap / 2))), angles
    )
    binaries = free.binaries + model.encoding.binaries
    if not (free.has_solution or free.status is MilpStatus.NO_SOLUTION):
        return replace(free, binaries=binaries)
    # This search's own gap proves nothing, so it is narrow, and the bound from before decides when to stop.
    settings = replace(clock.share(_TANGENT_SHARE), gap=gap / 4)
    search = Search(relaxed, day.on, Clock(settings), day.net_renewable, tangents)
    search.good_enough = free.bound + gap * abs(free.bound) if math.isfinite(free.bound) else -math.inf
    start = np.array(day.on.value) if free.has_solution else None
    first = solve_schedule(search, angles, start=start, first_gap=0.0 if model.has_hull else 0.01)
    first = _with_bound(replace(first, binaries=binaries), free.bound, gap)
    if first.status is MilpStatus.OPTIMAL or (first.has_solution and clock.left <= 0):
        return first

    found = values_of(day.problem)
    proposal = (
        values_of(relaxed) | model.encoding.start_at(model.features.value) if first.has_solution else None
    )
    full = solve_milp(constrained(day.problem, model.constraints()), clock.share(1), start=proposal)
    bound = float(np.fmax(free.bound, full.bound))
    if full.status is MilpStatus.OPTIMAL or not (first.has_solution or full.has_solution):
        return full
    if first.has_solution and not full.objective <= first.objective:
        restore(day.problem, found)
        return _with_bound(first, bound, gap)
    return _with_bound(full, bound, gap)


def _with_bound(report: MilpReport, bound: float, gap: float) -> MilpReport:
    """The report of a solution with another bound, and with the status that this bound proves."""
    if not report.has_solution:
        return report
    report = replace(report, status=MilpStatus.BEST_FOUND, bound=float(np.minimum(bound, report.objective)))
    return replace(report, status=MilpStatus.OPTIMAL) if report.gap <= gap else report
