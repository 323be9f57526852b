"""One cone program: solved by Clarabel, polished, checked and differentiated.

With Π the projection onto the dual cones, v = y - s gives back y = Π(v) and s = Π(v) - v. So the KKT
conditions are the equations  F(x, v) = (Aᵀ·Π(v) + c,  A·x + Π(v) - v - b) = 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp
from diffcp import cones as projections
from diffcp._diffcp import dprojection
from scipy.sparse.linalg import splu

from lapso_torch.program.scaling import equilibrate, scaled
from lapso_torch.solvers.base import Status
from lapso_torch.solvers.extremes import LARGE
from lapso_torch.solvers.optimality import ABSOLUTE_TOLERANCE, FLOOR, TOLERANCE

_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {"tol_feas": 1e-11, "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11},
    {"tol_feas": 1e-10, "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "equilibrate_enable": False},
    {"tol_feas": 1e-9, "tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "max_step_fraction": 0.8},
)
_POLISH_STEPS = 3
_DAMPING = 1e-7


@dataclass(frozen=True, eq=False)
class ConeProgram:
    """minimize cᵀx subject to A·x + s = b, with s in the cones. A *point* is x and v, end to end."""

    A: sp.csr_array
    b: np.ndarray
    c: np.ndarray
    cones: dict[str, Any]  # sizes by kind, in SCS's convention

    def solve(self) -> tuple[Status, np.ndarray]:
        claims = set()
        for settings in _ATTEMPTS:
            claim, point = self._by_clarabel(settings, self.c)
            claims.add(claim)
            if "Infeasible" not in claim and np.isfinite(point).all():
                point = self._polished(point)
                if self._error(point) <= TOLERANCE and not self._rests_on_far_limits(point):
                    return Status.OPTIMAL, point
        status = Status.INFEASIBLE if "PrimalInfeasible" in claims else Status.FAILED
        if "DualInfeasible" in claims:  # a ray proves unboundedness only beside a feasible point
            claim, _ = self._by_clarabel({}, 0 * self.c)
            status = {"Solved": Status.UNBOUNDED, "PrimalInfeasible": Status.INFEASIBLE}.get(claim, status)
        return status, np.zeros_like(point)

    def unpack(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x, y and s."""
        x, v = np.split(point, [len(self.c)])
        y = projections.pi(v, self._cone_list, dual=True)
        return x, y, y - v

    def pull_back(
        self, point: np.ndarray, by_x: np.ndarray, by_y: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradients by c and by b."""
        jacobian, slope = self._linearized(point)
        adjoint = _least_squares(sp.csr_array(jacobian.T))(np.concatenate([by_x, slope.T @ by_y]))
        return -adjoint[: len(by_x)], adjoint[len(by_x) :]

    @cached_property
    def _cone_list(self) -> list[tuple[str, Any]]:
        return projections.parse_cone_dict(self.cones)

    def _by_clarabel(self, options: dict[str, Any], c: np.ndarray) -> tuple[str, np.ndarray]:
        sizes, settings = self.cones, clarabel.DefaultSettings()
        for name, value in (options | {"verbose": False, "presolve_enable": False}).items():
            setattr(settings, name, value)
        cones = [
            clarabel.ZeroConeT(sizes["z"]),
            clarabel.NonnegativeConeT(sizes["l"]),
            *map(clarabel.SecondOrderConeT, sizes["q"]),
            *map(clarabel.PSDTriangleConeT, sizes["s"]),
            *[clarabel.ExponentialConeT()] * sizes["ep"],
        ]
        order, start = np.arange(len(self.b)), sizes["z"] + sizes["l"] + sum(sizes["q"])
        for side in sizes["s"]:  # Clarabel lists a triangle by columns where SCS lists it by rows
            by_columns = start + np.lexsort(np.triu_indices(side))
            order[start : start + len(by_columns)] = by_columns
            start += len(by_columns)
        hessian = sp.csc_array((len(self.c), len(self.c)))
        A = sp.csc_array(self.A[order])
        solution = clarabel.DefaultSolver(hessian, c, A, self.b[order], cones, settings).solve()
        return str(solution.status), np.append(
            solution.x, np.subtract(solution.z, solution.s)[np.argsort(order)]
        )

    def _polished(self, point: np.ndarray) -> np.ndarray:
        """On a curved cone, an interior-point answer has only the square root of its gap's accuracy."""
        solve, trials = _least_squares(self._linearized(point)[0]), [point]
        for _ in range(_POLISH_STEPS):
            trials.append(trials[-1] - solve(np.concatenate(self._residuals(*self.unpack(trials[-1])))))
        return min(trials, key=self._error)

    def _residuals(self, x: np.ndarray, y: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.A.T @ y + self.c, self.A @ x + s - self.b

    def _linearized(self, point: np.ndarray) -> tuple[sp.csr_array, sp.csr_array]:
        """The Jacobians of F and of Π. The second has a block a cone, so all cones are probed at once."""
        cones, m = self.cones, len(self.b)
        triangles = [side * (side + 1) // 2 for side in cones["s"]]
        sizes = np.array([1] * (cones["z"] + cones["l"]) + cones["q"] + triangles + [3] * cones["ep"])
        first, size = np.repeat(np.cumsum(sizes) - sizes, sizes), np.repeat(sizes, sizes)
        operator = dprojection(point[len(self.c) :], projections.parse_cone_dict_cpp(self._cone_list), True)
        entries = []
        for k in range(sizes.max()):
            rows = np.flatnonzero(size > k)
            entries.append((operator.matvec(1.0 * (np.arange(m) == first + k))[rows], rows, first[rows] + k))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        slope = sp.csr_array((values, (rows, columns)), (m, m))
        jacobian = sp.block_array([[None, self.A.T @ slope], [self.A, slope - sp.eye_array(m)]], format="csr")
        jacobian.eliminate_zeros()
        return jacobian, slope

    @cached_property
    def _scales(self) -> tuple[np.ndarray, np.ndarray]:
        return equilibrate(self.A)

    def _rests_on_far_limits(self, point: np.ndarray) -> bool:
        """Whether a violation passes the relative check only because some limit is huge."""
        limits = self.b[self.cones["z"] : self.cones["z"] + self.cones["l"]]
        primal = self._residuals(*self.unpack(point))[1]
        return bool(
            (limits > LARGE).any() and (np.abs(primal) > ABSOLUTE_TOLERANCE * (1 + np.abs(self.b))).any()
        )

    def _error(self, point: np.ndarray) -> float:
        """The largest violation of the KKT conditions, relative to the terms that it sums."""
        if not np.isfinite(point).all():
            return np.inf
        (x, y, s), (row_scale, column_scale) = self.unpack(point), self._scales
        dual, primal = map(np.abs, self._residuals(x, y, s))
        A, b, c, x, y = abs(self.A), *map(np.abs, (self.b, self.c, x, y))
        # The optimum may be all zeros, so the data's typical sizes count as well.
        unit, price = _typical(b * row_scale), _typical(c * column_scale)
        row_terms, column_terms = A @ x + b, A.T @ y + c
        row_terms += FLOOR * max(unit, (x / column_scale).max()) / row_scale
        column_terms += FLOOR * max(price, (column_terms * column_scale).max()) / column_scale
        size = c @ x + FLOOR * (y @ row_terms + x @ column_terms + FLOOR * unit * price)
        return max((primal / row_terms).max(), (dual / column_terms).max(), (y @ primal + x @ dual) / size)


def _typical(sizes: np.ndarray) -> float:
    return float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0


def _least_squares(matrix: sp.csr_array) -> Callable[[np.ndarray], np.ndarray]:
    """Solves a square system that degenerate optima make singular, by damped and refined least squares."""
    rows, columns = equilibrate(matrix)
    matrix, n = scaled(matrix, rows, columns), len(rows)
    damping = _DAMPING * sp.eye_array(n)
    factors = splu(sp.block_array([[damping, matrix], [matrix.T, -damping]], format="csc"))

    def solve(rhs: np.ndarray) -> np.ndarray:
        solution = np.zeros(n)
        for _ in range(4):
            solution += factors.solve(np.append(rows * rhs - matrix @ solution, np.zeros(n)))[n:]
        return columns * solution

    return solve
