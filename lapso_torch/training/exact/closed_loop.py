"""The realized cost of a forecast as a mixed-integer program: the paper's closed-loop problem."""

import cvxpy as cp
import numpy as np
import torch

from lapso_torch.exact.kkt.big_m import BoundedFollower, all_assumed, bound_follower
from lapso_torch.exact.kkt.follower import Follower, feasible, not_optimal
from lapso_torch.exact.kkt.regions import CriticalRegions, RegionFollower, critical_regions, has_regions
from lapso_torch.exact.kkt.system import kkt_system
from lapso_torch.exact.ranges import Range
from lapso_torch.training.exact.chain_model import ChainModel
from lapso_torch.training.exact.objective import Master

_FEW_PRICES = 4


class ClosedLoop:
    """The first stage is held at its optimum by KKT conditions, or by its critical regions.

    The second needs neither where its objective is what is paid: the leader then wants what the follower
    wants.
    """

    def __init__(self, model: ChainModel, limits: Range, big_m: float | None = None) -> None:
        first = _first_stage(model, limits, big_m)
        self._model, self._stages = model, [first]
        if isinstance(first, BoundedFollower) and not model.paid.minimized:
            self._stages.append(model.bound_second(first, (model.second.theta,) * 2))

    @property
    def assumption(self) -> str | None:
        return all_assumed(stage.assumption for stage in self._stages)

    @property
    def cuts(self) -> int:
        return 0

    @property
    def is_quadratic(self) -> bool:
        return self._model.paid.is_quadratic

    @property
    def expects_cuts(self) -> bool:
        return False

    def grow(self) -> bool:
        before, self._stages = self._stages, [stage.grown() for stage in self._stages]
        return before != self._stages

    def evaluate(self, forecast: np.ndarray) -> float:
        with torch.no_grad():
            return float(self._model.cost(torch.from_numpy(forecast)).mean())

    def master(self, forecast: cp.Expression) -> Master:
        model, followers = self._model, [stage.encode() for stage in self._stages]
        first, decided = followers[0], model.passed_on(followers[0].primal)
        links = [*first.constraints, first.theta == model.first.with_linked(forecast)]
        if model.paid.minimized:
            recourse, constraints = model.recourse(decided, *self._scenarios())
        else:
            second = followers[1]
            recourse = cp.sum(model.paid.second.expression(second.theta, second.primal))
            constraints = [*second.constraints, second.theta == model.second.with_linked(decided)]
        cost = cp.sum(model.paid.first.expression(first.theta, first.primal)) + recourse
        pairs = list(zip(self._stages, followers, strict=True))

        def pattern(given: np.ndarray) -> dict[cp.Variable, np.ndarray]:
            binaries = {}
            for (stage, follower), solution in zip(pairs, model.solve(given), strict=False):
                binaries.update(follower.pattern(stage.form, solution.theta.numpy(), solution.primal.numpy()))
            return binaries

        return Master(
            cost / model.samples,
            links + constraints,
            pattern,
            lambda: all(is_optimal(*pair) for pair in pairs),
            (decided, links),
        )

    def relaxed(self, forecast: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        model, theta = self._model, self._model.first.with_linked(forecast)
        primal, planning = feasible(model.first.form, theta)
        recourse, feasibility = model.recourse(model.passed_on(primal), *self._scenarios())
        cost = cp.sum(model.paid.first.expression(theta, primal)) + recourse
        return cost / model.samples, planning + feasibility

    def _scenarios(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows of the second stage, and the parameters that each may meet."""
        theta = self._model.second.theta
        return np.arange(len(theta)), theta


def is_optimal(stage: BoundedFollower | CriticalRegions, follower: Follower | RegionFollower) -> bool:
    """After a solve, whether every sample of the follower is at its optimum."""
    return not not_optimal(stage.form, *follower.solution()).any()


def _first_stage(model: ChainModel, limits: Range, big_m: float | None) -> BoundedFollower | CriticalRegions:
    """KKT conditions, unless their big Ms cannot be proved and the critical regions can be enumerated."""
    form, (lowest, highest) = model.first.form, map(model.first.with_linked, limits)
    if big_m is not None or not model.paid.minimized or not has_regions(form, lowest, highest):
        return bound_follower(form, lowest, highest, big_m)
    # Each wide row, such as a line's limit, has a price. With many, a proof takes long and then fails.
    prices = np.count_nonzero(np.diff(kkt_system(form).rows.indptr) > 2)
    bounded = bound_follower(form, lowest, highest) if prices <= _FEW_PRICES else None
    if bounded and not bounded.assumption:
        return bounded
    regions = critical_regions(form, lowest, highest, model.paid_or_passed_on)
    return regions or bounded or bound_follower(form, lowest, highest)
