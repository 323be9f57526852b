"""The search that every exact fit shares: solve a master program, run the real chain, add what was missed."""

import math
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import cvxpy as cp
import numpy as np
from torch import nn

from lapso_torch.errors import LapsoError, SolveError
from lapso_torch.exact import MilpReport, MilpSettings, MilpStatus, solve_milp
from lapso_torch.exact.milp.settings import by_branching, strict, time_left
from lapso_torch.training.exact.space import EncodedHead, HeadSpace, Pull

_ROUNDING = 2e-5  # of a cost: float32 weights, and the solvers' tolerances
_MOST_GROWTH = 3


class TieWarning(UserWarning):
    """The first stage has several optima, and the layer takes a dearer one than the program counted on."""


class Round(NamedTuple):
    """The bounds after one master program, how many cuts it held, and the seconds since the fit began."""

    lower: float
    upper: float
    cuts: int
    seconds: float


@dataclass(frozen=True, eq=False)
class HeadFit:
    """A fitted head, and what is proved about it. Costs are in-sample means, from the real chain.

    Attributes:
        model: a copy of the given model with the new head.
        penalty: the pull toward the pretrained head. The search minimizes `cost + penalty`.
        bound: no head within `scope` has a lower `cost + penalty`.
        status: "optimal" if `gap` is within the one asked for, else "best_found".
        condition: None if `bound` is proved; otherwise the guess that it rests on.
        start, start_cost, start_penalty: the model that the search started from, and its figures.
        tie_cost: how much more the real chain paid than the program, by breaking ties another way.
    """

    model: nn.Module = field(repr=False)
    cost: float
    penalty: float
    bound: float
    status: MilpStatus
    condition: str | None
    scope: str
    start: nn.Module = field(repr=False)
    start_cost: float
    start_penalty: float
    tie_cost: float
    binaries: int
    seconds: float
    rounds: tuple[Round, ...] = field(repr=False)

    @property
    def gap(self) -> float:
        """How far `cost + penalty` is at most from the best, as a share of itself."""
        return relative_gap(self.cost + self.penalty, self.bound)


def relative_gap(value: float, bound: float) -> float:
    return 0.0 if value - bound <= 1e-9 else (value - bound) / max(abs(value), 1e-9)


@dataclass(frozen=True, eq=False)
class Master:
    """A relaxation of the mean cost of a forecast.

    pattern: the binaries that go with a given forecast.
    is_exact: after a solve, whether the followers are really at their optima.
    plan: the decisions that the cost depends on, and the constraints that tie them to the forecast.
    decisive: after a solve, constraints under which its discrete decisions win by a margin.
    """

    cost: cp.Expression
    constraints: list[cp.Constraint]
    pattern: Callable[[np.ndarray], dict[cp.Variable, Any]]
    is_exact: Callable[[], bool]
    plan: tuple[cp.Expression, list[cp.Constraint]] | None = None
    decisive: Callable[[], list[cp.Constraint]] | None = None


class Objective(Protocol):
    """What a head is fitted for. Forecasts are (samples, entries)."""

    @property
    def condition(self) -> str | None: ...

    @property
    def cuts(self) -> int: ...

    def master(self, forecast: cp.Expression) -> Master: ...

    def evaluate(self, forecast: np.ndarray) -> float:
        """The real mean cost. Whatever a master would miss at this forecast is kept as a cut."""
        ...

    def grow(self) -> bool:
        """Enlarge the guessed bounds, if there are any."""
        ...


class Candidate(NamedTuple):
    cost: float
    penalty: float
    coefficients: np.ndarray

    @property
    def total(self) -> float:
        return self.cost + self.penalty


class Search:
    """Alternates between master programs, which bound from below, and real costs, which bound from above."""

    def __init__(
        self,
        space: HeadSpace,
        objective: Objective,
        pull: Pull,
        settings: MilpSettings,
        began: float,
        progress: Callable[[Round], None] | None = None,
    ) -> None:
        self._space, self._objective, self._pull = space, objective, pull
        self._settings, self._began, self._progress = settings, began, progress
        self._lower, self._tie_cost, self._binaries = -math.inf, 0.0, 0
        self._rounds: list[Round] = []

    def run(self) -> HeadFit:
        self._best = first = self._candidate(self._space.start)
        self._converge()
        for _ in range(_MOST_GROWTH):
            before, cut_off = self._best.total, self._lower > self._best.total + self._tolerance
            if (self._out_of_time and not cut_off) or not self._objective.grow():
                break
            # The earlier bounds held only under the smaller guess.
            self._lower, self._rounds = -math.inf, []
            self._converge()
            if (
                not cut_off
                and before - self._best.total <= self._settings.gap * abs(before) + self._tolerance
            ):
                break
        return self._result(first)

    @property
    def _tolerance(self) -> float:
        return _ROUNDING * abs(self._best.total) + 1e-6

    @property
    def _closed(self) -> bool:
        allowed = self._settings.gap * abs(self._best.total) + self._tolerance
        return self._best.total - self._lower <= allowed < math.inf

    @property
    def _out_of_time(self) -> bool:
        return time.perf_counter() - self._began >= (self._settings.time_limit or math.inf)

    def _candidate(self, coefficients: np.ndarray) -> Candidate:
        family = self._space.family
        forecast = family.head.predict(family.weights(coefficients)).reshape(family.base.shape).numpy()
        penalty = float(self._pull.value(family.steps @ coefficients))
        return Candidate(self._objective.evaluate(forecast), penalty, coefficients)

    def _solution(self, head: EncodedHead) -> Candidate:
        """The solver's head. It steps back if rounding has put it just beyond what the chain can serve."""
        found = np.array(head.coefficients.value)
        for share in (0.0, 1e-7, 1e-5, 1e-3):  # toward halfway between the best and the pretrained head
            with suppress(SolveError):
                return self._candidate(found + share * (self._best.coefficients / 2 - found))
        return self._best

    def _converge(self) -> None:
        # A little inside the gap, so that rounding the weights does not undo it.
        settings = replace(self._settings, gap=0.98 * self._settings.gap)
        if not self._objective.condition:  # masters with cuts need deeper trees, where a trial pays
            settings = by_branching(settings, trials=1 if self._objective.cuts else 0)
        while True:
            cuts = self._objective.cuts
            report, leaked = self._round(settings)
            self._rounds.append(
                Round(
                    min(self._lower, self._best.total),
                    self._best.total,
                    cuts,
                    time.perf_counter() - self._began,
                )
            )
            if self._progress:
                self._progress(self._rounds[-1])
            if self._closed or self._out_of_time or report.status is not MilpStatus.OPTIMAL:
                return
            if leaked and settings != strict(settings):
                settings = strict(settings)
            elif self._objective.cuts == cuts:
                return

    def _round(self, settings: MilpSettings) -> tuple[MilpReport, bool]:
        """Solve one master. Also gives whether its followers were off their optima."""
        family, head = self._space.family, self._space.encode()
        master, cuts = self._objective.master(head.forecast), self._objective.cuts
        total = master.cost + self._pull.expression(family.steps @ head.coefficients)
        problem = cp.Problem(cp.Minimize(total), head.constraints + master.constraints)
        start = head.pattern(self._best.coefficients) | master.pattern(
            family.forecast(self._best.coefficients)
        )
        report = solve_milp(problem, time_left(settings, self._began), start=start)
        self._binaries = report.binaries
        if report.status is MilpStatus.INFEASIBLE:
            self._lower = math.inf
        elif report.status is not MilpStatus.NO_SOLUTION:
            report.require_solution("The program for the head")
        if not math.isnan(report.bound):
            self._lower = max(self._lower, report.bound)
        if not report.has_solution:
            return report, False

        found = self._solution(head)
        leaked = found.total > report.objective + self._tolerance and not master.is_exact()
        if master.decisive and not leaked and found.total > report.objective + self._tolerance:
            # The best forecast tends to lie where two decisions tie, so step just to the wanted side.
            margin = cp.Problem(problem.objective, problem.constraints + master.decisive())
            if solve_milp(margin, time_left(settings, self._began)).has_solution:
                stepped = self._solution(head)
                found = stepped if stepped.total < found.total else found
        if not leaked and self._objective.cuts == cuts:
            excess = found.total - report.objective
            self._tie_cost = excess if excess > self._tolerance else 0.0
        if found.total < self._best.total:
            nearest = self._nearest(found, head, master)
            self._best = nearest if nearest.total < self._best.total else found
        return report, leaked

    def _nearest(self, found: Candidate, head: EncodedHead, master: Master) -> Candidate:
        """Of the heads with the same decisions, the one whose forecasts are nearest the best so far.

        Without line limits only the plants' total matters, and the solver would split it any way at all.
        """
        if self._pull.strength or master.plan is None:
            return found
        (decisions, links), family = master.plan, self._space.family
        constraints = [*head.constraints, *links, decisions == decisions.value]
        binaries = [v for v in cp.Problem(cp.Minimize(0), constraints).variables() if v.attributes["boolean"]]
        constraints += [binary == np.round(np.array(binary.value)) for binary in binaries]
        distance = cp.norm1(family.effects @ (head.coefficients - self._best.coefficients))
        if not solve_milp(
            cp.Problem(cp.Minimize(distance), constraints), MilpSettings(time_limit=10)
        ).has_solution:
            return found
        nearest = self._solution(head)
        return nearest if nearest.total <= found.total + self._tolerance / 20 else found

    def _result(self, first: Candidate) -> HeadFit:
        best, condition, family = self._best, self._objective.condition, self._space.family
        if self._lower > best.total + self._tolerance:
            if condition is None:
                raise LapsoError(
                    f"The solver claims that no head costs less than {self._lower:.6g}, yet one costs "
                    f"{best.total:.6g}. The program is badly scaled: rescale it, or try another solver."
                )
            self._lower = -math.inf  # the guess is shown to be wrong, so nothing is known
        if self._tie_cost and not self._closed:
            warnings.warn(
                f"The first stage has tied optima. The real chain pays {self._tie_cost:.4g} more than the "
                "program, which picks the best of them, so the gap includes that. Make tied costs differ.",
                TieWarning,
                stacklevel=4,
            )
        return HeadFit(
            model=family.head.module(family.weights(best.coefficients)),
            cost=best.cost,
            penalty=best.penalty,
            bound=min(self._lower, best.total),
            status=MilpStatus.OPTIMAL if self._closed else MilpStatus.BEST_FOUND,
            condition=condition,
            scope=self._space.scope,
            start=family.head.module(family.weights(first.coefficients)),
            start_cost=first.cost,
            start_penalty=first.penalty,
            tie_cost=self._tie_cost,
            binaries=self._binaries,
            seconds=time.perf_counter() - self._began,
            rounds=tuple(self._rounds),
        )
