"""Joining hourly tables: those of several files, and the series of one long table."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from lapso_torch.errors import InputError
from lapso_torch.profiles.names import column_key
from lapso_torch.profiles.reader.dates import HOUR
from lapso_torch.profiles.reader.errors import DataQualityError, Warn, counted
from lapso_torch.profiles.reader.hourly import fill_gaps
from lapso_torch.profiles.reader.options import Options
from lapso_torch.profiles.reader.tables import Readings


class FileTable(NamedTuple):
    """One file as an hourly table, with its name and the options that it was read with."""

    origin: str
    table: pd.DataFrame
    options: Options


def combine_files(files: list[FileTable], options: Options, warn: Warn) -> pd.DataFrame:
    """Append and join files, on the hours that all columns cover (with missing='keep', any)."""
    zoned = [file for file in files if file.table.index.tz is not None]
    if zoned and (bare := [file for file in files if file.table.index.tz is None]):
        raise InputError(
            f"The times of {zoned[0].origin} have a zone and those of {bare[0].origin} have none, so they "
            "cannot be matched. Name that file's zone, as in timezone='Europe/Berlin'."
        )
    by_key: dict[str, list[FileTable]] = {}
    for origin, table, own in files:
        table = table.tz_convert(options.zone or zoned[0].table.index.tz) if zoned else table
        # Files may spell a name differently, but two columns of one file are never the same.
        keys = table.columns.map(column_key)
        for name, key in zip(table, keys.where(~keys.duplicated(keep=False), table.columns), strict=True):
            by_key.setdefault(key, []).append(FileTable(origin, table[[name]], own))
    if not by_key:
        raise InputError("No column is read from any of the files. Name some with `columns`.")
    columns = [_appended(parts, warn) for parts in by_key.values()]
    joined = pd.concat(columns, axis=1, sort=True).rename_axis("time")
    shortest = min(columns, key=len)
    common = np.logical_and.reduce([joined.index.isin(column.index) for column in columns])
    if options.missing != "keep" and not common.all():
        first, last = shortest.index[[0, -1]]
        cover = f"{', '.join(shortest)} has {counted(len(shortest), 'hour')} from {first} to {last}"
        if not common.any():
            raise InputError(
                f"The files' columns have no hour in common: {cover}. If files continue each other, give "
                "their columns the same names with `rename`; otherwise check each file's period and `label`."
            )
        warn(
            f"{counted((~common).sum(), 'hour')} that some columns lack, from {joined.index[~common][0]}, "
            f"left out: {cover}. Set missing='keep' to keep them."
        )
        joined = joined[common]
    return joined.set_axis(pd.DatetimeIndex(joined.index, freq=None))


def _appended(parts: list[FileTable], warn: Warn) -> pd.DataFrame:
    """Build one column from all the files that have it. They may overlap where they agree."""
    name, options = parts[0].table.columns[0], parts[-1].options
    if len(parts) == 1:
        return parts[0].table
    values = pd.concat([part.table.iloc[:, 0].rename(name) for part in parts])
    hours = values.groupby(level=0)
    lowest, highest = hours.min(), hours.max()
    if len(differing := lowest.index[~np.isclose(lowest, highest, rtol=1e-9, atol=0, equal_nan=True)]):
        origins = " and ".join(part.origin for part in parts if differing[0] in part.table.index)
        clash = f"{origins} differ on {name!r} in {counted(len(differing), 'hour')}, from {differing[0]}."
        if options.duplicates == "error":
            raise InputError(
                f"{clash} If they hold different series, such as actuals and forecasts, give each file its "
                "own `rename` or `columns`. If one corrects the other, set duplicates='first' or 'last'."
            )
        warn(f"{clash} This was settled by duplicates={options.duplicates!r}.")
    column = hours.agg("first" if options.duplicates == "error" else options.duplicates).to_frame()

    # Each file's own gaps are settled already, so they are blanked in, to leave only those between files.
    spans = [pd.date_range(*part.table.index[[0, -1]], freq="h", unit="us") for part in parts]
    spanned = column.reindex(column.index.union(spans[0].append(spans[1:]).unique()))
    readings = Readings(spanned, np.arange(len(spanned)), np.full(len(spanned), HOUR))
    try:
        filled = fill_gaps(readings, options, lambda text: warn(f"Between files, {name!r} has {text}"))
    except DataQualityError as error:
        after = next(part.origin for part in parts if spanned.index[error.row] in part.table.index)
        raise InputError(f"Column {name!r} breaks off before {after}: {error.problem}") from None
    return filled.drop(spanned.index.difference(column.index))


def join_series(series: list[pd.DataFrame], options: Options, warn: Warn) -> pd.DataFrame:
    """Put the series of a long table side by side. They must cover the same hours."""
    joined = pd.concat(series, axis=1, sort=True)
    for own in (own for own in series if len(own) < len(joined)):
        lacking = f"{own.columns[0]!r} has no row for {joined.index.difference(own.index)[0]}, as others do."
        if options.missing not in ("keep", "drop", "zero"):
            raise InputError(
                f"{lacking} Leave it out with `columns`, or set missing='drop', 'zero' or 'keep'."
            )
        warn(f"{lacking} This was settled by missing={options.missing!r}.")
    if options.missing == "drop" and (joined := joined.dropna()).index.empty:
        raise InputError("its series have no hour in common. Choose among them with `columns`.")
    return joined.fillna(0.0) if options.missing == "zero" else joined
