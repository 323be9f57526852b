"""Converting local times to the instants at which the rows' intervals begin."""

from datetime import UTC, timedelta, timezone, tzinfo

import numpy as np
import pandas as pd

from lapso_torch.profiles.reader.dates import DAY, HOUR
from lapso_torch.profiles.reader.errors import RowError, Warn, counted
from lapso_torch.profiles.reader.options import Options
from lapso_torch.profiles.reader.times import Times


def usual_step(seconds: np.ndarray) -> int:
    """Return the commonest step in seconds between distinct times, and at most an hour."""
    steps, counts = np.unique(np.diff(np.unique(seconds)), return_counts=True)
    return min(int(steps[counts.argmax()]), HOUR) if len(steps) else HOUR


def interval_starts(times: Times, options: Options, blank: np.ndarray, warn: Warn) -> pd.DatetimeIndex:
    """Return each row's start, or NaT in the hour that spring skips if the row is `blank` or dropped."""
    zone = options.zone or times.zone
    known = ~np.isnan(times.offset)
    if zone is None and known.any() and not known.all():
        raise RowError(
            times.rows[(known != known[0]).argmax()],
            "some times have a UTC offset and some have none. Say which zone those without are in, as in "
            "timezone='Europe/Berlin'.",
        )
    shift = usual_step(times.wall) if times.label == "end" else 0
    if zone is None and not known.any():
        return _index(times.wall - shift)
    if zone is None:
        # The file's own clock decides where an hour begins, which matters at offsets such as +05:30.
        own = timezone(timedelta(seconds=times.offset[0]))
        return _index(times.wall - times.offset - shift).tz_localize(UTC).tz_convert(own)

    offset = np.where(known, times.offset, _abbreviated_offsets(times, zone, shift, warn))
    seconds = _instants(times.wall - shift, offset, zone)
    if shift:
        seconds = _most_regular([seconds, _instants(times.wall, offset, zone) - shift], times.wall)
    if (lost := np.isnan(seconds) & ~blank).any():
        row = times.rows[lost.argmax()]
        if options.nonexistent == "error":
            raise RowError(
                row,
                f"{_index(times.wall[lost])[0]:%Y-%m-%d %H:%M} does not exist in {zone}, where the clocks "
                "skip it. If the file keeps one offset all year, give that, as in timezone='UTC+1'; if its "
                "times end their intervals, set label='end'; if that hour was filled in, set "
                "nonexistent='drop'.",
            )
        warn(f"{counted(lost.sum(), 'row')} in hours that the clocks skip, from row {row}, dropped.")
    return _index(seconds).tz_localize(UTC).tz_convert(zone)


def _abbreviated_offsets(times: Times, zone: tzinfo, shift: int, warn: Warn) -> np.ndarray | float:
    """Return the UTC offsets that abbreviations such as CEST stand for in `zone`, and NaN for other rows."""
    if times.zone_names is None:
        return np.nan
    names = times.zone_names.replace({"mez": "cet", "mesz": "cest"})
    # "CET/CEST", "ET" and "EPT" (prevailing time) do not say whether daylight saving is in force.
    names = names.where(names.str.fullmatch("[a-z]{3,4}(?<!pt)") & np.isnan(times.offset))
    if names.isna().all():
        return np.nan
    offsets: dict[str, float] = {}
    conflicting = names.notna().to_numpy()
    for wall in (times.wall - shift, times.wall):  # An interval's end may carry the name of either clock.
        local = _index(wall).tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
        expected = pd.Series(local.strftime("%Z"), dtype=object).fillna("").str.lower()
        offsets |= dict(zip(expected, wall - _epoch_seconds(local), strict=True))
        conflicting = conflicting & (expected.str.isalpha() & (expected != names.to_numpy())).to_numpy()
    if not conflicting.any():
        return names.map(offsets).to_numpy(float)
    warn(
        f"row {times.rows[conflicting][0]}: its time is marked {names[conflicting].iloc[0].upper()}, which "
        f"{zone} does not use then. It was read as a time in {zone}. If the file keeps another zone or one "
        "offset all year, give that, as in timezone='UTC-5'."
    )
    return np.nan


def _epoch_seconds(times: pd.DatetimeIndex) -> np.ndarray:
    return (times - pd.Timestamp(0, tz=UTC)).total_seconds().to_numpy()


def _index(seconds: np.ndarray) -> pd.DatetimeIndex:
    return pd.to_datetime(seconds, unit="s").as_unit("us")


def _instants(wall: np.ndarray, offset: np.ndarray, zone: tzinfo) -> np.ndarray:
    """Convert to UTC seconds, NaN where a time does not exist. Row order separates repeated hours."""
    newest_first = wall[0] > wall[-1]
    earlier = ~pd.Index(wall).duplicated(keep="last" if newest_first else "first")
    placed = _index(wall).tz_localize(zone, ambiguous=earlier, nonexistent="NaT")
    return np.where(np.isnan(offset), _epoch_seconds(placed), wall - offset)


def _most_regular(readings: list[np.ndarray], wall: np.ndarray) -> np.ndarray:
    """Choose between reading intervals' ends by the old clock and by the new, where clocks change.

    One file may do each, so each change is judged by the rows around it, and a tie by the whole file.
    """
    readings = sorted(readings, key=_irregularity)
    seconds, differing = readings[0].copy(), readings[0] != readings[1]
    for day in np.unique(wall[differing] // DAY):
        near = abs(wall // DAY - day) <= 1
        seconds[near] = min((reading[near] for reading in readings), key=_irregularity)
    return seconds


def _irregularity(seconds: np.ndarray) -> int:
    """Count the missing times, plus the different steps that the rest take."""
    return int(np.isnan(seconds).sum()) + len(np.unique(np.diff(np.sort(seconds[~np.isnan(seconds)]))))
