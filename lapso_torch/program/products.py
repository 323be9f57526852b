"""A fault of early cvxpy 1.9 releases: their Python back ends drop terms of products such as (A @ p) @ x."""

from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import MulExpression


def loses_terms(problem: cp.Problem) -> bool:
    """Whether this cvxpy has the fault, and `problem` multiplies variables by a matrix made of parameters."""
    if not _has_the_fault():
        return False
    pending, seen = [problem.objective, *problem.constraints], set()
    while pending:
        if id(node := pending.pop()) not in seen:
            seen.add(id(node))
            pending += node.args
            sides: list[Any] = node.args if type(node) is MulExpression and node.variables() else []
            if any(side.args and side.parameters() and not side.variables() for side in sides):
                return True
    return False


@cache
def _has_the_fault() -> bool:
    problem = cp.Problem(cp.Minimize((np.ones((2, 2)) @ cp.Parameter(2)) @ cp.Variable(2, nonneg=True)))
    data, _, _ = problem.get_problem_data(cp.CLARABEL, canon_backend=cp.COO_CANON_BACKEND)
    return bool(data[cp.settings.PARAM_PROB].q.sum() != 4)
