"""A head fitted through unit commitment (UC) and redispatch, by column-and-constraint generation.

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
from lapso_torch.exact.kkt.big_m import BoundedFollower, bound_follower
from lapso_torch.exact.kkt.follower import Follower, feasible, solve_directly
from lapso_torch.exact.milp.settings import Clock, by_branching
from lapso_torch.exact.ranges import Range
from lapso_torch.operations import Actuals, DecisionChain, Dispatch, Redispatch, UnitCommitment
from lapso_torch.operations.commitment.problem import check_unit_commitment
from lapso_torch.operations.commitment.schedule import SWITCHES, with_switches
from lapso_torch.operations.components.series import forecast_limits
from lapso_torch.program.extract import standard_form
from lapso_torch.program.polynomial import Polynomial
from lapso_torch.training.exact.chain_model import ChainModel
from lapso_torch.training.exact.closed_loop import is_optimal
from lapso_torch.training.exact.costs import stated_cost
from lapso_torch.training.exact.descent import Regularizer
from lapso_torch.training.exact.head import Head, HeadFamily
from lapso_torch.training.exact.layout import ChainStage, decision_positions, positions
from lapso_torch.training.exact.objective import Master
from lapso_torch.training.exact.parallel import checked_jobs, in_parallel
from lapso_torch.training.exact.results import HeadFit, Round
from lapso_torch.training.exact.search import DEFAULT_SETTINGS, Search
from lapso_torch.training.exact.space import ForecastLimits, HeadSpace

_TO_OPTIMALITY = by_branching(MilpSettings(gap=0.0))


def fit_commitment_head(
    model: nn.Module,
    uc: UnitCommitment,
    x: Any,
    y: Actuals,
    *,
    weights: str = "full",
    pull: float = 0.0,
    pull_norm: int = 1,
    start: nn.Module | None = None,
    clamping: str | None = None,
    settings: MilpSettings | None = None,
    jobs: int | None = 1,
    on_round: Callable[[Round], None] | None = None,
) -> HeadFit:
    """Search for the head that minimizes the mean over days of `uc.realized_cost`, for a few short days.

    The best forecast usually lies where two commitments tie, and the head is moved just to the cheap side. A
    commitment solved only to a gap might take the other, so each is solved to optimality, whatever the time
    limit.

    Args:
        model: The pretrained model, which is left as it is. Its head is the `nn.Linear` that runs last. Only
            a scaling and a shift may follow that.
        uc: The unit commitment, with linear or piecewise-linear costs.
        x: The model's input. `model(x)` is (days, hours, plants) in MW, and is clamped to [0, capacity].
        y: The actual output, (days, hours, plants), and the load, (days, hours, loads), in MW.
        weights: As for `fit_head`.
        pull: As for `fit_head`.
        pull_norm: As for `fit_head`.
        start: The model with a head to start from. By default it is `model` itself.
        clamping: As for `fit_head`.
        settings: As for `fit_head`.
        jobs: How many processes solve the days' commitments, or None for one a core.
        on_round: Called with each `Round`, which the result also keeps.

    Returns:
        The cheapest head found. Its status is "optimal" only if the bound proves that.

    Raises:
        InputError: For quadratic costs, wrong shapes, or components that link the hours of redispatch.
    """
    clock, penalty = Clock(settings, DEFAULT_SETTINGS), Regularizer(pull, pull_norm)
    family = HeadFamily(Head(model, x), weights)
    hourly = _hourly_chain(uc, family.head, y)
    first = np.zeros(len(family)) if start is None else family.coefficients(Head(start, x))
    floor, ceiling = (np.tile(end, family.head.shape[1]) for end in hourly.clamp)
    limits = np.broadcast_to(floor, family.base.shape), np.broadcast_to(ceiling, family.base.shape)
    actual = y.renewable.numpy(force=True).reshape(family.base.shape)
    space = HeadSpace(family, first, ForecastLimits(limits, limits, (floor, ceiling), actual), clamping)
    objective = CommitmentObjective(uc, hourly, y, space.reached, checked_jobs(jobs))
    return Search(space, objective, penalty, clock, on_round).run()


def commitment_costs(uc: UnitCommitment, forecast: Any, y: Actuals, jobs: int | None = 1) -> np.ndarray:
    """The realized cost of each day, for a forecast shaped (days, hours, plants)."""
    return np.array([cost for cost, _ in operate(uc, np.asarray(forecast), y, checked_jobs(jobs))])


def _hourly_chain(uc: UnitCommitment, head: Head, y: Actuals) -> ChainModel:
    """Redispatch for every hour, with the commitment as an input, and what it pays."""
    check_unit_commitment(uc)
    grid = uc.grid
    wanted = [(*head.shape[:2], len(grid.renewables)), (*head.shape[:2], len(grid.loads))]
    if not isinstance(y, Actuals) or [head.shape, *(part.shape for part in y)] != [wanted[0], *wanted]:
        raise InputError(
            f"model(x) and y.renewable must be (days, hours, {len(grid.renewables)}), and y.load "
            f"(days, hours, {len(grid.loads)}), with y an Actuals. model(x) is {head.shape}."
        )
    uc._redispatch(head.shape[1])._base.check_hourly(
        "Fitting through unit commitment redispatches hour by hour"
    )
    stages = (stage(grid, None, uc.line_limits, components=uc.components) for stage in (Dispatch, Redispatch))
    chain = DecisionChain(*stages)
    hours = Actuals(*(part.flatten(0, 1) for part in y))
    return ChainModel(chain, hours.renewable, hours, {"commitment": torch.ones(len(grid.generators))})


def operate(
    uc: UnitCommitment, forecast: np.ndarray, y: Actuals, jobs: int
) -> list[tuple[float, np.ndarray]]:
    """Each day's realized cost and pattern."""
    clamped = forecast.reshape(y.renewable.shape).clip(*forecast_limits(uc.grid)["renewable"])
    return in_parallel(_day, ((uc, *day) for day in zip(clamped, *y, strict=True)), jobs)


def _day(
    uc: UnitCommitment, forecast: np.ndarray, actual: torch.Tensor, load: torch.Tensor
) -> tuple[float, np.ndarray]:
    day = uc.formulate(forecast, load)
    schedule = day.schedule(solve_milp(day.problem, _TO_OPTIMALITY))
    pattern = np.concatenate([np.ravel(np.array(day.variables[name].value)) for name in SWITCHES])
    return uc.realized_cost(schedule, actual), np.abs(pattern.round())


@dataclass(eq=False)
class _Cut:
    day: int
    pattern: np.ndarray
    stage: BoundedFollower


class CommitmentObjective:
    """The `Objective` of the search. A cut is a day's pattern."""

    def __init__(self, uc: UnitCommitment, hourly: ChainModel, y: Actuals, limits: Range, jobs: int) -> None:
        self._uc, self._hourly, self._y, self._limits, self._jobs = uc, hourly, y, limits, jobs
        day = uc._with_parameters(y.load.shape[1], ())
        form = standard_form(with_switches(day, cp.Parameter))
        if form.hessian.nnz:
            raise InputError(
                "Fitting through unit commitment compares planned costs, which is not convex if they are "
                "quadratic. Use linear or piecewise-linear costs."
            )
        blocks = form.signature.parameters
        theta = np.zeros((len(y.load), form.n_parameters))
        theta[:, blocks["load"].span] = y.load.flatten(1).numpy(force=True)
        linked = np.concatenate([positions(blocks[name]).ravel() for name in ("renewable", *SWITCHES)])
        self._stage = ChainStage(form, theta, linked)
        unsettled = uc._redispatch(1)._formulate_jointly(()).left_to_pay(day.formulation)
        self._paid = stated_cost(Polynomial(day.commitment_cost + unsettled), form, theta, linked)
        self._cuts: list[_Cut] = []

    @property
    def assumption(self) -> str | None:
        guessed = [cut.stage.assumption for cut in self._cuts if cut.stage.assumption]
        return f"{guessed[0]} (in {len(guessed)} of {self.cuts} patterns)" if guessed else None

    @property
    def cuts(self) -> int:
        return len(self._cuts)

    @property
    def is_quadratic(self) -> bool:
        return False

    @property
    def expects_cuts(self) -> bool:
        return False

    def grow(self) -> bool:
        for cut in self._cuts:
            cut.stage = cut.stage.grown()
        return self.assumption is not None

    def evaluate(self, forecast: np.ndarray) -> float:
        days, form = operate(self._uc, forecast, self._y, self._jobs), self._stage.form
        for day, (_, pattern) in enumerate(days):
            if not any(cut.day == day and (cut.pattern == pattern).all() for cut in self._cuts):
                lowest, highest = (self._theta([day], end[[day]], pattern[None]) for end in self._limits)
                # More output can be curtailed, so a pattern that works with the least works throughout.
                if not solve_directly(form, lowest).status.any():
                    self._cuts.append(_Cut(day, pattern, bound_follower(form, lowest, highest)))
        return float(np.mean([cost for cost, _ in days]))

    def master(self, forecast: cp.Expression) -> Master:
        chosen, planned, cost, constraints = self._any_schedule(forecast)
        leads = []
        followers = [cut.stage.encode() for cut in self._cuts]
        for cut, follower in zip(self._cuts, followers, strict=True):
            leads.append(self._planned(follower.theta, follower.primal)[0] - planned[cut.day])
            same = follower.theta[0, self._stage.linked[: forecast.shape[1]]] == forecast[cut.day]
            constraints += [*follower.constraints, same, leads[-1] >= 0]
        pairs = list(zip(self._cuts, followers, strict=True))

        def decisive() -> list[cp.Constraint]:
            taken, margins = np.round(np.array(chosen.value)), 1e-6 * np.abs(np.array(planned.value)) + 1e-4
            rivals = [
                k for k, cut in enumerate(self._cuts[: len(leads)]) if (cut.pattern != taken[cut.day]).any()
            ]
            return [chosen == taken, *(leads[k] >= margins[self._cuts[k].day] for k in rivals)]

        return Master(
            cost,
            constraints,
            lambda given: self._pattern(given, chosen, pairs),
            lambda: all(is_optimal(cut.stage, follower) for cut, follower in pairs),
            decisive=decisive,
        )

    def relaxed(self, forecast: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        return self._any_schedule(forecast)[2:]

    def _any_schedule(
        self, forecast: cp.Expression
    ) -> tuple[cp.Variable, cp.Expression, cp.Expression, list[cp.Constraint]]:
        """A feasible schedule's binaries, planned cost by day, mean realized cost and constraints."""
        form, days = self._stage.form, len(self._stage.theta)
        chosen = cp.Variable((days, len(self._stage.linked) - forecast.shape[1]), boolean=True)
        theta = self._stage.with_linked(cp.hstack([forecast, chosen]))
        primal, constraints = feasible(form, theta)
        recourse, feasibility = self._redispatch(theta, primal)
        cost = (cp.sum(self._paid.expression(theta, primal)) + recourse) / days
        return chosen, self._planned(theta, primal), cost, constraints + feasibility

    def _theta(self, days: list[int], forecast: np.ndarray, patterns: np.ndarray) -> np.ndarray:
        return self._stage.with_linked(np.hstack([forecast, patterns]), self._stage.theta[days])

    def _planned(self, theta: cp.Expression, primal: cp.Expression) -> cp.Expression:
        form = self._stage.form
        return primal @ form.cost[:, [-1]].toarray()[:, 0] + theta @ form.offset[:-1]

    def _redispatch(
        self, theta: cp.Expression, primal: cp.Expression
    ) -> tuple[cp.Expression, list[cp.Constraint]]:
        """The cost of fuel and of redispatching every hour's schedule."""
        signature, second = self._stage.form.signature, self._hourly.second
        horizon = self._y.load.shape[1]
        sources = decision_positions(self._hourly.chain, self._stage.form, second.form, horizon)[0]
        decided = cp.reshape(primal[:, sources.ravel()], (len(second.theta), -1), order="C")
        on = cp.reshape(theta[:, signature.parameters["on"].span], (len(second.theta), -1), order="C")
        switches = positions(second.form.signature.parameters["commitment"])
        hours = ChainStage(second.form, second.theta, np.append(second.linked, switches)).with_linked(
            cp.hstack([decided, on])
        )
        moves, constraints = feasible(second.form, hours)
        return cp.sum(self._hourly.paid.second.expression(hours, moves)), constraints

    def _pattern(
        self, forecast: np.ndarray, chosen: cp.Variable, pairs: list[tuple[_Cut, Follower]]
    ) -> dict[cp.Variable, np.ndarray]:
        """The binaries at `forecast`, with each day on its cheapest known pattern."""
        form, clamped, binaries = self._stage.form, forecast.clip(*self._limits), {}
        taken, least = np.full(chosen.shape, np.nan), np.full(chosen.shape[0], np.inf)
        for cut, follower in pairs:
            theta = self._theta([cut.day], clamped[[cut.day]], cut.pattern[None])
            answer = solve_directly(form, theta)
            binaries.update(follower.pattern(form, theta, answer.primal.numpy()))
            if answer.objective.item() < least[cut.day]:
                least[cut.day], taken[cut.day] = answer.objective.item(), cut.pattern
        return binaries | {chosen: taken}
