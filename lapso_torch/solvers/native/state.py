"""One sample's working state.

Variables and rows share an index t: variable j is j, and row i is n + i. Each has a primal value p (x, or
the row's activity) and a dual value d (the reduced cost, or the row's multiplier y), with
P·x + c = Aᵀy + d. At the optimum d ≥ 0 at a lower bound, d ≤ 0 at an upper bound, and d = 0 in between.

With M = [[P, Aᵀ], [A, 0]] and u = (x, -y), this reads  w = M·u + (c, 0)  for w = (d, activity).
The *basis* is the free variables and the binding rows: their w is known and their u follows. The
rest have a known u, and their w follows. So only the basis's block K of M is ever inverted.
An index is *active* while it is fixed at a bound: a variable outside the basis, or a row within it.

In a factored problem the rows are only those that `pool.py` has admitted, so each thread has its own copy.
"""

import numpy as np
import scipy.sparse as sp

from lapso_torch.program.pairs import Pairs
from lapso_torch.program.presolve import Presolved
from lapso_torch.solvers.native.factor import Factor, compiled_factor, with_spare_rows
from lapso_torch.solvers.native.functions import inlined
from lapso_torch.solvers.native.lanes import WIDTH, padded
from lapso_torch.solvers.native.structs import Bytes, Indices, Integers, Reals, Struct, Vectors
from lapso_torch.solvers.native.tiles import Tiles, tiled, with_room

# Sides. PARKED is a variable that is fixed between its bounds, until there is a reason to move it.
FREE, LOWER, UPPER, PARKED = 0.0, 1.0, -1.0, 2.0

# Beyond either of these a dense inverse loses to a sparse library solver.
LARGEST_BASIS = 3072
_MOST_UPDATES = 10**10
LARGE_BASIS = 64  # whose tableau is too costly to rebuild on suspicion
MOST_GROWTH = 1e8  # after which the tableau may have lost too many digits to keep
_MOST_RESIDUAL = 1e-5
_NOISE = 2e-14  # in the rates, for each unit of growth
_WORTH_GUESSING = 12  # curved variables an equality; with fewer, the pivots are quicker
# For each thread, in tiles of 64 bytes.
_KEPT_TILES = 2**21  # of formed rows, from one sample to the next
_MOST_TILES = 2**23  # of one sample's rows
_COLUMN_TILES = 2**19
ID_BYTES = 6  # of a binding pair in a sample's memory, at seven bits each


class Problem(Struct):
    n: int  # variables, padded to whole vectors by ones fixed at 0
    count: int  # n plus the rows, padded likewise
    linear: int
    separable: int  # the Hessian is diagonal
    top: Tiles  # row t: the variables' part of column t of M
    bottom: Tiles  # row j: the rows' part of column j of M, at the rows' own indices
    diagonal: Reals  # of M
    softness: Reals  # 1 / diagonal, and vast where that is 0
    n_equalities: int
    n_guessed: int  # all of them or none; see `guess.py`
    equalities: Integers
    tie_direction: Reals  # see `Presolved.tie_direction`
    factor: Factor


class Pool(Struct):
    """The rows of a factored problem that a sample has needed so far. Row i is the whole problem's."""

    size: int
    row: Indices  # i, in the order of admission
    place: Indices  # the index t of row i, or 0
    equalities: Indices
    lower: Reals
    upper: Reals
    all_hold: int  # the rows outside the pool did, at `screened`
    screened: Reals
    overflowed: int
    # Formed rows lie in `problem.top`.
    start: Integers
    stop: Integers  # -1 until row i is formed
    n_tiles: int
    most_kept_tiles: int
    own_tiles: int  # of the pooled rows
    most_own_tiles: int
    # Columns lie in `problem.bottom`.
    column_rows: Indices  # how many pooled rows each has been gathered from
    column_tiles: int
    most_column_tiles: int
    # The pair in each spare row, and for each limited carrier a list of its rows, counted from 1.
    n_generated: int
    limited: Indices
    outage: Indices
    latest: Indices
    earlier: Indices
    # Scratch.
    carried: Reals
    worst: Indices
    filled: Indices
    candidates: Indices
    score: Reals
    forming: Indices
    values: Reals
    lanes: Vectors


class State(Struct):
    problem: Problem
    pool: Pool
    lower: Reals
    upper: Reals
    cost: Reals
    shift: Reals  # added to the cost for now, to make the duals feasible or to break their ties
    guess: Reals  # of each equality's multiplier, which is taken off the cost
    warm: int  # `guess` and `first_point` are given, by `warm_start.py`
    first_point: Reals
    p: Reals
    d: Reals
    side: Reals
    dual_sign: Reals  # the sign that d must keep; 0 where any sign will do or d stays 0
    exempt: Reals  # infinite where p is not to be checked against its bounds
    counted: Reals  # the x at which the rows' activities were last computed
    input_size: float  # of the terms that the equalities' levels were summed from
    primal_size: float
    dual_size: float
    price_size: float  # what the duals must be accurate to at the end
    interrupted: int  # set from another thread, to end the work
    pivots: int
    recounted_at: int  # the pivot at which the activities were last summed from nothing
    stalls: int
    shifted: int
    n_parked: int
    parked: Integers  # includes those that have moved on since
    # The tableau.
    size: int
    updates: int  # of its entries, for this sample
    growth: float  # the largest change that a pivot has made since the tableau was built
    residual: float  # in the last rates, beyond a LARGE_BASIS
    stride: int
    tableau: Reals
    index: Integers  # of each slot
    basic: Bytes  # whether each slot is in the basis
    slot: Integers  # of each index, or -1
    # Scratch. `spread` is zero between uses.
    spread: Reals
    rate: Reals
    ratio: Reals
    relaxed: Reals
    gain: Reals
    n_blocking: int
    blocking: Integers
    work: Reals  # five rows of the tableau's length


def compiled_problem(presolved: Presolved, pairs: Pairs | None) -> Problem:
    reduced = presolved.rows
    rows, variables = len(presolved.tie_direction), presolved.hessian.shape[0]
    n = padded(variables)
    count = n + padded(rows)
    explicit = sp.csr_array((0, 0)) if reduced.factored else reduced.matrix
    whole = sp.vstack([_resized(presolved.hessian, n, n), _resized(explicit, count - n, n)], format="csr")
    equalities = n + np.flatnonzero(presolved.tie_direction)
    diagonal = np.pad(presolved.hessian.diagonal(), (0, count - variables))
    curved = np.count_nonzero(diagonal)
    separable = 0 < curved == presolved.hessian.nnz
    # Equalities that share no variable are independent, so each will bind and keep its multiplier.
    disjoint = np.bincount(reduced.equalities.indices, minlength=1).max() <= 1
    return Problem(
        n=n,
        count=count,
        linear=int(not presolved.hessian.nnz),
        separable=int(separable),
        top=tiled(whole),
        bottom=tiled(sp.vstack([sp.csr_array((n, n)), whole[n:]]).T),
        diagonal=diagonal,
        softness=1 / np.maximum(diagonal, 1e-100),
        n_equalities=len(equalities),
        n_guessed=len(equalities)
        if separable and disjoint and curved >= _WORTH_GUESSING * len(equalities)
        else 0,
        equalities=equalities,
        tie_direction=np.pad(presolved.tie_direction, (n, count - n - rows)),
        factor=compiled_factor(reduced, pairs),
    )


def tableau_stride(problem: Problem) -> int:
    """The length of the tableau's rows, which is the largest basis that it can hold."""
    binding = min(problem.n, problem.count - problem.n + problem.factor.n_spare)
    # An odd number of cache lines a row keeps a column from falling into one cache set.
    return padded(min((binding if problem.linear else problem.n) + binding + 2, LARGEST_BASIS)) | WIDTH


def new_state(problem: Problem, varies: bool) -> State:
    """One thread's state. If the problem `varies`, the thread gets matrices of its own to overwrite."""
    if varies:
        problem = problem.replaced(top=problem.top.replaced(), bottom=problem.bottom.replaced())
    count, stride = problem.count + padded(problem.factor.n_spare), tableau_stride(problem)
    by_index = (
        "lower",
        "upper",
        "cost",
        "shift",
        "p",
        "d",
        "side",
        "dual_sign",
        "exempt",
        "counted",
        "parked",
    )
    scratch = ("spread", "rate", "ratio", "relaxed", "gain", "blocking")
    pool = _new_pool(problem)
    return State(
        problem=_own_copy(problem, pool, count) if problem.factor.n_rows else problem,
        pool=pool,
        stride=stride,
        tableau=stride * stride,
        index=stride,
        basic=stride,
        slot=np.full(count, -1),
        work=5 * stride,
        guess=problem.n_equalities,
        first_point=problem.n,
        **dict.fromkeys(by_index + scratch, count),
    )


def _new_pool(problem: Problem) -> Pool:
    factor, n = problem.factor, problem.n
    rows, slots = factor.n_rows + factor.n_spare, factor.n_slots
    return Pool(
        equalities=problem.equalities[: problem.n_equalities] - n,
        stop=np.full(rows, -1),
        n_tiles=problem.top.stop[n - 1],
        most_kept_tiles=problem.top.stop[n - 1] + min(_KEPT_TILES, rows * n // WIDTH),
        most_own_tiles=min(_MOST_TILES, rows * n // WIDTH),
        most_column_tiles=min(_COLUMN_TILES, rows * n // WIDTH) + padded(n + rows) // WIDTH,
        forming=WIDTH,
        **dict.fromkeys(("row", "place", "lower", "upper", "start", "candidates", "score"), rows),
        **dict.fromkeys(("screened", "column_rows", "filled"), n),
        **dict.fromkeys(("limited", "outage", "earlier"), factor.n_spare),
        **dict.fromkeys(("latest", "carried", "worst"), factor.pairs.n_carriers),
        **dict.fromkeys(("values", "lanes"), slots),
    )


def _own_copy(problem: Problem, pool: Pool, count: int) -> Problem:
    """The problem as the solver sees it: room for pooled rows, of which the equalities come first."""
    equalities = problem.n + np.arange(problem.n_equalities)
    tie_direction = np.zeros(count)
    tie_direction[equalities] = problem.tie_direction[problem.equalities[: problem.n_equalities]]
    # Rows are formed eight at a time, so some may lie beyond the last that is admitted.
    top = with_room(problem.top, count, pool.most_kept_tiles + pool.most_own_tiles + 2 * problem.n)
    return problem.replaced(
        top=top,
        bottom=with_room(problem.bottom, problem.n, pool.most_column_tiles),
        diagonal=np.pad(problem.diagonal, (0, count - problem.count)),
        equalities=equalities,
        tie_direction=tie_direction,
        factor=with_spare_rows(problem.factor),
    )


def _resized(matrix: sp.csr_array, rows: int, columns: int) -> sp.csr_array:
    matrix = matrix.copy()
    matrix.resize((rows, columns))
    return matrix


@inlined
def primal_tolerance(s: State) -> float:
    return 2e-13 * max(s.primal_size, s.input_size)


@inlined
def dual_tolerance(s: State) -> float:
    return 1e-13 * s.dual_size


@inlined
def has_decayed(s: State) -> bool:
    """Growth only predicts errors, and the nearly flat directions among shed loads cause it all the time."""
    return s.growth >= MOST_GROWTH and (s.size <= LARGE_BASIS or s.residual > _MOST_RESIDUAL)


@inlined
def rate_noise(s: State) -> float:
    return _NOISE * s.growth if s.size <= LARGE_BASIS else min(_NOISE * s.growth, 10 * s.residual)


@inlined
def worth_going_on(s: State) -> bool:
    """False once the sample has taken so long that a library solver would be quicker, or on Ctrl-C."""
    stopped = s.interrupted or s.pool.overflowed
    return s.pivots < 200 + 20 * s.problem.count and s.updates < _MOST_UPDATES and not stopped


@inlined
def bound(s: State, t: int, side: float) -> float:
    return s.lower[t] if side > 0 else s.upper[t]


@inlined
def activate(s: State, t: int, side: float) -> None:
    """Note that t now stays at a bound. A row's p is left to follow from x."""
    s.side[t] = side
    s.dual_sign[t] = side if s.lower[t] < s.upper[t] else 0.0
    s.exempt[t] = np.inf
    if t < s.problem.n:
        s.p[t] = bound(s, t, side)


@inlined
def release(s: State, t: int) -> None:
    """Note that t is no longer active."""
    s.side[t] = FREE
    s.dual_sign[t] = 0.0
    s.exempt[t] = 0.0
    s.d[t] = 0.0


@inlined
def park(s: State, j: int) -> None:
    """Fix variable j where it is, between its bounds."""
    s.side[j] = PARKED
    s.exempt[j] = np.inf
    if s.n_parked == s.problem.n:  # the list is full of stale entries
        s.n_parked = 0
        for other in range(s.problem.n):
            if s.side[other] == PARKED and other != j:
                s.parked[s.n_parked] = other
                s.n_parked += 1
    s.parked[s.n_parked] = j
    s.n_parked += 1


@inlined
def room(s: State, t: int, direction: float) -> float:
    """How far an active t can move in `direction` before it meets a bound."""
    if s.side[t] == PARKED:
        return direction * (bound(s, t, -direction) - s.p[t])
    return s.upper[t] - s.lower[t]
