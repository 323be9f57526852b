"""Auxiliary variables for the expressions that cvxpy would pack, or would not turn into a QP."""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.expressions.leaf import Leaf

_SYMMETRIES = ("symmetric", "PSD", "NSD")
_STRUCTURES = (*_SYMMETRIES, "diag", "sparsity", "hermitian")


def with_plain_quadratic_forms(problem: cp.Problem) -> cp.Problem:
    """Give quad_form(x - target, P) an auxiliary variable as its argument, or cvxpy makes no QP of it."""
    ties = []

    def rewritten(node: Any) -> Any:
        if isinstance(node, QuadForm) and node.args[0].parameters():
            stand_in = cp.Variable(node.args[0].shape)
            ties.append(stand_in == node.args[0])
            return node.copy([stand_in, node.args[1]])
        before, arguments = len(ties), [rewritten(argument) for argument in node.args]
        return node.copy(arguments) if len(ties) > before else node

    objective = rewritten(problem.objective)
    return cp.Problem(objective, [*problem.constraints, *ties]) if ties else problem


def quadratic_forms(node: Any, in_hessian: bool = True) -> Iterator[tuple[QuadForm, bool]]:
    """Each `quad_form` of a problem, and whether it is a term of the objective rather than part of a cone."""
    if isinstance(node, cp.Problem):
        yield from quadratic_forms(node.objective.expr, in_hessian)
        for constraint in node.constraints:
            yield from quadratic_forms(constraint, False)
        return
    if isinstance(node, QuadForm) and not node.args[1].variables():
        yield node, in_hessian
    for argument in node.args:
        yield from quadratic_forms(argument, in_hessian and isinstance(node, AffAtom))


def is_symmetric(leaf: Leaf) -> bool:
    """Whether a variable or parameter is declared symmetric, PSD or NSD."""
    return any(leaf.attributes[name] for name in _SYMMETRIES)


def _is_structured(leaf: Leaf) -> bool:
    return any(leaf.attributes[name] for name in _STRUCTURES)


def with_plain_variables(problem: cp.Problem) -> tuple[cp.Problem, dict[str, cp.Variable]]:
    """Give each symmetric or sparse variable, which cvxpy would pack, a plain copy to be read by name."""
    stand_ins, ties = {}, []
    for variable in problem.variables():
        stand_ins[variable.name()] = variable
        if _is_structured(variable):
            stand_ins[variable.name()] = cp.Variable(variable.shape)
            ties.append(stand_ins[variable.name()] == variable)
    return cp.Problem(problem.objective, [*problem.constraints, *ties]), stand_ins
