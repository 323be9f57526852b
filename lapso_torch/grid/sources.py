"""`load_grid`: from whatever describes a grid to a `Grid`."""

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.files import shipped
from lapso_torch.grid.model import Grid
from lapso_torch.grid.stored import grid_from_dict, read_json

BUILT_IN = ("ieee14",)


def load_grid(source: str) -> Grid:
    """A built-in grid by name."""
    if source not in BUILT_IN:
        raise InputError(unknown_name("grid", source, BUILT_IN))
    return grid_from_dict(read_json(shipped(f"data/grids/{source}.json")))
