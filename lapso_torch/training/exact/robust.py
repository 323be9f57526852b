"""`fit_robust_head`: the head with the lowest worst-case cost, by column-and-constraint generation (C&CG)."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lapso_torch.exact import MilpSettings
from lapso_torch.exact.kkt.guesses import joined
from lapso_torch.exact.milp.settings import Clock
from lapso_torch.exact.ranges import Range
from lapso_torch.training.exact.adversary import Adversary, shared_out
from lapso_torch.training.exact.closed_loop import ClosedLoop
from lapso_torch.training.exact.descent import Pull
from lapso_torch.training.exact.fitting import head_space, read_problem, starting_point
from lapso_torch.training.exact.results import HeadFit, Round
from lapso_torch.training.exact.search import DEFAULT_SETTINGS, Search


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
    sample's worst case for the master's head, for an upper bound and new scenarios. `on_round` is called with
    each round's bounds, and the result keeps them as `.rounds`.

    `error`, `uncertain`, `method` and `jobs` are as for `worst_case`, the rest as for `fit_head`. The default
    start is trained by SGD against the box's lowest and highest corner.
    """
    clock, penalty = Clock(settings, DEFAULT_SETTINGS), Pull(pull, pull_norm)
    family, chain = read_problem(model, loss, x, y, weights, known)
    adversary = Adversary(
        chain, uncertain, error, method, shared_out(clock.settings, len(chain.second.theta)), jobs
    )
    extremes = [{uncertain: chain.shaped(uncertain, end)} for end in adversary.box]

    def extreme_cost(forecast: Tensor) -> Tensor:
        return torch.maximum(*(chain.cost(forecast, changed) for changed in extremes))

    space = head_space(
        family, chain, starting_point(family, start, x, extreme_cost, penalty), bounds, clamping
    )
    return Search(space, Robust(adversary, space.reached), penalty, clock, on_round).run()


class Robust(ClosedLoop):
    """Each row of the second stage pays for the dearest of its scenarios, and a scenario is a cut."""

    def __init__(self, adversary: Adversary, limits: Range) -> None:
        self._adversary, self._attack_condition = adversary, ""
        super().__init__(adversary.chain, limits)
        # The extreme corners are most rows' worst, so they save rounds.
        self._rows = np.arange(len(adversary.box[0]))
        self._values, varies = adversary.box[0], (adversary.box[1] > adversary.box[0]).any(1)
        self._add(np.flatnonzero(varies), adversary.box[1])

    @property
    def condition(self) -> str | None:
        return joined((super().condition, self._attack_condition))

    @property
    def cuts(self) -> int:
        return len(self._rows)

    def evaluate(self, forecast: np.ndarray) -> float:
        attack = self._adversary.attack(forecast)
        if attack.condition:
            self._attack_condition = f"in the worst cases, {attack.condition}"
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
