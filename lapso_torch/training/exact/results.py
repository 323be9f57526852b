"""What an exact fit returns."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import nn

from lapso_torch.exact import MilpStatus
from lapso_torch.exact.milp.report import relative_gap


class TieWarning(UserWarning):
    """The first stage has several optima, and the layer takes a dearer one than the program counted on."""


class Round(NamedTuple):
    """The bounds in scope after a master program, the cuts it held, and the seconds since the fit began."""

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
        bound: no head has a lower `cost + penalty`. Only the caller's `clamping`, `bounds` and `weights`
            narrow that.
        scoped_bound: no head within `scope` has.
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
    scoped_bound: float = -math.inf

    @property
    def gap(self) -> float:
        """How far `cost + penalty` is at most from the best, as a share of itself."""
        return relative_gap(self.cost + self.penalty, self.bound)

    @property
    def scoped_gap(self) -> float:
        """The same, for the best head within `scope`."""
        return relative_gap(self.cost + self.penalty, max(self.scoped_bound, self.bound))


@dataclass(frozen=True, eq=False)
class Certificate:
    """How far a head is at most from the best, in mean in-sample cost.

    Attributes:
        bound: no head costs less. Only the caller's `clamping`, `bounds` and `weights` narrow that.
        floor: no forecast at all costs less, whatever model makes it (within `bounds`).
        condition: None if the bounds are proved; otherwise the guess that they rest on.
        best: the cheapest head that was found on the way.
        scoped_bound: no head within `scope` costs less. By default those are clamped as the given one is.
    """

    cost: float
    bound: float
    floor: float
    condition: str | None
    best: HeadFit
    scoped_bound: float = -math.inf
    scope: str = ""

    @property
    def gap(self) -> float:
        """The share of `cost` that another head could at most save."""
        return relative_gap(self.cost, min(self.bound, self.cost))

    @property
    def scoped_gap(self) -> float:
        """The share of `cost` that a head within `scope` could at most save."""
        return relative_gap(self.cost, min(max(self.scoped_bound, self.bound), self.cost))
