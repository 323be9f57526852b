"""The exact reference: the cheapest solution whose true gSCR meets the limit, with no extra binaries."""

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from lapso_torch.exact import MilpReport, MilpSettings
from lapso_torch.exact.milp.outer import solve_schedule
from lapso_torch.exact.milp.problems import check_problem, constrained, is_binary
from lapso_torch.exact.milp.search import PeriodCuts, Search
from lapso_torch.exact.milp.settings import Clock
from lapso_torch.grid import Grid
from lapso_torch.grid.tables import Floats, Ints
from lapso_torch.operations.arguments import checked_grid
from lapso_torch.operations.commitment.schedule import bus_angles
from lapso_torch.stability.cuts import Cuts, gscr_cuts
from lapso_torch.stability.expressions import hourly, hourly_available
from lapso_torch.stability.hull import hull_of_cuts
from lapso_torch.stability.strength import check_limit, every_commitment, gscr

OVERSHOOT = 1e-5  # cuts aim this share above the limit, so that finitely many of them reach it
_ENUMERATED_UNITS = 7  # up to here, every commitment gives a first cut
_FIRST_GAP = 0.02
_SLIVER = 1e-3  # of a unit, where the commitment may be fractional


def solve_with_gscr(
    problem: cp.Problem,
    grid: Grid,
    commitment: ArrayLike | cp.Expression,
    renewable: ArrayLike | cp.Expression,
    limit: float,
    settings: MilpSettings | None = None,
    *,
    available: ArrayLike | None = None,
) -> MilpReport:
    """Solve a problem with gSCR ≥ `limit` in every hour, and leave the solution in its variables.

    Args:
        problem: any cvxpy problem that `solve_milp` takes.
        grid: from `load_grid`.
        commitment: an array or an affine expression, (hours, generators).
        renewable: the net output in MW, likewise, (hours, plants).
        limit: the least gSCR.
        settings: the solver and its limits. The solves that give a first solution may overrun the time limit.
        available: optional numbers. `renewable` is then limited to from 0 to them, and the search is shorter.

    Returns:
        The report. Any solution meets the limit, also at a time limit.

    Raises:
        InputError: for shapes that do not fit the grid, or a limit that is not positive.
    """
    clock = Clock(settings)
    check_problem(problem)
    checked_grid(grid)
    on, output = hourly(commitment, renewable, (len(grid.generators), len(grid.renewables)))
    most = hourly_available(grid.renewables.capacity if available is None else available, output.shape)
    criterion = _Strength(grid, check_limit(limit), most if available is not None and is_binary(on) else None)
    small = len(grid.generators) <= _ENUMERATED_UNITS
    patterns = every_commitment(len(grid.generators)) if small else _merit_order(grid)
    below = np.inf if available is None else criterion.target  # other cuts cannot bind within `available`
    first = gscr_cuts(grid, patterns[:, None], most, criterion.target, below=below)
    # With no unit on, gSCR is 0 even at night, which no cut says.
    rows: list[cp.Constraint] = [
        on @ grid.generators.in_service.astype(float) >= (1 if is_binary(on) else _SLIVER)
    ]
    if available is not None:
        rows += hull_of_cuts(first, on, output, most) if small and is_binary(on) else []
        rows += [output >= 0, output <= most]
    cuts = [criterion.in_hours(first, first.point % len(most))]
    search = Search(constrained(problem, rows), on, clock, output, criterion, cuts)
    return solve_schedule(search, bus_angles(problem), first_gap=0.0 if small else _FIRST_GAP)


def _merit_order(grid: Grid, count: int = 6) -> Floats:
    """Commitments of the cheapest few units, of a few more, and so on up to all."""
    units = grid.generators
    rank = np.argsort(np.argsort(units.c1 + units.no_load / np.maximum(units.pmax, 1e-9)))
    return (rank < np.linspace(0, len(units), count + 1)[1:, None]).astype(float)


class _Strength:
    """The `Criterion` gSCR ≥ `limit`. `most` is the greatest output, if the commitment is binary."""

    def __init__(self, grid: Grid, limit: float, most: Floats | None) -> None:
        self._grid, self._limit, self._most = grid, limit, most
        self.target = limit * (1 + OVERSHOOT)
        self._last: tuple[Floats, Floats] | None = None  # the hours that were last rated, and their gSCR

    def cuts(self, switches: Floats, levels: Floats, tolerance: float) -> PeriodCuts | None:
        # The limit is raised by a sliver, so that rounding the schedule cannot take it below.
        levels, least = _without_noise(levels), self._limit * (1 + OVERSHOOT / 100 - tolerance)
        hours = np.flatnonzero(self._ratios(switches, levels) < least)
        if not hours.size:
            return None
        # Modes that are nearly too weak would be the next to break.
        found = gscr_cuts(
            self._grid, switches[hours], levels[hours], self.target, modes=4, below=1.02 * self.target
        )
        return self.in_hours(found, hours[found.point])

    def in_hours(self, cuts: Cuts, hours: Ints) -> PeriodCuts:
        support = cuts.support
        if self._most is not None:
            # A unit that meets the cut alone, at full output, still does with a smaller coefficient.
            needed = (cuts.weights * self._most[hours]).sum(axis=1) - cuts.constant
            support = np.minimum(support, np.maximum(needed, 0)[:, None])
        return PeriodCuts(hours, np.hstack([-support, cuts.weights]), cuts.constant)

    def safe_levels(self, switches: Floats, levels: Floats) -> Floats:
        # gSCR is inversely proportional to a common scale on the outputs, and falls with each.
        levels = _without_noise(levels)
        return levels * np.minimum(self._ratios(switches, levels) / self.target, 1)[:, None]

    def _ratios(self, on: Floats, output: Floats) -> Floats:
        """Each hour's gSCR. Most hours of a search's point are as they were in the one before."""
        hours = np.hstack([on, output])
        earlier, ratios = self._last or (np.full(hours.shape, np.inf), np.zeros(len(hours)))
        if (changed := np.abs(hours - earlier).max(axis=1) > 1e-10).any():
            ratios[changed] = gscr(self._grid, on[changed], output[changed]).numpy()
        self._last = np.where(changed[:, None], hours, earlier), ratios
        return ratios


def _without_noise(output: Floats) -> Floats:
    return np.where(np.abs(output) < 1e-7, 0, output)
