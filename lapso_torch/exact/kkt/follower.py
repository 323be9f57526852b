"""A lower-level problem for many samples, as mixed-integer constraints on flat arrays."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch

from lapso_torch.exact.kkt.bounds import KktBounds
from lapso_torch.exact.kkt.propagation import ZERO
from lapso_torch.exact.kkt.system import with_one
from lapso_torch.exact.ranges import product_range
from lapso_torch.program.form import StandardForm
from lapso_torch.solvers.base import Answer
from lapso_torch.solvers.library.backend import LibraryBackend

_TOLERANCE = 1e-5
_FAR = 1e6


@dataclass(frozen=True, eq=False)
class Follower:
    """Under `constraints`, each row of `primal` is optimal for that row of `theta`.

    Attributes:
        binding: For each undecided limit of each sample, 1 where its slack is 0, and 0 where its multiplier
            is.
    """

    bounds: KktBounds
    unknowns: cp.Variable  # (samples, the system's unknowns)
    binding: cp.Variable | None
    constraints: list[cp.Constraint]

    @property
    def theta(self) -> cp.Expression:
        """The parameters, (samples, parameters)."""
        return self.unknowns[:, : self.bounds.system.columns.t.stop - 1]

    @property
    def primal(self) -> cp.Expression:
        """The standard form's variables, (samples, variables)."""
        system = self.bounds.system
        return self.unknowns[:, : system.columns.x.stop] @ system.recovery.T

    def solution(self) -> tuple[np.ndarray, np.ndarray]:
        """The values of `theta` and `primal` after a solve."""
        system = self.bounds.system
        point = np.array(self.unknowns.value)[:, : system.columns.x.stop]
        return point[:, : system.columns.t.stop - 1], point @ system.recovery.T

    def pattern(
        self, form: StandardForm, theta: np.ndarray, primal: np.ndarray
    ) -> dict[cp.Variable, np.ndarray]:
        """The binaries of optimal solutions `primal`, as a start for a solver."""
        if self.binding is None:
            return {}
        tight = _relative_slack(form, theta, primal)[:, self.bounds.system.source] <= 1e-8
        return {self.binding: tight[self.bounds.undecided].astype(float)}


def encode(bounds: KktBounds) -> Follower:
    """State the KKT conditions with a binary for each undecided limit, and its own two big Ms."""
    at, undecided = bounds.system.columns, bounds.undecided
    lower, upper = (np.where(np.abs(end) <= ZERO, 0.0, end) for end in (bounds.lower, bounds.upper))
    # A limit that stands for infinity is left out, as rounding alone would break the row of so large a slack.
    matrix, first = bounds.system.matrix, bounds.system.rows.shape[0]
    far = np.flatnonzero((lower[:, at.slack] > _FAR).all(0))
    before = slice(at.activity.stop)
    far = far[
        (product_range(matrix[first + far][:, before], lower[:, before], upper[:, before])[1] < 0).all(0)
    ]
    lower[:, at.slack.start + far] = upper[:, at.slack.start + far] = 0
    unknowns = cp.Variable(lower.shape, bounds=[lower, upper])
    kept = np.setdiff1d(np.arange(matrix.shape[0]), first + far)
    constraints: list[cp.Constraint] = [unknowns @ matrix[kept].T == 0]
    if not undecided.any():
        return Follower(bounds, unknowns, None, constraints)
    sample, limit = np.nonzero(undecided)
    slack, multiplier = (sample, at.slack.start + limit), (sample, at.multiplier.start + limit)
    binding = cp.Variable(len(limit), boolean=True)
    constraints += [
        unknowns[slack] <= cp.multiply(upper[slack], 1 - binding),
        unknowns[multiplier] <= cp.multiply(upper[multiplier], binding),
    ]
    sample, first, second = bounds.opposed
    if len(sample):
        position = undecided.cumsum().reshape(undecided.shape) - 1
        constraints.append(binding[position[sample, first]] + binding[position[sample, second]] <= 1)
    return Follower(bounds, unknowns, binding, constraints)


def feasible(form: StandardForm, theta: cp.Expression) -> tuple[cp.Variable, list[cp.Constraint]]:
    """Variables, and the constraints that make them feasible, for each row of `theta`."""
    primal = cp.Variable((theta.shape[0], form.n_variables))
    excess = primal @ form.matrix.T - np.tile(form.rhs[:, [-1]].toarray().T, (theta.shape[0], 1))
    if theta.shape[1]:
        excess -= theta @ form.rhs[:, :-1].T
    constraints = []
    if form.equalities:
        constraints.append(excess[:, : form.equalities] == 0)
    if form.n_rows > form.equalities:
        constraints.append(excess[:, form.equalities :] <= 0)
    return primal, constraints


def solve_directly(form: StandardForm, theta: np.ndarray) -> Answer:
    """The follower solved by a library solver, with no encoding in between."""
    return LibraryBackend(form).solve(torch.from_numpy(np.ascontiguousarray(theta)))


def not_optimal(
    form: StandardForm, theta: np.ndarray, primal: np.ndarray, claimed_dual: np.ndarray | None = None
) -> np.ndarray:
    """For each sample, whether solving the follower again shows that `primal` is not its optimum.

    Multipliers in `claimed_dual`, which an encoding keeps stationary, must be complementary to it too.
    """
    slack, t = _relative_slack(form, theta, primal), with_one(theta)
    equality = np.arange(form.n_rows) < form.equalities
    broken = (np.where(equality, np.abs(slack), -slack) > _TOLERANCE).any(1)
    # Limits are relaxed by as much as `primal` breaks them, or rounding could make the follower infeasible.
    cost, activity = t @ form.cost.T, primal @ form.matrix.T
    rhs = np.where(equality, activity, np.maximum(activity, t @ form.rhs.T))
    answer = solve_directly(_with_free_data(form), np.hstack([cost, rhs]))
    best, dual = answer.primal.numpy(), answer.dual.numpy()
    if claimed_dual is not None:
        dual = np.maximum(dual, claimed_dual)
    # Row by row and not by the objective, in which a large cost would hide the loss on a small one.
    weighted = dual * abs(form.matrix).max(axis=1).toarray() if form.n_rows else dual
    smallest_cost = np.abs(cost).min(1, where=cost != 0, initial=1.0)[:, None]
    tolerance = np.sqrt(_TOLERANCE) / 10 if form.hessian.nnz else _TOLERANCE
    not_complementary = (weighted > tolerance * smallest_cost) & (slack > tolerance) & ~equality
    off_minimum = np.abs((primal - best) @ form.hessian) > tolerance * (1 + np.abs(best)) @ abs(form.hessian)
    return broken | (answer.status.numpy() != 0) | not_complementary.any(1) | off_minimum.any(1)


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
