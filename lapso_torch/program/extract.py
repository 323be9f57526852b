"""Reading the standard form out of a cvxpy problem."""

from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from lapso_torch.errors import InputError
from lapso_torch.program.auxiliary import (
    is_symmetric,
    quadratic_forms,
    with_plain_quadratic_forms,
    with_plain_variables,
)
from lapso_torch.program.form import (
    NO_LIMIT,
    AffineMatrix,
    Block,
    OutsideStandardForm,
    StandardForm,
    VaryingEntries,
)
from lapso_torch.program.pairs import PairedLimits, Pairs
from lapso_torch.program.products import loses_terms
from lapso_torch.program.signature import blocks_by_name, consecutive_blocks, signature_of
from lapso_torch.program.validation import check_differentiable

_ROUNDING = 1e-6  # of a Hessian, which may have been computed in float32


class ProblemData(NamedTuple):
    """A problem's coefficients as functions of t = (θ, 1), with variables and rows in cvxpy's order."""

    hessian: AffineMatrix
    cost: sp.csr_array
    offset: np.ndarray
    matrix: AffineMatrix
    rhs: sp.csr_array


def standard_form(problem: cp.Problem, *, for_layer: bool = False) -> StandardForm:
    """The sparse standard form of `problem`, which is left untouched.

    Only a form `for_layer` may have `pairs` or `varying` entries, as only the layers' back ends read them.

    Raises:
        OutsideStandardForm: The problem is convex, but has no such form.
        InputError: The problem is of no use to any back end.
    """
    if for_layer and isinstance(problem, cp.Problem):
        paired = [k for k, c in enumerate(problem.constraints) if isinstance(c, PairedLimits)]
        if len(paired) == 1:
            return _form_with_pairs(problem, paired[0])
    check_differentiable(problem)
    plain, auxiliary = with_plain_variables(problem)
    try:
        data, chain, _ = canonical(with_plain_quadratic_forms(plain))
    except cp.error.DPPError:
        raise OutsideStandardForm("A quadratic form in a constraint holds a parameter.") from None
    program = data[cp.settings.PARAM_PROB]
    equalities = program.cone_dims.zero
    if equalities + program.cone_dims.nonneg != program.constr_size:
        raise OutsideStandardForm("The problem has cone constraints, so it is no LP or QP.")

    parameters, renamed = blocks_by_name(problem.parameters()), chain.compose_param_id_map()
    for leaf in problem.parameters():
        if leaf.size and renamed.get(leaf.id, [leaf.id])[0] not in program.param_id_to_col:
            raise InputError(f"Parameter {leaf.name()!r} has no effect on the problem. Remove it.")
    variable_order, variables = _variable_layout(auxiliary, program, chain.compose_var_id_map())
    row_order, constraints = _row_layout(problem, program, chain.compose_constr_id_map())
    stated = problem_data(problem, parameters, program, chain)
    rhs = _tidy(stated.rhs[row_order])
    # A row with an infinite limit becomes 0 ≤ 0, which keeps its place among the duals.
    limited = ~(rhs[:, [-1]].toarray()[:, 0] >= NO_LIMIT) | (np.arange(len(row_order)) < equalities)
    rhs.data[np.repeat(~limited, np.diff(rhs.indptr))] = 0
    matrix, varying_matrix = _reordered(stated.matrix, row_order, variable_order, limited).split()
    every_row = np.ones(len(variable_order), dtype=bool)
    hessian, varying_hessian = _reordered(stated.hessian, variable_order, variable_order, every_row).split()
    if not for_layer and len(varying_matrix.rows):
        raise OutsideStandardForm("A parameter multiplies a variable in a constraint.")
    if not for_layer and len(varying_hessian.rows):
        raise OutsideStandardForm("A parameter scales a quadratic cost.")

    varies = len(varying_hessian.rows) or len(varying_matrix.rows)
    if not varies and any(map(is_symmetric, problem.parameters())):
        raise OutsideStandardForm("A parameter is declared symmetric, and enters no matrix.")
    form = StandardForm(
        hessian=_tidy(hessian),
        cost=_tidy(stated.cost[variable_order]),
        offset=stated.offset,
        matrix=_tidy(matrix),
        rhs=_tidy(rhs),
        equalities=equalities,
        signature=signature_of(problem, parameters, variables, constraints),
        varying=VaryingEntries(varying_hessian, varying_matrix) if varies else None,
    )
    parts = form.hessian, varying_hessian.values, form.cost, form.matrix, varying_matrix.values, form.rhs
    if not (all(np.isfinite(part.data).all() for part in parts) and np.isfinite(form.offset).all()):
        raise InputError("The problem's constants hold NaN or infinite values. Replace them by numbers.")
    if len(varying_hessian.rows):
        check_convex_terms(problem)
    else:
        check_convex(form.hessian)
    return form


def problem_data(problem: cp.Problem, parameters: dict[str, Block], program: Any, chain: Any) -> ProblemData:
    """Unpack the tensors of cvxpy's `program`, for θ as `parameters` lays it out."""
    n, m = program.x.size, program.constr_size
    to_cvxpy = _parameter_map(problem, parameters, program, chain.compose_param_id_map())
    width = to_cvxpy.shape[0]
    # cvxpy's rows read  rhs - matrix·x ∈ cone,  stored as one column-major (m, n + 1) array a parameter.
    stacked = sp.coo_array(program.A) if m else sp.coo_array((0, width))
    column, row = np.divmod(stacked.row.astype(np.int64), max(m, 1))
    last, rest = column == n, column < n
    rhs = sp.csr_array((stacked.data[last], (row[last], stacked.col[last])), (m, width))
    matrix = _affine(row[rest], column[rest], stacked.col[rest], -stacked.data[rest], (m, n), to_cvxpy)
    stacked = sp.coo_array((1, width)) if program.P is None else sp.coo_array(program.P)
    i, j = np.divmod(stacked.row.astype(np.int64), n)
    halves = np.append(i, j), np.append(j, i), np.tile(stacked.col, 2), np.tile(stacked.data / 2, 2)
    linear = sp.csr_array(program.q) @ to_cvxpy
    hessian = _affine(*halves, (n, n), to_cvxpy)
    return ProblemData(hessian, linear[:n], linear[[n]].toarray()[0], matrix, rhs @ to_cvxpy)


def canonical(problem: cp.Problem, **options: Any) -> Any:
    """Have cvxpy compile `problem` for Clarabel. Returns its parametric data and the reductions made."""
    settings: dict[str, Any] = {"solver": cp.CLARABEL, "enforce_dpp": True, "solver_opts": options}
    if loses_terms(problem):
        try:
            return problem.get_problem_data(canon_backend=cp.CPP_CANON_BACKEND, **settings)
        except ValueError as error:  # that back end takes no broadcasting, and at most two dimensions
            raise InputError(
                f"cvxpy {cp.__version__} gets this problem's products of parameters and variables wrong. "
                "Upgrade it: pip install --upgrade cvxpy."
            ) from error
    try:
        return problem.get_problem_data(canon_backend=cp.COO_CANON_BACKEND, **settings)
    except ValueError:  # cvxpy's fastest way cannot multiply an expression whose coefficients are all 0
        fresh = cp.Problem(problem.objective, problem.constraints)
        return fresh.get_problem_data(canon_backend=cp.SCIPY_CANON_BACKEND, **settings)


def check_convex(hessian: sp.csr_array) -> None:
    """Refuse a Hessian that has a negative eigenvalue beyond rounding."""
    if not _is_convex(hessian):
        raise InputError(
            "The quadratic cost is not convex, although psd_wrap or assume_PSD says so. "
            "Raise its matrix's negative eigenvalues to 0."
        )


def check_convex_terms(problem: cp.Problem) -> None:
    """Check each constant matrix of a `quad_form` by itself, where their sum is not known in advance."""
    for form, _ in quadratic_forms(problem):
        if not form.args[1].parameters():
            check_convex(sp.csr_array(form.args[1].value) * (1 if form.is_atom_convex() else -1))


def _form_with_pairs(problem: cp.Problem, position: int) -> StandardForm:
    constraints = problem.constraints
    limits = constraints.pop(position)
    assert isinstance(limits, PairedLimits)
    try:
        form = standard_form(cp.Problem(problem.objective, [*constraints, *(v <= 0 for v in limits.args)]))
    except OutsideStandardForm as reason:
        raise InputError(f"{reason} {limits.refusal}") from None
    *blocks, upper, lower, shifting = form.signature.constraints
    assert (lower.start, shifting.start, form.n_rows) == tuple(b.span.stop for b in (upper, lower, shifting))
    blocks.insert(position, Block(upper.start, (2, *upper.shape)))
    pairs = Pairs(upper.start, upper.size // len(limits.factors), limits.factors, limits.typical)
    return replace(form, signature=replace(form.signature, constraints=tuple(blocks)), pairs=pairs)


def _is_convex(hessian: sp.csr_array) -> bool:
    """Without row exchanges, the pivots of a symmetric matrix have the signs of its eigenvalues."""
    if not hessian.nnz:
        return True
    shifted = sp.csc_array(hessian + _ROUNDING * abs(hessian).max() * sp.eye_array(hessian.shape[0]))
    try:
        factors = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((factors.U.diagonal() > 0).all())


def row_major(start: int, shape: tuple[int, ...]) -> np.ndarray:
    """The positions of a column-major array's entries, listed in row-major order."""
    return start + np.arange(Block(0, shape).size).reshape(shape, order="F").ravel()


def _parameter_map(
    problem: cp.Problem, parameters: dict[str, Block], program: Any, renamed: dict[int, list[int]]
) -> sp.csr_array:
    """The map from t to cvxpy's own vector, which holds only the upper triangle of a symmetric parameter."""
    count = sum(block.size for block in parameters.values())
    rows, columns = [np.array([program.total_param_size])], [np.array([count])]
    for parameter in problem.parameters():
        if parameter.attributes["diag"] or parameter.attributes["sparsity"]:
            raise InputError(
                f"Parameter {parameter.name()!r} is declared diagonal or sparse. Make its entries a vector "
                "parameter, and build the matrix from that, as with cp.diag."
            )
        start = program.param_id_to_col.get(renamed.get(parameter.id, [parameter.id])[0])
        if start is None or not parameter.size:
            continue
        places = np.r_[parameters[parameter.name()].span].reshape(parameter.shape)
        sides = [places]
        if is_symmetric(parameter):  # each entry is the mean of two, so that the gradient is symmetric
            i, j = np.triu_indices(parameter.shape[-1])
            sides = [places[..., i, j], places[..., j, i]]
        rows += [start + np.arange(side.size) for side in sides]
        columns += [side.ravel(order="F") for side in sides]
    row = np.concatenate(rows)
    shape = program.total_param_size + 1, count + 1
    return sp.csr_array((1 / np.bincount(row)[row], (row, np.concatenate(columns))), shape)


def _variable_layout(
    variables: dict[str, cp.Variable], program: Any, renamed: dict[int, list[int]]
) -> tuple[np.ndarray, dict[str, Block]]:
    order, blocks = np.arange(program.x.size), {}
    for name, variable in variables.items():
        start = program.var_id_to_col[renamed.get(variable.id, [variable.id])[0]] if variable.size else 0
        blocks[name] = Block(start, variable.shape)
        order[blocks[name].span] = row_major(start, variable.shape)
    return order, blocks


def _row_layout(problem: cp.Problem, program: Any, renamed: dict[int, int]) -> tuple[np.ndarray, list[Block]]:
    order, placed = np.arange(program.constr_size), {}
    stuffed = consecutive_blocks(constraint.shape for constraint in program.constraints)
    for constraint, block in zip(program.constraints, stuffed, strict=True):
        placed[constraint.id] = block
        order[block.span] = row_major(block.start, block.shape)
    return order, [
        placed[renamed.get(c.id, c.id)] if c.size else Block(0, c.shape) for c in problem.constraints
    ]


def _affine(
    rows: np.ndarray,
    columns: np.ndarray,
    sources: np.ndarray,
    weights: np.ndarray,
    shape: tuple[int, int],
    to_cvxpy: sp.csr_array,
) -> AffineMatrix:
    """The matrix in which each of cvxpy's parameters `sources` adds to one entry, with its weight."""
    places, entry = np.unique(rows * shape[1] + columns, return_inverse=True)
    values = sp.csr_array((weights, (entry, sources)), (len(places), to_cvxpy.shape[0])) @ to_cvxpy
    return AffineMatrix(places // shape[1], places % shape[1], _tidy(values), shape)


def _reordered(matrix: AffineMatrix, rows: np.ndarray, columns: np.ndarray, kept: np.ndarray) -> AffineMatrix:
    """matrix[rows][:, columns], in which the rows that `kept` does not flag are emptied."""
    row, column = np.argsort(rows)[matrix.rows], np.argsort(columns)[matrix.columns]
    order = np.lexsort((column, row))
    order = order[kept[row[order]]]
    return AffineMatrix(row[order], column[order], matrix.values[order], matrix.shape)


def _tidy(matrix: sp.sparray) -> sp.csr_array:
    matrix = sp.csr_array(matrix, dtype=float)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix
