"""Which columns are read, what they are called, and what their units ask for."""

import re
import unicodedata
from collections.abc import Mapping
from typing import TypeVar

import pandas as pd

from lapso_torch.errors import InputError
from lapso_torch.profiles.names import column_key, find_columns
from lapso_torch.profiles.reader.cells import Table, as_texts
from lapso_torch.profiles.reader.faults import RowError
from lapso_torch.profiles.reader.options import Options, as_list

Setting = TypeVar("Setting")


def without_bare_columns(table: Table, keep: list[str]) -> Table:
    """Leave out the columns that have no name and are blank or only number the rows."""

    def is_bare(name: str) -> bool:
        if name in keep or not re.fullmatch(r"column \d+", name):
            return False
        cells = as_texts(table.cells[name])
        counts = ([str(row + first) for row in range(len(cells))] for first in (0, 1))
        return not any(cells) or (name == "column 1" and cells in counts)

    kept = [name for name in table.cells.columns if not is_bare(name)]
    return Table(table.cells[kept], table.units, table.separator)


def series_tables(table: Table, series: str, time_names: list[str]) -> list[Table]:
    """A long table as one table for each entry of the column `series`, whose values are named after it."""
    [series] = find_columns([series], table.cells.columns.drop(time_names), "series column")
    entries = pd.Series(as_texts(table.cells[series]), table.cells.index)
    if (blank := entries == "").any():
        raise RowError(blank.idxmax(), f"column {series!r} does not say which series this row belongs to.")
    others = [name for name in table.cells.columns if name != series and name not in time_names]
    tables = []
    for entry, cells in table.cells[time_names + others].groupby(entries, sort=False):
        names = {name: f"{entry} {name}" if len(others) > 1 else str(entry) for name in others}
        units = {names[name]: f"{name} {table.units.get(name, '')}".strip() for name in others}
        tables.append(Table(cells.rename(columns=names), units, table.separator))
    return tables


def chosen_columns(names: list[str], options: Options) -> dict[str, str]:
    """For each column of the result, its name in the source."""
    renamed = _renamed(names, options.rename or {})
    others = [name for name in names if name not in renamed.values()]
    if options.columns is None:
        return renamed | _tidied(others, options.keep_names)
    wanted = options.columns
    wanted = wanted if isinstance(wanted, dict) else {name: name for name in as_list(wanted)}
    offered = renamed | {name: name for name in others}
    found = find_columns(wanted.values(), offered)
    return {new: offered[name] for new, name in zip(wanted, found, strict=True)}


def _renamed(names: list[str], rename: dict[str, str]) -> dict[str, str]:
    by_key = {column_key(name): name for name in names}
    for new, old in rename.items():
        if column_key(old) not in by_key and column_key(new) in by_key:
            raise InputError(
                f"it has no column {old!r} to rename, but has {by_key[column_key(new)]!r}. The new name "
                f"comes first, as in rename={{{old!r}: {new!r}}}."
            )
    renamed = dict(zip(rename, find_columns(rename.values(), names), strict=True))
    new_names = {column_key(new): new for new in rename}
    for name in names:
        if name not in renamed.values() and column_key(name) in new_names:
            new = new_names[column_key(name)]
            raise InputError(f"{renamed[new]!r} cannot become {new!r} beside {name!r}. Rename that one too.")
    return renamed


def _tidied(names: list[str], keep_names: bool) -> dict[str, str]:
    if repeated := [name for name in names if re.search(r". \(column \d+\)$", name)]:
        raise InputError(
            f"several columns have the same name: {repeated}. Rename them, or choose among them, as in "
            f"columns={{'first': {repeated[0]!r}}}."
        )
    chosen: dict[str, str] = {}
    for name in names:
        tidy = unicodedata.normalize("NFC", name if keep_names else name.lower().replace(" ", "_"))
        if chosen.setdefault(tidy, name) != name:
            raise InputError(
                f"the columns {chosen[tidy]!r} and {name!r} differ only in letter case or spaces. Rename "
                "one, or set keep_names=True."
            )
    return chosen


def by_column(setting: Setting | Mapping[str, Setting] | None, names: list[str]) -> dict[str, Setting]:
    """An option that is given for all columns, or for some by name."""
    if isinstance(setting, Mapping):
        return dict(zip(find_columns(setting, names), setting.values(), strict=True))
    return {} if setting is None else dict.fromkeys(names, setting)


def adds_up(description: str, aggregate: str | None) -> bool | None:
    """Whether an hour's readings are summed; None for energy (not a price) if the user has not said."""
    if aggregate is not None:
        return aggregate == "sum"
    energy = re.search(r"(?i)(?<![a-z/])(?<!per[ _])(?<!eur_)(?<!usd_)[kmg]?wh(?![a-z]|/h)", description)
    return None if energy else False


def hides_a_unit(name: str, description: str) -> bool:
    """Whether the source gives W, kW or GW (or their hours) and the result's `name` no longer shows it."""
    unit = r"(?i)(?<![a-z/])(?:[kg]wh?|(?<=[ (\[])wh?)(?![a-z/])"
    return bool(re.search(unit, description)) and not re.search(unit, name.replace("_", " "))
