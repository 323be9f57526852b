"""Changing costs for a while, so that the dual step can run, and changing them back."""

from lapso_torch.solvers.native.functions import compiled, inlined
from lapso_torch.solvers.native.pricing import scatter
from lapso_torch.solvers.native.state import FREE, PARKED, State, dual_tolerance, park
from lapso_torch.solvers.native.tableau import curvature, pivot, untrack

_STIFF = 1e-7  # a free variable that responds less than this to its cost is left free


@inlined
def set_reduced_cost(s: State, j: int, wanted: float) -> None:
    if wanted != s.d[j]:
        s.shift[j] += wanted - s.d[j]
        s.d[j] = wanted
        s.shifted = 1


@compiled
def shift_costs(s: State, perturbation: float) -> None:
    """Give every active variable's dual its sign, and part ties by `perturbation`."""
    tolerance = dual_tolerance(s)
    typical = 1e-3 * s.dual_size if s.dual_size > 0 else 1.0
    for j in range(s.problem.n):
        if s.side[j] == PARKED:
            set_reduced_cost(s, j, 0.0)
        elif s.dual_sign[j] * s.d[j] < -tolerance:
            set_reduced_cost(s, j, -scatter(j) * s.d[j])
        elif perturbation:
            size = perturbation * scatter(j + s.pivots) * (abs(s.cost[j]) + typical)
            set_reduced_cost(s, j, s.d[j] + s.dual_sign[j] * size)
    s.stalls = 0


@compiled
def restore_costs(s: State) -> int:
    """Take shifts back until one would move a free variable, perhaps out of bounds.

    That variable is parked and returned, for a primal step to move it. -1 once no shift is left.
    """
    s.stalls = 0
    for j in range(s.problem.n):
        shift, a = s.shift[j], s.slot[j]
        s.shift[j] = 0.0
        if s.side[j] == FREE and abs(shift) > dual_tolerance(s) and curvature(s, a) > _STIFF:
            pivot(s, a, a)
            untrack(s, j)
            park(s, j)
            s.d[j] = -shift
            return j
    s.shifted = 0
    return -1
