"""The heads that a search covers, with their clamped forecasts and their penalty, in cvxpy and in torch."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from lapso_torch.errors import InputError, LapsoError, unknown_name
from lapso_torch.exact import solve_milp
from lapso_torch.training.exact.head import HeadFamily

Range = tuple[np.ndarray, np.ndarray]
_OVERSHOOT = 10  # times an entry's range, beyond the start's own
_FAR = f"at most {_OVERSHOOT} times their clamp's width beyond the start"
_CLAMPING = {
    "start": f"are clamped where the start is, except in hours with no output, when they go {_FAR}",
    "never": "need no clamp",
    "anywhere": f"go {_FAR}",
}
_STEPS, _PACE = 400, 0.02


class Frame(NamedTuple):
    """For each entry of the forecast: finite limits to search within, the chain's clamp, and the outcome."""

    limits: Range
    clamp: Range
    actual: np.ndarray | None


@dataclass(frozen=True)
class Pull:
    """The penalty `strength · Σ |weight − pretrained weight|^norm`."""

    strength: float = 0.0
    norm: int = 1

    def __post_init__(self) -> None:
        if not 0 <= self.strength < math.inf or self.norm not in (1, 2):
            raise InputError(f"pull is 0 or more and pull_norm 1 or 2, not {self.strength} and {self.norm}.")

    def value(self, change: Any) -> Any:
        return self.strength * (abs(change) ** self.norm).sum()

    def expression(self, change: cp.Expression) -> Any:
        if not self.strength:
            return 0.0
        return self.strength * (cp.norm1(change) if self.norm == 1 else cp.sum_squares(change))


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


@torch.inference_mode(False)
@torch.enable_grad()
def descend(family: HeadFamily, cost: Callable[[Tensor], Tensor], pull: Pull) -> np.ndarray:
    """The best coefficients that full-batch Adam meets, from the pretrained head."""
    base, effects, steps = map(torch.tensor, (family.base, family.effects.toarray(), family.steps.toarray()))
    # In whitened coordinates, so that correlated features do not slow it down. They are the symmetric ones,
    # which do not depend on how the SVD turns a repeated singular value's directions.
    _, sizes, directions = torch.linalg.svd(effects, full_matrices=False)
    kept = sizes > 1e-6 * sizes[0]
    whiten = directions[kept].T / sizes[kept].clamp(min=1e-3 * sizes[0]) @ directions[kept]
    best, least = torch.zeros(whiten.shape[1], dtype=torch.float64), math.inf
    point, pace = best.clone().requires_grad_(), _PACE * max(float(base.norm()), 1.0) / math.sqrt(len(best))
    optimizer = torch.optim.Adam([point])
    for step in range(_STEPS):
        coefficients = whiten @ point
        try:
            total = cost(base + (effects @ coefficients).view_as(base)).mean()
        except LapsoError:
            total = torch.tensor(math.nan)
        if total.isnan():  # a chain without a clamp may have no solution for this forecast
            point.data, pace, optimizer = best.clone(), pace / 2, torch.optim.Adam([point])
            continue
        total = total + pull.value(steps @ coefficients)
        if total < least:
            best, least = point.detach().clone(), total.item()
        point.grad = torch.autograd.grad(total, point)[0]
        optimizer.param_groups[0]["lr"] = pace * (1 - step / _STEPS) ** 2
        optimizer.step()
    return (whiten @ best).numpy()
