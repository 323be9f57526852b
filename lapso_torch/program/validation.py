"""Which cvxpy problems can become layers, and what to tell the authors of the others."""

from collections import Counter
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.wraps import Wrap

from lapso_torch.errors import InputError
from lapso_torch.program.auxiliary import quadratic_forms, with_plain_quadratic_forms


def check_differentiable(problem: cp.Problem, gp: bool = False) -> None:
    """Refuse a problem that no back end can make a layer of. With `gp`, it must be a geometric program."""
    if not isinstance(problem, cp.Problem):
        raise InputError(f"Expected a cvxpy.Problem, got {type(problem).__name__}.")
    if not problem.variables():
        raise InputError("The problem has no variables. Decisions must be cvxpy.Variable objects.")
    if problem.is_mixed_integer():
        raise InputError(
            "The problem has integer variables, so it has no KKT conditions to differentiate. "
            "Relax them, or fix them by making them parameters."
        )
    if any(leaf.is_complex() for leaf in (*problem.variables(), *problem.parameters())):
        raise InputError("The problem has complex variables or parameters. Split them into real parts.")
    if gp:
        _check_geometric(problem)
    else:
        _check_convex(problem)
    if any(map(_holds_nan, problem.constants())):
        raise InputError("The problem's constants hold NaN. Replace it by a number.")
    for kind, leaves in (("parameter", problem.parameters()), ("variable", problem.variables())):
        for name, count in Counter(leaf.name() for leaf in leaves).items():
            if count > 1:
                raise InputError(f"{count} {kind}s are named {name!r}. Give each its own name.")


def _check_geometric(problem: cp.Problem) -> None:
    if not problem.is_dpp("dgp"):  # type: ignore[call-arg]
        raise InputError(
            "With gp=True the problem must follow cvxpy's DGP rules: `problem.is_dgp(dpp=True)` must hold. "
            "Declare its variables, and the parameters that are not exponents, with pos=True."
        )


def _check_convex(problem: cp.Problem) -> None:
    if not problem.is_dcp():
        if problem.is_dgp():
            raise InputError("The problem is not convex, but it is a geometric program. Pass gp=True.")
        raise InputError(
            "The problem is not convex by cvxpy's DCP rules. `problem.is_dcp()` must hold. Declare a "
            "parameter that weights a square with nonneg=True, and the matrix of a quad_form with PSD=True."
        )
    if not _is_dpp(problem) or _squares_a_parameter(problem.objective.expr):
        raise InputError(
            "The problem is not affine in its parameters (cvxpy's DPP rules). Compute products, quotients "
            "and powers of parameters in torch, and pass each result in as a parameter of its own. "
            "quad_form(x, P) with a parameter P must be a term of the objective. Anywhere else, write "
            "sum_squares(root @ x) and pass in P's root."
        )


def _is_dpp(problem: cp.Problem) -> bool:
    """The DPP rules, which allow a parameter matrix in those quadratic forms that go into the Hessian."""
    if problem.is_dpp():
        return True
    for form, in_hessian in quadratic_forms(problem):
        if form.args[1].parameters():
            _refuse_assumed_signs(form.args[1])
            if not in_hessian:  # cvxpy would freeze the matrix at its present value
                return False
    return with_plain_quadratic_forms(problem).is_dpp(quad_form_dpp="qp")  # type: ignore[call-arg]


def _refuse_assumed_signs(matrix: Any) -> None:
    """Each sample's parameters are checked against their declarations, and that must prove convexity."""
    if isinstance(matrix, Wrap) and matrix.parameters():
        inner = matrix.args[0]
        if (matrix.is_psd() and not inner.is_psd()) or (matrix.is_nsd() and not inner.is_nsd()):
            raise InputError(
                "psd_wrap and assume_PSD cannot vouch for a parameter's future values. Declare the "
                "parameter with PSD=True instead, so that each value is checked."
            )
    for argument in matrix.args:
        _refuse_assumed_signs(argument)


def _squares_a_parameter(expression: Any) -> bool:
    # cvxpy calls this DPP, but then freezes the term at the parameter's present value.
    if isinstance(expression, cp.Power) and expression.parameters() and not expression.variables():
        return True
    return any(map(_squares_a_parameter, expression.args))


def _holds_nan(constant: cp.Constant) -> bool:
    return bool(np.isnan(constant.value.data if sp.issparse(constant.value) else constant.value).any())
