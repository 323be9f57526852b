"""Recomputing the iterate from the problem's data, so that rounding does not pile up."""

from lapso_torch.solvers.native.functions import compiled, inlined
from lapso_torch.solvers.native.lanes import (
    WIDTH,
    lanes_above,
    larger,
    largest,
    load,
    lowest_bit,
    magnitude,
    splat,
    store,
)
from lapso_torch.solvers.native.pool import is_pooled
from lapso_torch.solvers.native.state import State, bound, has_decayed
from lapso_torch.solvers.native.structs import Reals
from lapso_torch.solvers.native.tableau import refactor, respond, scratch
from lapso_torch.solvers.native.tiles import add_row, copy, dot_row

_ROUNDING = 2e-15
_TOLERABLE = 1e-11
_IDLE = 1e-5


@inlined
def largest_magnitude(values: Reals, count: int) -> float:
    sizes = splat(0.0)
    for at in range(0, count, WIDTH):
        sizes = larger(magnitude(load(values, at)), sizes)
    return largest(sizes)


@compiled
def compute_reduced_costs(s: State) -> None:
    """Compute d = P·x + c - Aᵀy for every variable, and the size of its terms."""
    problem, n = s.problem, s.problem.n
    for at in range(0, n, WIDTH):
        store(s.d, at, load(s.cost, at) + load(s.shift, at))
    largest_cost, size = largest_magnitude(s.d, n), 0.0
    if not problem.linear:
        for at in range(0, n, WIDTH):
            curved = lanes_above(magnitude(load(s.p, at) * load(problem.diagonal, at)), 0.0)
            while curved:
                j = at + lowest_bit(curved)
                curved &= curved - 1
                add_row(problem.top, j, s.p[j], s.d)
                size = max(size, abs(s.p[j]) * problem.diagonal[j])
    for a in range(s.size):
        if s.index[a] >= n:
            add_row(problem.top, s.index[a], -s.d[s.index[a]], s.d)
            size = max(size, abs(s.d[s.index[a]]))
        else:
            size = max(size, abs(s.cost[s.index[a]]))
    s.dual_size = max(size, largest_cost)
    # In a large problem, the penalty on some idle variable is far above any price.
    s.price_size = max(size, _IDLE * largest_cost) if is_pooled(s) else s.dual_size


@compiled
def refresh(s: State) -> bool:
    """Iterative refinement of the basic values, with a new tableau if the old one has decayed."""
    n, residual, correction = s.problem.n, s.rate, scratch(s, 0)
    stale = s.primal_size
    if has_decayed(s) and not refactor(s, False):
        return False
    for attempt in range(5):
        compute_reduced_costs(s)
        s.primal_size = largest_magnitude(s.p, n)
        error = 0.0
        for a in range(s.size):
            t = s.index[a]
            if t < n:
                residual[t], size = s.d[t], s.price_size
            else:
                residual[t], size = dot_row(s.problem.top, t, s.p) - bound(s, t, s.side[t]), s.primal_size
            if residual[t] != 0:
                error = max(error, abs(residual[t]) / size)
        if error <= (_TOLERABLE if attempt else _ROUNDING) or attempt == 4:
            break
        if attempt == 2 and not refactor(s, False):
            return False
        respond(s, residual, correction)
        for a in range(s.size):
            if s.index[a] < n:
                s.p[s.index[a]] += correction[a]
            else:
                s.d[s.index[a]] -= correction[a]
    if stale > 100 * s.primal_size or s.pivots > s.recounted_at + 100:
        s.recounted_at = s.pivots
        copy(s.p, s.counted, n)
        for t in range(n, s.problem.count):
            s.p[t] = dot_row(s.problem.top, t, s.p)
    return True
