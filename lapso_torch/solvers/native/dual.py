"""The dual step: bring one violated index to its bound while every dual keeps its sign.

For an LP this is the dual simplex with bound flipping. With curvature it is Goldfarb and Idnani's step,
where a release that has no curvature is paired with the violated index in one 2 × 2 pivot.
"""

import numpy as np

from lapso_torch.solvers.native.functions import compiled, inlined
from lapso_torch.solvers.native.lanes import WIDTH, lanes_above, load, lowest_bit
from lapso_torch.solvers.native.pool import is_pooled, subtract_rows, sweep_is_quicker
from lapso_torch.solvers.native.ratios import first_to_block, offer, safe_length, withdraw
from lapso_torch.solvers.native.state import (
    LARGE_BASIS,
    PARKED,
    State,
    activate,
    dual_tolerance,
    primal_tolerance,
    release,
    room,
)
from lapso_torch.solvers.native.structs import Reals
from lapso_torch.solvers.native.tableau import (
    curvature,
    filled_slots,
    pivot,
    preview_pivot,
    respond,
    row_of,
    scratch,
    spread_column,
    track,
    undo_preview,
    untrack,
)
from lapso_torch.solvers.native.tiles import add_multiple, add_row, fill

DONE, NOTHING_MOVES, BROKE_DOWN = 0, 1, 2
_MANY_FLIPS = 16  # after which a bisection finds the rest sooner than a search for each


@compiled
def enforce(s: State, t: int, direction: float, shortfall: float) -> int:
    """Move p[t] by `shortfall`, up (+1) or down (-1), and make it active there.

    NOTHING_MOVES means that nothing can move it, and that the state is as it was.
    """
    n, tolerance = s.problem.n, primal_tolerance(s)
    # At an exact tie an equality acts as if its right-hand side were a hair higher, so that the
    # gradient at a kink is the one-sided derivative for one more unit of it.
    margin = tolerance if s.problem.tie_direction[t] == direction else -tolerance
    if track(s, t) < 0:
        return BROKE_DOWN
    released = -1  # with curvature, and waiting for its pivot
    for attempt in range(4 * s.problem.count):
        if s.interrupted:
            return BROKE_DOWN
        s.pivots += 1
        a = s.slot[t]
        _price(s, t, direction)
        q = first_to_block(s)
        if s.problem.linear:
            q, shortfall = _pass_breakpoints(s, q, shortfall, margin)
        response = curvature(s, a)
        length = s.ratio[q] if q >= 0 else np.inf
        arrives = response > 0 and shortfall <= response * length
        if arrives:
            length = max(shortfall, 0.0) / response
        elif q < 0:
            if released < 0:
                untrack(s, t)
            return NOTHING_MOVES if attempt == 0 and shortfall >= 0 else BROKE_DOWN
        s.stalls = s.stalls + 1 if length == 0 else 0
        add_multiple(s.rate, length, s.d, s.problem.count)
        if response > 0:
            _move(s, row_of(s, a), -direction * length)
            shortfall -= response * length
        if released >= 0:
            # Alone, a release with little curvature blows the tableau up. Together with t it does not.
            b = s.slot[released]
            undo_preview(s, a, b)
            pivot(s, a if arrives else b, b)
            untrack(s, released)
            a, released = s.slot[t], -1
        elif arrives:
            pivot(s, a, a)
        if arrives:
            break

        b = track(s, q)
        if b < 0:
            return BROKE_DOWN
        way, row = 1.0 if s.rate[q] < 0 else -1.0, row_of(s, b)
        sign = 1.0 if q < n else -1.0
        if curvature(s, b) > 0:
            preview_pivot(s, a, b)
            release(s, q)
            released = q
        elif room(s, q, way) * abs(row[a]) < shortfall - tolerance:
            distance = room(s, q, way)
            _move(s, row, sign * way * distance)
            shortfall -= distance * abs(row[a])
            activate(s, q, -way)
            untrack(s, q)
        else:
            change = direction * shortfall / row[a]
            _move(s, row, change)
            if q < n:
                s.p[q] += change
            pivot(s, a, b)
            release(s, q)
            untrack(s, q)
            break
    else:
        return BROKE_DOWN
    activate(s, t, direction)
    untrack(s, t)
    return DONE


@inlined
def _move(s: State, response: Reals, amount: float) -> None:
    """Carry the free variables along a change of one slot's input."""
    n = s.problem.n
    for first in range(0, s.size, WIDTH):
        filled = filled_slots(s, response, first)
        while filled:
            a = first + lowest_bit(filled)
            filled &= filled - 1
            if s.index[a] < n and s.basic[a]:
                s.p[s.index[a]] += amount * response[a]


@inlined
def _price(s: State, t: int, direction: float) -> None:
    """The rate of every dual as d[t] grows in `direction`, and the ratio test on them.

    The other free variables' rates should come out as 0, so they measure the tableau's error.
    """
    problem, rate, row = s.problem, s.rate, row_of(s, s.slot[t])
    n, count = problem.n, problem.count
    by_sweep = is_pooled(s) and sweep_is_quicker(s, row)
    fill(rate, 0, count, 0.0)
    for first in range(0, s.size, WIDTH):
        filled, own = filled_slots(s, row, first), s.slot[t] - first
        filled |= 1 << own if 0 <= own < WIDTH else 0
        while filled:
            a = first + lowest_bit(filled)
            filled &= filled - 1
            e = s.index[a]
            change = -direction * (row[a] if s.basic[a] else 1.0 * (e == t))  # of u
            if change != 0:
                if e < n or not by_sweep:
                    add_row(problem.top, e, change, rate)
                if e >= n:
                    rate[e] = -change
    if by_sweep:
        subtract_rows(s, rate)
    if s.size > LARGE_BASIS:
        s.residual = 0.0
        for a in range(s.size):
            if s.index[a] < n and s.index[a] != t:
                s.residual = max(s.residual, abs(rate[s.index[a]]))
    for k in range(s.n_parked):
        j = s.parked[k]
        if s.side[j] == PARKED:
            s.dual_sign[j] = 1.0 if rate[j] < 0 else -1.0
    s.n_blocking, tolerance = 0, dual_tolerance(s)
    for at in range(0, count, WIDTH):
        sign = load(s.dual_sign, at)
        offer(s, at, sign * load(s.d, at), 0.0 - sign * load(rate, at), tolerance)


@inlined
def _flip(s: State, q: int) -> float:
    """Send q to its other bound, and leave the response to that in `s.spread`. Returns what it closes."""
    way = s.dual_sign[q]
    distance = room(s, q, way)
    spread_column(s, q, way * distance)
    activate(s, q, -way)
    s.primal_size = max(s.primal_size, distance)
    withdraw(s, q)
    return distance * abs(s.rate[q])


@compiled
def _flip_up_to(s: State, length: float) -> float:
    closed = 0.0
    for k in range(s.n_blocking):
        passed = lanes_above(length, load(s.ratio, s.blocking[k]))
        while passed:
            closed += _flip(s, s.blocking[k] + lowest_bit(passed))
            passed &= passed - 1
    return closed


@inlined
def _pass_breakpoints(s: State, q: int, shortfall: float, margin: float) -> tuple[int, float]:
    """Flip blocking variables to their other bound while that does not yet close the shortfall.

    Returns the one that enters and what is left. If none can enter after flips, the shortfall is -inf.
    """
    flipped, ratio, flips = -1, 0.0, 0
    while 0 <= q < s.problem.n:
        way = s.dual_sign[q]
        distance = room(s, q, way)
        if not distance * abs(s.rate[q]) <= shortfall + margin:
            break
        flipped, ratio, flips = q, s.ratio[q], flips + 1
        shortfall -= _flip(s, q)
        if flips % _MANY_FLIPS == 0 and s.n_blocking > _MANY_FLIPS:
            shortfall -= _flip_up_to(s, safe_length(s, shortfall - 1e3 * abs(margin)))
        q = first_to_block(s)
    if flipped >= 0:
        respond(s, s.spread, scratch(s, 0))
        _move(s, scratch(s, 0), 1.0)
        fill(s.spread, 0, s.problem.count, 0.0)
        if q < 0 and shortfall <= 1e3 * primal_tolerance(s):
            q, s.ratio[flipped], shortfall = flipped, ratio, 0.0
        elif q < 0:
            shortfall = -np.inf
    return q, shortfall
