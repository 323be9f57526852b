"""The layout of a problem with parameters in its matrices. `elimination.py` is the code that reads it."""

import numpy as np
import scipy.sparse as sp

from lapso_torch.program.form import StandardForm
from lapso_torch.program.varying_presolve import VaryingPresolved
from lapso_torch.solvers.native.lanes import WIDTH
from lapso_torch.solvers.native.state import Problem
from lapso_torch.solvers.native.structs import Indices, Reals, Struct, Vectors
from lapso_torch.solvers.native.tiles import Rows, sparse_rows


class Steps(Struct):
    """A list of `varying_presolve.EliminationPlan`."""

    count: int
    operands: Indices  # target, left and right of each step


class Entries(Struct):
    """The upper triangle of a symmetric [[P, Aᵀ], [A, 0]], as functions of (θ, 1). Those of A come first."""

    count: int
    n_in_matrix: int
    row: Indices
    column: Indices
    values: Rows


class Selection(Struct):
    count: int
    index: Indices


class Pattern(Struct):
    """A sparse matrix by rows: the column of each entry, and the slot that holds its value."""

    start: Indices
    index: Indices
    slot: Indices


class Varying(Struct):
    """What all threads share. M, w, u and the slots v are those of `program/varying_presolve.py`."""

    size: int  # of M; 0 if the problem's matrices are constant
    system: Entries  # all of M
    stated: Entries  # the varying entries, by stated variable and row
    data: Rows  # (cost, -rhs), likewise
    in_matrix: Selection  # the parameters that A depends on
    in_hessian: Selection  # the others that P depends on, or that are declared symmetric
    n_symmetric: int
    symmetric: Indices  # the first parameter, the side and the sign of each such matrix
    # The plan.
    n_slots: int
    factorization: Steps
    forward: Steps
    backward: Steps
    pivot_rows: Selection
    kept: Indices
    row_index: Indices
    row_factor: Reals
    limit_row: Indices  # the stated row that each limit comes from
    squares_condition: int
    # The slots that hold the presolved problem.
    hessian: Selection
    matrix: Selection  # with the elimination's multipliers, as neither may grow large
    top: Selection  # for each number in the tiles of `Problem.top`
    bottom: Selection
    diagonal: Indices
    # For `warm_start.py`.
    warm_sweeps: int  # 0 if it is not used
    hessian_rows: Pattern
    equality_columns: Pattern


class Factors(Struct):
    """One thread's presolved matrices for eight samples, kept for as long as their parameters stay."""

    ready: int
    uniform: int  # the eight samples have the same matrices
    loaded: int  # the lane whose matrices are in the solver's tiles, or -1
    failed: int  # a bit for each lane that cannot be solved here
    parameters: Vectors  # the values that all this was computed for
    v: Vectors
    scale: Vectors  # by index of M
    cost_scale: Vectors
    # For the check, by stated variable and row.
    unit: Vectors
    stiffness: Vectors
    products: Vectors  # of the varying entries with x
    product_terms: Vectors
    # Scratch.
    data: Vectors
    counts: Vectors
    sums: Vectors
    triangle: Vectors
    # For `warm_start.py`: by equality, and then by variable.
    estimate: Vectors
    penalty: Vectors
    residual: Vectors
    step: Vectors


def compiled_varying(form: StandardForm, presolved: VaryingPresolved, problem: Problem) -> Varying:
    """`problem` is compiled from `presolved`, so its tiles hold slot numbers."""
    assert form.varying
    plan, hessian, matrix = presolved.plan, form.varying.hessian, form.varying.matrix
    n, t, upper = form.n_variables, np.arange(form.n_parameters + 1), hessian.rows <= hessian.columns

    def entries(rows: np.ndarray, columns: np.ndarray, values: sp.sparray) -> Entries:
        return Entries(
            count=len(rows),
            n_in_matrix=np.count_nonzero(columns >= n),
            row=rows,
            column=columns,
            values=sparse_rows(sp.csr_array(values), t),
        )

    symmetric, declared = [], [np.zeros(0, dtype=int)]
    for name, sign in form.signature.symmetric.items():
        block = form.signature.parameters[name]
        side = block.shape[-1]
        symmetric += [(start, side, sign) for start in range(block.start, block.span.stop, side**2)]
        declared.append(t[block.span])
    in_matrix = np.intersect1d(matrix.values.indices, t[:-1])
    in_hessian = np.intersect1d(np.concatenate([hessian.values.indices, *declared]), t[:-1])
    return Varying(
        size=plan.entries.shape[0],
        system=entries(plan.entries.rows, plan.entries.columns, plan.entries.values),
        stated=entries(
            np.append(matrix.columns, hessian.rows[upper]),
            np.append(n + matrix.rows, hessian.columns[upper]),
            sp.vstack([matrix.values, hessian.values[upper]]),
        ),
        data=sparse_rows(sp.vstack([form.cost, -form.rhs], format="csr"), t),
        in_matrix=_selection(in_matrix),
        in_hessian=_selection(np.setdiff1d(in_hessian, in_matrix)),
        n_symmetric=len(symmetric),
        symmetric=np.array(symmetric),
        n_slots=plan.n_slots,
        factorization=Steps(count=len(plan.factorization), operands=plan.factorization),
        forward=Steps(count=len(plan.forward), operands=plan.forward),
        backward=Steps(count=len(plan.backward), operands=plan.backward),
        pivot_rows=_selection(plan.pivot_rows),
        kept=plan.kept,
        row_index=plan.row_index,
        row_factor=plan.row_factor,
        limit_row=plan.other_rows[presolved.limits.source],
        squares_condition=int(plan.squares_condition),
        hessian=_selection(np.unique(presolved.hessian.data)),
        matrix=_selection(np.append(plan.multipliers, np.sort(presolved.matrix.data))),
        top=_selection(problem.top.value[:-WIDTH]),
        bottom=_selection(problem.bottom.value[:-WIDTH]),
        diagonal=problem.diagonal,
        warm_sweeps=_warm_sweeps(presolved, problem),
        hessian_rows=_pattern(presolved.hessian),
        equality_columns=_pattern(sp.csr_array(presolved.rows.equalities.T)),
    )


def new_factors(varying: Varying, stated_size: int) -> Factors:
    """Room for a problem with `stated_size` variables and rows together."""
    side = varying.symmetric[1::3].max(initial=0)
    return Factors(
        parameters=varying.in_matrix.count + varying.in_hessian.count,
        v=varying.n_slots,
        cost_scale=1,
        stiffness=1,
        triangle=side * (side + 3) // 2,
        **dict.fromkeys(("scale", "counts", "sums", "estimate", "penalty", "residual", "step"), varying.size),
        **dict.fromkeys(("unit", "products", "product_terms", "data"), stated_size if varying.size else 0),
    )


def _warm_sweeps(presolved: VaryingPresolved, problem: Problem) -> int:
    """A warm start needs a curvature on every variable, and pays only where the variables are coupled."""
    if not presolved.hessian.diagonal().all():
        return 0
    if not problem.separable:
        return 10
    shared = np.bincount(presolved.rows.equalities.indices, minlength=1).max() > 1
    return 20 if shared else 0  # these sweeps are cheaper


def _pattern(slots: sp.csr_array) -> Pattern:
    return Pattern(start=slots.indptr, index=slots.indices, slot=slots.data)


def _selection(indices: np.ndarray) -> Selection:
    return Selection(count=len(indices), index=indices)
