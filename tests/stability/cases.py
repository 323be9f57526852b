"""Grids, days and assessors that the stability tests share."""

from functools import cache
from pathlib import Path

import numpy as np

from lapso_torch.exact import MilpSettings
from lapso_torch.grid import assign_profiles, load_grid
from lapso_torch.stability import Assessor, enumerate_points

GRID = load_grid("ieee14").scale_renewables(1.4)
LIMIT = 2.5
EXACT = MilpSettings(gap=0)
STORED_NETWORK = Path(__file__).with_name("assessor_v1.json")  # 10-10, fitted to GRID at a limit of 2.55


@cache
def points():
    return enumerate_points(GRID)


def network():
    return Assessor.load(STORED_NETWORK)


@cache
def spring_hours(*hours):
    """Renewable output and load on a sunny day of low load."""
    profiles, rows = assign_profiles(GRID), 110 * 24 + np.array(hours)
    return profiles.renewable[rows], profiles.load[rows]


def split_grid():
    """GRID in two islands: buses 12 to 14 have two plants and the fourth unit."""
    branches = GRID.branches
    crossing = (branches.from_bus >= 11) != (branches.to_bus >= 11)
    return GRID.with_branches(in_service=~crossing).with_generators(bus=[0, 1, 2, 11, 7])
