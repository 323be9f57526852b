"""Proved bounds on every slack and multiplier, for each sample's own range of parameters.

Propagation alone bounds no multiplier of a row that couples variables. So the range of each is cut at the
costs where variables change sides, and the pieces are tried in turn. In a dispatch, a price above the
most expensive unit puts all units at their maximum, which is refuted if that exceeds the demand.
"""

from dataclasses import dataclass
from functools import cached_property

import highspy
import numpy as np

from lapso_torch.exact.kkt.propagation import MARGIN, ZERO, Rules, propagate_all
from lapso_torch.exact.kkt.system import KktSystem
from lapso_torch.exact.milp.highs import load_highs

_ROUNDS, _MOST_ROUNDS = 2, 8  # the further ones while infinite bounds still become finite
_MOST_CUTS = 64
_WORK = 3e8  # cases × matrix entries that one step may take
_MEMORY = 2e7  # cases × unknowns at a time
_NONE = np.zeros(0, dtype=np.int64)


@dataclass(eq=False)
class KktBounds:
    """For each sample, a box (samples, unknowns) that holds every optimum with one of its multipliers."""

    system: KktSystem
    lower: np.ndarray
    upper: np.ndarray

    @property
    def undecided(self) -> np.ndarray:
        """(samples, limits): the limits that need a binary, as both slack and multiplier may be positive."""
        at, (sample, first, second) = self.system.columns, self.opposed
        undecided = (self.upper[:, at.slack] > ZERO) & (self.upper[:, at.multiplier] > ZERO)
        undecided[sample, first] = undecided[sample, second] = True
        return undecided

    @property
    def opposed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sample and the two limits of each opposed pair in which either multiplier may be positive."""
        pairs, positive = self.system.opposed, self.upper[:, self.system.columns.multiplier] > ZERO
        sample, pair = np.nonzero(positive[:, pairs].all(1))
        return sample, pairs[0, pair], pairs[1, pair]

    def unbounded(self, part: slice) -> np.ndarray:
        """(samples, limits): the undecided limits whose slack or multiplier, by `part`, has no bound."""
        return self.undecided & np.isinf(self.upper[:, part])

    @property
    def finite(self) -> bool:
        at = self.system.columns
        return not (self.unbounded(at.slack).any() or self.unbounded(at.multiplier).any())

    def copy(self) -> "KktBounds":
        return KktBounds(self.system, self.lower.copy(), self.upper.copy())

    def propagate(self) -> np.ndarray:
        """Tighten by propagation alone, and return which samples may still have an optimum."""
        return propagate_all(self._rules, self.lower, self.upper, _NONE)

    def tighten(self) -> None:
        """Tighten by case analysis, and by LPs where a slack stays unbounded."""
        system, at = self.system, self.system.columns
        for done in range(1, _MOST_ROUNDS + 1):
            undecided, infinite = self.undecided.sum(), np.isinf(self.upper - self.lower).sum()
            self._probe()
            for column in system.couplings:
                self._cut(column, self._breakpoints(column), is_price=True)
            bounding = not self.finite and np.isinf(self.upper - self.lower).sum() < infinite
            if not (bounding or (done < _ROUNDS and self.undecided.sum() < undecided)):
                break
        if self.unbounded(at.slack).any():
            self._bound_slacks()
        if self.unbounded(at.slack).any():  # an epigraph variable, say, which only optimality holds down
            for column in range(at.x.start, at.x.stop):
                if np.isinf(self.upper[:, column] - self.lower[:, column]).any():
                    self._cut(column, self._magnitudes(column), is_price=False)

    @cached_property
    def _rules(self) -> Rules:
        return Rules.of(self.system)

    @cached_property
    def _feasibility(self) -> highspy.Highs:
        matrix = self.system.primal_matrix[:, self._primal_columns]
        zeros, free = np.zeros(matrix.shape[0]), np.full(matrix.shape[1], np.inf)
        highs = load_highs(matrix, (zeros, zeros), (-free, free))
        highs.setOptionValue("presolve", "off")
        return highs

    @cached_property
    def _primal_columns(self) -> np.ndarray:
        at = self.system.columns
        return np.r_[: at.activity.stop, at.slack]

    @cached_property
    def _unsettled_by_price(self) -> np.ndarray:
        """The limits that a known price does not settle: all but a variable's only limit on a side."""
        system = self.system
        _, group, sharing = np.unique(2 * system.target + (system.side > 0), False, True, True)
        return (system.target >= system.rows.shape[1]) | (sharing[group] > 1)

    def _surviving(self, lower: np.ndarray, upper: np.ndarray, probed: np.ndarray | bool) -> np.ndarray:
        """Tighten cases in place, probing the flagged limits if that is affordable. Return which survive."""
        system, at = self.system, self.system.columns
        alive = propagate_all(self._rules, lower, upper, _NONE)
        undecided = (upper[alive, at.slack] > ZERO) & (upper[alive, at.multiplier] > ZERO) & probed
        if 0 < undecided.sum() * system.matrix.nnz <= _WORK:
            alive &= propagate_all(self._rules, lower, upper, np.flatnonzero(undecided.any(0)))
        return alive

    def _probe(self) -> None:
        lower, upper = self.lower.copy(), self.upper.copy()
        alive = self._surviving(lower, upper, True)
        # A sample whose every case is refuted keeps its bounds, and the solver reports it as infeasible.
        self.lower[alive], self.upper[alive] = lower[alive], upper[alive]

    def _breakpoints(self, column: int) -> np.ndarray:
        """The values of a coupling's multiplier at which a variable of its row may change sides."""
        system, at = self.system, self.system.columns
        row = system.rows[[column - system.couplings[0]]]
        gradient = np.hstack([system.cost[row.indices].toarray(), system.hessian[row.indices].toarray()])
        ends = np.stack([self.lower[:, : at.x.stop].min(0), self.upper[:, : at.x.stop].max(0)])
        terms = gradient * np.nan_to_num(ends, posinf=0.0, neginf=0.0)[:, None]
        points = -np.stack([terms.min(0).sum(1), terms.max(0).sum(1)]) / row.data
        if (points[0] != points[1]).any():  # marginal costs are ranges, so there are more useful cuts
            varying = points[:, points[0] != points[1]]
            points = np.append(points, np.linspace(varying.min(), varying.max(), 16))
        points = np.unique(np.append(points, 0.0))
        points = points[np.unique(np.linspace(0, len(points) - 1, _MOST_CUTS).round().astype(int))]
        # Where other couplings add to a cost, the last change of side lies further out.
        others = np.abs(np.concatenate([self.lower, self.upper])[:, system.couplings])
        others = np.where(np.isinf(others) | (system.couplings == column), 0.0, others).max(0)
        reach = (np.abs(terms).max(0).sum(1) + (others @ abs(system.rows))[row.indices]) / np.abs(row.data)
        return np.union1d(points, reach.max(initial=0.0) * np.array([-16, -1, 1, 16]))

    def _magnitudes(self, column: int) -> np.ndarray:
        ends = np.abs(np.concatenate([self.lower[:, column], self.upper[:, column]]))
        steps = max(ends[np.isfinite(ends)].max(initial=0.0), 1.0) * 2.0 ** np.arange(20)
        return np.concatenate([-steps[::-1], steps])

    def _cut(self, column: int, points: np.ndarray, is_price: bool) -> None:
        """Try an unknown at each point and between them, and keep the hull of the cases that survive."""
        gaps = MARGIN * np.maximum(np.abs(points), 1.0)
        starts = np.append(-np.inf, np.stack([points, points + gaps], 1))
        stops = np.append(np.stack([points - gaps, points], 1), np.inf)
        if is_price and not self._worth_cutting(column, len(starts)):
            return
        step = max(1, int(_MEMORY / (len(starts) * self.lower.shape[1])))
        for first in range(0, len(self.lower), step):
            chunk = slice(first, first + step)
            low = np.maximum(self.lower[chunk, [column]], starts)
            high = np.minimum(self.upper[chunk, [column]], stops)
            # A point that rounding has put just outside the interval still counts.
            sample, piece = np.nonzero(low <= high + ZERO * np.maximum(np.abs(high), 1.0))
            lower, upper = self.lower[chunk][sample], self.upper[chunk][sample]
            upper[:, column] = np.maximum(high[sample, piece], lower[:, column])
            lower[:, column] = np.minimum(low[sample, piece], upper[:, column])
            alive = self._surviving(lower, upper, self._unsettled_by_price)
            for k in np.unique(sample):
                cases = list(np.flatnonzero(alive & (sample == k)))
                # Intervals miss that a variable at its limit moves with the parameter. An LP sees it.
                for end in (0, -1):
                    while is_price and cases and not self._feasible(lower[cases[end]], upper[cases[end]]):
                        cases.pop(end)
                if cases:
                    self.lower[first + k], self.upper[first + k] = lower[cases].min(0), upper[cases].max(0)

    def _worth_cutting(self, column: int, pieces: int) -> bool:
        system = self.system
        open_samples = (self.upper[:, column] - self.lower[:, column] > MARGIN).sum()
        limits = system.target == column - system.columns.net.start
        is_equality = system.equality[limits].any()
        rivals = system.equality.sum() // 2 if is_equality else len(system.couplings) ** 2
        return 0 < open_samples * pieces * system.matrix.nnz * rivals <= _WORK

    def _load(self, lower: np.ndarray, upper: np.ndarray) -> highspy.Highs:
        columns = self._primal_columns
        positions = np.arange(len(columns), dtype=np.int32)
        self._feasibility.changeColsBounds(len(columns), positions, lower[columns], upper[columns])
        return self._feasibility

    def _feasible(self, lower: np.ndarray, upper: np.ndarray) -> bool:
        highs = self._load(lower, upper)
        highs.run()
        return highs.getModelStatus() != highspy.HighsModelStatus.kInfeasible

    def _bound_slacks(self) -> None:
        """The largest slacks that feasibility allows, over the hull of all samples."""
        at = self.system.columns
        highs = self._load(self.lower.min(0), self.upper.max(0))
        for limit in np.flatnonzero(self.unbounded(at.slack).any(0)):
            highs.changeColCost(at.activity.stop + limit, -1.0)
            highs.run()
            if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                most = -highs.getInfo().objective_function_value
                column = self.upper[:, at.slack.start + limit]
                np.minimum(column, most + 10 * MARGIN * (1 + most), out=column)
            highs.changeColCost(at.activity.stop + limit, 0.0)
        self._probe()
