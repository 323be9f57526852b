"""The largest cost over KKT constraints, one sample at a time."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import cvxpy as cp
import numpy as np
from joblib import Parallel, delayed

from lapso_torch.exact import MilpSettings, MilpStatus, solve_milp
from lapso_torch.exact.kkt.follower import Follower
from lapso_torch.exact.kkt.guesses import Bounded
from lapso_torch.exact.milp.settings import by_branching, time_left
from lapso_torch.training.exact.costs import Quadratic

_MOST_REFINEMENTS = 30
Result = TypeVar("Result")


class Term(NamedTuple):
    """A stage's cost, on the rows that `follower` encodes."""

    cost: Quadratic
    stage: Bounded
    follower: Follower


def maximize(terms: Sequence[Term], constraints: list[cp.Constraint], settings: MilpSettings) -> float:
    """An upper bound on the terms' sum. The variables are left at the best point, or None without one.

    Maximizing a square is not convex. So each is replaced by its chords, which lie above it, and a chord is
    split where the solution falls until the two agree.
    """
    began, constraints = (
        time.perf_counter(),
        constraints + [c for term in terms for c in term.follower.constraints],
    )
    linear, squared, knots = 0, [], []
    for cost, stage, follower in terms:
        part, roots = cost.parts(follower.theta, follower.primal)
        linear = linear + cp.sum(part)
        if roots is not None:
            squared += list(cp.vec(roots, order="C"))
            knots += [np.unique(ends) for ends in zip(*map(np.ravel, _root_range(cost, stage)), strict=True)]
    for _ in range(_MOST_REFINEMENTS):
        chords = [_chords(root, points) for root, points in zip(squared, knots, strict=True)]
        objective = cp.Maximize(linear + sum(value for value, _ in chords))
        problem = cp.Problem(objective, constraints + [c for _, rules in chords for c in rules])
        report = solve_milp(problem, time_left(by_branching(settings), began))
        if report.status is not MilpStatus.OPTIMAL:
            break
        excess = sum(value.value - root.value**2 for (value, _), root in zip(chords, squared, strict=True))
        if excess <= max(settings.gap, 1e-8) * abs(report.objective):
            break
        knots = [
            np.union1d(old, np.clip(root.value, *old[[0, -1]]))
            for old, root in zip(knots, squared, strict=True)
        ]
    if report.status is MilpStatus.INFEASIBLE:
        return -math.inf
    return math.inf if math.isnan(report.bound) else report.bound


def in_parallel(task: Callable[..., Result], arguments: Iterable[tuple[Any, ...]], jobs: int) -> list[Result]:
    """In processes, as cvxpy is not safe for threads."""
    return list(Parallel(jobs)(delayed(task)(*each) for each in arguments))


def _root_range(cost: Quadratic, stage: Bounded) -> tuple[np.ndarray, np.ndarray]:
    theta = stage.bounds.system.columns.t.stop - 1
    lower, upper = (
        np.hstack([own[:, :theta], primal])
        for own, primal in zip((stage.bounds.lower, stage.bounds.upper), stage.primal_range(), strict=True)
    )
    rising, falling = cost.factor.maximum(0), cost.factor.minimum(0)
    return (rising @ lower.T + falling @ upper.T).T, (rising @ upper.T + falling @ lower.T).T


def _chords(root: cp.Expression, knots: np.ndarray) -> tuple[cp.Expression, list[cp.Constraint]]:
    """root², interpolated between `knots`, whose segments fill up in order."""
    if len(knots) == 1:
        return cp.Constant(knots[0] ** 2), []
    filled = cp.Variable(len(knots) - 1, bounds=[0, 1])
    rules = [root == knots[0] + np.diff(knots) @ filled]
    if len(knots) > 2:
        full = cp.Variable(len(knots) - 2, boolean=True)
        rules += [filled[1:] <= full, full <= filled[:-1]]
    return knots[0] ** 2 + np.diff(knots**2) @ filled, rules
