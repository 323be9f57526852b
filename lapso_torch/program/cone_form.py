"""The parametric cone program of a problem that lies outside the standard form."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.quad_form import QuadForm, decomp_quad

from lapso_torch.errors import InputError
from lapso_torch.program.auxiliary import is_symmetric, with_plain_quadratic_forms, with_plain_variables
from lapso_torch.program.extract import canonical, check_convex, row_major
from lapso_torch.program.form import Signature
from lapso_torch.program.signature import consecutive_blocks

_ROUNDING = 1e-6  # of a matrix, which may have been computed in float32


class Cones(NamedTuple):
    """The rows' cones, in Clarabel's order and conventions."""

    zero: int
    nonnegative: int
    second_order: tuple[int, ...] = ()  # rows of each
    semidefinite: tuple[int, ...] = ()  # the side of each
    exponential: int = 0

    @property
    def linear(self) -> int:
        return self.zero + self.nonnegative

    @property
    def curved_sizes(self) -> list[int]:
        """The rows of each cone after the linear ones."""
        triangles = [side * (side + 1) // 2 for side in self.semidefinite]
        return [*self.second_order, *triangles, *[3] * self.exponential]


@dataclass(frozen=True, eq=False)
class AffineMatrix:
    """A sparse matrix whose entry at (rows[k], columns[k]) is values[k]·t."""

    rows: np.ndarray
    columns: np.ndarray
    values: sp.csr_array
    shape: tuple[int, int]

    def at(self, t: np.ndarray) -> sp.csr_array:
        matrix = sp.csr_array((self.values @ t, (self.rows, self.columns)), self.shape)
        matrix.eliminate_zeros()
        return matrix

    def times(self, vector: np.ndarray) -> sp.csr_array:
        """The matrix that maps t to at(t)·vector."""
        count = len(self.rows)
        return (
            sp.csr_array((vector[self.columns], (self.rows, np.arange(count))), (self.shape[0], count))
            @ self.values
        )

    @property
    def transposed(self) -> "AffineMatrix":
        return AffineMatrix(self.columns, self.rows, self.values, self.shape[::-1])


@dataclass(frozen=True, eq=False)
class ConeForm:
    """For parameters θ, and with t = (θ, 1):

        minimize    ½ xᵀ·hessian(t)·x + (cost·t)ᵀx + offset·t
        subject to  matrix(t)·x + s = rhs·t,  with s in the cones

    Quadratic costs stay in the Hessian. As a cone they would square the problem's scale.
    """

    hessian: AffineMatrix
    cost: sp.csr_array
    offset: np.ndarray
    matrix: AffineMatrix
    rhs: sp.csr_array
    cones: Cones
    primal: sp.csr_array  # from x to the stated variables, one after another
    dual: sp.csr_array  # from the rows' multipliers to those of the stated constraints


def cone_form(problem: cp.Problem, signature: Signature) -> ConeForm:
    """The cone program of `problem`, for θ as `signature` lays it out. The problem is left untouched."""
    plain, stand_ins = with_plain_variables(problem)
    # cvxpy needs a constraint, and the problem may have none.
    plain = cp.Problem(plain.objective, [*(c for c in plain.constraints if c.size), cp.Variable() == 0])
    try:
        data, chain, _ = canonical(with_plain_quadratic_forms(plain))
        _check_quadratic_forms(problem, in_hessian=True)
    except cp.error.DPPError:  # cvxpy's rules for parameters are wider where everything becomes a cone
        _check_quadratic_forms(problem, in_hessian=False)
        data, chain, _ = canonical(cp.Problem(plain.objective, plain.constraints), use_quad_obj=False)
    program = data[cp.settings.PARAM_PROB]
    n, m, sizes = program.x.size, program.constr_size, program.cone_dims
    if sizes.p3d or sizes.pnd:
        raise InputError(
            "Power cones have no derivative here. State the problem with second-order, exponential and "
            "semidefinite cones, as cvxpy's `power` and `geo_mean` do by default."
        )

    parameters = _parameter_map(problem, signature, program, chain.compose_param_id_map())
    # cvxpy's rows read  rhs - matrix·x ∈ cone,  stored as one column-major (m, n + 1) array a parameter.
    stacked = sp.coo_array(program.A)
    column, row = np.divmod(stacked.row.astype(np.int64), m)
    last, rest = column == n, column < n
    rhs = sp.csr_array((stacked.data[last], (row[last], stacked.col[last])), (m, stacked.shape[1]))
    matrix = _affine(row[rest], column[rest], stacked.col[rest], -stacked.data[rest], (m, n), parameters)
    stacked = sp.coo_array((1, parameters.shape[0])) if program.P is None else sp.coo_array(program.P)
    i, j = np.divmod(stacked.row.astype(np.int64), n)
    halves = np.append(i, j), np.append(j, i), np.tile(stacked.col, 2), np.tile(stacked.data / 2, 2)
    linear = sp.csr_array(program.q) @ parameters

    renamed = chain.compose_var_id_map()
    variables = [
        row_major(program.var_id_to_col[renamed.get(variable.id, [variable.id])[0]], variable.shape)
        for variable in stand_ins.values()
        if variable.size
    ]
    return ConeForm(
        hessian=_affine(*halves, (n, n), parameters),
        cost=linear[:n],
        offset=linear[[n]].toarray()[0],
        matrix=matrix,
        rhs=rhs @ parameters,
        cones=Cones(sizes.zero, sizes.nonneg, tuple(sizes.soc), tuple(sizes.psd), sizes.exp),
        primal=sp.eye_array(n, format="csr")[np.concatenate([np.zeros(0, dtype=int), *variables])],
        dual=_dual_map(problem, program, chain),
    )


def _affine(
    rows: np.ndarray,
    columns: np.ndarray,
    sources: np.ndarray,
    weights: np.ndarray,
    shape: tuple[int, int],
    parameters: sp.csr_array,
) -> AffineMatrix:
    places, entry = np.unique(rows * shape[1] + columns, return_inverse=True)
    values = sp.csr_array((weights, (entry, sources)), (len(places), parameters.shape[0])) @ parameters
    return AffineMatrix(places // shape[1], places % shape[1], values, shape)


def _parameter_map(
    problem: cp.Problem, signature: Signature, program: Any, renamed: dict[int, list[int]]
) -> sp.csr_array:
    """From t to cvxpy's own vector, which holds a symmetric parameter's upper triangle."""
    count = len(signature.lowest)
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
        places = np.r_[signature.parameters[parameter.name()].span].reshape(parameter.shape)
        sides = [places]
        if is_symmetric(parameter):  # each entry is the mean of two, so that the gradient is symmetric
            i, j = np.triu_indices(parameter.shape[-1])
            sides = [places[..., i, j], places[..., j, i]]
        rows += [start + np.arange(side.size) for side in sides]
        columns += [side.ravel(order="F") for side in sides]
    row = np.concatenate(rows)
    shape = program.total_param_size + 1, count + 1
    return sp.csr_array((1 / np.bincount(row)[row], (row, np.concatenate(columns))), shape)


def _dual_map(problem: cp.Problem, program: Any, chain: Any) -> sp.csr_array:
    blocks = consecutive_blocks((constraint.size,) for constraint in program.constraints)
    placed = {constraint.id: block for constraint, block in zip(program.constraints, blocks, strict=True)}
    renamed = chain.compose_constr_id_map()
    rows, weights = [np.zeros(0, dtype=int)], [np.zeros(0)]
    for constraint in problem.constraints:
        if not constraint.size:
            continue
        block, parts = placed[renamed.get(constraint.id, constraint.id)], constraint.dual_variables
        if isinstance(constraint, cp.constraints.PSD):  # triangles, with √2 off the diagonal
            side = constraint.shape[-1]
            i, j = np.indices((side, side)).reshape(2, -1)
            starts = np.arange(block.start, block.span.stop, side * (side + 1) // 2)
            high, low = np.maximum(i, j), np.minimum(i, j)
            rows.append((starts[:, None] + high * (high + 1) // 2 + low).ravel())
            weights.append(np.tile(np.where(i == j, 1.0, 0.5**0.5), len(starts)))
        else:
            rows.append(row_major(block.start, parts[0].shape if len(parts) == 1 else block.shape))
            weights.append(np.ones(len(rows[-1])))
    row = np.concatenate(rows)
    return sp.csr_array(
        (np.concatenate(weights), (np.arange(len(row)), row)), (len(row), program.constr_size)
    )


def _check_quadratic_forms(node: Any, in_hessian: bool) -> None:
    """To make a cone of xᵀPx, cvxpy drops the small pivots of P, although bad units can make them matter."""
    if isinstance(node, cp.Problem):
        _check_quadratic_forms(node.objective.expr, in_hessian)
        for constraint in node.constraints:
            _check_quadratic_forms(constraint, False)
        return
    if isinstance(node, QuadForm) and not (node.args[1].variables() or node.args[1].parameters()):
        P = sp.coo_array(node.args[1].value).toarray()
        check_convex(sp.csr_array(P if node.is_atom_convex() else -P))
        if not in_hessian and _loses_pivots(P):
            raise InputError(
                "A quad_form's matrix is too badly scaled to become a cone. Write the term as "
                "sum_squares(factor @ x), or bring the variables' units closer."
            )
    for argument in node.args:
        _check_quadratic_forms(argument, in_hessian and isinstance(node, AffAtom))


def _loses_pivots(P: np.ndarray) -> bool:
    scale, *factors = decomp_quad(P)
    convex, concave = (factor @ factor.T if factor.size else 0.0 for factor in factors)
    sizes = np.sqrt(np.abs(np.outer(P.diagonal(), P.diagonal())))
    return bool(((np.abs(scale * (convex - concave) - P) > _ROUNDING * sizes) & (sizes > 0)).any())
