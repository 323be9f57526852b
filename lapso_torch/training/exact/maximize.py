"""The largest cost over KKT constraints, one sample at a time."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from lapso_torch.errors import InputError
from lapso_torch.exact import MilpSettings, MilpStatus
from lapso_torch.exact.kkt.big_m import BoundedFollower
from lapso_torch.exact.kkt.follower import Follower
from lapso_torch.exact.milp.problems import Values, restore, values_of
from lapso_torch.exact.milp.settings import Clock, by_branching
from lapso_torch.exact.milp.solve import solve_unchecked
from lapso_torch.exact.ranges import Range, product_range
from lapso_torch.training.exact.costs import Quadratic

_MOST_REFINEMENTS = 30


class Term(NamedTuple):
    """A stage's cost, on the rows that `follower` encodes."""

    cost: Quadratic
    stage: BoundedFollower
    follower: Follower


def maximize(terms: Sequence[Term], constraints: list[cp.Constraint], settings: MilpSettings) -> float:
    """An upper bound on the terms' sum. The variables are left at the best point, or None without one.

    Maximizing a square is not convex. So each is replaced by its chords, which lie above it, and a chord is
    split where the solution falls until the two agree.
    """
    clock = Clock(by_branching(settings))
    constraints = constraints + [c for term in terms for c in term.follower.constraints]
    linear, squared, knots = _parts(terms)
    bound = math.inf
    values: Values = {}
    for _ in range(_MOST_REFINEMENTS):
        chords = [_chords(root, points) for root, points in zip(squared, knots, strict=True)]
        objective = cp.Maximize(linear + sum(value for value, _ in chords))
        problem = cp.Problem(objective, constraints + [c for _, rules in chords for c in rules])
        report = solve_unchecked(problem, clock.share(1))
        bound = float(np.fmin(bound, report.bound))
        if not report.has_solution:  # a refinement that runs out of time leaves the last one's answer
            restore(problem, values)
            return -math.inf if report.status is MilpStatus.INFEASIBLE else bound
        values = values_of(problem)
        roots = [np.array(root.value) for root in squared]
        excess = sum(value.value - root**2 for (value, _), root in zip(chords, roots, strict=True))
        if report.status is not MilpStatus.OPTIMAL or excess <= max(settings.gap, 1e-8) * abs(
            report.objective
        ):
            break
        knots = [
            np.union1d(old, np.clip(root, *old[[0, -1]])) for old, root in zip(knots, roots, strict=True)
        ]
    return bound


def _parts(terms: Sequence[Term]) -> tuple[cp.Expression, list[cp.Expression], list[np.ndarray]]:
    """The terms' linear sum, everything that they square, and the ends of the range of each of those."""
    linear: cp.Expression = cp.Constant(0.0)
    squared: list[cp.Expression] = []
    knots = []
    for cost, stage, follower in terms:
        part, roots = cost.parts(follower.theta, follower.primal)
        linear = linear + cp.sum(part)
        if roots is not None:
            squared += list(cp.vec(roots, order="C"))
            knots += [np.unique(ends) for ends in zip(*map(np.ravel, _root_range(cost, stage)), strict=True)]
    if not all(np.isfinite(ends).all() for ends in knots):
        raise InputError(
            "A worst case needs bounds on each variable that the cost squares. Add them to its problem."
        )
    return linear, squared, knots


def _root_range(cost: Quadratic, stage: BoundedFollower) -> Range:
    theta = stage.bounds.system.columns.t.stop - 1
    lower, upper = (
        np.hstack([own[:, :theta], primal])
        for own, primal in zip((stage.bounds.lower, stage.bounds.upper), stage.primal_range(), strict=True)
    )
    return product_range(cost.factor, lower, upper)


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
