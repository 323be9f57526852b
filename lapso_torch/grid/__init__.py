"""Grids: their data, their files, their network matrices and the time series at their buses."""

from lapso_torch.grid.assign import BusProfiles, assign_profiles
from lapso_torch.grid.model import Grid
from lapso_torch.grid.network import Network
from lapso_torch.grid.sources import load_grid, save_grid
from lapso_torch.grid.tables import Branches, Buses, Generators, Loads, Renewables, Segments

__all__ = [
    "Branches",
    "BusProfiles",
    "Buses",
    "Generators",
    "Grid",
    "Loads",
    "Network",
    "Renewables",
    "Segments",
    "assign_profiles",
    "load_grid",
    "save_grid",
]
