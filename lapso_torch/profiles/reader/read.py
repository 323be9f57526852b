"""The reader's steps, in order."""

import os
import warnings
from typing import Any

import pandas as pd

from lapso_torch.errors import InputError
from lapso_torch.profiles.reader import columns
from lapso_torch.profiles.reader.cells import Readings, Sheet, Table
from lapso_torch.profiles.reader.faults import Note, RowError
from lapso_torch.profiles.reader.hourly import to_hourly
from lapso_torch.profiles.reader.layout import find_table
from lapso_torch.profiles.reader.numbers import read_numbers
from lapso_torch.profiles.reader.options import Options, checked_options
from lapso_torch.profiles.reader.sources import Source, open_source
from lapso_torch.profiles.reader.time_columns import find_time_columns
from lapso_torch.profiles.reader.times import Times, read_times
from lapso_torch.profiles.reader.zones import interval_starts, result_zone


class ProfileWarning(UserWarning):
    """`read_profiles` left something out, filled it in, or made an assumption."""


def read_profiles(source: Source, /, **options: Any) -> pd.DataFrame:
    """Read a CSV, TSV, gzip, zip, xlsx or Parquet file, or a DataFrame, as an hourly table of floats.

    The index, "time", is the start of each hour, ascending. It has a zone only if the source or `timezone`
    gives one. Names are in lower case, with underscores for spaces. What can be read in two ways raises an
    `InputError` that names the row and the option that settles it, and whatever is left out or filled in
    gives a `ProfileWarning`.

    Options, all plain data (docs/time-series.md has the details):
        columns: the columns to read, or a dict from new names to the source's. Letter case and spaces need
            not match, and the result is spelt as here.
        rename: a dict from new names to the source's, {"load": "Demand"}. The other columns are kept.
        series: in a long table, the column that says which series a row belongs to.
        keep_names: keep the letter case and spaces of the source's names.
        scale: a factor for all columns, or a dict of factors; 0.001 turns kW into MW.
        time: the time column, or [date, hour], or [year, month, day, hour, minute].
        time_format: a strptime format. day_first: whether 01/02/2024 is 1 February.
        timezone: the zone of times without an offset, and of the result: "Europe/Berlin", "UTC-5".
        label: whether a time marks the "start" or the "end" of its interval.
        aggregate: "mean" or "sum" of an hour's readings, or a dict of these.
        duplicates: "error", "first", "last" or "mean".
        missing: "error", "interpolate", "zero", "drop" or "keep", for blank cells.
        missing_values: further cells that count as blank, such as -999.
        partial_hours: "error", "mean" or "drop", for hours that lack some of their readings.
        gaps: "error", "interpolate", "zero" or "keep", for hours without a row.
        max_fill_hours: the longest stretch that is interpolated (6), or gap that is set to zero (24).
        sheet, encoding, separator, decimal, header_row, footer_rows: override what is detected.
    """
    if not isinstance(source, str | os.PathLike | pd.DataFrame | pd.Series):
        raise InputError(f"read_profiles takes a path or a DataFrame, not a {type(source).__name__}.")
    settings = checked_options(options)
    origin = "The DataFrame" if isinstance(source, pd.DataFrame | pd.Series) else os.fspath(source)
    notes: list[str] = []
    try:
        table = _read(source, settings, notes.append)
    except InputError as error:
        raise InputError(_located(origin, str(error))) from None
    for note in dict.fromkeys(notes):
        warnings.warn(_located(origin, note), ProfileWarning, stacklevel=2)
    return table


def _located(origin: str, message: str) -> str:
    return f"{origin}{',' if message.startswith('row ') else ':'} {message}"


def _read(source: Source, options: Options, note: Note) -> pd.DataFrame:
    opened = open_source(source, options, note)
    table = find_table(opened, options, note) if isinstance(opened, Sheet) else opened
    time = find_time_columns(table.cells, options)
    table = columns.without_bare_columns(table, keep=time.names)
    parts = [table] if options.series is None else columns.series_tables(table, options.series, time.names)
    offered = [name for part in parts for name in part.cells.columns if name not in time.names]
    if options.columns is not None and options.series is None:
        offered += time.names  # The number of the hour can be a feature too.
    chosen = columns.chosen_columns(offered, options)

    hourly = []
    for part in parts:
        values, summed = _values(part, chosen, options, note)
        if len(values.columns) or options.columns == []:
            hourly.append(_hourly(read_times(part.cells, time, options), values, summed, options, note))
    if not hourly:
        raise InputError(f"it has no column of numbers beside the time in {time.names}. Check `separator`.")
    joined = _joined(hourly, options, note)
    return joined[[name for name in chosen if name in joined.columns]]


def _values(
    table: Table, chosen: dict[str, str], options: Options, note: Note
) -> tuple[pd.DataFrame, dict[str, bool | None]]:
    """The chosen columns that `table` has, under their new names, and whether each adds up over an hour."""
    wanted = set(chosen.values())
    values = read_numbers(table, [name for name in table.cells.columns if name in wanted], options, note)
    own = {new: old for new, old in chosen.items() if old in values.columns}
    scale = columns.by_column(options.scale, list(chosen))
    aggregate = columns.by_column(options.aggregate, list(chosen))
    summed = {}
    for new, old in own.items():
        description = f"{old} {table.units.get(old, '')}".strip()
        summed[new] = columns.adds_up(description, aggregate.get(new))
        if new not in scale and columns.hides_a_unit(new, description):
            note(f"column {description!r} is not in MW, and was not converted. Set `scale`: 0.001 for kW.")
    renamed = values[list(own.values())].set_axis(list(own), axis=1)
    return renamed * [scale.get(name, 1.0) for name in own], summed


def _hourly(
    times: Times, values: pd.DataFrame, summed: dict[str, bool | None], options: Options, note: Note
) -> pd.DataFrame:
    starts = interval_starts(times, options.zone, blank=values.isna().all(axis=1).to_numpy())
    if starts.isna().all():
        raise RowError(times.rows[0], f"no time exists in {options.timezone}. Check `timezone`.")
    readings = Readings(values.set_axis(starts), times.rows, times.duration)[starts.notna()]
    hours = to_hourly(readings, summed, options, note)
    zone = result_zone(times, options.zone)
    index = pd.DatetimeIndex(hours.index if zone is None else hours.index.tz_convert(zone), freq=None)
    return hours.set_axis(index.rename("time"))


def _joined(series: list[pd.DataFrame], options: Options, note: Note) -> pd.DataFrame:
    """The series of a long table side by side. They must cover the same hours."""
    joined = pd.concat(series, axis=1, sort=True)
    for own in (own for own in series if len(own) < len(joined)):
        lacking = f"{own.columns[0]!r} has no row for {joined.index.difference(own.index)[0]}, as others do."
        if options.missing not in ("keep", "drop", "zero"):
            raise InputError(
                f"{lacking} Leave it out with `columns`, or set missing='drop', 'zero' or 'keep'."
            )
        note(f"{lacking} This was settled by missing={options.missing!r}.")
    if options.missing == "drop" and (joined := joined.dropna()).index.empty:
        raise InputError("its series have no hour in common. Choose among them with `columns`.")
    return joined.fillna(0.0) if options.missing == "zero" else joined
