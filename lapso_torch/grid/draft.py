"""A grid while it is being read or built. Defaults come last, so that they follow what a recipe changes."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from lapso_torch.grid.checks import refuse
from lapso_torch.grid.costs import linear_costs
from lapso_torch.grid.defaults import DEFAULTS, Scales, fill_profiles, filled_links, filled_storage
from lapso_torch.grid.model import Grid
from lapso_torch.grid.tables import ADDED_COLUMNS, TABLES, Columns, Floats

if TYPE_CHECKING:
    import pandas as pd

# What these columns hold where nothing is stated.
NEUTRAL = {
    "buses": {"profile_peak": 0.0},
    "generators": dict.fromkeys(ADDED_COLUMNS["generators"], 0.0),
    "renewables": {"profile_peak": 0.0, "scale": 1.0, "c1": 0.0},
}


@dataclass
class Draft:
    """The columns of each table in `TABLES`. NaN marks a figure that nobody has stated."""

    name: str
    base_mva: float
    tables: dict[str, Columns]
    notes: list[str] = field(default_factory=list)
    defaults: set[str] = field(default_factory=set)
    profiles: "pd.DataFrame | None" = None

    @classmethod
    def from_grid(cls, grid: Grid) -> "Draft":
        tables = {table: getattr(grid, table).columns() for table in TABLES}
        return cls(grid.name, grid.base_mva, tables, list(grid.notes), set(grid.defaults), grid.profiles)

    def make_costs_linear(self) -> None:
        tables = self.filled()
        self.tables["generators"] |= linear_costs(tables["generators"], tables["segments"])
        self.tables["segments"] = blank_columns("segments", 0)

    def filled(self) -> dict[str, Columns]:
        """Return the tables with a default in place of each NaN."""
        tables = {table: dict(columns) for table, columns in self.tables.items()}
        tables |= {"storage": filled_storage(tables["storage"]), "links": filled_links(tables["links"])}
        buses, generators = tables["buses"], tables["generators"]
        for table in ("generators", "branches", "storage", "links"):
            columns = tables[table]
            for end in columns.keys() & {"bus", "from_bus", "to_bus"}:
                columns["in_service"] = (columns["in_service"] > 0) & (buses["in_service"] > 0)[columns[end]]
        fill_profiles(buses, tables["renewables"])
        scales = self._scales(generators)
        for name, default in DEFAULTS.items():
            stated = tables[default.table][name]
            tables[default.table][name] = np.where(np.isnan(stated), default.value(scales), stated)
        return tables

    def _scales(self, generators: Columns) -> Scales:
        # A figure that is missing or infinite is named by the grid's checks, not by numpy here.
        with np.errstate(invalid="ignore"):
            known = {name: np.nan_to_num(values, posinf=0, neginf=0) for name, values in generators.items()}
            return Scales.from_generators(known, self.tables["segments"], self.base_mva)

    def still_defaults(self, names: Iterable[str]) -> set[str]:
        """Return those of the columns `names` in which some row still has its default value."""
        tables = self.filled()
        scales = self._scales(tables["generators"])
        return {
            name
            for name in DEFAULTS.keys() & set(names)
            if np.isclose(tables[DEFAULTS[name].table][name], DEFAULTS[name].value(scales)).any()
        }

    def finish(self) -> Grid:
        """Fill in the defaults and return the checked grid."""
        tables: dict[str, Any] = {name: TABLES[name](**columns) for name, columns in self.filled().items()}
        defaults = tuple(
            name
            for name, default in DEFAULTS.items()
            if name in self.defaults or np.isnan(self.tables[default.table][name]).any()
        )
        return Grid(
            self.name,
            self.base_mva,
            **tables,
            defaults=defaults,
            notes=tuple(self.notes),
            profiles=self.profiles,
        )


def note(notes: list[str], sentence: str) -> None:
    """Record an assumption for the summary, and warn of it now."""
    notes.append(sentence)
    warnings.warn(sentence, stacklevel=2)


def blank_columns(table: str, rows: int) -> Columns:
    """Make every column of `table`, with nothing stated."""
    neutral = {"profile": "", **NEUTRAL.get(table, {})}
    columns = {name: np.full(rows, neutral.get(name, np.nan)) for name in TABLES[table].dtypes()}
    if not rows:
        return {name: values.astype(TABLES[table].dtypes()[name]) for name, values in columns.items()}
    return columns


def row_count(sheet: Columns) -> int:
    return len(next(iter(sheet.values())))


def column_or(sheet: Columns, name: str, otherwise: float) -> Floats:
    """Return one column of a source's sheet, with `otherwise` where it is blank or absent."""
    values = sheet.get(name, np.full(row_count(sheet), np.nan))
    return np.where(np.isnan(values), otherwise, values)


def table_columns(table: str, sheet: Columns) -> Columns:
    """Make every column of one of the grid's tables, from `sheet` if it has it and otherwise blank."""
    blank = blank_columns(table, row_count(sheet))
    columns = {name: sheet.get(name, values) for name, values in blank.items()}
    return columns | {name: column_or(sheet, name, value) for name, value in NEUTRAL.get(table, {}).items()}


def bus_rows(numbers: np.ndarray, buses: Columns, noun: str) -> np.ndarray:
    """Convert bus numbers to row positions."""
    rows = {number: row for row, number in enumerate(buses["number"].tolist())}
    found = np.array([rows.get(number, -1) for number in numbers.tolist()], dtype=int)
    refuse(
        found < 0,
        lambda row: f"{noun} row {row + 1} names bus {numbers[row]:.15g}",
        f"but the bus table has no such number. {_some_of(buses['number'])}",
    )
    return found


def _some_of(numbers: np.ndarray) -> str:
    listed = ", ".join(f"{number:.15g}" for number in numbers[:8]) or "no rows"
    return f"It has {listed}{', ...' if len(numbers) > 8 else '.'}"
