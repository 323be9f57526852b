"""Substituting away the variables that equalities define, such as bus angles and line flows."""

import heapq
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from lapso_torch.program.form import StandardForm
from lapso_torch.program.scaling import scaled

_PIVOT_SHARE = 0.1  # of the column's largest entry
_SMALLEST_PIVOT = 1e-6  # in the equilibrated matrix
_MOST_GROWTH = 1e6  # of the substitution's entries, likewise
_ROUNDING = 1e-14
_SEARCH_BUDGET = 3_000_000  # entries updated while choosing pivots
_SOLVE_BUDGET = 2_000_000_000  # entries of the substitution that are computed
_FILL_BUDGET = 20_000_000  # entries of the substitution that are kept
_CHUNK = 2_000_000


@dataclass(frozen=True, eq=False)
class Elimination:
    """x = basis·x[kept] + (a part fixed by the right-hand sides of `rows`)."""

    rows: np.ndarray  # the defining equalities
    columns: np.ndarray  # the variables they define
    other_rows: np.ndarray
    kept: np.ndarray
    factors: SuperLU | None  # of matrix[rows, columns]
    basis: sp.csr_array  # (variables, kept)


def eliminate(form: StandardForm) -> Elimination:
    """Remove the variables that would nearly always be basic: those without bounds, and flows.

    A bus-angle model becomes its PTDF form, in which only congested lines cost a solver anything.
    """
    unbounded, flows = _candidates(form)
    for wanted in [unbounded | flows, unbounded][: 1 + (flows & ~unbounded).any()]:
        if elimination := _substitute(form, *_choose_pivots(form, wanted, unbounded)):
            return elimination
    return _no_elimination(form)


def product_without_rounding(left: sp.sparray, right: sp.sparray) -> sp.csr_array:
    """left·right, without the entries that are only what rounding left of a cancellation."""
    product = sp.csr_array(left @ right)
    product = sp.csr_array(product.multiply(abs(product) > 100 * _ROUNDING * (abs(left) @ abs(right))))
    product.eliminate_zeros()
    product.sort_indices()
    return product


def _no_elimination(form: StandardForm) -> Elimination:
    none, n = np.zeros(0, dtype=int), form.n_variables
    return Elimination(none, none, np.arange(form.n_rows), np.arange(n), None, sp.eye_array(n, format="csr"))


def _substitute(form: StandardForm, rows: np.ndarray, columns: np.ndarray) -> Elimination | None:
    kept = np.setdiff1d(np.arange(form.n_variables), columns)
    if not len(rows) or len(rows) * len(kept) > _SOLVE_BUDGET:
        return None
    try:
        factors = splu(sp.csc_array(form.matrix[rows][:, columns]))
    except RuntimeError:  # singular after all
        return None
    coupling, units = sp.csc_array(form.matrix[rows][:, kept]), form.scales[1][columns, None]
    parts, step = [sp.csc_array((len(rows), 0))], max(1, _CHUNK // len(rows))
    for start in range(0, len(kept), step):
        part = -factors.solve(coupling[:, start : start + step].toarray())
        size = np.abs(part) / units
        part[size < _ROUNDING * size.max(axis=0)] = 0
        parts.append(sp.csc_array(part))
        growth = (size * form.scales[1][kept[start : start + step]]).max()
        if not growth < _MOST_GROWTH or sum(part.nnz for part in parts) > _FILL_BUDGET:
            return None
    stacked = sp.vstack([sp.hstack(parts), sp.eye_array(len(kept))], format="csr")
    basis = stacked[np.argsort(np.concatenate([columns, kept]))]
    return Elimination(rows, columns, np.setdiff1d(np.arange(form.n_rows), rows), kept, factors, basis)


def _candidates(form: StandardForm) -> tuple[np.ndarray, np.ndarray]:
    """Which variables have no bound, and which are like flows: without a cost, and with room around 0."""
    inequalities, room = form.matrix[form.equalities :], form.rhs[form.equalities :, [-1]].toarray()[:, 0]
    bounds = np.diff(inequalities.indptr) == 1
    unbounded = np.ones(form.n_variables, dtype=bool)
    unbounded[inequalities[bounds].indices] = False
    flows = (np.diff(form.cost.indptr) == 0) & (np.diff(form.hessian.indptr) == 0)
    flows[inequalities[bounds & (room <= 0)].indices] = False
    return unbounded, flows


def _choose_pivots(
    form: StandardForm, candidates: np.ndarray, unbounded: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A nonsingular block of the equalities, by Markowitz elimination with threshold pivoting.

    scipy has no rank-revealing sparse factorization, so this only picks the block for it.
    """
    equalities = scaled(form.matrix, *form.scales)[: form.equalities]
    lengths = np.diff(equalities.indptr).tolist()
    entries = sp.coo_array(equalities)
    wanted = candidates[entries.col]
    by_row: list[dict[int, float]] = [{} for _ in lengths]
    by_column: dict[int, set[int]] = {}
    for i, j, value in zip(
        *(a[wanted].tolist() for a in (entries.row, entries.col, entries.data)), strict=True
    ):
        by_row[i][j] = value
        by_column.setdefault(j, set()).add(i)

    def rank(j: int) -> tuple[bool, int, int]:
        return not unbounded[j] and len(by_column[j]) > 1, len(by_column[j]), j

    queue, pivots, work = sorted(map(rank, by_column)), [], 0
    while queue and work < _SEARCH_BUDGET:
        queued = heapq.heappop(queue)
        j = queued[-1]
        if j not in by_column or queued != rank(j):
            continue
        holders = by_column.pop(j)
        column = {i: by_row[i].pop(j) for i in holders}
        largest = max(map(abs, column.values()), default=0.0)
        if largest < _SMALLEST_PIVOT:
            continue
        pivot = min(
            (i for i in holders if abs(column[i]) >= _PIVOT_SHARE * largest), key=lambda i: (lengths[i], i)
        )
        pivots.append((pivot, j))
        holders.remove(pivot)
        for k, value in by_row[pivot].items():
            for i in holders:
                by_row[i][k] = by_row[i].get(k, 0.0) - column[i] / column[pivot] * value
            by_column[k] = (by_column[k] | holders) - {pivot}
            heapq.heappush(queue, rank(k))
            work += len(holders) + 1
        for i in holders:
            lengths[i] += lengths[pivot]
    chosen = np.array(pivots, dtype=int).reshape(-1, 2)
    return chosen[:, 0], chosen[:, 1]
