"""A batch of scaled problems, their solutions, and the bookkeeping for working on some of them."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from lapso_torch.solvers.interior.blocks import Rows

_Tuple = TypeVar("_Tuple", bound=tuple[Any, ...])

_CPU_CHUNK_BYTES = 2**26  # small enough to stay near the caches
_DEVICE_CHUNK_BYTES = 2**30
_EQUAL = 1e-11  # limits this close count as one equality


class Batch(NamedTuple):
    """The problems to minimize Σ ½·curvature·x² + cost·x, subject to limits on the targets v = (x, A·x).

    Limits lie in layers. Even layers say v ≥ floor and odd ones -v ≥ floor, and a floor of -inf is no limit.
    A fixed target must equal its level instead. A target with a `compliance` above 0 may miss its level, or
    pass its limit, at the penalty miss² / (2·compliance). Only rows have one, unless the limits are `soft`.
    """

    rows: Rows  # A
    cost: Tensor  # (batch, variables)
    curvature: Tensor  # (batch, variables)
    floor: Tensor  # (batch, layers, targets)
    fixed: Tensor  # (batch, targets), boolean
    level: Tensor  # (batch, targets), 0 where the target is not fixed
    compliance: Tensor  # (batch, targets)
    # These two are known on the host, so the work that they rule out is skipped without a wait.
    quadratic: bool  # whether any curvature or compliance may be above 0
    soft: bool = False  # whether a target that is not fixed may have a compliance

    @property
    def lower(self) -> Tensor:
        """The lower limits, (batch, targets), of a batch with one layer on each side."""
        return torch.where(self.fixed, self.level, self.floor[:, 0])

    @property
    def upper(self) -> Tensor:
        """The upper limits, likewise."""
        return torch.where(self.fixed, self.level, -self.floor[:, 1])

    def softened(self, compliance: float) -> "Batch":
        """These problems with limits that may be passed at a penalty, which gives each an interior."""
        return self._replace(
            compliance=self.compliance.masked_fill(~self.fixed, compliance), quadratic=True, soft=True
        )

    def between(self, lower: Tensor, upper: Tensor) -> "Batch":
        """These problems with other limits, one on each side. Limits that meet or cross fix their middle."""
        middle = (lower + upper) / 2
        size = middle.abs()
        fixed = (size < torch.inf) & (upper - lower <= _EQUAL * (1 + size))
        floor = torch.stack([lower, -upper], 1).masked_fill_(fixed.unsqueeze(1), -torch.inf)
        return self._replace(floor=floor, fixed=fixed, level=middle.masked_fill_(~fixed, 0.0))


class Point(NamedTuple):
    """A solution, at which curvature·x + cost + (I, Aᵀ)·multiplier = 0."""

    x: Tensor  # (batch, variables)
    multiplier: Tensor  # (batch, targets): negative at a lower limit and positive at an upper one
    side: Tensor  # (batch, targets): 1.0 if the lower limit is active, -1.0 if the upper one is, else 0.0


def blank_point(batch: Batch) -> Point:
    """A point of zeros, to be filled in."""
    return Point(*(torch.zeros_like(like) for like in (batch.cost, batch.level, batch.level)))


def signs(floor: Tensor) -> Tensor:
    """+1 for the layers of lower limits and -1 for the others, (layers, 1)."""
    sign = floor.new_ones(floor.shape[1], 1)
    sign[1::2].neg_()
    return sign


def take(parts: _Tuple, samples: Tensor) -> _Tuple:
    """The named tuple `parts` for some of its samples."""
    kind: Callable[..., _Tuple] = type(parts)
    return kind(*(part if isinstance(part, bool) else part[samples] for part in parts))


def put(parts: _Tuple, samples: Tensor, values: _Tuple) -> None:
    """Write `values` into some samples of `parts`."""
    for part, rows in zip(parts, values, strict=True):
        part[samples] = rows


def choose(chosen: Tensor, these: _Tuple, others: _Tuple) -> _Tuple:
    """Sample by sample, `these` where `chosen`, (batch, 1), holds, and otherwise `others`."""
    return type(these)(*(torch.where(chosen, a, b) for a, b in zip(these, others, strict=True)))


def positions(like: Tensor) -> Tensor:
    """The positions along the first axis of `like`."""
    return torch.arange(len(like), device=like.device)


def chunks(like: Tensor, bytes_each: int) -> Iterator[slice]:
    """Split the first axis of `like` into equal parts that fit the working memory."""
    parts = max(1, -(-len(like) * bytes_each // (_CPU_CHUNK_BYTES if like.is_cpu else _DEVICE_CHUNK_BYTES)))
    size = max(1, -(-len(like) // parts))
    return (slice(start, min(start + size, len(like))) for start in range(0, len(like), size))
