"""The KKT system of the active set: it polishes an answer, and it gives the answer's derivatives.

With G for the active targets' rows of (I, Aᵀ)ᵀ, and λ for their multipliers, it is

    curvature·x + Gᵀ·λ           = force
              G·x - compliance·λ = level

The polish has force = -cost. Differentiating that gives the same system for the changes of x and λ, with the
changes of the cost and of the levels on the right. It is symmetric, so it is its own adjoint too.

Dependent rows and tied optima make it singular. So it is solved by proximal steps: each solves a system with
a little curvature and compliance added, for the residual of the true one. They leave what the system does not
determine where it started.
"""

import torch
from torch import Tensor

from lapso_torch.solvers.interior.batch import Batch, Point, choose
from lapso_torch.solvers.interior.central_path import side_of
from lapso_torch.solvers.interior.newton import NewtonSystem
from lapso_torch.solvers.optimality import DERIVATIVE_ROUNDING, derivative_holds

_CURVATURE = 1e-5  # for a variable without any, relative to the gentlest curvature
_COMPLIANCE = 1e-7  # for an active row without any
_INACTIVE = 1e60  # the compliance that takes a row out of the system
_STEPS = 6
_CORRECTIONS = 4  # of the active set
_MOST_ROUNDS = 3  # of those steps, for a derivative
_EXACT = 1e-11
_ROUNDING = 1e-15  # in an answer that is all zeros, the check has nothing larger to measure this against


def polish(batch: Batch, start: Point) -> Point:
    """The point nearest `start` at which the active limits hold exactly.

    A limit whose multiplier has the wrong sign then leaves the active set, one that is broken joins it, and
    the system is solved again.
    """
    n, lower, upper = batch.rows.n, batch.lower, batch.upper
    side, result, done = start.side, start, None
    for _ in range(_CORRECTIONS):
        inactive = side == 0
        level = torch.where(side > 0, lower, upper).masked_fill_(inactive, 0.0)
        system = _ActiveSystem(batch, ~inactive)
        x, multiplier, _, _ = system.solve(-batch.cost, level, start.x, start.multiplier[:, n:])
        x = x.hardshrink(_ROUNDING)
        for end in (lower[:, :n], upper[:, :n]):
            x = torch.where((x - end).abs_() < _ROUNDING, end, x)
        multiplier, v = multiplier.hardshrink(_ROUNDING), batch.rows.targets(x)
        side = torch.where(batch.fixed, side_of(multiplier), side)
        wrong_sign = side * multiplier
        point = Point(x, multiplier * (wrong_sign < 0), side)
        result = point if done is None else choose(done, result, point)

        leaving = wrong_sign > _tolerance(multiplier)
        excess = v - v.clamp(lower, upper)
        joining = inactive & (excess.abs() > _tolerance(v))
        settled = ~(leaving | joining).any(1, keepdim=True)
        done = settled if done is None else done | settled
        if done.all():
            break
        side = side * ~leaving - excess.sign() * joining
    return result


def adjoint(
    batch: Batch, grad_x: Tensor, grad_multiplier: Tensor, multiplier: Tensor, active: Tensor
) -> tuple[Tensor, Tensor]:
    """The gradients with respect to the cost and the active levels. NaN where the residual check fails."""
    system, scaling = _kink_system(batch, multiplier, active)
    u = scaling * torch.nn.functional.pad(grad_x, (0, batch.rows.m))
    y = system.solve(u, refinements=1)[1]
    response, grad_level = _ActiveSystem(batch, active).solve_checked(grad_x, grad_multiplier * active, y)
    return -response, grad_level


def tangent(
    batch: Batch, cost: Tensor, level: Tensor, multiplier: Tensor, active: Tensor
) -> tuple[Tensor, Tensor]:
    """The transpose of `adjoint`: the changes of x and the multipliers, from those of the cost and levels."""
    n, level = batch.rows.n, level * active
    dx, change = _ActiveSystem(batch, active).solve_checked(-cost, level, torch.zeros_like(level[:, n:]))
    residual = batch.rows.times(dx, -level.addcmul(batch.compliance, change)[:, n:]) * active[:, n:]
    system, _ = _kink_system(batch, multiplier, active)
    return dx + system.solve(torch.zeros_like(level), residual, refinements=1)[0][:, :n], change


def _kink_system(batch: Batch, multiplier: Tensor, active: Tensor) -> tuple[NewtonSystem, Tensor]:
    """The system that decides what a kink leaves open, and its scaling.

    Where more limits are active than a vertex needs, a change of level must move some target off its limit.
    On the central path each one's share goes as 1 / multiplier², so the cheapest to move yields most.
    """
    n = batch.rows.n
    scaling = multiplier.pow(-2).clamp_(1e-4, 1e4).masked_fill_(batch.fixed, 0.0)
    scaling[:, :n].masked_fill_(~active[:, :n], 1e8)
    scaling[:, n:].add_(1e-10).masked_fill_((~active | (batch.compliance > 0))[:, n:], _INACTIVE)
    return NewtonSystem(batch.rows, scaling), scaling


def _tolerance(values: Tensor) -> Tensor:
    return values.abs().amax(1, keepdim=True).mul_(1e-3 * _EXACT).add_(_EXACT)


class _ActiveSystem:
    """The module's system. Active variables are set to their levels, which leaves the rows' multipliers y."""

    def __init__(self, batch: Batch, active: Tensor) -> None:
        self._batch, self._rows, n = batch, batch.rows, batch.rows.n
        self._free, self._binding, self._compliance = ~active[:, :n], active[:, n:], batch.compliance[:, n:]
        self._added_curvature = torch.full_like(batch.cost, _CURVATURE)
        self._added_compliance = torch.full_like(self._compliance, _COMPLIANCE)
        if batch.quadratic:
            curvatures = torch.cat([batch.curvature, self._compliance.reciprocal()], 1)
            gentlest = curvatures.masked_fill_(curvatures == 0, 1.0).amin(1, keepdim=True).clamp_(1e-6, 1)
            self._added_curvature *= gentlest * (batch.curvature == 0)
            self._added_compliance *= (self._compliance == 0) | ~batch.fixed[:, n:]
        self._scaling = self._free / (batch.curvature + self._added_curvature)
        of_rows = (self._compliance + self._added_compliance).masked_fill_(~self._binding, _INACTIVE)
        self._system = NewtonSystem(batch.rows, torch.cat([self._scaling, of_rows], 1))

    def solve(self, force: Tensor, level: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, ...]:
        """From guesses of x and y, return x, all multipliers, and the last proximal step of x and of y."""
        rows, n, scaling = self._rows, self._rows.n, self._scaling
        x, y = torch.where(self._free, x, level[:, :n]), y * self._binding
        cost, offset = -force, -level[:, n:]
        for _ in range(_STEPS):
            # This is the step of `newton`, with x + u in one vector, and with the rows' values at their
            # levels.
            before, x = x, x.addcmul(scaling, self._gradient(x, y, cost), value=-1)
            dy = self._system.solve_normal(self._residual(x, y, offset))
            x.addcmul_(scaling, rows.transposed_times(dy), value=-1)
            y += dy
        # A part of the right-hand side that no solution meets adds the same drift in every step. Without
        # it, this is the least-squares solution.
        dx, dy = x - before, dy * self._binding
        x, y = x.sub_(dx, alpha=_STEPS), y.sub_(dy, alpha=_STEPS).mul_(self._binding)
        return x, torch.cat([self._gradient(x, y, cost).neg_().masked_fill_(self._free, 0.0), y], 1), dx, dy

    def solve_checked(self, force: Tensor, level: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """A derivative's x and multipliers. NaN unless all that they leave unmet is what nothing can meet."""
        n, x = self._rows.n, torch.zeros_like(force)
        rhs = torch.cat([force * self._free, level[:, n:] * self._binding], 1)
        given = _largest(torch.cat([force, level], 1))
        for _ in range(_MOST_ROUNDS):
            x, multiplier, dx, dy = self.solve(force, level, x, y)
            y = multiplier[:, n:]
            value, terms = self._product(x, y)
            solved = derivative_holds(_largest(rhs - value), given, terms)
            if solved.all():
                return x, multiplier
            # The drift accounts for a residual only if it lies in the null space, and is not merely slow.
            image, drift_terms = self._product(dx, dy)
            unmet = torch.cat([self._added_curvature * dx, -self._added_compliance * dy], 1)
            explained = derivative_holds(_largest(rhs - value - unmet), given, terms + _STEPS * drift_terms)
            solved |= explained & (_largest(image) <= DERIVATIVE_ROUNDING * drift_terms)
            if (solved | ~given.isfinite()).all():
                break
        return x.masked_fill(~solved, torch.nan), multiplier.masked_fill(~solved, torch.nan)

    def _gradient(self, x: Tensor, y: Tensor, cost: Tensor | None = None) -> Tensor:
        """Returns curvature·x + Aᵀ·y + cost."""
        gradient = self._rows.transposed_times(y, cost)
        return gradient.addcmul_(self._batch.curvature, x) if self._batch.quadratic else gradient

    def _residual(self, x: Tensor, y: Tensor, offset: Tensor | None = None) -> Tensor:
        """Returns A·x - compliance·y + offset."""
        residual = self._rows.times(x, offset)
        return residual.addcmul_(self._compliance, y, value=-1) if self._batch.quadratic else residual

    def _product(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The system's matrix times (x, y), and the size of that product's largest terms."""
        value = torch.cat([self._gradient(x, y) * self._free, self._residual(x, y) * self._binding], 1)
        magnitudes, x = self._rows.magnitudes(), x.abs()
        terms = magnitudes.transposed_times(y.abs(), self._batch.curvature * x), magnitudes.times(x), x
        return value, torch.cat(terms, 1).amax(1, keepdim=True)


def _largest(values: Tensor) -> Tensor:
    return values.abs().amax(1, keepdim=True)
