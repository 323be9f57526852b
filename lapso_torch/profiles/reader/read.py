"""`read_profiles`, which runs the reader's steps in order."""

import os
import warnings
from collections.abc import Mapping, Sequence
from datetime import UTC
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.profiles.reader import columns
from lapso_torch.profiles.reader.combining import FileTable, combine_files, join_series
from lapso_torch.profiles.reader.errors import RowError, Warn
from lapso_torch.profiles.reader.hourly import to_hourly
from lapso_torch.profiles.reader.layout import find_table
from lapso_torch.profiles.reader.numbers import read_numbers
from lapso_torch.profiles.reader.options import Options, as_list, checked_options
from lapso_torch.profiles.reader.sources import Source, expand_pattern, list_sources, open_source
from lapso_torch.profiles.reader.tables import RawRows, RawTable, Readings
from lapso_torch.profiles.reader.time_columns import TimeColumns, find_time_columns
from lapso_torch.profiles.reader.times import read_times
from lapso_torch.profiles.reader.zones import interval_starts


class ProfileWarning(UserWarning):
    """Warns that `read_profiles` left something out, filled it in, or made an assumption."""


def read_profiles(source: Source | Mapping[str, Any] | Sequence[Any], /, **options: Any) -> pd.DataFrame:
    """Read time series from files or a DataFrame as an hourly table.

    Whatever is left out, filled in or assumed gives a `ProfileWarning`.

    Args:
        source: A CSV, TSV, gzip, zip, xlsx or Parquet file, a DataFrame, a pattern such as "load_*.csv", a
            dict `{"file": ..., option: value}` with options of its own, or a list of any of these. Files
            are appended where they hold other periods, and joined on time where they hold other columns.
        **options: Plain data, which the manual's page "Time series" explains.

            - The file: `sheet`, `encoding`, `separator`, `header_row`, `footer_rows`.
            - Columns: `columns`, `rename`, `series`, `keep_names`, `scale`, `decimal`, `missing_values`.
            - Times: `time`, `time_format`, `day_first`, `timezone`, `label`, `nonexistent`.
            - Resampling: `aggregate`, `duplicates`, `missing`, `partial_hours`, `gaps`, `max_fill_hours`.

    Returns:
        Columns of floats, named in lower case with underscores for spaces. The index, "time", is the start
        of each hour, ascending. It has a zone only if the source or `timezone` gives one.

    Raises:
        InputError: If the source cannot be read, or can be read in two ways. The message names the row,
            and the option that settles it.

    Examples:
        >>> import pandas as pd
        >>> import lapso_torch as lt
        >>> meter = pd.DataFrame({"Time": ["13.01.2021 12:00", "13.01.2021 12:30"], "Demand": [900, 1000]})
        >>> lt.read_profiles(meter, rename={"load": "Demand"})["load"].tolist()
        [950.0]
    """
    listed = list_sources(source, options)
    files = [(file, checked_options(own)) for entry, own in listed for file in expand_pattern(entry)]
    messages: list[str] = []
    if len(files) == 1:
        table = read_file(*files[0], messages.append).table
    else:
        shared = files[0][1] if len(listed) == 1 else checked_options(options)
        table = _read_several(files, shared, messages.append)
    for message in dict.fromkeys(messages):
        warnings.warn(message, ProfileWarning, stacklevel=2)
    return table


class FileResult(NamedTuple):
    """A file's hourly table, the options that applied, and its names for the columns it has and gave."""

    table: pd.DataFrame
    options: Options
    available: list[str]
    used: set[str]


def read_file(source: Source, options: Options, warn: Warn, *, one_of_several: bool = False) -> FileResult:
    """Read one source. With `one_of_several`, it may lack some or all of the columns asked for."""
    options, sums = columns.split_sums(options)
    try:
        read = _read(source, options, lambda text: warn(_located(source, text)), one_of_several)
        return read._replace(table=columns.add_sums(read.table, sums))
    except InputError as error:
        raise InputError(_located(source, str(error))) from None


def _origin(source: Source) -> str:
    return "The DataFrame" if isinstance(source, pd.DataFrame | pd.Series) else os.fspath(source)


def _located(source: Source, message: str) -> str:
    return f"{_origin(source)}{',' if message.startswith('row ') else ':'} {message}"


def _read_several(files: list[tuple[Source, Options]], shared: Options, warn: Warn) -> pd.DataFrame:
    reads = [read_file(source, options, warn, one_of_several=True) for source, options in files]
    found = {entry for read in reads for entry in columns.requested_columns(read.options)}
    tables: list[FileTable] = []
    all_sums: columns.Sums = {}
    for (source, given), read in zip(files, reads, strict=True):
        options, sums = columns.split_sums(given)
        for name in (
            name for entry, name in columns.requested_columns(options).items() if entry not in found
        ):
            alike = (other for other, (_, theirs) in zip(reads, files, strict=True) if theirs == given)
            known = dict.fromkeys(column for other in alike for column in other.available)
            raise InputError(_located(source, unknown_name("column", name, known)))
        all_sums |= sums
        if len(read.table):
            tables.append(FileTable(_origin(source), read.table, options))
        else:
            warn(_located(source, "it has none of the columns that are read, and was left out."))
    table = columns.add_sums(combine_files(tables, shared, warn), all_sums)
    for total in (total for total, parts in all_sums.items() if set(parts) & set(table.columns)):
        raise InputError(
            f"The files hold only some parts of the sum {total!r}. Give it the same parts in each."
        )
    return table


def _read(source: Source, options: Options, warn: Warn, one_of_several: bool) -> FileResult:
    opened = open_source(source, options, warn)
    table = find_table(opened, options, warn) if isinstance(opened, RawRows) else opened
    time = find_time_columns(table.cells, options)
    table = columns.drop_unnamed_columns(table, keep=time.names)
    series = as_list(options.series)
    parts = columns.split_long_table(table, series, time.names) if series else [table]
    available = [name for part in parts for name in part.cells.columns if name not in time.names]
    if options.columns is not None and not series:
        available += time.names  # The number of the hour can be a feature too.
    if one_of_several and (options := columns.restrict_options(options, available)).columns == {}:
        return FileResult(pd.DataFrame(), options, available, set())
    chosen = columns.chosen_columns(available, options)

    hourly = []
    for part in parts:
        values, summed = _values(part, chosen, options, warn)
        if len(values.columns) or options.columns == []:
            cells = table.cells.loc[part.cells.index]  # under the source's own names
            hourly.append(_hourly(cells, time, values, summed, options, warn))
    if not hourly:
        raise InputError(f"it has no column of numbers beside the time in {time.names}. Check `separator`.")
    joined = join_series(hourly, options, warn)
    joined = joined[[name for name in chosen if name in joined]]
    return FileResult(joined, options, available, set(chosen.values()))


def _values(
    table: RawTable, chosen: dict[str, str], options: Options, warn: Warn
) -> tuple[pd.DataFrame, dict[str, bool | None]]:
    """Return the chosen columns under their new names, and whether each is summed over an hour."""
    wanted = set(chosen.values())
    values = read_numbers(table, [name for name in table.cells.columns if name in wanted], options, warn)
    own = {new: old for new, old in chosen.items() if old in values.columns}
    scale = columns.by_column(options.scale, list(chosen))
    aggregate = columns.by_column(options.aggregate, list(chosen))
    summed = {}
    for new, old in own.items():
        description = f"{old} {table.units.get(old, '')}".strip()
        summed[new] = columns.is_summed(description, aggregate.get(new))
        if new not in scale and columns.loses_unit(new, description):
            warn(f"column {description!r} is not in MW, and was not converted. Set `scale`: 0.001 for kW.")
    renamed = values[list(own.values())].set_axis(list(own), axis=1)
    return renamed * [scale.get(name, 1.0) for name in own], summed


def _hourly(
    cells: pd.DataFrame,
    time: TimeColumns,
    values: pd.DataFrame,
    summed: dict[str, bool | None],
    options: Options,
    warn: Warn,
) -> pd.DataFrame:
    times = read_times(cells, time, options)
    starts = interval_starts(times, options, values.isna().all(axis=1).to_numpy(), warn)
    if starts.isna().all():
        raise RowError(times.rows[0], f"no time exists in {options.timezone}. Check `timezone`.")
    keys = columns.key_columns(cells.drop(columns=time.names)[starts.notna()], starts.dropna())
    readings = Readings(values.set_axis(starts), times.rows, times.duration, keys)[starts.notna()]
    hours = to_hourly(readings, summed, options, warn)
    zone = options.zone or times.zone or (None if np.isnan(times.offset).all() else UTC)
    index = pd.DatetimeIndex(hours.index if zone is None else hours.index.tz_convert(zone), freq=None)
    return hours.set_axis(index.as_unit("us").rename("time"))
