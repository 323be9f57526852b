"""Row generation for factored problems: the solver sees only a pool of rows, which grows as it goes.

The pool starts each sample with the equalities. Once the pooled rows all hold, one sparse solve gives every
row's activity, and the most violated rows join. Leaving out a row that does not bind changes no dual, so
the solver carries on from where it was.

A row is formed by a transposed solve and kept for later samples. Its entries do not depend on when it was
formed, nor does the pool on what is kept, so results stay independent of the batch.
"""

import numpy as np

from lapso_torch.solvers.native.factor import row_value, run_sweep, run_sweep_in_lanes
from lapso_torch.solvers.native.functions import compiled, inlined
from lapso_torch.solvers.native.generated import forget_pairs, generate, screen_pairs
from lapso_torch.solvers.native.lanes import (
    WIDTH,
    if_above,
    lanes_above,
    larger,
    load,
    magnitude,
    splat,
    store,
)
from lapso_torch.solvers.native.state import State, primal_tolerance
from lapso_torch.solvers.native.structs import Reals, reals
from lapso_torch.solvers.native.tiles import add_row, copy, dot_row, entry, fill

_NEGLIGIBLE = 1e-14  # of a formed row's largest entry
_FEWEST_ADMITTED = 32  # at a time. Most violated rows hold again once the worst ones do
_MOVES = 1e-9


@inlined
def is_pooled(s: State) -> bool:
    return s.problem.factor.n_rows > 0


@compiled
def empty_pool(s: State) -> None:
    problem, pool = s.problem, s.pool
    for k in range(pool.size):
        pool.place[pool.row[k]] = 0
    for j in range(problem.n):
        pool.column_rows[j] = 0
    forget_pairs(s)
    if pool.n_tiles > pool.most_kept_tiles:
        pool.n_tiles = problem.top.stop[problem.n - 1]
        for i in range(problem.factor.n_rows):
            pool.stop[i] = -1
    problem.count = problem.n
    pool.size = pool.own_tiles = pool.column_tiles = pool.all_hold = pool.overflowed = 0


@compiled
def admit(s: State, chosen: int) -> bool:
    """Add the first `chosen` rows of `pool.candidates`, none of them binding. False if they do not fit."""
    problem, pool, top = s.problem, s.pool, s.problem.top
    for k in range(chosen):
        i, t = pool.candidates[k], problem.n + pool.size
        if pool.stop[i] < 0:
            _form_rows(s, k, chosen)
        pool.own_tiles += pool.stop[i] - pool.start[i]
        if pool.own_tiles > pool.most_own_tiles:
            pool.overflowed = 1
            return False
        if t == problem.count:
            _add_empty_rows(s)
        pool.row[pool.size], pool.place[i] = i, t
        pool.size += 1
        top.start[t], top.stop[t] = pool.start[i], pool.stop[i]
        s.lower[t], s.upper[t], s.p[t] = pool.lower[i], pool.upper[i], dot_row(top, t, s.counted)
    return True


@inlined
def _add_empty_rows(s: State) -> None:
    at, top = s.problem.count, s.problem.top
    for by_row in (s.p, s.d, s.side, s.dual_sign, s.exempt):
        store(by_row, at, splat(0.0))
    store(s.lower, at, splat(-np.inf))
    store(s.upper, at, splat(np.inf))
    for t in range(at, at + WIDTH):
        top.start[t] = top.stop[t] = 0
    s.problem.count += WIDTH


@compiled
def _form_rows(s: State, first: int, stop: int) -> None:
    """Form the next eight candidates that are not at hand, one in each lane."""
    factor, pool, top, n = s.problem.factor, s.pool, s.problem.top, s.problem.n
    fill(reals(pool.lanes, 0), 0, factor.n_slots * WIDTH, 0.0)
    lanes, direct = 0, True
    for k in range(first, stop):
        i = pool.candidates[k]
        if pool.stop[i] < 0 and lanes < WIDTH:
            for e in range(factor.rows.start[i], factor.rows.start[i + 1]):
                reals(pool.lanes, factor.rows.slot[e])[lanes] += factor.rows.value[e]
                direct &= factor.rows.slot[e] < n
            pool.forming[lanes] = i
            lanes += 1
    if not direct:
        run_sweep_in_lanes(factor.backward, pool.lanes)
    sizes = splat(0.0)
    for j in range(n):
        sizes = larger(magnitude(pool.lanes[j]), sizes)
    for at in range(0, n, WIDTH):
        filled = 0  # the lanes that have an entry in this tile
        for j in range(at, at + WIDTH):
            filled |= lanes_above(magnitude(pool.lanes[j]), _NEGLIGIBLE * sizes)
            pool.lanes[j] = if_above(magnitude(pool.lanes[j]), _NEGLIGIBLE * sizes, pool.lanes[j], 0.0)
        pool.filled[at // WIDTH] = filled
    for lane in range(lanes):
        i = pool.forming[lane]
        pool.start[i] = pool.n_tiles
        for at in range(0, n, WIDTH):
            if pool.filled[at // WIDTH] >> lane & 1:
                for k in range(WIDTH):
                    reals(top.value, pool.n_tiles)[k] = reals(pool.lanes, at + k)[lane]
                top.column[pool.n_tiles] = at
                pool.n_tiles += 1
        pool.stop[i] = pool.n_tiles


@inlined
def add_column(s: State, j: int, weight: float, target: Reals) -> None:
    """Add a multiple of variable j's entries in the rows to `target`."""
    if is_pooled(s):
        _complete_column(s, j)
    add_row(s.problem.bottom, j, weight, target)


@compiled
def _complete_column(s: State, j: int) -> None:
    """Few variables ever move, so a column is gathered from the pooled rows only when it is used."""
    problem, pool, bottom = s.problem, s.pool, s.problem.bottom
    if pool.column_rows[j] == pool.size > 0:
        return
    if pool.column_tiles + problem.count // WIDTH > pool.most_column_tiles:
        pool.column_tiles = 0
        for other in range(problem.n):
            pool.column_rows[other] = 0
    tile, known = pool.column_tiles, problem.n + pool.column_rows[j] // WIDTH * WIDTH
    for old in range(bottom.start[j], bottom.stop[j] if known > problem.n else 0):
        if bottom.column[old] < known:
            bottom.column[tile], bottom.value[tile] = bottom.column[old], bottom.value[old]
            tile += 1
    for at in range(known, problem.count, WIDTH):
        for k in range(WIDTH):
            reals(bottom.value, tile)[k] = entry(problem.top, at + k, j)
        bottom.column[tile] = at
        tile += lanes_above(magnitude(bottom.value[tile]), 0.0) != 0
    bottom.start[j], bottom.stop[j] = pool.column_tiles, tile
    pool.column_tiles, pool.column_rows[j] = tile, pool.size


@inlined
def _substitute(s: State, x: Reals) -> None:
    """Fill `pool.values` with x and the eliminated variables that follow from it."""
    factor, values = s.problem.factor, s.pool.values
    copy(x, values, s.problem.n)
    fill(values, s.problem.n, factor.n_slots, 0.0)
    run_sweep(factor.forward, values)


@compiled
def admit_violated(s: State) -> bool:
    """Screen the rows outside the pool at the current x. True if some have joined."""
    factor, pool, tolerance = s.problem.factor, s.pool, primal_tolerance(s)
    moved = splat(0.0)
    for at in range(0, s.problem.n, WIDTH):
        moved += magnitude(load(s.p, at) - load(pool.screened, at))
    if pool.all_hold and not lanes_above(moved, tolerance):
        return False
    copy(s.p, pool.screened, s.problem.n)
    _substitute(s, s.p)
    found = 0
    for i in range(factor.n_limits):
        value = row_value(factor.rows, i, pool.values)
        violation = max(pool.lower[i] - value, value - pool.upper[i])
        if violation > tolerance and not pool.place[i]:
            pool.candidates[found], pool.score[found] = i, violation
            found += 1
    if factor.n_spare:
        found = screen_pairs(s, found, tolerance)
    pool.all_hold = found == 0
    chosen = _keep_best(s, found)
    for k in range(chosen):
        carrier = pool.candidates[k] - factor.n_limits
        if carrier >= 0:
            pool.candidates[k] = generate(s, carrier, pool.worst[carrier])
            pool.overflowed |= pool.candidates[k] < 0
    return found > 0 and not pool.overflowed and admit(s, chosen)


@compiled
def admit_blocking(s: State) -> bool:
    """Admit rows that stop the ray in `s.rate`, which no pooled row does. True if there were any."""
    factor, pool, found = s.problem.factor, s.pool, 0
    _substitute(s, s.rate)
    for i in range(factor.n_limits):
        speed = row_value(factor.rows, i, pool.values)
        limit = pool.upper[i] if speed > 0 else pool.lower[i]
        if abs(speed) > _MOVES and abs(limit) < np.inf and not pool.place[i]:
            pool.candidates[found], pool.score[found] = i, abs(speed)
            found += 1
    return found > 0 and admit(s, _keep_best(s, found))


@compiled
def _keep_best(s: State, found: int) -> int:
    """Shorten the candidates to those with the highest scores, in their order. Returns how many remain."""
    pool, wanted = s.pool, _FEWEST_ADMITTED + s.size // 4
    if found <= wanted:
        return found
    low, high = np.inf, 0.0
    for k in range(found):
        low, high = min(low, pool.score[k]), max(high, pool.score[k])
    for _ in range(16):  # at least `wanted` reach the score `low`
        middle, above = np.sqrt(low) * np.sqrt(high), 0
        for k in range(found):
            above += pool.score[k] >= middle
        low, high = (middle, high) if above >= wanted else (low, middle)
    kept = 0
    for k in range(found):
        if pool.score[k] >= low and (kept < wanted or pool.score[k] >= high):
            pool.candidates[kept] = pool.candidates[k]
            kept += 1
    return kept


@inlined
def sweep_is_quicker(s: State, weights: Reals) -> bool:
    """Whether one transposed solve beats adding up the rows of the slots that have `weights`."""
    top, tiles = s.problem.top, 0
    for a in range(s.size):
        if s.index[a] >= s.problem.n and weights[a] != 0:
            tiles += top.stop[s.index[a]] - top.start[s.index[a]]
    return tiles > s.problem.factor.backward.n_steps


@compiled
def subtract_rows(s: State, target: Reals) -> None:
    """target[variables] -= Aᵀ·target[rows], by a transposed solve."""
    factor, pool, n = s.problem.factor, s.pool, s.problem.n
    copy(target, pool.values, n)
    fill(pool.values, n, factor.n_slots, 0.0)
    for k in range(pool.size):
        if target[n + k] != 0:
            for e in range(factor.rows.start[pool.row[k]], factor.rows.start[pool.row[k] + 1]):
                pool.values[factor.rows.slot[e]] -= target[n + k] * factor.rows.value[e]
    run_sweep(factor.backward, pool.values)
    copy(pool.values, target, n)
