"""A lower-level problem for many samples, as mixed-integer constraints on flat arrays."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch

from lapso_torch.exact.kkt_bounds import KktBounds
from lapso_torch.exact.kkt_propagation import ZERO
from lapso_torch.exact.kkt_system import with_one
from lapso_torch.program.form import StandardForm
from lapso_torch.solvers.base import Answer
from lapso_torch.solvers.library import LibraryBackend

_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class Follower:
    """Under `constraints`, each row of `primal` is optimal for that row of `theta`.

    binding: for each undecided limit of each sample, 1 where its slack is 0 and 0 where its multiplier is.
    """

    bounds: KktBounds
    unknowns: cp.Variable  # (samples, the system's unknowns)
    binding: cp.Variable | None
    constraints: list[cp.Constraint]

    @property
    def theta(self) -> cp.Expression:
        """(samples, parameters)."""
        return self.unknowns[:, : self.bounds.system.columns.t.stop - 1]

    @property
    def primal(self) -> cp.Expression:
        """(samples, the standard form's variables)."""
        system = self.bounds.system
        return self.unknowns[:, : system.columns.x.stop] @ system.recovery.T

    def solution(self) -> tuple[np.ndarray, np.ndarray]:
        """The values of `theta` and `primal` after a solve."""
        system = self.bounds.system
        point = np.array(self.unknowns.value)[:, : system.columns.x.stop]
        return point[:, : system.columns.t.stop - 1], point @ system.recovery.T

    def pattern(self, form: StandardForm, theta: np.ndarray, primal: np.ndarray) -> dict[cp.Variable, Any]:
        """The binaries of optimal solutions `primal`, as a start for a solver."""
        if self.binding is None:
            return {}
        tight = _relative_slack(form, theta, primal)[:, self.bounds.system.source] <= 1e-8
        return {self.binding: tight[self.bounds.undecided].astype(float)}


def encode(bounds: KktBounds) -> Follower:
    """One binary for each undecided limit, with that slack's and that multiplier's own bound."""
    at, undecided = bounds.system.columns, bounds.undecided
    lower, upper = (np.where(np.abs(end) <= ZERO, 0.0, end) for end in (bounds.lower, bounds.upper))
    unknowns = cp.Variable(lower.shape, bounds=[lower, upper])
    constraints: list[cp.Constraint] = [unknowns @ bounds.system.matrix.T == 0]
    if not undecided.any():
        return Follower(bounds, unknowns, None, constraints)
    sample, limit = np.nonzero(undecided)
    slack, multiplier = (sample, at.slack.start + limit), (sample, at.multiplier.start + limit)
    binding = cp.Variable(len(limit), boolean=True)
    constraints += [
        unknowns[slack] <= cp.multiply(upper[slack], 1 - binding),
        unknowns[multiplier] <= cp.multiply(upper[multiplier], binding),
    ]
    return Follower(bounds, unknowns, binding, constraints)


class Split(NamedTuple):
    """Each sample's optimum as a mix of points, one from each region that it may lie in.

    `weight` and `primal` have a row for each point, and `primal` is already multiplied by the weight.
    """

    sample: np.ndarray
    weight: Any
    primal: cp.Expression
    constraints: list[cp.Constraint]


def split(follower: Follower, sample: np.ndarray, tight: np.ndarray) -> Split:
    """The convex hull of the faces from `KktBounds.regions`, which cuts off no optimum.

    A convex cost that is charged point by point is then charged at its convex envelope over the optima. That
    is a far tighter relaxation than charging the mix, which need not be optimal for any parameter.
    """
    bounds, system, at = follower.bounds, follower.bounds.system, follower.bounds.system.columns
    if follower.binding is None or len(sample) == len(bounds.lower):
        return Split(np.arange(len(bounds.lower)), np.ones(len(bounds.lower)), follower.primal, [])
    weight, points = cp.Variable(len(sample), nonneg=True), cp.Variable((len(sample), at.activity.stop))
    slack = points @ -system.primal_matrix[system.rows.shape[0] :, : at.activity.stop].T
    weights = cp.reshape(weight, (len(sample), 1), order="C") @ np.ones((1, at.t.stop))
    lower, upper = bounds.lower[sample, at.t], bounds.upper[sample, at.t]
    total = sp.csr_array((np.ones(len(sample)), (sample, np.arange(len(sample)))))
    constraints = [
        points @ system.primal_matrix[: system.rows.shape[0], : at.activity.stop].T == 0,
        total @ points[:, : at.x.stop] == follower.unknowns[:, : at.x.stop],
        (points[:, at.t] - cp.multiply(lower, weights))[lower == upper] == 0,
        (points[:, at.t] - cp.multiply(lower, weights))[lower < upper] >= 0,
        (points[:, at.t] - cp.multiply(upper, weights))[lower < upper] <= 0,
        slack[tight] == 0,
        slack[~tight] >= 0,
    ]
    owner, limit = np.nonzero(bounds.undecided)
    implied = sp.csr_array(total[owner].multiply(tight[:, limit].T))
    constraints.append(follower.binding >= implied @ weight)
    return Split(sample, weight, points[:, : at.x.stop] @ system.recovery.T, constraints)


def feasible(form: StandardForm, theta: Any, weight: Any = None) -> tuple[cp.Variable, list[cp.Constraint]]:
    """Variables that only have to be feasible, for each row of `theta`: numbers or an expression.

    With `weight`, (rows,), both they and `theta` stand for their values times it.
    """
    primal = cp.Variable((theta.shape[0], form.n_variables))
    excess = primal @ form.matrix.T - affine(form.rhs, theta, weight)
    constraints = []
    if form.equalities:
        constraints.append(excess[:, : form.equalities] == 0)
    if form.n_rows > form.equalities:
        constraints.append(excess[:, form.equalities :] <= 0)
    return primal, constraints


def affine(matrix: sp.csr_array, theta: Any, weight: Any = None) -> Any:
    """matrix·(θ, 1) for each row θ of `theta`, or matrix·(θ, weight)."""
    weight = np.ones(theta.shape[0]) if weight is None else weight
    constant = weight[:, None] @ matrix[:, [-1]].T
    return theta @ matrix[:, :-1].T + constant if theta.shape[1] else constant


def solve_plainly(form: StandardForm, theta: np.ndarray) -> Answer:
    """The follower solved by a library solver, with no encoding in between."""
    return LibraryBackend(form).solve(torch.from_numpy(np.ascontiguousarray(theta)))


def not_optimal(form: StandardForm, theta: np.ndarray, primal: np.ndarray) -> np.ndarray:
    """For each sample, whether solving the follower again shows that `primal` is not its optimum."""
    slack, t = _relative_slack(form, theta, primal), with_one(theta)
    equality = np.arange(form.n_rows) < form.equalities
    broken = (np.where(equality, np.abs(slack), -slack) > _TOLERANCE).any(1)
    # Limits give way by what `primal` breaks them, or rounding could make the follower infeasible.
    cost, activity = t @ form.cost.T, primal @ form.matrix.T
    rhs = np.where(equality, activity, np.maximum(activity, t @ form.rhs.T))
    answer = solve_plainly(_with_free_data(form), np.hstack([cost, rhs]))
    best, dual = answer.primal.numpy(), answer.dual.numpy()
    # Row by row and not by the objective, in which a large cost would hide the loss on a small one.
    force = dual * abs(form.matrix).max(axis=1).toarray() if form.n_rows else dual
    smallest_cost = np.abs(cost).min(1, where=cost != 0, initial=1.0)[:, None]
    tolerance = np.sqrt(_TOLERANCE) / 10 if form.hessian.nnz else _TOLERANCE
    idle = (force > tolerance * smallest_cost) & (slack > tolerance) & ~equality
    pull = np.abs((primal - best) @ form.hessian) > tolerance * (1 + np.abs(best)) @ abs(form.hessian)
    return broken | (answer.status.numpy() != 0) | idle.any(1) | pull.any(1)


def _relative_slack(form: StandardForm, theta: np.ndarray, primal: np.ndarray) -> np.ndarray:
    size = (1 + np.abs(primal)) @ abs(form.matrix).T
    return (with_one(theta) @ form.rhs.T - primal @ form.matrix.T) / np.where(size > 0, size, 1.0)


def _with_free_data(form: StandardForm) -> StandardForm:
    """The same matrices, with the whole cost and right-hand side as the parameters."""
    n, m = form.n_variables, form.n_rows
    unlimited = np.full(n + m, np.finfo(float).max)
    return replace(
        form,
        cost=sp.eye_array(n, n + m + 1, format="csr"),
        rhs=sp.eye_array(m, n + m + 1, k=n, format="csr"),
        offset=np.zeros(n + m + 1),
        signature=replace(form.signature, lowest=-unlimited, highest=unlimited),
    )
