"""The primal step, the dual step's mirror: release one index whose dual has the wrong sign.

It finishes what shifted costs began: variables without a bound on their cheap side, coupled curvature,
and broken ties.
"""

import numpy as np

from lapso_torch.solvers.native.functions import compiled, inlined
from lapso_torch.solvers.native.lanes import WIDTH, if_above, load, magnitude
from lapso_torch.solvers.native.pool import add_column
from lapso_torch.solvers.native.ratios import first_to_block, offer
from lapso_torch.solvers.native.state import (
    PARKED,
    State,
    activate,
    park,
    primal_tolerance,
    release,
    room,
)
from lapso_torch.solvers.native.tableau import curvature, pivot, row_of, track, untrack
from lapso_torch.solvers.native.tiles import add_multiple, fill


@compiled
def improve(s: State, q: int) -> bool:
    """Move the active q downhill as far as pays. False if nothing stops it. The duals are left stale."""
    way = 1.0 if s.d[q] < 0 else -1.0
    slope, left = abs(s.d[q]), room(s, q, way)
    if track(s, q) < 0:
        return False
    for _ in range(s.problem.count + 1):
        s.pivots += 1
        b = s.slot[q]
        _trace(s, q, way)
        t = first_to_block(s)
        bend = curvature(s, b)
        to_minimum = slope / bend if bend > 0 else np.inf
        length = min(to_minimum, left, s.ratio[t] if t >= 0 else np.inf)
        if not length < np.inf:
            untrack(s, q)
            if q < s.problem.n and s.lower[q] < s.p[q] < s.upper[q] and s.side[q] != PARKED:
                park(s, q)
            return False
        s.stalls = s.stalls + 1 if length == 0 else 0
        add_multiple(s.rate, length, s.p, s.problem.count)
        add_multiple(s.rate, length, s.counted, s.problem.n)
        if length == left:
            activate(s, q, -way)
            break
        if length == to_minimum:
            pivot(s, b, b)
            release(s, q)
            break

        a = track(s, t)
        if a < 0:
            return False
        alone = curvature(s, a) > 0
        pivot(s, a, a if alone else b)
        activate(s, t, 1.0 if s.rate[t] < 0 else -1.0)
        untrack(s, t)
        if not alone:
            release(s, q)
            break
        slope, left = slope - bend * length, left - length
    else:
        return False
    untrack(s, q)
    return True


@inlined
def _trace(s: State, q: int, way: float) -> None:
    """The rate of every primal value as p[q] moves by `way`, and the ratio test on them."""
    problem, rate, row = s.problem, s.rate, row_of(s, s.slot[q])
    n, count = problem.n, problem.count
    unit = way if q < n else -way
    fill(rate, 0, count, 0.0)
    for a in range(s.size):
        j = s.index[a]
        if j < n:
            rate[j] = unit * row[a] if s.basic[a] else way
            add_column(s, j, rate[j], rate)
    s.residual = np.inf  # not measured
    s.n_blocking, tolerance = 0, primal_tolerance(s)
    for at in range(0, count, WIDTH):
        speed, p = load(rate, at), load(s.p, at)
        slack = if_above(speed, 0.0, load(s.upper, at) - p, p - load(s.lower, at))
        offer(s, at, slack, if_above(load(s.exempt, at), 0.0, 0.0, magnitude(speed)), tolerance)
