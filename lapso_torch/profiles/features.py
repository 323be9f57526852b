"""A forecaster's inputs, built from a table by a specification that is stored with the forecaster."""

from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.formats.versions import check_version
from lapso_torch.profiles.names import find_columns

SPEC_VERSION = 1

# Each term is a fraction of its cycle, and enters as the sine and cosine of that angle.
CALENDAR: dict[str, Callable[[pd.DatetimeIndex], pd.Index]] = {
    "hour_of_day": lambda time: (time.hour + time.minute / 60) / 24,
    "day_of_week": lambda time: time.day_of_week / 7,
    "day_of_year": lambda time: (time.day_of_year - 1) / (365 + time.is_leap_year),
}


class FeatureSpec(BaseModel):
    """A specification of features, as `feature_spec` makes it.

    Attributes:
        columns: For each column, the offsets in hours at which it is taken.
        totals: For each sum, the columns that it adds up at the forecast hour.
        calendar: The calendar terms, each of which gives a sine and a cosine.
        edges: Whether a missing neighbour is replaced ("hold") or its row left out ("drop").
        timezone: The clock of the calendar terms, or None for times without a zone.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    columns: dict[str, Annotated[list[int], Field(min_length=1)]]
    totals: dict[str, Annotated[list[str], Field(min_length=1)]]
    calendar: list[str]
    edges: Literal["hold", "drop"]
    timezone: str | None

    @property
    def names(self) -> list[str]:
        """The features' names, in the order of their columns."""
        shifted = [
            f"{column}[t{offset:+d}]" if offset else column
            for column, offsets in self.columns.items()
            for offset in offsets
        ]
        cycles = [f"{term}_{wave}" for term in self.calendar for wave in ("sin", "cos")]
        return [*shifted, *self.totals, *cycles]

    @property
    def inputs(self) -> list[str]:
        """The columns that a table must have."""
        summed = [column for parts in self.totals.values() for column in parts]
        return list(dict.fromkeys([*self.columns, *summed]))

    def to_dict(self) -> dict[str, Any]:
        """Convert the specification to plain data.

        Returns:
            Lists, strings and numbers with a format version, fit for JSON, YAML or a checkpoint.
        """
        return {"version": SPEC_VERSION, **self.model_dump()}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "FeatureSpec":
        """Restore a specification.

        Args:
            stored: What `to_dict` returned.

        Returns:
            The checked specification.

        Raises:
            InputError: If it is not valid, or comes from a later release.
        """
        fields = dict(stored)
        check_version(fields.pop("version", SPEC_VERSION), SPEC_VERSION, "The feature spec")
        try:
            spec = cls(**fields)
        except ValidationError as error:
            problems = (
                f"{'.'.join(map(str, problem['loc']))}: {problem['msg']}" for problem in error.errors()
            )
            raise InputError(f"The features are not valid. {'; '.join(problems)}.") from None
        _check_spec(spec)
        return spec


def feature_spec(
    table: pd.DataFrame,
    columns: Sequence[str] | Mapping[str, Sequence[int]],
    *,
    offsets: Sequence[int] = (-1, 0, 1),
    totals: Mapping[str, Sequence[str]] | None = None,
    calendar: Sequence[str] = ("hour_of_day", "day_of_year"),
    edges: Literal["hold", "drop"] = "hold",
) -> FeatureSpec:
    """Specify features of a table, so that `build_features` builds them alike from any later table.

    Args:
        table: Hourly series, as `read_profiles` returns them. Calendar terms keep its time zone.
        columns: The columns to take at each of `offsets`, or a dict that gives each its own offsets.
        offsets: Hours from the forecast hour; -1 is the hour before.
        totals: Sums of columns at the forecast hour, by name: `{"total_load": ["load_1", "load_2"]}`.
        calendar: Any of "hour_of_day", "day_of_week" and "day_of_year", each as a sine and a cosine.
        edges: What to do where a neighbour lies past an end of the table or in a gap. "hold" takes the
            nearest hour on the way back to the forecast hour, and "drop" leaves the row out. A column used
            only at earlier hours needs "drop", since holding it would reveal its present value.

    Returns:
        The specification. Its `inputs` are the columns that a later table must have.

    Raises:
        InputError: If the table lacks a column, or a feature is repeated or would reveal the present.

    Examples:
        >>> from lapso_torch.profiles import build_features, feature_spec, rts_gmlc_profiles
        >>> year = rts_gmlc_profiles()
        >>> spec = feature_spec(year, {"load_1": [-24]}, calendar=["hour_of_day"], edges="drop")
        >>> list(build_features(year, spec))
        ['load_1[t-24]', 'hour_of_day_sin', 'hour_of_day_cos']
    """
    if isinstance(columns, str):
        columns = [columns]
    if not isinstance(columns, Mapping):
        columns = dict.fromkeys(columns, offsets)
    spec = FeatureSpec.from_dict(
        {
            "columns": columns,
            "totals": totals or {},
            "calendar": calendar,
            "edges": edges,
            "timezone": _zone_name(_time_index(table)),
        }
    )
    _input_columns(table, spec)
    return spec


def build_features(table: pd.DataFrame, spec: FeatureSpec) -> pd.DataFrame:
    """Build the unscaled features of a table.

    Neighbours are found by time, so the hours on the two sides of a gap are never taken for adjacent.

    Args:
        table: Hourly series with the columns `spec.inputs`. A lagged column may be blank where unused.
        spec: The features to build. Times in another zone are converted to that of its calendar terms.

    Returns:
        A column for each of `spec.names`, on the table's index less any dropped edges.

    Raises:
        InputError: If a needed value is missing, or only one of `table` and `spec` has a time zone.
    """
    time = _time_index(table)
    inputs = _input_columns(table, spec)
    offsets = {offset for own_offsets in spec.columns.values() for offset in own_offsets}
    neighbours = {offset: _nearest_rows(time, offset) for offset in offsets | {0}}
    kept = np.all([exact | (spec.edges == "hold") for _, exact in neighbours.values()], axis=0)
    if len(time) and not kept.any():
        raise InputError(
            f"None of the table's {len(time)} hours has all its neighbours, from t{min(offsets):+d} to "
            f"t{max(offsets):+d}. Give a longer stretch of consecutive hours."
        )

    def at(column: str, offset: int) -> NDArray[np.float64]:
        # Only values that are used must be there: a lagged column is still unknown in the hours to forecast.
        return _finite_values(inputs[column].iloc[neighbours[offset][0][kept]])

    features = [at(column, offset) for column, own_offsets in spec.columns.items() for offset in own_offsets]
    features += [np.sum([at(column, 0) for column in parts], axis=0) for parts in spec.totals.values()]
    for term in spec.calendar:
        angle = 2 * np.pi * np.asarray(CALENDAR[term](_on_clock(time[kept], spec.timezone)), dtype=float)
        features += [np.sin(angle), np.cos(angle)]
    return pd.DataFrame(np.column_stack(features), index=time[kept], columns=spec.names)


def _nearest_rows(time: pd.DatetimeIndex, offset: int) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """Find each row's neighbour at `offset` hours, or the nearest short of it, and whether exact."""
    wanted = time + pd.Timedelta(hours=offset)
    rows = time.get_indexer(wanted, method="backfill" if offset < 0 else "pad")
    return rows, time[rows] == wanted


def _check_spec(spec: FeatureSpec) -> None:
    for term in spec.calendar:
        if term not in CALENDAR:
            raise InputError(unknown_name("calendar term", term, CALENDAR))
    names = pd.Index(spec.names)
    if names.empty:
        raise InputError("There are no features. Name at least one column, total or calendar term.")
    if names.has_duplicates:
        raise InputError(f"The feature {names[names.duplicated()][0]!r} appears twice. Give it once.")
    for column, offsets in spec.columns.items():
        if spec.edges == "hold" and max(offsets) < 0:
            raise InputError(
                f"{column!r} is used only at earlier hours, and holding it at the start of the table would "
                "reveal its value in the forecast hour. Set edges='drop' to leave those first rows out."
            )


def _time_index(table: pd.DataFrame) -> pd.DatetimeIndex:
    time = table.index
    if not (isinstance(time, pd.DatetimeIndex) and time.is_monotonic_increasing and time.is_unique):
        raise InputError("Features need a table indexed by ascending, distinct times: use read_profiles.")
    return time


def _input_columns(table: pd.DataFrame, spec: FeatureSpec) -> dict[str, pd.Series]:
    named = table.rename(columns=str)
    found = find_columns(spec.inputs, named.columns, "feature column")
    if repeated := set(found) & set(named.columns[named.columns.duplicated()]):
        raise InputError(f"The table has more than one column named {min(repeated)!r}. Keep one.")
    return {name: named[label] for name, label in zip(spec.inputs, found, strict=True)}


def _finite_values(column: pd.Series) -> NDArray[np.float64]:
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    if not (finite := np.isfinite(values)).all():
        row = int(finite.argmin())
        raise InputError(
            f"The feature column {column.name!r} holds {column.iloc[row]} at {column.index[row]}, not a "
            "finite number. Correct it, or see the `missing` option of read_profiles."
        )
    return values


def _zone_name(time: pd.DatetimeIndex) -> str | None:
    """Return a name that `tz_convert` takes. Zones without one, such as dateutil's, give UTC."""
    if time.tz is None:
        return None
    try:
        time[:0].tz_convert(str(time.tz))
    except (KeyError, ValueError):
        return "UTC"
    return str(time.tz)


def _on_clock(time: pd.DatetimeIndex, zone: str | None) -> pd.DatetimeIndex:
    """Convert `time` to the features' own zone, since a mismatch would shift every calendar term."""
    if zone is None and time.tz is not None:
        raise InputError(
            f"These features were defined on times without a zone, but the table's times are in {time.tz}. "
            "Write its times on the original clock, without UTC offsets."
        )
    if zone is not None and time.tz is None:
        raise InputError(
            f"These features were defined on times in {zone}, but the table's times have no zone. "
            "Say which they are in, with the `timezone` option of read_profiles."
        )
    return time if zone is None else time.tz_convert(zone)
