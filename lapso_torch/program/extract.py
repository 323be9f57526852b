"""Reading the standard form out of a cvxpy problem."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from lapso_torch.errors import InputError
from lapso_torch.program.auxiliary import is_structured, with_plain_quadratic_forms, with_plain_variables
from lapso_torch.program.form import NO_LIMIT, Block, OutsideStandardForm, StandardForm
from lapso_torch.program.pairs import PairedLimits, Pairs
from lapso_torch.program.products import loses_terms
from lapso_torch.program.signature import blocks_by_name, consecutive_blocks, signature_of
from lapso_torch.program.validation import check_differentiable

_ROUNDING = 1e-6  # of a Hessian, which may have been computed in float32


def standard_form(problem: cp.Problem, *, with_pairs: bool = False) -> StandardForm:
    """The sparse standard form of `problem`, which is left untouched.

    Raises `OutsideStandardForm` for a convex problem of another kind, `InputError` for the rest.
    `PairedLimits` are refused too, unless the caller can solve a form `with_pairs`.
    """
    if with_pairs and isinstance(problem, cp.Problem):
        paired = [k for k, c in enumerate(problem.constraints) if isinstance(c, PairedLimits)]
        if len(paired) == 1:
            return _form_with_pairs(problem, paired[0])
    check_differentiable(problem)
    plain, stand_ins = with_plain_variables(problem)
    try:
        data, chain, _ = canonical(with_plain_quadratic_forms(plain))
    except cp.error.DPPError:
        raise OutsideStandardForm("A quadratic form in a constraint holds a parameter.") from None
    program = data[cp.settings.PARAM_PROB]
    n, m, equalities = program.x.size, program.constr_size, program.cone_dims.zero
    if equalities + program.cone_dims.nonneg != m:
        raise OutsideStandardForm("The problem has cone constraints, so it is no LP or QP.")

    parameter_order, parameters = _parameter_layout(problem, program)
    variable_order, variables = _variable_layout(stand_ins, program, chain.compose_var_id_map())
    row_order, constraints = _row_layout(problem, program, chain.compose_constr_id_map())

    # cvxpy's rows read  rhs - matrix·x ∈ cone,  stored as one column-major (m, n + 1) array a parameter.
    stacked = sp.coo_array(program.A) if m else sp.coo_array((0, len(parameter_order)))
    column, row = np.divmod(stacked.row, max(m, 1))
    in_rhs = column == n
    matrix = -_constant_part(stacked, ~in_rhs, (row, column), (m, n), "multiplies a variable in a constraint")
    rhs = sp.csr_array((stacked.data[in_rhs], (row[in_rhs], stacked.col[in_rhs])), (m, stacked.shape[1]))
    matrix, rhs = _without_infinite_limits(matrix, rhs, equalities)
    linear = sp.csr_array(program.q)[:, parameter_order]

    form = StandardForm(
        hessian=_tidy(_hessian(program.P, n)[variable_order][:, variable_order]),
        cost=_tidy(linear[variable_order]),
        offset=linear[[n]].toarray()[0],
        matrix=_tidy(matrix[row_order][:, variable_order]),
        rhs=_tidy(rhs[row_order][:, parameter_order]),
        equalities=equalities,
        signature=signature_of(problem, parameters, variables, constraints),
    )
    numbers = (form.hessian.data, form.cost.data, form.offset, form.matrix.data, form.rhs.data)
    if not all(np.isfinite(part).all() for part in numbers):
        raise InputError("The problem's constants hold NaN or infinite values. Replace them by numbers.")
    check_convex(form.hessian)
    return form


def canonical(problem: cp.Problem, **options: Any) -> Any:
    """cvxpy's parametric data for Clarabel, with the reductions that led to it."""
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
    if not _is_convex(hessian):
        raise InputError(
            "The quadratic cost is not convex, although psd_wrap or assume_PSD says so. "
            "Raise its matrix's negative eigenvalues to 0."
        )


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


def _parameter_layout(problem: cp.Problem, program: Any) -> tuple[np.ndarray, dict[str, Block]]:
    leaves = problem.parameters()
    for leaf in leaves:
        if is_structured(leaf):
            raise OutsideStandardForm(f"Parameter {leaf.name()!r} is declared with a matrix structure.")
        if leaf.size and leaf.id not in program.param_id_to_col:
            raise InputError(f"Parameter {leaf.name()!r} has no effect on the problem. Remove it.")
    order = [row_major(program.param_id_to_col.get(leaf.id, 0), leaf.shape) for leaf in leaves]
    return np.concatenate([*order, [program.total_param_size]]).astype(int), blocks_by_name(leaves)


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


def _constant_part(
    stacked: sp.coo_array,
    chosen: np.ndarray,
    positions: tuple[np.ndarray, np.ndarray],
    shape: tuple[int, int],
    fault: str,
) -> sp.csr_array:
    chosen = chosen & (stacked.data != 0)
    if (stacked.col[chosen] != stacked.shape[1] - 1).any():
        raise OutsideStandardForm(f"A parameter {fault}.")
    return sp.csr_array((stacked.data[chosen], (positions[0][chosen], positions[1][chosen])), shape)


def _hessian(tensor: sp.sparray | None, n: int) -> sp.csr_array:
    if tensor is None:
        return sp.csr_array((n, n))
    stacked = sp.coo_array(tensor)
    everything = np.ones(stacked.nnz, dtype=bool)
    hessian = _constant_part(
        stacked, everything, np.divmod(stacked.row, n), (n, n), "scales a quadratic cost"
    )
    return (hessian + hessian.T) / 2


def _without_infinite_limits(
    matrix: sp.csr_array, rhs: sp.csr_array, equalities: int
) -> tuple[sp.csr_array, sp.csr_array]:
    """A row with an infinite limit becomes 0 ≤ 0, which keeps its place among the duals."""
    unlimited = rhs[:, [-1]].toarray()[:, 0] >= NO_LIMIT
    unlimited[:equalities] = False
    for part in (matrix, rhs):
        part.data[np.repeat(unlimited, np.diff(part.indptr))] = 0
    return matrix, rhs


def _tidy(matrix: sp.sparray) -> sp.csr_array:
    matrix = sp.csr_array(matrix, dtype=float)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix
