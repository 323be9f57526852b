"""Substituting away the variables that equalities define, such as bus angles and line flows."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from lapso_torch.program.form import StandardForm
from lapso_torch.program.pivots import choose_pivots
from lapso_torch.program.scaling import scaled

NEGLIGIBLE = 1e-14  # of the largest entry in the result of a solve
CANCELLED = 1e-12  # of the sizes of a sum's terms

_MOST_GROWTH = 1e6  # of the substitution's entries, in the equilibrated matrix
_SOLVE_BUDGET = 2_000_000_000  # entries of the substitution that are computed
_FILL_BUDGET = 20_000_000  # entries of the substitution that are kept
_WORTH_FACTORING = 200_000  # entries of the substitution; with fewer, explicit rows are quicker
_ROWS_A_VARIABLE = 3  # such as the flow limits for each bus angle
_DIAGONAL_SHARE = 0.5  # of its column, above which a diagonal entry is the pivot
_CHUNK = 500_000
_PROBES = 16


@dataclass(frozen=True, eq=False)
class Substitution:
    """x[columns] = -matrix[rows, columns]⁻¹·matrix[rows, kept]·x[kept], where the right-hand sides are 0."""

    rows: np.ndarray  # the defining equalities
    columns: np.ndarray  # the variables they define
    other_rows: np.ndarray
    kept: np.ndarray
    factors: SuperLU | None  # of matrix[rows, columns]
    coupling: sp.csc_array  # matrix[rows, kept]
    units: np.ndarray  # of all variables

    def defined(self, pushed: np.ndarray) -> np.ndarray:
        """x[columns] for each column of pushed = coupling·x[kept]."""
        assert self.factors is not None
        return _without_rounding(-self.factors.solve(pushed), self.units[self.columns])

    def probes(self, scale: np.ndarray) -> np.ndarray:
        """A few points, (variables, probes), whose kept variables are `scale` times seeded normal draws.

        A row's mean square on them estimates its squared norm in the kept variables, without forming it.
        """
        points = np.empty((len(self.units), _PROBES))
        points[self.kept] = scale[:, None] * np.random.default_rng(0).normal(size=(len(self.kept), _PROBES))
        points[self.columns] = self.defined(self.coupling @ points[self.kept])
        return points

    def transposed_probes(self, rows: sp.csr_array, scale: np.ndarray) -> np.ndarray:
        """Likewise for the norms of the columns of `rows`: a few random sums of them, (kept, probes)."""
        draws = np.random.default_rng(1).normal(size=(len(scale), _PROBES))
        return self._over_kept(rows.T @ (scale[:, None] * draws))

    def reduced(self, rows: sp.csr_array) -> sp.csr_array:
        """Rows over all variables as rows over the kept ones, by a transposed solve for each."""
        parts, step = [sp.csr_array((0, len(self.kept)))], max(1, _CHUNK // len(self.units))
        for start in range(0, rows.shape[0], step):
            parts.append(sp.csr_array(self._over_kept(rows[start : start + step].T.toarray()).T))
        return sp.vstack(parts, format="csr")

    def _over_kept(self, weights: np.ndarray) -> np.ndarray:
        assert self.factors is not None
        reduced = weights[self.kept] - self.coupling.T @ self.factors.solve(weights[self.columns], "T")
        return _without_rounding(reduced, 1 / self.units[self.kept])


@dataclass(frozen=True, eq=False)
class Elimination(Substitution):
    """x = basis·x[kept] + (a part fixed by the right-hand sides of `rows`)."""

    basis: sp.csr_array  # (variables, kept)
    factored: bool  # `basis` then has only the rows of kept variables and of those with a quadratic cost


def eliminate(form: StandardForm, *, explicit: bool = True) -> Elimination:
    """Remove the variables that would nearly always be basic: those without bounds, and flows.

    A bus-angle model becomes its PTDF form, in which only congested lines cost a solver anything. Unless
    that must be `explicit`, a large one is left as the sparse factors that it stands for.
    """
    unbounded, flows = elimination_candidates(form)
    equalities = scaled(form.matrix, *form.scales)[: form.equalities]
    for wanted in [unbounded | flows, unbounded][: 1 + (flows & ~unbounded).any()]:
        if substitution := factorize(form, *choose_pivots(equalities, wanted, unbounded)):
            factored = not explicit and (form.pairs is not None or _is_worth_factoring(form, substitution))
            defined = _curved_rows(form, substitution) if factored else _all_rows(substitution)
            if defined is not None:
                return _with_basis(substitution, defined, factored)
    none, n = np.zeros(0, dtype=int), form.n_variables
    nothing = sp.csc_array((0, n))
    unchanged = Substitution(none, none, np.arange(form.n_rows), np.arange(n), None, nothing, form.scales[1])
    return _with_basis(unchanged, nothing, factored=False)


def product_without_rounding(left: sp.sparray, right: sp.sparray) -> sp.csr_array:
    """left·right, without the entries that are only what rounding left of a cancellation."""
    product = sp.csr_array(left @ right)
    product = sp.csr_array(product.multiply(abs(product) > CANCELLED * (abs(left) @ abs(right))))
    product.eliminate_zeros()
    product.sort_indices()
    return product


def _without_rounding(solutions: np.ndarray, units: np.ndarray) -> np.ndarray:
    size = np.abs(solutions) / units[:, None]
    return np.where(size < NEGLIGIBLE * size.max(axis=0, initial=0.0), 0.0, solutions)


def factorize(form: StandardForm, rows: np.ndarray, columns: np.ndarray) -> Substitution | None:
    """The substitution with those pivots, or None if there are none or their block is singular."""
    if not len(rows):
        return None
    defining, kept = form.matrix[rows], np.setdiff1d(np.arange(form.n_variables), columns)
    try:
        factors = splu(sp.csc_array(defining[:, columns]))
        # With those pivots on its diagonal, a network's matrix is nearly symmetric, and can fill in less.
        paired = np.argsort(factors.perm_r)[factors.perm_c]
        again = splu(sp.csc_array(defining[paired][:, columns]), "MMD_AT_PLUS_A", _DIAGONAL_SHARE)
    except RuntimeError:  # singular after all
        return None
    if again.L.nnz + again.U.nnz < factors.L.nnz + factors.U.nnz:
        factors, rows, defining = again, rows[paired], defining[paired]
    others = np.setdiff1d(np.arange(form.n_rows), rows)
    return Substitution(rows, columns, others, kept, factors, sp.csc_array(defining[:, kept]), form.scales[1])


def _is_worth_factoring(form: StandardForm, s: Substitution) -> bool:
    """Whether the substitution, or the rows that it would fill in, have many entries."""
    filled = np.count_nonzero(np.diff(form.matrix[s.other_rows][:, s.columns].indptr))
    most = max(len(s.rows), filled / _ROWS_A_VARIABLE) * len(s.kept)
    if most <= _WORTH_FACTORING or not len(s.kept):
        return False
    sample = s.coupling[:, np.linspace(0, len(s.kept) - 1, _PROBES).astype(int)]
    return bool(np.mean(s.defined(sample.toarray()) != 0) * most > _WORTH_FACTORING)


def _all_rows(s: Substitution) -> sp.sparray | None:
    """The defined variables in terms of the kept ones, unless that is too large or loses too many digits."""
    if len(s.rows) * len(s.kept) > _SOLVE_BUDGET:
        return None
    parts, step = [sp.csc_array((len(s.rows), 0))], max(1, _CHUNK // len(s.rows))
    for start in range(0, len(s.kept), step):
        part = s.defined(s.coupling[:, start : start + step].toarray())
        parts.append(sp.csc_array(part))
        growth = (np.abs(part) / s.units[s.columns, None] * s.units[s.kept[start : start + step]]).max()
        if not growth < _MOST_GROWTH or sum(part.nnz for part in parts) > _FILL_BUDGET:
            return None
    return sp.hstack(parts)


def _curved_rows(form: StandardForm, s: Substitution) -> sp.sparray | None:
    """Like `_all_rows`, with only the rows that the reduced Hessian needs."""
    norms = np.sqrt(np.mean(s.probes(s.units[s.kept]) ** 2, axis=1)) / s.units
    curved = np.flatnonzero(np.diff(form.hessian.indptr)[s.columns])
    if not norms.max() < _MOST_GROWTH * np.sqrt(len(s.kept)) or len(curved) * len(s.kept) > _SOLVE_BUDGET:
        return None
    variables, parts = sp.eye_array(form.n_variables, format="csr"), []
    for some in np.array_split(s.columns[curved], 1 + len(curved) // 256):
        parts.append(s.reduced(variables[some]))
        longest = np.diff(parts[-1].indptr).max(initial=0).astype(float)
        if (
            max(sum(part.nnz for part in parts), longest**2) > _FILL_BUDGET
        ):  # a row fills a block of the Hessian
            return None
    return sp.eye_array(len(s.columns), format="csc")[:, curved] @ sp.vstack(parts)


def _with_basis(s: Substitution, defined: sp.sparray, factored: bool) -> Elimination:
    stacked = sp.vstack([defined, sp.eye_array(len(s.kept))], format="csr")
    basis = stacked[np.argsort(np.concatenate([s.columns, s.kept]))]
    return Elimination(**vars(s), basis=basis, factored=factored)


def elimination_candidates(form: StandardForm) -> tuple[np.ndarray, np.ndarray]:
    """Which variables have no bound, and which are like flows: without a cost, and with room around 0."""
    limits = slice(form.equalities, form.n_constraints)
    inequalities, room = form.matrix[limits], form.rhs[limits, [-1]].toarray()[:, 0]
    bounds = np.diff(inequalities.indptr) == 1
    unbounded = np.ones(form.n_variables, dtype=bool)
    unbounded[inequalities[bounds].indices] = False
    flows = (np.diff(form.cost.indptr) == 0) & (np.diff(form.hessian.indptr) == 0)
    flows[inequalities[bounds & (room <= 0)].indices] = False
    return unbounded, flows
