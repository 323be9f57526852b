"""A compiled problem as plain arrays, for the solvers that are called directly."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy import settings as keys
from cvxpy.reductions.solution import Solution

from lapso_torch.errors import InputError
from lapso_torch.exact.milp.report import MilpStatus
from lapso_torch.exact.milp.request import constant_term


@dataclass(frozen=True, eq=False)
class Program:
    """minimize cost·x + offset, for lower ≤ x ≤ upper with the `whole` entries integer.

    rhs − matrix·x is 0 in the first `equalities` rows, and at least 0 up to row `linear`. The other rows
    form second-order cones, of the sizes in `cones`.
    """

    cost: np.ndarray
    offset: float
    matrix: sp.csr_array
    rhs: np.ndarray
    equalities: int
    linear: int
    cones: tuple[int, ...]
    lower: np.ndarray
    upper: np.ndarray
    whole: np.ndarray

    @classmethod
    def of(cls, data: dict[str, Any], inverse: Any) -> "Program":
        """From what cvxpy's `get_problem_data` gives."""
        cost, rhs, dims, matrix = data[keys.C], data[keys.B], data["dims"], sp.csr_array(data[keys.A])
        lower, upper = (
            np.full(cost.size, far) if data.get(key) is None else np.array(data[key], dtype=float)
            for key, far in ((keys.LOWER_BOUNDS, -np.inf), (keys.UPPER_BOUNDS, np.inf))
        )
        if not np.isfinite(cost).all() or any(np.isnan(x).any() for x in (matrix.data, rhs, lower, upper)):
            raise InputError(
                "The problem holds NaN, or an infinite cost. Check its constants and parameters."
            )
        binary = np.array(list(data[keys.BOOL_IDX]), dtype=np.int32)
        lower[binary], upper[binary] = np.maximum(lower[binary], 0), np.minimum(upper[binary], 1)
        whole = np.union1d(binary, list(data[keys.INT_IDX])).astype(np.int32)
        rows = dims.zero, dims.zero + dims.nonneg, tuple(dims.soc)
        return cls(cost, constant_term(inverse), matrix, rhs, *rows, lower, upper, whole)


class Answer(NamedTuple):
    """How the solve of a `Program` ended."""

    status: MilpStatus
    bound: float = math.nan
    point: np.ndarray | None = None


def columns_of(variables: Any, data: dict[str, Any], chain: Any) -> dict[cp.Variable, slice]:
    """Where the variables lie, in column-major order. Symmetric and sparse ones are left out."""
    stacked, renamed, columns = data[keys.PARAM_PROB], chain.compose_var_id_map(), {}
    for variable in variables:
        identity = renamed.get(variable.id, [variable.id])[0]
        if identity in stacked.id_to_var and stacked.id_to_var[identity].size == variable.size:
            first = stacked.var_id_to_col[identity]
            columns[variable] = slice(first, first + variable.size)
    return columns


def solution_at(
    point: np.ndarray, status: MilpStatus, problem: cp.Problem, data: dict[str, Any], chain: Any, inverse: Any
) -> Solution:
    """`point` in the variables of the user's problem."""
    label = keys.OPTIMAL if status is MilpStatus.OPTIMAL else keys.USER_LIMIT
    value = data[keys.C] @ point + constant_term(inverse)
    solution = Solution(label, value, {data[keys.PARAM_PROB].x.id: point}, None, {})
    for reduction, memory in reversed(list(zip(chain.reductions[:-1], inverse[:-1], strict=True))):
        solution = reduction.invert(solution, memory)
    solution.dual_vars = {}
    # cvxpy rounds the integers once any variable has an attribute, which would falsify a relaxation.
    integers = [v for v in problem.variables() if v.attributes["boolean"] or v.attributes["integer"]]
    for variable, columns in columns_of(integers, data, chain).items():
        solution.primal_vars[variable.id] = point[columns].reshape(variable.shape, order="F")
    return solution
