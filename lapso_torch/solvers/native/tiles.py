"""Sparse matrices whose rows are stored in tiles of eight, so dense stretches run at full SIMD speed."""

import numpy as np
import scipy.sparse as sp

from lapso_torch.solvers.native.functions import inlined
from lapso_torch.solvers.native.lanes import WIDTH, load, padded, splat, store, total
from lapso_torch.solvers.native.structs import Indices, Integers, Reals, Struct, Vectors


class Tiles(Struct):
    start: Integers  # each row's first tile
    column: Indices  # each tile's first column
    value: Vectors


def tiled(matrix: sp.sparray) -> Tiles:
    entries = sp.coo_array(matrix)
    width = max(padded(entries.shape[1]), WIDTH)
    place = entries.row.astype(np.int64) * width + entries.col
    tiles, tile = np.unique(place // WIDTH, return_inverse=True)
    value = np.zeros((len(tiles), WIDTH))
    value[tile, place % WIDTH] = entries.data
    row, column = np.divmod(tiles * WIDTH, width)
    return Tiles(start=np.searchsorted(row, np.arange(entries.shape[0] + 1)), column=column, value=value)


@inlined
def add_row(matrix: Tiles, row: int, weight: float, target: Reals) -> None:
    for tile in range(matrix.start[row], matrix.start[row + 1]):
        at = matrix.column[tile]
        store(target, at, load(target, at) + weight * matrix.value[tile])


@inlined
def clear_row(matrix: Tiles, row: int, target: Reals) -> None:
    """Zero `target` wherever `add_row` wrote."""
    for tile in range(matrix.start[row], matrix.start[row + 1]):
        store(target, matrix.column[tile], splat(0.0))


@inlined
def dot_row(matrix: Tiles, row: int, vector: Reals) -> float:
    sums = splat(0.0)
    for tile in range(matrix.start[row], matrix.start[row + 1]):
        sums += matrix.value[tile] * load(vector, matrix.column[tile])
    return total(sums)


@inlined
def fill(target: Reals, start: int, stop: int, value: float) -> None:
    for at in range(start, stop, WIDTH):
        store(target, at, splat(value))


@inlined
def copy(source: Reals, target: Reals, count: int) -> None:
    for at in range(0, count, WIDTH):
        store(target, at, load(source, at))


@inlined
def add_multiple(source: Reals, weight: float, target: Reals, count: int) -> None:
    for at in range(0, count, WIDTH):
        store(target, at, load(target, at) + weight * load(source, at))
