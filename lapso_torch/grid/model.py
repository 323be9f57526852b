"""`Grid`: the data of a power system, with no formulation in it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from lapso_torch.errors import InputError
from lapso_torch.grid import checks
from lapso_torch.grid.defaults import filled_links, filled_storage
from lapso_torch.grid.limits import check_rows
from lapso_torch.grid.tables import (
    ADDED_COLUMNS,
    TABLES,
    Branches,
    Buses,
    Columns,
    Generators,
    Links,
    Loads,
    Renewables,
    Segments,
    StorageUnits,
    numbered_repeats,
    stacked,
)

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from lapso_torch.grid.network import Network

FORMAT = "lapso-torch grid"
FORMAT_VERSION = 2
# The tables of each version of the format. A grid is stored in the oldest version that holds it, so that
# older releases read it and the digests by which runs are resumed stay the same.
STORED_TABLES = {1: ("buses", "branches", "generators", "segments", "renewables"), 2: tuple(TABLES)}


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """The checked data of a power system, as `load_grid` returns it.

    Each table has a numpy array for each column, such as `grid.generators.pmax`, and `columns()` gives them
    as a dict. Units are MW, hours and cost per MWh, and a `bus` is a row position in `buses`. Do not write
    into the arrays: the `with_...` and `add_...` methods give checked copies.

    Attributes:
        name: The name in summaries and reports.
        base_mva: The base power of per-unit reactances.
        buses: The buses, with their demand and the price of shedding it.
        branches: The lines and transformers.
        generators: The dispatchable units.
        segments: The lines that make up piecewise-linear costs.
        renewables: The solar and wind plants.
        defaults: The columns that the source left, wholly or partly, to a default.
        notes: Whatever else was assumed or left out in reading the source.
        storage: The storage units.
        links: The controllable flows, such as HVDC lines.
        profiles: The time series that came with a PyPSA network, or None. They take the place of the embedded
            year, and are not saved with the grid.

    Examples:
        >>> import lapso_torch as lt
        >>> grid = lt.load_grid("ieee14").with_generators(c_up=45).add_storage(bus=3, capacity=100)
        >>> grid.storage.charge_max
        array([100.])
    """

    name: str
    base_mva: float
    buses: Buses
    branches: Branches
    generators: Generators
    segments: Segments
    renewables: Renewables
    defaults: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    storage: StorageUnits = field(default_factory=StorageUnits.empty)
    links: Links = field(default_factory=Links.empty)
    profiles: "pd.DataFrame | None" = None

    def __post_init__(self) -> None:
        if not 0 < self.base_mva < np.inf:
            raise InputError(f"The base power must be a positive number of MVA; got {self.base_mva}.")
        for table in TABLES:
            check_rows(table, len(getattr(self, table)))
        checks.check_buses(self.buses)
        checks.check_branches(self.branches, self.buses)
        checks.check_generators(self.generators, self.segments, self.buses)
        checks.check_renewables(self.renewables, self.buses)
        checks.check_storage(self.storage, self.buses)
        checks.check_links(self.links, self.buses)

    def __repr__(self) -> str:
        optional = {"storage units": len(self.storage), "links": len(self.links)}
        more = "".join(f", {count} {noun}" for noun, count in optional.items() if count)
        return (
            f"<Grid {self.name!r}: {len(self.buses)} buses, {len(self.branches)} branches, "
            f"{len(self.generators)} generators, {len(self.loads)} loads, "
            f"{len(self.renewables)} renewables{more}>"
        )

    @cached_property
    def loads(self) -> Loads:
        """The buses in service with positive demand, in bus order."""
        buses = self.buses
        rows = np.flatnonzero(buses.in_service & (buses.demand > 0))
        return Loads(rows, buses.demand[rows], buses.c_shed[rows], buses.profile[rows])

    @cached_property
    def network(self) -> "Network":
        """The DC power-flow matrices."""
        from lapso_torch.grid.network import Network  # here, as it imports scipy

        return Network(self.base_mva, self.buses, self.branches)

    @property
    def load_names(self) -> list[str]:
        """`load_<bus number>` for each load."""
        return [f"load_{number}" for number in self.buses.number[self.loads.bus]]

    @property
    def plant_names(self) -> list[str]:
        """`solar_<bus number>` or `wind_<bus number>` for each plant; a second one there ends in `_2`."""
        sites = zip(self.renewables.kind, self.buses.number[self.renewables.bus], strict=True)
        return numbered_repeats([f"{kind}_{number}" for kind, number in sites])

    def summary(self) -> str:
        """Summarize the grid.

        Returns:
            Text with its size, the range of each figure, and every default and assumption.
        """
        from lapso_torch.grid.summary import summarize

        return summarize(self)

    def draw(self) -> "Figure":
        """Draw a one-line diagram, laid out from the topology.

        Returns:
            A matplotlib figure.

        Raises:
            InputError: For a grid of more than 3,000 buses.
        """
        from lapso_torch.grid.drawing import draw

        return draw(self)

    def with_buses(self, **columns: ArrayLike) -> "Grid":
        """Replace columns of `buses`.

        Args:
            **columns: For each column, one value or one for each row, such as `c_shed=500`.

        Returns:
            A checked copy of the grid.
        """
        return self._with("buses", columns)

    def with_branches(self, **columns: ArrayLike) -> "Grid":
        """Replace columns of `branches`.

        Args:
            **columns: For each column, one value or one for each row, such as `rating=200`.

        Returns:
            A checked copy of the grid.
        """
        return self._with("branches", columns)

    def with_generators(self, **columns: ArrayLike) -> "Grid":
        """Replace columns of `generators`.

        Args:
            **columns: For each column, one value or one for each row, such as `c_up=45`.

        Returns:
            A checked copy of the grid.
        """
        return self._with("generators", columns)

    def with_renewables(self, **columns: ArrayLike) -> "Grid":
        """Replace columns of `renewables`.

        Args:
            **columns: For each column, one value or one for each row, such as `c_curtail=0`.

        Returns:
            A checked copy of the grid.
        """
        return self._with("renewables", columns)

    def with_storage(self, **columns: ArrayLike) -> "Grid":
        """Replace columns of `storage`.

        Args:
            **columns: For each column, one value or one for each row, such as `cyclic=True`.

        Returns:
            A checked copy of the grid.
        """
        return self._with("storage", columns)

    def with_links(self, **columns: ArrayLike) -> "Grid":
        """Replace columns of `links`.

        Args:
            **columns: For each column, one value or one for each row, such as `in_service=False`.

        Returns:
            A checked copy of the grid.
        """
        return self._with("links", columns)

    def add_storage(self, *, bus: ArrayLike, capacity: ArrayLike, **columns: ArrayLike) -> "Grid":
        """Append storage units. Each argument is one value, or one for each new unit.

        From one hour to the next, a unit's level becomes `(1 - standing_loss) * level + charge_efficiency *
        charge - discharge / discharge_efficiency + inflow - spill`.

        Args:
            bus: Row positions in `buses`, not bus numbers.
            capacity: The highest level, in MWh.
            **columns: Other columns of `storage`.

                - `charge_max`, `discharge_max`: MW drawn from the bus and given to it; `inf` is unlimited.
                  One stands for both, and with neither, both are the capacity in one hour.
                - `level_min`: the lowest level in MWh, by default 0.
                - `initial_level`: MWh before the first hour, by default `level_min`.
                - `cyclic`: whether the level ends where it began, and `initial_level` is unused. It is true
                  unless `initial_level` is given.
                - `charge_efficiency`, `discharge_efficiency`: in (0, 1], by default 1.
                - `standing_loss`: the share of the level that is lost in an hour, by default 0.
                - `inflow`: MW into the level, which may be spilled; by default 0.
                - `c_cycle`: the cost per MWh discharged, by default 0.

        Returns:
            A checked copy of the grid, with the new units after those that it had.

        Raises:
            InputError: For an unknown column or an impossible figure, with its row.
        """
        return self._add("storage", {"bus": bus, "capacity": capacity, **columns}, filled_storage)

    def add_links(
        self, *, from_bus: ArrayLike, to_bus: ArrayLike, flow_max: ArrayLike, **columns: ArrayLike
    ) -> "Grid":
        """Append links, such as HVDC lines. Each argument is one value, or one for each new link.

        As in MATPOWER and PyPSA, `flow` leaves `from_bus`, and `to_bus` receives `efficiency * flow -
        fixed_loss`. In reverse, a lossy link would gain energy and a priced one earn money, so such a link
        gets a warning. Add one link each way instead.

        Args:
            from_bus: Row positions in `buses`, not bus numbers.
            to_bus: Likewise. It may be in another island.
            flow_max: The most MW that may leave `from_bus`.
            **columns: Other columns of `links`: `flow_min` (by default 0; a negative one allows reverse
                flow), `efficiency` (1), `fixed_loss` in MW (0), and `c_flow`, the cost per MWh of flow (0).

        Returns:
            A checked copy of the grid, with the new links after those that it had.

        Raises:
            InputError: For an unknown column or an impossible figure, with its row.
        """
        ends = {"from_bus": from_bus, "to_bus": to_bus}
        return self._add("links", {**ends, "flow_max": flow_max, **columns}, filled_links)

    def _add(self, table: str, given: dict[str, ArrayLike], fill: Callable[[Columns], Columns]) -> "Grid":
        rows = fill(TABLES[table].as_numbers(given))
        changes: dict[str, Any] = {table: TABLES[table](**stacked([getattr(self, table).columns(), rows]))}
        return replace(self, **changes)

    def scale_renewables(self, factor: float) -> "Grid":
        """Scale every plant's capacity, and with it the plant's output.

        Args:
            factor: What the capacities are multiplied by.

        Returns:
            A checked copy of the grid.
        """
        plants = self.renewables
        return self.with_renewables(capacity=plants.capacity * factor, scale=plants.scale * factor)

    def _with(self, table: str, columns: dict[str, ArrayLike]) -> "Grid":
        if table in ("storage", "links") and not len(getattr(self, table)):
            raise InputError(f"The grid has no {table} to change. Use `add_{table}` to give it some.")
        changes = {table: getattr(self, table).with_columns(**columns)}
        return replace(self, defaults=tuple(name for name in self.defaults if name not in columns), **changes)

    def to_dict(self) -> dict[str, Any]:
        """Convert the grid to plain data, which `load_grid` reads back.

        Returns:
            Lists, numbers and strings with a format version, fit for JSON or a checkpoint.
        """
        version = stored_version(self)
        tables = {
            table: {name: _plain(values) for name, values in getattr(self, table).columns().items()}
            for table in STORED_TABLES[version]
        }
        if version == 1:
            for table, names in ADDED_COLUMNS.items():
                tables[table] = {name: values for name, values in tables[table].items() if name not in names}
        return {
            "format": FORMAT,
            "version": version,
            "name": self.name,
            "base_mva": float(self.base_mva),
            "defaults": list(self.defaults),
            "notes": list(self.notes),
            **tables,
        }


def stored_version(grid: Grid) -> int:
    """Return the oldest version of the format that holds all of `grid`."""
    added = (getattr(getattr(grid, table), name) for table, names in ADDED_COLUMNS.items() for name in names)
    return 2 if len(grid.storage) or len(grid.links) or any(column.any() for column in added) else 1


def _plain(values: np.ndarray) -> list[Any]:
    """Convert a column to a list. JSON has no infinity, so that becomes a string."""
    return [str(value) if value in (np.inf, -np.inf) else value for value in values.tolist()]
