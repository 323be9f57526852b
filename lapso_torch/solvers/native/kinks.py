"""At a kink of a QP, choosing the piece on which the equalities' right-hand sides rise.

An LP's dual step does so as it flips bounds. A QP's may leave a variable free that has just met its bound,
and so give the gradient for one unit less: at night, one that asks for a higher forecast.
"""

from lapso_torch.solvers.native.dual import BROKE_DOWN, DONE, NOTHING_MOVES, enforce
from lapso_torch.solvers.native.functions import compiled, inlined
from lapso_torch.solvers.native.state import State, primal_tolerance
from lapso_torch.solvers.native.tableau import row_of

_MOVES = 1e-9
_LOOSER = 100  # than the solver's tolerance, as the data may carry the rounding of an earlier stage


@compiled
def lean(s: State) -> int:
    """Hold each free variable that is at a bound which that rise would push it through."""
    outcome, a = NOTHING_MOVES, 0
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
def _pushed_through(s: State, a: int) -> float:
    """The side of that bound for the member in slot a, or 0."""
    problem, j, tolerance = s.problem, s.index[a], primal_tolerance(s)
    if j >= problem.n or min(s.p[j] - s.lower[j], s.upper[j] - s.p[j]) > tolerance:
        return 0.0
    rise = 0.0
    for k in range(problem.n_equalities):
        t = problem.equalities[k]
        if s.slot[t] >= 0:
            rise -= problem.leans[t] * row_of(s, a)[s.slot[t]]
    if rise < -_MOVES and s.p[j] - s.lower[j] <= tolerance:
        return 1.0
    return -1.0 if rise > _MOVES and s.upper[j] - s.p[j] <= tolerance else 0.0
