"""The options of `read_profiles`, whose docstring explains each."""

import re
from collections.abc import Mapping
from datetime import timedelta, timezone, tzinfo
from typing import Any, Literal
from zoneinfo import ZoneInfo, available_timezones

from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, NonNegativeInt, PositiveInt, ValidationError

from lapso_torch.errors import InputError, unknown_name

Aggregate = Literal["mean", "sum"]


class Options(BaseModel):
    model_config = ConfigDict(frozen=True, coerce_numbers_to_str=True)

    # The file
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = Field(None, pattern=r'^([^"\r\n]|\\t|tab)$')
    header_row: NonNegativeInt | None = None
    footer_rows: NonNegativeInt | None = None
    # Its columns
    columns: str | list[str] | dict[str, str | list[str]] | None = None
    rename: dict[str, str | list[str]] | None = None
    series: str | list[str] | None = None
    keep_names: bool = False
    decimal: Literal[".", ","] | None = None
    missing_values: str | list[str] | None = None
    scale: FiniteFloat | dict[str, FiniteFloat] | None = None
    # Its times
    time: str | list[str] | None = None
    time_format: str | None = None
    day_first: bool | None = None
    timezone: str | None = None
    label: Literal["start", "end"] | None = None
    nonexistent: Literal["error", "drop"] = "error"
    # The way to hourly rows
    aggregate: Aggregate | dict[str, Aggregate] | None = None
    duplicates: Literal["error", "first", "last", "mean"] = "error"
    missing: Literal["error", "interpolate", "zero", "drop", "keep"] = "error"
    partial_hours: Literal["error", "mean", "drop"] = "error"
    gaps: Literal["error", "interpolate", "zero", "keep"] = "error"
    max_fill_hours: PositiveInt | None = Field(None, le=8784)

    def longest_fill(self, method: str) -> int:
        """Return the most hours to fill. A night without rows can be zero, but is no straight line."""
        return self.max_fill_hours or (24 if method == "zero" else 6)

    @property
    def zone(self) -> tzinfo | None:
        return None if self.timezone is None else _zone(self.timezone)


def checked_options(given: Mapping[str, Any]) -> Options:
    for name in given:
        if name not in Options.model_fields:
            raise InputError(unknown_name("option", name, Options.model_fields))
    try:
        options = Options(**_with_plain_text(given))
    except ValidationError as error:
        name = str(error.errors()[0]["loc"][0])
        reasons = dict.fromkeys(problem["msg"] for problem in error.errors() if problem["loc"][0] == name)
        reason = "Give one character" if name == "separator" else "; or ".join(reasons)
        raise InputError(f"The option {name}={given[name]!r} is not valid. {reason}.") from None
    if options.timezone is not None:
        _zone(options.timezone)
    return options


def _with_plain_text(value: Any) -> Any:
    """Older pydantic matches no subclass of `str`, such as an override's text, against a `Literal`."""
    if isinstance(value, Mapping):
        return {key: _with_plain_text(item) for key, item in value.items()}
    return str(value) if isinstance(value, str) else value


def as_list(names: str | list[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or [])


def as_mapping(columns: str | list[str] | Mapping[str, Any] | None) -> dict[str, Any]:
    """Return `columns` or `rename` as a dict from the result's names to the source's."""
    return dict(columns) if isinstance(columns, Mapping) else {name: name for name in as_list(columns)}


def _zone(name: str) -> tzinfo:
    if fixed := re.fullmatch(r"(?:UTC|GMT)?\s*([+-])(0?\d|1[0-4])(?::?([0-5]\d))?", name, re.IGNORECASE):
        offset = timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        return timezone(-offset if fixed[1] == "-" else offset)
    try:
        return ZoneInfo("UTC" if name.upper() == "UTC" else name)
    except (KeyError, ValueError, OSError):
        guess = unknown_name("timezone", name, sorted(available_timezones())).partition(" Known:")[0]
        raise InputError(f"{guess} Give a name like 'Europe/Berlin', or an offset like 'UTC-5'.") from None
