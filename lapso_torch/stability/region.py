"""The stable outputs of a given commitment, as a polytope of cuts."""

import warnings

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linprog
from scipy.spatial import HalfspaceIntersection

from lapso_torch.errors import InputError
from lapso_torch.grid import Grid
from lapso_torch.grid.tables import Floats
from lapso_torch.stability.cuts import Cuts, gscr_cuts
from lapso_torch.stability.strength import check_limit, distinct_commitments, gscr

MAX_PROVED_PLANTS = 6  # beyond this a polytope has too many vertices to visit
_MAX_CUTS = 400  # for one commitment
_PROBES = 24  # outputs tried in a round, where vertices cannot be listed
_SAFETY = 1e-7  # share of the limit that covers a solver's tolerance


def gscr_region(grid: Grid, commitment: ArrayLike | None, limit: float, *, tolerance: float = 0.005) -> Cuts:
    """Describe the stable outputs at a fixed commitment by cuts.

    The cuts allow every output whose gSCR is at least `limit`·(1 + `tolerance`). With up to six plants they
    provably allow none within capacity whose gSCR is below `limit`: 1/gSCR is convex, and cuts are added
    until every vertex is stable. With more plants they are added until a seeded search finds no unstable
    optimum, and a warning says that this is no proof.

    Args:
        grid: from `load_grid`.
        commitment: (generators,) or (hours, generators), or None for every unit.
        limit: the least gSCR.
        tolerance: the share of the limit by which the cuts may be too cautious.

    Returns:
        The cuts. There are none if full output is stable.

    Raises:
        InputError: if a plant has no unit on in its island, or the tolerance needs too many cuts.
    """
    limit = check_limit(limit)
    if not 1e-5 <= tolerance <= 1:
        raise InputError(f"tolerance is a share of the limit from 1e-5 to 1, such as 0.005; got {tolerance}.")
    capacity, target = grid.renewables.capacity, limit * (1 + tolerance)
    patterns = distinct_commitments(grid, commitment)
    cuts = gscr_cuts(grid, patterns, capacity, target, below=limit * (1 + _SAFETY))
    for on in patterns[np.unique(cuts.point)]:
        cuts = _refined(grid, on, cuts, limit * (1 + _SAFETY), target)
    if len(cuts) and np.count_nonzero(capacity) > MAX_PROVED_PLANTS:
        warnings.warn(
            f"With more than {MAX_PROVED_PLANTS} plants the cuts may allow a gSCR a little below {limit:g}. "
            "Check what is decided with unstable_rates.",
            stacklevel=2,
        )
    return cuts


def _refined(grid: Grid, on: Floats, cuts: Cuts, limit: float, target: float) -> Cuts:
    capacity, rng, most = grid.renewables.capacity, np.random.default_rng(0), len(cuts) + _MAX_CUTS
    proved = np.count_nonzero(capacity) <= MAX_PROVED_PLANTS
    while len(cuts) < most:
        room = cuts.constant + cuts.support @ on
        points = _vertices(cuts.weights, room, capacity) if proved else _optima(grid, cuts.weights, room, rng)
        ratio = gscr(grid, on, points).numpy()
        if ratio.min() >= limit:
            return cuts
        weakest = [ratio.argmin()] if proved else np.flatnonzero(ratio < limit)
        cuts += gscr_cuts(grid, on, points[weakest], target)
    raise InputError(
        f"{_MAX_CUTS} cuts do not bring the region within its tolerance. Raise tolerance, or use an "
        "input-convex assessor."
    )


def _vertices(weights: Floats, room: Floats, capacity: Floats) -> Floats:
    """Those of {0 ≤ p ≤ capacity, weights·p ≤ room}, (vertices, plants)."""
    built = capacity > 0
    rows, count = weights[:, built] * capacity[built] / room[:, None], int(built.sum())
    reach = min(1, 1 / rows.sum(axis=1).max())  # of equal shares of capacity
    shares = np.array([[reach]])
    if count > 1:  # Qhull needs two dimensions
        normals = np.vstack([rows, np.eye(count), -np.eye(count)])
        offsets = np.append(-np.ones(len(rows) + count), np.zeros(count))
        inside = np.full(count, reach / 2)
        shares = HalfspaceIntersection(np.column_stack([normals, offsets]), inside).intersections
    return shares.clip(0, 1) @ np.diag(capacity)[built]


def _optima(grid: Grid, weights: Floats, room: Floats, rng: np.random.Generator) -> Floats:
    """What is left of random outputs after the cheapest curtailment, (probes, plants)."""
    plants = grid.renewables
    shares = np.minimum(rng.uniform(0.3, 1.6, (_PROBES, 1)) * rng.uniform(0.3, 1, (_PROBES, len(plants))), 1)
    bounds = (np.column_stack([0 * most, most]) for most in shares * plants.capacity)
    return np.array([linprog(-1 - plants.c_curtail, weights, room, bounds=each).x for each in bounds])
