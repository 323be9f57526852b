"""The `torch` back end."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lapso_torch.solvers.base import Answer, Status, check_range
from lapso_torch.solvers.interior import held
from lapso_torch.solvers.interior.batch import Batch, Point, everyone, put, take
from lapso_torch.solvers.interior.reduction import Reduced, Reduction, acting, typical
from lapso_torch.solvers.interior.verdicts import verdicts
from lapso_torch.solvers.interior.working import optimize, parts
from lapso_torch.solvers.library.binding import pull_back, push_forward
from lapso_torch.solvers.optimality import ABSOLUTE_TOLERANCE, FLOOR, TOLERANCE, Optimality, Residuals

_EXACT = 1e-10  # an answer this good is not worth another attempt

# Proposes answers, the likeliest first. The flag is set on a second attempt.
Method = Callable[[Reduction, Batch, bool], tuple[Point, ...]]


class _Best(NamedTuple):
    """Each sample's best answer so far."""

    error: Tensor
    primal: Tensor
    dual: Tensor
    memory: Tensor  # the pull and the side of each target


class TorchBackend:
    """Solves, checks and differentiates on one device. Only a derivative that fails its check leaves it."""

    def __init__(self, reduction: Reduction, method: Method = optimize) -> None:
        self._form, self._reduction, self._method = reduction.structure.form, reduction, method
        self._optimality = Optimality(self._form, reduction.device)

    def solve(self, theta: Tensor) -> Answer:
        form = self._form
        check_range(form.signature, theta)
        theta, count = theta.detach(), len(theta)
        widths = form.n_variables, form.n_rows, 2 * len(self._reduction.springs)
        best = _Best(theta.new_full((count,), torch.inf), *(theta.new_zeros(count, w) for w in widths))
        status = self._search(theta, best) if count else theta.new_zeros(0, dtype=torch.int8)
        return self._optimality.answer(theta, best.primal, best.dual, status, best.memory)

    def pull_back(
        self, theta: Tensor, answer: Answer, primal_grad: Tensor | None, dual_grad: Tensor | None
    ) -> Tensor:
        if not len(theta):
            return torch.zeros_like(theta)
        reduction, (pull, side) = self._reduction, answer.memory.chunk(2, 1)
        reduced = reduction.reduce(theta)
        limit, unit, price = acting(reduced.floor, side), reduced.unit, reduced.price
        direct, by_x, by_z = reduction.recover_transposed(theta, primal_grad, dual_grad)
        by_x, by_pull = by_x * unit, -(limit * by_z).sum(1) * price

        by_cost, by_level = torch.zeros_like(by_x), torch.zeros_like(by_pull)
        binding = side[:, reduction.rows.n :] != 0
        for part in parts(reduction, reduction.tightest(reduced), everyone(theta), binding):
            own = part.narrow(pull), part.narrow(side) != 0, by_x[part.samples], part.narrow(by_pull)
            by_cost[part.samples], by_kept_level = held.adjoint(part.rows, part.batch, *own)
            by_level[part.samples] = part.widen(by_kept_level, side.shape[1])
        by_floor = limit * (by_level / unit)[:, None]
        gradient = direct + reduction.reduce_transposed(theta, by_cost / price, by_floor)
        if len(left := by_cost.isnan().any(1).nonzero()[:, 0]):
            grads = (None if grad is None else grad[left] for grad in (primal_grad, dual_grad))
            gradient[left] = pull_back(self._form, self._binding(theta[left], limit[left]), *grads)
        return gradient

    def push_forward(self, theta: Tensor, answer: Answer, tangent: Tensor) -> tuple[Tensor, Tensor]:
        if not len(theta):
            return torch.zeros_like(answer.primal), torch.zeros_like(answer.dual)
        reduction, (pull, side) = self._reduction, answer.memory.chunk(2, 1)
        reduced = reduction.reduce(theta)
        limit, unit, price = acting(reduced.floor, side), reduced.unit, reduced.price
        cost, floor = reduction.reduce_tangent(tangent)
        cost, level = cost / price, (limit * floor).sum(1) / unit

        dx, dpull = torch.zeros_like(cost), torch.zeros_like(level)
        binding = side[:, reduction.rows.n :] != 0
        for part in parts(reduction, reduction.tightest(reduced), everyone(theta), binding):
            own = part.narrow(pull), part.narrow(side) != 0, cost[part.samples], part.narrow(level)
            dx[part.samples], kept = held.tangent(part.rows, part.batch, *own)
            dpull[part.samples] = part.widen(kept, side.shape[1])
        primal, dual = reduction.recover(tangent, dx * unit, -limit * (dpull * price)[:, None], constant=0.0)
        if len(left := dx.isnan().any(1).nonzero()[:, 0]):
            flags = self._binding(theta[left], limit[left])
            primal[left], dual[left] = push_forward(self._form, flags, tangent[left])
        return primal, dual

    def _binding(self, theta: Tensor, limit: Tensor) -> Tensor:
        """Flags for the stated rows that bind. With them the host resolves what proximal steps could not."""
        nowhere = theta.new_zeros(len(theta), self._reduction.rows.n)
        flags = self._reduction.recover(torch.zeros_like(theta), nowhere, limit.abs(), constant=0.0)[1] != 0
        flags[:, : self._form.equalities] = True
        return flags

    def _search(self, theta: Tensor, best: _Best) -> Tensor:
        """Fill in `best`, and return the statuses."""
        reduction = self._reduction
        reduced, status = reduction.reduce(theta), theta.new_zeros(len(theta), dtype=torch.int8)
        proposals = self._method(reduction, reduction.tightest(reduced), False)
        for proposal in proposals:
            self._consider(theta, reduced, everyone(theta), proposal, best)
        if len(failed := (best.error > TOLERANCE).nonzero()[:, 0]):
            status[failed] = verdicts(reduction, theta[failed], take(reduced, failed))

        unexplained = (status == Status.FAILED) | (status == Status.OPTIMAL)
        # The problem's typical numbers may be a poor guide, so in the last attempt the answer sets the units.
        for resize in (torch.ones_like, _size):
            if not len(again := (unexplained & (best.error > _EXACT)).nonzero()[:, 0]):
                break
            rough, own = take(proposals[-1], again), take(reduced, again)
            unit, price = (resize(part.abs().amax(1, keepdim=True)) for part in (rough.x, rough.pull))
            resized = reduction.tightest(own._replace(unit=own.unit * unit, price=own.price * price))
            for x, pull, side in self._method(reduction, resized, True):
                self._consider(theta, reduced, again, Point(x * unit, pull * price, side), best)
        return status.masked_fill_(best.error <= TOLERANCE, Status.OPTIMAL)

    def _consider(
        self, theta: Tensor, reduced: Reduced, samples: Tensor, proposal: Point, best: _Best
    ) -> None:
        """Judge a proposal for `samples`, and keep in `best` what improves on it."""
        if not len(wanting := (best.error[samples] > _EXACT).nonzero()[:, 0]):
            return
        samples, proposal = samples[wanting], take(proposal, wanting)
        theta, reduced, (x, pull, side) = theta[samples], take(reduced, samples), proposal
        z = acting(reduced.floor, -pull.sign()).abs() * (pull.abs() * reduced.price)[:, None]
        primal, dual = self._reduction.recover(theta, x * reduced.unit, z)
        residuals = self._optimality.residuals(theta, primal, dual)
        error = residuals.error().masked_fill_(_diverged(residuals), torch.inf)
        better = error < best.error[samples]
        put(best, samples[better], take(_Best(error, primal, dual, torch.cat([pull, side], 1)), better))


def _diverged(residuals: Residuals) -> Tensor:
    """Where there is no optimum, x or the multipliers run off along a ray until any residual looks small.

    So the residuals must also be small beside the typical right-hand side and the largest price.
    """
    rows, columns = residuals.row_scale, residuals.column_scale
    prices = (residuals.cost.abs() + residuals.curvature.abs()) * columns
    level, k = residuals.rhs * rows, residuals.equalities
    needed = torch.cat([level[:k].abs(), -level[k:], prices[:1] * 0]).amax(0, keepdim=True)  # to leave x = 0
    unit = torch.maximum(typical(level.T).T, FLOOR * needed)
    price = torch.maximum(prices.amax(0), FLOOR * residuals.stiffness * unit)
    return (
        residuals.absolute_error(unit / rows, torch.where(price > 0, price, 1.0) / columns)
        > ABSOLUTE_TOLERANCE
    )


def _size(largest: Tensor) -> Tensor:
    return torch.where(largest > 0, largest, 1.0).clamp(1e-9, 1e9).log2().round().exp2()
