"""`fit_robust_head`: the head with the lowest worst-case cost, by column-and-constraint generation (C&CG)."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lapso_torch.exact import MilpSettings
from lapso_torch.exact.kkt.big_m import all_assumed
from lapso_torch.exact.kkt.regions import CriticalRegions
from lapso_torch.exact.milp.settings import Clock
from lapso_torch.exact.ranges import Range
from lapso_torch.training.exact.closed_loop import ClosedLoop
from lapso_torch.training.exact.descent import Regularizer
from lapso_torch.training.exact.fitting import head_space, read_problem, starting_point
from lapso_torch.training.exact.results import HeadFit, Round
from lapso_torch.training.exact.search import DEFAULT_SETTINGS, Search
from lapso_torch.training.exact.worst_cases import Adversary, settings_per_program


def fit_robust_head(
    model: nn.Module,
    loss: Any,
    x: Any,
    y: Any,
    error: Any,
    *,
    uncertain: str = "load",
    method: str = "auto",
    weights: str = "full",
    pull: float = 0.0,
    pull_norm: int = 1,
    start: nn.Module | None = None,
    clamping: str | None = None,
    bounds: tuple[Any, Any] | None = None,
    known: Mapping[str, Any] | None = None,
    settings: MilpSettings | None = None,
    jobs: int | None = 1,
    on_round: Callable[[Round], None] | None = None,
) -> HeadFit:
    """Search for the head that minimizes the mean of `worst_case(loss, model(x), y, error).bound`.

    Each round solves a master program over the scenarios met so far, for a lower bound, and then each
    sample's worst case for the master's head, for an upper bound and new scenarios.

    Args:
        model: The pretrained model, which is left as it is. Its head is the `nn.Linear` that runs last. Only
            a scaling and a shift may follow that.
        loss: A `DecisionChain`, or a `RealizedCost` around one.
        x: The model's input, with a first axis of samples.
        y: What happened, as `loss` takes it.
        error: A share of each nominal entry, such as 0.05 for ±5%, or the box itself as (lower, upper).
        uncertain: The second stage's input that varies.
        method: As for `worst_case`.
        weights: As for `fit_head`.
        pull: As for `fit_head`.
        pull_norm: As for `fit_head`.
        start: The model with a head to start from. By default Adam trains one against the box's lowest and
            highest corner.
        clamping: As for `fit_head`.
        bounds: As for `fit_head`.
        known: The chain's further inputs by name, such as `load`.
        settings: As for `fit_head`, and for the whole fit.
        jobs: How many processes solve the samples' programs, or None for one a core.
        on_round: Called with each `Round`, which the result also keeps.

    Returns:
        The cheapest head found. Its status is "optimal" only if the bound proves that.

    Raises:
        InputError: If the model has no such head, or the chain cannot be written as one program.
        SolveError: If the second stage has no solution somewhere in the box.
    """
    clock, penalty = Clock(settings, DEFAULT_SETTINGS), Regularizer(pull, pull_norm)
    family, chain = read_problem(model, loss, x, y, weights, known)
    adversary = Adversary(
        chain, uncertain, error, method, settings_per_program(clock.settings, len(chain.second.theta)), jobs
    )
    extremes = [{uncertain: chain.shaped(uncertain, end)} for end in adversary.box]

    def extreme_cost(forecast: Tensor) -> Tensor:
        return torch.maximum(*(chain.cost(forecast, changed) for changed in extremes))

    space = head_space(
        family, chain, starting_point(family, start, x, extreme_cost, penalty), bounds, clamping
    )
    return Search(space, RobustObjective(adversary, space.reached), penalty, clock, on_round).run()


class RobustObjective(ClosedLoop):
    """Each row of the second stage pays for the worst of its scenarios, and a scenario is a cut."""

    def __init__(self, adversary: Adversary, limits: Range) -> None:
        self._adversary, self._attack_assumption = adversary, ""
        super().__init__(adversary.chain, limits)
        # The extreme corners are most rows' worst, so they save rounds.
        self._rows = np.arange(len(adversary.box[0]))
        self._values, varies = adversary.box[0], (adversary.box[1] > adversary.box[0]).any(1)
        self._add(np.flatnonzero(varies), adversary.box[1])

    @property
    def assumption(self) -> str | None:
        return all_assumed((super().assumption, self._attack_assumption))

    @property
    def cuts(self) -> int:
        return len(self._rows)

    @property
    def expects_cuts(self) -> bool:
        # Congestion is what calls for regions, and it also moves the worst load away from the two extremes.
        return isinstance(self._stages[0], CriticalRegions)

    def evaluate(self, forecast: np.ndarray) -> float:
        attack = self._adversary.attack(forecast)
        if attack.assumption:
            self._attack_assumption = f"in the worst cases, {attack.assumption}"
        foreseen = np.full(len(attack.theta), -np.inf)
        scenarios = self._adversary.placed(attack.theta[self._rows], self._values)
        np.maximum.at(foreseen, self._rows, self._adversary.objective(scenarios))
        worst = self._adversary.objective(attack.theta)
        self._add(np.flatnonzero(worst > foreseen + 1e-7 * (1 + np.abs(worst))), attack.values)
        return float(attack.bound.mean())

    def _add(self, rows: np.ndarray, values: np.ndarray) -> None:
        self._rows, self._values = np.append(self._rows, rows), np.vstack([self._values, values[rows]])

    def _scenarios(self) -> tuple[np.ndarray, np.ndarray]:
        return self._rows, self._adversary.placed(self._model.second.theta[self._rows], self._values)
