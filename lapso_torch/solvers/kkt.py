"""The sparse KKT system of one sample, which polishes its answer and gives its checked derivatives."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from lapso_torch.program.scaling import power_of_two, scaled
from lapso_torch.program.sparse import with_int32_indices
from lapso_torch.solvers.optimality import DERIVATIVE_ROUNDING, derivative_holds

_Inverse = Callable[[np.ndarray], np.ndarray]

_DAMPINGS = (1e-6, 1e-9, 1e-12)  # for a singular system; a smaller one only if the last fell short
_REFINEMENTS = 8
_SCALING_PASSES = 4


class KKTSystem:
    """K = [[hessian, rowsᵀ], [rows, -diag(compliance)]]. Where K is singular, its pseudo-inverse.

    Tied optima and dependent rows make it singular. `scale` is a first guess of the factors that
    equilibrate it.
    """

    def __init__(
        self, hessian: sp.sparray, rows: sp.sparray, compliance: np.ndarray, scale: np.ndarray
    ) -> None:
        m = len(compliance)
        corner = sp.csr_array((-compliance, np.arange(m), np.arange(m + 1)), (m, m))
        self.matrix = sp.block_array([[hessian, rows.T], [rows, corner]], format="csr")
        self.matrix.eliminate_zeros()
        self._scale = _equilibrated(self.matrix, scale)
        self._scaled = scaled(self.matrix, self._scale, self._scale)
        self._magnitudes = abs(self._scaled)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """A solution that has not been checked, for a step whose outcome will be."""
        return self._scale * self._refined(next(self._inverses()), self._scale * rhs)

    def solve_checked(self, rhs: np.ndarray) -> np.ndarray:
        """The solution, or the least-squares one if there is none. NaN if no attempt passes the check."""
        rhs = self._scale * rhs
        if np.isfinite(rhs).all():
            for inverse in self._inverses():
                solution = self._refined(inverse, rhs)
                if self._holds(rhs, solution):
                    return self._scale * solution
        return np.full(len(rhs), np.nan)

    def _holds(self, rhs: np.ndarray, solution: np.ndarray) -> bool:
        residual, terms = rhs - self._scaled @ solution, self._magnitudes @ np.abs(solution)
        if derivative_holds(_largest(residual), _largest(rhs), _largest(terms)):
            return True
        # What no solution can meet lies in the null space. Anything else was merely not resolved.
        noise = self._magnitudes @ (np.abs(residual) + (terms + np.abs(rhs)) / 100)
        return self._regular is None and (
            _largest(self._scaled @ residual) <= DERIVATIVE_ROUNDING * _largest(noise)
        )

    def _refined(self, inverse: _Inverse, rhs: np.ndarray) -> np.ndarray:
        solution, last = inverse(rhs), np.inf
        for _ in range(_REFINEMENTS):
            step = inverse(rhs - self._scaled @ solution)
            solution += step
            if not 1e-15 * _largest(solution) < _largest(step) < 0.9 * last:
                break
            last = _largest(step)
        return solution

    def _inverses(self) -> Iterator[_Inverse]:
        yield self._regular or self._first_pseudo_inverse
        yield from map(self._pseudo_inverse, _DAMPINGS[1:])

    @cached_property
    def _regular(self) -> _Inverse | None:
        """The plain factorization, unless rounding in the matrix's entries decides what it gives.

        The size of the inverse cannot tell that: an ill-conditioned least-squares fit has a vast one.
        """
        matrix = self._scaled
        if structural_rank(with_int32_indices(matrix)) < matrix.shape[0]:
            return None
        try:
            solve = splu(sp.csc_array(matrix)).solve
        except RuntimeError:
            return None
        probe = np.cos(np.arange(matrix.shape[0]) ** 2.0)
        with np.errstate(all="ignore"):
            solution = solve(probe)
            rounding = 1e-15 * probe[::-1] * (self._magnitudes @ np.abs(solution))
            changes = solve(probe - matrix @ solution), solve(rounding)
        return solve if all(_largest(change) < 1e-2 * _largest(solution) for change in changes) else None

    @cached_property
    def _first_pseudo_inverse(self) -> _Inverse:
        return self._pseudo_inverse(_DAMPINGS[0])

    def _pseudo_inverse(self, damping: float) -> _Inverse:
        """For symmetric K, Re (K + iδ)⁻¹ = K / (K² + δ²): damped least squares from one factorization."""
        matrix = self._scaled
        solve = splu(sp.csc_array(matrix + 1j * damping * sp.eye_array(matrix.shape[0]))).solve

        def inverse(rhs: np.ndarray) -> np.ndarray:
            # The second pass removes what rounding let into the null space.
            return solve((matrix @ solve(rhs.astype(complex)).real).astype(complex)).real

        return inverse


def _equilibrated(matrix: sp.csr_array, scale: np.ndarray) -> np.ndarray:
    """Ruiz's symmetric scaling, which brings each row's largest entry near 1."""
    filled = np.diff(matrix.indptr) > 0
    scale, magnitudes = scale.copy(), np.abs(matrix.data)
    for _ in range(_SCALING_PASSES * filled.any()):
        largest = np.maximum.reduceat(magnitudes * scale[matrix.indices], matrix.indptr[:-1][filled])
        scale[filled] = np.sqrt(scale[filled] / largest)
    return power_of_two(scale)


def _largest(values: np.ndarray) -> float:
    return float(np.abs(values).max(initial=0.0))
