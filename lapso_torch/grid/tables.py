"""A grid's tables: one numpy column a field, one row a piece of equipment.

Units are MW, hours and cost per MWh. Every `bus` field is a row position in `grid.buses`.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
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
            object.__setattr__(self, name, self._column(name, getattr(self, name), dtype, rows))

    @classmethod
    def _column(cls, name: str, given: ArrayLike, dtype: type, rows: int) -> NDArray[Any]:
        label = f"{cls._title()}.{name}"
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
    def _title(cls) -> str:
        """Return the table's name as an attribute of a grid."""
        return cls.__name__.lower().removesuffix("units")

    @classmethod
    def empty(cls) -> Self:
        """Make the table with no rows."""
        return cls(**dict.fromkeys(cls.dtypes(), ()))

    @classmethod
    def dtypes(cls) -> dict[str, type]:
        """Return the numpy type of each column, by name."""
        return {column.name: _DTYPES[column.type] for column in fields(cls)}

    def columns(self) -> dict[str, NDArray[Any]]:
        """Return the columns by name, as `pandas.DataFrame` takes them."""
        return {column.name: getattr(self, column.name) for column in fields(self)}

    def with_columns(self, **columns: ArrayLike) -> Self:
        """Return a copy with some columns replaced."""
        self._check_names(columns)
        return replace(self, **columns)

    @classmethod
    def as_numbers(cls, columns: Mapping[str, ArrayLike]) -> Columns:
        """Make every column as floats of one length, with NaN in those that `columns` leaves out."""
        cls._check_names(columns)
        rows = next((size for size in map(np.size, columns.values()) if size != 1), 1)
        return {name: cls._column(name, columns.get(name, np.nan), np.float64, rows) for name in cls.dtypes()}

    @classmethod
    def _check_names(cls, names: Iterable[str]) -> None:
        for name in set(names) - cls.dtypes().keys():
            raise InputError(unknown_name(f"column of {cls._title()}", name, cls.dtypes()))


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
    up_max: Floats  # the most MW of upward redispatch
    down_max: Floats
    c_up: Floats  # paid on top of the change in fuel cost
    c_down: Floats
    c_store: Floats
    xd: Floats  # per unit on the grid's base
    min_up: Ints  # hours
    min_down: Ints
    must_run: Flags = field(default_factory=lambda: np.zeros((), bool))
    # After at least so many hours offline, a start has this cost in place of `startup`. 0 hours means never.
    warm_after: Ints = field(default_factory=lambda: np.zeros((), int))
    warm_startup: Floats = field(default_factory=lambda: np.zeros(()))
    cold_after: Ints = field(default_factory=lambda: np.zeros((), int))
    cold_startup: Floats = field(default_factory=lambda: np.zeros(()))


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
    c1: Floats = field(default_factory=lambda: np.zeros(()))  # cost per MWh delivered


@dataclass(frozen=True, eq=False)
class StorageUnits(Table):
    """Batteries, pumped storage and reservoirs.

    From one hour to the next, the level in MWh becomes
    (1 − standing_loss)·level + charge_efficiency·charge − discharge / discharge_efficiency + inflow − spill
    """

    bus: Ints
    in_service: Flags
    charge_max: Floats  # MW drawn from the bus; inf when unlimited
    discharge_max: Floats  # MW given to the bus; inf when unlimited
    capacity: Floats  # MWh
    level_min: Floats  # MWh
    initial_level: Floats  # MWh before the first hour
    cyclic: Flags  # the level ends where it began, and `initial_level` is unused
    charge_efficiency: Floats
    discharge_efficiency: Floats
    standing_loss: Floats  # share of the level that is lost in an hour
    inflow: Floats  # MW into the level, which may be spilled
    c_cycle: Floats  # cost per MWh discharged


@dataclass(frozen=True, eq=False)
class Links(Table):
    """Controllable flows, such as HVDC lines.

    `flow` MW leave `from_bus`, and `to_bus` receives efficiency·flow − fixed_loss, as in MATPOWER and PyPSA.
    """

    from_bus: Ints
    to_bus: Ints
    in_service: Flags
    flow_min: Floats  # negative if the link can run in reverse
    flow_max: Floats
    efficiency: Floats
    fixed_loss: Floats  # MW, whatever the flow
    c_flow: Floats  # cost per MWh of flow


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
    "storage": StorageUnits,
    "links": Links,
}
# The columns that version 2 of the stored format added. Where a source lacks one, it is 0.
ADDED_COLUMNS = {
    "generators": ("must_run", "warm_after", "warm_startup", "cold_after", "cold_startup"),
    "renewables": ("c1",),
}


def stacked(parts: list[Columns]) -> Columns:
    """Concatenate the rows of several tables with the same columns."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def numbered_repeats(names: list[str]) -> list[str]:
    """Append `_2`, `_3`, ... to the second and later uses of each name."""
    seen: Counter[str] = Counter()
    unique = []
    for name in names:
        seen[name] += 1
        unique.append(name if seen[name] == 1 else f"{name}_{seen[name]}")
    return unique
