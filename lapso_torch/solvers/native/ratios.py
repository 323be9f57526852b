"""Harris's two-pass ratio test: of the nearly first to block a step, take the steepest."""

import numpy as np

from lapso_torch.solvers.native.functions import compiled, inlined
from lapso_torch.solvers.native.lanes import (
    ALL_LANES,
    Lanes,
    if_above,
    lanes_above,
    larger,
    largest,
    load,
    lowest_bit,
    magnitude,
    smaller,
    smallest,
    splat,
    store,
    total,
)
from lapso_torch.solvers.native.state import State, rate_noise

_SMALLEST_PIVOT = 1e-9
_SHORTEST = 1e-18  # of the longest step
_BISECTIONS = 16


@inlined
def offer(s: State, at: int, slack: Lanes, speed: Lanes, tolerance: float) -> None:
    """Enter the eight indices from `at`, whose `slack` a unit step uses up at `speed`."""
    noise = _SMALLEST_PIVOT + rate_noise(s)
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
            within = lanes_above(load(s.ratio, at), limit) ^ ALL_LANES
            while within:
                t = at + lowest_bit(within)
                within &= within - 1
                if abs(s.rate[t]) > steepest:
                    best, steepest = t, abs(s.rate[t])
    return best


@compiled
def safe_length(s: State, shortfall: float) -> float:
    """A step so short that flipping all that block before it closes less than `shortfall`."""
    n, finite = s.problem.n, splat(0.0)
    for k in range(s.n_blocking):
        at = s.blocking[k]
        gain = (load(s.upper, at) - load(s.lower, at)) * magnitude(load(s.rate, at))
        store(s.gain, at, gain if at < n else splat(np.inf))
        finite = larger(if_above(np.inf, load(s.ratio, at), load(s.ratio, at), 0.0), finite)
    length, high = 0.0, largest(finite)
    low = _SHORTEST * high
    for _ in range(_BISECTIONS):
        middle, gain = np.sqrt(low) * np.sqrt(high), splat(0.0)
        for k in range(s.n_blocking):
            gain += if_above(middle, load(s.ratio, s.blocking[k]), load(s.gain, s.blocking[k]), 0.0)
        if total(gain) < shortfall:
            low = length = middle
        else:
            high = middle
    return length


@inlined
def withdraw(s: State, t: int) -> None:
    s.ratio[t] = s.relaxed[t] = np.inf
