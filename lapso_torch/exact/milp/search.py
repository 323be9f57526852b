"""What the stages of a search over on/off decisions share: the criterion's cuts, the incumbent and the bound.

The problem has `switches`, such as a commitment, and may have `levels`, such as renewable output. Both have
a row for each period. A criterion accepts or rejects each period's row, and is enforced by linear cuts.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from lapso_torch.exact.milp.problems import Values, sense
from lapso_torch.exact.milp.report import relative_gap
from lapso_torch.exact.milp.settings import Clock

_REPAIR_ROUNDS = 12
_NEGLIGIBLE = 0.02  # of the wanted gap


class PeriodCuts(NamedTuple):
    """The inequalities normal[k]·(switches, levels) ≤ upper[k], each in the single period `period[k]`."""

    period: np.ndarray
    normal: np.ndarray
    upper: np.ndarray

    def matrix(self, columns: np.ndarray, width: int) -> sp.csr_array:
        """The left sides, where `columns[period]` says in which columns a period's entries lie."""
        cut, entry = np.nonzero(self.normal)
        places = cut, columns[self.period[cut], entry]
        return sp.csr_array((self.normal[cut, entry], places), shape=(len(self.upper), width))


class Criterion(Protocol):
    """A condition on each period. The arrays are (periods, switches) and (periods, levels)."""

    def cuts(self, switches: np.ndarray, levels: np.ndarray, tolerance: float) -> PeriodCuts | None:
        """Cuts that the point breaks, or None if it meets the criterion to within a relative tolerance."""

    def safe_levels(self, switches: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """`levels`, scaled down in each period until the criterion holds, if it can."""


class Point(NamedTuple):
    """A solution that has yet to be put to the criterion. `values` gives it in the problem's variables."""

    cost: float
    switches: np.ndarray
    levels: np.ndarray
    values: Callable[[], Values]


# From the switches, a ceiling on the levels or None, and a cost to beat, to the cheapest point, if any.
FixedSolve = Callable[[np.ndarray, np.ndarray | None, float], Point | None]


@dataclass
class Search:
    """The state of a search. Costs and bounds carry the sign that makes the problem a minimization.

    Attributes:
        problem: the problem without the criterion.
        switches: its on/off decisions, (periods, n).
        clock: the settings, and the time that is left.
        levels: what the criterion reads besides the switches, (periods, m).
        criterion: None to accept every solution of the problem.
        cuts: those known so far.
        best: the cheapest accepted solution so far.
        bound: no accepted solution is cheaper.
        good_enough: a cost at which the search may stop, whatever its own bound.
    """

    problem: cp.Problem
    switches: cp.Expression
    clock: Clock
    levels: cp.Expression | None = None
    criterion: Criterion | None = None
    cuts: list[PeriodCuts] = field(default_factory=list)
    best: Point | None = None
    bound: float = -math.inf
    good_enough: float = -math.inf

    @property
    def sign(self) -> int:
        """The factor from the problem's objective to a cost."""
        return sense(self.problem)

    @property
    def cost(self) -> float:
        """The cost of the best solution, or infinity without one."""
        return self.best.cost if self.best else math.inf

    @property
    def gap(self) -> float:
        """The relative gap between the best solution and the bound."""
        return relative_gap(self.cost, min(self.bound, self.cost)) if self.best else math.inf

    @property
    def is_solved(self) -> bool:
        """Whether the best solution is as good as was asked for."""
        return self.gap <= self.clock.settings.gap or self.cost <= self.good_enough

    def raise_bound(self, bound: float) -> None:
        """Keep `bound` if it is stronger than the one known. NaN and infinity are passed over."""
        if math.isfinite(bound):
            self.bound = max(self.bound, float(bound))

    def is_negligible(self, change: float, cost: float) -> bool:
        """Whether a change in a cost is small beside the wanted gap."""
        return abs(change) <= _NEGLIGIBLE * self.clock.settings.gap * abs(cost)

    def cut_off(self, point: Point, tolerance: float = 0.0) -> bool:
        """Add the criterion's cuts at `point`, and return whether there were any."""
        found = self.criterion.cuts(point.switches, point.levels, tolerance) if self.criterion else None
        self.cuts += [found] if found else []
        return found is not None

    def accept(self, point: Point) -> bool:
        """Keep an integer solution if it meets the criterion, and otherwise cut it off. Returns which."""
        if self.cut_off(point):
            return False
        if point.cost < self.cost:
            self.best = point
        return True

    def repair(self, solve: FixedSolve, switches: np.ndarray, cutoff: float) -> Point | None:
        """Find the cheapest accepted solution with these switches, if it costs less than `cutoff`.

        Cuts approach the criterion from outside and may never reach it. So once they stop moving the cost,
        the levels are capped at values that are known to be accepted.
        """
        before = -math.inf
        for _ in range(_REPAIR_ROUNDS):
            point = solve(switches, None, cutoff)
            if point is None or self.accept(point):
                return point
            if self.clock.left <= 0 or self.is_negligible(point.cost - before, point.cost):
                break
            before = point.cost
        assert self.criterion is not None and point is not None
        point = solve(switches, self.criterion.safe_levels(switches, point.levels), cutoff)
        return point if point and self.accept(point) else None
