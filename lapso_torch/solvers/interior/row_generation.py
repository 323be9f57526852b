"""Row generation: each sample is solved with only the rows that its iterates have broken so far."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from lapso_torch.solvers.interior.batch import Batch, Point, blank_point, chunks, positions, put, take
from lapso_torch.solvers.interior.central_path import Guess, as_point, first_guess, follow_path
from lapso_torch.solvers.interior.polish import polish
from lapso_torch.solvers.interior.reduction import Reduction

_MOST_ROUNDS = 12  # the last has all rows
_ROUGH = 1e3  # the error below which an iterate says which rows it needs
_CONVERGED = 1e-2
_BROKEN = 1e-11
_TIE_BREAK = 1e-6  # how far the equalities are raised
_NEAR = 0.1  # of a row's range
_MARGIN = 0.003  # times the root of an iterate's error

# `polish.adjoint` or `polish.tangent`.
Derivative = Callable[[Batch, Tensor, Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


def optimize(reduction: Reduction, batch: Batch, careful: bool) -> tuple[Point, Point]:
    """Each sample's polished answer, and the interior point that it was made from. Neither is checked.

    A sample starts with its equalities alone, and resumes with more rows while it breaks some. A small
    problem has all rows from the start. At a kink many multipliers are optimal; raising the equalities a
    little picks those that price one more unit. A `careful` solve has all rows and a cautious start, and
    raises nothing.
    """
    tie_break = reduction.tie_direction * (0.0 if careful else _TIE_BREAK)
    if reduction.is_small:
        raised = batch._replace(level=batch.level.addcmul(tie_break, batch.fixed))
        iterate, _ = follow_path(raised, None if careful else first_guess(batch), careful=careful)
        interior = as_point(batch, iterate)
        return polish(batch, interior), interior

    lower, upper = batch.lower[:, batch.rows.n :], batch.upper[:, batch.rows.n :]
    limited = lower.isfinite() | upper.isfinite()
    wanted = limited if careful else limited & _needed_at_once(batch)
    polished, interior = blank_point(batch), blank_point(batch)
    x, multiplier = first_guess(batch)
    pending = positions(x)
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        more = torch.zeros_like(wanted)
        for part in _parts(reduction, batch, pending, wanted):
            samples = part.samples
            monitor = _Monitor(batch, samples, lower, upper, wanted)
            guess = None if careful else (x[samples], part.narrow(multiplier))
            for whole, found in zip(
                (polished, interior), _solve(part, tie_break, monitor, guess), strict=True
            ):
                put(whole, samples, Point(found.x, part.widen(found.multiplier), part.widen(found.side)))
            for start, reached in ((x, interior.x), (multiplier, interior.multiplier)):
                start[samples] = torch.where(monitor.lost, start[samples], reached[samples])
            more[samples] = monitor.missing(everything=rounds_left == 1)
        more &= limited & ~wanted
        wanted, pending = wanted | more, more.any(1).nonzero()[:, 0]
        if not len(pending):
            break
    return polished, interior


def on_active_rows(
    derivative: Derivative,
    reduction: Reduction,
    batch: Batch,
    of_variables: Tensor,
    *of_targets: Tensor,
) -> tuple[Tensor, Tensor]:
    """Call `derivative` with each sample's active rows only. The last argument flags the active targets."""
    if reduction.is_small:
        return derivative(batch, of_variables, *of_targets)
    results = torch.zeros_like(of_variables), torch.zeros_like(batch.level)
    for part in _parts(reduction, batch, positions(of_variables), of_targets[-1][:, batch.rows.n :]):
        first, second = derivative(part.batch, of_variables[part.samples], *map(part.narrow, of_targets))
        put(results, part.samples, (first, part.widen(second)))
    return results


@dataclass(frozen=True, eq=False)
class _Part:
    """Some samples, each restricted to its own rows."""

    samples: Tensor
    batch: Batch
    targets: Tensor  # (samples, kept targets): their positions among all targets
    used: Tensor  # false for the rows that only pad a sample to the others' size
    all_targets: int

    def narrow(self, values: Tensor) -> Tensor:
        """(batch, all targets) to (samples, kept targets)."""
        return values[self.samples].gather(1, self.targets) * self.used

    def widen(self, values: Tensor) -> Tensor:
        """(samples, kept targets) to (samples, all targets)."""
        return values.new_zeros(len(values), self.all_targets).scatter_(1, self.targets, values * self.used)


def _parts(reduction: Reduction, batch: Batch, samples: Tensor, wanted: Tensor) -> Iterator[_Part]:
    """`samples` with the rows that `wanted`, (batch, rows), flags, in parts that fit the working memory."""
    rows, n = batch.rows, batch.rows.n
    blocks, height = rows.blocks.shape[-3:-1]
    wanted = wanted.unflatten(1, (blocks, height))
    counts, order = wanted[samples].sum(2).amax(1).clamp(min=1).sort(stable=True)
    block, most = torch.arange(blocks, device=samples.device)[:, None], int(counts[-1])
    for chunk in chunks(samples, reduction.structure.bytes_per_sample(most)):
        chosen, size = (
            samples[order[chunk]],
            most if chunk.stop == len(samples) else int(counts[chunk.stop - 1]),
        )
        unused, picked = (part[..., :size] for part in (~wanted[chosen]).sort(dim=2, stable=True))
        variables = torch.arange(n, device=samples.device).expand(len(chosen), -1)
        targets = torch.cat([variables, (n + block * height + picked).flatten(1)], 1)
        used = torch.cat([variables >= 0, ~unused.flatten(1)], 1)
        own = (chosen[:, None, None],) if rows.blocks.ndim == 4 else ()
        kept = rows.with_blocks(rows.blocks[(*own, block, picked)])
        yield _Part(
            chosen,
            _restricted(take(batch, chosen), targets, used)._replace(rows=kept),
            targets,
            used,
            n + rows.m,
        )


def _restricted(batch: Batch, targets: Tensor, used: Tensor) -> Batch:
    floor = batch.floor.gather(2, targets.unsqueeze(1).expand(-1, 2, -1)).masked_fill_(
        ~used[:, None], -torch.inf
    )
    fixed, level, compliance = (
        part.gather(1, targets) * used for part in (batch.fixed, batch.level, batch.compliance)
    )
    return batch._replace(floor=floor, fixed=fixed, level=level, compliance=compliance)


def _solve(part: _Part, tie_break: Tensor, monitor: "_Monitor", guess: Guess | None) -> tuple[Point, Point]:
    batch = part.batch
    raised = batch._replace(level=batch.level + tie_break[part.targets] * batch.fixed)
    iterate, error = follow_path(raised, guess, abandon=monitor.abandon, careful=guess is None)
    interior, polished = as_point(batch, iterate), blank_point(batch)
    if len(finished := (~monitor.abandoned).nonzero()[:, 0]):
        put(polished, finished, polish(take(batch, finished), take(interior, finished)))
        monitor.conclude(finished, polished.x[finished], error[finished] > _CONVERGED)
    return polished, interior


def _needed_at_once(batch: Batch) -> Tensor:
    """Flags for the equalities, and for the rows of variables that their own bounds would let run off."""
    n = batch.rows.n
    falls = (batch.cost >= 0) & batch.lower[:, :n].isinf()
    rises = (batch.cost <= 0) & batch.upper[:, :n].isinf()
    runaway = (falls | rises) & (batch.curvature == 0)
    if not runaway.any():
        return batch.fixed[:, n:]
    return batch.fixed[:, n:] | (batch.rows.magnitudes().times(runaway.double()) > 0)


class _Monitor:
    """Notes which of the rows that a part left out turn out to matter."""

    def __init__(self, batch: Batch, samples: Tensor, lower: Tensor, upper: Tensor, included: Tensor) -> None:
        self._rows, lower, upper, included = (
            batch.rows[samples],
            lower[samples],
            upper[samples],
            included[samples],
        )
        self._lower = lower.masked_fill(included, -torch.inf)
        self._upper = upper.masked_fill(included, torch.inf)
        # Rows that are nearly broken are taken along with broken ones, which spares further rounds.
        self._near = _BROKEN - (_NEAR * (upper - lower)).nan_to_num(0.0, 0.0, 0.0).clamp(max=1)
        self._missing = torch.zeros_like(included)
        self.abandoned, self.lost = (torch.zeros_like(included[:, :1]) for _ in range(2))

    def abandon(self, samples: Tensor, x: Tensor, error: Tensor) -> Tensor:
        """Give a sample up as soon as it breaks a row by more than its remaining error explains."""
        margin = (_MARGIN * error.sqrt() + _TIE_BREAK).masked_fill_(error >= _ROUGH, torch.inf)
        broke = self._note(samples, x, margin)
        self.abandoned[samples] |= broke
        return broke

    def conclude(self, samples: Tensor, x: Tensor, lost: Tensor) -> None:
        """Look at final answers. A sample that was `lost` may need any row to keep it bounded."""
        self._note(samples, x, _BROKEN)
        self.lost[samples] = lost

    def missing(self, everything: bool) -> Tensor:
        """Flags for the rows to add. With `everything`, a sample that needs any row gets them all."""
        return self.lost | (self._missing.any(1, keepdim=True) if everything else self._missing)

    def _note(self, samples: Tensor, x: Tensor, margin: Tensor | float) -> Tensor:
        own = slice(None) if len(samples) == len(self._missing) else samples
        v = self._rows[own].times(x)
        excess = torch.maximum(self._lower[own] - v, v - self._upper[own])
        broke = (excess > margin * (1 + v.abs())).any(1, keepdim=True)
        self._missing[own] |= broke & (excess > self._near[own])
        return broke
