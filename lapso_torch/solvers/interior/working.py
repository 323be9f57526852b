"""Working with few rows: those that a sample's answers have broken so far."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from lapso_torch.solvers.interior.batch import Batch, Point, chunks, everyone, put, take
from lapso_torch.solvers.interior.held import polish
from lapso_torch.solvers.interior.path import Guess, as_point, first_guess, follow_path
from lapso_torch.solvers.interior.reduction import Reduction
from lapso_torch.solvers.interior.staircase import Rows

_MOST_ROUNDS = 12  # the last has all rows
_ROUGH = 1e3  # the error below which an iterate says which rows it needs
_CONVERGED = 1e-2
_BROKEN = 1e-11
_LEAN = 1e-6
_NEAR = 0.1  # of a row's range
_MARGIN = 0.003  # times the root of that error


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

    A sample starts with its equalities alone, and resumes with more rows while it breaks some. At a
    kink many multipliers are optimal; raising the equalities a little picks those that price one more unit.
    A `careful` solve has all rows and a cautious start, and raises nothing.
    """
    n, count = reduction.rows.n, batch.pinned.shape[1]
    lower, upper = batch.lower[:, n:], batch.upper[:, n:]
    limited = lower.isfinite() | upper.isfinite()
    wanted = limited & (_needed_at_once(reduction.rows, batch) | careful)
    lean = reduction.lean * (0.0 if careful else _LEAN)
    polished, interior = blank_point(batch), blank_point(batch)
    x, pull = first_guess(batch)
    pending = torch.ones_like(limited[:, 0])
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        for part in parts(reduction, batch, pending.nonzero()[:, 0], wanted):
            samples = part.samples
            watch = _Watch(reduction.rows, lower[samples], upper[samples], wanted[samples])
            guess = None if careful else (x[samples], part.narrow(pull))
            for whole, found in zip((polished, interior), _solve(part, lean, watch, guess), strict=True):
                put(whole, samples, part.widen_point(found, count))
            onward = samples[~watch.lost]
            x[onward], pull[onward] = interior.x[onward], interior.pull[onward]
            more = watch.missing(everything=rounds_left == 1) & limited[samples] & ~wanted[samples]
            wanted[samples] |= more
            pending[samples] = more.any(1)
        if not pending.any():
            break
    return polished, interior


def _solve(part: Part, lean: Tensor, watch: "_Watch", guess: Guess | None) -> tuple[Point, Point]:
    rows, batch = part.rows, part.batch
    raised = batch._replace(level=batch.level + lean[part.targets] * batch.pinned)
    iterate, error = follow_path(rows, raised, abandon=watch.abandon, guess=guess)
    interior, polished = as_point(rows, batch, iterate), blank_point(batch)
    if len(finished := (~watch.abandoned).nonzero()[:, 0]):
        put(polished, finished, polish(rows.of(finished), take(batch, finished), take(interior, finished)))
        watch.conclude(finished, polished.x[finished], error[finished] > _CONVERGED)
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
    """Notes which of the rows that were left out turn out to matter."""

    def __init__(self, rows: Rows, lower: Tensor, upper: Tensor, included: Tensor) -> None:
        self._rows = rows
        self._lower = lower.masked_fill(included, -torch.inf)
        self._upper = upper.masked_fill(included, torch.inf)
        # Rows that are nearly broken are taken along with broken ones, which spares further rounds.
        self._near = (_NEAR * (upper - lower)).nan_to_num(0.0, 0.0, 0.0).clamp(max=1)
        self._missing = torch.zeros_like(included)
        self.abandoned, self.lost = (torch.zeros_like(included[:, 0]) for _ in range(2))

    def abandon(self, samples: Tensor, x: Tensor, error: Tensor) -> Tensor:
        """Give a sample up as soon as it breaks a row by more than its remaining error explains."""
        if (rough := error < _ROUGH).any():
            margin = torch.where(rough, _MARGIN * error.sqrt() + _LEAN, torch.inf)
            self.abandoned[samples] |= self._note(samples, x, margin[:, None])
        return self.abandoned[samples]

    def conclude(self, samples: Tensor, x: Tensor, lost: Tensor) -> None:
        """Look at final answers. A sample that was `lost` may need any row to keep it bounded."""
        self._note(samples, x, _BROKEN)
        self.lost[samples] = lost

    def missing(self, everything: bool) -> Tensor:
        return self.lost[:, None] | (self._missing.any(1, keepdim=True) if everything else self._missing)

    def _note(self, samples: Tensor, x: Tensor, margin: Tensor | float) -> Tensor:
        v = self._rows.times(x)
        excess = torch.maximum(self._lower[samples] - v, v - self._upper[samples])
        broke = (excess > margin * (1 + v.abs())).any(1)
        self._missing[samples] |= broke[:, None] & (excess > _BROKEN - self._near[samples])
        return broke
