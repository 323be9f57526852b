"""The sparse KKT system of one sample, which polishes its answer and gives its checked derivatives."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from lapso_torch.program.scaling import power_of_two, scaled
from lapso_torch.program.sparse import with_int32_indices
from lapso_torch.solvers.optimality import DERIVATIVE_ROUNDING, derivative_holds

_Inverse = Callable[[np.ndarray], np.ndarray]

_STEP_DAMPING = 1e-6
_DAMPINGS = (1e-9, 1e-12)  # of a derivative; the second only if the first fell short
_YIELDING = 2.0**-10  # the weight of an inequality in a least-squares solution
_UNMET = 1e-12
_REFINEMENTS = 8
_SCALING_PASSES = 4


class KKTSystem:
    """K = [[hessian, rowsᵀ], [rows, -diag(compliance)]]. Where K is singular, its pseudo-inverse.

    Tied optima and dependent rows make it singular. `limits` flags the rows that are inequalities, and
    `scale` is a first guess of the factors that equilibrate K.
    """

    def __init__(
        self,
        hessian: sp.sparray,
        rows: sp.sparray,
        compliance: np.ndarray,
        limits: np.ndarray,
        scale: np.ndarray,
    ) -> None:
        m = len(compliance)
        corner = sp.csr_array((-compliance, np.arange(m), np.arange(m + 1)), (m, m))
        self.matrix = sp.block_array([[hessian, rows.T], [rows, corner]], format="csr")
        self.matrix.eliminate_zeros()
        self._n, self._scale = hessian.shape[0], _equilibrated(self.matrix, scale)
        self._limits = np.append(np.zeros(self._n, dtype=bool), limits)
        self._scaled = scaled(self.matrix, self._scale, self._scale)
        self._inverse = _regular_inverse(self._scaled)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """A solution that has not been checked, for a step whose outcome will be."""
        inverse = self._inverse or _pseudo_inverse(self._scaled, _STEP_DAMPING)
        return self._scale * _refined(self._scaled, inverse, self._scale * rhs)

    def drift(self, rhs: np.ndarray, solution: np.ndarray) -> np.ndarray:
        """The null vector along which `solve` left part of `rhs` unmet. Zero if that is only rounding."""
        unmet = self._scale * (rhs - self.matrix @ solution)
        return self._scale * unmet * (self._inverse is None and _largest(unmet) > _UNMET)

    def solve_checked(self, rhs: np.ndarray) -> np.ndarray:
        """The solution, or a least-squares one if there is none. NaN if no attempt passes the check."""
        matrix, rhs = self._scaled, self._scale * rhs
        for inverse in self._inverses() if np.isfinite(rhs).all() else ():
            solution = _refined(matrix, inverse, rhs)
            if _holds(matrix, rhs, solution, singular=self._inverse is None):
                if self._inverse is None and self._is_kink(inverse):
                    solution = self._with_limits_yielding(rhs, solution)
                return self._scale * solution
        return np.full(len(rhs), np.nan)

    def _inverses(self) -> Iterator[_Inverse]:
        if self._inverse:
            yield self._inverse
        for damping in _DAMPINGS:
            yield _pseudo_inverse(self._scaled, damping)

    def _is_kink(self, inverse: _Inverse) -> bool:
        """Whether some inequality depends on the other rows, so that not all can hold as θ moves."""
        probe = _probe(len(self._limits)) * self._limits
        return _largest(probe - self._scaled @ inverse(probe)) > 1e-4

    def _with_limits_yielding(self, rhs: np.ndarray, solution: np.ndarray) -> np.ndarray:
        """Plain least squares lets the equalities slip as well. This keeps them, if it stays accurate."""
        matrix, weights = self._scaled, np.where(self._limits, _YIELDING, 1.0)
        met = np.append((matrix @ solution)[: self._n], rhs[self._n :])  # without what tied optima leave open
        weighted = scaled(matrix, weights, weights)
        other = _refined(weighted, _pseudo_inverse(weighted, _DAMPINGS[0]), weights * met)
        if _holds(matrix, met, solution, singular=False):
            accurate = _holds(matrix, met, weights * other, singular=False)
        else:
            accurate = _holds(weighted, weights * met, other, singular=True)
        return weights * other if accurate else solution


def _holds(matrix: sp.csr_array, rhs: np.ndarray, solution: np.ndarray, singular: bool) -> bool:
    magnitudes = abs(matrix)
    residual, terms = rhs - matrix @ solution, magnitudes @ np.abs(solution)
    if derivative_holds(_largest(residual), _largest(rhs), _largest(terms)):
        return True
    # What no solution can meet lies in the null space. Anything else was merely not resolved.
    noise = magnitudes @ (np.abs(residual) + (terms + np.abs(rhs)) / 100)
    return singular and _largest(matrix @ residual) <= DERIVATIVE_ROUNDING * _largest(noise)


def _refined(matrix: sp.csr_array, inverse: _Inverse, rhs: np.ndarray) -> np.ndarray:
    solution, last = inverse(rhs), np.inf
    for _ in range(_REFINEMENTS):
        step = inverse(rhs - matrix @ solution)
        solution += step
        if not 1e-15 * _largest(solution) < _largest(step) < 0.9 * last:
            break
        last = _largest(step)
    return solution


def _regular_inverse(matrix: sp.csr_array) -> _Inverse | None:
    """The plain factorization, unless rounding in the matrix's entries decides what it gives.

    The size of the inverse cannot tell that: an ill-conditioned least-squares fit has a vast one.
    """
    if structural_rank(with_int32_indices(matrix)) < matrix.shape[0]:
        return None
    try:
        solve = splu(sp.csc_array(matrix)).solve
    except RuntimeError:
        return None
    probe = _probe(matrix.shape[0])
    with np.errstate(all="ignore"):
        solution = solve(probe)
        rounding = 1e-15 * probe[::-1] * (abs(matrix) @ np.abs(solution))
        changes = solve(probe - matrix @ solution), solve(rounding)
    return solve if all(_largest(change) < 1e-2 * _largest(solution) for change in changes) else None


def _pseudo_inverse(matrix: sp.csr_array, damping: float) -> _Inverse:
    """For symmetric K, Re (K + iδ)⁻¹ = K / (K² + δ²): damped least squares from one factorization."""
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


def _probe(size: int) -> np.ndarray:
    """A fixed vector without any pattern."""
    return np.cos(np.arange(size) ** 2.0)


def _largest(values: np.ndarray) -> float:
    return float(np.abs(values).max(initial=0.0))
