"""`fit_commitment_head`: a head fitted through unit commitment (UC) and redispatch, by C&CG over patterns.

UC has no KKT conditions, but with its binaries fixed to a *pattern* it is an LP that has. The master picks
any feasible schedule that is planned to cost no more than each known pattern's optimum. Solving the real UC
at the master's forecast then gives an upper bound, and a new pattern if the schedule was not optimal.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from torch import nn

from lapso_torch.errors import InputError
from lapso_torch.exact import MilpSettings, solve_milp
from lapso_torch.exact.kkt.follower import Follower, feasible, solve_plainly
from lapso_torch.exact.kkt.guesses import Bounded, bound_follower
from lapso_torch.exact.milp.problems import substituted
from lapso_torch.exact.milp.settings import Clock, by_branching
from lapso_torch.exact.ranges import Range
from lapso_torch.operations import Actuals, DecisionChain, Dispatch, Redispatch, UnitCommitment
from lapso_torch.operations.commitment.problem import switch_prices
from lapso_torch.operations.figures import forecast_limits
from lapso_torch.program.extract import standard_form
from lapso_torch.program.form import StandardForm
from lapso_torch.training.exact.chain_model import ChainModel, Stage
from lapso_torch.training.exact.closed_loop import is_optimal
from lapso_torch.training.exact.descent import Pull
from lapso_torch.training.exact.head import Head, HeadFamily
from lapso_torch.training.exact.objective import Master
from lapso_torch.training.exact.parallel import checked_jobs, in_parallel
from lapso_torch.training.exact.results import HeadFit, Round
from lapso_torch.training.exact.search import DEFAULT_SETTINGS, Search
from lapso_torch.training.exact.space import Frame, HeadSpace

_TO_OPTIMALITY = by_branching(MilpSettings(gap=0.0))


def fit_commitment_head(
    uc: UnitCommitment,
    model: nn.Module,
    x: Any,
    y: Actuals,
    *,
    weights: str = "full",
    pull: float = 0.0,
    pull_norm: int = 1,
    start: nn.Module | None = None,
    clamping: str = "start",
    settings: MilpSettings | None = None,
    jobs: int | None = 1,
    progress: Callable[[Round], None] | None = None,
) -> HeadFit:
    """The head that minimizes the mean over days of `uc.realized_cost`, for a few short days.

    `model(x)` and `y.renewable` are (days, hours, plants), and `y.load` is (days, hours, loads). The forecast
    is clamped to [0, capacity]. The start is the model itself by default; the rest is as for
    `fit_robust_head`.
    """
    clock, penalty = Clock(settings, DEFAULT_SETTINGS), Pull(pull, pull_norm)
    family = HeadFamily(Head(model, x), weights)
    hourly = _hourly_chain(uc, family.head, y)
    first = np.zeros(len(family)) if start is None else family.coefficients(Head(start, x))
    floor, ceiling = (np.tile(end, family.head.shape[1]) for end in hourly.clamp)
    limits = np.broadcast_to(floor, family.base.shape), np.broadcast_to(ceiling, family.base.shape)
    actual = y.renewable.numpy(force=True).reshape(family.base.shape)
    space = HeadSpace(family, first, Frame(limits, (floor, ceiling), actual), clamping)
    objective = _Commitment(uc, hourly, y, space.limits, checked_jobs(jobs))
    return Search(space, objective, penalty, clock, progress).run()


def commitment_costs(uc: UnitCommitment, forecast: Any, y: Actuals, jobs: int | None = 1) -> np.ndarray:
    """The realized cost of each day, for a forecast shaped (days, hours, plants)."""
    return np.array([cost for cost, _ in _operate(uc, np.asarray(forecast), y, checked_jobs(jobs))])


def _operate(uc: UnitCommitment, forecast: np.ndarray, y: Actuals, jobs: int) -> list[Any]:
    clamped = forecast.reshape(y.renewable.shape).clip(*forecast_limits(uc.grid)["renewable"])
    return in_parallel(_day, ((uc, *day) for day in zip(clamped, *y, strict=True)), jobs)


def _day(uc: UnitCommitment, forecast: np.ndarray, actual: Any, load: Any) -> tuple[float, np.ndarray]:
    """The realized cost and the pattern."""
    day = uc.formulate(forecast, load)
    schedule = day.schedule(solve_milp(day.problem, _TO_OPTIMALITY))
    pattern = np.concatenate(
        [np.ravel(np.array(day.variables[name].value)) for name in switch_prices(uc.grid)]
    )
    return uc.realized_cost(schedule, actual), np.abs(pattern.round())


def _hourly_chain(uc: UnitCommitment, head: Head, y: Actuals) -> ChainModel:
    """Redispatch for every hour, with the commitment as an input, and what it pays."""
    if not isinstance(uc, UnitCommitment):
        raise InputError(f"Expected a UnitCommitment, got {type(uc).__name__}.")
    grid = uc.grid
    if grid.generators.c2.any():
        raise InputError(
            "Fitting through unit commitment compares planned costs, which is not convex if they are "
            "quadratic. Use linear or piecewise-linear costs."
        )
    wanted = [(*head.shape[:2], len(grid.renewables)), (*head.shape[:2], len(grid.loads))]
    if not isinstance(y, Actuals) or [head.shape, *(part.shape for part in y)] != [wanted[0], *wanted]:
        raise InputError(
            f"model(x) and y.renewable must be (days, hours, {len(grid.renewables)}), and y.load "
            f"(days, hours, {len(grid.loads)}), with y an Actuals. model(x) is {head.shape}."
        )
    chain = DecisionChain(Dispatch(grid, None, uc.line_limits), Redispatch(grid, None, uc.line_limits))
    hours = Actuals(*(part.flatten(0, 1) for part in y))
    return ChainModel(chain, hours.renewable, hours, {"commitment": torch.ones(len(grid.generators))})


def _pattern_form(uc: UnitCommitment, y: Actuals) -> StandardForm:
    """A day's UC with its binaries as parameters."""
    day = uc.formulate(*(cp.Parameter(part.shape[1:], name=name) for name, part in y._asdict().items()))
    fixed = {day.variables[name]: cp.Parameter(day.on.shape, name=name) for name in switch_prices(uc.grid)}
    return standard_form(substituted(day.problem, fixed))


@dataclass(eq=False)
class _Cut:
    day: int
    pattern: np.ndarray
    stage: Bounded


class _Commitment:
    """The `Objective` of the search. A cut is a day's pattern."""

    def __init__(self, uc: UnitCommitment, hourly: ChainModel, y: Actuals, limits: Range, jobs: int) -> None:
        self._uc, self._hourly, self._y, self._limits, self._jobs = uc, hourly, y, limits, jobs
        form = _pattern_form(uc, y)
        blocks, everything = form.signature.parameters, np.arange(form.n_parameters)
        theta = np.zeros((len(y.load), form.n_parameters))
        theta[:, blocks["load"].span] = y.load.flatten(1).numpy(force=True)
        linked = np.concatenate(
            [everything[blocks[name].span] for name in ("renewable", *switch_prices(uc.grid))]
        )
        self._stage = Stage(form, theta, linked)
        self._cuts: list[_Cut] = []

    @property
    def condition(self) -> str | None:
        guessed = [cut.stage.condition for cut in self._cuts if cut.stage.condition]
        return f"{guessed[0]} (in {len(guessed)} of {self.cuts} patterns)" if guessed else None

    @property
    def cuts(self) -> int:
        return len(self._cuts)

    @property
    def is_quadratic(self) -> bool:
        return False

    def grow(self) -> bool:
        for cut in self._cuts:
            cut.stage = cut.stage.grown()
        return self.condition is not None

    def evaluate(self, forecast: np.ndarray) -> float:
        days, form = _operate(self._uc, forecast, self._y, self._jobs), self._stage.form
        for day, (_, pattern) in enumerate(days):
            if not any(cut.day == day and (cut.pattern == pattern).all() for cut in self._cuts):
                lowest, highest = (self._theta([day], end[[day]], pattern[None]) for end in self._limits)
                # More output can be curtailed, so a pattern that works with the least works throughout.
                if not solve_plainly(form, lowest).status.any():
                    self._cuts.append(_Cut(day, pattern, bound_follower(form, lowest, highest)))
        return float(np.mean([cost for cost, _ in days]))

    def master(self, forecast: cp.Expression) -> Master:
        form, days = self._stage.form, len(self._stage.theta)
        chosen = cp.Variable((days, len(self._stage.linked) - forecast.shape[1]), boolean=True)
        theta = self._stage.with_linked(cp.hstack([forecast, chosen]))
        primal, constraints = feasible(form, theta)
        planned, leads = self._planned(theta, primal), []
        followers = [cut.stage.encode() for cut in self._cuts]
        for cut, follower in zip(self._cuts, followers, strict=True):
            leads.append(self._planned(follower.theta, follower.primal)[0] - planned[cut.day])
            same = follower.theta[0, self._stage.linked[: forecast.shape[1]]] == forecast[cut.day]
            constraints += [*follower.constraints, same, leads[-1] >= 0]
        mending, feasibility = self._redispatch(theta, primal)
        pairs = list(zip(self._cuts, followers, strict=True))

        def decisive() -> list[cp.Constraint]:
            taken, margins = np.round(np.array(chosen.value)), 1e-6 * np.abs(np.array(planned.value)) + 1e-4
            rivals = [
                k for k, cut in enumerate(self._cuts[: len(leads)]) if (cut.pattern != taken[cut.day]).any()
            ]
            return [chosen == taken, *(leads[k] >= margins[self._cuts[k].day] for k in rivals)]

        return Master(
            (cp.sum(theta @ form.offset[:-1]) + mending) / days + form.offset[-1],
            constraints + feasibility,
            lambda given: self._pattern(given, chosen, pairs),
            lambda: all(is_optimal(cut.stage, follower) for cut, follower in pairs),
            decisive=decisive,
        )

    def _theta(self, days: list[int], forecast: np.ndarray, patterns: np.ndarray) -> np.ndarray:
        return self._stage.with_linked(np.hstack([forecast, patterns]), self._stage.theta[days])

    def _planned(self, theta: Any, primal: Any) -> Any:
        form = self._stage.form
        return primal @ form.cost[:, [-1]].toarray()[:, 0] + theta @ form.offset[:-1]

    def _redispatch(self, theta: Any, primal: Any) -> tuple[Any, list[cp.Constraint]]:
        """The cost of fuel and of mending every hour's schedule."""
        signature, second = self._stage.form.signature, self._hourly.second
        shape = len(second.theta), len(second.linked)
        pg = cp.reshape(primal[:, signature.variables["pg"].span], shape, order="C")
        on = cp.reshape(theta[:, signature.parameters["on"].span], shape, order="C")
        switches = np.arange(second.form.n_parameters)[second.form.signature.parameters["commitment"].span]
        hours = Stage(second.form, second.theta, np.append(second.linked, switches)).with_linked(
            cp.hstack([pg, on])
        )
        moves, constraints = feasible(second.form, hours)
        return cp.sum(self._hourly.paid.second.expression(hours, moves)), constraints

    def _pattern(
        self, forecast: np.ndarray, chosen: cp.Variable, pairs: list[tuple[_Cut, Follower]]
    ) -> dict[cp.Variable, Any]:
        """The binaries at `forecast`, with each day on its cheapest known pattern."""
        form, clamped, binaries = self._stage.form, forecast.clip(*self._limits), {}
        taken, least = np.full(chosen.shape, np.nan), np.full(chosen.shape[0], np.inf)
        for cut, follower in pairs:
            theta = self._theta([cut.day], clamped[[cut.day]], cut.pattern[None])
            answer = solve_plainly(form, theta)
            binaries.update(follower.pattern(form, theta, answer.primal.numpy()))
            if answer.objective.item() < least[cut.day]:
                least[cut.day], taken[cut.day] = answer.objective.item(), cut.pattern
        return binaries | {chosen: taken}
