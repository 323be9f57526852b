"""Working with few rows: those that a sample's answers have broken so far."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from lapso_torch.solvers.interior.batch import Batch, Point, chunks, everyone, put, take
from lapso_torch.solvers.interior.held import polish
from lapso_torch.solvers.interior.path import as_point, follow_path
from lapso_torch.solvers.interior.reduction import Reduction
from lapso_torch.solvers.interior.staircase import Rows

_MOST_ROUNDS = 12  # the last has all rows
_ROUGH = 1e3  # the error below which an iterate says which rows it needs
_CONVERGED = 1e-2
_BROKEN = 1e-11
_LEAN = 1e-6


@dataclass(frozen=True, eq=False)
class Part:
    """Some samples, each restricted to its own rows."""

    samples: Tensor
    rows: Rows
    batch: Batch
    targets: Tensor  # (samples, kept targets): their positions among all targets
    used: Tensor  # false for the rows that only pad a sample to the others' size

    def narrow(self, values: Tensor) -> Tensor:
        """(batch, all targets) to (samples, kept targets)."""
        return values[self.samples].gather(1, self.targets) * self.used

    def widen(self, values: Tensor, count: int) -> Tensor:
        return values.new_zeros(len(values), count).scatter_(1, self.targets, values * self.used)

    def narrow_point(self, point: Point) -> Point:
        return Point(point.x[self.samples], self.narrow(point.pull), self.narrow(point.side))

    def widen_point(self, point: Point, count: int) -> Point:
        return Point(point.x, self.widen(point.pull, count), self.widen(point.side, count))


def parts(reduction: Reduction, batch: Batch, samples: Tensor, wanted: Tensor) -> Iterator[Part]:
    """`samples` with the rows that `wanted`, (batch, rows), flags, in parts that fit the working memory."""
    shared, n = reduction.rows, reduction.rows.n
    blocks, height = shared.blocks.shape[:2]
    wanted = wanted.unflatten(1, (blocks, height))
    counts, order = wanted[samples].sum(2).amax(1).clamp(min=1).sort(stable=True)
    block = everyone(shared.blocks)[:, None]
    for chunk in chunks(everyone(samples), reduction.structure.bytes_per_sample(int(counts[-1]))):
        chosen, size = samples[order[chunk]], int(counts[chunk[-1]])
        unused, picked = (part[..., :size] for part in (~wanted[chosen]).sort(dim=2, stable=True))
        variables = torch.arange(n, device=samples.device).expand(len(chosen), -1)
        targets = torch.cat([variables, (n + block * height + picked).flatten(1)], 1)
        used = torch.cat([variables >= 0, ~unused.flatten(1)], 1)
        rows = shared.with_blocks(shared.blocks[block, picked])
        yield Part(chosen, rows, _restricted(take(batch, chosen), targets, used), targets, used)


def _restricted(batch: Batch, targets: Tensor, used: Tensor) -> Batch:
    floor = batch.floor.gather(2, targets.unsqueeze(1).expand(-1, 2, -1))
    pinned, level, give = (part.gather(1, targets) * used for part in (batch.pinned, batch.level, batch.give))
    return Batch(
        batch.cost, batch.curvature, floor.masked_fill(~used[:, None], -torch.inf), pinned, level, give
    )


def optimize(reduction: Reduction, batch: Batch, careful: bool) -> tuple[Point, Point]:
    """Each sample's polished answer, and the interior point that it was made from. Neither is checked.

    A sample starts with its equalities alone, and starts again with more rows while it breaks some. At a kink
    many multipliers are optimal; raising the equalities a little picks those that price one more unit.
    A `careful` solve has all rows from the start, and raises nothing.
    """
    n, count = reduction.rows.n, batch.pinned.shape[1]
    lower, upper = batch.lower[:, n:], batch.upper[:, n:]
    limited = lower.isfinite() | upper.isfinite()
    wanted = limited & (_needed_at_once(reduction.rows, batch) | careful)
    lean = reduction.lean * (0.0 if careful else _LEAN)
    polished, interior = blank_point(batch), blank_point(batch)
    pending = torch.ones_like(limited[:, 0])
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        if not pending.any():
            break
        for part in parts(reduction, batch, pending.nonzero()[:, 0], wanted):
            watch = _Watch(reduction.rows, lower[part.samples], upper[part.samples], wanted[part.samples])
            raised = part.batch._replace(level=part.batch.level + lean[part.targets] * part.batch.pinned)
            iterate, error = follow_path(part.rows, raised, abandon=watch.abandon)
            point = as_point(part.rows, part.batch, iterate)
            put(interior, part.samples, part.widen_point(point, count))
            if len(finished := (~watch.broken.any(1)).nonzero()[:, 0]):
                put(
                    point,
                    finished,
                    polish(part.rows.of(finished), take(part.batch, finished), take(point, finished)),
                )
                put(polished, part.samples, part.widen_point(point, count))
                watch.note(finished, point.x[finished], _BROKEN)
            lost = (error > _CONVERGED) & ~watch.abandoned
            more = watch.broken | lost[:, None] | (watch.broken.any(1, keepdim=True) & (rounds_left == 1))
            more &= limited[part.samples] & ~wanted[part.samples]
            wanted[part.samples] |= more
            pending[part.samples] = more.any(1)
    return polished, interior


def blank_point(batch: Batch) -> Point:
    side = torch.zeros_like(batch.level, dtype=torch.int64)
    return Point(torch.zeros_like(batch.cost), torch.zeros_like(batch.level), side)


def _needed_at_once(rows: Rows, batch: Batch) -> Tensor:
    """Equalities, and the rows of variables that their own bounds would let run off."""
    n = rows.n
    open_end = ((batch.cost >= 0) & batch.lower[:, :n].isinf()) | (
        (batch.cost <= 0) & batch.upper[:, :n].isinf()
    )
    runaway = open_end & (batch.curvature == 0)
    if not runaway.any():
        return batch.pinned[:, n:]
    return batch.pinned[:, n:] | (rows.with_blocks(rows.blocks.abs()).times(runaway.double()) > 0)


class _Watch:
    """Notes which of the rows that were left out get broken."""

    def __init__(self, rows: Rows, lower: Tensor, upper: Tensor, included: Tensor) -> None:
        self._rows = rows
        self._lower, self._upper = (
            lower.masked_fill(included, -torch.inf),
            upper.masked_fill(included, torch.inf),
        )
        self.broken, self.abandoned = torch.zeros_like(included), torch.zeros_like(included[:, 0])

    def abandon(self, samples: Tensor, x: Tensor, error: Tensor) -> Tensor:
        """Give a sample up as soon as it breaks a row by more than its remaining error explains."""
        rough = error < _ROUGH
        if rough.any():
            self.note(samples, x, torch.where(rough, 0.003 * error.sqrt() + 1e-6, torch.inf)[:, None])
            self.abandoned[samples] = self.broken[samples].any(1)
        return self.abandoned[samples]

    def note(self, samples: Tensor, x: Tensor, margin: Tensor | float) -> None:
        v = self._rows.times(x)
        excess = torch.maximum(self._lower[samples] - v, v - self._upper[samples])
        self.broken[samples] |= excess > margin * (1 + v.abs())
