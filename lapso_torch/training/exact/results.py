"""What an exact fit returns."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import nn

from lapso_torch.exact import MilpStatus
from lapso_torch.exact.milp.report import relative_gap


class TieWarning(UserWarning):
    """The first stage has several optima, and the layer takes a costlier one than the program did."""


class Round(NamedTuple):
    """The state of a search after one master program.

    Attributes:
        lower: The lower bound for the heads in scope.
        upper: The cost and penalty of the best head so far.
        cuts: How many scenarios or commitment patterns the master held.
        seconds: The time since the fit began.
    """

    lower: float
    upper: float
    cuts: int
    seconds: float


@dataclass(frozen=True, eq=False)
class HeadFit:
    """A fitted head, and what is proved about it. Costs are in-sample means, from the real chain.

    Attributes:
        model: A copy of the given model with the new head.
        cost: Its mean cost.
        penalty: The regularization that `pull` sets. The search minimizes `cost + penalty`.
        bound: No head has a lower `cost + penalty`. Only the caller's `clamping`, `bounds` and `weights`
            narrow that.
        status: "optimal" if `gap` is within the one asked for, and otherwise "best_found".
        condition: Another name for `assumption`.
        scope: The heads that the last programs covered, in words.
        start: The model that the search started from.
        start_cost: Its mean cost.
        start_penalty: Its regularization.
        tie_cost: How much more the real chain paid than the program, by breaking ties another way.
        binaries: The number of binary variables in the last master program.
        seconds: The time from the call to the result.
        rounds: A `Round` for each master program in `scope`.
        scoped_bound: No head within `scope` has a lower `cost + penalty`.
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
    def assumption(self) -> str | None:
        """None if `bound` is proved, and otherwise the unproved big M that it rests on."""
        return self.condition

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
        cost: The given head's cost.
        bound: No head costs less. Only the caller's `clamping`, `bounds` and `weights` narrow that.
        floor: No forecast within `bounds` costs less, whatever model makes it.
        condition: Another name for `assumption`.
        best: The cheapest head that was found on the way.
        scoped_bound: No head within `scope` costs less.
        scope: Those heads, in words. By default they are clamped as the given one is.
    """

    cost: float
    bound: float
    floor: float
    condition: str | None
    best: HeadFit
    scoped_bound: float = -math.inf
    scope: str = ""

    @property
    def assumption(self) -> str | None:
        """None if the bounds are proved, and otherwise the unproved big M that they rest on."""
        return self.condition

    @property
    def gap(self) -> float:
        """The share of `cost` that another head could at most save."""
        return relative_gap(self.cost, min(self.bound, self.cost))

    @property
    def scoped_gap(self) -> float:
        """The share of `cost` that a head within `scope` could at most save."""
        return relative_gap(self.cost, min(max(self.scoped_bound, self.bound), self.cost))
