"""The KKT system on the held targets G: it polishes an answer, and it carries gradients back.

    curvature·x + Gᵀ·pull = force
              G·x         = level

Dependent rows and tied optima make it singular, and an LP's is singular in every direction but one of
a vertex. So it is solved by proximal steps, which leave what it does not determine where it started.
"""

import torch
from torch import Tensor

from lapso_torch.solvers.interior.batch import Batch, Point, choose
from lapso_torch.solvers.interior.newton import NewtonSystem
from lapso_torch.solvers.interior.staircase import Rows
from lapso_torch.solvers.optimality import DERIVATIVE_ROUNDING, derivative_holds

_STIFFNESS = 1e-5  # of a variable without curvature, relative to the gentlest curvature
_COMPLIANCE = 1e-7
_LOOSE = 1e60
_STEPS = 6
_CORRECTIONS = 4
_MOST_ROUNDS = 3  # of those steps, for a derivative
_EXACT = 1e-11
_ROUNDING = 1e-15  # in an answer that is all zeros, the check has nothing larger to measure this against


def polish(rows: Rows, batch: Batch, start: Point) -> Point:
    """The point nearest `start` at which the held limits hold exactly, with a wrong guess of them mended."""
    n, lower, upper = rows.n, batch.lower, batch.upper
    side, result = start.side, start
    done = torch.zeros_like(batch.pinned[:, 0])
    for _ in range(_CORRECTIONS):
        level = torch.where(side > 0, lower, torch.where(side < 0, upper, 0.0))
        x, pull, _ = _settle(rows, batch, side != 0, -batch.cost, level, start.x, start.pull[:, n:])
        for end in (torch.zeros_like(x), lower[:, :n], upper[:, :n]):
            x = torch.where((x - end).abs() < _ROUNDING, end, x)
        pull = pull * (pull.abs() > _ROUNDING)
        v = torch.cat([x, rows.times(x)], 1)
        reach, force = (_EXACT * (1 + 1e-3 * part.abs().amax(1, keepdim=True)) for part in (v, pull))
        released = ~batch.pinned & (side * pull > force)
        caught = ((v < lower - reach).long() - (v > upper + reach).long()) * (side == 0)
        side = torch.where(batch.pinned, torch.where(pull > 0, -1, 1), side)
        result = choose(done, result, Point(x, pull * (side * pull < 0), side))
        done = done | ~(released | (caught != 0)).any(1)
        if done.all():
            break
        side = side * ~released + caught
    return result


def adjoint(
    rows: Rows, batch: Batch, pull: Tensor, held: Tensor, by_x: Tensor, by_pull: Tensor
) -> tuple[Tensor, Tensor]:
    """The gradients by the cost and by the held levels. The system is symmetric, so it is its own adjoint.

    A sample that fails the residual check gets NaN.
    """
    y = _shares(rows, batch, pull, held).solve(by_x, torch.zeros_like(pull[:, rows.n :]), refinements=1)[1]
    response, by_level = _checked(rows, batch, held, by_x, by_pull * held, y)
    return -response, by_level


def tangent(
    rows: Rows, batch: Batch, pull: Tensor, held: Tensor, cost: Tensor, level: Tensor
) -> tuple[Tensor, Tensor]:
    """The transpose of `adjoint`: the tangents of x and the pull, from those of the cost and the levels."""
    n = rows.n
    x, moved = _checked(rows, batch, held, -cost, level * held, torch.zeros_like(level[:, n:]))
    unmet = (level[:, n:] - rows.times(x) + batch.give[:, n:] * moved[:, n:]) * held[:, n:]
    return x + _shares(rows, batch, pull, held).solve(torch.zeros_like(x), unmet, refinements=1)[0], moved


def _shares(rows: Rows, batch: Batch, pull: Tensor, held: Tensor) -> NewtonSystem:
    """The system that decides what a kink leaves open.

    Where more limits bind than a vertex needs, a change of level must move some variable off its limit.
    On the central path each one's share goes as 1 / multiplier², so the cheapest to move gives most.
    """
    n = rows.n
    yielding = pull.square().reciprocal().clamp(1e-4, 1e4) * ~batch.pinned
    mobility = torch.where(held[:, :n], yielding[:, :n], 1e8)
    give = torch.where(held[:, n:], yielding[:, n:] + 1e-10, _LOOSE)
    return NewtonSystem(rows, mobility, give.masked_fill(batch.give[:, n:] > 0, _LOOSE))


def _checked(
    rows: Rows, batch: Batch, held: Tensor, force: Tensor, level: Tensor, y: Tensor
) -> tuple[Tensor, Tensor]:
    """x and pull for a derivative; NaN unless they solve the system but for a part that nothing can meet."""
    n = rows.n
    free, binding, give = ~held[:, :n], held[:, n:], batch.give[:, n:]
    magnitudes = rows.with_blocks(rows.blocks.abs())

    def product(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """K·(x, y), and the size of its largest terms."""
        value = (batch.curvature * x + rows.transposed_times(y)) * free, (rows.times(x) - give * y) * binding
        terms = (batch.curvature * x.abs() + magnitudes.transposed_times(y.abs())), magnitudes.times(x.abs())
        return torch.cat(value, 1), torch.cat([*terms, x.abs()], 1).amax(1)

    rhs, x = torch.cat([force * free, level[:, n:] * binding], 1), torch.zeros_like(force)
    given = torch.cat([force, level], 1).abs().amax(1)
    for _ in range(_MOST_ROUNDS):
        x, pull, (dx, dy, unmet) = _settle(rows, batch, held, force, level, x, y)
        y = pull[:, n:]
        (value, terms), (image, drift_terms) = product(x, y), product(dx, dy)
        solved = derivative_holds((rhs - value).abs().amax(1), given, terms)
        # The drift accounts for a residual only if it lies in the null space, and is not merely slow.
        flat = image.abs().amax(1) <= DERIVATIVE_ROUNDING * drift_terms
        solved |= flat & derivative_holds(
            (rhs - value - unmet).abs().amax(1), given, terms + _STEPS * drift_terms
        )
        if (solved | ~given.isfinite()).all():
            break
    return x.masked_fill(~solved[:, None], torch.nan), pull.masked_fill(~solved[:, None], torch.nan)


def _settle(
    rows: Rows, batch: Batch, held: Tensor, force: Tensor, level: Tensor, x: Tensor, y: Tensor
) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor, Tensor]]:
    """x and pull, from the guesses x and y (the rows' pull). Also the last step, and the force behind it."""
    n = rows.n
    free, binding, give = ~held[:, :n], held[:, n:], batch.give[:, n:]
    curvatures = torch.cat([batch.curvature, torch.where(give > 0, 1 / give, 0.0)], 1)
    gentlest = torch.where(curvatures > 0, curvatures, 1.0).amin(1, keepdim=True).clamp(1e-6, 1)
    stiffness = torch.where(batch.curvature > 0, batch.curvature, _STIFFNESS * gentlest)
    compliance = torch.where(binding, torch.where(give > 0, give, _COMPLIANCE), _LOOSE)
    system = NewtonSystem(rows, free / stiffness, compliance)

    x, y = torch.where(free, x, level[:, :n]), y * binding
    for _ in range(_STEPS):
        unbalanced = force - batch.curvature * x - rows.transposed_times(y)
        dx, dy = system.solve(unbalanced, (level[:, n:] - rows.times(x) + give * y) * binding)
        x, y = x + dx, y + dy * binding
    # A part of the right-hand side that no solution meets adds the same drift in every step. Without
    # it, this is the least-squares solution.
    x, y = x - _STEPS * dx, (y - _STEPS * dy) * binding
    pull = torch.cat([(force - batch.curvature * x - rows.transposed_times(y)) * ~free, y], 1)
    unmet = torch.cat([(stiffness - batch.curvature) * dx, (give - compliance) * dy * binding], 1)
    return x, pull, (dx, dy * binding, unmet)
