"""Row and column scaling."""

import numpy as np
import scipy.sparse as sp

_PASSES = 12


def equilibrate(matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Factors r and c such that diag(r)·matrix·diag(c) has root-mean-square entries near 1.

    Mean squares undo a change of units and, unlike geometric means, ignore the near-zero entries of a
    transfer matrix. The factors are powers of two, so scaling rounds nothing.
    """
    squares = sp.csr_array(matrix.multiply(matrix))
    row_counts = np.diff(squares.indptr)
    column_counts = np.bincount(squares.indices, minlength=matrix.shape[1])
    columns = np.ones(matrix.shape[1])
    for _ in range(_PASSES):
        rows = _quotient(row_counts, squares @ columns)
        columns = _quotient(column_counts, rows @ squares)
    rows = _quotient(row_counts, squares @ columns)
    return power_of_two(np.sqrt(rows)), power_of_two(np.sqrt(columns))


def power_of_two(values: np.ndarray) -> np.ndarray:
    return np.exp2(np.round(np.log2(values)))


def scaled(matrix: sp.sparray, rows: np.ndarray, columns: np.ndarray) -> sp.csr_array:
    """diag(rows)·matrix·diag(columns)."""
    result = sp.csr_array(matrix, dtype=float, copy=True)
    result.data *= np.repeat(rows, np.diff(result.indptr)) * columns[result.indices]
    return result


def _quotient(counts: np.ndarray, sums: np.ndarray) -> np.ndarray:
    return np.divide(counts, sums, out=np.ones(len(sums)), where=sums > 0)
