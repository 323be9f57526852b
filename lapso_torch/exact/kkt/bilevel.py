"""Solving a leader's problem over KKT encodings: guessed bounds are grown, and the answer is checked."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import cvxpy as cp

from lapso_torch.errors import InputError
from lapso_torch.exact.kkt.encoding import FollowerError, KktEncoding
from lapso_torch.exact.milp.report import MilpReport, MilpStatus
from lapso_torch.exact.milp.settings import MilpSettings, strict, time_left
from lapso_torch.exact.milp.solve import solve_milp

_MOST_GROWTH = 3


@dataclass(frozen=True)
class BilevelReport(MilpReport):
    """A `MilpReport` whose status and bound hold outright if `condition` is None, and otherwise under it."""

    condition: str | None = None


def solve_bilevel(
    objective: cp.Minimize | cp.Maximize,
    constraints: Sequence[cp.Constraint],
    followers: KktEncoding | Sequence[KktEncoding],
    settings: MilpSettings | None = None,
) -> BilevelReport:
    """Optimize the leader's `objective` under its own `constraints` and the followers' optimality.

    Guessed bounds grow tenfold, up to three times, until the objective stops improving. Every follower is
    then solved afresh; if one is not at its optimum, the solve is repeated with stricter tolerances, and
    then `FollowerError` is raised. The solution is left in the variables' `.value`.
    """
    began, settings = time.perf_counter(), settings or MilpSettings()
    followers = [followers] if isinstance(followers, KktEncoding) else list(followers)
    if not all(isinstance(follower, KktEncoding) for follower in followers):
        raise InputError("followers must be results of form_kkt.")
    encoded = {constraint.id for follower in followers for constraint in follower.constraints}
    own = [constraint for constraint in constraints if constraint.id not in encoded]

    def attempt() -> tuple[cp.Problem, MilpReport]:
        problem = cp.Problem(objective, [*own, *(c for follower in followers for c in follower.constraints)])
        return problem, _solve_checked(problem, followers, settings, began)

    problem, report = attempt()
    sign = -1 if isinstance(objective, cp.Maximize) else 1
    for _ in range(_MOST_GROWTH):
        guessed = [follower for follower in followers if follower._bounded.proved is not None]
        if not guessed or report.status not in (MilpStatus.OPTIMAL, MilpStatus.INFEASIBLE):
            break
        before, values = report, {variable: variable.value for variable in problem.variables()}
        states = [dict(vars(follower)) for follower in guessed]
        for follower in guessed:
            follower._encode(follower._bounded.grown())
        problem, report = attempt()
        gain = sign * (before.objective - report.objective)
        if before.has_solution and not gain > (settings.gap + 1e-7) * max(abs(before.objective), 1.0):
            if report.status is not MilpStatus.OPTIMAL:  # out of time, so the smaller bounds' answer stands
                report = before
                for follower, state in zip(guessed, states, strict=True):
                    vars(follower).update(state)
                for variable, value in values.items():
                    variable.save_value(value)
            break
    condition = "; ".join(follower.condition for follower in followers if follower.condition) or None
    return BilevelReport(**vars(replace(report, seconds=time.perf_counter() - began)), condition=condition)


def _solve_checked(
    problem: cp.Problem, followers: list[KktEncoding], settings: MilpSettings, began: float
) -> MilpReport:
    def solve(chosen: MilpSettings) -> MilpReport:
        report = solve_milp(problem, time_left(chosen, began))
        for follower in followers if report.has_solution else ():
            follower.check()
        return report

    try:
        return solve(settings)
    except FollowerError:
        pass
    try:
        report = solve(strict(settings))
        if math.isnan(report.objective):
            raise FollowerError(
                "The only solution found broke a follower's optimality, and under stricter tolerances the "
                f"solver ended as {report.status}. Narrow the parameters' bounds, or leave M out."
            )
    except FollowerError:
        for variable in problem.variables():
            variable.value = None
        raise
    return report
