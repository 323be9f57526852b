"""Plain variables that stand in for what cvxpy would pack, or would make no QP of."""

from typing import Any

import cvxpy as cp
from cvxpy.atoms.quad_form import QuadForm

SYMMETRIES = ("symmetric", "PSD", "NSD")
_STRUCTURES = (*SYMMETRIES, "diag", "sparsity", "hermitian")


def with_plain_quadratic_forms(problem: cp.Problem) -> cp.Problem:
    """cvxpy makes no QP of quad_form(x - target, P), so a variable stands in for such an argument."""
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


def is_symmetric(leaf: Any) -> bool:
    return any(leaf.attributes[name] for name in SYMMETRIES)


def is_structured(leaf: Any) -> bool:
    return any(leaf.attributes[name] for name in _STRUCTURES)


def with_plain_variables(problem: cp.Problem) -> tuple[cp.Problem, dict[str, cp.Variable]]:
    """cvxpy packs symmetric and sparse variables, so a plain copy stands in for each."""
    stand_ins, ties = {}, []
    for variable in problem.variables():
        stand_ins[variable.name()] = variable
        if is_structured(variable):
            stand_ins[variable.name()] = cp.Variable(variable.shape)
            ties.append(stand_ins[variable.name()] == variable)
    return cp.Problem(problem.objective, [*problem.constraints, *ties]), stand_ins
