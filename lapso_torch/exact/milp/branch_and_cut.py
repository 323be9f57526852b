"""Branch and cut over a schedule of switches, on one warm relaxation.

HiGHS's own search takes no lazy rows and no cuts from outside, and on a large grid it spends minutes on cuts
at the root that move the bound little. The relaxation of a schedule is weak for another reason: it runs a few
large units at a constant fraction for hours on end. Branching in the middle of such a stretch decides most of
it, so a few dozen nodes raise the bound further than those cuts do.
"""

import heapq
import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from lapso_torch.exact.milp.highs import run_interruptibly
from lapso_torch.exact.milp.relaxation import INTEGRALITY, Basis, Relaxation, Undecided
from lapso_torch.exact.milp.search import Point, Search

# For the rounds of cuts at a fractional point: their greatest number, and the criterion's tolerance.
_AT_ROOT, _AT_NODE, _IN_DIVE = (30, 1e-3), (2, 3e-3), (1, 1e-2)
_NEARLY_ON = 0.8  # a dive turns on all switches above this at once
_DIVE_SLACK = 0.25  # of the gap: a dive may end so far above the incumbent, as local search follows it
_HEURISTIC_SHARE = 0.35  # of the work
_NEW_PROBES = 3  # candidates without a pseudocost that are tried out at a node
_NEARBY = 5  # periods within which a switch's pseudocost stands for another's
_FIRST_REVIEW, _LEAST_PROGRESS = 64, 0.05  # nodes; and the share of the gap that doubling them must close


class _Node(NamedTuple):
    bound: float
    number: int  # breaks ties in the queue
    lower: np.ndarray
    upper: np.ndarray
    basis: Basis


class _Stretch(NamedTuple):
    """Consecutive periods in which a switch has one fractional value. `middle` is (period, switch)."""

    middle: tuple[int, int]
    length: int


class BranchAndCut:
    """Improves a search's incumbent and bound. It proves no infeasibility, and may stop short of the gap."""

    def __init__(self, search: Search, relaxation: Relaxation) -> None:
        self._search, self._lp = search, relaxation
        self._numbers = itertools.count()
        self._heuristic_work = 0
        self._tried: dict[bytes, float] = {}  # for each schedule, a cost that it is known not to beat
        # The rise in cost for each unit by which a switch is pushed down, and up.
        self._pseudocosts = np.full((2, *relaxation.lower.shape), np.nan)

    def run(self, most_nodes: int, start: np.ndarray | None = None) -> None:
        """Search until the gap or the time limit is reached, progress stalls, or `most_nodes` are solved.

        The first relaxation and a first solution from it run to their end, even after the time limit.
        """

        def search() -> None:
            with suppress(Undecided):
                self._run(most_nodes, start)

        run_interruptibly(self._lp.highs, search)

    def _run(self, most_nodes: int, start: np.ndarray | None) -> None:
        search, lp = self._search, self._lp
        if start is not None and self._try(start, math.inf) and search.is_solved:
            return
        root = self._relax(lp.lower, lp.upper, math.inf, _AT_ROOT)
        if root is None:
            return
        search.raise_bound(root.cost)
        queue = [_Node(root.cost, next(self._numbers), lp.lower, lp.upper, lp.basis())]
        self._find_solution(root, lp.lower, lp.upper)
        lp.may_time_out = True
        # A leaf's cost can lie a little below that of its repaired solution, so it stays part of the bound.
        leaves, reviewed_gap, review = math.inf, math.inf, _FIRST_REVIEW // 2
        for count in range(most_nodes + 1):
            search.raise_bound(min(leaves, search.cost, queue[0].bound if queue else math.inf))
            if count == review or not queue:
                self._log(count)
                if search.gap > (1 - _LEAST_PROGRESS) * reviewed_gap:
                    return
                reviewed_gap, review = search.gap, 2 * review
            if search.is_solved or count == most_nodes or not queue or queue[0].bound >= search.cost:
                return
            node = heapq.heappop(queue)
            point = self._solve_node(node)
            if point is not None and not _fractional(point).any():
                leaves = min(leaves, point.cost)
            elif point is not None:
                basis = lp.basis()
                for child in self._branch(node, point, basis):
                    heapq.heappush(queue, child)
                if count and self._heuristic_work < _HEURISTIC_SHARE * lp.work:
                    lp.start_from(basis)
                    self._find_solution(point, node.lower, node.upper)

    def _relax(
        self, lower: np.ndarray, upper: np.ndarray, cutoff: float, effort: tuple[int, float]
    ) -> Point | None:
        """The relaxation's optimum after some rounds of cuts."""
        search, (rounds, tolerance) = self._search, effort
        point = self._lp.solve(lower, upper, cutoff)
        for _ in range(rounds):
            if point is None or search.clock.left <= 0 or not search.cut_off(point, tolerance):
                break
            before, point = point.cost, self._lp.solve(lower, upper, cutoff)
            if point is not None and search.is_negligible(point.cost - before, point.cost):
                break
        return point

    def _solve_node(self, node: _Node) -> Point | None:
        """The node's optimum. If that is a whole schedule, it has been tried and its cuts added."""
        self._lp.start_from(node.basis)
        seen = set()
        while (point := self._relax(node.lower, node.upper, self._search.cost, _AT_NODE)) is not None:
            schedule = point.switches.round()
            if _fractional(point).any() or _key(schedule) in seen:
                break
            seen.add(_key(schedule))
            self._try(schedule, self._search.cost)
        return point

    def _branch(self, node: _Node, point: Point, basis: Basis) -> list[_Node]:
        """The node's children. The switch is chosen by pseudocosts, which strong branching initializes."""
        stretches, values = list(_stretches(point)), point.switches
        estimates = {each.middle: self._estimate(each.middle, values[each.middle]) for each in stretches}

        def size(stretch: _Stretch) -> float:
            value = values[stretch.middle]
            return stretch.length * self._lp.weight[stretch.middle] * value * (1 - value)

        unknown = [each.middle for each in sorted(stretches, key=size) if math.isnan(estimates[each.middle])]
        known = sorted((middle for middle in estimates if middle not in unknown), key=estimates.__getitem__)
        trials = [self._children(node, point, basis, entry) for entry in unknown[-_NEW_PROBES:] + known[-1:]]
        best = max(trials, key=lambda pair: _score(*(child.bound - point.cost for child in pair)))
        return [child for child in best if child.bound < self._search.cost]

    def _children(self, node: _Node, point: Point, basis: Basis, entry: tuple[int, int]) -> list[_Node]:
        children, cutoff = [], self._search.cost
        for side in (0, 1):
            lower, upper = node.lower.copy(), node.upper.copy()
            lower[entry] = upper[entry] = side
            self._lp.start_from(basis)
            solved = self._lp.solve(lower, upper, cutoff, complete=False)
            bound = max(solved.cost, point.cost) if solved else cutoff
            children.append(
                _Node(bound, next(self._numbers), lower, upper, self._lp.basis() if solved else basis)
            )
            rate, earlier = (
                (bound - point.cost) / abs(side - point.switches[entry]),
                self._pseudocosts[side, *entry],
            )
            if math.isfinite(rate):
                self._pseudocosts[side, *entry] = rate if math.isnan(earlier) else (rate + earlier) / 2
        return children

    def _estimate(self, entry: tuple[int, int], value: float) -> float:
        """The score that branching here is expected to have, or NaN if nothing nearby has been tried."""
        period, switch = entry
        rates = self._pseudocosts[:, :, switch]
        distance = np.where(np.isnan(rates).any(axis=0), np.inf, np.abs(np.arange(rates.shape[1]) - period))
        down, up = rates[:, distance.argmin()]
        return _score(down * value, up * (1 - value)) if distance.min() <= _NEARBY else math.nan

    def _find_solution(self, relaxed: Point, lower: np.ndarray, upper: np.ndarray) -> None:
        search, before = self._search, self._lp.work
        cutoff = search.cost + _DIVE_SLACK * (search.cost - search.bound)
        if found := self._dive(relaxed, lower, upper, cutoff):
            self._lp.may_time_out = True
            self._switch_off(found, relaxed)
        self._heuristic_work += self._lp.work - before

    def _dive(self, point: Point, lower: np.ndarray, upper: np.ndarray, cutoff: float) -> Point | None:
        """Turn on the switches that are nearest to on, and solve again, until the schedule is whole."""
        while (fractional := _fractional(point)).any() and self._search.clock.left > 0:
            values = np.where(fractional, point.switches, 0)
            chosen = values > _NEARLY_ON
            if not chosen.any():
                switch = values.max(axis=0).argmax()
                chosen[:, switch] = values[:, switch] >= values.max() - INTEGRALITY
            single = np.arange(values.size).reshape(values.shape) == values.argmax()
            for bounds in ((np.maximum(lower, chosen), upper), (lower, np.minimum(upper, ~single))):
                if solved := self._relax(bounds[0], bounds[1], cutoff, _IN_DIVE):
                    point, (lower, upper) = solved, bounds
                    break
            else:
                return None
        return self._try((point.switches > INTEGRALITY).astype(float), cutoff)

    def _switch_off(self, point: Point, relaxed: Point) -> None:
        """Local search. A dive only rounds up, so it leaves runs that are too long or not needed at all."""
        improved = True
        while improved:
            improved = False
            for switch in range(point.switches.shape[1]):
                for first, end in _runs(point.switches[:, switch]):
                    for span in dict.fromkeys([(first, end), (first, first + 1), (end - 1, end)]):
                        if self._search.is_solved:
                            return
                        if (relaxed.switches[slice(*span), switch] > 1 - INTEGRALITY).all():
                            continue
                        schedule = point.switches.copy()
                        schedule[slice(*span), switch] = 0
                        if cheaper := self._try(schedule, point.cost):
                            point, improved = cheaper, True

    def _try(self, schedule: np.ndarray, cutoff: float) -> Point | None:
        """The accepted solution with this schedule, if it is new and costs less than `cutoff`."""
        if self._tried.get(_key(schedule), -math.inf) >= cutoff:
            return None
        point = self._search.repair(self._lp.solve_fixed, schedule, cutoff)
        self._tried[_key(schedule)] = math.inf if point else cutoff
        return point

    def _log(self, nodes: int) -> None:
        search = self._search
        if search.clock.settings.verbose:
            print(
                f"Branch and cut: {nodes} nodes in {search.clock.elapsed:.1f} s, best "
                f"{search.sign * search.cost:.8g}, bound {search.sign * search.bound:.8g}"
            )


def _key(schedule: np.ndarray) -> bytes:
    return np.packbits(schedule > 0.5).tobytes()


def _score(down: float, up: float) -> float:
    """The product rule, which favours a branching that raises the bound on both sides."""
    floor = 1e-4 * max(down, up)
    return max(down, floor) * max(up, floor)


def _fractional(point: Point) -> np.ndarray:
    return np.abs(point.switches - point.switches.round()) > INTEGRALITY


def _runs(column: np.ndarray) -> list[tuple[int, int]]:
    """The first period of each run of ones, and the period after its last."""
    steps = np.diff(column, prepend=0, append=0)
    return list(zip(np.flatnonzero(steps > 0), np.flatnonzero(steps < 0), strict=True))


def _stretches(point: Point) -> Iterator[_Stretch]:
    fractional = _fractional(point)
    for switch in np.flatnonzero(fractional.any(axis=0)):
        values = np.where(fractional[:, switch], point.switches[:, switch], -1)
        changes = np.flatnonzero(np.abs(np.diff(values)) > INTEGRALITY) + 1
        for first, end in itertools.pairwise([0, *changes, len(values)]):
            if fractional[first, switch]:
                yield _Stretch(((first + end) // 2, int(switch)), end - first)
