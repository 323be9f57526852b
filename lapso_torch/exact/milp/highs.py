"""HiGHS, called directly: cvxpy's interface takes no start, and measures the gap without the constant."""

import math
from typing import Any

import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse as sp
from cvxpy import settings as keys
from cvxpy.reductions.solution import Solution
from numpy.typing import NDArray

from lapso_torch.errors import InputError
from lapso_torch.exact.milp.report import MilpStatus
from lapso_torch.exact.milp.request import Outcome, Request, at_limit, constant_term


def load_highs(
    matrix: sp.sparray,
    rows: tuple[NDArray[np.float64], NDArray[np.float64]],
    columns: tuple[NDArray[np.float64], NDArray[np.float64]],
) -> highspy.Highs:
    """A silent HiGHS holding rows[0] ≤ matrix·x ≤ rows[1] and columns[0] ≤ x ≤ columns[1], with no cost."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    by_row = sp.csr_array(matrix)
    statuses = (
        highs.addVars(by_row.shape[1], *columns),
        highs.addRows(by_row.shape[0], *rows, by_row.nnz, by_row.indptr[:-1], by_row.indices, by_row.data),
    )
    if highspy.HighsStatus.kError in statuses:
        raise InputError("HiGHS refused the problem's numbers. Look for NaN and for coefficients above 1e15.")
    return highs


_HIGHS_VERDICTS = {
    "kOptimal": MilpStatus.OPTIMAL,
    "kInfeasible": MilpStatus.INFEASIBLE,
    "kUnbounded": MilpStatus.UNBOUNDED,
    "kUnboundedOrInfeasible": MilpStatus.INFEASIBLE_OR_UNBOUNDED,
}
_HIGHS_LIMITS = ("Limit", "Interrupt", "kObjectiveBound", "kObjectiveTarget")
_TINY_COST = 1e-3
_DROPPED = 1e-9  # HiGHS takes a smaller coefficient for 0


def _highs_model(data: dict[str, Any], cost: NDArray[np.float64]) -> highspy.Highs:
    right = data[keys.B]
    lower = np.full(cost.size, -np.inf) if data[keys.LOWER_BOUNDS] is None else data[keys.LOWER_BOUNDS].copy()
    upper = np.full(cost.size, np.inf) if data[keys.UPPER_BOUNDS] is None else data[keys.UPPER_BOUNDS].copy()
    if not np.isfinite(cost).all() or any(
        np.isnan(x).any() for x in (data[keys.A].data, right, lower, upper)
    ):
        raise InputError("The problem holds NaN, or an infinite cost. Check its constants and parameters.")
    binary = np.array(data[keys.BOOL_IDX], dtype=np.int32)
    lower[binary], upper[binary] = np.maximum(lower[binary], 0), np.minimum(upper[binary], 1)
    left = np.where(np.arange(right.size) < data["dims"].zero, right, -np.inf)
    highs = load_highs(data[keys.A], (left, right), (lower, upper))
    highs.changeColsCost(cost.size, np.arange(cost.size, dtype=np.int32), cost)
    whole = np.union1d(binary, data[keys.INT_IDX]).astype(np.int32)
    highs.changeColsIntegrality(whole.size, whole, np.ones(whole.size, dtype=np.uint8))
    return highs


def run_highs(problem: cp.Problem, data: dict[str, Any], chain: Any, inverse: Any, ask: Request) -> Outcome:
    # HiGHS's tolerances are absolute, so it would call any point optimal if all costs are tiny.
    largest = np.abs(data[keys.C]).max(initial=0.0)
    unit = float(largest) if 0 < largest < _TINY_COST else 1.0
    highs = _highs_model(data, data[keys.C] / unit)
    highs.changeObjectiveOffset(constant_term(inverse) / unit)
    for name, value in {"output_flag": ask.verbose, **ask.named("mip_rel_gap", "time_limit")}.items():
        if highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise InputError(f"HiGHS has no option {name!r} that takes {value!r}. See its list of options.")
    if ask.start is not None:
        given = np.flatnonzero(np.isfinite(ask.start)).astype(np.int32)
        highs.setSolution(given.size, given, ask.start[given])
    highs.run()

    info, verdict = highs.getInfo(), highs.getModelStatus().name
    status = _HIGHS_VERDICTS.get(verdict, MilpStatus.FAILED)
    if verdict.endswith(_HIGHS_LIMITS):
        status = at_limit(info.primal_solution_status == highspy.kSolutionStatusFeasible)
    # Stopped before its search has begun, HiGHS leaves a 0 here, which bounds nothing.
    searched = problem.is_mixed_integer() and not ask.options.get("solve_relaxation")
    searched = searched and (info.mip_dual_bound != 0 or status is MilpStatus.OPTIMAL)
    bound = unit * info.mip_dual_bound if searched else math.nan
    if not status.has_solution:
        return Outcome(status, bound if status is MilpStatus.NO_SOLUTION else math.nan, None)
    point = np.array(highs.getSolution().col_value)
    if _dropped_terms_matter(data[keys.A], point):
        return Outcome(MilpStatus.FAILED, math.nan, None)
    label = keys.OPTIMAL if status is MilpStatus.OPTIMAL else keys.USER_LIMIT
    solution = Solution(
        label, unit * info.objective_function_value, {data[keys.PARAM_PROB].x.id: point}, {}, {}
    )
    for reduction, memory in reversed(list(zip(chain.reductions[:-1], inverse[:-1], strict=True))):
        solution = reduction.invert(solution, memory)
    return Outcome(status, bound, solution)


def _dropped_terms_matter(matrix: sp.sparray, point: NDArray[np.float64]) -> bool:
    dropped = matrix.copy()
    dropped.data[np.abs(dropped.data) > _DROPPED] = 0
    return bool((np.abs(dropped @ point) > 1e-4).any())
