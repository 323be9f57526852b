"""The KKT check that an answer must pass to be called optimal, on any device."""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lapso_torch.program.form import StandardForm
from lapso_torch.solvers.base import Answer, Status
from lapso_torch.solvers.tensors import sparse_tensor, with_one

TOLERANCE = 1e-7
# A residual is measured against the sizes of the terms that it sums, which no change of units alters.
# Terms may all be zero, so this share of the sample's largest equilibrated term is added to each.
FLOOR = 1e-3
# That term counts only up to here, in a row's stated units too, or one vast bound, price or coefficient
# would excuse every other residual.
LARGEST_TERM = 1e4
# Far along a ray, or with vast multipliers on dependent rows, terms that cancel dwarf any cost. So the
# Lagrangian's gradient must also stay below this share of the objective's, even allowing for rounding.
RUNAWAY = 1e-3
ROUNDING = 1e-16


def _residual_matrices(form: StandardForm) -> tuple[sp.csr_array, sp.csr_array, sp.csr_array]:
    """Maps from (θ, 1, x, z) to matrix·x - rhs, to the Lagrangian's gradient, and to ½·hessian·x + cost."""
    n, m = form.n_variables, form.n_rows
    return (
        sp.hstack([-form.rhs, form.matrix, sp.csr_array((m, m))], format="csr"),
        sp.hstack([form.cost, form.hessian, form.matrix.T], format="csr"),
        sp.hstack([form.cost, form.hessian / 2, sp.csr_array((n, m))], format="csr"),
    )


class Optimality:
    """Judges candidate answers to one problem, as it was stated. Batches come first in every shape."""

    def __init__(self, form: StandardForm, device: torch.device) -> None:
        rows, gradient, mean_gradient = _residual_matrices(form)
        self._equalities = form.equalities
        self._rows, self._row_terms = sparse_tensor(rows, device), sparse_tensor(abs(rows), device)
        self._gradient, self._gradient_terms = (
            sparse_tensor(gradient, device),
            sparse_tensor(abs(gradient), device),
        )
        self._mean_gradient = sparse_tensor(mean_gradient, device)
        self._slope = sparse_tensor(sp.hstack([form.cost.T, -form.rhs.T], format="csr")[:-1], device)
        self._cost_terms = sparse_tensor(abs(form.cost), device)
        self._offset = torch.as_tensor(form.offset, device=device)
        self._row_scale, self._column_scale = (
            torch.as_tensor(s[:, None], device=device) for s in form.scales
        )

    def error(self, theta: Tensor, primal: Tensor, dual: Tensor) -> Tensor:
        """Each sample's largest relative violation of the KKT conditions; infinite if it holds NaN."""
        x, z, point = primal.T, dual.T, _stack(theta, primal, dual)
        excess, row_terms = self._rows @ point, self._row_terms @ point.abs()
        gradient, gradient_terms = self._gradient @ point, self._gradient_terms @ point.abs()
        k = self._equalities
        sizes = torch.cat([x.abs() / self._column_scale, row_terms[:k] * self._row_scale[:k]])
        primal_size = _largest(sizes).clamp(max=LARGEST_TERM)
        dual_size = _largest(gradient_terms * self._column_scale).clamp(max=LARGEST_TERM)
        mean_gradient = self._mean_gradient @ point
        ran_away = self._ran_away(point, gradient.abs() + ROUNDING * gradient_terms, mean_gradient)
        row_terms = row_terms + FLOOR * (primal_size / self._row_scale).clamp(max=LARGEST_TERM)
        gradient_terms = gradient_terms + FLOOR * dual_size / self._column_scale

        violation = torch.cat([excess[:k].abs(), excess[k:].clamp(min=0)])
        negative = _largest(-z[k:] / self._row_scale[k:])
        gap = (z * excess).abs().sum(0) + (x * gradient).abs().sum(0)
        gap_terms = (z.abs() * row_terms).sum(0) + (x.abs() * gradient_terms).sum(0)
        size = (x * mean_gradient).sum(0).abs() + FLOOR / 10 * gap_terms
        errors = [
            _largest(_share(violation, row_terms)),
            _largest(_share(gradient.abs(), gradient_terms)),
            _share(negative, FLOOR * dual_size),
            _share(gap, size),
        ]
        return torch.stack(errors).amax(0).masked_fill(ran_away, np.inf).nan_to_num(nan=np.inf, posinf=np.inf)

    def _ran_away(self, point: Tensor, gradient: Tensor, mean_gradient: Tensor) -> Tensor:
        cost = _largest(self._cost_terms @ point[: self._cost_terms.shape[1]].abs() * self._column_scale)
        others = torch.maximum(cost, _largest(mean_gradient.abs() * self._column_scale))
        return (cost > 0) & (_largest(gradient * self._column_scale) > RUNAWAY * others)

    def answer(self, theta: Tensor, primal: Tensor, dual: Tensor, status: Tensor, memory: Tensor) -> Answer:
        """Complete judged solutions by their objective and its slope, and blank the failed ones."""
        failed = (status != Status.OPTIMAL)[:, None]
        primal, dual = primal.masked_fill(failed, np.nan), dual.masked_fill(failed, np.nan)
        mean_gradient = self._mean_gradient @ _stack(theta, primal, dual)
        objective = (primal.T * mean_gradient).sum(0) + theta @ self._offset[:-1] + self._offset[-1]
        slope = (self._slope @ torch.cat([primal, dual], dim=1).T).T + self._offset[:-1]
        return Answer(primal, dual, objective, slope.contiguous(), status, memory)


def _stack(theta: Tensor, primal: Tensor, dual: Tensor) -> Tensor:
    return with_one(theta, primal, dual).T.contiguous()


def _largest(values: Tensor) -> Tensor:
    return torch.cat([values, values.new_zeros(1, values.shape[1])]).amax(0)


def _share(part: Tensor, whole: Tensor) -> Tensor:
    return torch.where(part == 0, part, part / whole)
