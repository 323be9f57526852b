"""Smoothed gradients: those of a point on the central path, in place of the optimum's."""

from collections.abc import Iterator

import scipy.sparse as sp
import torch
from torch import Tensor

from lapso_torch.errors import SolveError
from lapso_torch.solvers.interior.batch import Batch, chunks, everyone
from lapso_torch.solvers.interior.path import Step, follow_path
from lapso_torch.solvers.interior.reduction import Reduction
from lapso_torch.solvers.tensors import sparse_tensor, with_one

# Limits that leave no interior, such as solar output at night, have no centre, and neither has a
# direction without cost or limit. This much give and curvature, in the solver's units, lend them one.
_GIVE = 1e-10
_CURVATURE = 1e-10
_CENTRED = 1e-6


class Smoothed:
    """Differentiates the minimizer of  objective - weight·Σ log(slack),  summed over the inequalities.

    Its multipliers, weight / slack, stand in for the duals. The objective is taken at that point and
    without the barrier, so it has the same gradient as when it is computed from the variables.
    """

    def __init__(self, reduction: Reduction, weight: float) -> None:
        self._reduction, self._weight = reduction, weight
        form, device = reduction.structure.form, reduction.device
        # The objective's gradient by (θ, 1, x) is  second_derivative·(θ, 1, x) + (offset, 0).
        second_derivative = sp.block_array([[None, form.cost.T], [form.cost, form.hessian]])
        self._second_derivative = sparse_tensor(second_derivative, device)
        self._offset = torch.as_tensor(form.offset[:-1], device=device)

    def pull_back(
        self,
        theta: Tensor,
        primal_grad: Tensor | None,
        dual_grad: Tensor | None,
        objective_grad: Tensor | None,
    ) -> Tensor:
        """The gradient by `theta`, from those by the solution. Every row has an optimum."""
        gradient, grads = torch.zeros_like(theta), (primal_grad, dual_grad, objective_grad)
        if any(grad is not None for grad in grads):
            for rows in self._chunks(theta):
                gradient[rows] = self._pull_back(
                    theta[rows], *(None if g is None else g[rows] for g in grads)
                )
        return gradient

    def push_forward(self, theta: Tensor, tangent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The transpose of `pull_back`: the tangents of the primal, the dual and the objective."""
        reduction, form = self._reduction, self._reduction.structure.form
        primal, dual = (theta.new_zeros(len(theta), width) for width in (form.n_variables, form.n_rows))
        objective = theta.new_zeros(len(theta))
        for rows in self._chunks(theta):
            step, unit, price, direct, through_primal = self._linearize(theta[rows])
            cost, floor = reduction.reduce_tangent(tangent[rows])
            dx, _, _, dz = step.respond(-cost / price, step.stiffness * floor / unit[:, None], 0.0)
            primal[rows], dual[rows] = reduction.recover(tangent[rows], dx * unit, dz * price[:, None], 0.0)
            objective[rows] = (direct * tangent[rows]).sum(1) + (through_primal * primal[rows]).sum(1)
        return primal, dual, objective

    def _chunks(self, theta: Tensor) -> Iterator[Tensor]:
        structure = self._reduction.structure
        return chunks(
            everyone(theta), structure.bytes_per_sample(structure.layout.rows.shape[1], structure.layers)
        )

    def _linearize(self, theta: Tensor) -> tuple[Step, Tensor, Tensor, Tensor, Tensor]:
        """At the centre: the Newton system, its two units, and the objective's gradients by θ and by x."""
        reduction = self._reduction
        reduced = reduction.reduce(theta)
        unit, price = reduced.unit, reduced.price
        batch = _softened(reduction.layered(reduced))
        weight = self._weight * reduction.structure.presolved.cost_scale / (unit * price)[:, 0]
        centre, error = follow_path(reduction.rows, batch, weight)
        if (error > _CENTRED).any():
            raise SolveError(
                f"No point of the central path was found for smoothing={self._weight:g}. The weight is in "
                "the objective's units: bring it nearer the size of the objective's terms, or set it to 0."
            )
        step = Step(reduction.rows, batch)
        step.factorize(centre, theta.new_zeros(()))
        primal, _ = reduction.recover(theta, centre.x * unit, centre.z * price[:, None])
        slope, count = (self._second_derivative @ with_one(theta, primal).T).T, theta.shape[1]
        return step, unit, price, slope[:, :count] + self._offset, slope[:, count + 1 :]

    def _pull_back(self, theta: Tensor, *grads: Tensor | None) -> Tensor:
        primal_grad, dual_grad, objective_grad = grads
        reduction, gradient = self._reduction, torch.zeros_like(theta)
        step, unit, price, by_theta, by_primal = self._linearize(theta)
        if objective_grad is not None:
            gradient, by_primal = by_theta * objective_grad[:, None], by_primal * objective_grad[:, None]
            primal_grad = by_primal if primal_grad is None else primal_grad + by_primal

        # At the centre, dz = w·(d floor - σ·dv) and the Newton system is symmetric. So its response to
        # the force by_x and the term q = -w·by_z holds the gradients by the cost and the floors, negated.
        direct, by_x, by_z = reduction.recover_transposed(theta, primal_grad, dual_grad)
        dx, _, _, dz = step.respond(by_x * unit, -step.stiffness * by_z * price[:, None], 0.0)
        return gradient + direct - reduction.reduce_transposed(theta, dx / price, dz / unit[:, None])


def _softened(batch: Batch) -> Batch:
    return batch._replace(
        curvature=batch.curvature + _CURVATURE, give=torch.where(batch.pinned, batch.give, _GIVE)
    )
