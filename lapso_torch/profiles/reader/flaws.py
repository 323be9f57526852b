"""Repeated times, blanks, partly covered hours and gaps. Each is refused, or settled as asked and noted."""

import numpy as np
import pandas as pd

from lapso_torch.errors import InputError
from lapso_torch.formats import limits
from lapso_torch.profiles.reader.cells import Readings
from lapso_torch.profiles.reader.dates import HOUR
from lapso_torch.profiles.reader.faults import Flaw, Note, RowError, counted
from lapso_torch.profiles.reader.options import Options, as_list

_ONE_HOUR = pd.Timedelta(hours=1)


def _at(time: pd.Timestamp) -> str:
    return time.isoformat(sep=" ", timespec="seconds" if time.second else "minutes")


def _clock_change_hint(time: pd.Timestamp) -> str:
    """Most zones change their clocks early on a Sunday in spring and autumn."""
    if time.tz is None and time.month in (3, 4, 9, 10, 11) and time.day_of_week == 6 and time.hour <= 3:
        return " If the clocks changed then, name their zone, as in timezone='Europe/Berlin'."
    return ""


def without_duplicates(readings: Readings, options: Options, note: Note) -> Readings:
    time = readings.values.index
    if not (repeated := time.duplicated()).any():
        return readings
    first = int(repeated.argmax())
    told_apart = ""
    if keys := [*readings.keys]:
        series = [*as_list(options.series), *keys]
        told_apart = (
            f" The rows differ in {' and '.join(map(repr, keys))}: if they belong to different `series`, set "
            f"series={series[0] if len(series) == 1 else series!r}."
        )
    if options.duplicates == "error":
        hint = _clock_change_hint(time[first]) + told_apart
        if repeated.mean() > 0.4 and not keys:
            hint = (
                " If each row is for one site or zone, name that column with `series`; if the time of day "
                "has a column of its own, name both, as in time=['date', 'hour']."
            )
        raise Flaw(
            readings.rows[first],
            f"{_at(time[first])} is also in row {readings.rows[first - 1]} "
            f"({counted(repeated.sum(), 'repeat')} in all).{hint} "
            "To keep one row for each time, set duplicates='first' or 'last'.",
            duplicates="first",
        )
    note(
        f"{counted(repeated.sum(), 'repeated time')}, from row {readings.rows[first]}, settled by "
        f"duplicates={options.duplicates!r}.{told_apart}"
    )
    kept = readings[~time.duplicated(keep="last" if options.duplicates == "last" else "first")]
    if options.duplicates == "mean":
        kept.values = readings.values.groupby(level=0).mean()
    return kept


def settle_missing(readings: Readings, options: Options, note: Note) -> None:
    holes = readings.values.isna().to_numpy()
    if not holes.any() or options.missing in ("keep", "drop"):
        return
    row, column = np.unravel_index(holes.argmax(), holes.shape)
    name, time = readings.values.columns[column], readings.values.index[row]
    if options.missing != "zero" and (empty := list(readings.values.columns[holes.all(axis=0)])):
        raise RowError(
            readings.rows[0],
            f"the columns {empty} have no value, here or in any other row. Leave them out with `columns`, "
            "or set missing='zero' or 'keep'.",
        )
    if options.missing == "error":
        raise Flaw(
            readings.rows[row],
            f"column {name!r} has no value at {_at(time)} ({counted(holes.sum(), 'missing value')} in all)."
            f"{_clock_change_hint(time)} Fill it in, or set missing='interpolate', 'zero', 'drop' or 'keep'.",
            missing="keep",
        )
    if options.missing == "zero":
        readings.values = readings.values.fillna(0.0)
    else:
        filled = {name: _interpolated(readings, name, options) for name in readings.values}
        readings.values = pd.DataFrame(filled, index=readings.values.index)
    note(
        f"{counted(holes.sum(), 'missing value')}, from row {readings.rows[row]}, filled by "
        f"missing={options.missing!r}."
    )


def _interpolated(readings: Readings, name: str, options: Options) -> np.ndarray:
    values, seconds = readings.values[name].to_numpy(), readings.seconds
    known = ~np.isnan(values)
    edges = np.concatenate([[-np.inf], seconds[known], [np.inf]])
    after = np.searchsorted(edges, seconds)
    span = edges[after] - edges[after - 1] - readings.duration
    if (unfilled := ~known & (span > options.longest_fill("interpolate") * HOUR)).any():
        row = int(unfilled.argmax())
        problem = (
            "has no value at an end of the table, so there is nothing to interpolate between. Set"
            if np.isinf(span[row])
            else f"has no value for {span[row] / HOUR:g} hours. Raise `max_fill_hours`, or set"
        )
        raise Flaw(readings.rows[row], f"column {name!r} {problem} missing='drop' or 'zero'.", missing="keep")
    return np.where(known, values, np.interp(seconds, seconds[known], values[known]))


def report_partial(
    firsts: Readings,
    hours: pd.DatetimeIndex,
    counts: np.ndarray,
    partial: np.ndarray,
    options: Options,
    note: Note,
) -> None:
    at = int(partial.argmax())
    if options.partial_hours != "error":
        note(
            f"{counted(partial.sum(), 'partly covered hour')}, from row {firsts.rows[at]}, settled by "
            f"partial_hours={options.partial_hours!r}."
        )
        return
    ends_only = partial[0] and partial[-1] and counts[-1] == 1 and options.label is None
    raise Flaw(
        firsts.rows[at],
        f"the hour from {_at(hours[at])} is not evenly covered by its {counted(counts[at], 'reading')}, "
        f"where the usual step is {firsts.duration[at] / 60:g} minutes "
        f"({counted(partial.sum(), 'such hour')} in all). "
        + (
            "If times mark the end of their interval, set label='end'. Otherwise set "
            if ends_only
            else "Set "
        )
        + "partial_hours='mean' to use the readings there are, or 'drop' to leave such hours out.",
        partial_hours="drop",
    )


def settle_gaps(hours: Readings, options: Options, note: Note) -> pd.DataFrame:
    time = hours.values.index
    absent = np.diff(hours.seconds) // HOUR - 1
    if options.gaps == "keep" or not (absent > 0).any():
        return hours.values
    if (refused := absent > (0 if options.gaps == "error" else options.longest_fill(options.gaps))).any():
        at = int(refused.argmax())
        remedy = "Raise `max_fill_hours`, or set gaps='keep'."
        if options.gaps == "error":
            remedy = "Set gaps='keep' to go on without them, or 'interpolate' or 'zero' to fill them."
        if absent.min() > 0:
            remedy = (
                "No two rows are an hour apart. The table needs a row, not a column, for each hour, and "
                f"`time` must include the time of day. {remedy}"
            )
        raise Flaw(
            hours.rows[at + 1],
            f"{_at(time[at + 1])} follows {_at(time[at])}, which leaves {counted(absent[at], 'hour')} "
            f"without a row ({counted((absent > 0).sum(), 'gap')} in all)."
            f"{_clock_change_hint(time[at] + _ONE_HOUR)} {remedy}",
            gaps="keep",
        )
    limits.check_size(rows=len(time) + int(absent.sum()), columns=hours.values.shape[1])
    every = pd.date_range(time[0], time[-1], freq="h", unit="us")
    first = every.difference(time)[0]
    note(f"{counted(absent.sum(), 'absent hour')}, from {_at(first)}, filled by gaps={options.gaps!r}.")
    if options.gaps == "zero":
        return hours.values.reindex(every, fill_value=0.0)
    seconds = every.as_unit("s").asi8
    filled = {name: np.interp(seconds, hours.seconds, column) for name, column in hours.values.items()}
    return pd.DataFrame(filled, index=every)


def without_dropped(
    table: pd.DataFrame, partial: pd.DatetimeIndex, options: Options, note: Note
) -> pd.DataFrame:
    """The hours that remain. This comes after the gaps are settled, so that a dropped hour is not filled."""
    dropped = table.index.isin(partial) if options.partial_hours == "drop" else np.zeros(len(table), bool)
    if options.missing == "drop" and (holed := table.isna().any(axis=1).to_numpy()).any():
        first = _at(table.index[holed][0])
        note(f"{counted(holed.sum(), 'hour')} with missing values dropped, from {first}.")
        dropped = dropped | holed
    if dropped.all():
        raise InputError("every hour was dropped. Choose other `columns`, `missing` or `partial_hours`.")
    return table[~dropped]
