"""Polishing and differentiating on a set of binding rows, for solvers that leave no factorization."""

import numpy as np
import torch
from torch import Tensor

from lapso_torch.program.form import StandardForm
from lapso_torch.program.scaling import power_of_two, typical
from lapso_torch.solvers.kkt import KKTSystem

_ROUNDING = 1e-13


class BindingSystem:
    """K·(x, z) = (-cost·t, rhs·t) on the binding rows, for t = (θ, 1)."""

    def __init__(self, form: StandardForm, binding: np.ndarray) -> None:
        self._form, self._binding, self._n = form, binding, form.n_variables
        row_scale, column_scale = form.scales
        balance = float(power_of_two(np.sqrt(form.stiffness))) if form.stiffness > 0 else 1.0
        scale = np.concatenate([column_scale / balance, row_scale[binding] * balance])
        limits = np.flatnonzero(binding) >= form.equalities
        self._system = KKTSystem(form.hessian, form.matrix[binding], np.zeros(len(limits)), limits, scale)

    def polish(self, t: np.ndarray, x: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest point at which the binding rows and stationarity hold exactly."""
        point, matrix = np.concatenate([x, z[self._binding]]), self._form.matrix
        x, z = self._split(point + self._system.solve(self._rhs(t) - self._system.matrix @ point))
        # A huge price would magnify even the rounding of a variable at its bound.
        bounds, scale = np.flatnonzero(np.diff(matrix.indptr) == 1), self._form.scales[1]
        entries = matrix.indptr[bounds]
        variable, level = matrix.indices[entries], (self._form.rhs @ t)[bounds] / matrix.data[entries]
        near = np.abs(x[variable] - level) <= _ROUNDING * typical(x / scale) * scale[variable]
        x[variable[near]] = level[near]
        return x, z

    def push_forward(self, tangent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._split(self._system.solve_checked(self._rhs(np.append(tangent, 0.0))))

    def pull_back(self, primal_grad: np.ndarray, dual_grad: np.ndarray) -> np.ndarray:
        """K is symmetric, so the same solve carries a gradient back to θ."""
        rhs = np.concatenate([primal_grad, dual_grad[self._binding]])
        u, w = self._split(self._system.solve_checked(rhs))
        return (w @ self._form.rhs - u @ self._form.cost)[:-1]

    def _rhs(self, t: np.ndarray) -> np.ndarray:
        return np.concatenate([-(self._form.cost @ t), (self._form.rhs @ t)[self._binding]])

    def _split(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = np.zeros(len(self._binding))
        z[self._binding] = point[self._n :]
        return point[: self._n], z


def pull_back(
    form: StandardForm, binding: Tensor, primal_grad: Tensor | None, dual_grad: Tensor | None
) -> Tensor:
    """`Backend.pull_back` on the host, from each sample's flags of binding rows, (batch, rows).

    The form's matrices are constant. `StandardForm.linearized` makes them so.
    """
    grads = [
        np.zeros((len(binding), width)) if grad is None else grad.numpy(force=True)
        for grad, width in ((primal_grad, form.n_variables), (dual_grad, form.n_rows))
    ]
    gradient = np.zeros((len(binding), form.n_parameters))
    for i, flags in enumerate(binding.numpy(force=True)):
        gradient[i] = BindingSystem(form, flags != 0).pull_back(grads[0][i], grads[1][i])
    return torch.as_tensor(gradient, device=binding.device)


def push_forward(form: StandardForm, binding: Tensor, tangent: Tensor) -> tuple[Tensor, Tensor]:
    """`Backend.push_forward`, likewise."""
    primal, dual = np.zeros((len(binding), form.n_variables)), np.zeros((len(binding), form.n_rows))
    for i, (flags, row) in enumerate(zip(binding.numpy(force=True), tangent.numpy(force=True), strict=True)):
        primal[i], dual[i] = BindingSystem(form, flags != 0).push_forward(row)
    return torch.as_tensor(primal, device=binding.device), torch.as_tensor(dual, device=binding.device)
