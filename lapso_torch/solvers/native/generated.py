"""Paired limits as spare rows of a factored problem, written anew for each sample that violates them.

A pair reads  activity[a] + weight·activity[b] ≤ level[a] + weight·level[b]  for its carriers a and b, whose
levels arrive as their bounds. So whatever goes in or out by row is summed from, or shared out to, those two.
"""

import numpy as np

from lapso_torch.solvers.native.factor import row_value
from lapso_torch.solvers.native.functions import compiled, inlined
from lapso_torch.solvers.native.pairs import largest_stress, second_carrier, worst_pair
from lapso_torch.solvers.native.state import ID_BYTES, State
from lapso_torch.solvers.native.structs import Bytes, Reals


@compiled
def forget_pairs(s: State) -> None:
    for spare in range(s.pool.n_generated):
        s.pool.latest[s.pool.limited[spare]] = 0
    s.pool.n_generated = 0


@compiled
def screen_pairs(s: State, found: int, tolerance: float) -> int:
    """Append each upper or lower carrier whose worst pair is violated to the pool's candidates."""
    factor, pool, table = s.problem.factor, s.pool, s.problem.factor.pairs
    for c in range(table.n_carriers):
        i = factor.n_limits + c
        pool.carried[c] = row_value(factor.rows, i, pool.values) - pool.upper[i]
    stress = largest_stress(table, pool.carried)
    for c in range(table.n_limited):
        k, violation = worst_pair(table, c, pool.carried, stress, tolerance)
        if k >= 0 and not _is_generated(s, c, k):
            pool.candidates[found], pool.score[found], pool.worst[c] = factor.n_limits + c, violation, k
            found += 1
    return found


@inlined
def _is_generated(s: State, limited: int, k: int) -> bool:
    link = s.pool.latest[limited]
    while link and s.pool.outage[link - 1] != k:
        link = s.pool.earlier[link - 1]
    return link != 0


@compiled
def generate(s: State, limited: int, k: int) -> int:
    """Write a pair into the next spare row, and return that. -1 if none is left."""
    factor, pool, rows = s.problem.factor, s.pool, s.problem.factor.rows
    spare = pool.n_generated
    if spare == factor.n_spare:
        return -1
    pool.n_generated += 1
    pool.limited[spare], pool.outage[spare] = limited, k
    pool.earlier[spare], pool.latest[limited] = pool.latest[limited], spare + 1
    i = factor.n_rows + spare
    a, b, weight = carriers_of(s, i)
    end = rows.start[i]
    for carrier, share in ((a, 1.0), (b, weight)):
        for e in range(rows.start[carrier], rows.start[carrier + 1]):
            rows.slot[end], rows.value[end] = rows.slot[e], share * rows.value[e]
            end += 1
    rows.start[i + 1], pool.stop[i] = end, -1
    pool.lower[i], pool.upper[i] = -np.inf, pool.upper[a] + weight * pool.upper[b]
    return i


@inlined
def carriers_of(s: State, i: int) -> tuple[int, int, float]:
    """The rows a and b of the spare row i, and the weight of b."""
    factor = s.problem.factor
    limited = s.pool.limited[i - factor.n_rows]
    second, weight = second_carrier(factor.pairs, limited, s.pool.outage[i - factor.n_rows])
    return factor.n_limits + limited, factor.n_limits + second, weight


@compiled
def save_binding_pairs(s: State, saved: Bytes) -> None:
    """For the backward pass. Each is one number, and 0 ends the list."""
    factor, pool, at = s.problem.factor, s.pool, 0
    for spare in range(pool.n_generated):
        t = pool.place[factor.n_rows + spare]
        if t and s.side[t] != 0 and at < (s.stride - 1) * ID_BYTES:
            number = 1 + pool.limited[spare] * factor.pairs.n_outages + pool.outage[spare]
            for byte in range(ID_BYTES):
                saved[at + byte] = number >> 7 * byte & 127
            at += ID_BYTES
    for byte in range(ID_BYTES):
        saved[at + byte] = 0


@compiled
def generate_saved_pairs(s: State, saved: Bytes, found: int) -> int:
    """Append them to the pool's candidates."""
    outages = s.problem.factor.pairs.n_outages
    for at in range(0, s.stride * ID_BYTES, ID_BYTES):
        number = 0
        for byte in range(ID_BYTES):
            number += saved[at + byte] << 7 * byte
        if not number:
            break
        s.pool.candidates[found] = generate(s, (number - 1) // outages, (number - 1) % outages)
        found += 1
    return found


@compiled
def side_carriers(s: State, dual: Reals, side: Reals) -> None:
    """A carrier has both limits at its level, so the sign of its dual says which one takes it."""
    for i in range(s.problem.factor.n_limits, s.problem.factor.n_rows):
        side[s.problem.n + i] = -1.0 if dual[s.problem.n + i] < 0 else 1.0
