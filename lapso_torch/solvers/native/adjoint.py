"""Implicit differentiation of one sample's KKT system on its binding set."""

from lapso_torch.solvers.native.functions import compiled
from lapso_torch.solvers.native.lanes import WIDTH, lanes_above, load, lowest_bit, magnitude
from lapso_torch.solvers.native.state import FREE, State
from lapso_torch.solvers.native.tableau import refactor, respond, scratch, spread_column
from lapso_torch.solvers.native.tiles import add_row, copy, fill


@compiled
def differentiate(s: State) -> bool:
    """Turn the gradients by x and d, in `p` and `d`, into those by the binding bounds and the costs.

    They come back in `p` and `cost`. Let ū = (x̄, -ȳ), and let e be d̄ on the held variables and 0 on
    the slack rows. M is symmetric, so the adjoint system asks for the members' e at which r = M·e + ū
    vanishes on the members. Then c̄ = e, a held variable's bound gets r, and a binding row's gets -e.
    """
    if not refactor(s, True):
        return False
    n, count, r, e = s.problem.n, s.problem.count, s.spread, s.cost
    copy(s.p, r, n)
    fill(e, 0, n, 0.0)
    for at in range(0, count, WIDTH):
        weighted = lanes_above(magnitude(load(s.d, at)), 0.0)
        while weighted:
            t = at + lowest_bit(weighted)
            weighted &= weighted - 1
            if t >= n:
                r[t] -= s.d[t]
            elif s.side[t] != FREE:
                e[t] = s.d[t]
                spread_column(s, t, e[t])
    solution = scratch(s, 0)
    respond(s, r, solution)
    fill(s.p, n, count, 0.0)
    for a in range(s.size):
        t = s.index[a]
        add_row(s.problem.top, t, solution[a], r)
        if t < n:
            e[t] = solution[a]
        else:
            s.p[t] = -solution[a]
    copy(r, s.p, n)
    fill(r, 0, count, 0.0)
    return True
