"""Resampling to one row an hour. Duplicates, blanks and gaps are refused or handled as the options ask."""

import numpy as np
import pandas as pd

from lapso_torch.errors import InputError
from lapso_torch.formats import limits
from lapso_torch.profiles.reader.dates import HOUR
from lapso_torch.profiles.reader.errors import DataQualityError, RowError, Warn, counted
from lapso_torch.profiles.reader.options import Options, as_list
from lapso_torch.profiles.reader.tables import Readings
from lapso_torch.profiles.reader.zones import usual_step


def to_hourly(
    readings: Readings, summed: dict[str, bool | None], options: Options, warn: Warn
) -> pd.DataFrame:
    """Resample readings to hours. An error names every kind of problem that needs an option.

    `summed` says of each column whether an hour's readings add up, and is None where the user must say.
    """
    try:
        unique = _drop_duplicates(readings[np.argsort(readings.seconds, kind="stable")], options, warn)
        unique.duration = np.where(np.isnan(unique.duration), usual_step(unique.seconds), unique.duration)
        _fill_missing(unique, options, warn)
        hours, partial = _aggregate(unique, summed, options, warn)
        return _drop_hours(fill_gaps(hours, options, warn), partial, options, warn)
    except DataQualityError as error:
        try:
            to_hourly(readings, summed, options.model_copy(update=error.fallback), lambda _: None)
        except DataQualityError as more:
            raise DataQualityError(error.row, f"{error.problem}\nAlso, {more}") from None
        except InputError:
            pass  # It may follow from the setting that was tried, so it waits for the user's own.
        raise


def _aggregate(
    readings: Readings, summed: dict[str, bool | None], options: Options, warn: Warn
) -> tuple[Readings, pd.DatetimeIndex]:
    """Return a row for each hour that has readings, and the hours that are not exactly covered."""
    time = readings.values.index
    past_the_hour = (time.minute * 60 + time.second).to_numpy()
    if (readings.duration == HOUR).all() and len(set(past_the_hour)) == 1:
        return readings, time[:0]
    if undecided := [name for name, is_summed in summed.items() if is_summed is None]:
        raise InputError(
            f"column {undecided[0]!r} seems to hold energy, in steps of {readings.duration[0] / 60:g} "
            "minutes. Set aggregate='sum' if an hour's readings add up, or 'mean' if they are rates."
        )

    hour = time - pd.to_timedelta(past_the_hour, unit="s")
    first = np.flatnonzero(~hour.duplicated())
    counts = np.diff(first, append=len(hour))
    covered = np.add.reduceat(readings.duration, first)
    # An hour is whole if each reading begins where those before it end, and they end with the hour.
    before = np.cumsum(readings.duration) - readings.duration
    misplaced = past_the_hour - past_the_hour[first].repeat(counts) != before - before[first].repeat(counts)
    late = past_the_hour[first] >= readings.duration[first]
    partial = (covered != HOUR) | late | np.logical_or.reduceat(misplaced, first)
    partial |= (readings.duration[first] == HOUR) & (past_the_hour[first] != 0)
    if partial.any():
        at, count = int(partial.argmax()), partial.sum()
        row, minutes = readings.rows[first[at]], readings.duration[first[at]] / 60
        if options.partial_hours == "mean" and any(summed.values()):
            problem = "this hour lacks some of its readings, so their sum is not known."
            raise RowError(row, f"{problem} Set partial_hours='drop'.")
        if options.partial_hours == "error":
            ends_only = partial[0] and partial[-1] and counts[-1] == 1 and options.label is None
            hint = "If times mark the end of their interval, set label='end'. Otherwise set"
            raise DataQualityError(
                row,
                f"the hour from {_at(hour[first[at]])} is not evenly covered by its "
                f"{counted(counts[at], 'reading')}, where the usual step is {minutes:g} minutes "
                f"({counted(count, 'such hour')} in all). {hint if ends_only else 'Set'} "
                "partial_hours='mean' to use the readings there are, or 'drop' to leave such hours out.",
                partial_hours="drop",
            )
        setting = f"partial_hours={options.partial_hours!r}"
        warn(f"{counted(count, 'partly covered hour')}, from row {row}, settled by {setting}.")

    is_summed = np.array([bool(summed[name]) for name in readings.values])
    weights = np.where(is_summed, HOUR, readings.duration[:, None])
    means = np.add.reduceat(readings.values.to_numpy() * weights, first) / covered[:, None]
    values = pd.DataFrame(means, hour[first], readings.values.columns)
    return Readings(values, readings.rows[first], np.full(len(first), HOUR)), hour[first][partial]


def _at(time: pd.Timestamp) -> str:
    return time.isoformat(sep=" ", timespec="seconds" if time.second else "minutes")


def _clock_change_hint(time: pd.Timestamp) -> str:
    """Suggest `timezone` early on a Sunday in spring or autumn, when most clocks change."""
    if time.tz is None and time.month in (3, 4, 9, 10, 11) and time.day_of_week == 6 and time.hour <= 3:
        return " If the clocks changed then, name their zone, as in timezone='Europe/Berlin'."
    return ""


def _drop_duplicates(readings: Readings, options: Options, warn: Warn) -> Readings:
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
        raise DataQualityError(
            readings.rows[first],
            f"{_at(time[first])} is also in row {readings.rows[first - 1]} "
            f"({counted(repeated.sum(), 'repeat')} in all).{hint} "
            "To keep one row for each time, set duplicates='first' or 'last'.",
            duplicates="first",
        )
    warn(
        f"{counted(repeated.sum(), 'repeated time')}, from row {readings.rows[first]}, settled by "
        f"duplicates={options.duplicates!r}.{told_apart}"
    )
    kept = readings[~time.duplicated(keep="last" if options.duplicates == "last" else "first")]
    if options.duplicates == "mean":
        kept.values = readings.values.groupby(level=0).mean()
    return kept


def _fill_missing(readings: Readings, options: Options, warn: Warn) -> None:
    blanks = readings.values.isna().to_numpy()
    if not blanks.any() or options.missing in ("keep", "drop"):
        return
    row, column = np.unravel_index(blanks.argmax(), blanks.shape)
    name, time = readings.values.columns[column], readings.values.index[row]
    if options.missing != "zero" and (empty := list(readings.values.columns[blanks.all(axis=0)])):
        raise RowError(
            readings.rows[0],
            f"the columns {empty} have no value, here or in any other row. Leave them out with `columns`, "
            "or set missing='zero' or 'keep'.",
        )
    if options.missing == "error":
        raise DataQualityError(
            readings.rows[row],
            f"column {name!r} has no value at {_at(time)} ({counted(blanks.sum(), 'missing value')} in all)."
            f"{_clock_change_hint(time)} Fill it in, or set missing='interpolate', 'zero', 'drop' or 'keep'.",
            missing="keep",
        )
    if options.missing == "zero":
        readings.values = readings.values.fillna(0.0)
    else:
        filled = {name: _interpolated(readings, name, options) for name in readings.values}
        readings.values = pd.DataFrame(filled, index=readings.values.index)
    warn(
        f"{counted(blanks.sum(), 'missing value')}, from row {readings.rows[row]}, filled by "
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
        raise DataQualityError(
            readings.rows[row], f"column {name!r} {problem} missing='drop' or 'zero'.", missing="keep"
        )
    return np.where(known, values, np.interp(seconds, seconds[known], values[known]))


def fill_gaps(hours: Readings, options: Options, warn: Warn) -> pd.DataFrame:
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
        raise DataQualityError(
            hours.rows[at + 1],
            f"{_at(time[at + 1])} follows {_at(time[at])}, which leaves {counted(absent[at], 'hour')} "
            f"without a row ({counted((absent > 0).sum(), 'gap')} in all)."
            f"{_clock_change_hint(time[at] + pd.Timedelta(hours=1))} {remedy}",
            gaps="keep",
        )
    limits.check_size(rows=len(time) + int(absent.sum()), columns=hours.values.shape[1])
    every = pd.date_range(time[0], time[-1], freq="h", unit="us")
    first = every.difference(time)[0]
    warn(f"{counted(absent.sum(), 'absent hour')}, from {_at(first)}, filled by gaps={options.gaps!r}.")
    if options.gaps == "zero":
        return hours.values.reindex(every, fill_value=0.0)
    seconds = every.as_unit("s").asi8
    filled = {name: np.interp(seconds, hours.seconds, column) for name, column in hours.values.items()}
    return pd.DataFrame(filled, index=every)


def _drop_hours(table: pd.DataFrame, partial: pd.DatetimeIndex, options: Options, warn: Warn) -> pd.DataFrame:
    """Drop incomplete hours. This follows `fill_gaps`, so that a dropped hour is not filled again."""
    dropped = table.index.isin(partial) if options.partial_hours == "drop" else np.zeros(len(table), bool)
    if options.missing == "drop" and (incomplete := table.isna().any(axis=1).to_numpy()).any():
        first = _at(table.index[incomplete][0])
        warn(f"{counted(incomplete.sum(), 'hour')} with missing values dropped, from {first}.")
        dropped = dropped | incomplete
    if dropped.all():
        raise InputError("every hour was dropped. Choose other `columns`, `missing` or `partial_hours`.")
    return table[~dropped]
