"""The dearest value, within a box, of an input that only the second stage meets: by default its load."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lapso_torch.errors import InputError, SolveError, unknown_name
from lapso_torch.exact import MilpSettings
from lapso_torch.exact.kkt.encoding import checked_range, declared_range
from lapso_torch.exact.kkt.guesses import Bounded, bound_follower
from lapso_torch.layers.inputs import as_double
from lapso_torch.training.exact.chain_model import ChainModel, Range
from lapso_torch.training.exact.costs import Quadratic
from lapso_torch.training.exact.maximize import Term, in_parallel, maximize

EXACTLY = MilpSettings(gap=1e-7, time_limit=60)
_METHODS = ("auto", "corners", "milp")
_FEW, _TOO_MANY = 13, 24  # uncertain entries, for corners by default and for corners at all
_CHUNK = 1 << 13
_LEAST_SECONDS = 2.0


@dataclass(frozen=True, eq=False)
class WorstCase:
    """Costs are (samples,), from the real chain.

    Attributes:
        cost: the cost at `realization`, the dearest value that was found of the uncertain input.
        bound: no value costs more. It equals `cost` unless a time limit or tied optima intervene.
        condition: None if `bound` is proved; otherwise the guess that it rests on.
    """

    nominal: Tensor
    cost: Tensor
    bound: Tensor
    realization: Tensor
    condition: str | None


def worst_case(
    loss: Any,
    forecast: Any,
    y: Any,
    error: Any,
    *,
    uncertain: str = "load",
    method: str = "auto",
    known: Mapping[str, Any] | None = None,
    settings: MilpSettings | None = None,
    jobs: int = 1,
) -> WorstCase:
    """Each sample's cost when the first stage plans for the nominal load and the second meets the worst.

    Args:
        loss, known: as for `fit_head`. `forecast` is the tensor that `loss` takes.
        error: a share of each nominal entry, such as 0.05 for ±5%, or the box itself as (lower, upper).
        uncertain: the second stage's parameter that varies.
        method: "corners" solves the layer at every corner of the box, where a convex cost has its maximum.
            "milp" solves a program on the stage's KKT conditions. "auto" is "corners" up to 13 entries.
            The program passes over any part of the box in which that stage has no solution.
        settings, jobs: for each program, and how many are solved at once.
    """
    forecast = as_double("forecast", forecast, torch.device("cpu")).detach()
    chain = ChainModel(loss, forecast, y, known)
    found = Adversary(chain, uncertain, error, method, settings, jobs).attack(forecast.numpy())
    nominal, cost, bound = map(torch.from_numpy, (found.nominal, found.cost, found.bound))
    return WorstCase(nominal, cost, bound, chain.shaped(uncertain, found.values), found.condition)


class Attack(NamedTuple):
    nominal: np.ndarray  # (samples,), as are the next two
    cost: np.ndarray
    bound: np.ndarray
    values: np.ndarray  # (the second stage's rows, entries)
    theta: np.ndarray  # the second stage's parameters, with `values` in place
    condition: str | None


class Adversary:
    """Picks, for each row of the second stage, the dearest value in `box`, (rows, entries) twice."""

    def __init__(
        self, chain: ChainModel, name: str, error: Any, method: str, settings: MilpSettings | None, jobs: int
    ) -> None:
        if method not in _METHODS:
            raise InputError(unknown_name("method", method, _METHODS))
        self.chain, self.name, self.span = chain, name, chain.block(name).span
        self.box, self._settings, self._jobs = (
            uncertain_box(chain, name, error),
            settings or EXACTLY,
            checked_jobs(jobs),
        )
        self._varying = np.flatnonzero((self.box[1] > self.box[0]).any(0))
        self._by_corners = method == "corners" or (method == "auto" and len(self._varying) <= _FEW)
        if self._by_corners and len(self._varying) > _TOO_MANY:
            raise InputError(
                f'{len(self._varying)} uncertain entries have too many corners. Use method="milp".'
            )

    def placed(self, theta: np.ndarray, values: np.ndarray) -> np.ndarray:
        theta = theta.copy()
        theta[:, self.span] = values
        return theta

    def attack(self, forecast: np.ndarray) -> Attack:
        chain = self.chain
        plan, outcome = chain.solve(forecast)
        theta, nominal = outcome.theta.numpy(), chain.links.realized(plan, outcome).numpy(force=True)
        for end in self.box:  # an infeasible box mostly shows here, and sooner than in the search
            self.objective(self.placed(theta, end))
        values, missed, condition = self._corners(theta) if self._by_corners else self._programs(theta)
        worst = self.placed(theta, values)
        rise = chain.paid.weight * (self.objective(worst) - outcome.objective.numpy())
        cost = nominal + rise.reshape(chain.samples, -1).sum(1)
        return Attack(
            nominal, cost, cost + missed.reshape(chain.samples, -1).sum(1), values, worst, condition
        )

    def objective(self, theta: np.ndarray) -> np.ndarray:
        """The second stage's, for each row of `theta`."""
        objective = self.chain.solve_second(theta).objective.numpy()
        if np.isnan(objective).any():
            raise SolveError(
                f"The second stage has no solution for some {self.name} in the box, so the worst cost is "
                "infinite. Narrow the box, or give that stage a priced slack."
            )
        return objective

    def _corners(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, None]:
        (lower, upper), count = self.box, 1 << len(self._varying)
        best, values = np.full(len(theta), -np.inf), lower.copy()
        step = max(1, _CHUNK // len(theta))
        for first in range(0, count, step):
            numbers = np.arange(first, min(first + step, count))
            high = np.zeros((len(numbers), lower.shape[1]), dtype=bool)
            high[:, self._varying] = numbers[:, None] >> np.arange(len(self._varying)) & 1
            corners = np.where(high, upper[:, None], lower[:, None])
            trials = np.repeat(theta, len(numbers), 0)
            trials[:, self.span] = corners.reshape(len(trials), -1)
            objective = self.objective(trials).reshape(len(theta), -1)
            better = np.flatnonzero(objective.max(1) > best)
            best[better], values[better] = (
                objective.max(1)[better],
                corners[better, objective.argmax(1)[better]],
            )
        return values, np.zeros(len(theta)), None

    def _programs(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, str | None]:
        """The values, how much more than their cost the solver leaves possible, and under what condition."""
        chain, ends = self.chain, [self.placed(theta, end) for end in self.box]
        stage, paid = bound_follower(chain.second.form, ends[0], ends[1]), chain.paid.second
        rows = (np.array([row]) for row in range(len(theta)))
        found = in_parallel(
            _dearest, ((paid.rows(r), stage.select(r), self._settings) for r in rows), self._jobs
        )
        bounds = np.array([bound for bound, _ in found])
        points = np.array([theta[row] if point is None else point for row, (_, point) in enumerate(found)])
        # The extreme corners stand in where the solver ran out of time.
        trials = np.stack([self.placed(theta, points[:, self.span].clip(*self.box)), *ends])
        best = trials[np.argmax([self.objective(trial) for trial in trials], 0), np.arange(len(theta))]
        real = paid.value(best, chain.solve_second(best).primal.numpy())
        return best[:, self.span], excess(bounds, real), stage.condition


def excess(bound: np.ndarray, real: np.ndarray) -> np.ndarray:
    """How far a solver's upper bound lies above a real cost. One that lies below bounds nothing."""
    rounding = 1e-5 * (1 + np.abs(real))
    return np.where(bound < real - rounding, np.inf, np.where(bound <= real + rounding, 0.0, bound - real))


def _dearest(cost: Quadratic, stage: Bounded, settings: MilpSettings) -> tuple[float, np.ndarray | None]:
    follower = stage.encode()
    bound = maximize([Term(cost, stage, follower)], [], settings)
    return bound, None if follower.unknowns.value is None else follower.solution()[0][0]


def box_around(name: str, nominal: np.ndarray, error: Any) -> Range:
    """`nominal` ± a share of itself, or else `error` as (lower, upper)."""
    if isinstance(error, tuple | list) and len(error) == 2:
        lower, upper = checked_range(name, error, nominal.shape)
        if np.isinf(upper - lower).any():
            raise InputError(f"The box of {name} must be finite.")
        return lower, upper
    if isinstance(error, bool) or not isinstance(error, int | float | np.number) or not 0 <= error <= 1:
        raise InputError(
            f"The error of {name} is a share from 0 to 1 (0.05 is ±5%) or (lower, upper); got {error!r}."
        )
    return nominal - error * np.abs(nominal), nominal + error * np.abs(nominal)


def uncertain_box(chain: ChainModel, name: str, error: Any) -> Range:
    span = chain.block(name).span
    nominal, declared = chain.second.theta[:, span], [end[span] for end in declared_range(chain.second.form)]
    lower, upper = box_around(name, chain.shaped(name, nominal).numpy(), error)
    return lower.reshape(nominal.shape).clip(*declared), upper.reshape(nominal.shape).clip(*declared)


def shared_out(settings: MilpSettings, programs: int) -> MilpSettings:
    """Settings for each of many worst-case programs, that together take about `settings`' time limit."""
    limit = settings.time_limit and max(settings.time_limit / programs, _LEAST_SECONDS)
    return replace(settings, gap=EXACTLY.gap, time_limit=limit)


def checked_jobs(jobs: int) -> int:
    if not isinstance(jobs, int) or (jobs < 1 and jobs != -1):
        raise InputError(f"jobs is a number of processes, or -1 for one a core; got {jobs!r}.")
    return jobs
