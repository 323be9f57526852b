"""The realized cost of a forecast as a mixed-integer program: the paper's closed-loop problem."""

from typing import Any

import cvxpy as cp
import numpy as np
import torch

from lapso_torch.exact.kkt.follower import Follower, feasible, not_optimal
from lapso_torch.exact.kkt.guesses import Bounded, joined
from lapso_torch.exact.ranges import Range
from lapso_torch.training.exact.chain_model import ChainModel
from lapso_torch.training.exact.objective import Master


class ClosedLoop:
    """The first stage is held at its optimum by KKT conditions.

    The second needs none where its objective is what is paid: the leader then wants what the follower wants.
    """

    def __init__(self, model: ChainModel, limits: Range, big_m: float | None = None) -> None:
        self._model, self._stages = model, [model.bound_first(limits, big_m)]
        if not model.paid.minimized:
            self._stages.append(model.bound_second(self._stages[0], (model.second.theta,) * 2))

    @property
    def condition(self) -> str | None:
        return joined(stage.condition for stage in self._stages)

    @property
    def cuts(self) -> int:
        return 0

    @property
    def is_quadratic(self) -> bool:
        return self._model.paid.is_quadratic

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

        def pattern(given: np.ndarray) -> dict[cp.Variable, Any]:
            binaries = {}
            for (stage, follower), flat in zip(pairs, model.solve(given), strict=False):
                binaries.update(follower.pattern(stage.form, flat.theta.numpy(), flat.primal.numpy()))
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
        recourse, mending = model.recourse(model.passed_on(primal), *self._scenarios())
        cost = cp.sum(model.paid.first.expression(theta, primal)) + recourse
        return cost / model.samples, planning + mending

    def _scenarios(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows of the second stage, and the parameters that each may meet."""
        theta = self._model.second.theta
        return np.arange(len(theta)), theta


def is_optimal(stage: Bounded, follower: Follower) -> bool:
    return not not_optimal(stage.form, *follower.solution()).any()
