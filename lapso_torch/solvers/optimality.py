"""The checks that an answer and its derivatives must pass, on every back end and device.

`Residuals` is the one definition of what is called optimal. `native/check.py` is its compiled twin.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lapso_torch.program.form import StandardForm
from lapso_torch.program.scaling import PASSES
from lapso_torch.solvers.base import Answer, Status
from lapso_torch.solvers.tensors import AffineTensor, sparse_tensor, with_one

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
# A fit without a residual has no price at all. What is left of the gradient is then the equalities'
# rounding times the curvature, so this share of that product is taken off it.
NOISE = 1e-14
ABSOLUTE_TOLERANCE = 1e-6  # for `Residuals.absolute_error`

# The residual of a derivative's linear system may be this share of its right-hand side ...
DERIVATIVE_TOLERANCE = 1e-9
# ... plus this share of the terms that it sums. A singular value below it counts as zero.
DERIVATIVE_ROUNDING = 1e-13


class Residuals(NamedTuple):
    """What a candidate (x, z) leaves of the KKT conditions. Each tensor has a column a sample.

    A field named `..._terms` holds the summed magnitudes of the terms that make up the field before it.
    """

    x: Tensor  # (variables, samples)
    z: Tensor  # (rows, samples)
    rhs: Tensor
    excess: Tensor  # matrix·x - rhs
    excess_terms: Tensor
    cost: Tensor
    cost_terms: Tensor
    curvature: Tensor  # hessian·x
    gradient: Tensor  # of the Lagrangian: hessian·x + cost + matrixᵀz
    gradient_terms: Tensor
    equalities: int  # the first rows
    row_scale: (
        Tensor  # (rows, 1), or (rows, samples) if the matrix varies: the factors that equilibrate the matrix
    )
    column_scale: Tensor
    stiffness: float | Tensor  # the largest entry of the equilibrated Hessian
    least_size: float = 0.0  # of x and of the prices, for a solver whose rounding follows the data's size

    def error(self) -> Tensor:
        """Each sample's largest relative violation, which `TOLERANCE` limits; infinite for NaN."""
        x, z, k, gradient = self.x.abs(), self.z.abs(), self.equalities, self.gradient.abs()
        level = _largest(self.excess_terms[:k] * self.row_scale[:k])
        gradient = (gradient - NOISE * self.stiffness * level / self.column_scale).clamp(min=0)
        primal_size = torch.maximum(_largest(x / self.column_scale), level).clamp(
            self.least_size, LARGEST_TERM
        )
        dual_size = _largest(self.gradient_terms * self.column_scale).clamp(self.least_size, LARGEST_TERM)
        row_terms = self.excess_terms + FLOOR * (primal_size / self.row_scale).clamp(max=LARGEST_TERM)
        column_terms = self.gradient_terms + FLOOR * dual_size / self.column_scale

        gap = (z * self.excess.abs()).sum(0) + (x * gradient).sum(0)
        gap_terms = (z * row_terms).sum(0) + (x * column_terms).sum(0)
        errors = [
            _largest(_share(self._violation(), row_terms)),
            _largest(_share(gradient, column_terms)),
            _share(_largest(-self.z[k:] / self.row_scale[k:]), FLOOR * dual_size),
            _share(gap, self._paid().sum(0).abs() + FLOOR / 10 * gap_terms),
        ]
        error = torch.stack(errors).amax(0).masked_fill(self._ran_away(), np.inf)
        return error.nan_to_num(nan=np.inf, posinf=np.inf)

    def absolute_error(self, row_unit: Tensor | float = 1.0, price_unit: Tensor | float = 1.0) -> Tensor:
        """Each sample's largest violation beside a unit and its own row's or column's data.

        Huge terms that cancel make `error` lenient. Here they excuse nothing, and what their rounding
        may hide counts as a violation.
        """
        violation = self._violation() + ROUNDING * (self.excess_terms - self.rhs.abs())
        gradient = self.gradient.abs() + ROUNDING * self.gradient_terms
        errors = [
            _largest(violation / (row_unit + self.rhs.abs())),
            _largest(gradient / (price_unit + self.cost.abs() + self.curvature.abs())),
        ]
        return torch.stack(errors).amax(0).nan_to_num(nan=np.inf, posinf=np.inf)

    def absolute_gap(self) -> Tensor:
        """The same for the complementarity gap, beside 1 and the objective."""
        paid = self._paid()
        return ((self.z * self.excess).abs().sum(0) + ROUNDING * paid.abs().sum(0)) / (1 + paid.sum(0).abs())

    def _violation(self) -> Tensor:
        return torch.cat([self.excess[: self.equalities].abs(), self.excess[self.equalities :].clamp(min=0)])

    def _paid(self) -> Tensor:
        return self.x * (self.cost + self.curvature / 2)

    def _ran_away(self) -> Tensor:
        cost = _largest(self.cost_terms * self.column_scale)
        others = torch.maximum(cost, _largest(self.curvature.abs() * self.column_scale))
        steepest = _largest((self.gradient.abs() + ROUNDING * self.gradient_terms) * self.column_scale)
        return (cost > 0) & (steepest > RUNAWAY * others.clamp(min=self.least_size))


def derivative_holds(residual: Any, rhs: Any, terms: Any) -> Any:
    """Whether a derivative's linear system K·u = rhs is solved, from the largest entries of three vectors.

    They are |rhs - K·u|, |rhs| and |K|·|u|, with K equilibrated. Each is a number, or a tensor of them.
    """
    return residual <= DERIVATIVE_TOLERANCE * rhs + DERIVATIVE_ROUNDING * terms


class Optimality:
    """Judges candidate answers to one problem, as it was stated. Batches come first in every argument."""

    def __init__(self, form: StandardForm, device: torch.device) -> None:
        def with_terms(matrix: sp.sparray) -> tuple[Tensor, Tensor]:
            return sparse_tensor(matrix, device), sparse_tensor(abs(matrix), device)

        self._equalities, self._stiffness = form.equalities, form.stiffness
        self._rhs, self._cost = with_terms(form.rhs), with_terms(form.cost)
        self._matrix, self._transposed = with_terms(form.matrix), with_terms(form.matrix.T)
        self._hessian = with_terms(form.hessian)
        self._slope = sparse_tensor(sp.hstack([form.cost.T, -form.rhs.T], format="csr")[:-1], device)
        self._offset = torch.as_tensor(form.offset, device=device)
        self._scales = [torch.as_tensor(scale[:, None], device=device) for scale in form.scales]
        self._varying = _VaryingTerms(form, device) if form.varying else None

    def residuals(self, theta: Tensor, primal: Tensor, dual: Tensor) -> Residuals:
        t, x, z = (part.T.contiguous() for part in (with_one(theta), primal, dual))
        (rhs, rhs_terms), (cost, cost_terms) = _times(self._rhs, t), _times(self._cost, t)
        (activity, activity_terms), (force, force_terms) = (
            _times(self._matrix, x),
            _times(self._transposed, z),
        )
        curvature, curvature_terms = _times(self._hessian, x)
        residuals = Residuals(
            x=x,
            z=z,
            rhs=rhs,
            excess=activity - rhs,
            excess_terms=activity_terms + rhs_terms,
            cost=cost,
            cost_terms=cost_terms,
            curvature=curvature,
            gradient=curvature + cost + force,
            gradient_terms=curvature_terms + cost_terms + force_terms,
            equalities=self._equalities,
            row_scale=self._scales[0],
            column_scale=self._scales[1],
            stiffness=self._stiffness,
        )
        return self._varying.added_to(residuals, t) if self._varying else residuals

    def error(self, theta: Tensor, primal: Tensor, dual: Tensor) -> Tensor:
        return self.residuals(theta, primal, dual).error()

    def answer(self, theta: Tensor, primal: Tensor, dual: Tensor, status: Tensor, memory: Tensor) -> Answer:
        """Complete judged solutions by their objective and its slope, and blank the failed ones."""
        failed = (status != Status.OPTIMAL)[:, None]
        primal, dual = primal.masked_fill(failed, np.nan), dual.masked_fill(failed, np.nan)
        mean_gradient = self._cost[0] @ with_one(theta).T + self._hessian[0] @ primal.T / 2
        objective = (primal.T * mean_gradient).sum(0) + theta @ self._offset[:-1] + self._offset[-1]
        slope = (self._slope @ torch.cat([primal, dual], dim=1).T).T + self._offset[:-1]
        if self._varying:
            hessian, matrix, x = self._varying.hessian, self._varying.matrix, primal.T
            objective += (x * hessian.times(hessian.entries(with_one(theta).T.contiguous()), x)).sum(0) / 2
            slope = slope + (hessian.gradient(x, x) / 2 + matrix.gradient(dual.T, x)).T
        return Answer(primal, dual, objective, slope.contiguous(), status, memory)


class _VaryingTerms:
    """What the entries that depend on the parameters add to the residuals, and each sample's own scales."""

    def __init__(self, form: StandardForm, device: torch.device) -> None:
        assert form.varying
        self.hessian = AffineTensor(form.varying.hessian, device)
        self.matrix = AffineTensor(form.varying.matrix, device)
        squares = sp.csr_array(form.matrix.multiply(form.matrix))
        self._squares, self._pattern = (
            (sparse_tensor(part, device), sparse_tensor(part.T, device)) for part in (squares, squares.sign())
        )
        self._diagonal = torch.as_tensor(form.hessian.diagonal()[:, None], device=device)

    def added_to(self, r: Residuals, t: Tensor) -> Residuals:
        P, A = self.hessian.entries(t), self.matrix.entries(t)
        curvature = self.hessian.times(P, r.x)
        terms = self.hessian.times(P.abs(), r.x.abs()) + self.matrix.times(A.abs(), r.z.abs(), True)
        row_scale, column_scale = self._equilibrate(A) if len(A) else (r.row_scale, r.column_scale)
        on_diagonal = (self.hessian.rows == self.hessian.columns)[:, None]
        diagonal = self._diagonal + self.hessian.times(P * on_diagonal, torch.ones_like(r.x))
        return r._replace(
            excess=r.excess + self.matrix.times(A, r.x),
            excess_terms=r.excess_terms + self.matrix.times(A.abs(), r.x.abs()),
            curvature=r.curvature + curvature,
            gradient=r.gradient + curvature + self.matrix.times(A, r.z, True),
            gradient_terms=r.gradient_terms + terms,
            row_scale=row_scale,
            column_scale=column_scale,
            stiffness=_largest(diagonal * column_scale**2),
        )

    def _equilibrate(self, entries: Tensor) -> tuple[Tensor, Tensor]:
        """`scaling.equilibrate` for each sample. Side 0 stands for the rows, and side 1 for the columns."""
        squares, filled = entries**2, (entries != 0).to(entries.dtype)
        weights = [entries.new_ones(size, entries.shape[1]) for size in self.matrix.shape]
        counts = [
            self._pattern[side] @ weights[1 - side] + self.matrix.times(filled, weights[1 - side], side == 1)
            for side in (0, 1)
        ]
        for side in [0, 1] * PASSES + [0]:
            other = weights[1 - side]
            sums = self._squares[side] @ other + self.matrix.times(squares, other, side == 1)
            weights[side] = torch.where(sums > 0, counts[side] / sums, 1.0)
        return weights[0].sqrt(), weights[1].sqrt()


def _times(matrix_and_magnitudes: tuple[Tensor, Tensor], columns: Tensor) -> tuple[Tensor, Tensor]:
    return matrix_and_magnitudes[0] @ columns, matrix_and_magnitudes[1] @ columns.abs()


def _largest(values: Tensor) -> Tensor:
    return values.amax(0).clamp_(min=0) if len(values) else values.new_zeros(values.shape[1])


def _share(part: Tensor, whole: Tensor) -> Tensor:
    return torch.where(part == 0, part, part / whole)
