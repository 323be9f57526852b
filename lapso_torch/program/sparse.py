"""Handing sparse matrices to SciPy's compiled routines."""

import numpy as np
import scipy.sparse as sp


def with_int32_indices(matrix: sp.sparray) -> sp.csr_array:
    """`matrix` in the only form that triangular solves and graph searches take before SciPy 1.17.1."""
    matrix = sp.csr_array(matrix)
    if max(matrix.nnz, *matrix.shape) > np.iinfo(np.int32).max:
        return matrix
    indices, starts = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return sp.csr_array((matrix.data.copy(), indices, starts), matrix.shape)
