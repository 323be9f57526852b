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


class Frame(NamedTuple):
    """For each entry of the forecast: finite limits to search within, the chain's clamp, and the outcome."""

    limits: Range
    clamp: Range
    actual: np.ndarray | None


@dataclass(frozen=True, eq=False)
class EncodedHead:
    coefficients: cp.Variable
    forecast: cp.Expression  # (samples, entries), clamped
    constraints: list[cp.Constraint]
    pattern: Callable[[np.ndarray], dict[cp.Variable, np.ndarray]]  # the binaries of given coefficients


class HeadSpace:
    """The members of a family whose forecasts stay within `limits`, or are clamped where that is allowed.

    A clamp that may act anywhere makes each output a ReLU unit, and the program's relaxation then bounds
    almost nothing. So by default an entry is clamped exactly where the start's is. Only in hours when every
    actual value is at its lower limit, as solar is at night, is the choice left to the solver.
    """

    def __init__(self, family: HeadFamily, start: np.ndarray, frame: Frame, clamping: str) -> None:
        if clamping not in _CLAMPING:
            raise InputError(unknown_name("clamping", clamping, _CLAMPING))
        raw, (floor, ceiling) = family.forecast(start), frame.clamp
        clamped = raw.clip(floor, ceiling)
        lower, upper = np.minimum(frame.limits[0], clamped), np.maximum(frame.limits[1], clamped)
        self.family, self.start, self.widest = family, start, (lower, upper)
        self.scope = _scope(clamping, frame, lower, upper)

        free = np.full(raw.shape, clamping == "anywhere")
        below, above = free & (lower <= floor), free & (upper >= ceiling)
        held_below = held_above = np.zeros(raw.shape, dtype=bool)
        if clamping == "start":
            if frame.actual is not None:
                idle = (frame.actual <= floor).reshape(-1, len(family.head.weights))
                below = np.broadcast_to(idle.all(1, keepdims=True), idle.shape).reshape(raw.shape)
                below = below & (lower <= floor)
            held_below, held_above = (raw < floor) & ~below, raw > ceiling
        self.limits = np.where(held_above, upper, lower), np.where(held_below, lower, upper)
        room = _OVERSHOOT * (upper - lower) + np.abs(raw - clamped)
        # How far the unclamped forecast may go beyond each limit. Where it is held, that is not limited.
        self._reach = [
            np.where(held, np.inf, room * side) for held, side in ((held_below, below), (held_above, above))
        ]
        if clamping == "never" and (raw != clamped).any():
            self.start = self._nearest(start)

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


def _scope(clamping: str, frame: Frame, lower: np.ndarray, upper: np.ndarray) -> str:
    parts = []
    if (lower > frame.clamp[0]).any() or (upper < frame.clamp[1]).any():
        parts.append(f"forecast within set limits ({lower.min():.4g} to {upper.max():.4g} overall)")
    if np.isfinite(frame.clamp).any():
        parts.append(_CLAMPING[clamping])
    return f"heads that on these samples {' and '.join(parts)}"
