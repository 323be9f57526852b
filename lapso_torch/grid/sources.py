"""`load_grid` and `save_grid`: the entry points for every format of a grid.

Recipes, workbooks and converters are imported where they are met, as the packages they need are slow to load.
"""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.files import shipped, written_atomically
from lapso_torch.grid.assign import BusProfiles, assign_profiles
from lapso_torch.grid.converters.optional import is_from
from lapso_torch.grid.converters.other_formats import refuse_known_file, refuse_known_json
from lapso_torch.grid.converters.pandapower_network import (
    draft_from_pandapower,
    is_pandapower_json,
    read_pandapower_json,
)
from lapso_torch.grid.draft import Draft
from lapso_torch.grid.json_format import grid_from_dict, read_json, write_json
from lapso_torch.grid.matpower.case import draft_from_case
from lapso_torch.grid.matpower.mat import read_mat
from lapso_torch.grid.matpower.script import read_m
from lapso_torch.grid.model import Grid

if TYPE_CHECKING:
    from lapso_torch.grid.recipes.schema import Recipe

BUILT_IN = ("ieee14", "ieee39", "ieee57", "ieee118", "ieee300", "rts_gmlc")
PYPOWER_CASES = (
    *("case4gs", "case6ww", "case9", "case9Q", "case9target", "case14", "case24_ieee_rts"),
    *("case30", "case30Q", "case30pwl", "case39", "case57", "case118", "case300"),
)
_RECIPES = (".yaml", ".yml")
_SUFFIXES = (".m", ".mat", ".xlsx", ".xlsm", ".json", ".nc", *_RECIPES)
_NAMES = {name.casefold(): name for name in (*BUILT_IN, *PYPOWER_CASES)}

Source = str | PathLike[str] | Mapping[str, Any] | Grid


def load_grid(source: Source, *, costs: Literal["linear", "quadratic"] | None = None) -> Grid:
    """Read or build a grid.

    Args:
        source: A built-in name ("ieee14", "ieee39", "ieee57", "ieee118", "ieee300", "rts_gmlc"); the name
            of a PYPOWER case ("case30"); a MATPOWER `.m` or `.mat` file, an `.xlsx` workbook, a `.yaml`
            recipe or a saved `.json` grid; a dict: a PYPOWER case, a recipe or `Grid.to_dict()`; a PyPSA
            network or its `.nc` file; or a pandapower network or its `.json` file.
        costs: "linear" replaces each cost curve by its mean marginal cost. "quadratic" gives a built-in
            grid or a recipe the cost curves of its base case, and changes nothing else.

    Returns:
        The checked grid. Whatever was assumed or left out is among its `notes`.

    Raises:
        InputError: For a source that cannot be read or used, with the cause and a remedy.

    Examples:
        >>> import lapso_torch as lt
        >>> lt.load_grid({"base": "case30", "solar": {"buses": [7], "capacity": 40}})
        <Grid 'case30': 30 buses, 41 branches, 6 generators, 20 loads, 1 renewables>
    """
    if costs not in (None, "linear", "quadratic"):
        raise InputError(unknown_name("kind of costs", costs, ("linear", "quadratic")))
    draft = _GridLoader(base_costs=costs == "quadratic").read(source)
    if costs == "linear":
        draft.make_costs_linear()
    with _naming_file(source):
        grid = draft.finish()
        if costs == "quadratic" and not grid.generators.c2.any():
            raise InputError("Neither the grid nor its base has quadratic costs. Leave out `costs`.")
    return grid


def from_pypsa(network: Any) -> tuple[Grid, BusProfiles]:
    """Convert a PyPSA network, with its capacities fixed, to a grid and its time series.

    `Dispatch(grid, horizon=len(series.index))(**series.inputs())` then has PyPSA's operating optimum.
    Whatever changes that optimum and is not carried over is refused, or named in a warning.

    Args:
        network: A `pypsa.Network`, which is not changed, or the path of its `.nc` file.

    Returns:
        The grid, and its series with a row for each snapshot.

    Raises:
        InputError: If PyPSA is not installed, or the network has a part that a grid cannot hold.
    """
    is_file = isinstance(network, str | PathLike) and Path(network).suffix.lower() == ".nc"
    if not (is_file or is_from("pypsa", network)):
        raise InputError(
            "from_pypsa takes a pypsa.Network or the path of a .nc file. load_grid reads others."
        )
    grid = load_grid(network)
    return grid, assign_profiles(grid)


def save_grid(grid: Grid, path: str | PathLike[str], *, overwrite: bool = False) -> None:
    """Write a grid to a file that `load_grid` reads.

    The grid gets the oldest version of the format that holds it. Version 2 adds storage, links, must-run
    units, warm and cold starts and the plants' `c1` to version 1. `grid.profiles` is not saved.

    Args:
        grid: The grid to save.
        path: A `.json` file, which reopens exactly, or an `.xlsx` workbook, which keeps 16 digits.
        overwrite: Whether to replace an existing file.

    Raises:
        InputError: If the path has another ending, or the file exists.
    """
    path = Path(path)
    if path.suffix.lower() not in (".json", ".xlsx"):
        raise InputError(f"A grid is saved as .json or .xlsx, not as {path.name!r}.")
    with written_atomically(path, overwrite=overwrite) as scratch:
        if path.suffix.lower() == ".json":
            write_json(grid, scratch)
        else:
            from lapso_torch.grid.workbook.writing import write_workbook

            write_workbook(grid, scratch)
    if grid.profiles is not None:
        warnings.warn(
            f"{path.name} holds the grid without its time series. Keep the network's own file, or save "
            "grid.profiles with to_csv and give that file as the profiles.",
            stacklevel=2,
        )


@contextmanager
def _naming_file(source: object) -> Iterator[None]:
    """Put the file's name before an error's message."""
    try:
        yield
    except InputError as error:
        if not isinstance(source, str | PathLike):
            raise
        raise InputError(f"{source}: {error}") from None


@dataclass(frozen=True)
class _GridLoader:
    """Reads a source, and the bases that its recipes name."""

    base_costs: bool  # whether a testbed gets back the cost curves of its base case
    folder: Path = Path()  # where relative names start
    open_recipes: tuple[Path, ...] = ()

    def read(self, source: Source) -> Draft:
        if isinstance(source, Grid):
            return Draft.from_grid(source)
        if is_from("pypsa", source):
            from lapso_torch.grid.converters.pypsa_network import draft_from_pypsa

            return draft_from_pypsa(source)
        if is_from("pandapower", source):
            return draft_from_pandapower(source)
        if isinstance(source, Mapping):
            is_recipe = "base" in source and "bus" not in source
            return self._from_recipe_dict(source) if is_recipe else _from_tables(source, "case")
        if not isinstance(source, str | PathLike):
            raise InputError(
                f"A grid is loaded from a name, a path, a dict or a network, not a {type(source).__name__}."
            )
        if name := _NAMES.get(str(source).strip().casefold()):
            return self._built_in(name) if name in BUILT_IN else _pypower_case(name)
        path = _check_path(self.folder / Path(source).expanduser(), source)
        with _naming_file(path):
            return self._from_recipe_file(path) if path.suffix.lower() in _RECIPES else _from_file(path)

    def _built_in(self, name: str) -> Draft:
        draft = _from_file(shipped(f"data/grids/{name}.json"))
        if self.base_costs:
            from lapso_torch.grid.recipes.schema import read_recipe

            path = shipped(f"configs/grids/{name}.yaml")
            _copy_costs(replace(self, folder=path.parent).read(read_recipe(path).base), draft)
        return draft

    def _from_recipe_file(self, path: Path) -> Draft:
        from lapso_torch.grid.recipes.schema import read_recipe

        if path.resolve() in self.open_recipes:
            raise InputError("This recipe is its own base. Start from a case.")
        inner = replace(self, folder=path.parent, open_recipes=(*self.open_recipes, path.resolve()))
        return inner.build(read_recipe(path), path.stem)

    def _from_recipe_dict(self, given: Mapping[str, Any]) -> Draft:
        from lapso_torch.grid.recipes.schema import parse_recipe

        recipe = parse_recipe(given)
        if isinstance(recipe.base, str | PathLike):
            return self.build(recipe, Path(recipe.base).stem)
        return self.build(recipe, recipe.base.name if isinstance(recipe.base, Grid) else "case")

    def build(self, recipe: "Recipe", name: str) -> Draft:
        from lapso_torch.grid.recipes.build import build_testbed

        # Ratings and prices are made from the recipe's own costs, so the base's curves come back last.
        base = replace(self, base_costs=False).read(recipe.base)
        base.name = recipe.name or name
        draft = Draft.from_grid(build_testbed(recipe, base, self.folder))
        if self.base_costs:
            _copy_costs(self.read(recipe.base), draft)
        return draft


def _from_file(path: Path) -> Draft:
    if read := {".m": read_m, ".mat": read_mat, ".json": read_json}.get(path.suffix.lower()):
        return _from_tables(read(path), path.stem)
    if path.suffix.lower() == ".nc":
        from lapso_torch.grid.converters.pypsa_network import read_netcdf

        return read_netcdf(path)
    from lapso_torch.grid.workbook.reading import read_workbook

    return read_workbook(path)


def _from_tables(given: Mapping[str, Any], name: str) -> Draft:
    if is_pandapower_json(given):
        return read_pandapower_json(given, name)
    refuse_known_json(given)
    is_saved = "format" in given and "bus" not in given
    return Draft.from_grid(grid_from_dict(given)) if is_saved else draft_from_case(given, name)


def _copy_costs(base: Draft, draft: Draft) -> None:
    draft.tables["generators"] |= {name: base.tables["generators"][name] for name in ("c1", "c2")}
    draft.tables["segments"] = base.tables["segments"]


def _pypower_case(name: str) -> Draft:
    return draft_from_case(getattr(import_module(f"pypower.{name}"), name)(), name)


def _check_path(path: Path, source: object) -> Path:
    suffix = path.suffix.lower()
    if path.is_dir() or (path.is_file() and suffix not in _SUFFIXES):
        with _naming_file(path):
            refuse_known_file(path)
    if not path.is_file():
        if suffix or len(Path(str(source)).parts) > 1:
            raise InputError(f"There is no grid file {path}. Check the path.")
        raise InputError(f"{unknown_name('grid', source, _NAMES.values())} Or give the path of a file.")
    if suffix not in _SUFFIXES:
        raise InputError(f"{path}: A grid file ends in one of {', '.join(_SUFFIXES)}. Convert it to one.")
    if not path.stat().st_size:
        raise InputError(f"{path} is empty.")
    return path
