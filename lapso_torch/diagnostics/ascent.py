"""Projected sign-gradient ascent within boxes, for every sample of a batch at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

# The uncertain tensors by name, each with samples on its first axis.
Point = dict[str, Tensor]
# Each sample's highest value so far, and where it was reached.
Maximum = tuple[Tensor, Point]

# Each step of an input is this share of the one before. The first crosses the whole box.
_DECAY = 0.7


class Box(NamedTuple):
    lower: Tensor
    nominal: Tensor
    upper: Tensor


@dataclass(frozen=True)
class ProjectedAscent:
    """Maximizes `value`, which maps a point to (samples,). A value of NaN counts as infinite."""

    value: Callable[[Point], Tensor]
    boxes: dict[str, Box]
    steps: int

    def corner(self, random: torch.Generator) -> Point:
        """Draw a random corner of the boxes, the same for every sample."""
        return {
            name: torch.where(torch.rand(lower.shape[1:], generator=random).to(lower) < 0.5, lower, upper)
            for name, (lower, _, upper) in self.boxes.items()
        }

    def best(self, starts: Sequence[Point]) -> Maximum:
        """Return each sample's highest value and its point. What a start leaves out begins as nominal."""
        maxima = [
            self._ascend({name: start.get(name, box.nominal) for name, box in self.boxes.items()})
            for start in starts
        ]
        best = maxima[0]
        for maximum in maxima[1:]:
            best = _higher_of(best, maximum)
        return self._mix_hours(best, [point for _, point in maxima])

    def _ascend(self, point: Point) -> Maximum:
        best = None
        for step in range(self.steps + 1):
            leaves = {name: part.detach().requires_grad_() for name, part in point.items()}
            value = self.value(leaves)
            found = _failed_as_infinite(value.detach()), point
            best = found if best is None else _higher_of(best, found)
            gradients = torch.autograd.grad(value.sum(), list(leaves.values()), materialize_grads=True)
            moved = {
                name: self._step(name, point[name], gradient, step)
                for name, gradient in zip(point, gradients, strict=True)
            }
            if all(torch.equal(moved[name], point[name]) for name in point):
                break
            point = moved
        assert best is not None
        return best

    def _step(self, name: str, part: Tensor, gradient: Tensor, step: int) -> Tensor:
        lower, _, upper = self.boxes[name]
        # Redispatch cost is convex in the load, so a full step to the gradient's corner never lowers it.
        step_size = (upper - lower) * (2 if name == "load" else _DECAY**step)
        return (part + step_size * gradient.nan_to_num(0).sign()).clamp(lower, upper)

    def _mix_hours(self, best: Maximum, points: Sequence[Point]) -> Maximum:
        """Try the other starts' maxima an hour at a time, since each hour has its own worst side."""
        shapes = {part.shape[1] if part.ndim > 2 else 0 for part in best[1].values()}
        if len(shapes) > 1 or len(points) < 2:
            return best
        for hour in range(shapes.pop()):
            for other in points:
                trial = {name: part.clone() for name, part in best[1].items()}
                for name, part in trial.items():
                    part[:, hour] = other[name][:, hour]
                with torch.no_grad():
                    best = _higher_of(best, (_failed_as_infinite(self.value(trial)), trial))
        return best


def _failed_as_infinite(value: Tensor) -> Tensor:
    return value.masked_fill(value.isnan(), torch.inf)


def _higher_of(first: Maximum, second: Maximum) -> Maximum:
    better = second[0] > first[0]
    point = {
        name: torch.where(better.reshape(-1, *[1] * (part.ndim - 1)), second[1][name], part)
        for name, part in first[1].items()
    }
    return torch.where(better, second[0], first[0]), point
