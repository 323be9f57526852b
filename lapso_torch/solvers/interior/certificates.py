"""Certificates of infeasibility and unboundedness. A sample without one has only failed."""

import numpy as np
import torch
from torch import Tensor

from lapso_torch.solvers.base import Status
from lapso_torch.solvers.interior.batch import Batch
from lapso_torch.solvers.interior.reduction import Reduced, Reduction
from lapso_torch.solvers.interior.row_generation import optimize
from lapso_torch.solvers.optimality import TOLERANCE
from lapso_torch.solvers.tensors import sparse_tensor, with_one

_ROUNDING = 1e-9  # relative to the terms of a sum


def failure_status(reduction: Reduction, theta: Tensor, reduced: Reduced) -> Tensor:
    """The status of each sample, given that none has an answer that passed the check."""
    batch = reduction.tightest(reduced)
    feasible, refuted = _feasibility(reduction, batch)
    lower, negated_upper = reduced.floor[:, 0::2].amax(1), reduced.floor[:, 1::2].amax(1)
    overlap = lower + negated_upper
    crossed = overlap > _ROUNDING * torch.maximum(lower.abs() + negated_upper.abs(), 1e-3 * reduced.unit)
    infeasible = refuted | crossed.any(1) | _breaks_a_constant_row(reduction, theta, reduced)
    status = torch.full_like(feasible, Status.FAILED, dtype=torch.int8)
    if (feasible & ~infeasible).any():
        status.masked_fill_(feasible & _has_ray(reduction, batch), Status.UNBOUNDED)
    return status.masked_fill_(infeasible, Status.INFEASIBLE)


def _feasibility(reduction: Reduction, batch: Batch) -> tuple[Tensor, Tensor]:
    """Which samples have a feasible point, and which have a Farkas certificate that they have none.

    Both come from minimizing the rows' squared violations, whose multipliers are the violations themselves.
    """
    rows, n, magnitudes = batch.rows, batch.rows.n, batch.rows.magnitudes()
    lower = batch.lower.masked_fill(reduction.penalties, -torch.inf)
    upper = batch.upper.masked_fill(reduction.penalties, torch.inf)
    nothing, compliance = torch.zeros_like(batch.cost), torch.zeros_like(lower)
    compliance[:, n:] = 1.0
    relaxed = batch._replace(
        cost=nothing, curvature=nothing, compliance=compliance, quadratic=True, soft=True
    )
    feasible = refuted = torch.zeros_like(batch.fixed[:, 0])
    for x, multiplier, _ in optimize(reduction, relaxed.between(lower, upper), careful=True):
        v, size = rows.targets(x), magnitudes.targets(x.abs())
        feasible = feasible | (torch.maximum(lower - v, v - upper) <= TOLERANCE * (1 + size)).all(1)

        # With weights = (-Aᵀ·y, y), Σ weights·v is 0 at every x. Limits that keep it below 0 contradict that.
        y = multiplier[:, n:]
        y = y * (y.abs() > _ROUNDING * y.abs().amax(1, keepdim=True))
        weights = -rows.gradient(y)
        rounding = _ROUNDING * (magnitudes.transposed_times(y.abs()) + y.abs().amax(1, keepdim=True))
        limit = torch.where(weights > 0, upper, lower)
        weights[:, :n] *= (weights[:, :n].abs() > rounding) | limit[:, :n].isfinite()
        most = torch.where(weights == 0, 0.0, weights * limit)
        refuted = refuted | (most.sum(1) < -_ROUNDING * (most.abs() + 1e-3 * weights.abs()).sum(1))
    return feasible, refuted


def _has_ray(reduction: Reduction, batch: Batch) -> Tensor:
    """Whether some direction lowers the cost, meets no curvature and approaches no limit."""
    n, linear = batch.rows.n, batch.curvature == 0
    lower, upper = (torch.where(end.isfinite(), 0.0, end) for end in (batch.lower, batch.upper))
    lower[:, :n], upper[:, :n] = lower[:, :n].clamp(min=-1) * linear, upper[:, :n].clamp(max=1) * linear
    cone = batch._replace(
        curvature=torch.zeros_like(batch.cost), compliance=torch.zeros_like(lower), quadratic=False
    )
    found = torch.zeros_like(linear[:, 0])
    for ray, _, _ in optimize(reduction, cone.between(lower, upper), careful=True):
        v, gains = batch.rows.targets(ray), batch.cost * ray
        inside = (torch.maximum(lower - v, v - upper) <= _ROUNDING).all(1) & (ray.abs().amax(1) > 0.5)
        found |= inside & (gains.sum(1) < -100 * _ROUNDING * (1 + gains.abs().sum(1)))
    return found


def _breaks_a_constant_row(reduction: Reduction, theta: Tensor, reduced: Reduced) -> Tensor:
    """Presolve drops the rows that no variable can move. They hold at every point or at none."""
    form, tape, slots = reduction.structure.form, reduction.structure.tape, reduction.structure.slots
    dropped = np.flatnonzero(np.diff(tape.indptr)[slots.dual : slots.end] == 0)
    primal, _ = reduction.recover(theta, torch.zeros_like(reduced.cost), torch.zeros_like(reduced.floor))
    t = with_one(theta)
    excess, terms = theta.new_zeros(2, len(dropped), len(theta))
    for matrix, values in ((form.matrix[dropped], primal.T), (-form.rhs[dropped], t.T)):
        excess += sparse_tensor(matrix, theta.device) @ values
        terms += sparse_tensor(abs(matrix), theta.device) @ values.abs()
    equality = torch.as_tensor(dropped[:, None] < form.equalities, device=theta.device)
    return (torch.where(equality, excess.abs(), excess) > 100 * _ROUNDING * terms).any(0)
