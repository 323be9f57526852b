"""Interval propagation through the KKT conditions. Compiled, as it runs for thousands of cases.

Each step keeps every optimal x, with at least one of its multiplier vectors. A case with no solution is
*refuted*.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from lapso_torch.exact.kkt.system import KktSystem

ZERO = 1e-9  # what is smaller counts as 0
MARGIN = 1e-7  # "more than t" is taken as "t + MARGIN or more", which is the solvers' own tolerance
_ROUNDING = 1e-15
_PROGRESS = 1e-3  # a bound that moves less than this share of its interval wakes no other row
_MOST_SWEEPS = 60


def _compiled(**options: Any) -> Callable[[Any], Any]:
    def decorate(function: Any) -> Any:
        try:
            return njit(cache=True, **options)(function)
        except (RuntimeError, OSError):  # no folder for the cache is writable
            return njit(**options)(function)

    return decorate


class Rules(NamedTuple):
    """A `KktSystem` as plain arrays: its matrix by row and by column, and each limit's columns."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    column_starts: np.ndarray
    rows: np.ndarray
    slack: np.ndarray
    multiplier: np.ndarray
    net: np.ndarray
    side: np.ndarray

    @classmethod
    def of(cls, system: KktSystem) -> "Rules":
        by_row, by_column, at = system.matrix, system.matrix.tocsc(), system.columns
        limits = np.arange(len(system.side))
        starts, columns, column_starts, rows, slack, multiplier, net = (
            np.asarray(part, dtype=np.int64)
            for part in (
                *(by_row.indptr, by_row.indices, by_column.indptr, by_column.indices),
                *(at.slack.start + limits, at.multiplier.start + limits, at.net.start + system.target),
            )
        )
        return cls(starts, columns, by_row.data, column_starts, rows, slack, multiplier, net, system.side)


@_compiled(nogil=True)
def propagate_all(rules: Rules, lower: np.ndarray, upper: np.ndarray, probed: np.ndarray) -> np.ndarray:
    """Tighten each case, a row of `lower` and `upper`, in place. Return which cases were not refuted.

    Each limit in `probed` is also tried with its multiplier zero and positive; what both imply is kept.
    """
    alive = np.zeros(len(lower), dtype=np.bool_)
    awake = np.zeros(len(rules.starts) - 1, dtype=np.bool_)
    for case in range(len(lower)):
        awake[:] = True
        alive[case] = _propagate(rules, lower[case], upper[case], awake)
        for limit in probed:
            alive[case] = alive[case] and _probe(rules, lower[case], upper[case], awake, limit)
    return alive


@_compiled()
def _probe(rules: Rules, lower: np.ndarray, upper: np.ndarray, awake: np.ndarray, limit: int) -> bool:
    z = rules.multiplier[limit]
    if upper[z] <= ZERO or lower[z] > ZERO or upper[rules.slack[limit]] <= ZERO:
        return True
    idle_lower, idle_upper = lower.copy(), upper.copy()
    awake[:] = False
    idle = _narrow(rules, idle_lower, idle_upper, awake, z, 0.0, 0.0)
    idle = idle and _propagate(rules, idle_lower, idle_upper, awake)
    awake[:] = False
    binding = _narrow(rules, lower, upper, awake, z, min(MARGIN, upper[z]), np.inf)
    binding = binding and _propagate(rules, lower, upper, awake)
    if idle:
        for j in range(len(lower)):
            lower[j] = min(lower[j], idle_lower[j]) if binding else idle_lower[j]
            upper[j] = max(upper[j], idle_upper[j]) if binding else idle_upper[j]
    return idle or binding


@_compiled()
def _propagate(rules: Rules, lower: np.ndarray, upper: np.ndarray, awake: np.ndarray) -> bool:
    for _ in range(_MOST_SWEEPS):
        for row in range(len(awake)):
            if awake[row]:
                awake[row] = False
                if not _use_row(rules, lower, upper, awake, row):
                    return False
        for limit in range(len(rules.side)):
            s, z, y = rules.slack[limit], rules.multiplier[limit], rules.net[limit]
            # Opposite limits never need multipliers both: taking the same off each changes nothing.
            most = max(upper[y] if rules.side[limit] > 0 else -lower[y], 0.0)
            if lower[s] > ZERO:
                most = 0.0
            if most < upper[z] and not _narrow(rules, lower, upper, awake, z, 0.0, most):
                return False
            if lower[z] > ZERO and upper[s] > 0 and not _narrow(rules, lower, upper, awake, s, 0.0, 0.0):
                return False
        if not awake.any():
            break
    return True


@_compiled()
def _use_row(rules: Rules, lower: np.ndarray, upper: np.ndarray, awake: np.ndarray, row: int) -> bool:
    """Each term of Σ a·v = 0 lies between −(the others' most) and −(the others' least)."""
    least = most = size = 0.0  # of the finite ends
    bottomless = topless = 0
    for entry in range(rules.starts[row], rules.starts[row + 1]):
        low, high = _term(rules, lower, upper, entry)
        if low == -np.inf:
            bottomless += 1
        else:
            least, size = least + low, size + abs(low)
        if high == np.inf:
            topless += 1
        else:
            most, size = most + high, size + abs(high)
    for entry in range(rules.starts[row], rules.starts[row + 1]):
        low, high = _term(rules, lower, upper, entry)
        floor = -_rest(most, high, topless, np.inf) - _ROUNDING * size
        ceiling = -_rest(least, low, bottomless, -np.inf) + _ROUNDING * size
        if floor > low or ceiling < high:
            a = rules.values[entry]
            if floor > high + ZERO * (1 + size) or ceiling < low - ZERO * (1 + size):
                return False
            floor, ceiling = min(floor, high), max(ceiling, low)
            first, last = (floor / a, ceiling / a) if a > 0 else (ceiling / a, floor / a)
            _narrow(rules, lower, upper, awake, rules.columns[entry], first, last)
    return True


@_compiled(inline="always")
def _term(rules: Rules, lower: np.ndarray, upper: np.ndarray, entry: int) -> tuple[float, float]:
    a, j = rules.values[entry], rules.columns[entry]
    return (a * lower[j], a * upper[j]) if a > 0 else (a * upper[j], a * lower[j])


@_compiled(inline="always")
def _rest(finite: float, own: float, infinite_terms: int, infinity: float) -> float:
    if own == infinity:
        return finite if infinite_terms == 1 else infinity
    return finite - own if infinite_terms == 0 else infinity


@_compiled(inline="always")
def _narrow(
    rules: Rules, lower: np.ndarray, upper: np.ndarray, awake: np.ndarray, j: int, low: float, high: float
) -> bool:
    """Intersect unknown j's interval with [low, high], and wake its rows if that was worth it."""
    was_low, was_high = lower[j], upper[j]
    if low > was_high + ZERO or high < was_low - ZERO:
        return False
    low, high = min(max(low, was_low), was_high), max(min(high, was_high), was_low)
    lower[j], upper[j] = low, high
    width = high - low if high - low < np.inf else 1.0
    step = _PROGRESS * width + ZERO
    crossed = (was_low <= ZERO < low) or (high < -ZERO <= was_high)
    if crossed or low > was_low + step or high < was_high - step:
        for entry in range(rules.column_starts[j], rules.column_starts[j + 1]):
            awake[rules.rows[entry]] = True
    return True
