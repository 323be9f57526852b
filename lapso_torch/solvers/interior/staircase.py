"""The constraint matrix as a staircase of dense blocks, in which only neighbours share variables.

One hour's dispatch is a single block. Hours linked by ramps give a block for every hour or few, so
the Newton system is block tridiagonal and its cost grows linearly with the horizon.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import breadth_first_order, connected_components, dijkstra
from torch import Tensor

from lapso_torch.program.sparse import with_int32_indices

_SMALLEST_BLOCK = 128  # rows; below this, another step of the block sweep costs more than it saves


@dataclass(frozen=True, eq=False)
class Layout:
    """Which rows and variables each block has. -1 pads them to one size."""

    rows: np.ndarray  # (blocks, height)
    # (blocks, width): `overlap` shared with the block before, its own, `overlap` shared with the next
    columns: np.ndarray
    overlap: int

    def bytes_per_sample(self, height: int) -> int:
        """The memory for one Newton system with `height` rows of each block."""
        blocks, width = self.columns.shape
        return 8 * blocks * height * (2 * width + (5 if blocks > 1 else 3) * height)


def lay_out(matrix: sp.csr_array) -> Layout:
    groups = _row_groups(matrix)
    touched = [np.unique(matrix[rows].indices) for rows in groups]
    none = np.zeros(0, dtype=int)
    shared = _padded([none, *map(np.intersect1d, touched, touched[1:]), none])
    own = _padded([np.setdiff1d(columns, shared[j : j + 2]) for j, columns in enumerate(touched)], 1)
    return Layout(_padded(groups, 1), np.hstack([shared[:-1], own, shared[1:]]), shared.shape[1])


def _row_groups(matrix: sp.csr_array) -> list[np.ndarray]:
    """Rows by their distance from one end of the matrix, consecutive distances merged."""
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
    """A matrix in blocks: one for all samples, or each sample's own choice of its rows.

    Vectors over rows are flat, block after block, after the batch axis.
    """

    blocks: Tensor  # (blocks, height, width), or with a batch axis first
    columns: Tensor  # (blocks × width,); padding points at variable 0 and holds zeros
    overlap: int
    n: int

    @classmethod
    def shared(cls, matrix: sp.csr_array, layout: Layout, device: torch.device) -> "Rows":
        blocks = np.zeros((*layout.rows.shape, layout.columns.shape[1]))
        for block, rows, columns in zip(blocks, layout.rows, layout.columns, strict=True):
            block[np.ix_(rows >= 0, columns >= 0)] = matrix[rows[rows >= 0]][
                :, columns[columns >= 0]
            ].toarray()
        columns = torch.as_tensor(layout.columns.clip(0).ravel(), device=device)
        return cls(torch.as_tensor(blocks, device=device), columns, layout.overlap, matrix.shape[1])

    def spread(self, x: Tensor) -> Tensor:
        """(batch, variables) as each block sees it, (batch, blocks, width)."""
        return x.gather(1, self.columns.expand(len(x), -1)).unflatten(1, (self.blocks.shape[-3], -1))

    def times(self, x: Tensor) -> Tensor:
        return self._product(self.spread(x), self.blocks.mT)

    def transposed_times(self, y: Tensor) -> Tensor:
        parts = self._product(y.unflatten(1, self.blocks.shape[-3:-1]), self.blocks)
        # At most two terms meet in a variable, so the sum is the same in any order.
        return y.new_zeros(len(y), self.n).scatter_add_(1, self.columns.expand(len(y), -1), parts)

    def with_blocks(self, blocks: Tensor) -> "Rows":
        return Rows(blocks, self.columns, self.overlap, self.n)

    def of(self, samples: Tensor) -> "Rows":
        return self if self.blocks.ndim == 3 else self.with_blocks(self.blocks[samples])

    def _product(self, vectors: Tensor, blocks: Tensor) -> Tensor:
        if blocks.ndim == 3:
            return (vectors.transpose(0, 1) @ blocks).transpose(0, 1).flatten(1)
        return (vectors.unsqueeze(2) @ blocks).flatten(1)
