"""The exact reference: the cheapest solution whose true gSCR meets the limit, with no extra binaries."""

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from lapso_torch.exact import MilpReport, MilpSettings
from lapso_torch.exact.milp.problems import check_problem, constrained
from lapso_torch.exact.milp.settings import Clock
from lapso_torch.grid import Grid
from lapso_torch.grid.tables import Flags, Floats
from lapso_torch.operations.arguments import checked_grid
from lapso_torch.stability.cuts import Cuts, gscr_cuts
from lapso_torch.stability.expressions import hourly, hourly_available, is_binary
from lapso_torch.stability.hull import hull_of_cuts
from lapso_torch.stability.outer import OuterApproximation
from lapso_torch.stability.strength import check_limit, every_commitment, gscr

OVERSHOOT = 1e-5  # cuts aim this share above the limit, so that finitely many of them reach it
_ENUMERATED_UNITS = 7  # up to here, every commitment gives a first cut
_FIRST_GAP = 0.02
_SLIVER = 1e-3  # of a unit, where the commitment may be fractional


def solve_with_gscr(
    problem: cp.Problem,
    grid: Grid,
    commitment: Any,
    renewable: Any,
    limit: float,
    settings: MilpSettings | None = None,
    *,
    available: Any = None,
) -> MilpReport:
    """Solve `problem` with gSCR ≥ `limit` in every hour, and leave the solution in its variables.

    commitment, renewable: (hours, generators) and (hours, plants) of net MW, arrays or affine expressions.
    available: optional numbers. `renewable` is then held from 0 to them, and the search is shorter.

    Any solution returned meets the limit, also at a time limit. The time limit covers all the searches;
    a few solves with the commitment held may follow it.
    """
    clock = Clock(settings)
    check_problem(problem)
    checked_grid(grid)
    on, output = hourly(commitment, renewable, (len(grid.generators), len(grid.renewables)))
    criterion = _Strength(grid, check_limit(limit))
    most = hourly_available(grid.renewables.capacity if available is None else available, output.shape)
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
    first = replace(first, point=first.point % len(most))  # the hour of each
    search = OuterApproximation(constrained(problem, rows), on, output, criterion, clock, first)
    return search.run(0.0 if small else _FIRST_GAP)


def _merit_order(grid: Grid, count: int = 6) -> Floats:
    """Commitments of the cheapest few units, of a few more, and so on up to all."""
    units = grid.generators
    rank = np.argsort(np.argsort(units.c1 + units.no_load / np.maximum(units.pmax, 1e-9)))
    return (rank < np.linspace(0, len(units), count + 1)[1:, None]).astype(float)


@dataclass(frozen=True)
class _Strength:
    grid: Grid
    limit: float

    @property
    def target(self) -> float:
        return self.limit * (1 + OVERSHOOT)

    def broken(self, on: Floats, output: Floats) -> Flags:
        # A sliver above the limit, so that rounding the schedule cannot take it below.
        return gscr(self.grid, on, output).numpy() < self.limit * (1 + OVERSHOOT / 100)

    def cuts(self, on: Floats, output: Floats) -> Cuts:
        # Modes that are nearly too weak would be the next to break.
        return gscr_cuts(self.grid, on, output, self.target, modes=4, below=1.05 * self.target)

    def safe_output(self, on: Floats, output: Floats) -> Floats:
        """gSCR is inversely proportional to a common scale on the outputs, and falls with each."""
        return output * np.minimum(gscr(self.grid, on, output).numpy() / self.target, 1)[:, None]
