"""A first solution for a large problem, by rounding its relaxation."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

from lapso_torch.exact.milp.report import MilpReport
from lapso_torch.exact.milp.settings import Clock, MilpSettings
from lapso_torch.exact.milp.solve import solve_milp, solve_relaxation

_FEW_SWITCHES = 120  # up to here, HiGHS finds good solutions by itself


def wants_rounding(switches: cp.Expression, settings: MilpSettings) -> bool:
    """On large problems HiGHS can take minutes to match a rounded relaxation. Other solvers take no start."""
    return settings.solver == "highs" and switches.size > _FEW_SWITCHES


def rounded_up(switches: Any) -> NDArray[np.float64]:
    return (np.asarray(switches) > 0.02).astype(float)


def solve_from_rounding(problem: cp.Problem, switches: cp.Variable, clock: Clock) -> MilpReport:
    """`solve_milp`, for a problem that tends to stay feasible when binary `switches` are turned on."""
    start = None
    if wants_rounding(switches, clock.settings) and solve_relaxation(problem, clock.share(0.5)).has_solution:
        start = {switches: rounded_up(switches.value)}
    return replace(solve_milp(problem, clock.share(1), start=start), seconds=clock.elapsed)
