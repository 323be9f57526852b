"""The constraint matrix as a staircase of dense blocks, in which only neighbours share variables.

One hour's dispatch is a single block. Hours linked by ramps give a block for every hour or few, so
the Newton system is block tridiagonal and its cost grows linearly with the horizon.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import breadth_first_order, connected_components, dijkstra
from torch import Tensor

from lapso_torch.program.sparse import with_int32_indices

_SMALLEST_BLOCK = 128  # rows; below this, another step of the block sweep costs more than it saves
# Up to this many rows and targets × rows², all rows are taken at once. On a CPU that is about where it takes
# as long as finding out which rows matter. On a GPU, launches count for more than arithmetic does.
_SMALL_ON_CPU, _SMALL_ON_GPU = (40, 300_000), (96, 2_000_000)
# The share of its diagonal that is added to a normal matrix, so that rounding leaves it positive definite.
_DAMPING = 2e-15


@dataclass(frozen=True, eq=False)
class Layout:
    """Which rows and variables each block has. -1 pads them to one size."""

    rows: np.ndarray  # (blocks, height)
    # (blocks, width): `overlap` shared with the block before, its own, `overlap` shared with the next
    columns: np.ndarray
    overlap: int

    def is_small(self, device: torch.device) -> bool:
        """Whether every sample should be solved with all rows from the start."""
        (blocks, height), width = self.rows.shape, self.columns.shape[1]
        most_rows, most_products = _SMALL_ON_CPU if device.type == "cpu" else _SMALL_ON_GPU
        return blocks == 1 and height <= most_rows and (width + height) * height**2 <= most_products

    def bytes_per_sample(self, height: int) -> int:
        """The memory for one Newton system with `height` rows of each block."""
        blocks, width = self.columns.shape
        return 8 * blocks * height * (2 * width + (5 if blocks > 1 else 3) * height)


def lay_out(matrix: sp.csr_array) -> Layout:
    """Group the rows of `matrix` into blocks. A single block has all variables, in their order."""
    groups = _row_groups(matrix)
    if len(groups) == 1:
        return Layout(_padded(groups, 1), np.arange(matrix.shape[1])[None], 0)
    touched = [np.unique(matrix[rows].indices) for rows in groups]
    none = np.zeros(0, dtype=int)
    shared = _padded([none, *map(np.intersect1d, touched, touched[1:]), none])
    own = _padded([np.setdiff1d(columns, shared[j : j + 2]) for j, columns in enumerate(touched)], 1)
    return Layout(_padded(groups, 1), np.hstack([shared[:-1], own, shared[1:]]), shared.shape[1])


def _row_groups(matrix: sp.csr_array) -> list[np.ndarray]:
    """Group the rows by their distance from one end of the matrix's graph, and merge small groups."""
    m = matrix.shape[0]
    if m <= _SMALLEST_BLOCK:
        return [np.arange(m)]
    pattern = matrix != 0
    graph = with_int32_indices(sp.block_array([[None, pattern], [pattern.T, None]], dtype=float))
    component = connected_components(graph, directed=False)[1][:m]
    firsts = np.unique(component, return_index=True)[1]
    reached = (breadth_first_order(graph, first, return_predecessors=False) for first in firsts)
    ends = [order[order < m][-1] for order in reached]
    distance = dijkstra(graph, indices=ends, unweighted=True, min_only=True)[:m].astype(int)
    _, level, sizes = np.unique(component * (2 * m) + distance, return_inverse=True, return_counts=True)

    height, totals, block = max(sizes.max(), _SMALLEST_BLOCK), [0], []
    for size in sizes:
        if totals[-1] + size > height:
            totals.append(0)
        totals[-1] += size
        block.append(len(totals) - 1)
    if len(totals) <= 3:  # padding would cost what so few blocks save
        return [np.arange(m)]
    return np.split(np.argsort(np.array(block)[level], kind="stable"), np.cumsum(totals)[:-1])


def _padded(parts: list[np.ndarray], least: int = 0) -> np.ndarray:
    table = np.full((len(parts), max(least, *map(len, parts))), -1)
    for row, part in zip(table, parts, strict=True):
        row[: len(part)] = part
    return table


@dataclass(frozen=True, eq=False)
class Rows:
    """A matrix A in blocks, either one for all samples or one for each.

    Vectors have the batch axis first. Those over rows are flat, block after block. The matrix C = (A, -I)
    states the rows as C·v = 0 for the targets v = (x, A·x). Each product adds its result to `start`.
    """

    blocks: Tensor  # (blocks, height, width), or with a batch axis first
    columns: Tensor  # (blocks × width,); padding points at variable 0, and its entries are zeros
    overlap: int
    n: int  # variables

    @property
    def m(self) -> int:
        """The number of rows, padding included."""
        return self.blocks.shape[-3] * self.blocks.shape[-2]

    def __getitem__(self, samples: Tensor | slice) -> "Rows":
        return self if self.blocks.ndim == 3 else self.with_blocks(self.blocks[samples])

    def with_blocks(self, blocks: Tensor) -> "Rows":
        """A matrix with other entries or other rows in the same columns."""
        return Rows(blocks, self.columns, self.overlap, self.n)

    def magnitudes(self) -> "Rows":
        """The matrix |A|."""
        return self.with_blocks(self.blocks.abs())

    def times(self, x: Tensor, start: Tensor | None = None) -> Tensor:
        """A·x."""
        product = self._product(self._spread(x), self._matrices[1])
        return product if start is None else product + start

    def transposed_times(self, y: Tensor, start: Tensor | None = None) -> Tensor:
        """Aᵀ·y."""
        product = self._product(y, self._matrices[0])
        if self.blocks.shape[-3] > 1:
            # At most two terms meet in a variable, so the sum is the same in any order.
            product = y.new_zeros(len(y), self.n).scatter_add_(1, self.columns.expand(len(y), -1), product)
        return product if start is None else product + start

    def targets(self, x: Tensor) -> Tensor:
        """(x, A·x)."""
        return torch.cat([x, self.times(x)], 1)

    def residual(self, v: Tensor, start: Tensor | None = None) -> Tensor:
        """C·v."""
        x, activity = v.split([self.n, self.m], 1)
        return self.times(x, start) - activity

    def gradient(self, y: Tensor, start: Tensor | None = None) -> Tensor:
        """Cᵀ·y."""
        product = torch.cat([self.transposed_times(y), -y], 1)
        return product if start is None else product.add_(start)

    def normal_matrix(self, scaling: Tensor) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
        """The blocks of C·diag(scaling)·Cᵀ on its diagonal, slightly damped, and those just above them."""
        of_variables, of_rows = scaling.split([self.n, self.m], 1)
        A, overlap = self.blocks, self.overlap
        AD = A * self._spread(of_variables).view(len(scaling), A.shape[-3], 1, -1)
        S = AD @ A.mT
        S.diagonal(dim1=2, dim2=3).add_(of_rows.view(S.shape[:3])).mul_(1 + _DAMPING)
        if S.shape[1] == 1:
            return S.unbind(1), ()
        return S.unbind(1), (AD[:, :-1, :, A.shape[-1] - overlap :] @ A[..., 1:, :, :overlap].mT).unbind(1)

    def _spread(self, x: Tensor) -> Tensor:
        """(batch, variables) as each block sees it, (batch, blocks × width)."""
        return x if self.blocks.shape[-3] == 1 else x.gather(1, self.columns.expand(len(x), -1))

    @cached_property
    def _matrices(self) -> tuple[Tensor, Tensor]:
        """All blocks along one axis, and their transposes."""
        matrices = self.blocks.flatten(0, -3)
        return matrices, matrices.mT

    def _product(self, vectors: Tensor, matrices: Tensor) -> Tensor:
        """Each block's stretch of each sample's row vector, times that block's matrix."""
        samples, length = len(vectors), matrices.shape[1]
        if self.blocks.ndim == 4:
            return torch.bmm(vectors.reshape(-1, 1, length), matrices).view(samples, -1)
        by_block = vectors.reshape(samples, -1, length).transpose(0, 1)
        return torch.bmm(by_block, matrices).transpose(0, 1).flatten(1)


class _SmallRows(Rows):
    """One small block for all samples, kept in the forms that make each product a single operation."""

    def __init__(self, rows: Rows, with_magnitudes: bool = True) -> None:
        super().__init__(rows.blocks, rows.columns, rows.overlap, rows.n)
        A = rows.blocks[0]
        identity = torch.eye(len(A), dtype=A.dtype, device=A.device)
        C = torch.cat([A, -identity], 1)
        self._A, self._At, self._C, self._Ct = A, A.T.contiguous(), C, C.T.contiguous()
        # The normal matrix is linear in the scaling: it sums the outer products of the columns of C.
        self._outer = (self._Ct[:, :, None] * self._Ct[:, None] * (1 + _DAMPING * identity)).flatten(1)
        self._magnitudes = _SmallRows(rows.magnitudes(), False) if with_magnitudes else self

    def magnitudes(self) -> Rows:
        return self._magnitudes

    def times(self, x: Tensor, start: Tensor | None = None) -> Tensor:
        return _added_product(start, x, self._At)

    def transposed_times(self, y: Tensor, start: Tensor | None = None) -> Tensor:
        return _added_product(start, y, self._A)

    def residual(self, v: Tensor, start: Tensor | None = None) -> Tensor:
        return _added_product(start, v, self._Ct)

    def gradient(self, y: Tensor, start: Tensor | None = None) -> Tensor:
        return _added_product(start, y, self._C)

    def normal_matrix(self, scaling: Tensor) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
        return (torch.mm(scaling, self._outer).view(-1, self.m, self.m),), ()


def _added_product(start: Tensor | None, vectors: Tensor, matrix: Tensor) -> Tensor:
    return torch.mm(vectors, matrix) if start is None else torch.addmm(start, vectors, matrix)


def shared_rows(matrix: sp.csr_array, layout: Layout, device: torch.device) -> Rows:
    """The blocks of a matrix that is the same for all samples."""
    blocks = np.zeros((*layout.rows.shape, layout.columns.shape[1]))
    for block, rows, columns in zip(blocks, layout.rows, layout.columns, strict=True):
        block[np.ix_(rows >= 0, columns >= 0)] = matrix[rows[rows >= 0]][:, columns[columns >= 0]].toarray()
    flat_columns = torch.as_tensor(layout.columns.clip(0).ravel(), device=device)
    shared = Rows(torch.as_tensor(blocks, device=device), flat_columns, layout.overlap, matrix.shape[1])
    return _SmallRows(shared) if layout.is_small(device) else shared
