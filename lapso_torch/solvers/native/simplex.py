"""Solving one sample, from nothing: its result cannot depend on the batch or on earlier calls."""

import numpy as np

from lapso_torch.solvers.native.dual import BROKE_DOWN, NOTHING_MOVES, enforce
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
from lapso_torch.solvers.native.pricing import STALLED, most_violated, most_wrongly_held, scatter
from lapso_torch.solvers.native.primal import improve
from lapso_torch.solvers.native.refresh import MOST_GROWTH, compute_reduced_costs, largest_magnitude, refresh
from lapso_torch.solvers.native.state import (
    FREE,
    LOWER,
    PARKED,
    UPPER,
    State,
    dual_tolerance,
    hold,
    park,
    primal_tolerance,
    release,
)
from lapso_torch.solvers.native.structs import compiled, inlined
from lapso_torch.solvers.native.tableau import clear, curvature, pivot, row_of, track, untrack
from lapso_torch.solvers.native.tiles import dot_row, fill

_REFRESH_EVERY = 200
_PERTURBATION = 1e-7


@compiled
def solve(s: State) -> bool:
    """From `lower`, `upper` and `cost` to `p`, `d` and `side`. False if it found no optimum."""
    if not (_start(s) and _enforce_equalities(s)):
        return False
    fresh, refreshed_at = False, 0
    while s.pivots < 200 + 20 * s.problem.count:
        t = most_violated(s)
        if t >= 0:
            if fresh or s.stalls > STALLED:
                _shift_costs(s, 0.0 if fresh else _PERTURBATION)
            if not _mend(s, t):
                return False
            fresh = False
            if s.pivots < refreshed_at + _REFRESH_EVERY and s.growth < MOST_GROWTH:
                continue
        elif not fresh:
            if s.shifted:
                _restore_costs(s)
            fresh = True
        else:
            q = most_wrongly_held(s)
            if q < 0:
                _finish(s)
                return True
            if not improve(s, q):
                return False
        refreshed_at = s.pivots
        if not refresh(s):
            return False
    return False


@inlined
def _start(s: State) -> bool:
    """Put each variable where its own cost prefers it, with no row binding."""
    problem, n, count = s.problem, s.problem.n, s.problem.count
    clear(s)
    s.pivots = s.stalls = s.shifted = s.n_parked = 0
    for at in range(n, count, WIDTH):
        for by_row in (s.p, s.d, s.side, s.pull, s.exempt):
            store(by_row, at, splat(0.0))
    adrift = False
    for at in range(0, n, WIDTH):
        lower, upper, cost = load(s.lower, at), load(s.upper, at), load(s.cost, at)
        curvature = load(problem.diagonal, at)
        downhill = if_equal(
            cost, 0.0, if_above(magnitude(lower), magnitude(upper), np.inf, -np.inf), -np.inf * cost
        )
        wish = if_above(curvature, 0.0, (0.0 - cost) / curvature, downhill)
        side = if_above(wish, lower, if_above(upper, wish, PARKED, UPPER), LOWER)
        p = smaller(larger(wish, lower), upper)
        store(s.p, at, p)
        store(s.side, at, side)
        store(s.pull, at, if_above(upper, lower, side, 0.0))
        store(s.exempt, at, splat(np.inf))
        store(s.counted, at, splat(0.0))
        store(s.shift, at, splat(0.0))
        unsettled = lanes_above(magnitude(p), 1e300) | lanes_above(side, LOWER)
        adrift |= unsettled != 0
        while unsettled:
            _settle(s, at + lowest_bit(unsettled))
            unsettled &= unsettled - 1
    s.primal_size = largest_magnitude(s.p, n)
    compute_reduced_costs(s)
    if adrift or not problem.linear:
        _shift_costs(s, 0.0)
    for k in range(s.n_parked):
        if problem.diagonal[s.parked[k]] > 0:
            j = s.parked[k]
            a = track(s, j)
            if a < 0:
                return False
            if row_of(s, a)[a] > 1e-3 * problem.diagonal[j]:
                pivot(s, a, a)
                release(s, j)
            untrack(s, j)
    return True


@inlined
def _settle(s: State, j: int) -> None:
    """Place a variable that wants to be between its bounds, or beyond a missing one."""
    if abs(s.p[j]) <= 1e300:
        park(s, j)
    elif s.lower[j] > -np.inf or s.upper[j] < np.inf:
        hold(s, j, LOWER if s.lower[j] > -np.inf else UPPER)
    else:
        s.p[j] = 0.0
        park(s, j)


@inlined
def _enforce_equalities(s: State) -> bool:
    """Make each equality bind, even one that happens to hold: its multiplier is a gradient."""
    problem = s.problem
    for k in range(problem.n_equalities):
        t = problem.equalities[k]
        gap = s.lower[t] - dot_row(problem.top, t, s.p)
        s.primal_size = max(s.primal_size, abs(s.lower[t]))
        holds = abs(gap) <= primal_tolerance(s)
        direction = problem.leans[t] if holds else np.sign(gap)
        for _ in range(2 if holds else 1):
            outcome = enforce(s, t, direction, 0.0 if holds else abs(gap))
            if outcome == BROKE_DOWN:
                return False
            if outcome != NOTHING_MOVES:
                break
            direction = -direction
    return True


@inlined
def _mend(s: State, t: int) -> bool:
    below, above = s.lower[t] - s.p[t], s.p[t] - s.upper[t]
    shortfall = max(below, above)
    outcome = enforce(s, t, 1.0 if below > above else -1.0, shortfall)
    if outcome == NOTHING_MOVES and shortfall <= 1e4 * primal_tolerance(s):
        s.exempt[t] = 2 * shortfall  # rounding, most likely; the KKT check has the last word
        return True
    return outcome not in (NOTHING_MOVES, BROKE_DOWN)


@compiled
def _shift_costs(s: State, perturbation: float) -> None:
    """Change costs so that every held variable's dual has its sign, and part ties by `perturbation`."""
    tolerance = dual_tolerance(s)
    typical = 1e-3 * s.dual_size if s.dual_size > 0 else 1.0
    for j in range(s.problem.n):
        wanted = s.d[j]
        if s.side[j] == PARKED:
            wanted = 0.0
        elif s.pull[j] * wanted < -tolerance:
            wanted *= -scatter(j)
        elif perturbation:
            wanted += s.pull[j] * perturbation * scatter(j + s.pivots) * (abs(s.cost[j]) + typical)
        if wanted != s.d[j]:
            s.shift[j] += wanted - s.d[j]
            s.d[j] = wanted
            s.shifted = 1
    s.stalls = 0


@inlined
def _restore_costs(s: State) -> None:
    """Take the shifts back, first parking any free variable that this would move out of its bounds."""
    for j in range(s.problem.n):
        a = s.slot[j]
        if a >= 0 and abs(s.shift[j]) > dual_tolerance(s) and curvature(s, a) > 0:
            pivot(s, a, a)
            untrack(s, j)
            park(s, j)
    fill(s.shift, 0, s.problem.n, 0.0)
    s.shifted = s.stalls = 0


@inlined
def _finish(s: State) -> None:
    """Trim rounding off p. Where both bounds meet, the dual's sign says which of them binds."""
    for at in range(0, s.problem.count, WIDTH):
        lower, upper, side = load(s.lower, at), load(s.upper, at), load(s.side, at)
        store(s.p, at, larger(smaller(load(s.p, at), upper), lower))
        by_sign = if_equal(side, FREE, FREE, if_above(0.0, load(s.d, at), UPPER, LOWER))
        store(s.side, at, if_above(upper, lower, side, by_sign))
