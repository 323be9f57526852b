"""What differs between mixed-integer solvers: option names, statuses, and where the bound is found."""

import math
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import cvxpy as cp
from cvxpy import settings as keys

from lapso_torch.errors import InputError
from lapso_torch.exact.milp.highs import run_highs
from lapso_torch.exact.milp.problems import sense
from lapso_torch.exact.milp.program import Answer, Program, solution_at
from lapso_torch.exact.milp.report import MilpStatus
from lapso_torch.exact.milp.request import Outcome, Request, at_limit, constant_term
from lapso_torch.exact.milp.scip import run_scip
from lapso_torch.exact.milp.units import in_units, noted_units


def _through_cvxpy(problem: cp.Problem, data: Any, chain: Any, ask: Request, options: dict[str, Any]) -> Any:
    try:
        return chain.solve_via_data(problem, data, False, ask.verbose, options)
    except Exception as error:  # each solver has error classes of its own, for licences and options
        raise InputError(f"{chain.solver.name()} could not start: {error}") from error


def _directly(
    run: Callable[[Program, Request], Answer],
    problem: cp.Problem,
    data: dict[str, Any],
    chain: Any,
    inverse: Any,
    ask: Request,
) -> Outcome:
    program, units = in_units(Program.of(data, inverse), noted_units(problem, data, chain))
    start = None if ask.start is None else ask.start / units.columns
    status, bound, point = run(program, ask._replace(start=start))
    if point is None:
        return Outcome(status, units.cost * bound, None)
    solution = solution_at(units.columns * point, status, problem, data, chain, inverse)
    return Outcome(status, units.cost * bound, solution, units.cost)


def _run_gurobi(problem: cp.Problem, data: dict[str, Any], chain: Any, inverse: Any, ask: Request) -> Outcome:
    raw = _through_cvxpy(problem, data, chain, ask, ask.named("MIPGap", "TimeLimit"))
    model = raw["model"]
    if model.Status == 11:  # Gurobi took the Ctrl-C
        raise KeyboardInterrupt
    if model.Status == 1:  # only loaded: cvxpy swallows the error that kept Gurobi from starting
        raise InputError(
            "Gurobi did not start on this problem. Its free licence takes up to 2,000 variables and "
            "constraints: use a full licence, or solver='highs'."
        )
    status = {
        2: MilpStatus.OPTIMAL,
        3: MilpStatus.INFEASIBLE,
        4: MilpStatus.INFEASIBLE_OR_UNBOUNDED,
        5: MilpStatus.UNBOUNDED,
        12: MilpStatus.FAILED,
    }.get(model.Status, at_limit(model.SolCount > 0))
    if not status.has_solution:
        return Outcome(status, math.nan, None)
    return Outcome(
        status, getattr(model, "ObjBound", math.nan) + constant_term(inverse), chain.invert(raw, inverse)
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
    if not status.has_solution:
        return Outcome(status, math.nan, None)
    return Outcome(status, sense(problem) * solution.opt_val + bound, solution)


class Solver(NamedTuple):
    """`integrality` and `node_limit` are the names of those options."""

    package: str
    run: Callable[[cp.Problem, dict[str, Any], Any, Any, Request], Outcome]
    integrality: str
    node_limit: str

    def require_installed(self) -> None:
        if find_spec(self.package) is None:
            raise InputError(
                f"This solver needs the package {self.package}, which is not installed. "
                f"Run `pip install {self.package}`, or use solver='highs'."
            )


SOLVERS = {
    "highs": Solver("highspy", partial(_directly, run_highs), "mip_feasibility_tolerance", "mip_max_nodes"),
    "scip": Solver("pyscipopt", partial(_directly, run_scip), "numerics/feastol", "limits/nodes"),
    "gurobi": Solver("gurobipy", _run_gurobi, "IntFeasTol", "NodeLimit"),
    "mosek": Solver("mosek", _run_mosek, "MSK_DPAR_MIO_TOL_ABS_RELAX_INT", "MSK_IPAR_MIO_MAX_NUM_BRANCHES"),
}
