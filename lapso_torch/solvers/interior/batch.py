"""A batch of presolved problems, their solutions, and the bookkeeping for working on some of them."""

from collections.abc import Iterator
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

_Tensors = TypeVar("_Tensors", bound=tuple[Tensor, ...])

_CHUNK_BYTES = {"cpu": 2**26}  # small enough to stay near the caches
_DEVICE_CHUNK_BYTES = 2**30
_PINNED = 1e-11  # limits this close count as one equality


class Batch(NamedTuple):
    """minimize Σ ½·curvature·x² + cost·x, subject to limits on the *targets* v = (x, A·x).

    Limits lie in layers. Even layers say v ≥ floor and odd ones -v ≥ floor; -inf is no limit.
    A pinned target is held at its level instead. With `give` > 0 it is held by a spring, at the cost
    (v - level)² / (2·give), and so is a limit once it is passed.
    """

    cost: Tensor  # (batch, variables)
    curvature: Tensor  # (batch, variables)
    floor: Tensor  # (batch, layers, targets)
    pinned: Tensor  # (batch, targets)
    level: Tensor  # (batch, targets), 0 where not pinned
    give: Tensor  # (batch, targets)

    @property
    def lower(self) -> Tensor:
        return torch.where(self.pinned, self.level, self.floor[:, 0])

    @property
    def upper(self) -> Tensor:
        return torch.where(self.pinned, self.level, -self.floor[:, 1])


class Point(NamedTuple):
    """A solution, at which curvature·x + cost + (I, Aᵀ)·pull = 0."""

    x: Tensor  # (batch, variables)
    pull: Tensor  # (batch, targets): negative at a lower limit and positive at an upper one
    side: Tensor  # (batch, targets): +1 held at the lower limit, -1 at the upper one, 0 loose


def bounded(cost: Tensor, curvature: Tensor, lower: Tensor, upper: Tensor, give: Tensor) -> Batch:
    """One layer a side. Limits that meet or cross pin their target halfway."""
    middle = (lower + upper) / 2
    pinned = middle.isfinite() & (upper - lower <= _PINNED * (1 + middle.abs()))
    floor = torch.stack([lower, -upper], 1).masked_fill(pinned.unsqueeze(1), -torch.inf)
    return Batch(cost, curvature, floor, pinned, torch.where(pinned, middle, 0.0), give)


def signs(floor: Tensor) -> Tensor:
    """+1 for the layers of lower limits and -1 for the others, (layers, 1)."""
    return 1 - 2 * (torch.arange(floor.shape[1], dtype=floor.dtype, device=floor.device)[:, None] % 2)


def take(tensors: _Tensors, samples: Tensor) -> _Tensors:
    return type(tensors)(*(part[samples] for part in tensors))


def put(tensors: _Tensors, samples: Tensor, values: _Tensors) -> None:
    for part, rows in zip(tensors, values, strict=True):
        part[samples] = rows


def choose(chosen: Tensor, these: _Tensors, others: _Tensors) -> _Tensors:
    """Sample by sample, `these` where `chosen` holds."""
    pairs = zip(these, others, strict=True)
    return type(these)(*(torch.where(chosen.view(-1, *[1] * (a.ndim - 1)), a, b) for a, b in pairs))


def everyone(like: Tensor) -> Tensor:
    return torch.arange(len(like), device=like.device)


def chunks(samples: Tensor, bytes_each: int) -> Iterator[Tensor]:
    """`samples` in equal parts that fit the working memory."""
    count = -(-len(samples) * bytes_each // _CHUNK_BYTES.get(samples.device.type, _DEVICE_CHUNK_BYTES))
    if len(samples):
        yield from samples.chunk(max(count, 1))
