"""A linear program without the variables that its equalities determine, such as bus angles.

Split the columns into those kept, x, and those eliminated, θ. A square part of the equalities reads
A·x + B·θ = b, so θ = B⁻¹(b − A·x), and any other row a·x + d·θ ≤ r becomes

    (a − d·B⁻¹A)·x ≤ r − d·B⁻¹b.

Such a row is dense, and few of them bind: for a line limit it is the line's row of the PTDF. So an inequality
in θ is lazy, and is formed only once a solution breaks it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_bipartite_matching
from scipy.sparse.linalg import SuperLU, splu

from lapso_torch.exact.milp.program import Program
from lapso_torch.program.sparse import with_int32_indices

_VIOLATION = 1e-6
_ROUNDING = 1e-12  # of a row's largest coefficient
_LEAST_PIVOT = 1e-9  # of the largest
_ROWS_AT_ONCE = 300


class Rows(NamedTuple):
    """The inequalities matrix·x ≤ upper."""

    matrix: sp.csr_array
    upper: np.ndarray


class LazyProgram:
    """A `Program` in the columns that are kept, which hands out its lazy rows as they are broken.

    Args:
        program: a program without cones.
        dependent: the columns to eliminate. If the equalities do not determine them, all are kept.

    Attributes:
        core: the program in the kept columns, without the lazy rows.
        kept: the original number of each of its columns.
    """

    def __init__(self, program: Program, dependent: np.ndarray) -> None:
        self._whole_program = program = _with_singletons_as_bounds(program)
        matrix, is_equality = program.matrix, np.arange(len(program.rhs)) < program.equalities
        free = np.isinf(program.lower) & np.isinf(program.upper) & (program.cost == 0)
        free[program.whole] = False
        self._eliminated, pivots, self._factor = _square_part(program, dependent[free[dependent]])
        self.kept = np.setdiff1d(np.arange(len(program.cost)), self._eliminated)
        self._in_kept, self._in_eliminated = matrix[:, self.kept], matrix[:, self._eliminated]
        self._pivot_rows = Rows(self._in_kept[pivots], program.rhs[pivots])

        touched = np.diff(self._in_eliminated.indptr) > 0
        self._waiting = touched & ~is_equality
        left_over = self._reduced(np.setdiff1d(np.flatnonzero(touched & is_equality), pivots))
        self.core = replace(
            program,
            cost=program.cost[self.kept],
            matrix=sp.vstack([left_over.matrix, self._in_kept[~touched]], format="csr"),
            rhs=np.concatenate([left_over.upper, program.rhs[~touched]]),
            equalities=len(left_over.upper) + int((is_equality & ~touched).sum()),
            linear=len(left_over.upper) + int((~touched).sum()),
            lower=program.lower[self.kept],
            upper=program.upper[self.kept],
            whole=np.searchsorted(self.kept, program.whole).astype(np.int32),
        )

    def expanded(self, point: np.ndarray) -> np.ndarray:
        """A point of `core` with the eliminated columns filled in."""
        full = np.empty(len(self._whole_program.cost))
        full[self.kept] = point
        if self._factor is not None:
            pivots = self._pivot_rows
            full[self._eliminated] = self._factor.solve(pivots.upper - pivots.matrix @ point)
        return full

    def broken_rows(self, point: np.ndarray) -> Rows | None:
        """The lazy rows that `point` breaks most. Each is handed out only once."""
        if not self._waiting.any():
            return None
        program = self._whole_program
        excess = np.where(self._waiting, program.matrix @ self.expanded(point) - program.rhs, 0)
        broken = np.flatnonzero(excess > _VIOLATION)
        worst = broken[np.argsort(-excess[broken])[:_ROWS_AT_ONCE]]
        self._waiting[worst] = False
        return self._reduced(worst) if worst.size else None

    def _reduced(self, rows: np.ndarray) -> Rows:
        parts = [Rows(sp.csr_array((0, len(self.kept))), np.zeros(0))]
        for first in range(0, len(rows), _ROWS_AT_ONCE):
            assert self._factor is not None
            chosen = rows[first : first + _ROWS_AT_ONCE]
            weights = self._factor.solve(self._in_eliminated[chosen].toarray().T, "T").T  # d·B⁻¹
            weights[np.abs(weights) < _ROUNDING * np.abs(weights).max(axis=1, keepdims=True)] = 0
            matrix = self._in_kept[chosen] - sp.csr_array(weights) @ self._pivot_rows.matrix
            parts.append(Rows(matrix, self._whole_program.rhs[chosen] - weights @ self._pivot_rows.upper))
        matrices, uppers = zip(*parts, strict=True)
        return Rows(sp.vstack(matrices, format="csr"), np.concatenate(uppers))


def _with_singletons_as_bounds(program: Program) -> Program:
    """The same program, in which each row with a single entry has become a bound on its column."""
    matrix, lower, upper = program.matrix.copy(), program.lower.copy(), program.upper.copy()
    matrix.eliminate_zeros()
    single, is_equality = np.diff(matrix.indptr) == 1, np.arange(len(program.rhs)) < program.equalities
    entries = matrix.indptr[:-1][single]
    columns, factors = matrix.indices[entries], matrix.data[entries]
    ends = program.rhs[single] / factors
    from_above, from_below = (factors > 0) | is_equality[single], (factors < 0) | is_equality[single]
    np.minimum.at(upper, columns[from_above], ends[from_above])
    np.maximum.at(lower, columns[from_below], ends[from_below])
    whole = program.whole
    lower[whole], upper[whole] = np.ceil(lower[whole] - _VIOLATION), np.floor(upper[whole] + _VIOLATION)
    return replace(
        program,
        matrix=matrix[~single],
        rhs=program.rhs[~single],
        equalities=int((is_equality & ~single).sum()),
        linear=int((~single).sum()),
        lower=lower,
        upper=upper,
    )


def _square_part(program: Program, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, SuperLU | None]:
    """The columns, as many equalities that determine them, and the factors of B; or none of these."""
    block = program.matrix[: program.equalities][:, columns]
    rows = maximum_bipartite_matching(with_int32_indices(block), perm_type="row")
    if columns.size and (rows >= 0).all():
        try:
            factor = splu(sp.csc_array(block[rows]))
            pivots = np.abs(factor.U.diagonal())
            if pivots.min() > _LEAST_PIVOT * pivots.max():
                return columns, rows, factor
        except RuntimeError:  # B is singular
            pass
    return columns[:0], columns[:0], None
