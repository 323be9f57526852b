"""Times of day that are given as numbers: hours 0-23 or 1-24, periods 1-96, 1330, or fractions of a day."""

from datetime import tzinfo

import numpy as np
import pandas as pd

from lapso_torch.profiles.reader.dates import DAY, HOUR
from lapso_torch.profiles.reader.errors import RowError
from lapso_torch.profiles.reader.options import Options
from lapso_torch.profiles.reader.time_columns import name_means

_PERIODS_IN_AN_HOUR = (1, 2, 4, 6, 12)


def numbered_clock(
    day: pd.Series, number: pd.Series, minute: pd.Series | None, options: Options
) -> dict[str, pd.Series]:
    """Return `clock` in seconds and, where a number means an interval, its `end_clock` and `offset`."""
    if (number % 1 != 0).any():
        minutes = np.round(number * (1440 if number.max() <= 1 else 60))
        hundredths = np.round(number * 100)
        dotted = (minutes % 5 != 0).any() and _is_hours_and_minutes(hundredths)  # 13.30 for 13:30
        if not dotted:
            return {"clock": minutes * 60}
        number = hundredths
    if _is_hours_and_minutes(number):
        return {"clock": number // 100 * HOUR + number % 100 * 60}

    if minute is not None and not name_means(str(minute.name), "period"):
        if (wrong := (number > 24) | (minute > 60)).any():
            raise RowError(wrong.idxmax(), "this is not an hour and a minute. Check `time`.")
        counts_from_one = number.min() == 1 and minute[number == 24].gt(0).any()
        return {"clock": (number - counts_from_one) * HOUR + minute * 60}

    step = HOUR // _periods_in_an_hour(number)
    clock = (number - _first_number(number, step, options)) * step
    hours_in_day = (clock + step).groupby(day).transform("max") / HOUR
    length = float(step)
    if minute is not None:  # The intervals of each hour are numbered from 1.
        length = HOUR / max(minute.max(), 1)
        clock = clock + (minute - 1) * length
    offset = pd.Series(np.nan, day.index)
    if options.zone is not None:
        clock, offset = _counted_from_midnight(day, clock, hours_in_day, options.zone)
    if (late := clock >= DAY).any() and not (options.label == "start" and (clock[late] == DAY).all()):
        raise RowError(
            late.idxmax(),
            f"{number.name!r} is {number[late].iloc[0]:g}, which is past the end of the day. If the clocks "
            "go back that day, name their zone, as in timezone='Europe/Madrid'.",
        )
    return {"clock": clock, "end_clock": clock + length, "offset": offset}


def _is_hours_and_minutes(number: pd.Series) -> bool:
    return bool(number.max() >= 100 and (number % 100 < 60).all() and (number % 5 == 0).all())


def _periods_in_an_hour(number: pd.Series) -> int:
    if name_means(str(number.name), "hour") or (
        number.max() <= 25 and not name_means(str(number.name), "period")
    ):
        return 1
    for count in _PERIODS_IN_AN_HOUR:
        if 23 * count <= number.max() <= 25 * count:
            return count
    raise RowError(
        number.idxmax(),
        f"the periods in {number.name!r} go up to {number.max():g}, which does not show how long they are. "
        "Give at least one whole day, or times in place of numbers.",
    )


def _first_number(number: pd.Series, step: int, options: Options) -> int:
    """Return the number of the interval that begins at midnight."""
    name = str(number.name)
    if options.label is not None:
        return int(options.label == "end")
    if name_means(name, "start", "end"):
        return int(not name_means(name, "start"))
    if number.min() == 0:
        return 0
    if number.max() >= DAY // step or name_means(name, "period"):
        return 1
    raise RowError(
        number.index[0],
        f"{name!r} holds neither 0 nor 24, so hour 1 could begin or end at 01:00. "
        "Set label='start' or label='end'.",
    )


def _counted_from_midnight(
    day: pd.Series, clock: pd.Series, hours_in_day: pd.Series, zone: tzinfo
) -> tuple[pd.Series, pd.Series]:
    """Return the local time and offset on days of 23 or 25 hours that are numbered straight through.

    Other markets skip or repeat a number. Those numbers already are the clock's reading.
    """

    def midnight(days: pd.Series) -> pd.Series:
        wall = pd.to_datetime(days, unit="s")
        return wall.dt.tz_localize(zone, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward")

    start = midnight(day)
    true_hours = (midnight(day + DAY) - start).dt.total_seconds() / HOUR
    counted = (true_hours != 24) & (hours_in_day == true_hours)
    follows = clock[counted].groupby(day[counted]).shift(-1)
    if (inserted := (clock[counted] >= DAY) & follows.between(1, 4 * HOUR)).any():
        raise RowError(
            inserted.idxmax(),
            "hour 25 stands among the early hours of its day, as if it were the repeated one. Number that "
            "day's hours 1 to 25 in their order, or use a column of UTC times with `time`.",
        )
    instant = start + pd.to_timedelta(clock, unit="s")
    wall = instant.dt.tz_localize(None)
    offset = (wall - instant.dt.tz_convert(None)).dt.total_seconds()
    shown = (wall - pd.to_datetime(day, unit="s")).dt.total_seconds()
    return shown.where(counted, clock), offset.where(counted)
