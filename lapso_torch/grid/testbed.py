"""Carrying out a recipe: from a base case to an operating testbed."""

import zlib
from pathlib import Path

import numpy as np

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.grid.assign import assign_profiles, rescaled_to
from lapso_torch.grid.case import plant_columns
from lapso_torch.grid.costs import Columns
from lapso_torch.grid.draft import Draft, stacked
from lapso_torch.grid.model import Grid
from lapso_torch.grid.ratings import simulated_ratings
from lapso_torch.grid.recipe import Plants, Recipe, Rule
from lapso_torch.grid.tables import KINDS, Floats

_STRUCTURAL = {"number", "bus", "from_bus", "to_bus", "kind", "generator"}


def build_testbed(recipe: Recipe, draft: Draft, folder: Path) -> Grid:
    """The grid that `recipe` makes of its base, `draft`. Its file names are relative to `folder`."""
    _check_capacities(recipe, len(draft.tables["renewables"]["bus"]))
    if recipe.costs == "linear":
        draft.make_costs_linear()
    for table in ("buses", "branches", "generators"):
        _override(draft, table, getattr(recipe, table), recipe.seed)
    for kind in KINDS:
        if plants := getattr(recipe, kind):
            _add_plants(draft, kind, plants, recipe)
    _override(draft, "renewables", recipe.renewables, recipe.seed)
    grid = draft.finish()
    if recipe.renewable_share:
        grid = _with_share(grid, recipe.renewable_share)
    return _fitted_to_profiles(grid, recipe, folder) if recipe.profiles or recipe.ratings else grid


def _fitted_to_profiles(grid: Grid, recipe: Recipe, folder: Path) -> Grid:
    from lapso_torch.profiles import read_profiles

    table = None
    if recipe.profiles:
        table = read_profiles(folder / Path(recipe.profiles.file).expanduser(), **recipe.profiles.options)
        if recipe.profiles.rescale:
            grid = rescaled_to(grid, table)
    hourly = assign_profiles(grid, table)
    if recipe.ratings:
        return grid.with_branches(rating=simulated_ratings(grid, hourly, **recipe.ratings.model_dump()))
    return grid


def _draws(seed: int, purpose: str, count: int) -> Floats:
    """Uniform draws in a stream of their own, so that editing one part of a recipe leaves the rest alone."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())]).random(count)


def _override(
    draft: Draft, table: str, rules: dict[str, Rule], seed: int, kind: str = "", first: int = 0
) -> None:
    """Apply `rules` in order to the rows of `table` from `first` on."""
    for column, rule in rules.items():
        where = f"{kind or table}.{column}"
        editable = [name for name in draft.tables[table] if name not in _STRUCTURAL]
        if column not in editable:
            raise InputError(f"In {table}: {unknown_name('column', column, editable)}")
        old = draft.tables[table][column]
        try:
            values = _ruled(draft, table, column, rule, first, _draws(seed, where, len(old) - first))
        except ValueError as error:
            raise InputError(f"In {where}: {str(error).rstrip('.')}.") from None
        if column == "rating":
            values = np.where(values == 0, np.inf, values)
        elif column == "tap":
            values = np.where(values == 0, 1, values)
        draft.tables[table][column] = np.concatenate([old[:first], values])
        draft.defaults.discard(column)


def _ruled(draft: Draft, table: str, column: str, rule: Rule, first: int, draws: Floats) -> np.ndarray:
    tables = draft.filled()
    rows = {name: values[first:] for name, values in tables[table].items()}
    start = rule.values if rule.value is None else [rule.value] * len(draws)
    if start is not None and len(start) != len(draws):
        raise InputError(f"There are {len(start)} values for {len(draws)} rows.")
    if column == "profile":
        if rule.model_fields_set - {"value", "values", "at_bus", "at_row"}:
            raise InputError("A profile is a name, so it takes only a value, a list, at_bus and at_row.")
        names = np.array(rows[column] if start is None else start, dtype=object)
        names = _with_exceptions(names, rule, rows, tables["buses"])
        return np.array([f"{name:g}" if isinstance(name, float) else name for name in names], dtype=str)
    values = np.array(_source(rule, column, rows, tables) if start is None else start, dtype=float)
    values = (values * rule.times + rule.plus) * (1 + rule.spread * (2 * draws - 1))
    if rule.total is not None:
        if not 0 < values.sum() < np.inf:
            raise InputError(f"The values add up to {values.sum():g}, which cannot be scaled to a total.")
        values *= rule.total / values.sum()
    values = _with_exceptions(values, rule, rows, tables["buses"])
    if np.isnan(values).any():
        raise InputError(f"Row {np.isnan(values).argmax() + 1} does not come out as a number.")
    return values


def _source(rule: Rule, column: str, rows: Columns, tables: dict[str, Columns]) -> np.ndarray:
    """The values that a relative rule starts from: one a row, or one for all."""
    table, _, name = (rule.of or column).rpartition(".")
    if table and table not in tables:
        raise InputError(unknown_name("table", table, tables))
    columns = tables[table] if table else rows
    numeric = [key for key, values in columns.items() if values.dtype.kind != "U" and key not in _STRUCTURAL]
    if name not in numeric:
        raise InputError(unknown_name("column", name, numeric))
    if rule.reduce:
        live = columns["in_service"] > 0 if "in_service" in columns else slice(None)
        return getattr(np, rule.reduce)(columns[name][live])
    if table == "buses" and "bus" in rows:
        return columns[name][rows["bus"]]
    if table and columns.keys() != rows.keys():
        raise InputError(f"{rule.of} has other rows than this table. Add `reduce: max`, or mean, min or sum.")
    return rows[name]


def _with_exceptions(values: np.ndarray, rule: Rule, rows: Columns, buses: Columns) -> np.ndarray:
    for number, value in rule.at_bus.items():
        if "from_bus" in rows:
            raise InputError("Branches are chosen with at_row, not at_bus.")
        there = (buses["number"][rows["bus"]] if "bus" in rows else rows["number"]) == number
        if not there.any():
            raise InputError(f"No row is at bus {number}.")
        values[there] = value
    for row, value in rule.at_row.items():
        if not 1 <= row <= len(values):
            raise InputError(f"There is no row {row}: they count from 1 to {len(values)}.")
        values[row - 1] = value
    return values


def _check_capacities(recipe: Recipe, base_plants: int) -> None:
    """Plants without a capacity share `renewable_share` equally, which needs all plants to be without."""
    sections = {kind: plants for kind in KINDS if (plants := getattr(recipe, kind))}
    unsized = [kind for kind, plants in sections.items() if plants.capacity is None]
    if not unsized or "capacity" in recipe.renewables:
        return
    if recipe.renewable_share is None:
        raise InputError(f"In {unsized[0]}: Give the plants a capacity, or the recipe a renewable_share.")
    if base_plants or len(unsized) < len(sections):
        raise InputError(f"In {unsized[0]}: Other plants have a capacity, so give these one too.")


def _add_plants(draft: Draft, kind: str, plants: Plants, recipe: Recipe) -> None:
    numbers = _drawn_buses(draft, kind, plants.count, recipe.seed) if plants.count else plants.buses or []
    existing = draft.tables["renewables"]
    capacity = np.full(len(numbers), 1.0 if recipe.renewable_share else np.nan)
    sheet = {"bus": np.array(numbers, dtype=float), "capacity": capacity}
    draft.tables["renewables"] = stacked([existing, plant_columns(kind, sheet, draft.tables["buses"])])
    rules = {name: rule for name, rule in plants if isinstance(rule, Rule)}
    _override(draft, "renewables", rules, recipe.seed, kind, first=len(existing["bus"]))


def _drawn_buses(draft: Draft, kind: str, count: int, seed: int) -> list[int]:
    """Distinct load buses with no unit or plant yet. A bus's chance is in proportion to its demand."""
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
    arrival = -np.log1p(-_draws(seed, kind, len(rows))) / buses["demand"][rows]
    return buses["number"][np.sort(rows[np.argsort(arrival)[:count]])].tolist()


def _with_share(grid: Grid, share: float) -> Grid:
    capacity = grid.renewables.capacity
    if not capacity.sum():
        raise InputError("renewable_share needs plants. Add a solar or wind section.")
    return grid.with_renewables(capacity=capacity * (share * grid.loads.demand.sum() / capacity.sum()))
