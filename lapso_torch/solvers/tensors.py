"""The standard form's pieces as tensors, and what a device can hold."""

import warnings
from functools import cache

import scipy.sparse as sp
import torch
from torch import Tensor

from lapso_torch.program.form import AffineMatrix


@cache
def widest_float(device: torch.device) -> torch.dtype:
    """float64, or float32 on a device that lacks it, such as Apple's MPS."""
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except TypeError:
        return torch.float32
    return torch.float64


def sparse_tensor(matrix: sp.sparray, device: torch.device) -> Tensor:
    matrix = sp.csr_array(matrix).sorted_indices()
    starts, indices = (
        torch.as_tensor(a, dtype=torch.int64, device=device) for a in (matrix.indptr, matrix.indices)
    )
    values = torch.as_tensor(matrix.data, dtype=torch.float64, device=device)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            starts, indices, values, matrix.shape, device=device, check_invariants=False
        )


class AffineTensor:
    """An `AffineMatrix` on a device. Every argument and result has one column for each sample."""

    def __init__(self, matrix: AffineMatrix, device: torch.device) -> None:
        self.rows, self.columns = (
            torch.as_tensor(part, dtype=torch.int64, device=device) for part in (matrix.rows, matrix.columns)
        )
        self.shape = matrix.shape
        self._values = sparse_tensor(matrix.values, device)
        self._slopes = sparse_tensor(sp.csr_array(matrix.values.T)[:-1], device)

    def entries(self, t: Tensor) -> Tensor:
        """The entries' values for the columns t = (θ, 1)."""
        return self._values @ t

    def times(self, entries: Tensor, vectors: Tensor, transposed: bool = False) -> Tensor:
        """The product of each sample's matrix, or of its transpose, with that sample's vector."""
        rows, columns = (self.columns, self.rows) if transposed else (self.rows, self.columns)
        sums = vectors.new_zeros(self.shape[transposed], vectors.shape[1])
        return sums.index_add_(0, rows, entries * vectors[columns])

    def gradient(self, left: Tensor, right: Tensor) -> Tensor:
        """The gradient of leftᵀ·matrix·right with respect to θ."""
        return self._slopes @ (left[self.rows] * right[self.columns])


def with_one(theta: Tensor, *more: Tensor) -> Tensor:
    """The rows (θ, 1), and `more` after them."""
    return torch.cat([theta, theta.new_ones(len(theta), 1), *more], 1)
