"""What a chain pays, as a convex quadratic in each stage's parameters and variables."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from lapso_torch.errors import InputError
from lapso_torch.exact.kkt.system import with_one
from lapso_torch.layers.raw_solution import RawSolution
from lapso_torch.operations import Redispatch
from lapso_torch.operations.expressions import selection
from lapso_torch.operations.stage import formulation_of
from lapso_torch.program.form import StandardForm
from lapso_torch.program.polynomial import Polynomial
from lapso_torch.program.sparse import with_int32_indices

_NOT_QUADRATIC = (
    "Exact methods need a chain whose cost is a sum of the two objectives and of convex linear or quadratic "
    "terms in each stage's variables, but this one {}. Move that term into the second problem's objective."
)


@dataclass(frozen=True, eq=False)
class Quadratic:
    """For row i of a stage, with u = (θ, x):  linear[i]·u + constant[i] + ‖factor·u‖²."""

    linear: np.ndarray
    constant: np.ndarray
    factor: sp.csr_array

    def rows(self, chosen: np.ndarray | list[int]) -> "Quadratic":
        return Quadratic(self.linear[chosen], self.constant[chosen], self.factor)

    def value(self, theta: np.ndarray, primal: np.ndarray) -> np.ndarray:
        u = np.hstack([theta, primal])
        return (self.linear * u).sum(1) + self.constant + np.square(u @ self.factor.T).sum(1)

    def parts(
        self, theta: cp.Expression, primal: cp.Expression
    ) -> tuple[cp.Expression, cp.Expression | None]:
        """The linear part, (rows,), and what is squared, (rows, terms)."""
        u = cp.hstack([theta, primal])
        squared = u @ self.factor.T if self.factor.shape[0] else None
        return cp.sum(cp.multiply(self.linear, u), axis=1) + self.constant, squared

    def expression(self, theta: cp.Expression, primal: cp.Expression) -> cp.Expression:
        """The cost of each row."""
        linear, squared = self.parts(theta, primal)
        return linear if squared is None else linear + cp.sum(cp.square(squared), axis=1)


@dataclass(frozen=True, eq=False)
class StageCosts:
    """A sample costs its row of `first` plus its rows of `second`.

    Attributes:
        minimized: Whether the second stage's optimum is also its cheapest, so that it needs no KKT
            conditions.
        weight: If so, how much of its objective is paid.
    """

    first: Quadratic
    second: Quadratic
    minimized: bool = True
    weight: np.ndarray | float = 1.0

    @property
    def is_quadratic(self) -> bool:
        return bool(self.first.factor.shape[0] or self.second.factor.shape[0])


def grid_costs(
    redispatch: Redispatch, solutions: tuple[RawSolution, RawSolution], moving: tuple[np.ndarray, np.ndarray]
) -> StageCosts:
    """The components' paid costs. `moving` lists each stage's free parameters.

    Redispatch's objective holds −C(pg), and is not convex in the plan and the moves together. The sum with
    the plan's C(pg) is, so the second stage pays for the final output's fuel in full.
    """
    plan, outcome = map(formulation_of, solutions)
    joint = redispatch._formulate_jointly([name for name in outcome.inputs if name in outcome])
    costs = Polynomial(joint.left_to_pay(plan)), joint.paid
    first, second = (
        stated_cost(cost, solution.compiled.form, solution.theta.numpy(force=True), free)
        for cost, solution, free in zip(costs, solutions, moving, strict=True)
    )
    return StageCosts(first, second)


def stated_cost(cost: Polynomial, form: StandardForm, theta: np.ndarray, moving: np.ndarray) -> Quadratic:
    """`cost` over a form's parameters and variables. Prices are fixed as in each row of `theta`."""
    signature, one = form.signature, form.n_parameters + form.n_variables
    starts = {name: form.n_parameters + block.start for name, block in signature.variables.items()}
    starts |= {name: block.start for name, block in signature.parameters.items()}
    _, left, right, coefficient = cost.relocated(starts, one)
    products = sp.csr_array((coefficient, (left, right)), (one + 1, one + 1))
    products = sp.csr_array(products + products.T)  # the cost is ½ (u, 1)ᵀ·products·(u, 1)
    hessian, last = products[:one, :one], products[[one]].toarray()[0]
    spans = [np.r_[signature.parameters[name].span] for name in cost.prices]
    prices = np.concatenate([np.zeros(0, dtype=int), *spans])
    prices = prices[hessian.diagonal()[prices] == 0]  # the others are part of a square
    if np.isin(prices, moving).any():
        raise InputError(_NOT_QUADRATIC.format("multiplies a variable by the forecast or by a decision"))
    linear = last[:one] + theta[:, prices] @ hessian[prices]
    others = sp.diags_array(1.0 - np.isin(np.arange(one), prices))
    return Quadratic(linear, np.full(len(theta), last[one] / 2), _root(others @ hessian @ others / 2))


def _root(matrix: sp.sparray) -> sp.csr_array:
    """A factor with factorᵀ·factor = matrix, found block by block so that it stays sparse."""
    matrix = sp.csr_array(matrix)
    matrix.eliminate_zeros()
    block = connected_components(with_int32_indices(matrix), directed=False)[1]
    rows = [sp.csr_array((0, matrix.shape[1]))]
    for label in np.unique(block[np.diff(matrix.indptr) > 0]):
        indices = np.flatnonzero(block == label)
        curvatures, directions = np.linalg.eigh(matrix[indices][:, indices].toarray())
        noise = 1e-12 * abs(matrix).max()
        if curvatures.min() < -noise:
            raise InputError(_NOT_QUADRATIC.format("is not convex"))
        factor = (directions * np.sqrt(np.abs(curvatures))).T[curvatures > noise]
        rows.append(sp.csr_array(factor) @ selection(indices, matrix.shape[1]))
    return sp.vstack(rows, format="csr")


@torch.inference_mode(False)
def probed_costs(
    realized: Callable[[RawSolution, RawSolution], Tensor],
    solutions: tuple[RawSolution, RawSolution],
    moving: tuple[np.ndarray, np.ndarray],
) -> StageCosts:
    """Read a chain's cost function by differentiating it. `moving` lists each stage's free parameters."""
    if solutions[1].periods:
        raise InputError(_NOT_QUADRATIC.format("has a cost of its own over a horizon"))

    def at(parts: list[Tensor], noise: float = 0.0) -> Tensor:
        """The cost with other primals and objectives, and the duals disturbed."""
        changed = (
            replace(solution, primal=primal, objective=objective, dual=solution.dual + noise)
            for solution, primal, objective in zip(solutions, parts[:2], parts[2:], strict=True)
        )
        return realized(*changed)

    origin = [
        torch.zeros_like(getattr(solution, name))
        for name in ("primal", "objective")
        for solution in solutions
    ]
    with torch.enable_grad():
        leaves = [part.clone().requires_grad_() for part in origin]
        base = at(leaves)
        total = base.sum() + sum(0 * leaf.square().sum() for leaf in leaves)
        slopes = torch.autograd.grad(total, leaves, create_graph=True)
        hessians = [_hessian(slope, leaf) for slope, leaf in zip(slopes[:2], leaves, strict=False)]
    gradients, base = [slope.numpy(force=True) for slope in slopes], base.detach()

    random = np.random.default_rng(0)
    for size in (0.3, 1e3):
        trial = [size * random.normal(size=part.shape) for part in origin]
        terms = [(g * u).reshape(len(u), -1).sum(1) for g, u in zip(gradients, trial, strict=True)]
        terms += [((u @ h) * u).sum(1) / 2 for h, u in zip(hessians, trial, strict=False)]
        found = (at([torch.from_numpy(part) for part in trial], size) - base).numpy(force=True)
        if not (np.abs(found - sum(terms)) <= 1e-6 * (1 + np.abs(terms).sum(0))).all():
            raise InputError(_NOT_QUADRATIC.format("is not of that form, or uses duals"))

    stages = [
        _stage_cost(solution, gradients[k], hessians[k], gradients[2 + k], moving[k])
        for k, solution in enumerate(solutions)
    ]
    first = replace(stages[0], constant=stages[0].constant + base.numpy())
    minimized = not (gradients[1].any() or hessians[1].any()) and bool((gradients[3] >= 0).all())
    return StageCosts(first, stages[1], minimized, gradients[3])


def _hessian(slope: Tensor, leaf: Tensor) -> np.ndarray:
    """The first sample's. The check at random points shows whether the others share it."""
    rows = [torch.autograd.grad(entry, leaf, retain_graph=True)[0][0] for entry in slope[0]]
    return torch.stack(rows).numpy(force=True)


def _stage_cost(
    solution: RawSolution, gradient: np.ndarray, hessian: np.ndarray, weight: np.ndarray, moving: np.ndarray
) -> Quadratic:
    """gradient·x + ½ xᵀ·hessian·x + weight × the stage's (minimized) objective."""
    form, theta = solution.compiled.form, solution.theta.numpy(force=True)
    if weight.any() and form.cost[:, moving].nnz:
        raise InputError(_NOT_QUADRATIC.format("multiplies a variable by the forecast or by a decision"))
    if form.hessian.nnz and np.ptp(weight):
        raise InputError(_NOT_QUADRATIC.format("weighs a quadratic objective differently in each sample"))
    prices = with_one(theta) @ form.cost.T
    linear = np.hstack([weight[:, None] * form.offset[:-1], gradient + weight[:, None] * prices])
    factor = _root(sp.csr_array(hessian + weight[0] * form.hessian.toarray()) / 2)
    padded = sp.hstack([sp.csr_array((factor.shape[0], form.n_parameters)), factor], format="csr")
    return Quadratic(linear, weight * form.offset[-1], padded)
