"""A head start for a QP with varying matrices, found for eight samples at once.

Where the Hessian or the equalities couple the variables, the solver's own first iterate is far from the
optimum, and each variable on the wrong side costs a pivot. So a few sweeps of coordinate descent minimize
the augmented Lagrangian of the equalities A·x = b within the variables' bounds,

    ½ xᵀPx + cᵀx - yᵀ(A·x - b) + ½ Σ ρ·(A·x - b)²,     and after each sweep     y -= ρ·(A·x - b).

The solver takes y as in `guess.py`, and starts from x. Any guess is valid, so this need not converge.
"""

import numpy as np

from lapso_torch.solvers.native.functions import compiled, inlined
from lapso_torch.solvers.native.lanes import ALL_LANES, lanes_above, larger, magnitude, smaller, splat
from lapso_torch.solvers.native.model import SampleBlock
from lapso_torch.solvers.native.structs import reals

_PENALTY = 12.0  # ρ, as a multiple of the step that would meet an equality if no variable had bounds
_FAR = 1e3  # times the costs; a larger multiplier would take digits from them


@compiled
def estimate_optimum(block: SampleBlock) -> int:
    """Leave x in `block.p` and y in `Factors.estimate`. Returns a bit for each lane where they are of use."""
    model, varying, factors, v = block.model, block.model.varying, block.factors, block.factors.v
    hessian, columns, problem = varying.hessian_rows, varying.equality_columns, model.problem
    x, y, rho, residual = block.p, factors.estimate, factors.penalty, factors.residual
    _start(block)
    for _ in range(varying.warm_sweeps):
        for j in range(model.n_kept):
            first, stop = hessian.start[j], hessian.start[j + 1]
            even, odd = block.d[j], splat(0.0)  # two sums, so that fewer additions wait for the one before
            for e in range(first, stop - 1, 2):
                even += v[hessian.slot[e]] * x[hessian.index[e]]
                odd += v[hessian.slot[e + 1]] * x[hessian.index[e + 1]]
            if (stop - first) & 1:
                even += v[hessian.slot[stop - 1]] * x[hessian.index[stop - 1]]
            for e in range(columns.start[j], columns.start[j + 1]):
                k = columns.index[e]
                odd += v[columns.slot[e]] * (rho[k] * residual[k] - y[k])
            moved = smaller(larger(x[j] - factors.step[j] * (even + odd), block.lower[j]), block.upper[j])
            for e in range(columns.start[j], columns.start[j + 1]):
                residual[columns.index[e]] += v[columns.slot[e]] * (moved - x[j])
            x[j] = moved
        for k in range(problem.n_equalities):
            y[k] -= rho[k] * residual[k]

    size, usable = splat(0.0), ALL_LANES
    for j in range(model.n_kept):
        size = larger(magnitude(block.d[j]) + magnitude(v[varying.diagonal[j]] * x[j]), size)
        usable &= lanes_above(np.inf, magnitude(x[j]) + factors.step[j])
    for k in range(problem.n_equalities):
        usable &= lanes_above(_FAR * size, magnitude(y[k]))
    return usable


@inlined
def _start(block: SampleBlock) -> None:
    """Set x and y to zero, and work out ρ and each variable's step, the inverse of its curvature."""
    model, varying, factors, v = block.model, block.model.varying, block.factors, block.factors.v
    columns, rho = varying.equality_columns, factors.penalty
    for k in range(model.problem.n_equalities):
        factors.estimate[k] = rho[k] = splat(0.0)
        factors.residual[k] = 0.0 - block.lower[model.problem.equalities[k]]
    for j in range(model.problem.n):
        block.p[j] = splat(0.0)
    for j in range(model.n_kept):
        for e in range(columns.start[j], columns.start[j + 1]):
            rho[columns.index[e]] += v[columns.slot[e]] * v[columns.slot[e]] / v[varying.diagonal[j]]
    for k in range(model.problem.n_equalities):
        rho[k] = _PENALTY / rho[k]
    for j in range(model.n_kept):
        curvature = v[varying.diagonal[j]]
        for e in range(columns.start[j], columns.start[j + 1]):
            curvature += rho[columns.index[e]] * v[columns.slot[e]] * v[columns.slot[e]]
        factors.step[j] = 1.0 / curvature


@inlined
def pass_estimate(block: SampleBlock, lane: int) -> None:
    """Give one sample's estimate to the solver."""
    s = block.state
    for j in range(s.problem.n):
        s.first_point[j] = reals(block.p, j)[lane]
    for k in range(s.problem.n_equalities):
        s.guess[k] = reals(block.factors.estimate, k)[lane]
