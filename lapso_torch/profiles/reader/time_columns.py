"""Finding the columns that hold the time, by their cells and their names."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from lapso_torch.errors import InputError
from lapso_torch.profiles.names import column_key, find_columns
from lapso_torch.profiles.reader.dates import parse_timestamp
from lapso_torch.profiles.reader.options import Options, as_list
from lapso_torch.profiles.reader.tables import as_texts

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


_TIME_WORD, _DECISIVE_WORD = _alternatives(*_WORDS), _alternatives("start", "end", "utc")
_COMPOUND = re.compile(rf"({_TIME_WORD})??({_TIME_WORD})??({_DECISIVE_WORD})({_TIME_WORD})??({_TIME_WORD})??")


class TimeColumns(NamedTuple):
    """The columns that make up the time. `date` is one column, or the year, month and day."""

    date: list[str]
    clock: str | None = None
    minute: str | None = None

    @property
    def names(self) -> list[str]:
        return [*self.date, *filter(None, (self.clock, self.minute))]


def name_means(name: str, *meanings: str) -> bool:
    """Return whether a word of the column's name has one of the meanings in `_WORDS`."""
    return any(word in _WORDS[meaning].split() for meaning in meanings for word in _words(name))


def _words(name: str) -> list[str]:
    # In a phrase such as "converted to UTC" or "date to forecast", "to" marks no end of an interval.
    name = re.sub(rf"(?i)(?<=ed )to | to (?=[a-z])(?!(?:{_TIME_WORD})\b)", " ", name)
    key = column_key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    return [
        part for word in re.sub("_(of_day|0_23|1_24)$", "", key).split("_") for part in _split_compound(word)
    ]


def _split_compound(word: str) -> list[str]:
    """Split a name such as INTERVALENDTIME, if one of its words means a start, an end or UTC."""
    compound = _COMPOUND.fullmatch(word)
    return list(filter(None, compound.groups())) if compound else [word]


def is_time_name(name: str) -> bool:
    return name_means(name, "date", "year", "month", "day", "hour", "period")


def find_time_columns(cells: pd.DataFrame, options: Options) -> TimeColumns:
    if options.time is not None:
        names = find_columns(as_list(options.time), cells.columns, "time column")
        if not 1 <= len(set(names)) == len(names) <= 5:
            raise InputError("`time` takes one column, or [date, hour], or [year, month, day, hour, minute].")
        by_parts = len(names) > 3 or (len(names) == 3 and name_means(names[0], "year"))
        return TimeColumns(names[:3], *names[3:]) if by_parts else TimeColumns(names[:1], *names[1:])

    kinds = {name: _kind(cells[name]) for name in cells.columns}
    stamps, dates, clocks, numbers = (
        [name for name in kinds if kinds[name] == kind] for kind in ("stamp", "date", "clock", "number")
    )
    if options.time_format:
        return TimeColumns([_choose_one([*stamps, *dates] or _meaning(kinds, "date") or list(kinds)[:1])])
    if stamps:
        return TimeColumns([_choose_one(stamps)])
    date = [_choose_one(dates)] if dates else _date_by_numbers(cells)
    others = [name for name in kinds if name not in date]
    hours, periods = _meaning_only(others, "hour"), _meaning_only(others, "period")
    clock = clocks or hours or periods or _meaning_only([name for name in others if name in numbers], "date")
    if not clock:
        return TimeColumns(date)
    minutes = _meaning_only(numbers, "minute") or (periods if hours else [])
    if not cells.duplicated([*date, clock[0]]).any():  # Then "min" is more likely a minimum.
        minutes = [name for name in minutes if len(name) > 3 and name not in periods]
    return TimeColumns(date, _choose_one(clock), _choose_one(minutes) if minutes and not clocks else None)


def _kind(column: pd.Series) -> str:
    """Classify a column as "stamp", "date", "clock", "number" or "text". Midnight alone is a date."""
    if column.dtype.kind == "f":
        return "number"
    if column.dtype.kind == "M":
        return "stamp" if (column.dt.hour + column.dt.minute > 0).any() else "date"
    sample = pd.concat([column.iloc[:5], column.iloc[:: len(column) // 20 + 1]])
    cells = [cell for cell in as_texts(sample) if cell]
    stamps = [stamp for cell in cells if (stamp := parse_timestamp(cell))]
    numeric = sum(bool(re.fullmatch(r"[\d.,e+]+", cell)) and cell.count(".") < 2 for cell in cells)
    # 20210101 is as likely a quantity as a date, unless its column's name says so.
    if len(stamps) <= len(cells) / 2 or (numeric > len(cells) / 2 and not is_time_name(str(column.name))):
        return "number" if numeric > len(cells) / 2 else "text"
    if not any(stamp.date for stamp in stamps):
        return "clock"
    return "stamp" if any(stamp.clock for stamp in stamps) else "date"


def _date_by_numbers(cells: pd.DataFrame) -> list[str]:
    """Find dates given as year, month and day, as serial days or as Unix time."""
    names = list(cells.columns)
    parts = [_meaning_only(names, part) for part in ("year", "month", "day")]
    if all(parts):
        return [_choose_one(part) for part in parts]
    if named := _meaning(names, "date"):
        return named[:1]
    first = pd.to_numeric(pd.Series(as_texts(cells.iloc[:50, 0])).str.replace(",", "."), errors="coerce")
    for lowest, highest, hour in ((2e4, 1e5, 1 / 24), (5e8, 4e9, 3600), (5e11, 4e12, 3.6e6)):
        if first.between(lowest, highest).all() and 0 < first.diff().median() < 1.1 * hour:
            return names[:1]
    raise InputError(
        f"no column of dates was found among {names[:12]}. Name it with `time`, give its spelling with "
        "`time_format`, or point to the names with `header_row`."
    )


def _meaning(names: Iterable[str], meaning: str) -> list[str]:
    return [name for name in names if name_means(name, meaning)]


def _meaning_only(names: Iterable[str], meaning: str) -> list[str]:
    """Keep the names that mean nothing else: "Hour Ending" is an hour, but "hour ahead" is not."""
    allowed = " ".join(_WORDS[key] for key in (meaning, "start", "end", "utc", "qualifier")).split()
    return [name for name in _meaning(names, meaning) if all(word in allowed for word in _words(name))]


def _choose_one(names: list[str]) -> str:
    """Prefer an interval's start to its end and UTC to local time, and avoid a time of issue."""
    names = [name for name in names if not name_means(name, "issue")] or names
    if _meaning(names, "end"):
        names = _meaning(names, "start") or [name for name in names if not name_means(name, "end")] or names
    names = _meaning(names, "utc") or names
    if len(names) > 1:
        raise InputError(f"the time could be in any of {names}. Choose one, as in time={names[0]!r}.")
    return names[0]
