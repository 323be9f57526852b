"""Grids: their data, their files, their network matrices and the time series at their buses."""

from lapso_torch.grid.assign import BusProfiles, assign_profiles
from lapso_torch.grid.model import Grid
from lapso_torch.grid.sources import from_pypsa, load_grid, save_grid

__all__ = ["BusProfiles", "Grid", "assign_profiles", "from_pypsa", "load_grid", "save_grid"]
