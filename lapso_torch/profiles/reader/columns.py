"""Choosing, renaming and summing columns, and checking the units in their names."""

import re
import unicodedata
from collections.abc import Mapping
from typing import TypeVar

import pandas as pd

from lapso_torch.errors import InputError
from lapso_torch.formats.numbers import is_number
from lapso_torch.profiles.names import column_key, find_columns
from lapso_torch.profiles.reader.errors import RowError
from lapso_torch.profiles.reader.options import Options, as_list, as_mapping
from lapso_torch.profiles.reader.tables import RawTable, as_texts

Setting = TypeVar("Setting")
Sums = dict[str, list[str]]  # For each sum, the names that its parts are read under.
_NAMING, _BY_COLUMN = ("rename", "columns"), ("scale", "aggregate")


def drop_unnamed_columns(table: RawTable, keep: list[str]) -> RawTable:
    """Leave out the columns that have no name and are blank or only number the rows."""

    def is_bare(name: str) -> bool:
        if name in keep or not re.fullmatch(r"column \d+", name):
            return False
        cells = as_texts(table.cells[name])
        counts = ([str(row + first) for row in range(len(cells))] for first in (0, 1))
        return not any(cells) or (name == "column 1" and cells in counts)

    kept = [name for name in table.cells.columns if not is_bare(name)]
    return RawTable(table.cells[kept], table.units, table.separator)


def split_long_table(table: RawTable, series: list[str], time_names: list[str]) -> list[RawTable]:
    """Split a long table into one table for each combination of entries in the columns `series`."""
    series = find_columns(series, table.cells.columns.drop(time_names), "series column")
    keys = zip(*(as_texts(table.cells[name]) for name in series), strict=True)
    entries = pd.Series([" ".join(filter(None, key)) for key in keys], table.cells.index)
    entries = entries.str.normalize("NFC")
    if (blank := entries == "").any():
        raise RowError(blank.idxmax(), f"column {series[0]!r} does not say which series this row belongs to.")
    others = [name for name in table.cells.columns if name not in series and name not in time_names]
    tables = []
    for entry, cells in table.cells[time_names + others].groupby(entries, sort=False):
        names = {name: f"{entry} {name}" if len(others) > 1 else str(entry) for name in others}
        units = {names[name]: f"{name} {table.units.get(name, '')}".strip() for name in others}
        tables.append(RawTable(cells.rename(columns=names), units, table.separator))
    return tables


def key_columns(cells: pd.DataFrame, times: pd.Index) -> list[str]:
    """Find the columns that tell rows of the same time apart, such as a zone or a time of issue."""
    found: list[str] = []
    rows = pd.DataFrame({0: times})
    repeats = rows.duplicated().sum()
    for name in cells.columns if repeats else ():
        texts = pd.Series(as_texts(cells[name]))
        entries = texts.unique()
        # Numbers are labels only if the same few come round at every time.
        codes = 2 * len(entries) <= len(rows) and len(entries) <= times.value_counts().median()
        if codes or not any(map(is_number, entries[:50])):
            left = rows.assign(label=texts).duplicated().sum()
            if left < repeats:
                rows[len(found) + 1], repeats = texts, left
                found.append(name)
    return found


def requested_columns(options: Options) -> dict[tuple[str, str], str]:
    """Map each entry of an option, as (option, key), to the column that it names."""
    asked = {
        (option, new): old for option in _NAMING for new, old in as_mapping(getattr(options, option)).items()
    }
    by_name = (option for option in _BY_COLUMN if isinstance(getattr(options, option), dict))
    return asked | {(option, name): name for option in by_name for name in getattr(options, option)}


def restrict_options(options: Options, names: list[str]) -> Options:
    """Remove the options' entries for columns other than `names`, which another file may have."""
    keys, changes = set(map(column_key, names)), {}
    for option in (option for option in _NAMING if getattr(options, option)):
        named = as_mapping(getattr(options, option))
        changes[option] = kept = {new: old for new, old in named.items() if column_key(old) in keys}
        others = keys - set(map(column_key, kept.values())) if option == "rename" else set()
        keys = others | set(map(column_key, kept))
    for option in _BY_COLUMN:
        if isinstance(settings := getattr(options, option), dict):
            changes[option] = {name: value for name, value in settings.items() if column_key(name) in keys}
    return options.model_copy(update=changes)


def chosen_columns(names: list[str], options: Options) -> dict[str, str]:
    """Map each column of the result to its name in the source."""
    renamed = _renamed(names, as_mapping(options.rename))
    others = [name for name in names if name not in renamed.values()]
    if options.columns is None:
        return renamed | _normalized(others, options.keep_names)
    wanted = as_mapping(options.columns)
    available = renamed | {name: name for name in others}
    found = find_columns(wanted.values(), available)
    return {new: available[name] for new, name in zip(wanted, found, strict=True)}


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


def _normalized(names: list[str], keep_names: bool) -> dict[str, str]:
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
    """Expand an option that is given once for all columns, or for some by name, to a dict."""
    if isinstance(setting, Mapping):
        return dict(zip(find_columns(setting, names), setting.values(), strict=True))
    return {} if setting is None else dict.fromkeys(names, setting)


def is_summed(description: str, aggregate: str | None) -> bool | None:
    """Return whether an hour's readings are summed, or None for energy if the user has not said."""
    if aggregate is not None:
        return aggregate == "sum"
    energy = re.search(r"(?i)(?<![a-z/])(?<!per[ _])(?<!eur_)(?<!usd_)[kmg]?wh(?![a-z]|/h)", description)
    return None if energy else False


def loses_unit(name: str, description: str) -> bool:
    """Return whether the source is in W, kW or GW (or their hours) and the new `name` hides that."""
    unit = r"(?i)(?<![a-z/])(?:[kg]wh?|(?<=[ (\[])wh?)(?![a-z/])"
    return bool(re.search(unit, description)) and not re.search(unit, name.replace("_", " "))


def split_sums(options: Options) -> tuple[Options, Sums]:
    """Rewrite the options to read each part of a sum as its own column, and return the sums too."""
    rename, sums = _number_parts(options.rename or {}, {})
    changes: dict[str, object] = {"rename": rename}
    if options.columns:
        changes["columns"], sums = _number_parts(as_mapping(options.columns), sums)
    for option in _BY_COLUMN:
        if isinstance(settings := getattr(options, option), dict):
            changes[option] = {part: value for name, value in settings.items() for part in _parts(name, sums)}
    return options.model_copy(update=changes), sums


def _parts(name: str, sums: Sums) -> list[str]:
    return next((parts for total, parts in sums.items() if column_key(total) == column_key(name)), [name])


def _number_parts(named: dict[str, str | list[str]], earlier: Sums) -> tuple[dict[str, str], Sums]:
    single: dict[str, str] = {}
    sums: Sums = {}
    for new, old in named.items():
        parts = [part for name in as_list(old) for part in _parts(name, earlier)]
        if not 0 < len(parts) == len(set(parts)):
            raise InputError(f"The sum {new!r} must list each of its columns once, not {old}.")
        if len(parts) > 1:
            sums[new] = [f"{new} (part {number})" for number in range(1, len(parts) + 1)]
        single |= dict(zip(sums.get(new, [new]), parts, strict=True))
    return single, sums


def add_sums(table: pd.DataFrame, sums: Sums) -> pd.DataFrame:
    """Replace the parts of each sum by their total, if all are there. A blank part makes it blank."""
    for total, parts in sums.items():
        if set(parts) <= set(table.columns):
            if column_key(total) in map(column_key, table.columns):
                raise InputError(f"the sum {total!r} has the name of another column. Rename one of them.")
            table = table.assign(**{parts[0]: table[parts].sum(axis=1, skipna=False)})
            table = table.drop(columns=parts[1:]).rename(columns={parts[0]: total})
    return table
