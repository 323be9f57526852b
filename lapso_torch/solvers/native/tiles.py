"""Sparse matrices: by entries, or in tiles of eight, so that dense stretches run at full SIMD speed."""

import numpy as np
import scipy.sparse as sp

from lapso_torch.solvers.native.functions import inlined
from lapso_torch.solvers.native.lanes import (
    WIDTH,
    Lanes,
    if_above,
    lane_numbers,
    load,
    magnitude,
    padded,
    splat,
    store,
    total,
)
from lapso_torch.solvers.native.structs import Indices, Integers, Reals, Struct, Vectors, reals

_LONG_ROW = 16


class Rows(Struct):
    """A sparse matrix whose columns are tape slots."""

    start: Integers
    slot: Indices
    value: Reals


class Tiles(Struct):
    start: Integers  # each row's first tile
    stop: Integers
    column: Indices  # each tile's first column
    value: Vectors


def sparse_rows(matrix: sp.csr_array, places: np.ndarray) -> Rows:
    """`matrix`, with column j in slot places[j]."""
    return Rows(start=matrix.indptr, slot=places[matrix.indices], value=matrix.data)


def tiled(matrix: sp.sparray) -> Tiles:
    entries = sp.coo_array(matrix)
    width = max(padded(entries.shape[1]), WIDTH)
    place = entries.row.astype(np.int64) * width + entries.col
    tiles, tile = np.unique(place // WIDTH, return_inverse=True)
    value = np.zeros((len(tiles), WIDTH))
    value[tile, place % WIDTH] = entries.data
    row, column = np.divmod(tiles * WIDTH, width)
    ends = np.searchsorted(row, np.arange(entries.shape[0] + 1))
    return Tiles(start=ends[:-1], stop=ends[1:], column=column, value=value)


def with_room(matrix: Tiles, rows: int, tiles: int) -> Tiles:
    """A copy with space for so many rows, and more tiles, which takes no memory until it is used."""
    room = len(matrix.column) + tiles
    start, stop = (np.pad(ends, (0, rows))[:rows] for ends in (matrix.start, matrix.stop))
    roomy = Tiles(start=start, stop=stop, column=room, value=room)
    roomy.column[: len(matrix.column)], roomy.value[: len(matrix.value)] = matrix.column, matrix.value
    return roomy


@inlined
def evaluate(rows: Rows, i: int, slots: Vectors) -> tuple[Lanes, Lanes]:
    """A row's value, and the sum of its terms' sizes."""
    value = terms = splat(0.0)
    first, stop = rows.start[i], rows.start[i + 1]
    if stop - first >= _LONG_ROW:  # four at a time, so that no addition waits for the one before
        while first + 4 <= stop:
            a, b = _term(rows, first, slots), _term(rows, first + 1, slots)
            c, d = _term(rows, first + 2, slots), _term(rows, first + 3, slots)
            value += (a + b) + (c + d)
            terms += (magnitude(a) + magnitude(b)) + (magnitude(c) + magnitude(d))
            first += 4
    while first < stop:
        term = _term(rows, first, slots)
        value += term
        terms += magnitude(term)
        first += 1
    return value, terms


@inlined
def _term(rows: Rows, entry: int, slots: Vectors) -> Lanes:
    return rows.value[entry] * slots[rows.slot[entry]]


@inlined
def add_row(matrix: Tiles, row: int, weight: float, target: Reals) -> None:
    for tile in range(matrix.start[row], matrix.stop[row]):
        at = matrix.column[tile]
        store(target, at, load(target, at) + weight * matrix.value[tile])


@inlined
def clear_row(matrix: Tiles, row: int, target: Reals) -> None:
    """Zero `target` wherever `add_row` wrote."""
    for tile in range(matrix.start[row], matrix.stop[row]):
        store(target, matrix.column[tile], splat(0.0))


@inlined
def dot_row(matrix: Tiles, row: int, vector: Reals) -> float:
    sums = splat(0.0)
    for tile in range(matrix.start[row], matrix.stop[row]):
        sums += matrix.value[tile] * load(vector, matrix.column[tile])
    return total(sums)


@inlined
def entry(matrix: Tiles, row: int, column: int) -> float:
    low, high, at = matrix.start[row], matrix.stop[row], column - column % WIDTH
    high = min(high, low + column // WIDTH + 1)
    tile = high - 1  # where it is in a dense row
    while low < high:
        if matrix.column[tile] == at:
            return reals(matrix.value, tile)[column - at]
        if matrix.column[tile] > at:  # tiles are at least WIDTH columns apart
            low, high = max(low, tile - (matrix.column[tile] - at) // WIDTH), tile
        else:
            low = tile + 1
        tile = (low + high) // 2
    return 0.0


@inlined
def norm(values: Reals, count: int) -> float:
    squares = splat(0.0)
    for at in range(0, count, WIDTH):
        squares += if_above(count - at, lane_numbers(), load(values, at) * load(values, at), 0.0)
    return np.sqrt(total(squares))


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
