"""The `torch` back end."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lapso_torch.solvers.base import Answer, Status, check_range
from lapso_torch.solvers.interior.batch import Batch, Point, everyone, put, take
from lapso_torch.solvers.interior.held import adjoint
from lapso_torch.solvers.interior.reduction import Reduced, Reduction, acting
from lapso_torch.solvers.interior.verdicts import verdicts
from lapso_torch.solvers.interior.working import optimize, parts
from lapso_torch.solvers.optimality import TOLERANCE, Optimality

_EXACT = 1e-10  # an answer this good is not worth another attempt

# Proposes answers, the likeliest first. The flag is set on a second attempt.
Method = Callable[[Reduction, Batch, bool], tuple[Point, ...]]


class _Best(NamedTuple):
    """Each sample's best answer so far."""

    error: Tensor
    primal: Tensor
    dual: Tensor
    memory: Tensor  # pull, side, unit and price


class TorchBackend:
    """Solves, checks and differentiates on one device. Only flags and counts are read back from it."""

    def __init__(self, reduction: Reduction, method: Method = optimize) -> None:
        self._form, self._reduction, self._method = reduction.structure.form, reduction, method
        self._optimality = Optimality(self._form, reduction.device)

    def solve(self, theta: Tensor) -> Answer:
        form, reduction = self._form, self._reduction
        check_range(form.signature, theta)
        theta, count = theta.detach(), len(theta)
        widths = form.n_variables, form.n_rows, 2 * len(reduction.springs) + 2
        best = _Best(theta.new_full((count,), torch.inf), *(theta.new_zeros(count, w) for w in widths))
        status = theta.new_zeros(count, dtype=torch.int8)
        if count:
            reduced = reduction.reduce(theta)
            point = self._attempt(theta, reduced, everyone(theta), best, careful=False)
            if len(failed := (best.error > TOLERANCE).nonzero()[:, 0]):
                status[failed] = verdicts(reduction, theta[failed], take(reduced, failed))
            if len(
                again := ((status == Status.FAILED) | ((status == 0) & (best.error > _EXACT))).nonzero()[:, 0]
            ):
                self._attempt(theta, _remeasured(reduced, point), again, best, careful=True)
                status.masked_fill_(best.error <= TOLERANCE, Status.OPTIMAL)
        return self._optimality.answer(theta, best.primal, best.dual, status, best.memory)

    def pull_back(
        self, theta: Tensor, answer: Answer, primal_grad: Tensor | None, dual_grad: Tensor | None
    ) -> Tensor:
        if not len(theta):
            return torch.zeros_like(theta)
        reduction, n, count = self._reduction, self._reduction.rows.n, len(self._reduction.springs)
        pull, side, unit, price = answer.memory.split([count, count, 1, 1], 1)
        reduced = reduction.reduce(theta)._replace(unit=unit, price=price)
        limit = acting(reduced.floor, side)
        direct, by_x, by_z = reduction.recover_transposed(theta, primal_grad, dual_grad)
        by_x, by_pull = by_x * unit, -(limit * by_z).sum(1) * price

        by_cost, by_level = torch.zeros_like(by_x), torch.zeros_like(by_pull)
        for part in parts(reduction, reduction.tightest(reduced), everyone(theta), side[:, n:] != 0):
            own = part.narrow_point(Point(by_x, pull, side))
            by_cost[part.samples], kept = adjoint(part.rows, part.batch, own, own.x, part.narrow(by_pull))
            by_level[part.samples] = part.widen(kept, count)
        return direct + reduction.reduce_transposed(
            theta, by_cost / price, limit * (by_level / unit)[:, None]
        )

    def _attempt(self, theta: Tensor, reduced: Reduced, samples: Tensor, best: _Best, careful: bool) -> Point:
        """Solve `samples`, keep in `best` what improves on it, and return the last proposal."""
        reduction, theta, reduced = self._reduction, theta[samples], take(reduced, samples)
        proposals = self._method(reduction, reduction.tightest(reduced), careful)
        for proposal in proposals:
            if not len(open_ := (best.error[samples] > _EXACT).nonzero()[:, 0]):
                break
            (x, pull, side), (_, floor, unit, price) = take(proposal, open_), take(reduced, open_)
            z = acting(floor, -pull.sign()).abs() * (pull.abs() * price)[:, None]
            primal, dual = reduction.recover(theta[open_], x * unit, z)
            error = self._optimality.error(theta[open_], primal, dual)
            found = _Best(error, primal, dual, torch.cat([pull, side, unit, price], 1))
            better = error < best.error[samples[open_]]
            put(best, samples[open_[better]], take(found, better))
        return proposals[-1]


def _remeasured(reduced: Reduced, point: Point) -> Reduced:
    """In units taken from a rough answer, for when the problem's typical numbers were a poor guide."""
    sizes = (part.abs().amax(1, keepdim=True).nan_to_num(1.0).clamp(1e-9, 1e9) for part in point[:2])
    unit, price = (size.log2().round().exp2() for size in sizes)
    return reduced._replace(unit=reduced.unit * unit, price=reduced.price * price)
