"""Smoothed gradients: those of a point on the central path, in place of the optimum's."""

from collections.abc import Iterator
from typing import NamedTuple

import scipy.sparse as sp
import torch
from torch import Tensor

from lapso_torch.errors import SolveError
from lapso_torch.solvers.interior.batch import chunks
from lapso_torch.solvers.interior.central_path import CentralPath, Iterate, follow_path
from lapso_torch.solvers.interior.reduction import Reduced, Reduction
from lapso_torch.solvers.tensors import AffineTensor, sparse_tensor, with_one

# Limits that leave no interior, such as solar output at night, have no centre, and neither has a direction
# without cost or limit. This much compliance and curvature, in the solver's units, lend them one.
_COMPLIANCE = 1e-10
_CURVATURE = 1e-10
_CENTRED = 1e-6


class _Centre(NamedTuple):
    """The solutions of some barrier problems."""

    reduced: Reduced
    path: CentralPath
    iterate: Iterate
    primal: Tensor
    dual: Tensor

    def sensitivity(self, cost: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
        """`CentralPath.sensitivity` in the presolved problem's own units."""
        reduced = self.reduced
        dx, dz = self.path.sensitivity(self.iterate, cost / reduced.x_price, floor / reduced.unit[:, None])
        return dx * reduced.x_unit, dz * reduced.price[:, None]


class Smoothed:
    """Differentiates the minimizer of  objective - weight·Σ log(slack),  summed over the inequalities.

    Its multipliers, weight / slack, take the place of the duals. The objective is taken at that point and
    without the barrier, so it has the same gradient as when it is computed from the variables.
    """

    def __init__(self, reduction: Reduction, weight: float) -> None:
        self._reduction, self._weight = reduction, weight
        form, device = reduction.structure.form, reduction.device
        # The objective's gradient with respect to (θ, 1, x) is  second_derivative·(θ, 1, x) + (offset, 0).
        second_derivative = sp.block_array([[None, form.cost.T], [form.cost, form.hessian]])
        self._second_derivative = sparse_tensor(second_derivative, device)
        self._offset = torch.as_tensor(form.offset[:-1], device=device)
        self._varying_hessian = AffineTensor(form.varying.hessian, device) if form.varying else None

    def pull_back(
        self,
        theta: Tensor,
        grad_primal: Tensor | None,
        grad_dual: Tensor | None,
        grad_objective: Tensor | None,
    ) -> Tensor:
        """The gradient with respect to `theta`, from those for the solution. Every row has an optimum."""
        gradient, grads = torch.zeros_like(theta), (grad_primal, grad_dual, grad_objective)
        if any(grad is not None for grad in grads):
            for rows in self._chunks(theta):
                gradient[rows] = self._pull_back(theta[rows], *(g if g is None else g[rows] for g in grads))
        return gradient

    def push_forward(self, theta: Tensor, tangent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The transpose of `pull_back`: the tangents of the primal, the dual and the objective."""
        reduction, form = self._reduction, self._reduction.structure.form
        primal, dual = (theta.new_zeros(len(theta), width) for width in (form.n_variables, form.n_rows))
        objective = theta.new_zeros(len(theta))
        for rows in self._chunks(theta):
            centre = self._centre(theta[rows])
            dx, dz = centre.sensitivity(*reduction.reduce_tangent(tangent[rows], centre.primal, centre.dual))
            primal[rows], dual[rows] = reduction.recover(tangent[rows], dx, dz, constant=0.0)
            slope_theta, slope_primal = self._objective_slopes(theta[rows], centre.primal)
            objective[rows] = (slope_theta * tangent[rows]).sum(1) + (slope_primal * primal[rows]).sum(1)
        return primal, dual, objective

    def _pull_back(self, theta: Tensor, *grads: Tensor | None) -> Tensor:
        grad_primal, grad_dual, grad_objective = grads
        reduction, centre, gradient = self._reduction, self._centre(theta), torch.zeros_like(theta)
        if grad_objective is not None:
            slopes = self._objective_slopes(theta, centre.primal)
            gradient, through_primal = (slope * grad_objective[:, None] for slope in slopes)
            grad_primal = through_primal if grad_primal is None else grad_primal + through_primal
        direct, grad_x, grad_z = reduction.recover_transposed(theta, grad_primal, grad_dual)
        # The map from (cost, floor) to (x, z) is symmetric, so it is its own transpose.
        grad_cost, grad_floor = centre.sensitivity(grad_x, grad_z)
        return (
            gradient + direct + reduction.reduce_transposed(grad_cost, grad_floor, centre.primal, centre.dual)
        )

    def _chunks(self, theta: Tensor) -> Iterator[slice]:
        structure = self._reduction.structure
        return chunks(theta, structure.bytes_per_sample(layers=structure.layers))

    def _centre(self, theta: Tensor) -> _Centre:
        reduction = self._reduction
        reduced = reduction.reduce(theta)
        batch = reduction.layered(reduced)
        batch = batch.softened(_COMPLIANCE)._replace(curvature=batch.curvature + _CURVATURE)
        weight = self._weight * reduction.structure.cost_scale / (reduced.unit * reduced.price)[:, :1]
        iterate, error = follow_path(batch, weight=weight, careful=True)
        if (error > _CENTRED).any():
            raise SolveError(
                f"No point of the central path was found for smoothing={self._weight:g}. The weight is in "
                "the objective's units: bring it nearer the size of the objective's terms, or set it to 0."
            )
        x, z = iterate.v[:, : batch.rows.n], iterate.z.abs().transpose(0, 1)
        primal, dual = reduction.recover(theta, x * reduced.x_unit, z * reduced.price[:, None])
        return _Centre(reduced, CentralPath(batch, weight, careful=True), iterate, primal, dual)

    def _objective_slopes(self, theta: Tensor, primal: Tensor) -> tuple[Tensor, Tensor]:
        """The objective's partial derivatives with respect to θ and to the primal."""
        slope, count = (self._second_derivative @ with_one(theta, primal).T).T, theta.shape[1]
        slope_theta, slope_primal = slope[:, :count] + self._offset, slope[:, count + 1 :]
        if hessian := self._varying_hessian:
            entries, x = hessian.entries(with_one(theta).T.contiguous()), primal.T
            return slope_theta + hessian.gradient(x, x).T / 2, slope_primal + hessian.times(entries, x).T
        return slope_theta, slope_primal
