"""Outer approximation: solve, cut off the hours that break a criterion, and solve again.

After each mixed-integer solve the commitment is held, and cheap continuous solves make the outputs meet the
criterion. That gives a usable schedule early, and often shows that no further search is needed.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Protocol

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from lapso_torch.exact import MilpReport, MilpStatus, solve_milp
from lapso_torch.exact.milp.problems import Values, constrained, restore, sense, values_of
from lapso_torch.exact.milp.report import relative_gap
from lapso_torch.exact.milp.rounding import fullest, rounded_up, wants_rounding
from lapso_torch.exact.milp.settings import Clock, without_search
from lapso_torch.exact.milp.solve import solve_relaxation
from lapso_torch.grid.tables import Flags, Floats
from lapso_torch.stability.cuts import Cuts
from lapso_torch.stability.expressions import is_binary

MAX_ROUNDS = 200
_HELD_ROUNDS = 12
_RELAXED_ROUNDS = 8
_SEARCH_SHARE = 0.9  # of the time left: the rest is for mending what the search returns


class Criterion(Protocol):
    """Arrays are (hours, generators) and (hours, plants)."""

    def broken(self, on: Floats, output: Floats) -> Flags: ...

    def cuts(self, on: Floats, output: Floats) -> Cuts: ...

    def safe_output(self, on: Floats, output: Floats) -> Floats:
        """`output`, scaled down in each hour until the criterion holds, if it can."""


@dataclass
class OuterApproximation:
    """`uncut_bound` is what was proved before the first cut."""

    problem: cp.Problem
    on: cp.Expression
    output: cp.Expression
    criterion: Criterion
    clock: Clock
    cuts: Cuts | None = None
    best: Values = field(default_factory=dict)
    # Costs and bounds carry the sign that makes the problem a minimization.
    cost: float = math.inf
    bound: float = -math.inf
    uncut_bound: float = math.nan

    @property
    def sign(self) -> int:
        return sense(self.problem)

    def run(self, first_gap: float = 0.0) -> MilpReport:
        """Leave the best accepted solution in the variables. Early solves may stop at `first_gap`."""
        wanted, status = self.clock.settings.gap, MilpStatus.NO_SOLUTION
        if is_binary(self.on) and wants_rounding(self.on, self.clock.settings):
            self._start_from_relaxation()
        gap = max(wanted, min(first_gap, self._gap() / 4))
        for _ in range(MAX_ROUNDS):
            settings = replace(self.clock.share(_SEARCH_SHARE), gap=gap)
            search = solve_milp(self._with_cuts(), settings, start=self.best)
            self._note_bound(search)
            if not search.has_solution:
                status = search.status
                break
            met = self._accept_or_cut(search)
            if not met:
                self._mend(*self._point())
            proved = met and gap == wanted and search.status is MilpStatus.OPTIMAL
            if proved or self._gap() <= wanted:
                return self._report(MilpStatus.OPTIMAL, search)
            if search.status is MilpStatus.BEST_FOUND or self.clock.left <= 0:
                break
            gap = wanted if met else max(wanted, min(gap, self._gap() / 4))
        if not self.best and status is MilpStatus.NO_SOLUTION and is_binary(self.on):
            self._turn_all_on()
        return self._report(MilpStatus.BEST_FOUND if self.best else status, search)

    def _turn_all_on(self) -> None:
        """The last resort at a time limit."""
        on = fullest(self.problem, self.on, self.clock.settings)
        if on is not None:
            self._mend(on, np.zeros(self.output.shape))

    def _note_bound(self, solved: MilpReport) -> None:
        self.bound = float(np.fmax(self.bound, self.sign * solved.bound))
        if not self.cuts:
            self.uncut_bound = self.bound

    def _start_from_relaxation(self) -> None:
        """Gather cuts at fractional commitments, where a solve is cheap, and round the last one up."""
        point = None
        for _ in range(_RELAXED_ROUNDS):
            before = self.bound
            # The first runs to its end: without it there is no bound, and only a far dearer schedule.
            settings = self.clock.share(0.5) if point else without_search(self.clock.settings)
            relaxed = solve_relaxation(self._with_cuts(), settings)
            if not relaxed.has_solution:
                break
            self._note_bound(relaxed)
            point = np.asarray(self.on.value), np.asarray(self.output.value)
            short_of_time = self.clock.left < 2 * self.clock.elapsed
            if not self._cut(*point) or self._negligible(self.bound - before) or short_of_time:
                break
        if point:
            self._mend(rounded_up(point[0]), point[1])

    def _negligible(self, change: float) -> bool:
        return abs(change) < 0.1 * self.clock.settings.gap * abs(self.bound) < math.inf

    def _point(self) -> tuple[Floats, Floats]:
        on, output = np.asarray(self.on.value), np.asarray(self.output.value)
        return np.round(on) if is_binary(self.on) else on, np.where(np.abs(output) < 1e-7, 0, output)

    def _cut(self, on: Floats, output: Floats) -> bool:
        if not self.criterion.broken(on, output).any():
            return False
        found = self.criterion.cuts(on, output)
        self.cuts = self.cuts + found if self.cuts else found
        return True

    def _accept_or_cut(self, solved: MilpReport) -> bool:
        if self._cut(*self._point()):
            return False
        if self.sign * solved.objective < self.cost:
            self.cost = self.sign * solved.objective
            self.best = values_of(self.problem)
        return True

    def _mend(self, on: Floats, output: Floats) -> None:
        """Look for the cheapest outputs that meet the criterion under this commitment."""
        settings, before = without_search(self.clock.settings), math.inf
        for _ in range(_HELD_ROUNDS if is_binary(self.on) else 0):
            solved = solve_milp(self._with_cuts(self.on == on), settings)
            if not solved.has_solution:
                break
            if self._accept_or_cut(solved) or self.sign * solved.objective >= self.cost:
                return
            output, change, before = self._point()[1], solved.objective - before, solved.objective
            if self.clock.left < 0 or self._negligible(change):
                break
        held = [self.on == on, self.output <= self.criterion.safe_output(on, output)]
        solved = solve_milp(constrained(self.problem, held), settings)
        if solved.has_solution:
            self._accept_or_cut(solved)

    def _with_cuts(self, *others: cp.Constraint) -> cp.Problem:
        rows = [_in_own_hours(self.cuts, self.on, self.output)] if self.cuts else []
        return constrained(self.problem, [*rows, *others])

    def _gap(self) -> float:
        return relative_gap(self.cost, min(self.bound, self.cost)) if self.best else math.inf

    def _report(self, status: MilpStatus, search: MilpReport) -> MilpReport:
        restore(self.problem, self.best)
        objective = self.sign * self.cost if self.best else math.nan
        bound = self.sign * min(self.bound, self.cost) if math.isfinite(self.bound) else math.nan
        return replace(search, status=status, objective=objective, bound=bound, seconds=self.clock.elapsed)


def _in_own_hours(cuts: Cuts, on: cp.Expression, output: cp.Expression) -> cp.Constraint:
    """Each cut only in the hour that its `point` names, which keeps a large problem sparse."""

    def by_hour(rows: Floats, values: cp.Expression) -> cp.Expression:
        cut, column = np.nonzero(rows)
        entries = (rows[cut, column], (cut, cuts.point[cut] * rows.shape[1] + column))
        return sp.csr_array(entries, shape=(len(cuts), values.size)) @ cp.vec(values, order="C")

    return by_hour(cuts.weights, output) <= cuts.constant + by_hour(cuts.support, on)
