"""A first solution for a large problem, by rounding its relaxation."""

import math
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

from lapso_torch.exact.milp.problems import constrained, restore, whole_variables
from lapso_torch.exact.milp.report import MilpReport, MilpStatus
from lapso_torch.exact.milp.settings import Clock, MilpSettings, without_search
from lapso_torch.exact.milp.solve import solve_milp, solve_relaxation

_FEW_SWITCHES = 120  # up to here, HiGHS finds good solutions by itself


def wants_rounding(switches: cp.Expression, settings: MilpSettings) -> bool:
    """On large problems HiGHS can take minutes to match a rounded relaxation. Other solvers take no start."""
    return settings.solver == "highs" and switches.size > _FEW_SWITCHES


def rounded_up(switches: Any) -> NDArray[np.float64]:
    return (np.asarray(switches) > 0.02).astype(float)


def fullest(
    problem: cp.Problem, switches: cp.Expression, settings: MilpSettings
) -> NDArray[np.float64] | None:
    """As many `switches` on as the constraints among the integers allow, or None if they allow nothing."""
    own = [c for c in problem.constraints if len(whole_variables(c)) == len(c.variables())]
    found = solve_milp(cp.Problem(cp.Maximize(cp.sum(switches)), own), without_search(settings))
    return np.round(np.array(switches.value)) if found.has_solution else None


def solve_from_rounding(problem: cp.Problem, switches: cp.Variable, clock: Clock) -> MilpReport:
    """`solve_milp`, for a problem that tends to stay feasible when binary `switches` are turned on.

    The relaxation runs to its end. If the time limit comes before any solution, the switches are held on for
    one more solve.
    """
    start, bound = None, math.nan
    if wants_rounding(switches, clock.settings):
        relaxed = solve_relaxation(problem, without_search(clock.settings))
        if relaxed.has_solution:
            start, bound = {switches: rounded_up(switches.value)}, relaxed.bound
    report = solve_milp(problem, clock.share(1), start=start)
    if report.status is MilpStatus.NO_SOLUTION:
        report = _last_resort(problem, switches, start[switches] if start else None, clock.settings) or report
    if report.status is MilpStatus.BEST_FOUND and not math.isfinite(report.bound):
        report = replace(report, bound=bound)
    return replace(report, seconds=clock.elapsed)


def _last_resort(
    problem: cp.Problem, switches: cp.Variable, rounded: Any, settings: MilpSettings
) -> MilpReport | None:
    for held in (rounded, fullest(problem, switches, settings)):
        if held is not None:
            found = solve_milp(constrained(problem, [switches == held]), without_search(settings))
            if found.has_solution:
                return replace(found, status=MilpStatus.BEST_FOUND, bound=math.nan)
    restore(problem, {})
    return None
