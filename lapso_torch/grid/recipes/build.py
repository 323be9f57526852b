"""Carrying out a recipe: from a base case to an operating testbed."""

from pathlib import Path

import numpy as np

from lapso_torch.errors import InputError
from lapso_torch.grid.assign import assign_profiles
from lapso_torch.grid.draft import Draft, row_count
from lapso_torch.grid.matpower.case import plant_columns
from lapso_torch.grid.matpower.storage_links import link_columns, storage_columns
from lapso_torch.grid.model import Grid
from lapso_torch.grid.recipes.ratings import simulated_ratings
from lapso_torch.grid.recipes.rules import apply_rules, uniform_draws
from lapso_torch.grid.recipes.schema import PlantsSection, Recipe, Rule
from lapso_torch.grid.tables import KINDS, Columns, stacked


def build_testbed(recipe: Recipe, draft: Draft, folder: Path) -> Grid:
    """Apply `recipe` to its base, `draft`. Its file names are relative to `folder`."""
    _check_capacities(recipe, len(draft.tables["renewables"]["bus"]))
    if recipe.costs == "linear":
        draft.make_costs_linear()
    for table in ("buses", "branches", "generators"):
        apply_rules(draft, table, getattr(recipe, table), recipe.seed)
    for kind in KINDS:
        if plants := getattr(recipe, kind):
            _add_plants(draft, kind, plants, recipe)
    apply_rules(draft, "renewables", recipe.renewables, recipe.seed)
    if storage := recipe.storage:
        units = storage_columns({"bus": np.array(storage.buses or [], dtype=float)}, draft.tables["buses"])
        _add_or_change(draft, "storage", units, storage.rules, recipe.seed)
    if links := recipe.links:
        ends = {end: np.array(getattr(links, end) or [], dtype=float) for end in ("from_bus", "to_bus")}
        _add_or_change(draft, "links", link_columns(ends, draft.tables["buses"]), links.rules, recipe.seed)
    grid = draft.finish()
    if recipe.renewable_share:
        grid = _with_share(grid, recipe.renewable_share)
    return _fitted_to_profiles(grid, recipe, folder) if recipe.profiles or recipe.ratings else grid


def _fitted_to_profiles(grid: Grid, recipe: Recipe, folder: Path) -> Grid:
    from lapso_torch.grid.series import rescale_profiles
    from lapso_torch.profiles import read_profiles
    from lapso_torch.profiles.reader.sources import list_sources

    table = None
    if recipe.profiles:
        files = list_sources(recipe.profiles.file, {})
        located = [own | {"file": folder / Path(str(file)).expanduser()} for file, own in files]
        table = read_profiles(located, **recipe.profiles.reading)
        if recipe.profiles.rescale:
            grid = rescale_profiles(grid, table)
    hourly = assign_profiles(grid, table)
    if recipe.ratings:
        return grid.with_branches(rating=simulated_ratings(grid, hourly, **recipe.ratings.model_dump()))
    return grid


def _check_capacities(recipe: Recipe, base_plants: int) -> None:
    """Refuse a mix of plants with and without a capacity. Those without split `renewable_share`."""
    sections = {kind: plants for kind in KINDS if (plants := getattr(recipe, kind))}
    unsized = [kind for kind, plants in sections.items() if plants.capacity is None]
    if not unsized or "capacity" in recipe.renewables:
        return
    if recipe.renewable_share is None:
        raise InputError(f"In {unsized[0]}: Give the plants a capacity, or the recipe a renewable_share.")
    if base_plants or len(unsized) < len(sections):
        raise InputError(f"In {unsized[0]}: Other plants have a capacity, so give these one too.")


def _add_plants(draft: Draft, kind: str, plants: PlantsSection, recipe: Recipe) -> None:
    numbers = _drawn_buses(draft, kind, plants.count, recipe.seed) if plants.count else plants.buses or []
    existing = draft.tables["renewables"]
    capacity = np.full(len(numbers), 1.0 if recipe.renewable_share else np.nan)
    sheet = {"bus": np.array(numbers, dtype=float), "capacity": capacity}
    draft.tables["renewables"] = stacked([existing, plant_columns(kind, sheet, draft.tables["buses"])])
    rules = {name: rule for name, rule in plants if isinstance(rule, Rule)}
    apply_rules(draft, "renewables", rules, recipe.seed, kind, first=len(existing["bus"]))


def _add_or_change(draft: Draft, table: str, new: Columns, rules: dict[str, Rule], seed: int) -> None:
    """Append the `new` rows and apply `rules` to them. Without new rows, apply them to the base's."""
    existing, added = row_count(draft.tables[table]), row_count(new)
    if rules and not existing and not added:
        keys = "buses" if table == "storage" else "from_bus and to_bus"
        raise InputError(f"In {table}: The base has no {table} to change. To add some, list their {keys}.")
    draft.tables[table] = stacked([draft.tables[table], new])
    apply_rules(draft, table, rules, seed, first=existing if added else 0)


def _drawn_buses(draft: Draft, kind: str, count: int, seed: int) -> list[int]:
    """Draw distinct load buses that have no unit or plant, with chances in proportion to demand."""
    buses = draft.tables["buses"]
    free = (buses["in_service"] > 0) & (buses["demand"] > 0)
    free[draft.tables["generators"]["bus"]] = free[draft.tables["renewables"]["bus"]] = False
    if count > free.sum():
        raise InputError(
            f"In {kind}: Only {free.sum()} load buses have no generator or plant, and {count} are asked for. "
            "Lower the count, or list the buses."
        )
    rows = np.flatnonzero(free)
    # The first arrivals among exponential clocks are a weighted draw without replacement.
    arrival = -np.log1p(-uniform_draws(seed, kind, len(rows))) / buses["demand"][rows]
    return buses["number"][np.sort(rows[np.argsort(arrival)[:count]])].tolist()


def _with_share(grid: Grid, share: float) -> Grid:
    capacity = grid.renewables.capacity
    if not capacity.sum():
        raise InputError("renewable_share needs plants. Add a solar or wind section.")
    return grid.with_renewables(capacity=capacity * (share * grid.loads.demand.sum() / capacity.sum()))
