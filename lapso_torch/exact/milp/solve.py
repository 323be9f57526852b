"""Solve a mixed-integer cvxpy problem, and say how good the answer is."""

import math
import time
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solution import Solution
from numpy.typing import ArrayLike, NDArray

from lapso_torch.errors import InputError
from lapso_torch.exact.milp.problems import (
    Values,
    check_problem,
    restore,
    sense,
    values_of,
    whole_variables,
    with_cost,
    with_fixed_integers,
)
from lapso_torch.exact.milp.program import columns_of
from lapso_torch.exact.milp.report import MilpReport, MilpStatus
from lapso_torch.exact.milp.request import Request
from lapso_torch.exact.milp.settings import Clock, MilpSettings, strict, without_search
from lapso_torch.exact.milp.solvers import SOLVERS

Start = Mapping[cp.Variable, ArrayLike]
_ROUNDING = 1e-5  # of an objective: the solvers' tolerances
_VIOLATION = 1e-4  # by which whole integers may break a constraint


def solve_milp(
    problem: cp.Problem,
    settings: MilpSettings | None = None,
    *,
    start: Start | None = None,
) -> MilpReport:
    """Solve a mixed-integer problem, and leave the solution in its variables' `.value`.

    Args:
        problem: a cvxpy problem that is convex apart from its integers.
        settings: the solver and its limits; by default HiGHS, to a gap of 0.01%.
        start: values for some or all variables, with NaN for entries left open. HiGHS completes a partial
            start and drops an infeasible one. The other solvers ignore it.

    Returns:
        The report. Infeasibility and limits are statuses, not errors, and without a solution the variables
        hold None. `report.require_solution()` makes that an error.

    Raises:
        InputError: for a problem or an option that the solver does not take, or a parameter without a value.

    Examples:
        >>> import cvxpy as cp
        >>> from lapso_torch.exact import solve_milp
        >>> take = cp.Variable(3, boolean=True)
        >>> solve_milp(cp.Problem(cp.Maximize(take @ [6, 5, 4]), [take @ [5, 3, 3] <= 6])).objective
        9.0
    """
    clock = Clock(settings)
    report, unit = _solve(problem, clock.settings, start)
    if report.has_solution and _rounding_breaks_a_row(problem):
        report = _with_whole_integers(problem, report, clock, start, unit)
    return replace(report, seconds=clock.elapsed)


def solve_unchecked(problem: cp.Problem, settings: MilpSettings, *, start: Start | None = None) -> MilpReport:
    """`solve_milp` without its check of the integers, for callers that check the result themselves."""
    return _solve(problem, settings, start)[0]


def _solve(problem: cp.Problem, settings: MilpSettings, start: Start | None) -> tuple[MilpReport, float]:
    """Also gives the objective's unit in the solver."""
    began = time.perf_counter()
    data, chain, inverse = compile_problem(problem, settings.solver)
    if settings.solver in ("gurobi", "mosek") and problem.is_mixed_integer():
        # cvxpy keeps the objective's constant from these solvers, which would measure the gap without it.
        constant = float(data[cp.settings.PARAM_PROB].apply_parameters()[1])
        if constant:
            one = cp.Variable()
            data, chain, inverse = compile_problem(
                with_cost(problem, constant * (one - 1), [one == 1]), settings.solver
            )
    columns = _start_columns(problem, data, chain, start) if start else None
    request = Request(settings.gap, settings.time_limit, settings.verbose, settings.options, columns)
    status, bound, solution, unit = SOLVERS[settings.solver].run(problem, data, chain, inverse, request)
    if status.has_solution:
        problem.unpack(solution)
    else:
        leave_solution(problem, status, {})
    objective = float(problem.value) if status.has_solution else math.nan
    continuous = status is MilpStatus.OPTIMAL and not problem.is_mixed_integer()
    bound = objective if continuous else sense(problem) * bound
    stacked = data[cp.settings.PARAM_PROB].x
    binaries = len(stacked.boolean_idx) + len(stacked.integer_idx)
    report = MilpReport(status, objective, bound, time.perf_counter() - began, binaries, settings.solver)
    return _checked_against_bound(report, settings, unit), unit


def leave_solution(problem: cp.Problem, status: MilpStatus, values: Values) -> None:
    """Replace what an earlier solve left in the problem: its values, and cvxpy's own status."""
    label = status.value if status.value in (cp.OPTIMAL, *cp.settings.INF_OR_UNB) else cp.settings.USER_LIMIT
    problem.unpack(Solution(label, None, {v.id: values.get(v) for v in problem.variables()}, {}, {}))


def _checked_against_bound(report: MilpReport, settings: MilpSettings, unit: float) -> MilpReport:
    """A solution is optimal only if its bound shows that, whatever the solver stopped for."""
    allowed = settings.gap * abs(report.objective) + _ROUNDING * (unit + abs(report.objective))
    unproved = report.status is MilpStatus.OPTIMAL and abs(report.objective - report.bound) > allowed
    return replace(report, status=MilpStatus.BEST_FOUND) if unproved else report


def _rounding_breaks_a_row(problem: cp.Problem) -> bool:
    """Round the integers. Gives whether that breaks a constraint, as when a binary of 1e-6 opened a big M."""
    rounded = {variable: np.round(np.array(variable.value)) for variable in whole_variables(problem)}
    restore(problem, values_of(problem) | rounded)
    return any(
        np.max(c.violation()) > _VIOLATION for c in problem.constraints if c.size and whole_variables(c)
    )


def _with_whole_integers(
    problem: cp.Problem, unrounded: MilpReport, clock: Clock, start: Start | None, unit: float
) -> MilpReport:
    """Solve with the integers fixed at whole values. If that loses the proof, search again more strictly."""
    fixed = solve_unchecked(with_fixed_integers(problem), without_search(clock.settings))
    report = _checked_against_bound(replace(unrounded, objective=fixed.objective), clock.settings, unit)
    if fixed.has_solution and (report.status is MilpStatus.OPTIMAL or clock.left <= 0):
        return report
    values = values_of(problem)
    again = solve_unchecked(problem, strict(clock.share(1)), start=values if fixed.has_solution else start)
    worse = sense(problem) * (again.objective - fixed.objective) > _VIOLATION * unit
    if again.has_solution and not worse and not _rounding_breaks_a_row(problem):
        return again
    if fixed.has_solution:
        leave_solution(problem, report.status, values)
        return report
    status = MilpStatus.FAILED if again.has_solution else again.status
    leave_solution(problem, status, {})
    return replace(again, status=status, objective=math.nan, bound=math.nan)


def solve_relaxation(problem: cp.Problem, settings: MilpSettings) -> MilpReport:
    """Solve a linear `problem` with HiGHS as if its integers were continuous. Its optimum is then `bound`."""
    report = solve_unchecked(
        problem, replace(settings, options={**settings.options, "solve_relaxation": True})
    )
    if report.status is MilpStatus.OPTIMAL:
        return replace(report, bound=report.objective)
    return replace(report, status=MilpStatus.NO_SOLUTION, objective=math.nan, bound=math.nan)


def compile_problem(problem: cp.Problem, solver: str) -> tuple[dict[str, Any], Any, list[Any]]:
    """Check `problem`, and return its data, reduction chain and inverse data for a solver."""
    check_problem(problem)
    unset = [parameter.name() for parameter in problem.parameters() if parameter.value is None]
    if unset:
        raise InputError(f"Give these parameters a value before solving: {', '.join(unset)}.")
    if not problem.variables():
        raise InputError("The problem has no variables, so there is nothing to solve.")
    if not problem.is_dcp():
        raise InputError("The problem is not convex apart from its integers. See cvxpy's DCP rules.")
    try:
        # The conic form has the same layout for every solver. Parameters are compiled as constants,
        # which is faster for a problem that is solved once.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*Defaulting to the SCIPY backend")  # which is as good
            return problem.get_problem_data(
                solver.upper(), ignore_dpp=True, solver_opts={"use_quad_obj": False}
            )
    except cp.SolverError as error:
        raise InputError(
            f"{solver} cannot solve this kind of problem. HiGHS takes linear costs and constraints only; "
            "for quadratic ones use solver='scip', 'gurobi' or 'mosek'."
        ) from error


def _start_columns(
    problem: cp.Problem, data: dict[str, Any], chain: Any, start: Start
) -> NDArray[np.float64]:
    """The start in the solver's column order, NaN where it proposes nothing."""
    known = {variable.id for variable in problem.variables()}
    for variable, proposed in start.items():
        if getattr(variable, "id", None) not in known:
            raise InputError(f"start names {variable}, which is not a variable of this problem.")
        if np.shape(proposed) != variable.shape:
            shapes = f"{tuple(np.shape(proposed))}, not {variable.shape}"
            raise InputError(f"start for {variable.name()} has shape {shapes}.")
    columns = np.full(data[cp.settings.PARAM_PROB].x.size, np.nan)
    for variable, span in columns_of(start, data, chain).items():
        columns[span] = np.asarray(start[variable], dtype=float).ravel(order="F")
    return columns
