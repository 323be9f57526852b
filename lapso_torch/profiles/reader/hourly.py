"""From timed rows to one row an hour."""

import numpy as np
import pandas as pd

from lapso_torch.errors import InputError
from lapso_torch.profiles.reader.cells import Readings
from lapso_torch.profiles.reader.dates import HOUR
from lapso_torch.profiles.reader.faults import Flaw, Note, RowError
from lapso_torch.profiles.reader.flaws import (
    report_partial,
    settle_gaps,
    settle_missing,
    without_dropped,
    without_duplicates,
)
from lapso_torch.profiles.reader.options import Options
from lapso_torch.profiles.reader.zones import usual_step


def to_hourly(
    readings: Readings, summed: dict[str, bool | None], options: Options, note: Note
) -> pd.DataFrame:
    """`summed` says of each column whether an hour's readings add up; None where the user must say.

    An export seldom has just one flaw, so the error names every kind that needs an option.
    """
    try:
        return _settled(readings, summed, options, note)
    except Flaw as flaw:
        try:
            to_hourly(readings, summed, options.model_copy(update=flaw.past), lambda _: None)
        except Flaw as more:
            raise Flaw(flaw.row, f"{flaw.problem}\nAlso, {more}") from None
        except InputError:
            pass  # It may follow from the setting that was tried, so it waits for the user's own.
        raise


def _settled(
    readings: Readings, summed: dict[str, bool | None], options: Options, note: Note
) -> pd.DataFrame:
    readings = without_duplicates(readings[np.argsort(readings.seconds, kind="stable")], options, note)
    unknown = np.isnan(readings.duration)
    readings.duration = np.where(unknown, usual_step(readings.seconds), readings.duration)
    settle_missing(readings, options, note)
    hours, partial = _hours(readings, summed, options, note)
    return without_dropped(settle_gaps(hours, options, note), partial, options, note)


def _hours(
    readings: Readings, summed: dict[str, bool | None], options: Options, note: Note
) -> tuple[Readings, pd.DatetimeIndex]:
    """A row for each hour that has readings, and the hours that their readings do not exactly cover."""
    time = readings.values.index
    past_the_hour = (time.minute * 60 + time.second).to_numpy()
    if (readings.duration == HOUR).all() and len(set(past_the_hour)) == 1:
        return readings, time[:0]
    if undecided := [name for name, adds_up in summed.items() if adds_up is None]:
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
    if partial.any() and options.partial_hours == "mean" and any(summed.values()):
        raise RowError(
            readings.rows[first][partial.argmax()],
            "this hour lacks some of its readings, so their sum is not known. Set partial_hours='drop'.",
        )
    if partial.any():
        report_partial(readings[first], hour[first], counts, partial, options, note)

    adds_up = np.array([bool(summed[name]) for name in readings.values])
    weights = np.where(adds_up, HOUR, readings.duration[:, None])
    means = np.add.reduceat(readings.values.to_numpy() * weights, first) / covered[:, None]
    values = pd.DataFrame(means, hour[first], readings.values.columns)
    return Readings(values, readings.rows[first], np.full(len(first), HOUR)), hour[first][partial]
