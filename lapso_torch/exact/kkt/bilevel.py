"""Solving a leader's problem over KKT encodings: guessed bounds are grown, and the answer is checked."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp

from lapso_torch.errors import InputError
from lapso_torch.exact.kkt.encoding import FollowerError, KktEncoding
from lapso_torch.exact.kkt.guesses import MOST_GROWTH, joined
from lapso_torch.exact.milp.problems import constrained, restore, sense, values_of
from lapso_torch.exact.milp.report import MilpReport, MilpStatus
from lapso_torch.exact.milp.settings import Clock, MilpSettings, strict
from lapso_torch.exact.milp.solve import solve_milp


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
    clock = Clock(settings)
    followers = [followers] if isinstance(followers, KktEncoding) else list(followers)
    leader = _leader(objective, constraints, followers)
    problem = _bilevel(leader, followers)
    report = _solve_checked(problem, followers, clock)
    for _ in range(MOST_GROWTH):
        states, values = [dict(vars(follower)) for follower in followers], values_of(problem)
        finished = report.status in (MilpStatus.OPTIMAL, MilpStatus.INFEASIBLE)
        if not finished or not sum(follower.grow() for follower in followers):
            break
        smaller, before, problem = problem, report, _bilevel(leader, followers)
        report = _solve_checked(problem, followers, clock)
        gain = sense(problem) * (before.objective - report.objective)
        if before.has_solution and not gain > (clock.settings.gap + 1e-7) * max(abs(before.objective), 1.0):
            if report.status not in (MilpStatus.OPTIMAL, MilpStatus.UNBOUNDED):
                report = before  # the smaller bounds' answer stands
                for follower, state in zip(followers, states, strict=True):
                    vars(follower).update(state)
                restore(smaller, values)
            break
    condition = joined(follower.condition for follower in followers)
    return BilevelReport(**vars(replace(report, seconds=clock.elapsed)), condition=condition)


def _leader(objective: Any, constraints: Sequence[cp.Constraint], followers: list[KktEncoding]) -> cp.Problem:
    """The leader's problem alone, checked."""
    if not all(isinstance(follower, KktEncoding) for follower in followers):
        raise InputError("followers must be results of form_kkt.")
    if not isinstance(objective, cp.Minimize | cp.Maximize) or not isinstance(constraints, Sequence):
        raise InputError(
            "Give the leader's cp.Minimize or cp.Maximize, and a list of its constraints, maybe empty."
        )
    given = cp.Problem(objective, list(constraints))
    used = {leaf.id for leaf in (*given.variables(), *given.parameters())}
    for follower in followers:
        for kind, leaves in (
            ("variables", follower.problem.variables()),
            ("parameters", follower.problem.parameters()),
        ):
            if name := next((leaf.name() for leaf in leaves if leaf.id in used), None):
                raise InputError(
                    f"The leader uses the follower's own {name}, which the KKT conditions do not constrain. "
                    f"Use the encoding's .{kind}[{name!r}]."
                )
    encoded = {constraint.id for follower in followers for constraint in follower.constraints}
    return cp.Problem(objective, [c for c in given.constraints if c.id not in encoded])


def _bilevel(leader: cp.Problem, followers: list[KktEncoding]) -> cp.Problem:
    return constrained(leader, (c for follower in followers for c in follower.constraints))


def _solve_checked(problem: cp.Problem, followers: list[KktEncoding], clock: Clock) -> MilpReport:
    def solve(settings: MilpSettings) -> MilpReport:
        report = solve_milp(problem, settings)
        for follower in followers if report.has_solution else ():
            follower.check()
        return report

    with suppress(FollowerError):
        return solve(clock.share(1))
    try:
        report = solve(strict(clock.share(1)))
        if not report.has_solution:
            raise FollowerError(
                "The only solution found broke a follower's optimality, and under stricter tolerances the "
                f"solver ended as {report.status}. Narrow the parameters' bounds, or leave M out."
            )
    except FollowerError:
        restore(problem, {})
        raise
    return report
