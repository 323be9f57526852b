"""Pricing: choosing the violated bound, or the dual of the wrong sign, that the next step corrects."""

from lapso_torch.solvers.native.functions import compiled, inlined
from lapso_torch.solvers.native.lanes import WIDTH, Lanes, lanes_above, larger, load, lowest_bit, magnitude
from lapso_torch.solvers.native.pool import add_column, admit_violated, is_pooled
from lapso_torch.solvers.native.state import PARKED, State, primal_tolerance
from lapso_torch.solvers.native.tableau import row_of
from lapso_torch.solvers.native.tiles import norm

STALLED = 25  # steps in a row that went nowhere


@inlined
def scatter(seed: int) -> float:
    """A number in [1, 2) that looks random and depends on the seed alone."""
    return 1.0 + (seed * 2654435761 % 4093) / 4093


@inlined
def _violation(s: State, at: int) -> Lanes:
    p = load(s.p, at)
    return larger(load(s.lower, at) - p, p - load(s.upper, at)) - load(s.exempt, at)


@inlined
def most_violated(s: State) -> int:
    """An index outside its bounds, or -1. Rows outside the pool come last, as they cost a solve."""
    if not is_pooled(s):
        return _furthest_outside(s)
    while True:
        t = _steepest_outside(s)
        if t >= 0 or not admit_violated(s):
            return t


@compiled
def _furthest_outside(s: State) -> int:
    """Variables come first because they are at hand, while the rows' activities cost a product."""
    n = s.problem.n
    best, worst = -1, primal_tolerance(s)
    for at in range(0, s.problem.count, WIDTH):
        if at == n:
            if best >= 0:
                break
            _update_activities(s)
            worst = primal_tolerance(s)
        found = lanes_above(_violation(s, at), worst)
        while found:
            t = at + lowest_bit(found)
            found &= found - 1
            violation = max(s.lower[t] - s.p[t], s.p[t] - s.upper[t])
            if violation > worst:
                best, worst = t, violation
    return best


@compiled
def _steepest_outside(s: State) -> int:
    """Dual steepest edge, with a weight of 1 for rows. On congested grids it saves a third of the pivots."""
    _update_activities(s)
    best, steepest, tolerance = -1, 0.0, primal_tolerance(s)
    for a in range(s.size):
        j = s.index[a]
        violation = max(s.lower[j] - s.p[j], s.p[j] - s.upper[j])
        if j < s.problem.n and violation - s.exempt[j] > tolerance:
            slope = violation / norm(row_of(s, a), s.size)
            if not slope <= steepest:
                best, steepest = j, slope
    for at in range(s.problem.n, s.problem.count, WIDTH):
        found = lanes_above(_violation(s, at), max(steepest, tolerance))
        while found:
            t = at + lowest_bit(found)
            found &= found - 1
            violation = max(s.lower[t] - s.p[t], s.p[t] - s.upper[t])
            if violation > steepest:
                best, steepest = t, violation
    return best


@inlined
def _update_activities(s: State) -> None:
    for at in range(0, s.problem.n, WIDTH):
        moved = lanes_above(magnitude(load(s.p, at) - load(s.counted, at)), 0.0)
        while moved:
            j = at + lowest_bit(moved)
            moved &= moved - 1
            add_column(s, j, s.p[j] - s.counted[j], s.p)
            s.counted[j] = s.p[j]
            s.primal_size = max(s.primal_size, abs(s.p[j]))


@compiled
def most_dual_infeasible(s: State) -> int:
    """The active index whose dual is furthest from its sign, or -1. After a stall, a pseudo-random one."""
    best, worst, tolerance = -1, 0.0, 1e-12 * s.price_size
    for k in range(s.n_parked):
        j = s.parked[k]
        if s.side[j] == PARKED:
            s.dual_sign[j] = 1.0 if s.d[j] < 0 else -1.0
    for at in range(0, s.problem.count, WIDTH):
        found = lanes_above(-tolerance, load(s.dual_sign, at) * load(s.d, at))
        while found:
            t = at + lowest_bit(found)
            found &= found - 1
            score = scatter(t * s.pivots + t) if s.stalls > STALLED else abs(s.d[t])
            if score > worst:
                best, worst = t, score
    return best
