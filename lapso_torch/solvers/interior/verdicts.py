"""Why a sample has no optimum. A verdict needs a certificate; without one the sample has only failed."""

import numpy as np
import torch
from torch import Tensor

from lapso_torch.solvers.base import Status
from lapso_torch.solvers.interior.batch import Batch, bounded
from lapso_torch.solvers.interior.reduction import Reduced, Reduction
from lapso_torch.solvers.interior.working import optimize
from lapso_torch.solvers.optimality import TOLERANCE
from lapso_torch.solvers.tensors import sparse_tensor, with_one

_ROUNDING = 1e-9  # relative to the terms of a sum


def verdicts(reduction: Reduction, theta: Tensor, reduced: Reduced) -> Tensor:
    """The status of each sample, given that none has an answer that passed the check."""
    batch = reduction.tightest(reduced)
    feasible, refuted = _feasibility(reduction, batch)
    lower, negated_upper = reduced.floor[:, 0::2].amax(1), reduced.floor[:, 1::2].amax(1)
    crossed = (lower + negated_upper > _ROUNDING * (lower.abs() + negated_upper.abs())) & (
        lower + negated_upper > 1e-3 * _ROUNDING * reduced.unit
    )
    infeasible = refuted | crossed.any(1) | _breaks_a_constant_row(reduction, theta, reduced)
    status = torch.full_like(feasible, Status.FAILED, dtype=torch.int8)
    if (feasible & ~infeasible).any():
        status.masked_fill_(feasible & _has_ray(reduction, batch), Status.UNBOUNDED)
    return status.masked_fill_(infeasible, Status.INFEASIBLE)


def _feasibility(reduction: Reduction, batch: Batch) -> tuple[Tensor, Tensor]:
    """Which samples have a feasible point, and which have a Farkas certificate that they have none.

    Both come from the least squared violation of the rows, whose multipliers are the violations.
    """
    rows, n = reduction.rows, reduction.rows.n
    lower = batch.lower.masked_fill(reduction.springs, -torch.inf)
    upper = batch.upper.masked_fill(reduction.springs, torch.inf)
    give = torch.zeros_like(lower)
    give[:, n:] = 1.0
    nothing = torch.zeros_like(batch.cost)
    absolute = rows.with_blocks(rows.blocks.abs())
    feasible = refuted = torch.zeros_like(batch.pinned[:, 0])
    for x, pull, _ in optimize(reduction, bounded(nothing, nothing, lower, upper, give), careful=True):
        v, size = torch.cat([x, rows.times(x)], 1), torch.cat([x.abs(), absolute.times(x.abs())], 1)
        feasible = feasible | (torch.maximum(lower - v, v - upper) <= TOLERANCE * (1 + size)).all(1)

        # Σ weights·v is 0 at every x. So it is a contradiction if the limits keep it below 0.
        y = pull[:, n:] * (pull[:, n:].abs() > _ROUNDING * pull[:, n:].abs().amax(1, keepdim=True))
        on_x = -rows.transposed_times(y)
        rounding = _ROUNDING * (absolute.transposed_times(y.abs()) + y.abs().amax(1, keepdim=True))
        weights = torch.cat([on_x, y], 1)
        limit = torch.where(weights > 0, upper, lower)
        weights[:, :n] *= (on_x.abs() > rounding) | limit[:, :n].isfinite()
        most = torch.where(weights == 0, 0.0, weights * limit)
        refuted = refuted | (most.sum(1) < -_ROUNDING * (most.abs() + 1e-3 * weights.abs()).sum(1))
    return feasible, refuted


def _has_ray(reduction: Reduction, batch: Batch) -> Tensor:
    """Whether some direction lowers the cost, meets no curvature and approaches no limit."""
    rows, n = reduction.rows, reduction.rows.n
    lower, upper = (torch.where(end.isfinite(), 0.0, end) for end in (batch.lower, batch.upper))
    flat = batch.curvature == 0
    lower[:, :n], upper[:, :n] = lower[:, :n].clamp(min=-1) * flat, upper[:, :n].clamp(max=1) * flat
    cone = bounded(batch.cost, torch.zeros_like(batch.cost), lower, upper, torch.zeros_like(lower))
    found = torch.zeros_like(flat[:, 0])
    for ray, _, _ in optimize(reduction, cone, careful=True):
        v, gains = torch.cat([ray, rows.times(ray)], 1), batch.cost * ray
        inside = (torch.maximum(lower - v, v - upper) <= _ROUNDING).all(1) & (ray.abs().amax(1) > 0.5)
        found |= inside & (gains.sum(1) < -100 * _ROUNDING * (1 + gains.abs().sum(1)))
    return found


def _breaks_a_constant_row(reduction: Reduction, theta: Tensor, reduced: Reduced) -> Tensor:
    """Presolve drops the rows that no variable can move. They hold at every point or at none."""
    form, presolved = reduction.structure.form, reduction.structure.presolved
    dropped = np.flatnonzero(np.diff(presolved.tape.indptr)[presolved.slots.dual : presolved.slots.end] == 0)
    primal, _ = reduction.recover(theta, torch.zeros_like(reduced.cost), torch.zeros_like(reduced.floor))
    t = with_one(theta)
    excess, terms = theta.new_zeros(2, len(dropped), len(theta))
    for matrix, values in ((form.matrix[dropped], primal.T), (-form.rhs[dropped], t.T)):
        excess += sparse_tensor(matrix, theta.device) @ values
        terms += sparse_tensor(abs(matrix), theta.device) @ values.abs()
    equality = torch.as_tensor(dropped[:, None] < form.equalities, device=theta.device)
    return (torch.where(equality, excess.abs(), excess) > 100 * _ROUNDING * terms).any(0)
