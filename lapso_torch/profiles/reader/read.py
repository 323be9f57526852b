"""The reader's steps, in order."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.profiles.reader import columns
from lapso_torch.profiles.reader.cells import Readings, Sheet, Table
from lapso_torch.profiles.reader.faults import Note, RowError
from lapso_torch.profiles.reader.hourly import to_hourly
from lapso_torch.profiles.reader.layout import find_table
from lapso_torch.profiles.reader.numbers import read_numbers
from lapso_torch.profiles.reader.options import Options, as_list, checked_options
from lapso_torch.profiles.reader.several import Piece, combined, entries, matching
from lapso_torch.profiles.reader.sources import Source, open_source
from lapso_torch.profiles.reader.sums import Sums, added_up, split_sums
from lapso_torch.profiles.reader.time_columns import TimeColumns, find_time_columns
from lapso_torch.profiles.reader.times import read_times
from lapso_torch.profiles.reader.zones import interval_starts, result_zone


class ProfileWarning(UserWarning):
    """`read_profiles` left something out, filled it in, or made an assumption."""


def read_profiles(source: Source | Mapping[str, Any] | Sequence[Any], /, **options: Any) -> pd.DataFrame:
    """Read a CSV, TSV, gzip, zip, xlsx or Parquet file, or a DataFrame, as an hourly table of floats.

    `source` may also be a pattern such as "load_*.csv", a dict {"file": ..., option: value} that gives a
    file options of its own, or a list of any of these. Files are appended where they hold other periods of
    a column, and joined on time where they hold other columns.

    The index, "time", is the start of each hour, ascending. It has a zone only if the source or `timezone`
    gives one. Names are in lower case, with underscores for spaces. What can be read in two ways raises an
    `InputError` that names the row and the option that settles it, and whatever is left out or filled in
    gives a `ProfileWarning`.

    Options, all plain data (docs/time-series.md has the details):
        columns: the columns to read, or a dict from new names to the source's. Letter case and spaces need
            not match, and the result is spelt as here.
        rename: a dict from new names to the source's, {"load": "Demand"}. The other columns are kept.
            Here and in `columns`, a list of the source's names stands for their sum.
        series: in a long table, the column or columns that say which series a row belongs to.
        keep_names: keep the letter case and spaces of the source's names.
        scale: a factor for all columns, or a dict of factors; 0.001 turns kW into MW.
        time: the time column, or [date, hour], or [year, month, day, hour, minute].
        time_format: a strptime format. day_first: whether 01/02/2024 is 1 February.
        timezone: the zone of times without an offset, and of the result: "Europe/Berlin", "UTC-5".
        label: whether a time marks the "start" or the "end" of its interval.
        nonexistent: "error" or "drop", for values in the hour that the clocks skip in spring.
        aggregate: "mean" or "sum" of an hour's readings, or a dict of these.
        duplicates: "error", "first", "last" or "mean".
        missing: "error", "interpolate", "zero", "drop" or "keep", for blank cells.
        missing_values: further cells that count as blank, such as -999.
        partial_hours: "error", "mean" or "drop", for hours that lack some of their readings.
        gaps: "error", "interpolate", "zero" or "keep", for hours without a row.
        max_fill_hours: the longest stretch that is interpolated (6), or gap that is set to zero (24).
        sheet, encoding, separator, decimal, header_row, footer_rows: override what is detected.
    """
    listed = entries(source, options)
    files = [(file, checked_options(own)) for entry, own in listed for file in matching(entry)]
    notes: list[str] = []
    if len(files) == 1:
        table = read_file(*files[0], notes.append).table
    else:
        table = _read_several(
            files, files[0][1] if len(listed) == 1 else checked_options(options), notes.append
        )
    for note in dict.fromkeys(notes):
        warnings.warn(note, ProfileWarning, stacklevel=2)
    return table


class FileRead(NamedTuple):
    """A file's hourly table, with the options that applied, and its names for the columns it has and gave."""

    table: pd.DataFrame
    options: Options
    offered: list[str]
    used: set[str]


def read_file(source: Source, options: Options, note: Note, *, one_of_several: bool = False) -> FileRead:
    """With `one_of_several`, the options may name columns that it lacks, and its table may be empty."""
    options, sums = split_sums(options)
    try:
        read = _read(source, options, lambda text: note(_located(source, text)), one_of_several)
        return read._replace(table=added_up(read.table, sums))
    except InputError as error:
        raise InputError(_located(source, str(error))) from None


def _origin(source: Source) -> str:
    return "The DataFrame" if isinstance(source, pd.DataFrame | pd.Series) else os.fspath(source)


def _located(source: Source, message: str) -> str:
    return f"{_origin(source)}{',' if message.startswith('row ') else ':'} {message}"


def _read_several(files: list[tuple[Source, Options]], shared: Options, note: Note) -> pd.DataFrame:
    reads = [read_file(source, options, note, one_of_several=True) for source, options in files]
    found = {entry for read in reads for entry in columns.asked_for(read.options)}
    pieces: list[Piece] = []
    all_sums: Sums = {}
    for (source, given), read in zip(files, reads, strict=True):
        options, sums = split_sums(given)
        for name in (name for entry, name in columns.asked_for(options).items() if entry not in found):
            alike = (other for other, (_, theirs) in zip(reads, files, strict=True) if theirs == given)
            known = dict.fromkeys(offered for other in alike for offered in other.offered)
            raise InputError(_located(source, unknown_name("column", name, known)))
        all_sums |= sums
        if len(read.table):
            pieces.append(Piece(_origin(source), read.table, options))
        else:
            note(_located(source, "it has none of the columns that are read, and was left out."))
    table = added_up(combined(pieces, shared, note), all_sums)
    for total in (total for total, parts in all_sums.items() if set(parts) & set(table.columns)):
        raise InputError(
            f"The files hold only some parts of the sum {total!r}. Give it the same parts in each."
        )
    return table


def _read(source: Source, options: Options, note: Note, one_of_several: bool) -> FileRead:
    opened = open_source(source, options, note)
    table = find_table(opened, options, note) if isinstance(opened, Sheet) else opened
    time = find_time_columns(table.cells, options)
    table = columns.without_bare_columns(table, keep=time.names)
    series = as_list(options.series)
    parts = columns.series_tables(table, series, time.names) if series else [table]
    offered = [name for part in parts for name in part.cells.columns if name not in time.names]
    if options.columns is not None and not series:
        offered += time.names  # The number of the hour can be a feature too.
    if one_of_several and (options := columns.for_columns(options, offered)).columns == {}:
        return FileRead(pd.DataFrame(), options, offered, set())
    chosen = columns.chosen_columns(offered, options)

    hourly = []
    for part in parts:
        values, summed = _values(part, chosen, options, note)
        if len(values.columns) or options.columns == []:
            cells = table.cells.loc[part.cells.index]  # under the source's own names
            hourly.append(_hourly(cells, time, values, summed, options, note))
    if not hourly:
        raise InputError(f"it has no column of numbers beside the time in {time.names}. Check `separator`.")
    joined = _joined(hourly, options, note)
    return FileRead(
        joined[[name for name in chosen if name in joined]], options, offered, set(chosen.values())
    )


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
    cells: pd.DataFrame,
    time: TimeColumns,
    values: pd.DataFrame,
    summed: dict[str, bool | None],
    options: Options,
    note: Note,
) -> pd.DataFrame:
    times = read_times(cells, time, options)
    starts = interval_starts(times, options, values.isna().all(axis=1).to_numpy(), note)
    if starts.isna().all():
        raise RowError(times.rows[0], f"no time exists in {options.timezone}. Check `timezone`.")
    keys = columns.telling_apart(cells.drop(columns=time.names)[starts.notna()], starts.dropna())
    readings = Readings(values.set_axis(starts), times.rows, times.duration, keys)[starts.notna()]
    hours = to_hourly(readings, summed, options, note)
    zone = result_zone(times, options.zone)
    index = pd.DatetimeIndex(hours.index if zone is None else hours.index.tz_convert(zone), freq=None)
    return hours.set_axis(index.as_unit("us").rename("time"))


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
