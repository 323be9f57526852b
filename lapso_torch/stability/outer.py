"""Outer approximation: solve, cut off the hours that break a criterion, and solve again.

After each mixed-integer solve the commitment is held, and cheap continuous solves make the outputs meet the
criterion. That gives a usable schedule early, and often shows that no further search is needed.
"""

import math
import time
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import cvxpy as cp
import numpy as np

from lapso_torch.exact import MilpReport, MilpSettings, MilpStatus, solve_milp
from lapso_torch.grid.tables import Flags, Floats
from lapso_torch.stability.constraints import constrained
from lapso_torch.stability.cuts import Cuts
from lapso_torch.stability.expressions import is_binary

MAX_ROUNDS = 200
_HELD_ROUNDS = 12
_SEARCH_SHARE = 0.7  # of the time left: the rest is for mending what the search returns


class Criterion(Protocol):
    """Arrays are (hours, generators) and (hours, plants)."""

    def broken(self, on: Floats, output: Floats) -> Flags: ...

    def cuts(self, on: Floats, output: Floats) -> Cuts: ...

    def safe_output(self, on: Floats, output: Floats) -> Floats | None:
        """Outputs at or below which the criterion holds, if it can tell."""


class Clock:
    """One time limit, shared by several solves."""

    def __init__(self, settings: MilpSettings) -> None:
        self.settings, self._began = settings, time.perf_counter()

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    @property
    def left(self) -> float:
        return (self.settings.time_limit or math.inf) - self.elapsed

    def share(self, share: float) -> MilpSettings:
        """The settings, with a share of the time left as their limit."""
        limit = None if self.settings.time_limit is None else max(share * self.left, 1e-3)
        return replace(self.settings, time_limit=limit)


@dataclass
class OuterApproximation:
    """`first_bound` is what the first solve proved, before any cut was added to the given ones."""

    problem: cp.Problem
    on: cp.Expression
    output: cp.Expression
    criterion: Criterion
    clock: Clock
    cuts: Cuts | None = None
    best: dict[cp.Variable, Any] = field(default_factory=dict)
    # Costs and bounds carry the sign that makes the problem a minimization.
    cost: float = math.inf
    bound: float = -math.inf
    first_bound: float = math.nan

    @property
    def sign(self) -> int:
        return -1 if isinstance(self.problem.objective, cp.Maximize) else 1

    def run(self, first_gap: float = 0.0) -> MilpReport:
        """Leave the best accepted solution in the variables. Early solves may stop at `first_gap`."""
        wanted, status = self.clock.settings.gap, MilpStatus.NO_SOLUTION
        gap = max(wanted, first_gap)
        for number in range(MAX_ROUNDS):
            settings = replace(self.clock.share(_SEARCH_SHARE), gap=gap)
            search = solve_milp(self._with_cuts(), settings, start=self.best)
            self.bound = float(np.fmax(self.bound, self.sign * search.bound))
            self.first_bound = self.first_bound if number else self.sign * search.bound
            if not search.has_solution:
                status = search.status
                break
            met = self._accept_or_cut(search)
            if not met:
                self._mend()
            proved = met and gap == wanted and search.status is MilpStatus.OPTIMAL
            if proved or self._gap() <= wanted:
                return self._report(MilpStatus.OPTIMAL, search)
            if self.clock.left < 0.1 * self.clock.elapsed:
                break
            gap = wanted if met else max(wanted, min(gap, self._gap() / 4))
        return self._report(MilpStatus.BEST_FOUND if self.best else status, search)

    def _point(self) -> tuple[Floats, Floats]:
        on, output = np.asarray(self.on.value), np.asarray(self.output.value)
        return np.round(on) if is_binary(self.on) else on, np.where(np.abs(output) < 1e-7, 0, output)

    def _accept_or_cut(self, solved: MilpReport) -> bool:
        point = self._point()
        if self.criterion.broken(*point).any():
            found = self.criterion.cuts(*point)
            self.cuts = self.cuts + found if self.cuts else found
            return False
        if self.sign * solved.objective < self.cost:
            self.cost = self.sign * solved.objective
            self.best = {variable: variable.value for variable in self.problem.variables()}
        return True

    def _mend(self) -> None:
        """Look for the cheapest outputs that meet the criterion under the commitment just found."""
        on, output = self._point()
        settings = replace(self.clock.settings, time_limit=None)
        for _ in range(_HELD_ROUNDS if is_binary(self.on) else 0):
            if self.clock.left < 0 and self.criterion.safe_output(on, output) is not None:
                break
            solved = solve_milp(self._with_cuts(self.on == on), settings)
            if (
                not solved.has_solution
                or self._accept_or_cut(solved)
                or self.sign * solved.objective >= self.cost
            ):
                return
            output = self._point()[1]
        if (safe := self.criterion.safe_output(on, output)) is not None:
            solved = solve_milp(constrained(self.problem, [self.on == on, self.output <= safe]), settings)
            if solved.has_solution:
                self._accept_or_cut(solved)

    def _with_cuts(self, *others: cp.Constraint) -> cp.Problem:
        rows = self.cuts.own_hour_constraints(self.on, self.output) if self.cuts else []
        return constrained(self.problem, [*rows, *others])

    def _gap(self) -> float:
        return (self.cost - self.bound) / max(abs(self.cost), 1e-9) if self.best else math.inf

    def _report(self, status: MilpStatus, search: MilpReport) -> MilpReport:
        for variable in self.problem.variables():
            variable.save_value(self.best.get(variable))
        objective = self.sign * self.cost if self.best else math.nan
        bound = self.sign * min(self.bound, self.cost) if math.isfinite(self.bound) else math.nan
        return replace(search, status=status, objective=objective, bound=bound, seconds=self.clock.elapsed)
