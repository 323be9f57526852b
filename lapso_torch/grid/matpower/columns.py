"""Helpers for a source's named columns, which hold bus numbers and have NaN where nothing is stated."""

import numpy as np

from lapso_torch.grid.checks import refuse
from lapso_torch.grid.draft import NEUTRAL, blank_columns
from lapso_torch.grid.tables import Columns, Floats


def row_count(sheet: Columns) -> int:
    return len(next(iter(sheet.values())))


def stated(sheet: Columns, name: str, otherwise: float) -> Floats:
    """One column, with `otherwise` where it is blank or absent."""
    values = sheet.get(name, np.full(row_count(sheet), np.nan))
    return np.where(np.isnan(values), otherwise, values)


def table_columns(table: str, sheet: Columns) -> Columns:
    """Every column of one of the grid's tables: that of `sheet` where it has one, and otherwise a blank."""
    blank = blank_columns(table, row_count(sheet))
    columns = {name: sheet.get(name, values) for name, values in blank.items()}
    return columns | {name: stated(sheet, name, value) for name, value in NEUTRAL.get(table, {}).items()}


def bus_rows(numbers: np.ndarray, buses: Columns, noun: str) -> np.ndarray:
    """The row of each bus number."""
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
