"""The `torch` back end."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lapso_torch.program.form import StandardForm
from lapso_torch.solvers.base import Answer, Status, check_range
from lapso_torch.solvers.interior import polish
from lapso_torch.solvers.interior.batch import Batch, Point, chunks, put, take
from lapso_torch.solvers.interior.certificates import failure_status
from lapso_torch.solvers.interior.reduction import Reduced, Reduction, active_limits, power_of_two, typical
from lapso_torch.solvers.interior.row_generation import on_active_rows, optimize
from lapso_torch.solvers.library import binding
from lapso_torch.solvers.optimality import ABSOLUTE_TOLERANCE, FLOOR, TOLERANCE, Optimality, Residuals

_EXACT = 1e-10  # an answer this good is not worth another attempt
_COMPLIANCE = 1e-12  # of softened limits

# Proposes answers, the likeliest first. The flag is set on a second attempt.
Method = Callable[[Reduction, Batch, bool], tuple[Point, ...]]


class _Judged(NamedTuple):
    """Answers to the stated problem, with their errors."""

    error: Tensor
    primal: Tensor
    dual: Tensor
    memory: Tensor  # the multiplier and the side of each target


class TorchBackend:
    """Solves, checks and differentiates on one device. Only a derivative that fails its check leaves it.

    An answer that fails the KKT check is tested for a certificate of infeasibility or unboundedness. Without
    one, it is solved again with all rows, then in other units, and then with softened limits. If those fail
    too, its status is `FAILED`.

    A sample's neighbours change its answer by rounding only. Where optima tie, that can move it along the
    tie.
    """

    def __init__(self, reduction: Reduction, method: Method = optimize) -> None:
        self._reduction, self._method, structure = reduction, method, reduction.structure
        self._form, self._optimality = structure.form, Optimality(structure.form, reduction.device)
        # Row generation works in parts by itself, but a sample's own matrix has all rows in any case.
        has_all_rows = reduction.is_small or self._form.varying
        self._bytes_per_sample = structure.bytes_per_sample() if has_all_rows else 0

    def solve(self, theta: Tensor) -> Answer:
        """See `Backend.solve`."""
        form = self._form
        check_range(form.signature, theta)
        if not len(theta):
            widths = form.n_variables, form.n_rows, 2 * len(self._reduction.penalties)
            primal, dual, memory = (theta.new_zeros(0, width) for width in widths)
            return self._optimality.answer(theta, primal, dual, theta.new_zeros(0, dtype=torch.int8), memory)
        return Answer(*self._in_chunks(self._solve, theta.detach()))

    def pull_back(
        self, theta: Tensor, answer: Answer, primal_grad: Tensor | None, dual_grad: Tensor | None
    ) -> Tensor:
        """See `Backend.pull_back`."""
        if not len(theta):
            return torch.zeros_like(theta)
        solution = answer.primal, answer.dual, answer.memory
        return self._in_chunks(self._pull_back, theta, *solution, primal_grad, dual_grad)[0]

    def push_forward(self, theta: Tensor, answer: Answer, tangent: Tensor) -> tuple[Tensor, Tensor]:
        """See `Backend.push_forward`."""
        if not len(theta):
            return torch.zeros_like(answer.primal), torch.zeros_like(answer.dual)
        primal, dual = self._in_chunks(
            self._push_forward, theta, answer.primal, answer.dual, answer.memory, tangent
        )
        return primal, dual

    def _in_chunks(
        self, work: Callable[..., tuple[Tensor, ...]], theta: Tensor, *others: Tensor | None
    ) -> tuple[Tensor, ...]:
        parts = list(chunks(theta, self._bytes_per_sample))
        if len(parts) == 1:
            return work(theta, *others)
        results = [work(theta[rows], *(t if t is None else t[rows] for t in others)) for rows in parts]
        return tuple(map(torch.cat, zip(*results, strict=True)))

    def _solve(self, theta: Tensor) -> Answer:
        reduction = self._reduction
        reduced, status = reduction.reduce(theta), theta.new_zeros(len(theta), dtype=torch.int8)
        proposals = self._method(reduction, reduction.tightest(reduced), False)
        best = self._judge(theta, reduced, proposals[0])
        if len(inexact := (best.error > _EXACT).nonzero()[:, 0]):
            own = take(best, inexact)
            theirs = [take(proposal, inexact) for proposal in proposals]
            status[inexact] = self._retry(theta[inexact], take(reduced, inexact), theirs, own)
            put(best, inexact, own)
        return self._optimality.answer(theta, best.primal, best.dual, status, best.memory)

    def _retry(self, theta: Tensor, reduced: Reduced, proposals: list[Point], best: _Judged) -> Tensor:
        """Improve `best` in place, for samples whose first proposal was not exact. Returns their statuses."""
        reduction, status = self._reduction, theta.new_zeros(len(theta), dtype=torch.int8)

        def consider(samples: Tensor, proposal: Point) -> None:
            judged = self._judge(theta[samples], take(reduced, samples), proposal)
            better = (judged.error < best.error[samples]) & (best.error[samples] > _EXACT)
            put(best, samples[better], take(judged, better))

        for proposal in proposals[1:]:
            consider(torch.arange(len(theta), device=theta.device), proposal)
        if len(failed := (best.error > TOLERANCE).nonzero()[:, 0]):
            status[failed] = failure_status(reduction, theta[failed], take(reduced, failed))

        unexplained = (status == Status.FAILED) | (status == Status.OPTIMAL)
        # The problem's typical numbers may be a poor guide, so in one attempt the answer sets the units.
        # Where the limits leave no interior the multipliers may run off, so the last attempt softens them.
        for resize, soften in ((torch.ones_like, False), (_size, False), (torch.ones_like, True)):
            if not len(again := (unexplained & (best.error > _EXACT)).nonzero()[:, 0]):
                break
            rough, own = take(proposals[-1], again), take(reduced, again)
            unit, price = (resize(part.abs().amax(1, keepdim=True)) for part in (rough.x, rough.multiplier))
            resized = reduction.tightest(own._replace(unit=own.unit * unit, price=own.price * price))
            batch = resized.softened(_COMPLIANCE) if soften else resized
            for x, multiplier, side in self._method(reduction, batch, True):
                consider(again, Point(x * unit, multiplier * price, side))
        return status.masked_fill_(best.error <= TOLERANCE, Status.OPTIMAL)

    def _judge(self, theta: Tensor, reduced: Reduced, proposal: Point) -> _Judged:
        x, multiplier, side = proposal
        signed = multiplier * -reduced.price  # positive at a lower limit
        z = active_limits(reduced.floor, signed.sign()) * signed.unsqueeze(1)
        primal, dual = self._reduction.recover(theta, x * reduced.x_unit, z)
        residuals = self._optimality.residuals(theta, primal, dual)
        error = residuals.error().masked_fill_(_diverged(residuals), torch.inf)
        return _Judged(error, primal, dual, torch.cat([multiplier, side], 1))

    def _pull_back(
        self, theta: Tensor, primal: Tensor, dual: Tensor, memory: Tensor, *grads: Tensor | None
    ) -> tuple[Tensor]:
        reduction, (multiplier, side) = self._reduction, memory.chunk(2, 1)
        reduced = reduction.reduce(theta)
        limit = active_limits(reduced.floor, side)
        direct, grad_x, grad_z = reduction.recover_transposed(theta, *grads)
        scaled = grad_x * reduced.x_unit, (limit * grad_z).sum(1) * -reduced.price
        grad_cost, grad_level = on_active_rows(
            polish.adjoint, reduction, reduction.tightest(reduced), *scaled, multiplier, side != 0
        )
        grad_floor = limit * (grad_level / reduced.unit).unsqueeze(1)
        gradient = direct + reduction.reduce_transposed(grad_cost / reduced.x_price, grad_floor, primal, dual)
        for row, form, flags in self._left_to_the_host(grad_cost, theta, primal, dual, limit):
            gradient[row] = binding.pull_back(form, flags, *(g if g is None else g[row] for g in grads))
        return (gradient,)

    def _push_forward(
        self, theta: Tensor, primal: Tensor, dual: Tensor, memory: Tensor, tangent: Tensor
    ) -> tuple[Tensor, Tensor]:
        reduction, (multiplier, side) = self._reduction, memory.chunk(2, 1)
        reduced = reduction.reduce(theta)
        limit = active_limits(reduced.floor, side)
        cost, floor = reduction.reduce_tangent(tangent, primal, dual)
        scaled = cost / reduced.x_price, (limit * floor).sum(1) / reduced.unit
        dx, change = on_active_rows(
            polish.tangent, reduction, reduction.tightest(reduced), *scaled, multiplier, side != 0
        )
        dz = limit * (change * -reduced.price).unsqueeze(1)
        d_primal, d_dual = reduction.recover(tangent, dx * reduced.x_unit, dz, constant=0.0)
        for row, form, flags in self._left_to_the_host(dx, theta, primal, dual, limit):
            d_primal[row], d_dual[row] = binding.push_forward(form, flags, tangent[row])
        return d_primal, d_dual

    def _left_to_the_host(
        self, result: Tensor, theta: Tensor, primal: Tensor, dual: Tensor, limit: Tensor
    ) -> Iterator[tuple[slice, StandardForm, Tensor]]:
        """Each sample whose `result` failed its check, with its constant form and flags for its active rows.

        A sparse factorization on the host resolves what proximal steps could not.
        """
        for sample in result.isnan().any(1).nonzero().view(-1).tolist():
            row = slice(sample, sample + 1)
            zeros = torch.zeros_like(theta[row]), torch.zeros_like(result[row])
            flags = self._reduction.recover(*zeros, limit[row].abs(), constant=0.0)[1] != 0
            flags[:, : self._form.equalities] = True
            t, x, z = (part[sample].numpy(force=True) for part in (theta, primal, dual))
            yield row, self._form.linearized(np.append(t, 1.0), x, z), flags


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
        residuals.absolute_error(unit / rows, price.masked_fill_(price == 0, 1.0) / columns)
        > ABSOLUTE_TOLERANCE
    )


def _size(largest: Tensor) -> Tensor:
    return power_of_two(torch.where(largest > 0, largest, 1.0).clamp(1e-9, 1e9))
