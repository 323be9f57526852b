"""The worst case of an input that only the second stage meets, over a box's corners or by a program."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lapso_torch.errors import InputError, SolveError, unknown_name
from lapso_torch.exact import MilpSettings
from lapso_torch.exact.kkt.big_m import BoundedFollower, bound_follower
from lapso_torch.exact.milp.settings import checked_settings
from lapso_torch.layers.inputs import as_double
from lapso_torch.training.exact.boxes import placed, uncertain_box
from lapso_torch.training.exact.chain_model import ChainModel
from lapso_torch.training.exact.costs import Quadratic
from lapso_torch.training.exact.maximize import Term, maximize
from lapso_torch.training.exact.parallel import checked_jobs, in_parallel

WORST_CASE_SETTINGS = MilpSettings(gap=1e-7, time_limit=60)
_METHODS = ("auto", "corners", "milp")
_FEW, _TOO_MANY = 13, 24  # uncertain entries, for corners by default and for corners at all
_CHUNK = 1 << 13
_LEAST_SECONDS = 2.0


@dataclass(frozen=True, eq=False)
class WorstCase:
    """Each sample's worst case. Costs have the shape (samples,), and come from the real chain.

    Attributes:
        nominal: The cost without any error.
        cost: The cost at `realization`.
        bound: No value in the box costs more. It equals `cost` unless a time limit or tied optima intervene.
        realization: The most expensive value of the uncertain input that was found.
        condition: Another name for `assumption`.
    """

    nominal: Tensor
    cost: Tensor
    bound: Tensor
    realization: Tensor
    condition: str | None

    @property
    def assumption(self) -> str | None:
        """None if `bound` is proved, and otherwise the unproved big M that it rests on."""
        return self.condition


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
    jobs: int | None = 1,
) -> WorstCase:
    """Find each sample's cost when the first stage plans for the nominal load and the second meets the worst.

    Args:
        loss: A `DecisionChain`, or a `RealizedCost` around one.
        forecast: The tensor that `loss` takes, with a first axis of samples.
        y: What happened, as `loss` takes it.
        error: A share of each nominal entry, such as 0.05 for ±5%, or the box itself as (lower, upper).
        uncertain: The second stage's input that varies.
        method: "corners" solves the layer at every corner of the box, where a convex cost has its maximum.
            "milp" solves a program on the stage's KKT conditions, which passes over any part of the box in
            which that stage has no solution. "auto" is "corners" up to 13 entries.
        known: The chain's further inputs by name, such as `load`.
        settings: For each sample's program. By default a gap of 1e-7 and 60 s.
        jobs: How many processes solve the samples' programs, or None for one a core.

    Returns:
        The nominal and the worst costs, and the values that cause the latter.

    Raises:
        InputError: If `uncertain` is no input of the second stage's constraints, or the box is not valid.
        SolveError: If the second stage has no solution at a corner of the box.

    Examples:
        >>> import torch
        >>> import lapso_torch as lt
        >>> from lapso_torch.training.exact import worst_case
        >>> grid = lt.load_grid("ieee14")
        >>> chain = lt.DecisionChain(lt.Dispatch(grid), lt.Redispatch(grid))
        >>> x = torch.tensor([[0.3], [0.6]], dtype=torch.float64)
        >>> y = x * torch.tensor(grid.renewables.capacity)
        >>> found = worst_case(chain, y, y, 0.05)
        >>> bool((found.cost > found.nominal).all()), found.realization.shape
        (True, torch.Size([2, 11]))
    """
    forecast = as_double("forecast", forecast, torch.device("cpu")).detach()
    chain = ChainModel(loss, forecast, y, known)
    found = Adversary(chain, uncertain, error, method, settings, jobs).attack(forecast.numpy())
    nominal, cost, bound = map(torch.from_numpy, (found.nominal, found.cost, found.bound))
    return WorstCase(nominal, cost, bound, chain.shaped(uncertain, found.values), found.assumption)


class Attack(NamedTuple):
    nominal: np.ndarray  # (samples,), as are the next two
    cost: np.ndarray
    bound: np.ndarray
    values: np.ndarray  # (the second stage's rows, entries)
    theta: np.ndarray  # the second stage's parameters, with `values` in place
    assumption: str | None


class Adversary:
    """Finds each second-stage row's worst case within `box`, whose two ends are (rows, entries)."""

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
        self._settings, self._jobs = checked_settings(settings, WORST_CASE_SETTINGS), checked_jobs(jobs)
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
        values, missed, assumption = self._corners(theta) if self._by_corners else self._programs(theta)
        worst = self.placed(theta, values)
        rise = chain.paid.weight * (self.objective(worst) - outcome.objective.numpy())
        cost = nominal + rise.reshape(chain.samples, -1).sum(1)
        return Attack(
            nominal, cost, cost + missed.reshape(chain.samples, -1).sum(1), values, worst, assumption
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
        """The values, how much more than their cost the solver leaves possible, and under what assumption."""
        chain, ends = self.chain, [self.placed(theta, end) for end in self.box]
        stage, paid = bound_follower(chain.second.form, ends[0], ends[1]), chain.paid.second
        rows = (np.array([row]) for row in range(len(theta)))
        found = in_parallel(
            _solve_worst_case, ((paid.rows(r), stage.select(r), self._settings) for r in rows), self._jobs
        )
        bounds = np.array([bound for bound, _ in found])
        points = np.array([theta[row] if point is None else point for row, (_, point) in enumerate(found)])
        # The extreme corners stand in where the solver ran out of time.
        trials = np.stack([self.placed(theta, points[:, self.span].clip(*self.box)), *ends])
        best = trials[np.argmax([self.objective(trial) for trial in trials], 0), np.arange(len(theta))]
        real = paid.value(best, chain.solve_second(best).primal.numpy())
        return best[:, self.span], excess(bounds, real), stage.assumption


def excess(bound: np.ndarray, real: np.ndarray) -> np.ndarray:
    """How far a solver's upper bound lies above a real cost. One that lies below bounds nothing."""
    rounding = 1e-5 * (1 + np.abs(real))
    return np.where(bound < real - rounding, np.inf, np.where(bound <= real + rounding, 0.0, bound - real))


def _solve_worst_case(
    cost: Quadratic, stage: BoundedFollower, settings: MilpSettings
) -> tuple[float, np.ndarray | None]:
    follower = stage.encode()
    bound = maximize([Term(cost, stage, follower)], [], settings)
    return bound, None if follower.unknowns.value is None else follower.solution()[0][0]


def settings_per_program(settings: MilpSettings, programs: int) -> MilpSettings:
    """Settings for each of many worst-case programs, that together take about `settings`' time limit."""
    limit = settings.time_limit and max(settings.time_limit / programs, _LEAST_SECONDS)
    return replace(settings, gap=WORST_CASE_SETTINGS.gap, time_limit=limit)
