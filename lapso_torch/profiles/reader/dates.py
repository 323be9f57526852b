"""Parsing one cell as a date, a time of day or an interval."""

import datetime as dt
import re
from functools import lru_cache
from typing import NamedTuple

HOUR, DAY = 3600, 86_400  # in seconds
YEARS = (1800, 2200)  # A year outside these is a slip, or a placeholder such as 9999.
_MONTHS = (
    "january januar jän janvier enero gennaio januari janeiro",
    "february februar février fevrier febrero febbraio februari fevereiro",
    "march märz maerz mrz mars marzo maart mrt março",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre decembre diciembre dicembre dezembro",
)
_FILLER = re.compile(
    r"^(?:mon|tue|wed|thu|fri|sat|sun|(?:mo|di|mi|do|fr|sa|so)\b)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b|\b(?:of|de|at)\b"
)
_CLOCK = re.compile(
    r"""(?<!\d)(?P<hour>\d{1,2})
    (?: [:h](?P<minute>[0-5]\d) (?::(?P<second>[0-5]\d(?:[.,]\d+)?))? (?!\d) | (?=\s*[ap]\.?m\b) | h\b )
    (?: \s*(?P<half>[ap])\.?m\b\.? )?""",
    re.VERBOSE,
)
# Times of day that can be told only after a full date: T1300, 202101011300, 2021-01-01 13, 1.1.2021 13.00.
_BARE_CLOCK = re.compile(
    r"""(?P<date> (?:19|20)\d{6}[t\ :_-]? | \d{1,4}[-/.]\ ?\d{1,2}[-/.]\ ?\d{1,4}(?:t|\s+) )
    (?P<hour>\d\d|\d(?!\d)) (?:\.?(?P<minute>[0-5]\d))? (?:\.?(?P<second>[0-5]\d))? (?P<half>)
    (?![\d:h]|\s*[ap]\.?m\b)""",
    re.VERBOSE,
)
_ZONE = re.compile(
    r"""\s*[(\[]?(?: (?:utc|gmt)?\s*(?P<sign>[+-])(?P<hours>\d{1,2})(?::?(?P<minutes>[0-5]\d))?
    | (?P<utc>z|utc) | (?P<name>[a-z]+(?:\ ?/\ ?[a-z_]+)+|[a-z]{1,3}t|me[s]?z) )[)\]]?
    (?:\[[\w/+-]+\])? (?![\w.:/-])""",
    re.VERBOSE,
)
_INTERVAL = re.compile(r"\s+(?:-|to|bis)\s+|\s*[–—]\s*|/(?=\d{4}-\d\d-\d\dt)|(?<=^\d\d:\d\d)-|(?<=^\d:\d\d)-")


class Timestamp(NamedTuple):
    """The parts of a cell. The date stays text, as only the whole column shows its order."""

    date: str
    clock: float | None = None  # Seconds after midnight.
    offset: int | None = None  # Seconds east of UTC.
    zone_name: str = ""
    end_clock: float | None = None  # The end, where the cell is an interval.


def parse_timestamp(cell: str) -> Timestamp | None:
    """Parse a date, a time of day, both, or an interval of these. Return None for anything else."""
    if len(cell) > 100:
        return None
    first, *rest = _INTERVAL.split(cell.lower().replace("\u2212", "-").strip("'=\""), maxsplit=1)
    start = _split_instant(first)
    if not rest:
        return start
    end = _split_instant(rest[0])
    if start is None or end is None:
        return _split_instant(f"{first} {rest[0]}")
    if start.clock is None:  # 01.02.2021 - 13:00
        return None if end.date else end._replace(date=start.date)
    if start.offset is None and not start.zone_name:  # A zone after the interval holds for both ends.
        start = start._replace(offset=end.offset, zone_name="gmt" * (end.zone_name == "gmt"))
    return start._replace(end_clock=end.clock)


def _split_instant(text: str) -> Timestamp | None:
    if clock := _BARE_CLOCK.match(text):
        before = clock["date"]
    elif clock := _CLOCK.search(text):
        before = text[: clock.start()]
    else:
        return Timestamp(text) if possible_dates(text) else None
    hour = int(clock["hour"])
    if clock["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (clock["half"] == "p")
    seconds = 3600 * hour + 60 * int(clock["minute"] or 0) + float((clock["second"] or "0").replace(",", "."))

    after, offset, name = text[clock.end() :], None, ""
    if zone := _ZONE.match(after):
        after, name = after[zone.end() :], zone["name"] or ""
        offset = 0 if zone["utc"] else None
        if zone["sign"]:
            offset = int(f"{zone['sign']}1") * (3600 * int(zone["hours"]) + 60 * int(zone["minutes"] or 0))
    if after.strip() and before.strip() and not re.fullmatch(r"\s+\d{4}", after):  # Mon Jan 4 13:00:00 2021
        return None
    before = before[:-1] if before[-1:] == "t" and before[-2:-1].isdigit() else before
    date = f"{before} {after}".strip(" ,:_-")
    if seconds > DAY or (date and not possible_dates(date)):
        return None
    return Timestamp(date, seconds, offset, name)


@lru_cache(maxsize=4096)
def possible_dates(text: str) -> dict[str, dt.date]:
    """Return the dates that `text` can mean, by order: "dmy", "mdy", "ymd", or "plain" if only one."""
    text = _FILLER.sub(" ", text).strip(" ,.")
    if compact := re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)", text):
        return _valid({"plain": compact.groups()})
    if numeric := re.fullmatch(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})", text):
        first, mark, second, third = numeric.groups()
        if len(first) == 4:
            return _valid({"plain": (first, second, third)})
        orders = {"dmy": (third, second, first), "mdy": (third, first, second)}
        return _valid(orders | ({"ymd": (first, second, third)} if mark == "-" else {}))
    if eastern := re.fullmatch(r"(\d{4}) ?[年년] ?(\d+) ?[月월] ?(\d+) ?[日일]", text):
        return _valid({"plain": eastern.groups()})
    words, numbers = re.findall(r"[^\W\d_]+", text), re.findall(r"\d+", text)
    if len(words) != 1 or len(numbers) != 2 or not (month := month_number(words[0])):
        return {}
    day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
    return _valid({"plain": (year, str(month), day)})


def month_number(word: str) -> int | None:
    """Return the month that `word` names or abbreviates in a western European language."""
    months = [
        number
        for number, names in enumerate(_MONTHS, 1)
        if any(name.startswith(word.lower()) for name in names.split())
    ]
    return months[0] if len(months) == 1 and len(word) >= 3 else None


def _valid(orders: dict[str, tuple[str, ...]]) -> dict[str, dt.date]:
    dates = {}
    for order, (year, month, day) in orders.items():
        century = 0 if len(year) != 2 else 2000 if int(year) < 69 else 1900
        if len(year) in (2, 4) and len(day) <= 2 and YEARS[0] <= century + int(year) <= YEARS[1]:
            try:
                dates[order] = dt.date(century + int(year), int(month), int(day))
            except ValueError:
                continue
    return dates
