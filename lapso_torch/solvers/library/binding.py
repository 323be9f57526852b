"""The KKT system on a set of binding rows, for solvers that leave no factorization of their own."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from lapso_torch.program.form import StandardForm
from lapso_torch.program.scaling import power_of_two, scaled
from lapso_torch.program.sparse import with_int32_indices

_SINGULAR_GROWTH = 1e11
_DAMPING = 1e-6


class BindingSystem:
    """K = [[hessian, Aᵀ], [A, 0]] for the binding rows A. Where K is singular, its pseudo-inverse."""

    def __init__(self, form: StandardForm, binding: np.ndarray) -> None:
        self._form, self._binding = form, binding
        rows, n = form.matrix[binding], form.n_variables
        row_scale, column_scale = form.scales
        curvature = (form.hessian.diagonal() * column_scale**2).max()
        balance = float(power_of_two(np.sqrt(curvature))) if curvature > 0 else 1.0
        self._scale = np.concatenate([column_scale / balance, row_scale[binding] * balance])
        self._unscaled = sp.block_array([[form.hessian, rows.T], [rows, None]], format="csr")
        self._matrix = sp.csc_array(scaled(self._unscaled, self._scale, self._scale))
        self._inverse = _regular_inverse(self._matrix) or _pseudo_inverse(self._matrix)
        self._n = n

    def polish(self, t: np.ndarray, x: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest point at which the binding rows and stationarity hold exactly, for t = (θ, 1)."""
        point = np.concatenate([x, z[self._binding]])
        wanted = np.concatenate([-(self._form.cost @ t), (self._form.rhs @ t)[self._binding]])
        point += self._solve(wanted - self._unscaled @ point)
        z = np.zeros_like(z)
        z[self._binding] = point[self._n :]
        return point[: self._n], z

    def pull_back(self, primal_grad: np.ndarray, dual_grad: np.ndarray) -> np.ndarray:
        """K·(x, z) = (-cost·t, rhs·t) and K is symmetric, so one solve carries a gradient back to θ."""
        adjoint = self._solve(np.concatenate([primal_grad, dual_grad[self._binding]]))
        return (adjoint[self._n :] @ self._form.rhs[self._binding] - adjoint[: self._n] @ self._form.cost)[
            :-1
        ]

    def _solve(self, rhs: np.ndarray) -> np.ndarray:
        rhs = self._scale * rhs
        solution = self._inverse(rhs)
        for _ in range(3):
            solution += self._inverse(rhs - self._matrix @ solution)
        return self._scale * solution


def _regular_inverse(matrix: sp.csc_array) -> Callable[[np.ndarray], np.ndarray] | None:
    if structural_rank(with_int32_indices(matrix)) < matrix.shape[0]:
        return None
    try:
        solve = splu(matrix).solve
    except RuntimeError:
        return None
    probe = np.cos(np.arange(matrix.shape[0]) ** 2.0)
    return solve if np.abs(solve(probe)).max() < _SINGULAR_GROWTH else None


def _pseudo_inverse(matrix: sp.csc_array) -> Callable[[np.ndarray], np.ndarray]:
    """For symmetric K, Re (K + iδ)⁻¹ = K / (K² + δ²): damped least squares from one sparse factorization."""
    solve = splu(sp.csc_array(matrix + 1j * _DAMPING * sp.eye_array(matrix.shape[0]))).solve

    def inverse(rhs: np.ndarray) -> np.ndarray:
        # The second pass removes what rounding let into the null space.
        return solve((matrix @ solve(rhs.astype(complex)).real).astype(complex)).real

    return inverse
