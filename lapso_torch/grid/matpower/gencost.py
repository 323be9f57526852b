"""MATPOWER's table of costs, as the cost columns and the segments of a grid."""

import numpy as np

from lapso_torch.errors import InputError
from lapso_torch.grid.tables import Columns, Flags, Floats

PIECEWISE, POLYNOMIAL = 1, 2
# Published curves are rounded, which can dent a straight stretch by about this share of the cost.
_ROUNDING = 1e-6


def read_gencost(
    gencost: Floats, in_service: Flags, notes: list[str], noun: str = "Generator", table: str = "gencost"
) -> tuple[Columns, Columns]:
    """Convert rows of (model, startup, shutdown, n, ...) to cost columns and a table of segments."""
    count = len(in_service)
    if len(gencost) not in (count, 2 * count):  # a second block of rows prices reactive power
        raise InputError(f"gencost has {len(gencost)} rows for {count} generators. Give one row for each.")
    polynomials = np.zeros((count, 3))
    segments = [np.zeros((0, 3))]
    for unit, row in enumerate(gencost[:count]):
        try:
            if row[0] == PIECEWISE:
                lines = _lines_through(_parameters(row, 2).reshape(-1, 2))
                segments.append(np.column_stack([np.full(len(lines), unit), lines]))
            elif row[0] == POLYNOMIAL:
                polynomials[unit] = _quadratic(_parameters(row, 1))
            else:
                raise InputError(f"has model {row[0]:g}. Use 1 (piecewise linear) or 2 (polynomial).")
        except InputError as error:
            if in_service[unit]:
                raise InputError(f"{noun} row {unit + 1}: its {table} row {error}") from None
            notes.append(f"{noun} row {unit + 1} is out of service, and its unusable cost is read as 0.")
    costs = dict(zip(("c2", "c1", "no_load"), polynomials.T, strict=True))
    costs |= {"startup": gencost[:count, 1], "shutdown": gencost[:count, 2]}
    generator, slope, intercept = np.concatenate(segments).T
    return costs, {"generator": generator.astype(int), "slope": slope, "intercept": intercept}


def _parameters(row: Floats, numbers_each: int) -> Floats:
    if not (0 <= row[3] < np.inf and row[3] % 1 == 0):
        raise InputError(f"has NCOST {row[3]:g}, which is not a count.")
    needed = int(row[3]) * numbers_each
    values = row[4 : 4 + needed]
    if np.isfinite(values).sum() < needed:
        raise InputError(f"needs {needed} numbers after NCOST and has {np.isfinite(values).sum()}.")
    return values


def _quadratic(coefficients: Floats) -> Floats:
    """Return (c2, c1, c0) from coefficients that start at the highest power."""
    padded = np.concatenate([np.zeros(3), coefficients])
    if padded[:-3].any():
        raise InputError("is a polynomial above degree 2. Give a quadratic or a piecewise-linear curve.")
    if padded[-3] < 0:
        raise InputError(f"is concave (c2 = {padded[-3]:g}). Dispatch needs convex costs.")
    return padded[-3:]


def _lines_through(points: Floats) -> Floats:
    """Return the slope and intercept between successive (MW, cost) points, (segments, 2)."""
    power, cost = points.T
    if len(points) < 2 or (np.diff(power) <= 0).any():
        raise InputError("needs two or more points, in strictly rising order of MW.")
    slope = np.diff(cost) / np.diff(power)
    intercept = cost[:-1] - slope * power[:-1]
    dent = (np.outer(power, slope) + intercept).max(axis=1) - cost
    if dent.max() > _ROUNDING * np.abs(cost).max():
        raise InputError("is concave in part: its slope falls. Dispatch needs convex costs.")
    return np.column_stack([slope, intercept])
