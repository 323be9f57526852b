"""The search that every exact fit shares: solve a master program, run the real chain, add what was missed."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from lapso_torch.errors import LapsoError, SolveError
from lapso_torch.exact import MilpReport, MilpSettings, MilpStatus
from lapso_torch.exact.kkt.big_m import MOST_GROWTH
from lapso_torch.exact.milp.problems import constrained, with_fixed_integers
from lapso_torch.exact.milp.settings import Clock, by_branching, strict, with_node_limit
from lapso_torch.exact.milp.solve import solve_unchecked
from lapso_torch.training.exact.descent import Regularizer
from lapso_torch.training.exact.objective import Master, Objective
from lapso_torch.training.exact.relaxation import MOST_ENTRIES, cost_floor, program_over_all_heads
from lapso_torch.training.exact.results import HeadFit, Round, TieWarning
from lapso_torch.training.exact.space import EncodedHead, HeadSpace

_ROUNDING = 2e-5  # of a cost: float32 weights, and the solvers' tolerances
_NEAREST = MilpSettings(time_limit=10)
_FREED, _SWEEPS = 16, 3  # forecasts of one output that may change sides at once, and turns of each output
_SHORT_NODES, _NODES, _PROOF_NODES, _PROOF_ROUNDS = 20, 200, 500, 5
DEFAULT_SETTINGS = MilpSettings(gap=1e-3, time_limit=300)


def solver_for(settings: MilpSettings, quadratic: bool) -> MilpSettings:
    """HiGHS solves no mixed-integer QP. SCIP stands in, without the options that were meant for HiGHS."""
    return (
        replace(settings, solver="scip", options={}) if quadratic and settings.solver == "highs" else settings
    )


class ScoredHead(NamedTuple):
    cost: float
    penalty: float
    coefficients: np.ndarray

    @property
    def total(self) -> float:
        return self.cost + self.penalty


class Search:
    """Alternates between master programs, which bound from below, and real costs, which bound from above.

    Attributes:
        start_bound: after `run`, the lower bound for the heads of the given space.
    """

    def __init__(
        self,
        space: HeadSpace,
        objective: Objective,
        regularizer: Regularizer,
        clock: Clock,
        on_round: Callable[[Round], None] | None = None,
    ) -> None:
        self._space, self._objective, self._regularizer = space, objective, regularizer
        self._clock, self._on_round = clock, on_round
        self._settings = solver_for(clock.settings, objective.is_quadratic or regularizer.is_quadratic)
        self._lower, self._tie_cost, self._binaries = -math.inf, 0.0, 0
        self._rounds: list[Round] = []
        self._floor: float | None = None
        self.start_bound = -math.inf

    def floor(self) -> float:
        """A lower bound on the cost of any forecast."""
        if self._floor is None:
            settings = with_node_limit(self._clock.share(0.25, self._settings), _PROOF_NODES)
            self._floor = cost_floor(self._space, self._objective, settings)
        return self._floor

    def run(self) -> HeadFit:
        ranges = self._space.ranges
        self._best = first = self._scored(self._space.start)
        covers_all = self._space.is_named or (ranges.is_complete and not ranges.clamps.any())
        floor = -math.inf if covers_all else self.floor()
        self._solve_scope()
        self.start_bound = min(self._lower, self._best.total)
        if covers_all:
            return self._result(first, self._lower)
        if self._change_pattern(floor):
            self._lower, self._rounds = -math.inf, []
            self._solve_scope()
        return self._result(first, self._bound_every_head(floor))

    def _solve_scope(self) -> None:
        self._converge()
        for _ in range(MOST_GROWTH):
            before, cut_off = self._best.total, self._lower > self._best.total + self._tolerance
            if (self._clock.left <= 0 and not cut_off) or not self._objective.grow():
                break
            # The earlier bounds held only under the smaller guess.
            self._lower, self._rounds = -math.inf, []
            self._converge()
            if (
                not cut_off
                and before - self._best.total <= self._settings.gap * abs(before) + self._tolerance
            ):
                break
        else:  # the guess still held the cost back
            self._lower = -math.inf
        if self._lower > self._best.total + self._tolerance:
            if self._objective.assumption is None:
                raise LapsoError(
                    f"The solver claims that no head costs less than {self._lower:.6g}, yet one costs "
                    f"{self._best.total:.6g}. The program is badly scaled: rescale it, or try another solver."
                )
            self._lower = -math.inf  # the guess is shown to be wrong, so nothing is known

    def _change_pattern(self, floor: float) -> bool:
        """Let each output in turn change where it is clamped, while that pays. Return whether it did.

        On few samples, pairs of outputs take turns too. Freeing all at once finds nothing for thousands of
        nodes, as outputs can stand in for each other.
        """
        space, outputs, tie_cost = self._space, len(self._space.family.head.weights), self._tie_cost
        settings = with_node_limit(by_branching(self._settings), _NODES)
        kept, fruitless, deadline = self._best, 0, self._clock.elapsed + self._clock.left / 2
        groups: list[tuple[int, ...]] = list(combinations(range(outputs), 1))
        if space.family.base.size <= MOST_ENTRIES:
            groups += list(combinations(range(outputs), 2))[: 2 * outputs]
        for group in _SWEEPS * groups:
            if fruitless == len(groups) or self._meets(floor) or self._clock.elapsed >= deadline:
                break
            before = self._best
            free = np.any([space.nearest_to_clamp(before.coefficients, k, _FREED) for k in group], axis=0)
            if free.any():
                self._space = space.around(before.coefficients, free)
                self._round(settings, share=0.25)
            fruitless = 0 if before.total - self._best.total > self._allowed else fruitless + 1
        # A gain within the gap is not worth proving another pattern's bound for.
        moved = kept.total - self._best.total > self._allowed
        self._best, self._tie_cost = self._best if moved else kept, tie_cost
        self._space = space.around(self._best.coefficients) if moved else space
        return moved

    def _bound_every_head(self, floor: float) -> float:
        """The floor, raised by a short search over all clamp patterns if the samples are few."""
        bound, settings = floor, with_node_limit(by_branching(self._settings), _PROOF_NODES)
        for _ in range(_PROOF_ROUNDS):
            if self._meets(bound) or self._clock.left <= 0 or self._objective.assumption:
                break
            cuts = self._objective.cuts
            program = program_over_all_heads(
                self._space, self._objective, self._regularizer, self._best.total - floor
            )
            if program is None:
                break
            report = solve_unchecked(
                program[0], self._clock.share(1, replace(settings, gap=settings.gap / 2))
            )
            bound = float(np.fmax(bound, report.bound))
            if cuts and report.status is MilpStatus.OPTIMAL and not self._meets(bound):
                with suppress(SolveError):
                    self._objective.evaluate(np.array(program[1].value))
            if self._objective.cuts == cuts:
                break
        # Only a solver's rounding can put a bound above a real cost.
        return next((b for b in (bound, floor) if b <= self._best.total + self._tolerance), -math.inf)

    @property
    def _tolerance(self) -> float:
        return _ROUNDING * abs(self._best.total) + 1e-6

    @property
    def _allowed(self) -> float:
        return self._settings.gap * abs(self._best.total) + self._tolerance

    def _meets(self, bound: float) -> bool:
        return self._best.total - bound <= self._allowed < math.inf

    def _scored(self, coefficients: np.ndarray) -> ScoredHead:
        family = self._space.family
        forecast = family.head.predict(family.weights(coefficients)).reshape(family.base.shape).numpy()
        penalty = float(self._regularizer.value(family.steps @ coefficients))
        return ScoredHead(self._objective.evaluate(forecast), penalty, coefficients)

    def _solution(self, head: EncodedHead) -> ScoredHead:
        """Score the head found, stepping back if rounding has put it beyond what the chain can serve."""
        found = np.array(head.coefficients.value)
        for share in (0.0, 1e-7, 1e-5, 1e-3):  # toward halfway between the best and the pretrained head
            with suppress(SolveError):
                return self._scored(found + share * (self._best.coefficients / 2 - found))
        return self._best

    def _converge(self) -> None:
        # A little inside the gap, so that rounding the weights does not undo it.
        settings = replace(self._settings, gap=0.98 * self._settings.gap)
        if not self._objective.assumption:  # masters with cuts need deeper trees, where a trial pays
            settings = by_branching(settings, trials=1 if self._objective.cuts else 0)
        # Proving a master optimal is wasted while it lacks cuts, so it stops early until none are found.
        short = self._objective.expects_cuts
        while True:
            cuts = self._objective.cuts
            report, leaked = self._round(with_node_limit(settings, _SHORT_NODES) if short else settings)
            self._note_bound(report)
            upper = self._best.total
            self._rounds.append(Round(min(self._lower, upper), upper, cuts, self._clock.elapsed))
            if self._on_round:
                self._on_round(self._rounds[-1])
            finished = report.status is MilpStatus.OPTIMAL
            if self._meets(self._lower) or self._clock.left <= 0 or not (finished or short):
                return
            if not finished:
                short = self._objective.cuts > cuts
            elif leaked and settings != strict(settings):
                settings = strict(settings)
            elif self._objective.cuts == cuts:
                return

    def _round(self, settings: MilpSettings, share: float = 1) -> tuple[MilpReport, bool]:
        """Solve one master. Also return whether its followers were off their optima."""
        family, head, best = self._space.family, self._space.encode(), self._best.coefficients
        master, cuts = self._objective.master(head.forecast), self._objective.cuts
        total = master.cost + self._regularizer.expression(family.steps @ head.coefficients)
        problem = cp.Problem(cp.Minimize(total), head.constraints + master.constraints)
        start = head.pattern(best) | master.pattern(family.forecast(best))
        report = solve_unchecked(problem, self._clock.share(share, settings), start=start)
        if not report.has_solution:
            return report, False

        found = self._solution(head)
        costlier = found.total > report.objective + self._tolerance
        leaked = costlier and not master.is_exact()
        if costlier and not leaked and master.decisive:
            # The best forecast tends to lie where two decisions tie, so step just to the wanted side.
            margin = constrained(problem, master.decisive())
            if solve_unchecked(margin, self._clock.share(share, settings)).has_solution:
                found = min(found, self._solution(head), key=lambda candidate: candidate.total)
        if not leaked and self._objective.cuts == cuts:
            excess = found.total - report.objective
            self._tie_cost = excess if excess > self._tolerance else 0.0
        if found.total < self._best.total:
            nearest = self._nearest(found, head, master)
            self._best = nearest if nearest.total < self._best.total else found
        return report, leaked

    def _note_bound(self, report: MilpReport) -> None:
        self._binaries = report.binaries
        if report.status is MilpStatus.INFEASIBLE:
            self._lower = math.inf
        elif report.status is not MilpStatus.NO_SOLUTION:
            report.require_solution("The program for the head")
        self._lower = float(np.fmax(self._lower, report.bound))

    def _nearest(self, found: ScoredHead, head: EncodedHead, master: Master) -> ScoredHead:
        """Of the heads with the same decisions, the one whose forecasts are nearest the best so far.

        Without line limits only the plants' total matters, and the solver would split it any way at all.
        """
        if self._regularizer.strength or master.plan is None:
            return found
        (decisions, links), family = master.plan, self._space.family
        distance = cp.norm1(family.effects @ (head.coefficients - self._best.coefficients))
        problem = cp.Problem(cp.Minimize(distance), [*head.constraints, *links, decisions == decisions.value])
        if not solve_unchecked(with_fixed_integers(problem), _NEAREST).has_solution:
            return found
        nearest = self._solution(head)
        return nearest if nearest.total <= found.total + self._tolerance / 20 else found

    def _result(self, first: ScoredHead, bound: float) -> HeadFit:
        best, assumption, family = self._best, self._objective.assumption, self._space.family
        if self._tie_cost and not self._meets(self._lower):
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
            bound=min(bound, best.total),
            status=MilpStatus.OPTIMAL if self._meets(bound) else MilpStatus.BEST_FOUND,
            condition=assumption,
            scope=self._space.scope,
            start=family.head.module(family.weights(first.coefficients)),
            start_cost=first.cost,
            start_penalty=first.penalty,
            tie_cost=self._tie_cost,
            binaries=self._binaries,
            seconds=self._clock.elapsed,
            rounds=tuple(self._rounds),
            scoped_bound=min(max(self._lower, bound), best.total),
        )
