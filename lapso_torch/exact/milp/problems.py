"""Small operations on cvxpy problems, for searches that solve several in the same variables."""

from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from lapso_torch.errors import InputError

Values = dict[cp.Variable, Any]
_REARRANGING = ("index", "special_index", "transpose", "reshape", "Vstack", "Hstack")


def check_problem(problem: cp.Problem) -> None:
    if not isinstance(problem, cp.Problem):
        raise InputError(f"Expected a cvxpy.Problem, got {type(problem).__name__}.")


def constrained(problem: cp.Problem, constraints: Iterable[cp.Constraint]) -> cp.Problem:
    return cp.Problem(problem.objective, [*problem.constraints, *constraints])


def sense(problem: cp.Problem) -> int:
    """The factor that turns the objective into one to minimize."""
    return -1 if isinstance(problem.objective, cp.Maximize) else 1


def with_cost(problem: cp.Problem, cost: cp.Expression, constraints: Iterable[cp.Constraint]) -> cp.Problem:
    """`problem` with a further cost, which a maximization pays too, and further constraints."""
    objective = type(problem.objective)(problem.objective.expr + sense(problem) * cost)
    return cp.Problem(objective, [*problem.constraints, *constraints])


def values_of(problem: cp.Problem) -> Values:
    return {variable: variable.value for variable in problem.variables()}


def restore(problem: cp.Problem, values: Mapping[cp.Variable, Any]) -> None:
    """Put `values` into the problem's variables. Those without one get None."""
    for variable in problem.variables():
        variable.save_value(values.get(variable))


def whole_variables(part: cp.Problem | cp.Constraint) -> list[cp.Variable]:
    """The variables whose entries are all binary or integer."""
    return [v for v in part.variables() if v.attributes["boolean"] is True or v.attributes["integer"] is True]


def is_binary(values: Any) -> bool:
    """Whether every entry is an entry of a boolean variable."""
    if isinstance(values, cp.Variable):
        return values.attributes["boolean"] is True
    return type(values).__name__ in _REARRANGING and all(map(is_binary, values.args))


def with_fixed_integers(problem: cp.Problem) -> cp.Problem:
    """`problem` with its binary and integer variables fixed at their present values, rounded."""
    return constrained(problem, [v == np.round(np.array(v.value)) for v in whole_variables(problem)])
