"""Solving a schedule of switches, under a criterion if there is one.

With HiGHS, branch and cut on a warm relaxation comes first. If it leaves a gap, outer approximation takes
over its incumbent and its cuts: the solver searches, the periods that break the criterion are cut off, and it
searches again. After each search the switches are fixed, and cheap solves repair the levels. That gives a
usable solution early, and often shows that no further search is needed.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import cvxpy as cp
import numpy as np

from lapso_torch.exact.milp.branch_and_cut import BranchAndCut
from lapso_torch.exact.milp.problems import constrained, is_binary, values_of, whole_variables
from lapso_torch.exact.milp.relaxation import Relaxation
from lapso_torch.exact.milp.report import MilpReport, MilpStatus
from lapso_torch.exact.milp.search import PeriodCuts, Point, Search
from lapso_torch.exact.milp.settings import without_search
from lapso_torch.exact.milp.solve import leave_solution, solve_milp

MAX_ROUNDS = 200
FEW_SWITCHES = 100  # up to here, HiGHS's own search is as quick
_NODES_PER_PAIR = 1 / 500  # of switches: HiGHS's cuts and propagation pay much sooner on a small problem
_SEARCH_SHARE = 0.9  # of the time left: the rest is for repairing what the search returns
# With one of these among the options, the user has said when HiGHS is to stop, so the search is left to it.
_STOPPING_OPTIONS = ("time_limit", "mip_max_", "mip_rel_gap", "mip_abs_gap", "objective_target")


def solve_schedule(
    search: Search,
    dependent: Iterable[cp.Variable] = (),
    *,
    start: np.ndarray | None = None,
    first_gap: float = 0.0,
) -> MilpReport:
    """Run a search, and leave its best solution in the problem's variables.

    The problem should tend to stay feasible when switches are turned on. If the time limit comes before any
    solution, as many as possible are turned on for one more solve.

    Args:
        search: the problem, its criterion and its clock.
        dependent: variables that equalities determine, such as bus angles. Limits on them are added lazily.
        start: switches to try first.
        first_gap: a wider gap at which the solver's early searches may stop.

    Returns:
        The report. Its bound is valid if the criterion's cuts are.
    """
    settings, switches = search.clock.settings, search.switches
    outer = _OuterApproximation(search)
    is_large = isinstance(switches, cp.Variable) and is_binary(switches) and switches.size > FEW_SWITCHES
    if settings.solver == "highs" and is_large:
        relaxation = Relaxation(search, list(dependent))
        outer.binaries = relaxation.integers
        leaves_it_to_highs = any(name.startswith(_STOPPING_OPTIONS) for name in settings.options)
        nodes = 0 if leaves_it_to_highs else int(_NODES_PER_PAIR * switches.size**2)
        BranchAndCut(search, relaxation).run(nodes, start)
    elif start is not None:
        search.repair(outer.solve_fixed, start, math.inf)
    return outer.report(outer.run(first_gap))


class _OuterApproximation:
    def __init__(self, search: Search) -> None:
        self._search = search
        self.binaries = 0

    def run(self, first_gap: float) -> MilpStatus:
        search, clock = self._search, self._search.clock
        wanted, status = clock.settings.gap, MilpStatus.NO_SOLUTION
        gap = max(wanted, min(first_gap, search.gap / 4))
        for _ in range(MAX_ROUNDS):
            if search.is_solved or (search.best and clock.left <= 0):
                break
            settings = replace(clock.share(_SEARCH_SHARE if search.criterion else 1), gap=gap)
            solved = solve_milp(
                self._with_cuts(), settings, start=search.best.values() if search.best else None
            )
            self.binaries = solved.binaries
            search.raise_bound(search.sign * solved.bound)
            if not solved.has_solution:
                status = solved.status
                break
            point = self._point(solved)
            accepted = search.accept(point)
            if accepted and gap == wanted and solved.status is MilpStatus.OPTIMAL:
                return MilpStatus.OPTIMAL
            if not accepted:
                self._repair(point)
            if solved.status is MilpStatus.BEST_FOUND or clock.left <= 0:
                break
            gap = wanted if accepted else max(wanted, min(gap, search.gap / 4))
        if not search.best and status is MilpStatus.NO_SOLUTION and is_binary(search.switches):
            self._turn_all_on()
        return (MilpStatus.OPTIMAL if search.is_solved else MilpStatus.BEST_FOUND) if search.best else status

    def report(self, status: MilpStatus) -> MilpReport:
        search = self._search
        leave_solution(search.problem, status, search.best.values() if search.best else {})
        objective = search.sign * search.cost if search.best else math.nan
        bound = search.sign * min(search.bound, search.cost) if math.isfinite(search.bound) else math.nan
        clock = search.clock
        return MilpReport(status, objective, bound, clock.elapsed, self.binaries, clock.settings.solver)

    def solve_fixed(self, switches: np.ndarray, ceiling: np.ndarray | None, cutoff: float) -> Point | None:
        search = self._search
        fixed: list[cp.Constraint] = [search.switches == switches]
        if search.levels is not None and ceiling is not None:
            fixed.append(search.levels <= ceiling)
        solved = solve_milp(self._with_cuts(*fixed), without_search(search.clock.settings))
        self.binaries = solved.binaries
        return (
            self._point(solved) if solved.has_solution and search.sign * solved.objective < cutoff else None
        )

    def _repair(self, point: Point) -> None:
        search = self._search
        if is_binary(search.switches):
            search.repair(self.solve_fixed, point.switches, search.cost)
        elif search.criterion:  # fractional switches change in every round, so their repair is kept short
            ceiling = search.criterion.safe_levels(point.switches, point.levels)
            if capped := self.solve_fixed(point.switches, ceiling, search.cost):
                search.accept(capped)

    def _turn_all_on(self) -> None:
        """The last resort at a time limit: turn on all that the constraints among the integers allow."""
        search = self._search
        own = [c for c in search.problem.constraints if len(whole_variables(c)) == len(c.variables())]
        most = cp.Problem(cp.Maximize(cp.sum(search.switches)), own)
        if solve_milp(most, without_search(search.clock.settings)).has_solution:
            search.repair(self.solve_fixed, np.round(np.array(search.switches.value)), math.inf)

    def _point(self, solved: MilpReport) -> Point:
        search, values = self._search, values_of(self._search.problem)
        switches = np.asarray(search.switches.value)
        levels = switches[:, :0] if search.levels is None else np.asarray(search.levels.value)
        switches = np.round(switches) if is_binary(search.switches) else switches
        return Point(search.sign * solved.objective, switches, levels, lambda: values)

    def _with_cuts(self, *others: cp.Constraint) -> cp.Problem:
        search, rows = self._search, []
        if sum(len(cuts.upper) for cuts in search.cuts):
            cuts = PeriodCuts(*map(np.concatenate, zip(*search.cuts, strict=True)))
            watched = cp.hstack([search.switches, search.levels])
            matrix = cuts.matrix(np.arange(watched.size).reshape(watched.shape), watched.size)
            rows.append(matrix @ cp.vec(watched, order="C") <= cuts.upper)
        return constrained(search.problem, [*rows, *others])
