"""The heads that a search covers, with their clamped forecasts, in cvxpy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.exact import solve_milp
from lapso_torch.exact.ranges import Range
from lapso_torch.training.exact.head import HeadFamily

_OVERSHOOT = 10  # times an entry's range, beyond the start's own
_FAR = f"at most {_OVERSHOOT} times their clamp's width beyond the start"
_CLAMPING = {
    "start": f"are clamped where the start is, except in hours with no output, when they go {_FAR}",
    "never": "need no clamp",
    "anywhere": f"go {_FAR}",
}


class ForecastLimits(NamedTuple):
    """What holds for each entry of the forecast.

    Attributes:
        limits: Finite limits to search within.
        allowed: The limits that the chain and the caller set. Where one is infinite, `limits` is narrower.
        clamp: The limits that the chain clamps to.
        actual: What the forecast stands for, if that has its shape.
    """

    limits: Range
    allowed: Range
    clamp: Range
    actual: np.ndarray | None

    @property
    def is_complete(self) -> bool:
        """Whether `limits` hold every forecast that is allowed."""
        return all(np.array_equal(*pair) for pair in zip(self.limits, self.allowed, strict=True))

    @property
    def clamps(self) -> np.ndarray:
        """The entries on which the clamp can act."""
        return (self.limits[0] <= self.clamp[0]) | (self.limits[1] >= self.clamp[1])


@dataclass(frozen=True, eq=False)
class EncodedHead:
    coefficients: cp.Variable
    forecast: cp.Expression  # (samples, entries), clamped
    constraints: list[cp.Constraint]
    pattern: Callable[[np.ndarray], dict[cp.Variable, np.ndarray]]  # the binaries of given coefficients


class HeadSpace:
    """The members of a family whose forecasts stay within `limits`, or are clamped where that is allowed.

    A clamp that may act anywhere makes each output a ReLU unit, and the program's relaxation then bounds
    almost nothing. So an entry is mostly clamped exactly where the start's is. The choice is left to the
    solver for the entries in `free`, and in hours when every actual value is at its lower limit, as solar is
    at night.

    Attributes:
        is_named: whether the caller chose the clamping. If not, a search goes on to other clamp patterns.
        reached: limits that hold for every forecast that the search may reach.
    """

    def __init__(
        self,
        family: HeadFamily,
        start: np.ndarray,
        ranges: ForecastLimits,
        clamping: str | None,
        free: np.ndarray | bool = False,
    ) -> None:
        self.is_named, clamping = clamping is not None, "start" if clamping is None else clamping
        if clamping not in _CLAMPING:
            raise InputError(unknown_name("clamping", clamping, _CLAMPING))
        raw, (floor, ceiling) = family.forecast(start), ranges.clamp
        clamped = raw.clip(floor, ceiling)
        self.ranges = ranges._replace(
            limits=_holding(ranges.limits, clamped), allowed=_holding(ranges.allowed, clamped)
        )
        self.family, self.start, (lower, upper) = family, start, self.ranges.limits
        self.scope = _scope(_CLAMPING[clamping], ranges, lower, upper)

        free = np.full(raw.shape, clamping == "anywhere") | free
        below, above = free & (lower <= floor), free & (upper >= ceiling)
        held_below = held_above = np.zeros(raw.shape, dtype=bool)
        self._idle = np.zeros(raw.shape, dtype=bool)
        if clamping == "start":
            if ranges.actual is not None:
                idle = (ranges.actual <= floor).reshape(-1, len(family.head.weights))
                self._idle = np.broadcast_to(idle.all(1, keepdims=True), idle.shape).reshape(raw.shape)
                below = below | (self._idle & (lower <= floor))
            held_below, held_above = (raw < floor) & ~below, (raw > ceiling) & ~above
        self.limits = np.where(held_above, upper, lower), np.where(held_below, lower, upper)
        self.reached = self.limits if self.is_named else self.ranges.limits
        room = _OVERSHOOT * (upper - lower) + np.abs(raw - clamped)
        # How far the unclamped forecast may go beyond each limit. Where it is held, that is not limited.
        self._reach = [
            np.where(held, np.inf, room * side) for held, side in ((held_below, below), (held_above, above))
        ]
        if clamping == "never" and (raw != clamped).any():
            self.start = self._nearest(start)

    def nearest_to_clamp(self, coefficients: np.ndarray, output: int, count: int) -> np.ndarray:
        """A mask of the `count` forecasts of an output that are nearest to changing sides of the clamp."""
        raw, outputs = self.family.forecast(coefficients), len(self.family.head.weights)
        distance = np.minimum(*(np.abs(raw - end) for end in self.ranges.clamp)).ravel()
        own = np.arange(output, raw.size, outputs)
        own = own[(self.ranges.clamps & ~self._idle).ravel()[own]]
        chosen = np.zeros(raw.size, dtype=bool)
        chosen[own[np.argsort(distance[own], kind="stable")[:count]]] = True
        return chosen.reshape(raw.shape)

    def around(self, coefficients: np.ndarray, free: np.ndarray | bool = False) -> "HeadSpace":
        """The heads with the clamp pattern of `coefficients`, except for the entries in `free`."""
        limits = self.ranges.limits
        moved = HeadSpace(self.family, coefficients, self.ranges, None, free)
        # Rounding must not take the search beyond the limits that the followers' bounds were derived for.
        moved.limits = moved.limits[0].clip(*limits), moved.limits[1].clip(*limits)
        moved.ranges, moved.scope = self.ranges, self.scope.replace("the start", "the fitted head")
        return moved

    def encode(self) -> EncodedHead:
        family, (lower, upper) = self.family, (end.ravel() for end in self.limits)
        coefficients, forecast = cp.Variable(len(family)), cp.Variable(lower.size, bounds=[lower, upper])
        raw, constraints, switches = forecast + 0, [], []
        for sign, edge, reach in zip((-1, 1), (lower, upper), map(np.ravel, self._reach), strict=True):
            excess = cp.Variable(lower.size, bounds=[0, reach])
            raw += sign * excess
            at = np.flatnonzero((reach > 0) & (reach < np.inf))
            if len(at):
                clamped = cp.Variable(len(at), boolean=True)
                constraints += [
                    excess[at] <= cp.multiply(reach[at], clamped),
                    sign * (edge[at] - forecast[at]) <= cp.multiply((upper - lower)[at], 1 - clamped),
                ]
                switches.append((clamped, at, sign, edge[at]))
        constraints.append(raw == family.base.ravel() + family.effects @ coefficients)

        def pattern(given: np.ndarray) -> dict[cp.Variable, np.ndarray]:
            flat = family.forecast(given).ravel()
            return {binary: 1.0 * (sign * (flat[at] - edge) > -1e-7) for binary, at, sign, edge in switches}

        return EncodedHead(
            coefficients, cp.reshape(forecast, family.base.shape, order="C"), constraints, pattern
        )

    def _nearest(self, outside: np.ndarray) -> np.ndarray:
        head = self.encode()
        distance = cp.norm1(self.family.effects @ (head.coefficients - outside))
        solve_milp(cp.Problem(cp.Minimize(distance), head.constraints)).require_solution(
            "A head that needs no clamp", 'Give the head a bias, or use clamping="start".'
        )
        return np.array(head.coefficients.value)


def _holding(limits: Range, forecast: np.ndarray) -> Range:
    return np.minimum(limits[0], forecast), np.maximum(limits[1], forecast)


def _scope(clamping: str, ranges: ForecastLimits, lower: np.ndarray, upper: np.ndarray) -> str:
    parts = []
    if (lower > ranges.clamp[0]).any() or (upper < ranges.clamp[1]).any():
        parts.append(f"forecast within set limits ({lower.min():.4g} to {upper.max():.4g} overall)")
    if np.isfinite(ranges.clamp).any():
        parts.append(clamping)
    return f"heads that on these samples {' and '.join(parts)}"
