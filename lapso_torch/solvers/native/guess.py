"""A head start for separable QPs: each equality's multiplier, as it would be if there were no other rows.

From a multiplier of 0 the dual step meets every breakpoint of every variable on its way, at a pivot each.
Bisection passes them at once. Taking y·(row) off the costs changes nothing but that row's multiplier, by
y, so the solver needs to know nothing of the guess, and any guess is valid.
"""

import numpy as np

from lapso_torch.solvers.native.functions import compiled, inlined
from lapso_torch.solvers.native.lanes import if_above, larger, largest, load, magnitude, smaller, splat, total
from lapso_torch.solvers.native.state import State
from lapso_torch.solvers.native.tiles import add_row

_SHRINKS = (2.0**-16, 2.0**-8, 2.0**-4, 2.0**-2)
_BISECTIONS = 13
_CLEARLY = 1e-9  # short of the level, so that kinks and ties are left to the dual step


@compiled
def guess_multipliers(s: State) -> None:
    """Fill `guess`, unless a warm start has, and take those multiples of the equalities off the costs."""
    problem = s.problem
    if s.warm:
        for k in range(problem.n_equalities):
            add_row(problem.top, problem.equalities[k], -s.guess[k], s.cost)
        return
    for k in range(problem.n_guessed):
        t = problem.equalities[k]
        gap, margin = s.lower[t] - _activity(s, t, 0.0), _CLEARLY * max(s.input_size, abs(s.lower[t]))
        direction, guess = np.sign(gap), 0.0
        if abs(gap) > margin:
            step = direction * _last_breakpoint(s, t)
            for shrink in _SHRINKS:  # the price's magnitude comes first, as penalties lie far above it
                if direction * (s.lower[t] - _activity(s, t, step * shrink)) <= margin:
                    step *= shrink
            for _ in range(_BISECTIONS + min(problem.n // 512, 8)):
                step *= 0.5
                if direction * (s.lower[t] - _activity(s, t, guess + step)) > margin:
                    guess += step
            add_row(problem.top, t, -guess, s.cost)
        s.guess[k] = guess


@inlined
def restore_multipliers(s: State) -> None:
    for k in range(s.problem.n_equalities if s.warm else s.problem.n_guessed):
        s.d[s.problem.equalities[k]] += s.guess[k]


@inlined
def _activity(s: State, t: int, multiplier: float) -> float:
    """Of row t, with each variable where its own cost and that multiplier put it."""
    row, sums = s.problem.top, splat(0.0)
    for tile in range(row.start[t], row.stop[t]):
        at, entry = row.column[tile], row.value[tile]
        wish = (multiplier * entry - load(s.cost, at)) * load(s.problem.softness, at)
        sums += entry * smaller(larger(wish, load(s.lower, at)), load(s.upper, at))
    return total(sums)


@inlined
def _last_breakpoint(s: State, t: int) -> float:
    """No larger multiplier of row t brings a variable to a bound, or takes one off it."""
    row, last = s.problem.top, splat(0.0)
    for tile in range(row.start[t], row.stop[t]):
        at = row.column[tile]
        lower, upper = magnitude(load(s.lower, at)), magnitude(load(s.upper, at))
        reach = larger(if_above(np.inf, lower, lower, 0.0), if_above(np.inf, upper, upper, 0.0))
        price = magnitude(load(s.cost, at)) + load(s.problem.diagonal, at) * reach
        multiplier = price / magnitude(row.value[tile])
        last = larger(if_above(np.inf, multiplier, multiplier, 0.0), last)
    return largest(last)
