"""The search for the dearest value of an uncertain input: over the corners, or by a program."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lapso_torch.errors import InputError, SolveError, unknown_name
from lapso_torch.exact import MilpSettings
from lapso_torch.exact.kkt.guesses import Bounded, bound_follower
from lapso_torch.exact.milp.settings import checked_settings
from lapso_torch.training.exact.boxes import placed, uncertain_box
from lapso_torch.training.exact.chain_model import ChainModel
from lapso_torch.training.exact.costs import Quadratic
from lapso_torch.training.exact.maximize import Term, maximize
from lapso_torch.training.exact.parallel import checked_jobs, in_parallel

EXACTLY = MilpSettings(gap=1e-7, time_limit=60)
_METHODS = ("auto", "corners", "milp")
_FEW, _TOO_MANY = 13, 24  # uncertain entries, for corners by default and for corners at all
_CHUNK = 1 << 13
_LEAST_SECONDS = 2.0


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
        self,
        chain: ChainModel,
        name: str,
        error: Any,
        method: str,
        settings: MilpSettings | None,
        jobs: int | None,
    ) -> None:
        if method not in _METHODS:
            raise InputError(unknown_name("method", method, _METHODS))
        self.chain, self.name, self.span = chain, name, chain.block(name).span
        self.box = uncertain_box(chain, name, error)
        self._settings, self._jobs = checked_settings(settings, EXACTLY), checked_jobs(jobs)
        self._varying = np.flatnonzero((self.box[1] > self.box[0]).any(0))
        self._by_corners = method == "corners" or (method == "auto" and len(self._varying) <= _FEW)
        if self._by_corners and len(self._varying) > _TOO_MANY:
            raise InputError(
                f'{len(self._varying)} uncertain entries have too many corners. Use method="milp".'
            )

    def placed(self, theta: np.ndarray, values: np.ndarray) -> np.ndarray:
        return placed(theta, self.span, values)

    def attack(self, forecast: np.ndarray) -> Attack:
        chain = self.chain
        plan, outcome = chain.solve(forecast)
        theta, nominal = outcome.theta.numpy(), chain.realized(plan, outcome).numpy(force=True)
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


def shared_out(settings: MilpSettings, programs: int) -> MilpSettings:
    """Settings for each of many worst-case programs, that together take about `settings`' time limit."""
    limit = settings.time_limit and max(settings.time_limit / programs, _LEAST_SECONDS)
    return replace(settings, gap=EXACTLY.gap, time_limit=limit)
