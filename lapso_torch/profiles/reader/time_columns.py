"""Telling which columns hold the time, and what their names say about it."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from lapso_torch.errors import InputError
from lapso_torch.profiles.names import column_key, find_columns
from lapso_torch.profiles.reader.cells import as_texts
from lapso_torch.profiles.reader.dates import split_stamp
from lapso_torch.profiles.reader.options import Options, as_list

_WORDS = {
    "year": "year yr yyyy jahr année annee año ano anno",
    "month": "month mo mm mon monat mois mes mese",
    "day": "day dy dd tag jour día dia giorno",
    "hour": "hour hr hh he hb hourending hourbeginning stunde heure heures hora ora uur",
    "minute": "minute min mi minuto",
    "period": "period interval intervall sp periode période periodo settlementperiod",
    "date": "date datum fecha data datetime timestamp time zeit uhrzeit zeitstempel tijd mtu utc epoch unix",
    "start": "start starts starting begin beginning from von beginn anfang début debut inicio inizio "
    "hb hourbeginning",
    "end": "end ends ending ended stop until till to bis ende eind einde slut slutt fin fine he hourending",
    "utc": "utc gmt",
    "issue": "issue issued init run created published publish updated reference",
    "qualifier": "opr oper operating delivery settlement trading market local id no number of de est cet pst "
    "valid zeitpunkt tid dt ts",
}


def _alternatives(*meanings: str) -> str:
    """Return a pattern of the words with these meanings, less those short enough to turn up by chance."""
    words = (word for meaning in meanings for word in _WORDS[meaning].split())
    return "|".join(word for word in words if len(word) > 2 or word in ("to", "dt", "ts"))


_ANY, _TELLING = _alternatives(*_WORDS), _alternatives("start", "end", "utc")
_GLUED = re.compile(rf"({_ANY})??({_ANY})??({_TELLING})({_ANY})??({_ANY})??")


class TimeColumns(NamedTuple):
    """The columns that make up the time. `date` is one column, or the year, month and day."""

    date: list[str]
    clock: str | None = None
    minute: str | None = None

    @property
    def names(self) -> list[str]:
        return [*self.date, *filter(None, (self.clock, self.minute))]


def says(name: str, *meanings: str) -> bool:
    """Whether a word of the column's name has one of the meanings."""
    return any(word in _WORDS[meaning].split() for meaning in meanings for word in _words(name))


def _words(name: str) -> list[str]:
    # In a phrase such as "converted to UTC" or "date to forecast", "to" marks no end of an interval.
    name = re.sub(rf"(?i)(?<=ed )to | to (?=[a-z])(?!(?:{_ANY})\b)", " ", name)
    key = column_key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    return [part for word in re.sub("_(of_day|0_23|1_24)$", "", key).split("_") for part in _unglued(word)]


def _unglued(word: str) -> list[str]:
    """INTERVALENDTIME as three words, if all are words of time and one is an end of the interval or UTC."""
    glued = _GLUED.fullmatch(word)
    return list(filter(None, glued.groups())) if glued else [word]


def names_a_time(name: str) -> bool:
    return says(name, "date", "year", "month", "day", "hour", "period")


def find_time_columns(cells: pd.DataFrame, options: Options) -> TimeColumns:
    if options.time is not None:
        names = find_columns(as_list(options.time), cells.columns, "time column")
        if not 1 <= len(set(names)) == len(names) <= 5:
            raise InputError("`time` takes one column, or [date, hour], or [year, month, day, hour, minute].")
        by_parts = len(names) > 3 or (len(names) == 3 and says(names[0], "year"))
        return TimeColumns(names[:3], *names[3:]) if by_parts else TimeColumns(names[:1], *names[1:])

    kinds = {name: _kind(cells[name]) for name in cells.columns}
    stamps, dates, clocks, numbers = (
        [name for name in kinds if kinds[name] == kind] for kind in ("stamp", "date", "clock", "number")
    )
    if options.time_format:
        return TimeColumns([_only([*stamps, *dates] or _saying(kinds, "date") or list(kinds)[:1])])
    if stamps:
        return TimeColumns([_only(stamps)])
    date = [_only(dates)] if dates else _date_by_numbers(cells)
    others = [name for name in kinds if name not in date]
    hours, periods = _named(others, "hour"), _named(others, "period")
    clock = clocks or hours or periods or _named([name for name in others if name in numbers], "date")
    if not clock:
        return TimeColumns(date)
    minutes = _named(numbers, "minute") or (periods if hours else [])
    if not cells.duplicated([*date, clock[0]]).any():  # Then "min" is more likely a minimum.
        minutes = [name for name in minutes if len(name) > 3 and name not in periods]
    return TimeColumns(date, _only(clock), _only(minutes) if minutes and not clocks else None)


def _kind(column: pd.Series) -> str:
    """One of "stamp", "date", "clock", "number" or "text", by a sample. Midnight alone is a date."""
    if column.dtype.kind == "f":
        return "number"
    if column.dtype.kind == "M":
        return "stamp" if (column.dt.hour + column.dt.minute > 0).any() else "date"
    sample = pd.concat([column.iloc[:5], column.iloc[:: len(column) // 20 + 1]])
    cells = [cell for cell in as_texts(sample) if cell]
    stamps = [stamp for cell in cells if (stamp := split_stamp(cell))]
    numeric = sum(bool(re.fullmatch(r"[\d.,e+]+", cell)) and cell.count(".") < 2 for cell in cells)
    # 20210101 is as likely a quantity as a date, unless its column's name says so.
    if len(stamps) <= len(cells) / 2 or (numeric > len(cells) / 2 and not names_a_time(str(column.name))):
        return "number" if numeric > len(cells) / 2 else "text"
    if not any(stamp.date for stamp in stamps):
        return "clock"
    return "stamp" if any(stamp.clock for stamp in stamps) else "date"


def _date_by_numbers(cells: pd.DataFrame) -> list[str]:
    """Where no column looks like dates: year, month and day, or serial days or Unix time."""
    names = list(cells.columns)
    parts = [_named(names, part) for part in ("year", "month", "day")]
    if all(parts):
        return [_only(part) for part in parts]
    if named := _saying(names, "date"):
        return named[:1]
    first = pd.to_numeric(pd.Series(as_texts(cells.iloc[:50, 0])).str.replace(",", "."), errors="coerce")
    for lowest, highest, hour in ((2e4, 1e5, 1 / 24), (5e8, 4e9, 3600), (5e11, 4e12, 3.6e6)):
        if first.between(lowest, highest).all() and 0 < first.diff().median() < 1.1 * hour:
            return names[:1]
    raise InputError(
        f"no column of dates was found among {names[:12]}. Name it with `time`, give its spelling with "
        "`time_format`, or point to the names with `header_row`."
    )


def _saying(names: Iterable[str], meaning: str) -> list[str]:
    return [name for name in names if says(name, meaning)]


def _named(names: Iterable[str], meaning: str) -> list[str]:
    """The columns whose whole name has the meaning: "Hour Ending" is an hour, but "hour ahead" is not."""
    allowed = " ".join(_WORDS[key] for key in (meaning, "start", "end", "utc", "qualifier")).split()
    return [name for name in _saying(names, meaning) if all(word in allowed for word in _words(name))]


def _only(names: list[str]) -> str:
    """Not a forecast's time of issue; of an interval's ends the start; of two clocks UTC."""
    names = [name for name in names if not says(name, "issue")] or names
    if _saying(names, "end"):
        names = _saying(names, "start") or [name for name in names if not says(name, "end")] or names
    names = _saying(names, "utc") or names
    if len(names) > 1:
        raise InputError(f"the time could be in any of {names}. Choose one, as in time={names[0]!r}.")
    return names[0]
