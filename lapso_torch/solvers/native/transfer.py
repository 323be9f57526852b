"""Moving a sample between the whole problem's indices and the solver's, which differ by the pool."""

from lapso_torch.solvers.native.functions import compiled, inlined
from lapso_torch.solvers.native.generated import (
    carriers_of,
    generate_saved_pairs,
    save_binding_pairs,
    side_carriers,
)
from lapso_torch.solvers.native.pool import admit, empty_pool, is_pooled
from lapso_torch.solvers.native.state import FREE, UPPER, State
from lapso_torch.solvers.native.structs import Bytes, Reals, reals
from lapso_torch.solvers.native.tiles import copy, fill


@inlined
def _shared(s: State) -> int:
    """How many indices are the same in both."""
    return s.problem.n if is_pooled(s) else s.problem.count


@inlined
def read_bounds(s: State, lower: Reals, upper: Reals) -> bool:
    """Begin a sample. False if its equalities do not fit into the pool."""
    copy(lower, s.lower, _shared(s))
    copy(upper, s.upper, _shared(s))
    if not is_pooled(s):
        return True
    problem, pool = s.problem, s.pool
    empty_pool(s)
    copy(reals(lower, problem.n), pool.lower, problem.factor.n_rows)
    copy(reals(upper, problem.n), pool.upper, problem.factor.n_rows)
    for k in range(problem.n_equalities):
        pool.candidates[k] = pool.equalities[k]
    return admit(s, problem.n_equalities)


@inlined
def write_optimum(s: State, dual: Reals, side: Reals, saved: Bytes) -> None:
    """Give out the duals, and what binds: the sides, and the pairs in `saved`."""
    copy(s.side, side, _shared(s))
    if is_pooled(s):
        _write_pooled_sides(s, side)
    write_values(s, s.d, dual)
    if s.problem.factor.n_spare:
        side_carriers(s, dual, side)
        save_binding_pairs(s, saved)


@compiled
def _write_pooled_sides(s: State, side: Reals) -> None:
    n, rows = s.problem.n, s.problem.factor.n_rows
    fill(side, n, n + rows, FREE)
    for k in range(s.pool.size):
        if s.pool.row[k] < rows:
            side[n + s.pool.row[k]] = s.side[n + k]
        else:  # the check sees only sums of the pairs' multipliers, so their signs are settled here
            s.d[n + k] = min(s.d[n + k], 0.0)


@inlined
def read_binding_set(s: State, side: Reals, saved: Bytes) -> bool:
    """Return to what `write_optimum` gave out, with only the binding rows in the pool."""
    copy(side, s.side, _shared(s))
    if not is_pooled(s):
        return True
    n, factor, pool, found = s.problem.n, s.problem.factor, s.pool, 0
    empty_pool(s)
    for i in range(factor.n_limits):
        if side[n + i] != FREE:
            pool.candidates[found] = i
            found += 1
    fits = admit(s, generate_saved_pairs(s, saved, found) if factor.n_spare else found)
    for k in range(pool.size):
        s.side[n + k] = side[n + pool.row[k]] if pool.row[k] < factor.n_rows else UPPER
    return fits


@inlined
def read_values(s: State, whole: Reals, own: Reals) -> None:
    n = s.problem.n
    copy(whole, own, _shared(s))
    for k in range(s.pool.size):
        if s.pool.row[k] < s.problem.factor.n_rows:
            own[n + k] = whole[n + s.pool.row[k]]
        else:
            a, b, weight = carriers_of(s, s.pool.row[k])
            own[n + k] = whole[n + a] + weight * whole[n + b]


@inlined
def write_values(s: State, own: Reals, whole: Reals) -> None:
    """The transpose, with 0 for the rows outside the pool."""
    n = s.problem.n
    copy(own, whole, _shared(s))
    fill(whole, n, n + s.problem.factor.n_rows, 0.0)
    for k in range(s.pool.size):
        if s.pool.row[k] < s.problem.factor.n_rows:
            whole[n + s.pool.row[k]] = own[n + k]
        else:
            a, b, weight = carriers_of(s, s.pool.row[k])
            whole[n + a] += own[n + k]
            whole[n + b] += weight * own[n + k]
