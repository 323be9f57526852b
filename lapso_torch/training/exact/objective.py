"""What the search asks of the cost that a head is fitted for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import cvxpy as cp
import numpy as np


@dataclass(frozen=True, eq=False)
class Master:
    """A relaxation of the mean cost of a forecast.

    Attributes:
        pattern: Gives the binaries that go with a forecast.
        is_exact: After a solve, tells whether the followers are really at their optima.
        plan: The decisions that the cost depends on, and the constraints that tie them to the forecast.
        decisive: After a solve, gives constraints under which its discrete decisions win by a margin.
    """

    cost: cp.Expression
    constraints: list[cp.Constraint]
    pattern: Callable[[np.ndarray], dict[cp.Variable, np.ndarray]]
    is_exact: Callable[[], bool]
    plan: tuple[cp.Expression, list[cp.Constraint]] | None = None
    decisive: Callable[[], list[cp.Constraint]] | None = None


class Objective(Protocol):
    """What a head is fitted for. Forecasts are (samples, entries)."""

    @property
    def assumption(self) -> str | None: ...

    @property
    def cuts(self) -> int: ...

    @property
    def is_quadratic(self) -> bool: ...

    @property
    def expects_cuts(self) -> bool:
        """Whether masters are slow and will likely need more cuts, so that the first ones should be short."""
        ...

    def master(self, forecast: cp.Expression) -> Master: ...

    def relaxed(self, forecast: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """The mean cost and its constraints, if every stage only has to be feasible. No bound is guessed."""
        ...

    def evaluate(self, forecast: np.ndarray) -> float:
        """The real mean cost. Whatever a master would miss at this forecast is kept as a cut."""
        ...

    def grow(self) -> bool:
        """Enlarge the guessed bounds, if there are any."""
        ...
