"""A grid's tables: one numpy column a field, one row a piece of equipment.

Units are MW, hours and cost per MWh. Every `bus` field is a row position in `grid.buses`.
"""

from collections import Counter
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lapso_torch.errors import InputError, unknown_name

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Texts = NDArray[np.str_]
Columns = dict[str, np.ndarray]

KINDS = ("solar", "wind")
_DTYPES: dict[Any, type] = {Floats: np.float64, Ints: np.int64, Flags: np.bool_, Texts: np.str_}


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of equal length. A single value stands for a whole column."""

    def __post_init__(self) -> None:
        rows = np.size(getattr(self, fields(self)[0].name))
        for name, dtype in self.dtypes().items():
            object.__setattr__(self, name, self._column(name, dtype, rows))

    def _column(self, name: str, dtype: type, rows: int) -> NDArray[Any]:
        label = f"{type(self).__name__.lower()}.{name}"
        given = getattr(self, name)
        try:
            values: NDArray[Any] = np.asarray(given, dtype=np.str_ if dtype is np.str_ else np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"{label} must hold numbers: {error}.") from None
        if values.shape not in ((), (rows,)):
            raise InputError(f"{label} needs one value, or one for each of {rows} rows; got {values.shape}.")
        if dtype in (np.int64, np.bool_):
            wrong = np.flatnonzero(~(np.abs(values) < 2**53) | (values != np.round(values)))
            if wrong.size:
                raise InputError(f"{label} must be whole; row {wrong[0] + 1} has {values.flat[wrong[0]]:g}.")
        return np.broadcast_to(values, (rows,)).astype(dtype)

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    @classmethod
    def dtypes(cls) -> dict[str, type]:
        """The numpy type of each column, by name."""
        return {field.name: _DTYPES[field.type] for field in fields(cls)}

    def columns(self) -> dict[str, NDArray[Any]]:
        """The columns by name, as `pandas.DataFrame` takes them."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def with_columns(self, **columns: ArrayLike) -> Self:
        """A copy with some columns replaced."""
        known = self.dtypes()
        for name in columns.keys() - known.keys():
            raise InputError(unknown_name(f"column of {type(self).__name__.lower()}", name, known))
        return replace(self, **columns)


@dataclass(frozen=True, eq=False)
class Buses(Table):
    """The buses, in the case's order."""

    number: Ints  # the case's own label
    in_service: Flags
    reference: Flags
    area: Ints
    demand: Floats  # a negative demand is a fixed injection
    shunt: Floats  # MW drawn by the shunt conductance
    c_shed: Floats
    profile: Texts  # the time series that the load follows
    profile_peak: Floats  # the series' value at which the load equals `demand`; 0 when not stated


@dataclass(frozen=True, eq=False)
class Branches(Table):
    """Lines and transformers. A positive flow runs from `from_bus` to `to_bus`."""

    from_bus: Ints
    to_bus: Ints
    in_service: Flags
    reactance: Floats  # per unit
    tap: Floats  # 1 for a line
    shift: Floats  # degrees
    rating: Floats  # inf when unlimited
    angle_min: Floats  # degrees across the branch; -inf when unlimited
    angle_max: Floats


@dataclass(frozen=True, eq=False)
class Generators(Table):
    """Dispatchable units, one for each row of the case's generator table."""

    bus: Ints
    in_service: Flags
    pmin: Floats
    pmax: Floats
    c1: Floats
    c2: Floats
    no_load: Floats  # cost an hour while on
    startup: Floats
    shutdown: Floats
    ramp_up: Floats  # MW an hour
    ramp_down: Floats
    startup_ramp: Floats
    shutdown_ramp: Floats
    up_max: Floats  # reach of redispatch
    down_max: Floats
    c_up: Floats  # paid on top of the change in fuel cost
    c_down: Floats
    c_store: Floats
    xd: Floats  # per unit on the grid's base
    min_up: Ints  # hours
    min_down: Ints


@dataclass(frozen=True, eq=False)
class Segments(Table):
    """Piecewise-linear costs: while it is on, a unit with segments costs max(slope·p + intercept)."""

    generator: Ints
    slope: Floats
    intercept: Floats


@dataclass(frozen=True, eq=False)
class Renewables(Table):
    """Solar and wind plants."""

    bus: Ints
    kind: Texts
    capacity: Floats
    c_curtail: Floats
    profile: Texts  # the time series that the plant follows
    profile_peak: Floats  # the series' value at which the plant gives `capacity`; 0 when not stated
    scale: Floats  # multiplies a series that is given in MW; `scale_renewables` keeps it


@dataclass(frozen=True, eq=False)
class Loads(Table):
    """The buses in service with positive demand, in bus order."""

    bus: Ints
    demand: Floats
    c_shed: Floats
    profile: Texts


TABLES: dict[str, type[Table]] = {
    "buses": Buses,
    "branches": Branches,
    "generators": Generators,
    "segments": Segments,
    "renewables": Renewables,
}


def numbered_repeats(names: list[str]) -> list[str]:
    """`names`, with `_2`, `_3`, ... after the second and later uses of each."""
    seen: Counter[str] = Counter()
    unique = []
    for name in names:
        seen[name] += 1
        unique.append(name if seen[name] == 1 else f"{name}_{seen[name]}")
    return unique
