"""The parametric cone program of a problem that lies outside the standard form."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.quad_form import decomp_quad

from lapso_torch.errors import InputError
from lapso_torch.program.auxiliary import quadratic_forms, with_plain_quadratic_forms, with_plain_variables
from lapso_torch.program.extract import canonical, check_convex_terms, problem_data, row_major
from lapso_torch.program.form import AffineMatrix, Signature
from lapso_torch.program.signature import consecutive_blocks

_ROUNDING = 1e-6  # of a matrix, which may have been computed in float32


class Cones(NamedTuple):
    """The rows' cones, in Clarabel's order and conventions."""

    zero: int
    nonnegative: int
    second_order: tuple[int, ...] = ()  # rows of each
    semidefinite: tuple[int, ...] = ()  # the side of each
    exponential: int = 0
    power: tuple[tuple[float, ...], ...] = ()  # the exponents α of each cone  Π x^α ≥ |z|

    @property
    def linear(self) -> int:
        return self.zero + self.nonnegative

    @property
    def curved_sizes(self) -> list[int]:
        """The rows of each cone after the linear ones."""
        triangles = [side * (side + 1) // 2 for side in self.semidefinite]
        return [
            *self.second_order,
            *triangles,
            *[3] * self.exponential,
            *(len(alpha) + 1 for alpha in self.power),
        ]


@dataclass(frozen=True, eq=False)
class ConeForm:
    """A cone program whose data are affine in the parameters θ.

    With t = (θ, 1):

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
    n, sizes = program.x.size, program.cone_dims
    power = tuple(tuple(np.divide(a, sum(a))) for a in [*([a, 1 - a] for a in sizes.p3d), *sizes.pnd])
    renamed = chain.compose_var_id_map()
    variables = [
        row_major(program.var_id_to_col[renamed.get(variable.id, [variable.id])[0]], variable.shape)
        for variable in stand_ins.values()
        if variable.size
    ]
    return ConeForm(
        *problem_data(problem, signature.parameters, program, chain),
        cones=Cones(sizes.zero, sizes.nonneg, tuple(sizes.soc), tuple(sizes.psd), sizes.exp, power),
        primal=sp.eye_array(n, format="csr")[np.concatenate([np.zeros(0, dtype=int), *variables])],
        dual=_dual_map(problem, program, chain),
    )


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


def _check_quadratic_forms(problem: cp.Problem, in_hessian: bool) -> None:
    """To make a cone of xᵀPx, cvxpy drops the small pivots of P, although bad units can make them matter."""
    check_convex_terms(problem)
    for form, stays_quadratic in quadratic_forms(problem, in_hessian):
        if stays_quadratic:
            continue
        if form.args[1].parameters():
            raise InputError(
                "This problem's quadratic cost must become a cone, so its matrix cannot be a parameter. "
                "Write sum_squares(root @ x), and pass in the matrix's root."
            )
        if _loses_pivots(sp.coo_array(form.args[1].value).toarray()):
            raise InputError(
                "A quad_form's matrix is too badly scaled to become a cone. Write the term as "
                "sum_squares(factor @ x), or bring the variables' units closer."
            )


def _loses_pivots(P: np.ndarray) -> bool:
    scale, *factors = decomp_quad(P)
    convex, concave = (factor @ factor.T if factor.size else 0.0 for factor in factors)
    sizes = np.sqrt(np.abs(np.outer(P.diagonal(), P.diagonal())))
    return bool(((np.abs(scale * (convex - concave) - P) > _ROUNDING * sizes) & (sizes > 0)).any())
