"""Parsing the time columns into the local time and UTC offset of each row."""

import datetime as dt
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lapso_torch.errors import InputError
from lapso_torch.profiles.reader.dates import (
    DAY,
    HOUR,
    YEARS,
    Timestamp,
    month_number,
    parse_timestamp,
    possible_dates,
)
from lapso_torch.profiles.reader.errors import RowError, quoted
from lapso_torch.profiles.reader.hour_numbers import numbered_clock
from lapso_torch.profiles.reader.options import Options
from lapso_torch.profiles.reader.tables import as_texts
from lapso_torch.profiles.reader.time_columns import TimeColumns, name_means

_EPOCH = dt.date(1970, 1, 1)
_EPOCH_AS_SERIAL = 25_569  # Spreadsheets count days from 30 December 1899.


@dataclass
class Times:
    """One entry a row, in seconds. `offset` (east of UTC) and `duration` are NaN where the file has none."""

    rows: np.ndarray
    wall: np.ndarray  # The clock's reading, from 1970.
    offset: np.ndarray
    duration: np.ndarray
    label: str  # Whether `wall` is the "start" or the "end" of the row's interval.
    zone: dt.tzinfo | None = None  # That of a typed column.
    zone_names: pd.Series | None = None  # What follows each time, such as "cest"; blank for none.


def read_times(cells: pd.DataFrame, columns: TimeColumns, options: Options) -> Times:
    rows, first = cells.index.to_numpy(), cells[columns.date[0]]
    if options.time_format and first.dtype.kind != "M":
        stamps = _from_format(cells[columns.names], options.time_format)
        columns = TimeColumns(columns.names)
    elif len(columns.date) == 3:
        stamps = _from_text(_joined_date(cells[columns.date]), options)
    elif first.dtype.kind == "M":
        stamps = _from_datetimes(first)
    else:
        stamps = _from_numbers(first) if _holds_numbers(first) else _from_text(first, options)
    if columns.clock is not None:
        stamps = _with_clock(stamps, cells, columns, options)

    offset = stamps["offset"].to_numpy(float)
    if np.isnan(offset).all() and any(name_means(name, "utc") for name in columns.names):
        offset = np.full(len(rows), _offset_in_name(" ".join(columns.names)))
    # Only the minutes of an interval's length are used, as its ends may straddle a change of the clocks.
    minutes = np.round((stamps["end_clock"] - stamps["clock"]).to_numpy(float) / 60)
    duration = ((minutes + (minutes % 5 == 4) - 1) % 60 + 1) * 60  # 00:00 - 00:59 is a whole hour.
    label = "start" if np.isfinite(duration).any() else _label(stamps, columns, options)
    wall = np.round(stamps["day"] + stamps["clock"]).to_numpy(np.int64)
    if label == "end":
        wall = wall + DAY * _closes_its_day(stamps)
        for shortfall in (1, 60):  # 00:59:59 and 00:59 both end the first hour.
            wall = wall + shortfall * ((wall + shortfall) % 300 == 0).all()
    return Times(
        rows, wall, offset, duration, label, getattr(first.dtype, "tz", None), stamps.get("zone_name")
    )


def _stamps(seconds: pd.Series, offset: pd.Series | float = np.nan) -> pd.DataFrame:
    """Build the table that every parser returns: seconds from 1970 to the day, and within the day."""
    day = seconds // DAY * DAY
    return pd.DataFrame({"day": day, "clock": seconds - day, "offset": offset, "end_clock": np.nan})


def _refuse(column: pd.Series, wrong: np.ndarray, what: str = "a date and time that can be read") -> None:
    if wrong.any():
        cell = as_texts(column[wrong].iloc[:1])[0]
        raise RowError(
            column.index[wrong.argmax()],
            f"column {column.name!r} holds {quoted(cell) if cell else 'nothing'}, which is not {what}. "
            "Correct the row; or set `time` to the right column, `time_format` to its spelling, or "
            "`header_row` or `footer_rows` if the row is not data.",
        )


def _seconds(times: pd.Series) -> pd.Series:
    return (times.dt.tz_localize(None) - pd.Timestamp(0)).dt.total_seconds()


def _from_datetimes(column: pd.Series) -> pd.DataFrame:
    _refuse(column, ~column.dt.year.between(*YEARS).to_numpy())
    if column.dt.tz is None:
        return _stamps(_seconds(column))
    return _stamps(_seconds(column), np.round(_seconds(column) - _seconds(column.dt.tz_convert("UTC"))))


def _from_format(parts: pd.DataFrame, time_format: str) -> pd.DataFrame:
    if not re.search("%[YyG]", time_format):
        raise InputError(f"time_format={time_format!r} has no year. Give a format like '%d/%m/%Y %H:%M'.")
    texts = map(" ".join, zip(*(as_texts(parts[name]) for name in parts), strict=True))
    column = pd.Series(list(texts), parts.index, name=" ".join(parts.columns))
    try:
        times = pd.to_datetime(column, format=time_format, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(f"time_format={time_format!r} is not a strptime format: {error}.") from None
    _refuse(column, ~times.dt.year.between(*YEARS).to_numpy(), f"spelt as {time_format!r}")
    return _stamps(_seconds(times), 0.0 if "%z" in time_format.lower() else np.nan)


def _as_floats(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "f":
        return column
    texts = pd.Series([cell.replace(",", ".") for cell in as_texts(column)], column.index)
    return pd.to_numeric(texts, errors="coerce").astype(float)


def _holds_numbers(column: pd.Series) -> bool:
    """Return whether the cells are numbers, other than dates run together such as 2021010113."""
    sample = column.iloc[:: len(column) // 50 + 1]
    numbers = _as_floats(sample)
    compact = numbers.map(lambda number: parse_timestamp(f"{number:.0f}") is not None)
    return bool(numbers.notna().mean() > 0.5 and compact.mean() <= 0.5)


def _from_numbers(column: pd.Series) -> pd.DataFrame:
    """Parse spreadsheet serial days, or Unix time in seconds down to nanoseconds."""
    numbers = _as_floats(column)
    if numbers.median() < 1e5:
        _refuse(column, ~numbers.between(20_000, 100_000).to_numpy(), "a date or a spreadsheet's day number")
        # Serial days are saved with few decimals, so they are rounded to the finest step that those can show.
        step = HOUR if numbers.round(2).equals(numbers) else 300 if numbers.round(3).equals(numbers) else 60
        return _stamps(np.round((numbers - _EPOCH_AS_SERIAL) * DAY / step) * step)
    unit = next((unit for unit in (1, 1e3, 1e6) if numbers.median() / unit < 7e9), 1e9)
    _refuse(column, ~(numbers / unit).between(1e8, 7e9).to_numpy(), "a date or a Unix time")
    return _stamps(numbers / unit, 0.0)


def _joined_date(parts: pd.DataFrame) -> pd.Series:
    year, month, day = ([cell.removesuffix(".0") for cell in as_texts(parts[name])] for name in parts)
    months = {name: month_number(name) or name for name in set(month)}
    dates = [f"{y}-{months[m]}-{d}" for y, m, d in zip(year, month, day, strict=True)]
    return pd.Series(dates, parts.index, name=", ".join(parts.columns))


def _parse_column(column: pd.Series, options: Options, *, dated: bool) -> pd.DataFrame:
    """Parse each cell into the fields of `Timestamp`."""
    codes, cells = pd.factorize(pd.Series(as_texts(column)))
    split = [parse_timestamp(cell) for cell in cells]
    bad = np.array(
        [stamp is None or not (stamp.date if dated else stamp.clock is not None) for stamp in split]
    )
    _refuse(column, bad[codes], "a date and time that can be read" if dated else "a time of day")
    stamps = pd.DataFrame(split, columns=Timestamp._fields).iloc[codes].set_axis(column.index)
    stamps = stamps.astype(dict.fromkeys(["clock", "offset", "end_clock"], float))

    # In "2021-01-01 13:00-14:00" the end looks like an offset, but it moves with the start.
    length = (-stamps["offset"] - stamps["clock"]) % DAY
    if length.between(1, HOUR).all() and stamps["offset"].nunique() > 1:
        stamps = stamps.assign(end_clock=-stamps["offset"], offset=np.nan)
    _refuse(column, (stamps["offset"].abs() > 14 * HOUR).to_numpy(), "a time with a possible UTC offset")
    if (stamps["zone_name"] == "gmt").all():
        return stamps.assign(offset=0.0)
    if options.timezone is None and (named := stamps["zone_name"] != "").any():
        raise RowError(
            named.idxmax(),
            f"{quoted(column[named].iloc[0])} abbreviates its zone, and abbreviations are not unique. "
            "Name the zone, as in timezone='Europe/Berlin' or timezone='UTC-5'.",
        )
    return stamps


def _from_text(column: pd.Series, options: Options) -> pd.DataFrame:
    stamps = _parse_column(column, options, dated=True)
    codes, dates = pd.factorize(stamps["date"])
    first_rows = column.index[np.unique(codes, return_index=True)[1]]
    days = _days(list(dates), list(first_rows), options.day_first)
    # Spreadsheets leave the time of day out at midnight.
    return stamps.assign(day=np.array(days, dtype=float)[codes] * DAY, clock=stamps["clock"].fillna(0))


def _days(dates: list[str], rows: list[int], day_first: bool | None) -> list[int]:
    """Count days from 1970, under the one order of day, month and year that fits every date."""
    orders = {None: ["dmy", "mdy", "ymd"], True: ["dmy"], False: ["mdy"]}[day_first]
    readings = [possible_dates(date) for date in dates]
    because = f"day_first={day_first}"
    for date, row, reading in zip(dates, rows, readings, strict=True):
        fitting = [order for order in orders if order in reading or "plain" in reading]
        if not fitting:
            raise RowError(
                row,
                f"{date!r} has day and month in another order than {because}. Spell all dates alike, "
                "and check `day_first` or set `time_format`.",
            )
        if len(fitting) < len(orders):
            orders, because = fitting, f"{date!r} in row {row}"
    for date, row, reading in zip(dates, rows, readings, strict=True):
        if "plain" not in reading and len(meanings := {reading[order]: 0 for order in orders}) > 1:
            raise RowError(
                row,
                f"{date!r} could be {' or '.join(f'{day.day} {day:%B %Y}' for day in meanings)}, and no "
                "other date settles it. Set day_first=True or day_first=False"
                + (", or `time_format` if the year is first." if "ymd" in orders else "."),
            )
    return [((reading.get("plain") or reading[orders[0]]) - _EPOCH).days for reading in readings]


def _with_clock(
    stamps: pd.DataFrame, cells: pd.DataFrame, columns: TimeColumns, options: Options
) -> pd.DataFrame:
    """Add the time of day, from columns of its own, to the days of `stamps`."""
    assert columns.clock is not None
    clock = cells[columns.clock]
    _refuse(cells[columns.date[0]], (stamps["clock"] != 0).to_numpy(), "a date without a time of day")
    # A workbook gives the time 24:00 as the first of January 1900, and markets write hours as 13 - 14.
    texts = ["24:00" if cell == "1900-01-01 00:00:00" else cell for cell in as_texts(clock)]
    texts = [re.sub(r"^(\d\d?)\s*[-–]\s*(\d\d?)$", r"\1:00-\2:00", cell) for cell in texts]
    if any(map(parse_timestamp, texts[:5])):
        split = _parse_column(pd.Series(texts, clock.index, name=clock.name), options, dated=False)
        return split.assign(day=stamps["day"])

    def numbers(name: str) -> pd.Series:
        # Markets write hour 2 as HE02 or H2, and its repeat in autumn as 2*, 02X or 2B.
        texts = [re.sub(r"(?i)^he?\s*|[*xab]$", "", cell) for cell in as_texts(cells[name])]
        values = _as_floats(pd.Series(texts, cells.index))
        _refuse(cells[name], ~values.between(0, 2400).to_numpy(), "a time of day or the number of an hour")
        return values.rename(name)

    minute = numbers(columns.minute) if columns.minute else None
    return stamps.assign(offset=np.nan).assign(
        **numbered_clock(stamps["day"], numbers(columns.clock), minute, options)
    )


def _offset_in_name(name: str) -> float:
    """Return the offset in seconds in a name such as "Time (UTC+01:00)"."""
    zone = re.search(r"(?i)(?:utc|gmt)\s*([+-])(\d\d?)(?::?(\d\d))?", name)
    return int(f"{zone[1]}1") * (HOUR * int(zone[2]) + 60 * int(zone[3] or 0)) if zone else 0.0


def _closes_its_day(stamps: pd.DataFrame) -> np.ndarray:
    """Mark the rows where 00:00 means 24:00, since it follows 22:00 and 23:00 under one date."""
    day, clock = stamps["day"], stamps["clock"]
    rising_to_it = (clock.shift(1) >= DAY - HOUR) & (clock.shift(1) - clock.shift(2)).between(1, HOUR)
    return ((clock == 0) & (day == day.shift(2)) & rising_to_it).to_numpy()


def _label(stamps: pd.DataFrame, columns: TimeColumns, options: Options) -> str:
    if options.label is not None:
        return options.label
    for name in reversed(columns.names):
        if name_means(name, "start", "end"):
            return "start" if name_means(name, "start") else "end"
    if (closing := _closes_its_day(stamps)).any():
        raise RowError(
            stamps.index[closing.argmax()],
            "00:00 comes last among the times of its date, as if it meant 24:00. Set label='end' if it does "
            "and times mark the end of their interval, or else label='start'.",
        )
    if not (late := stamps["clock"] == DAY).any():
        return "start"
    if (stamps["clock"] == 0).any() or late.iloc[0]:
        raise RowError(
            late.idxmax(),
            "24:00 suggests that times mark the end of their interval, but the day also begins at midnight. "
            "Set label='end' or label='start'.",
        )
    return "end"
