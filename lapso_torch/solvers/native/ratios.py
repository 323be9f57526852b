"""Harris's two-pass ratio test: of the nearly first to block a step, take the steepest."""

import numpy as np

from lapso_torch.solvers.native.functions import compiled, inlined
from lapso_torch.solvers.native.lanes import (
    WIDTH,
    Lanes,
    if_above,
    lanes_above,
    larger,
    load,
    lowest_bit,
    smaller,
    smallest,
    splat,
    store,
)
from lapso_torch.solvers.native.state import State

_SMALLEST_PIVOT = 1e-9
_NOISE = 2e-14  # in the rates, for each unit of growth in the tableau


@inlined
def offer(s: State, at: int, slack: Lanes, speed: Lanes, tolerance: float) -> None:
    """Enter the eight indices from `at`, whose `slack` a unit step uses up at `speed`."""
    noise = _SMALLEST_PIVOT + _NOISE * s.growth
    if lanes_above(speed, noise):
        pace = 1.0 / speed
        ratio = larger(slack, 0.0) * pace
        store(s.ratio, at, if_above(speed, noise, ratio, np.inf))
        store(s.relaxed, at, if_above(speed, noise, ratio + tolerance * pace, np.inf))
        s.blocking[s.n_blocking] = at
        s.n_blocking += 1


@compiled
def first_to_block(s: State) -> int:
    """The index that ends the step, at length `s.ratio[index]`; -1 if none does."""
    reach = splat(np.inf)
    for k in range(s.n_blocking):
        reach = smaller(load(s.relaxed, s.blocking[k]), reach)
    limit = smallest(reach)
    best, steepest = -1, 0.0
    if limit < np.inf:
        for k in range(s.n_blocking):
            at = s.blocking[k]
            within = lanes_above(load(s.ratio, at), limit) ^ (2**WIDTH - 1)
            while within:
                t = at + lowest_bit(within)
                within &= within - 1
                if abs(s.rate[t]) > steepest:
                    best, steepest = t, abs(s.rate[t])
    return best


@inlined
def withdraw(s: State, t: int) -> None:
    s.ratio[t] = s.relaxed[t] = np.inf
