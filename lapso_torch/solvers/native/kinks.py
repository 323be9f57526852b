"""At a kink of a QP, choosing the piece on which the equalities' right-hand sides rise.

An LP's dual step does so as it flips bounds. A QP's may leave a variable free that has just met its bound,
and so give the gradient for one unit less: at night, one that asks for a higher forecast.
"""

from lapso_torch.solvers.native.dual import BROKE_DOWN, DONE, NOTHING_MOVES, enforce
from lapso_torch.solvers.native.functions import compiled, inlined
from lapso_torch.solvers.native.state import PARKED, State, primal_tolerance, release
from lapso_torch.solvers.native.tableau import curvature, energy_of_move, pivot, row_of, track, untrack

_MOVES = 1e-9
_ROUNDING = 1e-15
_LOOSER = 100  # than the solver's tolerance, as the data may carry the rounding of an earlier stage


@compiled
def break_ties(s: State) -> int:
    """Make active each free variable that is at a bound which that rise would push it through."""
    outcome, a = _release_curved(s), 0
    if outcome == BROKE_DOWN:
        return BROKE_DOWN
    s.input_size = _LOOSER * max(s.input_size, s.primal_size)
    for _ in range(20 * s.size):
        if a >= s.size:
            break
        side = _pushed_through(s, a)
        step = enforce(s, s.index[a], side, 0.0) if side else NOTHING_MOVES
        if step == BROKE_DOWN:
            return BROKE_DOWN
        outcome, a = (DONE, 0) if step == DONE else (outcome, a + 1)
    return outcome


@inlined
def _release_curved(s: State) -> int:
    """Free each variable that is parked at its optimum by chance, as its derivative is not zero.

    A curvature too slight to pivot on, yet more than rounding, needs the library solvers.
    """
    outcome = NOTHING_MOVES
    for k in range(s.n_parked):
        j = s.parked[k]
        if s.side[j] != PARKED:
            continue
        a = track(s, j)
        if a < 0:
            return BROKE_DOWN
        if curvature(s, a) > 0:
            pivot(s, a, a)
            release(s, j)
            outcome = DONE
        else:
            energy, length = energy_of_move(s, a)
            if energy > _ROUNDING * length:
                return BROKE_DOWN
        untrack(s, j)
    return outcome


@inlined
def _pushed_through(s: State, a: int) -> float:
    """The side of that bound for the free variable in slot a, or 0."""
    problem, j, tolerance = s.problem, s.index[a], primal_tolerance(s)
    if j >= problem.n or min(s.p[j] - s.lower[j], s.upper[j] - s.p[j]) > tolerance:
        return 0.0
    rise = 0.0
    for k in range(problem.n_equalities):
        t = problem.equalities[k]
        if s.slot[t] >= 0:
            rise -= problem.tie_direction[t] * row_of(s, a)[s.slot[t]]
    if rise < -_MOVES and s.p[j] - s.lower[j] <= tolerance:
        return 1.0
    return -1.0 if rise > _MOVES and s.upper[j] - s.p[j] <= tolerance else 0.0
