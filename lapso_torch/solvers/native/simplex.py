"""Solving one sample, from nothing: its result cannot depend on the batch or on earlier calls."""

import numpy as np

from lapso_torch.solvers.native.dual import BROKE_DOWN, DONE, NOTHING_MOVES, enforce
from lapso_torch.solvers.native.functions import compiled, inlined
from lapso_torch.solvers.native.guess import guess_multipliers, restore_multipliers
from lapso_torch.solvers.native.kinks import break_ties
from lapso_torch.solvers.native.lanes import (
    WIDTH,
    if_above,
    if_equal,
    larger,
    load,
    smaller,
    store,
)
from lapso_torch.solvers.native.pool import admit_blocking, is_pooled
from lapso_torch.solvers.native.pricing import STALLED, most_dual_infeasible, most_violated
from lapso_torch.solvers.native.primal import improve
from lapso_torch.solvers.native.refresh import largest_magnitude, refresh
from lapso_torch.solvers.native.shifts import restore_costs, shift_costs
from lapso_torch.solvers.native.start import start
from lapso_torch.solvers.native.state import (
    FREE,
    LOWER,
    UPPER,
    State,
    has_decayed,
    primal_tolerance,
    worth_going_on,
)
from lapso_torch.solvers.native.tiles import dot_row

_REFRESH_EVERY = 200
_PERTURBATION = 1e-7
_FEW_PIVOTS = 12
_TAME = 100


@compiled
def solve(s: State) -> bool:
    """From `lower`, `upper` and `cost` to `p`, `d` and `side`. False if it found no optimum.

    Dual steps reach a feasible point. Mostly that is the optimum; if costs had to be shifted on the way,
    primal steps take it from there.
    """
    guess_multipliers(s)
    if not (start(s) and _enforce_equalities(s)):
        return False
    fresh, refreshed_at, ties_broken = False, -1, s.problem.linear != 0
    while worth_going_on(s):
        t = most_violated(s)
        if t >= 0:
            if fresh or s.stalls > STALLED:
                shift_costs(s, 0.0 if fresh else _PERTURBATION)
            if not _enforce_violated(s, t):
                return False
            fresh = False
            if s.pivots < refreshed_at + _REFRESH_EVERY and not has_decayed(s):
                continue
        elif refreshed_at < 0 and _plainly_optimal(s):
            _finish(s)
            return True
        elif fresh:
            restoring = s.shifted
            q = restore_costs(s) if restoring else most_dual_infeasible(s)
            if q < 0 and not restoring:
                outcome, ties_broken = NOTHING_MOVES if ties_broken else break_ties(s), True
                if outcome != DONE:
                    _finish(s)
                    return outcome != BROKE_DOWN
            if q >= 0 and not (improve(s, q) or (is_pooled(s) and admit_blocking(s))):
                return False
        fresh, refreshed_at = t < 0, s.pivots
        if not refresh(s):
            return False
    return False


@inlined
def _plainly_optimal(s: State) -> bool:
    """A few tame dual pivots on an LP leave nothing to refine. The KKT check still follows."""
    if not s.problem.linear or s.pivots > _FEW_PIVOTS or s.shifted or s.growth > _TAME:
        return False
    return s.primal_size <= _TAME * max(s.input_size, largest_magnitude(s.p, s.problem.n))


@inlined
def _enforce_equalities(s: State) -> bool:
    """Make each equality bind, even one that happens to hold: its multiplier is a gradient."""
    problem = s.problem
    for k in range(problem.n_equalities):
        if s.interrupted:
            return False
        t = problem.equalities[k]
        gap = s.lower[t] - dot_row(problem.top, t, s.p)
        s.primal_size = max(s.primal_size, abs(s.lower[t]))
        holds = abs(gap) <= primal_tolerance(s)
        direction = problem.tie_direction[t] if holds else np.sign(gap)
        for _ in range(2 if holds else 1):
            outcome = enforce(s, t, direction, 0.0 if holds else abs(gap))
            if outcome == BROKE_DOWN:
                return False
            if outcome != NOTHING_MOVES:
                break
            direction = -direction
    return True


@inlined
def _enforce_violated(s: State, t: int) -> bool:
    below, above = s.lower[t] - s.p[t], s.p[t] - s.upper[t]
    shortfall = max(below, above)
    outcome = enforce(s, t, 1.0 if below > above else -1.0, shortfall)
    if outcome == NOTHING_MOVES and shortfall <= 1e4 * primal_tolerance(s):
        s.exempt[t] = 2 * shortfall  # rounding, most likely; the KKT check has the last word
        return True
    return outcome not in (NOTHING_MOVES, BROKE_DOWN)


@inlined
def _finish(s: State) -> None:
    """Trim rounding off p. Where both bounds meet, the dual's sign says which of them binds."""
    restore_multipliers(s)
    for at in range(0, s.problem.count, WIDTH):
        lower, upper, side = load(s.lower, at), load(s.upper, at), load(s.side, at)
        store(s.p, at, larger(smaller(load(s.p, at), upper), lower))
        by_sign = if_equal(side, FREE, FREE, if_above(0.0, load(s.d, at), UPPER, LOWER))
        store(s.side, at, if_above(upper, lower, side, by_sign))
