"""Finding the rows of a matrix that are multiples of one another."""

import numpy as np
import scipy.sparse as sp

from lapso_torch.program.scaling import scaled

_LONG_ROW = 32


def merge_parallel_rows(matrix: sp.csr_array) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
    """The distinct rows with several entries, and each row of `matrix` as factor·target.

    A target is column j, for a row with one entry, or `columns + i` for distinct row i. An empty row
    has factor 0.
    """
    matrix = matrix.sorted_indices()
    rows, n = matrix.shape
    target, factor = np.zeros(rows, dtype=int), np.zeros(rows)
    lengths = np.diff(matrix.indptr)
    first = matrix.indptr[:-1][lengths == 1]
    target[lengths == 1], factor[lengths == 1] = matrix.indices[first], matrix.data[first]
    seen: dict[bytes, int] = {}
    originals: list[int] = []
    for i in np.flatnonzero(lengths > 1):
        span = slice(matrix.indptr[i], matrix.indptr[i + 1])
        values = matrix.data[span]
        factor[i] = np.abs(values).max() * np.sign(values[0])
        mantissas, exponents = np.frexp(values / factor[i])
        key = matrix.indices[span].tobytes() + mantissas.round(14).tobytes() + exponents.tobytes()
        if key not in seen:
            seen[key] = len(originals)
            originals.append(int(i))
        target[i] = n + seen[key]
    return scaled(matrix[originals], 1 / factor[originals], np.ones(n)), target, factor


def merge_parallel_columns(matrix: sp.csr_array) -> tuple[sp.csr_array, sp.csr_array]:
    """Matrices with matrix·v = outer·(v, inner·v), and fewer entries where long rows have parallel columns.

    In a PTDF model, `inner` sums the injections at each bus. It is empty unless that saves a third.
    """
    n, long = matrix.shape[1], np.diff(matrix.indptr) > _LONG_ROW
    dense = sp.csr_array(sp.diags_array(1.0 * long) @ matrix)
    distinct, target, factor = merge_parallel_rows(sp.csr_array(dense.T))
    merged = np.flatnonzero((target >= matrix.shape[0]) & (factor != 0))
    inner = sp.csr_array((factor[merged], (target[merged] - matrix.shape[0], merged)), (distinct.shape[0], n))
    rest = matrix - dense @ sp.diags_array(1.0 * np.isin(np.arange(n), merged))
    outer = sp.hstack([rest, distinct.T], format="csr")
    outer.eliminate_zeros()
    return (inner, outer) if inner.nnz + outer.nnz < matrix.nnz * 2 / 3 else (sp.csr_array((0, n)), matrix)
