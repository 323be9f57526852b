"""What a chain pays, as a convex quadratic in each stage's parameters and variables."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lapso_torch.errors import InputError
from lapso_torch.exact.kkt.system import with_one
from lapso_torch.grid import Grid
from lapso_torch.layers.flat import Flat
from lapso_torch.program.form import StandardForm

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

    def rows(self, chosen: Any) -> "Quadratic":
        return Quadratic(self.linear[chosen], self.constant[chosen], self.factor)

    def value(self, theta: np.ndarray, primal: np.ndarray) -> np.ndarray:
        u = np.hstack([theta, primal])
        return (self.linear * u).sum(1) + self.constant + np.square(u @ self.factor.T).sum(1)

    def parts(self, theta: Any, primal: Any) -> tuple[cp.Expression, cp.Expression | None]:
        """The linear part, (rows,), and what is squared, (rows, terms)."""
        u = cp.hstack([theta, primal])
        squared = u @ self.factor.T if self.factor.shape[0] else None
        return cp.sum(cp.multiply(self.linear, u), axis=1) + self.constant, squared

    def expression(self, theta: Any, primal: Any) -> cp.Expression:
        """(rows,)."""
        linear, squared = self.parts(theta, primal)
        return linear if squared is None else linear + cp.sum(cp.square(squared), axis=1)


@dataclass(frozen=True, eq=False)
class Paid:
    """A sample costs its row of `first` plus its rows of `second`.

    minimized: the second stage's optimum is also its cheapest, so that it needs no KKT conditions.
    weight: if so, how much of its objective is paid.
    """

    first: Quadratic
    second: Quadratic
    minimized: bool = True
    weight: np.ndarray | float = 1.0

    @property
    def is_quadratic(self) -> bool:
        return bool(self.first.factor.shape[0] or self.second.factor.shape[0])


def grid_costs(grid: Grid, first: StandardForm, second: StandardForm, samples: int, rows: int) -> Paid:
    """Σ C(pg) plus redispatch's objective.

    That objective holds −C(pg) and is not convex in the plan and the moves together. The sum is: it is the
    cost of the final output pg + up − down, and the prices of the moves. So the second stage pays it all.
    """
    units, p = grid.generators, second.n_parameters
    names, variables = second.signature.parameters, second.signature.variables
    linear = np.concatenate([second.offset[:-1], second.cost[:, [-1]].toarray()[:, 0]])
    linear[names["pg"].span] += units.c1
    if "planned_fuel" in names:
        linear[names["planned_fuel"].span] = 0
    pick = sp.eye_array(len(linear), format="csr")
    output = pick[names["pg"].span] + pick[p:][variables["up"].span] - pick[p:][variables["down"].span]
    factor = sp.csr_array(sp.diags_array(np.sqrt(units.c2)) @ output)[units.c2 > 0]
    width = first.n_parameters + first.n_variables
    return Paid(
        Quadratic(np.zeros((samples, width)), np.zeros(samples), sp.csr_array((0, width))),
        Quadratic(np.tile(linear, (rows, 1)), np.full(rows, second.offset[-1]), factor),
    )


@torch.inference_mode(False)
def probed_costs(
    realized: Callable[[Flat, Flat], Tensor], flats: tuple[Flat, Flat], moving: tuple[np.ndarray, np.ndarray]
) -> Paid:
    """Read a chain's cost function by differentiating it. `moving` lists each stage's free parameters."""
    if flats[1].periods:
        raise InputError(_NOT_QUADRATIC.format("has a cost of its own over a horizon"))

    def at(parts: list[Tensor], noise: float = 0.0) -> Tensor:
        """The cost with other primals and objectives, and the duals disturbed."""
        changed = (
            replace(flat, primal=primal, objective=objective, dual=flat.dual + noise)
            for flat, primal, objective in zip(flats, parts[:2], parts[2:], strict=True)
        )
        return realized(*changed)

    origin = [torch.zeros_like(getattr(flat, name)) for name in ("primal", "objective") for flat in flats]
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
        _stage_cost(flat, gradients[k], hessians[k], gradients[2 + k], moving[k])
        for k, flat in enumerate(flats)
    ]
    first = replace(stages[0], constant=stages[0].constant + base.numpy())
    minimized = not (gradients[1].any() or hessians[1].any()) and bool((gradients[3] >= 0).all())
    return Paid(first, stages[1], minimized, gradients[3])


def _hessian(slope: Tensor, leaf: Tensor) -> np.ndarray:
    """The first sample's. The check at random points shows whether the others share it."""
    rows = [torch.autograd.grad(entry, leaf, retain_graph=True)[0][0] for entry in slope[0]]
    return torch.stack(rows).numpy(force=True)


def _stage_cost(
    flat: Flat, gradient: np.ndarray, hessian: np.ndarray, weight: np.ndarray, moving: np.ndarray
) -> Quadratic:
    """gradient·x + ½ xᵀ·hessian·x + weight × the stage's (minimized) objective."""
    form, theta = flat.compiled.form, flat.theta.numpy(force=True)
    if weight.any() and form.cost[:, moving].nnz:
        raise InputError(_NOT_QUADRATIC.format("multiplies a variable by the forecast or by a decision"))
    if form.hessian.nnz and np.ptp(weight):
        raise InputError(_NOT_QUADRATIC.format("weighs a quadratic objective differently in each sample"))
    prices = with_one(theta) @ form.cost.T
    linear = np.hstack([weight[:, None] * form.offset[:-1], gradient + weight[:, None] * prices])
    curvatures, directions = np.linalg.eigh((hessian + weight[0] * form.hessian.toarray()) / 2)
    noise = 1e-12 * np.abs(curvatures).max()
    if curvatures.min() < -noise:
        raise InputError(_NOT_QUADRATIC.format("is not convex"))
    factor = (directions * np.sqrt(np.abs(curvatures))).T[curvatures > noise]
    padded = np.hstack([np.zeros((len(factor), form.n_parameters)), factor])
    return Quadratic(linear, weight * form.offset[-1], sp.csr_array(padded))
