"""The first iterate: the optimum under the variables' bounds alone, with no row binding."""

import numpy as np

from lapso_torch.solvers.native.functions import compiled, inlined
from lapso_torch.solvers.native.lanes import (
    WIDTH,
    if_above,
    if_equal,
    lanes_above,
    larger,
    load,
    lowest_bit,
    magnitude,
    smaller,
    splat,
    store,
)
from lapso_torch.solvers.native.pricing import most_dual_infeasible
from lapso_torch.solvers.native.primal import improve
from lapso_torch.solvers.native.refresh import compute_reduced_costs, largest_magnitude, refresh
from lapso_torch.solvers.native.shifts import set_reduced_cost, shift_costs
from lapso_torch.solvers.native.state import (
    LOWER,
    PARKED,
    UPPER,
    State,
    activate,
    park,
    release,
    worth_going_on,
)
from lapso_torch.solvers.native.tableau import clear, pivot, row_of, track, untrack
from lapso_torch.solvers.native.tiles import fill

_ENDLESS = 1e300


@inlined
def start(s: State) -> bool:
    """Leave the duals feasible, by shifting the costs that nothing but rows would bound."""
    problem, n, count = s.problem, s.problem.n, s.problem.count
    clear(s)
    s.pool.all_hold = s.pivots = s.recounted_at = s.updates = s.stalls = s.shifted = s.n_parked = 0
    for at in range(n, count, WIDTH):
        for by_row in (s.p, s.d, s.side, s.dual_sign, s.exempt):
            store(by_row, at, splat(0.0))
    s.residual, adrift = np.inf, False
    for at in range(0, n, WIDTH):
        lower, upper, cost = load(s.lower, at), load(s.upper, at), load(s.cost, at)
        nearer = if_above(magnitude(lower), magnitude(upper), np.inf, -np.inf)
        wish = if_equal(cost, 0.0, nearer, -np.inf * cost)
        if s.warm and not problem.separable:
            wish = load(s.first_point, at)
        elif not problem.linear:
            bend = load(problem.diagonal, at)
            wish = if_above(bend, 0.0, (0.0 - cost) / bend, wish)
        side = if_above(wish, lower, if_above(upper, wish, PARKED, UPPER), LOWER)
        p = smaller(larger(wish, lower), upper)
        store(s.p, at, p)
        store(s.side, at, side)
        store(s.dual_sign, at, if_above(upper, lower, side, 0.0))
        store(s.exempt, at, splat(np.inf))
        store(s.counted, at, splat(0.0))
        store(s.shift, at, splat(0.0))
        unsettled = lanes_above(magnitude(p), _ENDLESS) | lanes_above(side, LOWER)
        adrift |= unsettled != 0
        while unsettled:
            _settle(s, at + lowest_bit(unsettled))
            unsettled &= unsettled - 1
    s.primal_size = largest_magnitude(s.p, n)
    compute_reduced_costs(s)
    if not problem.linear and not _minimize_within_bounds(s):
        return False
    if adrift:
        shift_costs(s, 0.0)
    return True


@inlined
def _settle(s: State, j: int) -> None:
    """Place a variable that wants to be between its bounds, or beyond a missing one."""
    if abs(s.p[j]) <= _ENDLESS:
        park(s, j)
    elif s.lower[j] > -np.inf or s.upper[j] < np.inf:
        activate(s, j, LOWER if s.lower[j] > -np.inf else UPPER)
    else:
        s.p[j] = 0.0
        park(s, j)


@compiled
def _minimize_within_bounds(s: State) -> bool:
    """Each variable sits where its own curvature wants it. Primal steps see to the coupling between them."""
    problem = s.problem
    fill(s.exempt, problem.n, problem.count, np.inf)
    while worth_going_on(s):
        j = most_dual_infeasible(s)
        if j < 0:
            break
        bounded = improve(s, j)
        if s.size == s.stride or not refresh(s):
            return False
        if not bounded:
            set_reduced_cost(s, j, 0.0)
    fill(s.exempt, problem.n, problem.count, 0.0)
    if problem.separable and not s.size:
        return _free_uncoupled(s)
    for k in range(s.n_parked):
        j = s.parked[k]
        if s.side[j] == PARKED and problem.diagonal[j] > 0:
            a = track(s, j)
            if a < 0:
                return False
            if row_of(s, a)[a] > 1e-6 * problem.diagonal[j]:
                pivot(s, a, a)
                release(s, j)
            untrack(s, j)
    return True


@inlined
def _free_uncoupled(s: State) -> bool:
    """Free the parked variables of a separable QP. Their tableau is diagonal, so it takes no pivots."""
    diagonal = s.problem.diagonal
    for k in range(s.n_parked):
        j = s.parked[k]
        if s.side[j] == PARKED and diagonal[j] > 0:
            if s.size == s.stride:
                return False
            s.index[s.size], s.basic[s.size], s.slot[j] = j, 1, s.size
            s.size += 1
            s.growth = max(s.growth, diagonal[j], 1 / diagonal[j])
            release(s, j)
    for a in range(s.size):
        fill(row_of(s, a), 0, s.size, 0.0)
        row_of(s, a)[a] = -1 / diagonal[s.index[a]]
    return True
