"""Presolve for a problem with parameters in its matrices: planned once, and carried out for each sample.

Write the KKT conditions as  M·u + w = 0,  with  M = [[P, Aᵀ], [A, 0]],  u = (x, z)  and  w = (cost, -rhs).
Substituting variable f out through equality r is a step of symmetric Gaussian elimination, with the pivot
[[h, a], [a, 0]] for h = M[f, f] and a = M[r, f]. Over the remaining indices s and t, let

    q = -1/a,    l[t] = q·M[r, t],    φ[t] = M[f, t],    ψ = φ + h·l.

Then x[f] = q·w[r] + lᵀu, and putting that into the other conditions gives three lists of steps:

    factorization    M[s, t] += φ[s]·l[t] + l[s]·ψ[t]
    forward          u[f] = q·w[r];    w += ψ·u[f] + l·w[f];    w[f] += h·u[f]
    backward         u[r] = q·(w[f] + ψᵀu);    u[f] += lᵀu

After the first two, what remains of M and w is the presolved problem. The third, run from the last pivot to
the first, completes that problem's solution. The pivots and the pattern are the same for every sample, so
the steps run on eight samples at once. A sample for which a pivot is too small is handed on.
"""

from array import array
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from lapso_torch.program.elimination import elimination_candidates, factorize
from lapso_torch.program.form import AffineMatrix, StandardForm
from lapso_torch.program.parallel import merge_parallel_rows
from lapso_torch.program.pivots import choose_pivots
from lapso_torch.program.presolve import Presolved, Slots, one_sided_limits, tie_directions
from lapso_torch.program.reduced_rows import ReducedRows
from lapso_torch.program.scaling import scaled

_MOST_STEPS = 5_000_000
_PIVOT_SHARE = 0.99  # taking each column's largest entry keeps to the diagonal of a network's matrix
# A pivot that depends on θ may vanish. That risk pays only in a large and sparse set of equalities.
_FEWEST_VARYING_PIVOTS = 16
_MOST_DENSITY = 0.25


@dataclass(frozen=True, eq=False)
class EliminationPlan:
    """Steps (target, left, right), each of which means  v[target] += v[left]·v[right].

    A negative `right` means  v[target] = -1 / v[left]  instead. Slot 0 of v is zero. Then come w, u, the
    entries of M, and what the factorization adds. The indices of M are the stated variables, the pivot rows,
    and the rows of the presolved problem, in that order.
    """

    entries: AffineMatrix  # the upper triangle of M, with those of A first
    factorization: np.ndarray  # (steps, 3)
    forward: np.ndarray
    backward: np.ndarray
    n_slots: int
    multipliers: np.ndarray  # the slots of every l
    pivot_rows: np.ndarray  # their numbers in the stated problem
    other_rows: np.ndarray
    kept: np.ndarray  # the variables that remain
    row_index: np.ndarray  # each stated row is row_factor times this index of M: a row, or a variable
    row_factor: np.ndarray
    squares_condition: bool  # a variable with a quadratic cost is substituted, as in a least-squares fit


@dataclass(frozen=True, eq=False)
class VaryingPresolved(Presolved):
    """The tape is empty, and `hessian` and `rows` hold the slot of `plan` in which each value will be."""

    plan: EliminationPlan


def presolve_varying(form: StandardForm) -> VaryingPresolved:
    """Plan the presolve of a form with varying entries. If that takes too many steps, nothing is removed."""
    none = np.zeros(0, dtype=int)
    presolved = _presolve_with(form, *_pivots(form)) or _presolve_with(form, none, none)
    assert presolved
    return presolved


def _pivots(form: StandardForm) -> tuple[np.ndarray, np.ndarray]:
    """The equalities and the variables that they define, in the order of their elimination."""
    assert form.varying
    generic, varying, k = form.generic, form.varying.matrix, form.equalities
    unbounded, flows = elimination_candidates(generic)
    equalities, wanted = scaled(generic.matrix, *generic.scales)[:k], unbounded | flows
    rows, columns = choose_pivots(equalities, wanted, unbounded, _PIVOT_SHARE)
    risky = sum(form.matrix[i, j] == 0 for i, j in zip(rows, columns, strict=True))
    is_sparse = equalities[rows][:, columns].nnz <= _MOST_DENSITY * len(rows) ** 2
    if not risky or (risky >= _FEWEST_VARYING_PIVOTS and is_sparse):
        return rows, columns
    wanted[varying.columns[varying.rows < k]] = False
    return choose_pivots(equalities, wanted, unbounded)


def _presolve_with(form: StandardForm, rows: np.ndarray, columns: np.ndarray) -> VaryingPresolved | None:
    n, first_row = form.n_variables, form.n_variables + len(rows)
    kept, others = np.setdiff1d(np.arange(n), columns), np.setdiff1d(np.arange(form.n_rows), rows)
    hessian, matrix = form.affine_matrices()
    originals, target, factor = _distinct_rows(matrix, others, kept)
    row_index, row_factor = np.zeros(form.n_rows, dtype=int), np.ones(form.n_rows)
    row_index[rows], row_factor[others] = n + np.arange(len(rows)), factor
    remaining = np.append(kept, first_row + np.arange(len(originals)))
    row_index[others] = np.append(remaining, 0)[target]

    in_system = np.flatnonzero(np.isin(matrix.rows, np.append(rows, originals)))
    upper = np.flatnonzero(hessian.rows <= hessian.columns)
    weights = sp.diags_array(1 / row_factor[matrix.rows[in_system]])
    entries = AffineMatrix(
        np.append(matrix.columns[in_system], hessian.rows[upper]),
        np.append(row_index[matrix.rows[in_system]], hessian.columns[upper]),
        sp.vstack([weights @ matrix.values[in_system], hessian.values[upper]], format="csr"),
        (first_row + len(originals),) * 2,
    )
    symbolic = _SymbolicMatrix(entries)
    for r, f in zip(row_index[rows].tolist(), columns.tolist(), strict=True):
        if not symbolic.eliminate(r, f):
            return None
    factorization, forward, backward = symbolic.steps()
    plan = EliminationPlan(
        entries=entries,
        factorization=factorization,
        forward=forward,
        backward=backward,
        n_slots=symbolic.n_slots,
        multipliers=np.array(symbolic.multipliers, dtype=int),
        pivot_rows=rows,
        other_rows=others,
        kept=kept,
        row_index=row_index,
        row_factor=row_factor,
        squares_condition=bool(np.isin(hessian.rows, columns).any()),
    )

    equalities, size = form.equalities - len(rows), len(kept)
    limits, reduced = (
        one_sided_limits(target, factor, equalities, len(others)),
        symbolic.slots(remaining, kept),
    )
    substitution = factorize(form.generic, rows, columns)
    direction = tie_directions(form.generic, substitution, target, factor, len(remaining))[size:]
    count = len(limits.side)
    sections = np.cumsum([form.n_parameters + 1, count, size, size, count, 0, n, form.n_rows]).tolist()
    return VaryingPresolved(
        hessian=reduced[:size],
        rows=ReducedRows(reduced[size:], sp.csr_array((size, size)), reduced[size:][direction != 0], False),
        limits=limits,
        tie_direction=direction,
        cost_scale=1.0,
        tape=sp.csr_array((sections[-1],) * 2),
        slots=Slots(*sections),
        condition=1.0,
        plan=plan,
    )


def _distinct_rows(
    matrix: AffineMatrix, rows: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`merge_parallel_rows` for those of `rows` that are multiples of one another at every θ.

    Only a constant multiple of a kept variable is a bound, as any other coefficient may change its sign.
    Returns one stated row for each distinct one, and each row's target and factor.
    """
    terms, (m, n), one = sp.coo_array(matrix.values), matrix.shape, matrix.values.shape[1] - 1
    # Each product of a variable and a parameter gets a column of its own, after the variables.
    keys = (one - terms.col.astype(np.int64)) * n + matrix.columns[terms.row]
    products, column = np.unique(np.append(np.arange(n), keys), return_inverse=True)
    expanded = sp.csr_array((terms.data, (matrix.rows[terms.row], column[n:])), (m, len(products)))
    _, merged, factor = merge_parallel_rows(expanded[rows])
    general = (factor != 0) & ~np.isin(merged, kept)
    _, first, number = np.unique(merged[general], return_index=True, return_inverse=True)
    target = np.where(factor != 0, np.searchsorted(kept, merged), 0)
    target[general] = len(kept) + number
    return rows[general][first], target, factor


class _SymbolicMatrix:
    """The pattern of M, with a slot for each entry. Eliminating records the steps instead of taking them."""

    def __init__(self, entries: AffineMatrix) -> None:
        size = entries.shape[0]
        self._w, self._u, self.n_slots = 1, 1 + size, 1 + 2 * size
        self._rows: list[dict[int, int]] = [{} for _ in range(size)]
        self._factorization, self._forward, self._backward = array("i"), array("i"), list[array]()
        self.multipliers: list[int] = []
        for s, t in zip(entries.rows.tolist(), entries.columns.tolist(), strict=True):
            self._entry(s, t)

    def eliminate(self, r: int, f: int) -> bool:
        """Record the three lists of the module's docstring for one pivot. False if they grow too long."""
        row, phi = self._remove(r), self._remove(f)
        h, q, record = phi.pop(f, 0), self._new_slot(), self._factorization.extend
        record((q, row.pop(f), -1))
        multiplier = {t: self._new_slot() for t in row}
        psi = {t: self._new_slot() for t in multiplier if h and t not in phi} | phi
        if len(self._factorization) / 3 + len(multiplier) * len(psi) > _MOST_STEPS:
            return False
        for t, slot in multiplier.items():
            record((slot, q, row[t]))
        self._add_upper_triangle(phi, multiplier)
        for t, slot in multiplier.items() if h else ():  # φ turns into ψ in its own slots
            record((psi[t], h, slot))
        self._add_upper_triangle(multiplier, psi)
        self.multipliers += multiplier.values()

        w, u, forward, backward = self._w, self._u, self._forward, array("i")
        forward.extend((u + f, q, w + r))
        for t, slot in psi.items():
            forward.extend((w + t, slot, u + f))
            backward.extend((w + f, slot, u + t))
        backward.extend((u + r, q, w + f))
        for t, slot in multiplier.items():
            forward.extend((w + t, slot, w + f))
            backward.extend((u + f, slot, u + t))
        forward.extend((w + f, h, u + f))
        self._backward.append(backward)
        return True

    def steps(self) -> list[np.ndarray]:
        """The factorization, the forward sweep and the backward sweep."""
        backward = np.concatenate([array("i"), *reversed(self._backward)])
        return [np.reshape(part, (-1, 3)) for part in (self._factorization, self._forward, backward)]

    def slots(self, rows: np.ndarray, columns: np.ndarray) -> sp.csr_array:
        """The slot of each entry in that block of M."""
        starts = np.cumsum([0, *map(len, self._rows)])
        indices = np.array([t for row in self._rows for t in row], dtype=int)
        slots = np.array([slot for row in self._rows for slot in row.values()], dtype=float)
        return sp.csr_array((slots, indices, starts), (len(self._rows),) * 2)[rows][
            :, columns
        ].sorted_indices()

    def _add_upper_triangle(self, left: dict[int, int], right: dict[int, int]) -> None:
        for s, a in left.items():
            row = self._rows[s]
            for t, b in right.items():
                if s <= t:
                    self._factorization.extend((row.get(t) or self._entry(s, t), a, b))

    def _remove(self, index: int) -> dict[int, int]:
        row, self._rows[index] = self._rows[index], {}
        for other in row.keys() - {index}:
            del self._rows[other][index]
        return row

    def _entry(self, s: int, t: int) -> int:
        slot = self._rows[s][t] = self._rows[t][s] = self._new_slot()
        return slot

    def _new_slot(self) -> int:
        self.n_slots += 1
        return self.n_slots - 1
