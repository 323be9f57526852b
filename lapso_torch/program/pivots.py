"""Choosing a nonsingular block of a sparse matrix. SciPy has no rank-revealing sparse factorization."""

import heapq

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lapso_torch.program.sparse import with_int32_indices

_SMALLEST_PIVOT = 1e-6
_LONGEST_COLUMN = 32  # once every column is longer, LAPACK is quicker than Python
_MOST_UPDATES = 3_000_000  # and 300 more for each row
_MOST_DENSE_ENTRIES = 10_000_000


def choose_pivots(
    matrix: sp.csr_array, candidates: np.ndarray, preferred: np.ndarray, share: float = 0.1
) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of a large nonsingular block, by Markowitz elimination with threshold pivoting.

    `matrix` is equilibrated. Only the columns flagged in `candidates` are taken, the `preferred` ones first.
    A pivot is at least that `share` of its column's largest entry.
    """
    lengths = np.diff(matrix.indptr).tolist()
    entries = sp.coo_array(matrix)
    wanted = candidates[entries.col]
    by_row: list[dict[int, float]] = [{} for _ in lengths]
    by_column: dict[int, set[int]] = {}
    for i, j, value in zip(
        *(a[wanted].tolist() for a in (entries.row, entries.col, entries.data)), strict=True
    ):
        by_row[i][j] = value
        by_column.setdefault(j, set()).add(i)
    waits = (~preferred).tolist()

    def rank(j: int) -> tuple[bool, int, int]:
        return waits[j] and len(by_column[j]) > 1, len(by_column[j]), j

    queue, pivots, work = sorted(map(rank, by_column)), [], 0
    while queue and work < _MOST_UPDATES + 300 * len(lengths):
        queued = heapq.heappop(queue)
        j = queued[-1]
        if j not in by_column or queued != rank(j):
            continue
        if len(by_column[j]) > _LONGEST_COLUMN:
            break
        holders = by_column.pop(j)
        column = {i: by_row[i].pop(j) for i in holders}
        largest = max(map(abs, column.values()), default=0.0)
        if largest < _SMALLEST_PIVOT:
            continue
        pivot = min((i for i in holders if abs(column[i]) >= share * largest), key=lambda i: (lengths[i], i))
        pivots.append((pivot, j))
        holders.remove(pivot)
        pivot_row, by_row[pivot] = by_row[pivot], {}
        for i in holders:
            row, multiple = by_row[i], column[i] / column[pivot]
            for k, value in pivot_row.items():
                row[k] = row.get(k, 0.0) - multiple * value
            lengths[i] += lengths[pivot]
        for k in pivot_row:
            by_column[k] |= holders
            by_column[k].remove(pivot)
            heapq.heappush(queue, rank(k))
        work += (len(holders) + 1) * len(pivot_row)
    if by_column:
        pivots += _remaining_pivots(by_row, preferred)
    chosen = np.array(pivots, dtype=int).reshape(-1, 2)
    return chosen[:, 0], chosen[:, 1]


def _remaining_pivots(by_row: list[dict[int, float]], preferred: np.ndarray) -> list[tuple[int, int]]:
    """Finish the elimination on each connected part of what is left, such as an hour, as a dense matrix."""
    starts = np.cumsum([0, *map(len, by_row)])
    values, indices = [v for row in by_row for v in row.values()], [j for row in by_row for j in row]
    rest = sp.csr_array((values, np.array(indices, dtype=int), starts), (len(by_row), len(preferred)))
    graph = with_int32_indices(sp.block_array([[None, rest], [rest.T, None]], format="csr"))
    row_part, column_part = np.split(connected_components(graph, directed=False)[1], [len(by_row)])
    pivots: list[tuple[int, int]] = []
    for part in np.unique(column_part[rest.indices]):
        rows, columns = np.flatnonzero(row_part == part), np.flatnonzero(column_part == part)
        if len(rows) * len(columns) <= _MOST_DENSE_ENTRIES:
            block = rest[rows][:, columns].toarray()
            chosen = _independent_columns(block, preferred[columns])
            if len(chosen):
                order = np.argsort(scipy.linalg.lu(block[:, chosen], p_indices=True)[0])
                pivots += zip(rows[order], columns[chosen], strict=False)
    return pivots


def _independent_columns(block: np.ndarray, preferred: np.ndarray) -> np.ndarray:
    chosen: list[int] = []
    for group in (np.flatnonzero(preferred), np.flatnonzero(~preferred)):
        if len(group):
            q, r, order = scipy.linalg.qr(block[:, group], mode="economic", pivoting=True)
            rank = np.count_nonzero(np.abs(r.diagonal()) >= _SMALLEST_PIVOT)
            chosen.extend(group[order[:rank]])
            block = block - q[:, :rank] @ (q[:, :rank].T @ block)
    return np.array(chosen, dtype=int)
