"""Mehrotra's predictor-corrector method, with each sample's own steps and its own end.

For a limit of sign σ on the target v, with slack s, multiplier z and barrier weight μ:

    σ·v + give·z - s = floor        s·z = μ

Linearized, dz = q - w·σ·dv with w = z / (s + give·z). So the limits of a variable only add Σw to the
diagonal of the Newton system, and those of a row give it the compliance 1 / Σw.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lapso_torch.solvers.interior.batch import Batch, Point, choose, everyone, put, signs, take
from lapso_torch.solvers.interior.newton import NewtonSystem
from lapso_torch.solvers.interior.staircase import Rows

_MOST_ITERATIONS = 120
_ACCURACY = 1e-10  # of the residuals
_GAP_WEIGHT = 1e5  # s·z has to fall this much further, so that it is plain which of the two vanishes
_PATIENCE = 12  # iterations without progress
# The least stiffness of a variable. Its inverse is the largest term of the Newton system, whose rounding
# hides what tells nearly parallel rows apart. A barrier problem needs its own, however small.
_PROXIMAL = 1e-7
_RIGID = 1e-20  # the give of an equality
_TO_BOUNDARY = 0.999
_WARMTH = 0.1
_NEGLIGIBLE = 1e-60

Guess = tuple[Tensor, Tensor]  # x and pull


class Iterate(NamedTuple):
    x: Tensor  # (batch, variables)
    y: Tensor  # (batch, rows): the pull of the pinned rows
    s: Tensor  # (batch, layers, targets); 1 where there is no limit
    z: Tensor  # (batch, layers, targets); 0 where there is no limit


class _Progress(NamedTuple):
    sample: Tensor
    weight: Tensor  # the barrier weight to end at
    error: Tensor  # the least so far
    infeasibility: Tensor  # likewise
    idle: Tensor  # iterations since either fell
    running: Tensor


def follow_path(
    rows: Rows,
    batch: Batch,
    weight: Tensor | None = None,
    abandon: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None,
    guess: Guess | None = None,
) -> tuple[Iterate, Tensor]:
    """Each sample's best iterate and its error: towards the optimum, or the centre for a barrier `weight`.

    In each iteration `abandon` gets some samples' positions, x and errors, and says which to give up.
    """
    sample = everyone(batch.cost)
    zero = batch.cost.new_zeros(len(sample))
    far = zero + torch.inf
    progress = _Progress(sample, zero if weight is None else weight, far, far, zero, zero == 0)
    step = Step(rows, batch)
    iterate = best = step.start(progress.weight, guess)
    result, errors = Iterate(*(part.clone() for part in best)), progress.error.clone()
    for _ in range(_MOST_ITERATIONS):
        infeasibility, error = step.measure(iterate, progress.weight)
        live_error = error.masked_fill(~progress.running, torch.inf)
        dropped = abandon(progress.sample, iterate.x, live_error) if abandon else error < 0
        better = progress.running & ((error < progress.error) | dropped)
        best = choose(better, iterate, best)
        progress = _advance(progress, infeasibility, error, dropped)
        left = progress.running.nonzero()[:, 0]
        if not len(left):
            break
        if 4 * len(left) <= 3 * len(progress.sample):
            put(result, progress.sample, best)
            errors[progress.sample] = progress.error
            progress, iterate, best = take(progress, left), take(iterate, left), take(best, left)
            step = Step(step.rows.of(left), take(step.batch, left))
            step.measure(iterate, progress.weight)
        iterate = choose(progress.running, step.advance(iterate, progress.weight), best)
    put(result, progress.sample, best)
    errors[progress.sample] = progress.error
    return result, errors


def _advance(progress: _Progress, infeasibility: Tensor, error: Tensor, dropped: Tensor) -> _Progress:
    least = torch.where(progress.running, torch.minimum(error, progress.error), progress.error)
    helped = (error < 0.9 * progress.error) | (infeasibility.clamp(min=1e-6) < 0.9 * progress.infeasibility)
    # Near the end, a step that does not help has met the limits of float64.
    idle = torch.where(helped, 0.0, progress.idle + 1 + 3 * (least < 1e-6))
    running = progress.running & ~dropped & (least > _ACCURACY) & (idle < _PATIENCE) & (error < 1e100)
    return progress._replace(
        error=least,
        infeasibility=torch.minimum(infeasibility, progress.infeasibility),
        idle=idle,
        running=running,
    )


def first_guess(batch: Batch) -> Guess:
    """The point nearest 0 that is well inside the variables' bounds, which balance the cost alone."""
    n = batch.cost.shape[1]
    lower, upper = batch.floor[:, 0::2, :n].amax(1), -batch.floor[:, 1::2, :n].amax(1)
    margin = ((upper - lower) / 2).clamp(max=1)
    inside = torch.zeros_like(lower).clamp(lower + margin, upper - margin)
    x, pull = torch.where(batch.pinned[:, :n], batch.level[:, :n], inside), torch.zeros_like(batch.level)
    pull[:, :n] = -(batch.curvature * x + batch.cost) * ~batch.pinned[:, :n]
    return x, pull


def as_point(rows: Rows, batch: Batch, iterate: Iterate) -> Point:
    """An iterate of a batch with one layer a side, with the limits that look binding as the held ones."""
    x, y, s, z = iterate
    n = x.shape[1]
    pull = z[:, 1] - z[:, 0]
    pull[:, n:] += y
    reduced_cost = batch.curvature * x + batch.cost + rows.transposed_times(pull[:, n:])
    pull[:, :n] = torch.where(batch.pinned[:, :n], -reduced_cost, pull[:, :n])
    held = batch.pinned | (z > s).any(1)
    return Point(x, pull, torch.where(pull > 0, -1, 1) * held)


class Step:
    """`measure` finds the residuals at an iterate, and `advance` then takes a step from it."""

    def __init__(self, rows: Rows, batch: Batch) -> None:
        self.rows, self.batch, self._n = rows, batch, rows.n
        present = batch.floor.isfinite()
        self._present = present.to(batch.floor.dtype)
        self._sign = signs(batch.floor) * self._present
        self._floor = torch.where(present, batch.floor, -1.0)
        self._floor_size = 1 + self._floor.abs()
        self._count = self._present.sum((1, 2)).clamp(min=1)
        self._pinned, self._movable = batch.pinned[:, rows.n :], ~batch.pinned[:, : rows.n]
        self._give = batch.give.unsqueeze(1)
        self._soft = bool((self._give * self._present).any())
        self._linear = ~(batch.curvature.any(1) | batch.give.any(1))

    def start(self, weight: Tensor, guess: Guess | None) -> Iterate:
        """A point near `guess`, away from the limits by a share of how far it breaks them.

        Without one, a centred point whose slacks and multipliers are as large as the infeasibilities.
        That takes more steps, and is the start for which convergence is proven.
        """
        batch, (x, pull) = self.batch, guess or first_guess(self.batch)
        v = self._targets(x)
        s = self._sign * v.unsqueeze(1) - self._floor
        miss = torch.maximum((-s).amax((1, 2)), ((v - batch.level) * batch.pinned).abs().amax(1))[
            :, None, None
        ]
        if guess:
            reach = _WARMTH * miss.clamp(min=_WARMTH)
            s = torch.maximum(s.abs(), reach)
            z = torch.maximum(reach / s, -self._sign * pull.unsqueeze(1))
        else:
            reach, force = miss.clamp(min=1), pull.abs().amax(1).clamp(min=1)
            s = torch.maximum(s, reach)
            z = torch.maximum(reach * force[:, None, None], 10 * weight[:, None, None]) / s
        return Iterate(
            x, pull[:, self._n :] * self._pinned, torch.where(self._present > 0, s, 1.0), z * self._present
        )

    def measure(self, iterate: Iterate, weight: Tensor) -> tuple[Tensor, Tensor]:
        """Each sample's infeasibility, and its error, which also counts the products s·z."""
        batch, n = self.batch, self._n
        x, y, s, z = iterate
        v, push = self._targets(x), (self._sign * z).sum(1)
        pull = y - push[:, n:]
        self._dual = batch.curvature * x + batch.cost - push[:, :n] + self.rows.transposed_times(pull)
        self._dual *= self._movable
        self._primal = self._sign * v.unsqueeze(1) - self._floor - s
        if self._soft:
            self._primal += self._give * z
        self._level = (batch.level[:, n:] - v[:, n:] + batch.give[:, n:] * y) * self._pinned
        self._products = s * z

        # Rounding grows with the largest terms, so a share of them is allowed for.
        reach, force = 1e-3 * v.abs().amax(1, keepdim=True), 1e-3 * pull.abs().amax(1, keepdim=True)
        gap = ((self._products - weight[:, None, None]) * self._present).abs().amax((1, 2))
        errors = [
            (self._primal.abs() / (self._floor_size + reach.unsqueeze(1))).amax((1, 2)),
            (self._level.abs() / (1 + batch.level[:, n:].abs() + reach)).amax(1),
            (self._dual.abs() / (1 + batch.cost.abs() + push[:, :n].abs() + force)).amax(1),
        ]
        infeasibility = torch.stack(errors).amax(0)
        error = torch.maximum(infeasibility, torch.where(weight > 0, 1e-2 * gap / weight, _GAP_WEIGHT * gap))
        return infeasibility, error.nan_to_num(nan=torch.inf, posinf=torch.inf)

    def advance(self, iterate: Iterate, weight: Tensor) -> Iterate:
        x, y, s, z = iterate
        self.factorize(iterate, (weight == 0).to(x.dtype)[:, None] * _PROXIMAL)
        mu = self._products.sum((1, 2)) / self._count
        base = -self._products - z * self._primal

        predictor = self._direction(base, refinements=0)
        along_s, along_z = self._lengths(iterate, predictor, 1.0)
        reached = (s.addcmul(along_s, predictor.s) * z.addcmul(along_z, predictor.z)).sum(
            (1, 2)
        ) / self._count
        aim = mu * (reached / mu.clamp(min=_NEGLIGIBLE)).clamp(1e-3, 1) ** 3
        # The predictor heads for μ = 0, so its second-order term would keep a sample off its centre.
        second_order = predictor.s * predictor.z * (aim > weight)[:, None, None]
        goal = torch.maximum(aim, weight)[:, None, None] * self._present
        dx, dy, ds, dz = self._direction(base + goal - second_order, refinements=1)

        along_s, along_z = self._lengths(iterate, Iterate(dx, dy, ds, dz), _TO_BOUNDARY)
        return Iterate(
            x.addcmul(along_s[:, 0], dx),
            y.addcmul(along_z[:, 0], dy),
            s.addcmul(along_s, ds),
            z.addcmul(along_z, dz),
        )

    def factorize(self, iterate: Iterate, least_stiffness: Tensor) -> None:
        batch, n = self.batch, self._n
        self._room = iterate.s.addcmul(self._give, iterate.z) if self._soft else iterate.s
        self.stiffness = iterate.z / self._room
        total = self.stiffness.sum(1)
        self._compliance = 1 / total[:, n:].clamp(min=_NEGLIGIBLE)
        mobility = self._movable / (batch.curvature + total[:, :n]).clamp(min=least_stiffness)
        give = torch.where(self._pinned, batch.give[:, n:] + _RIGID, self._compliance)
        self._system = NewtonSystem(self.rows, mobility, give)

    def respond(
        self, f: Tensor, q: Tensor, g: Tensor | float, refinements: int | None = None
    ) -> tuple[Tensor, ...]:
        """dx, dy, σ·dv and dz for the force f on x, the term q of dz, and the pinned rows' misses g.

        Without a number of `refinements` they are checked, as a derivative must be.
        """
        n, system = self._n, self._system
        push = (self._sign * q).sum(1)
        g = torch.where(self._pinned, g, push[:, n:] * self._compliance)
        f = f + push[:, :n]
        dx, dy = system.solve_checked(f, g) if refinements is None else system.solve(f, g, refinements)
        # A·dx from the system's own second equation, which stays accurate where the row binds.
        rise = self._sign * torch.cat([dx, g.addcmul(self._compliance, dy)], 1).unsqueeze(1)
        return dx, dy * self._pinned, rise, q.addcmul(self.stiffness, rise, value=-1)

    def _direction(self, wanted: Tensor, refinements: int) -> Iterate:
        dx, dy, rise, dz = self.respond(-self._dual, wanted / self._room, self._level, refinements)
        ds = rise + self._primal
        return Iterate(dx, dy, ds.addcmul(self._give, dz) if self._soft else ds, dz)

    def _lengths(self, iterate: Iterate, direction: Iterate, share: float) -> tuple[Tensor, Tensor]:
        """How far slacks and multipliers may go, (batch, 1, 1). Only in an LP may the two differ."""
        by_s = (direction.s / iterate.s).amin((1, 2))
        by_z = (direction.z / (iterate.z + _NEGLIGIBLE)).amin((1, 2))
        falls = torch.stack([by_s, by_z])
        falls = torch.where(self._linear, falls, falls.amin(0))
        lengths = (share / (-falls).clamp(min=share))[:, :, None, None]
        return lengths[0], lengths[1]

    def _targets(self, x: Tensor) -> Tensor:
        return torch.cat([x, self.rows.times(x)], 1)
