"""The dense inverse of the basis matrix K, kept as a symmetric tableau and updated by pivots.

Each slot has an input and an output: -w and u in the basis, u and w outside it. A step tracks
one or two nonbasic indices N beside the basis, so that outputs = S·inputs with

    S = [[-K⁻¹, -K⁻¹·B], [-Bᵀ·K⁻¹, M_NN - Bᵀ·K⁻¹·B]],   B = M[basis, N].

For anything free that makes the input -d and the output p, and S[a, a] ≤ 0. For anything active it makes
them p and d, both negated for a row, and S[a, a] ≥ 0 is the curvature along its release.
"""

from lapso_torch.solvers.native.functions import compiled, inlined
from lapso_torch.solvers.native.lanes import (
    WIDTH,
    if_above,
    if_equal,
    lane_numbers,
    lanes_above,
    larger,
    largest,
    load,
    lowest_bit,
    magnitude,
    splat,
    store,
)
from lapso_torch.solvers.native.pool import add_column
from lapso_torch.solvers.native.state import FREE, State
from lapso_torch.solvers.native.structs import Reals, reals
from lapso_torch.solvers.native.tiles import add_multiple, add_row, clear_row, copy, dot_row, fill, norm

_NEGLIGIBLE = 1e-15  # dropping these keeps independent hours independent
_SINGULAR = 1e-13
_PLAINLY_CURVED = 1e-6
_WELL_CURVED = 1e-5
_FLAT = 1e-12
_DOMINANCE = 0.64  # Bunch and Kaufman's threshold


@inlined
def row_of(s: State, a: int) -> Reals:
    return reals(s.tableau, a * s.stride)


@inlined
def scratch(s: State, which: int) -> Reals:
    return reals(s.work, which * s.stride)


@inlined
def filled_slots(s: State, row: Reals, first: int) -> int:
    """A bit for each of the eight slots from `first` that is not 0 in `row`. Most rows are sparse."""
    return lanes_above(if_equal(load(row, first), 0.0, 0.0, s.size - first), lane_numbers())


@compiled
def clear(s: State) -> None:
    for a in range(s.size):
        s.slot[s.index[a]] = -1
    s.size, s.growth = 0, 0.0


@inlined
def spread_column(s: State, t: int, weight: float) -> None:
    """Add a multiple of column t of M to `s.spread`."""
    add_row(s.problem.top, t, weight, s.spread)
    if t < s.problem.n:
        add_column(s, t, weight, s.spread)


@inlined
def _clear_column(s: State, t: int) -> None:
    clear_row(s.problem.top, t, s.spread)
    if t < s.problem.n:
        clear_row(s.problem.bottom, t, s.spread)


@compiled
def respond(s: State, change: Reals, response: Reals) -> None:
    """The slots' change in output when `change`, by index, is added to w from outside the tableau."""
    size = s.size
    fill(response, 0, size, 0.0)
    for a in range(size):
        amount = change[s.index[a]]
        if amount != 0:
            if s.basic[a]:
                add_multiple(row_of(s, a), amount, response, size)
            else:
                response[a] += amount


@compiled
def track(s: State, t: int) -> int:
    """The slot of t, which is added if need be; -1 if the tableau is full."""
    if s.slot[t] >= 0:
        return s.slot[t]
    new = s.size
    if new == s.stride:
        return -1
    row, corner = row_of(s, new), s.problem.diagonal[t]
    if new:
        spread_column(s, t, 1.0)
        respond(s, s.spread, row)
        for a in range(new):
            row_of(s, a)[new] = row[a]
            corner += s.basic[a] * s.spread[s.index[a]] * row[a]
        _clear_column(s, t)
    row[new] = corner
    s.index[new], s.basic[new], s.slot[t] = t, 0, new
    s.size = new + 1
    return new


@compiled
def untrack(s: State, t: int) -> None:
    """Drop t from the tableau, unless it is basic."""
    a, last = s.slot[t], s.size - 1
    if s.basic[a]:
        return
    if a != last:
        row, moved = row_of(s, a), row_of(s, last)
        moved[a] = moved[last]
        for b in range(last):
            row[b] = row_of(s, b)[a] = moved[b]
        s.index[a], s.basic[a] = s.index[last], s.basic[last]
        s.slot[s.index[a]] = a
    s.slot[t] = -1
    s.size = last


@compiled
def curvature(s: State, a: int) -> float:
    """|S[a, a]|, or exactly 0 if that is only rounding.

    The entry equals ΔxᵀPΔx for the move Δx of slot a. Computed that way an error in Δx enters squared,
    which tells a small curvature from none.
    """
    row, length = row_of(s, a), 0.0
    if s.problem.linear:
        return 0.0
    if abs(row[a]) > _PLAINLY_CURVED * (1 + norm(row, s.size) ** 2):  # a quick bound on the next test
        return abs(row[a])
    for b in range(s.size):
        length += s.basic[b] * row[b] * row[b]
    if abs(row[a]) > _PLAINLY_CURVED * (1 + length):
        return abs(row[a])
    energy, length = energy_of_move(s, a)
    if energy < _FLAT * length + 1e-18 or not 0.5 * energy < abs(row[a]) < 2 * energy:
        row[a] = 0.0
    return abs(row[a])


@compiled
def energy_of_move(s: State, a: int) -> tuple[float, float]:
    """ΔxᵀPΔx and ΔxᵀΔx for the move of slot a."""
    n, row, move = s.problem.n, row_of(s, a), s.spread
    own = s.index[a] < n and not s.basic[a]
    length = energy = 0.0
    for b in range(s.size):
        if s.index[b] < n:
            move[s.index[b]] = s.basic[b] * row[b] + (own and b == a)
    for b in range(s.size):
        j = s.index[b]
        if j < n and move[j] != 0:
            energy += move[j] * dot_row(s.problem.top, j, move)
            length += move[j] * move[j]
    for b in range(s.size):
        move[s.index[b]] = 0.0
    return energy, length


@compiled
def pivot(s: State, a: int, b: int) -> None:
    """Move slots a and b into or out of the basis together, or a alone if b is a.

    With D their block of S, R the other slots and σ = +1 for joining or -1 for leaving:
    S_RR -= S_R·D⁻¹·S_Rᵀ,  their columns become -S_R·D⁻¹·σ,  and D becomes -σ·D⁻¹·σ.
    """
    size, row_a, row_b = s.size, row_of(s, a), row_of(s, b)
    if a == b:
        inverse_aa, inverse_ab, inverse_bb = 1 / row_a[a], 0.0, 0.0
    else:
        scale = 1 / (row_a[a] * row_b[b] - row_a[b] * row_a[b])
        inverse_aa, inverse_ab, inverse_bb = row_b[b] * scale, -row_a[b] * scale, row_a[a] * scale
    sigma_a, sigma_b = 1.0 - 2 * s.basic[a], 1.0 - 2 * s.basic[b]
    old_a, old_b, solved_a, solved_b = scratch(s, 0), scratch(s, 1), scratch(s, 2), scratch(s, 3)
    growth = splat(0.0)
    for at in range(0, size, WIDTH):
        in_a, in_b = load(row_a, at), load(row_b, at)
        in_a = if_above(magnitude(in_a), _NEGLIGIBLE, in_a, 0.0)
        in_b = if_above(magnitude(in_b), _NEGLIGIBLE, in_b, 0.0)
        store(old_a, at, in_a)
        store(old_b, at, in_b)
        store(solved_a, at, inverse_aa * in_a + inverse_ab * in_b)
        store(solved_b, at, inverse_ab * in_a + inverse_bb * in_b)
        change = magnitude(in_a * load(solved_a, at)) + magnitude(in_b * load(solved_b, at))
        growth = larger(if_above(size - at, lane_numbers(), change, 0.0), growth)
    s.growth = max(s.growth, largest(growth), abs(inverse_aa), abs(inverse_ab), abs(inverse_bb))

    for first in range(0, size, WIDTH):
        touched = lanes_above(magnitude(load(old_a, first)) + magnitude(load(old_b, first)), 0.0)
        while touched:
            r = first + lowest_bit(touched)
            touched &= touched - 1
            if r < size and r != a and r != b:
                row, weight_a, weight_b = row_of(s, r), old_a[r], old_b[r]
                if a == b:
                    add_multiple(solved_a, -weight_a, row, size)
                else:
                    for at in range(0, size, WIDTH):
                        reduced = load(row, at) - weight_a * load(solved_a, at)
                        store(row, at, reduced - weight_b * load(solved_b, at))
                s.updates += size
                row[b] = -sigma_b * solved_b[r]
                row[a] = -sigma_a * solved_a[r]

    # Where b is a, the writes for a come last and stand.
    for at in range(0, size, WIDTH):
        store(row_b, at, -sigma_b * load(solved_b, at))
        store(row_a, at, -sigma_a * load(solved_a, at))
    row_a[b] = row_b[a] = -sigma_a * sigma_b * inverse_ab
    row_b[b] = -inverse_bb
    row_a[a] = -inverse_aa
    s.basic[a], s.basic[b] = sigma_a > 0, sigma_b > 0


@inlined
def preview_pivot(s: State, a: int, b: int) -> None:
    """Make row a, and b's place in the basis, what `pivot(s, b, b)` would, until `undo_preview`."""
    row, other = row_of(s, a), row_of(s, b)
    copy(row, scratch(s, 4), s.size)
    multiple = row[b] / other[b]
    add_multiple(other, -multiple, row, s.size)
    row[b] = multiple if s.basic[b] else -multiple
    s.basic[b] = not s.basic[b]


@inlined
def undo_preview(s: State, a: int, b: int) -> None:
    copy(scratch(s, 4), row_of(s, a), s.size)
    s.basic[b] = not s.basic[b]


@inlined
def _strongest_link(s: State, a: int) -> tuple[int, float]:
    """The nonbasic slot with the largest entry in row a, off the diagonal."""
    row, best, strength = row_of(s, a), a, 0.0
    for b in range(s.size):
        if abs(row[b]) > strength and b != a and not s.basic[b]:
            best, strength = b, abs(row[b])
    return best, strength


@inlined
def _start_separable(s: State) -> None:
    """Fill in K, and pivot on the well-curved variables. Each such pivot changes only the rows' block."""
    problem, size, free = s.problem, s.size, 0
    for a in range(size):
        fill(row_of(s, a), 0, size, 0.0)
        free += s.index[a] < problem.n  # the variables come first
    for r in range(free, size):
        add_row(problem.top, s.index[r], 1.0, s.spread)
        for a in range(free):
            if abs(s.spread[s.index[a]]) > _NEGLIGIBLE:
                row_of(s, r)[a] = row_of(s, a)[r] = s.spread[s.index[a]]
        clear_row(problem.top, s.index[r], s.spread)
    first = free - free % WIDTH
    for a in range(free):
        row, diagonal = row_of(s, a), problem.diagonal[s.index[a]]
        if diagonal <= _WELL_CURVED or s.interrupted:
            row[a] = diagonal
            continue
        inverse = -1 / diagonal
        for at in range(first, size, WIDTH):
            filled = filled_slots(s, row, at)
            while filled:
                r = at + lowest_bit(filled)
                filled &= filled - 1
                add_multiple(reals(row, first), inverse * row[r], reals(row_of(s, r), first), size - first)
                row_of(s, r)[a] = inverse * row[r]
        for at in range(first, size, WIDTH):
            store(row, at, inverse * load(row, at))
        row[a], s.basic[a] = inverse, 1


@compiled
def refactor(s: State, quickly: bool) -> bool:
    """Build the tableau anew from `s.side`. False if the basis matrix is singular or too large.

    `quickly` takes a separable QP's curved variables first. That fills in nothing, and costs a few digits.
    """
    clear(s)
    n = s.problem.n
    for t in range(s.problem.count):
        if (s.side[t] == FREE) == (t < n):
            if s.size == s.stride:
                return False
            s.index[s.size], s.basic[s.size], s.slot[t] = t, 0, s.size
            s.size += 1
    if quickly and s.problem.separable:
        _start_separable(s)
    else:
        for a in range(s.size):
            row = row_of(s, a)
            spread_column(s, s.index[a], 1.0)
            for b in range(s.size):
                row[b] = s.spread[s.index[b]]
            _clear_column(s, s.index[a])
    for a in range(s.size):
        while not s.basic[a]:
            own = abs(row_of(s, a)[a])
            b, link = _strongest_link(s, a)
            if s.interrupted or not max(own, link) > _SINGULAR:
                return False
            first, second = a, a
            if own < _DOMINANCE * link:
                other = _strongest_link(s, b)[1]
                if own * other < _DOMINANCE * link * link:
                    first, second = b if abs(row_of(s, b)[b]) >= _DOMINANCE * other else a, b
            pivot(s, first, second)
    s.growth = 0.0
    return True
