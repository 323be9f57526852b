"""Solve a mixed-integer cvxpy problem, and say how good the answer is."""

import math
import time
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from lapso_torch.errors import InputError
from lapso_torch.exact.milp.report import MilpReport, MilpStatus
from lapso_torch.exact.milp.settings import MilpSettings
from lapso_torch.exact.milp.solvers import SOLVERS, Request


def solve_milp(
    problem: cp.Problem,
    settings: MilpSettings | None = None,
    *,
    start: Mapping[cp.Variable, ArrayLike] | None = None,
) -> MilpReport:
    """Solve `problem`, leaving the solution in its variables' `.value` (None if there is none).

    Infeasibility and limits are statuses, not errors; `report.require_solution()` makes them errors.
    `start` proposes values for some or all variables, with NaN for entries left open. HiGHS completes a
    partial start and drops an infeasible one; the other solvers ignore it.
    """
    began = time.perf_counter()
    settings = settings or MilpSettings()
    solver = SOLVERS[settings.solver]
    data, chain, inverse = _compile(problem, settings.solver)
    columns = _start_columns(problem, data, chain, start) if start else None
    request = Request(settings.gap, settings.time_limit, settings.verbose, settings.options, columns)
    status, bound, solution = solver.run(problem, data, chain, inverse, request)

    objective = math.nan
    if status in (MilpStatus.OPTIMAL, MilpStatus.BEST_FOUND):
        problem.unpack(solution)
        objective = float(problem.value)
    else:
        for variable in problem.variables():
            variable.value = None
    if isinstance(problem.objective, cp.Maximize):
        bound = -bound
    if status is MilpStatus.OPTIMAL and not problem.is_mixed_integer():
        bound = objective
    stacked = data[cp.settings.PARAM_PROB].x
    binaries = len(stacked.boolean_idx) + len(stacked.integer_idx)
    return MilpReport(status, objective, bound, time.perf_counter() - began, binaries, settings.solver)


def solve_relaxation(problem: cp.Problem, settings: MilpSettings) -> MilpReport:
    """Solve a linear `problem` with HiGHS as if its integers were continuous. Its optimum is then `bound`."""
    report = solve_milp(problem, replace(settings, options={**settings.options, "solve_relaxation": True}))
    if report.status is MilpStatus.OPTIMAL:
        return replace(report, bound=report.objective)
    return replace(report, status=MilpStatus.NO_SOLUTION, objective=math.nan, bound=math.nan)


def _compile(problem: cp.Problem, solver: str) -> tuple[dict[str, Any], Any, list[Any]]:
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
    problem: cp.Problem, data: dict[str, Any], chain: Any, start: Mapping[cp.Variable, ArrayLike]
) -> NDArray[np.float64]:
    """The start in the solver's column order, NaN where it proposes nothing."""
    program = data[cp.settings.PARAM_PROB]
    known = {variable.id for variable in problem.variables()}
    renamed = chain.compose_var_id_map()
    columns = np.full(program.x.size, np.nan)
    for variable, proposed in start.items():
        if getattr(variable, "id", None) not in known:
            raise InputError(f"start names {variable}, which is not a variable of this problem.")
        value = np.asarray(proposed, dtype=float)
        if value.shape != variable.shape:
            raise InputError(f"start for {variable.name()} has shape {value.shape}, not {variable.shape}.")
        identity = renamed.get(variable.id, [variable.id])[0]
        # Symmetric and sparse variables are stored in fewer columns; the solver completes those.
        if identity in program.id_to_var and program.id_to_var[identity].size == value.size:
            first = program.var_id_to_col[identity]
            columns[first : first + value.size] = value.ravel(order="F")
    return columns
