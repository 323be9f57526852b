"""What differs between mixed-integer solvers: option names, statuses, and where the bound is found."""

import math
from collections.abc import Callable, Mapping
from importlib.util import find_spec
from typing import Any, NamedTuple

import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse as sp
from cvxpy import settings as keys
from cvxpy.reductions.solution import Solution
from numpy.typing import NDArray

from lapso_torch.errors import InputError
from lapso_torch.exact.milp.report import MilpStatus


class Request(NamedTuple):
    gap: float
    time_limit: float | None
    verbose: bool
    options: Mapping[str, Any]
    start: NDArray[np.float64] | None

    def named(self, gap: str, time_limit: str) -> dict[str, Any]:
        """All options, under one solver's names."""
        limit = {} if self.time_limit is None else {time_limit: float(self.time_limit)}
        return {gap: float(self.gap), **limit, **self.options}


class Outcome(NamedTuple):
    status: MilpStatus
    bound: float  # for the minimization that the solver saw, with the constant
    solution: Solution | None  # in the variables of the user's problem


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


def _highs_model(data: dict[str, Any]) -> highspy.Highs:
    cost, right = data[keys.C], data[keys.B]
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


def _run_highs(problem: cp.Problem, data: dict[str, Any], chain: Any, inverse: Any, ask: Request) -> Outcome:
    # cvxpy's own interface takes no start, and measures the gap without the objective's constant.
    highs = _highs_model(data)
    highs.changeObjectiveOffset(_constant(inverse))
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
        status = _at_limit(info.primal_solution_status == highspy.kSolutionStatusFeasible)
    # Stopped before its search has begun, HiGHS leaves a 0 here, which bounds nothing.
    searched = problem.is_mixed_integer() and (info.mip_dual_bound != 0 or status is MilpStatus.OPTIMAL)
    bound = info.mip_dual_bound if searched else math.nan
    if status not in (MilpStatus.OPTIMAL, MilpStatus.BEST_FOUND):
        return Outcome(status, bound if status is MilpStatus.NO_SOLUTION else math.nan, None)
    point = {data[keys.PARAM_PROB].x.id: np.array(highs.getSolution().col_value)}
    label = keys.OPTIMAL if status is MilpStatus.OPTIMAL else keys.USER_LIMIT
    solution = Solution(label, info.objective_function_value, point, {}, {})
    for reduction, memory in reversed(list(zip(chain.reductions[:-1], inverse[:-1], strict=True))):
        solution = reduction.invert(solution, memory)
    return Outcome(status, bound, solution)


def _constant(inverse: Any) -> float:
    """The objective's constant term, which cvxpy keeps from the solver."""
    return float(inverse[-1][keys.OFFSET])


def _at_limit(found: bool) -> MilpStatus:
    return MilpStatus.BEST_FOUND if found else MilpStatus.NO_SOLUTION


def _through_cvxpy(problem: cp.Problem, data: Any, chain: Any, ask: Request, options: dict[str, Any]) -> Any:
    try:
        return chain.solve_via_data(problem, data, False, ask.verbose, options)
    except Exception as error:  # each solver has error classes of its own, for licences and options
        raise InputError(f"{chain.solver.name()} could not start: {error}") from error


def _run_scip(problem: cp.Problem, data: dict[str, Any], chain: Any, inverse: Any, ask: Request) -> Outcome:
    # cvxpy drops rows without variables on the way to SCIP, even one that reads 0 ≤ −1.
    equalities, linear = data["dims"].zero, data["dims"].zero + data["dims"].nonneg
    constant = np.where(abs(data[keys.A]).sum(axis=1) == 0, data[keys.B], 0.0)
    if (constant[:linear] < -1e-9).any() or (constant[:equalities] > 1e-9).any():
        return Outcome(MilpStatus.INFEASIBLE, math.nan, None)
    raw = _through_cvxpy(problem, data, chain, ask, {"scip_params": ask.named("limits/gap", "limits/time")})
    model = raw["model"]
    status = {
        "optimal": MilpStatus.OPTIMAL,
        "gaplimit": MilpStatus.OPTIMAL,
        "infeasible": MilpStatus.INFEASIBLE,
        "unbounded": MilpStatus.UNBOUNDED,
        "inforunbd": MilpStatus.INFEASIBLE_OR_UNBOUNDED,
        "unknown": MilpStatus.FAILED,
    }.get(model.getStatus(), _at_limit(model.getNSols() > 0))
    if status not in (MilpStatus.OPTIMAL, MilpStatus.BEST_FOUND):
        return Outcome(status, math.nan, None)
    raw["status"] = keys.OPTIMAL if status is MilpStatus.OPTIMAL else keys.USER_LIMIT
    bound = (
        -math.inf if model.isInfinity(-model.getDualbound()) else model.getDualbound() + _constant(inverse)
    )
    return Outcome(status, bound, chain.invert(raw, inverse))


def _run_gurobi(problem: cp.Problem, data: dict[str, Any], chain: Any, inverse: Any, ask: Request) -> Outcome:
    raw = _through_cvxpy(problem, data, chain, ask, ask.named("MIPGap", "TimeLimit"))
    model = raw["model"]
    status = {
        2: MilpStatus.OPTIMAL,
        3: MilpStatus.INFEASIBLE,
        4: MilpStatus.INFEASIBLE_OR_UNBOUNDED,
        5: MilpStatus.UNBOUNDED,
        12: MilpStatus.FAILED,
    }.get(model.Status, _at_limit(model.SolCount > 0))
    if status not in (MilpStatus.OPTIMAL, MilpStatus.BEST_FOUND):
        return Outcome(status, math.nan, None)
    return Outcome(
        status, getattr(model, "ObjBound", math.nan) + _constant(inverse), chain.invert(raw, inverse)
    )


def _run_mosek(problem: cp.Problem, data: dict[str, Any], chain: Any, inverse: Any, ask: Request) -> Outcome:
    options = ask.named("MSK_DPAR_MIO_TOL_REL_GAP", "MSK_DPAR_OPTIMIZER_MAX_TIME")
    raw = _through_cvxpy(problem, data, chain, ask, {"mosek_params": options})
    bound = math.nan
    if "task" in raw and problem.is_mixed_integer():  # read before cvxpy closes the task
        import mosek

        distance = raw["task"].getdouinf(mosek.dinfitem.mio_obj_abs_gap)
        bound = -distance if distance >= 0 else math.nan
    solution = chain.invert(raw, inverse)
    status = {
        keys.OPTIMAL: MilpStatus.OPTIMAL,
        keys.OPTIMAL_INACCURATE: MilpStatus.BEST_FOUND,
        keys.INFEASIBLE: MilpStatus.INFEASIBLE,
        keys.UNBOUNDED: MilpStatus.UNBOUNDED,
    }.get(solution.status, MilpStatus.FAILED if ask.time_limit is None else MilpStatus.NO_SOLUTION)
    if status not in (MilpStatus.OPTIMAL, MilpStatus.BEST_FOUND):
        return Outcome(status, math.nan, None)
    sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
    return Outcome(status, sign * solution.opt_val + bound, solution)


class Solver(NamedTuple):
    package: str
    run: Callable[[cp.Problem, dict[str, Any], Any, Any, Request], Outcome]

    def require_installed(self) -> None:
        if find_spec(self.package) is None:
            raise InputError(
                f"This solver needs the package {self.package}, which is not installed. "
                f"Run `pip install {self.package}`, or use solver='highs'."
            )


SOLVERS = {
    "highs": Solver("highspy", _run_highs),
    "scip": Solver("pyscipopt", _run_scip),
    "gurobi": Solver("gurobipy", _run_gurobi),
    "mosek": Solver("mosek", _run_mosek),
}
