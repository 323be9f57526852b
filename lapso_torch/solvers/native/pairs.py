"""Finding the worst of a row's paired limits, mostly without looking at them all. See `program.pairs`.

Pair (l, k) adds at most |factors[l, k]|·typical[k]·stress to row l, where the stress is the largest
|shifting[k]| / typical[k]. An outage mostly loads the branches near it, so that bound soon falls below the
room that the row has.
"""

import numpy as np

from lapso_torch.program.pairs import Pairs
from lapso_torch.solvers.native.functions import compiled, inlined
from lapso_torch.solvers.native.lanes import WIDTH, lanes_above, load, lowest_bit
from lapso_torch.solvers.native.structs import Borrowed, Indices, Reals, Struct, reals

_NEAR = 32
_CHUNK = 256


class PairTable(Struct):
    """The carriers are numbered from 0, and the upper and lower ones come first."""

    n_limited: int  # 0 in a problem without paired limits
    n_carriers: int
    n_lines: int
    n_outages: int
    factors: Reals
    typical: Reals
    # For each line, the pairs with the largest bounds, in falling order.
    n_near: int
    near: Indices
    near_factor: Reals
    near_bound: Reals


def pair_table(pairs: Pairs | None) -> PairTable:
    pairs = pairs or Pairs(0, 0, np.zeros((0, 1)), np.ones(1))
    lines, outages = pairs.factors.shape
    near = np.zeros((lines, min(_NEAR, outages)), dtype=int)
    for start in range(0, lines, _CHUNK):
        bounds = -np.abs(pairs.factors[start : start + _CHUNK]) * pairs.typical
        largest = np.argpartition(bounds, near.shape[1] - 1)[:, : near.shape[1]]
        order = np.argsort(np.take_along_axis(bounds, largest, 1), kind="stable")
        near[start : start + _CHUNK] = np.take_along_axis(largest, order, 1)
    factors = np.take_along_axis(pairs.factors, near, 1)
    return PairTable(
        n_limited=pairs.n_limited,
        n_carriers=pairs.n_limited + pairs.hours * outages,
        n_lines=lines,
        n_outages=outages,
        factors=Borrowed(pairs.factors),
        typical=pairs.typical,
        n_near=near.shape[1],
        near=near,
        near_factor=factors,
        near_bound=np.abs(factors) * pairs.typical[near],
    )


@inlined
def _layout(table: PairTable, limited: int) -> tuple[int, int, float]:
    """The row's line, the first shifting carrier of its hour, and the sign of its factors."""
    half = table.n_limited // 2
    within = limited - half if limited >= half else limited
    hour = within // table.n_lines
    return (
        within - hour * table.n_lines,
        table.n_limited + hour * table.n_outages,
        -1.0 if limited >= half else 1.0,
    )


@inlined
def second_carrier(table: PairTable, limited: int, k: int) -> tuple[int, float]:
    """The shifting carrier of a pair, and its weight."""
    line, first, sign = _layout(table, limited)
    return first + k, sign * table.factors[line * table.n_outages + k]


@compiled
def largest_stress(table: PairTable, values: Reals) -> float:
    stress = 0.0
    for first in range(table.n_limited, table.n_carriers, table.n_outages):
        for k in range(table.n_outages):
            stress = max(stress, abs(values[first + k]) / table.typical[k])
    return stress


@inlined
def worst_pair(
    table: PairTable, limited: int, values: Reals, stress: float, tolerance: float
) -> tuple[int, float]:
    """The k whose pair has the largest value, and that value. k is -1 if none exceeds the tolerance."""
    line, first, sign = _layout(table, limited)
    shifting, best, added = reals(values, first), -1, tolerance - values[limited]
    for e in range(line * table.n_near, (line + 1) * table.n_near):
        if stress * table.near_bound[e] <= added:
            return best, values[limited] + added
        if sign * table.near_factor[e] * shifting[table.near[e]] > added:
            best, added = table.near[e], sign * table.near_factor[e] * shifting[table.near[e]]
    factors = reals(table.factors, line * table.n_outages)
    for start in range(0, table.n_outages if table.n_outages > table.n_near else 0, WIDTH):
        at = min(start, table.n_outages - WIDTH)
        found = lanes_above(sign * load(factors, at) * load(shifting, at), added)
        while found:
            k = at + lowest_bit(found)
            found &= found - 1
            if sign * factors[k] * shifting[k] > added:
                best, added = k, sign * factors[k] * shifting[k]
    return best, values[limited] + added
