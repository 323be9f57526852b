"""Solving a leader's problem over KKT encodings: guessed bounds are grown, and the answer is checked."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import cvxpy as cp

from lapso_torch.errors import InputError
from lapso_torch.exact.kkt.big_m import MOST_GROWTH, all_assumed
from lapso_torch.exact.kkt.encoding import FollowerError, KktEncoding
from lapso_torch.exact.milp.problems import constrained, restore, sense, values_of
from lapso_torch.exact.milp.report import MilpReport, MilpStatus
from lapso_torch.exact.milp.settings import Clock, MilpSettings, strict
from lapso_torch.exact.milp.solve import solve_milp

_MOST_GROWTH_WHILE_BINDING = 7
_ROUNDING = 1e-9  # of an objective


@dataclass(frozen=True)
class BilevelReport(MilpReport):
    """A `MilpReport` whose status and bound hold outright if `assumption` is None, and otherwise under it.

    Attributes:
        status: How the search ended.
        objective: The leader's value, or NaN without a solution.
        bound: No solution is better than this.
        seconds: The wall time of all solves.
        binaries: How many binary or integer variables the solver was given.
        solver: The solver's name.
        condition: Another name for `assumption`.
    """

    condition: str | None = None

    @property
    def assumption(self) -> str | None:
        """None if the status and the bound are proved, and otherwise the unproved big M that they rest on."""
        return self.condition


def solve_bilevel(
    objective: cp.Minimize | cp.Maximize,
    constraints: Sequence[cp.Constraint],
    followers: KktEncoding | Sequence[KktEncoding],
    settings: MilpSettings | None = None,
) -> BilevelReport:
    """Optimize a leader's objective under its own constraints and the followers' optimality.

    Guessed bounds grow tenfold until the objective stops improving. If it has not after seven times, or a
    guess that cannot grow binds, the status is "best_found" and the bound is infinite. The solution is left
    in the variables' `.value`.

    Args:
        objective: The leader's objective, in the encodings' variables, parameters and duals, and its own.
        constraints: The leader's constraints, maybe none.
        followers: One result of `form_kkt`, or several.
        settings: The solver, the gap, and a time limit for all solves together.

    Returns:
        The status, the objective and its bound, and what they assume.

    Raises:
        FollowerError: If a follower is not at its optimum, even after a solve with stricter tolerances.
        InputError: If the leader is not convex, or uses a follower's own variables.
    """
    clock = Clock(settings)
    followers = [followers] if isinstance(followers, KktEncoding) else list(followers)
    leader = _leader(objective, constraints, followers)
    problem = _bilevel(leader, followers)
    report = _solve_checked(problem, followers, clock)
    limited = _binds(report, followers)  # whether a guess may be what holds the objective back
    for growth in range(_MOST_GROWTH_WHILE_BINDING):
        states, values = [dict(vars(follower)) for follower in followers], values_of(problem)
        finished = report.status in (MilpStatus.OPTIMAL, MilpStatus.INFEASIBLE)
        wanted = finished and (growth < MOST_GROWTH or limited)
        if not wanted or not sum(follower.grow() for follower in followers):
            break
        smaller, before, problem = problem, report, _bilevel(leader, followers)
        try:
            report = _solve_checked(problem, followers, clock)
        except FollowerError:  # the bounds have outgrown the solver's tolerance
            if not before.has_solution:
                raise
            report = replace(before, status=MilpStatus.FAILED, objective=math.nan)
        if not before.has_solution:
            limited = _binds(report, followers)
            continue
        gain, size = sense(problem) * (before.objective - report.objective), abs(before.objective)
        binds = gain > _ROUNDING * size and _binds(report, followers)
        if binds or gain > (clock.settings.gap + _ROUNDING) * size:
            limited = True
        elif report.status in (MilpStatus.OPTIMAL, MilpStatus.UNBOUNDED):
            limited = False
            break
        else:
            report = before  # the smaller bounds' answer stands
            for follower, state in zip(followers, states, strict=True):
                vars(follower).update(state)
            restore(smaller, values)
            limited = _binds(report, followers)
            break
    if limited:
        report = replace(report, status=MilpStatus.BEST_FOUND, bound=-sense(problem) * math.inf)
    assumption = all_assumed(follower.assumption for follower in followers)
    return BilevelReport(**vars(replace(report, seconds=clock.elapsed)), condition=assumption)


def _binds(report: MilpReport, followers: list[KktEncoding]) -> bool:
    return report.has_solution and any(follower.guess_binds() for follower in followers)


def _leader(
    objective: object, constraints: Sequence[cp.Constraint], followers: list[KktEncoding]
) -> cp.Problem:
    """The leader's problem alone, checked."""
    if not all(isinstance(follower, KktEncoding) for follower in followers):
        raise InputError("followers must be results of form_kkt.")
    if not isinstance(objective, cp.Minimize | cp.Maximize) or not isinstance(constraints, Sequence):
        raise InputError(
            "Give the leader's cp.Minimize or cp.Maximize, and a list of its constraints, maybe empty."
        )
    given = cp.Problem(objective, list(constraints))
    if not given.is_dcp():
        raise InputError(
            "The leader's problem is not convex apart from its integers. See cvxpy's DCP rules. For a price "
            "times a quantity, use the encoding's .revenue()."
        )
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
