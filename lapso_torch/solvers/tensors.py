"""The standard form's pieces as tensors."""

import warnings

import scipy.sparse as sp
import torch
from torch import Tensor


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


def with_one(theta: Tensor, *more: Tensor) -> Tensor:
    """The rows (θ, 1), and `more` after them."""
    return torch.cat([theta, theta.new_ones(len(theta), 1), *more], 1)
