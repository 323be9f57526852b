"""Row and column scaling."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

PASSES = 12


def equilibrate(matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Factors r and c such that diag(r)·matrix·diag(c) has root-mean-square entries near 1.

    Mean squares undo a change of units and, unlike geometric means, ignore the near-zero entries of a
    transfer matrix. The factors are powers of two, so scaling rounds nothing.
    """
    squares = sp.csr_array(matrix.multiply(matrix))
    row_counts = np.diff(squares.indptr)
    column_counts = np.bincount(squares.indices, minlength=matrix.shape[1])
    return equilibrate_products(squares.dot, squares.T.dot, row_counts, column_counts, PASSES)


def equilibrate_products(
    row_sums: Callable[[np.ndarray], np.ndarray],
    column_sums: Callable[[np.ndarray], np.ndarray],
    row_counts: np.ndarray,
    column_counts: np.ndarray,
    passes: int,
) -> tuple[np.ndarray, np.ndarray]:
    """`equilibrate`, from the weighted sums of a matrix's squared entries and the numbers of its entries."""
    columns = np.ones(len(column_counts))
    for _ in range(passes):
        rows = _quotient(row_counts, row_sums(columns))
        columns = _quotient(column_counts, column_sums(rows))
    rows = _quotient(row_counts, row_sums(columns))
    return power_of_two(np.sqrt(rows)), power_of_two(np.sqrt(columns))


def power_of_two(values: np.ndarray) -> np.ndarray:
    """The nearest power of two to each positive value."""
    return np.exp2(np.round(np.log2(values)))


def typical(values: np.ndarray) -> float:
    """The median size, zeros and rounding aside, as a power of two."""
    sizes = np.abs(values[values != 0])
    sizes = sizes[sizes > 1e-12 * sizes.max(initial=0.0)]
    return float(power_of_two(np.median(sizes))) if len(sizes) else 1.0


def scaled(matrix: sp.sparray, rows: np.ndarray, columns: np.ndarray) -> sp.csr_array:
    """diag(rows)·matrix·diag(columns)."""
    result = sp.csr_array(matrix, dtype=float, copy=True)
    result.data *= np.repeat(rows, np.diff(result.indptr)) * columns[result.indices]
    return result


def _quotient(counts: np.ndarray, sums: np.ndarray) -> np.ndarray:
    return np.divide(counts, sums, out=np.ones(len(sums)), where=(sums > 0) & (counts > 0))
