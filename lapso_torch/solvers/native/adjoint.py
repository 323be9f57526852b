"""Implicit differentiation of one sample's KKT system on its binding set."""

from lapso_torch.solvers.native.functions import compiled, inlined
from lapso_torch.solvers.native.lanes import WIDTH, lanes_above, load, lowest_bit, magnitude
from lapso_torch.solvers.native.state import FREE, State
from lapso_torch.solvers.native.tableau import refactor, respond, scratch, spread_column
from lapso_torch.solvers.native.tiles import add_row, copy, dot_row, fill
from lapso_torch.solvers.optimality import DERIVATIVE_ROUNDING, DERIVATIVE_TOLERANCE

_MOST_STEPS = 4


@compiled
def differentiate(s: State) -> bool:
    """Turn the gradients for x and d, in `p` and `d`, into those for the binding bounds and the costs.

    They come back in `p` and `cost`. Let ū = (x̄, -ȳ), and let e be d̄ on the active variables and 0 on
    the slack rows. M is symmetric, so the adjoint system asks for the basic e at which r = M·e + ū
    vanishes on the basis. Then c̄ = e, an active variable's bound gets r, and a binding row's gets -e.

    By that symmetry it also turns tangents of the costs, in `p`, and of the binding bounds, in `d`, into
    those of x, in `cost`, and of d, in `p`. False if the system is singular or its residual stays large.
    """
    if not refactor(s, True):
        return False
    n, count, r, e = s.problem.n, s.problem.count, s.spread, s.cost
    copy(s.p, r, n)  # r = x̄
    fill(e, 0, n, 0.0)
    for at in range(0, count, WIDTH):
        weighted = lanes_above(magnitude(load(s.d, at)), 0.0)
        while weighted:
            t = at + lowest_bit(weighted)
            weighted &= weighted - 1
            if t >= n:
                r[t] -= s.d[t]  # -ȳ
            elif s.side[t] != FREE:
                e[t] = s.d[t]
                spread_column(s, t, e[t])  # M·e, for an active variable
    fill(s.p, n, count, 0.0)
    solved = _solve_basis(s)
    copy(r, s.p, n)
    fill(r, 0, count, 0.0)
    return solved


@inlined
def _solve_basis(s: State) -> bool:
    """Iterative refinement, until r passes the twin of `optimality.derivative_holds`. Mostly one step."""
    n, r, e, step = s.problem.n, s.spread, s.cost, scratch(s, 0)
    given = terms = 0.0
    for a in range(s.size):
        given = max(given, abs(r[s.index[a]]))
    for _ in range(_MOST_STEPS):
        respond(s, r, step)
        for a in range(s.size):
            t = s.index[a]
            add_row(s.problem.top, t, step[a], r)
            terms = max(terms, abs(step[a]))  # presolve brought the entries near 1
            if t < n:
                e[t] += step[a]
            else:
                s.p[t] -= step[a]
        allowed, solved = DERIVATIVE_TOLERANCE * given + DERIVATIVE_ROUNDING * terms, True
        for a in range(s.size):
            t = s.index[a]
            if t >= n:
                r[t] = dot_row(s.problem.top, t, e) - s.d[t]
            solved &= abs(r[t]) <= allowed
        if solved:
            return True
    return False
