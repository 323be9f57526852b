"""`Grid`: the data of a power system, with no formulation in it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from lapso_torch.errors import InputError
from lapso_torch.grid import checks
from lapso_torch.grid.limits import check_rows
from lapso_torch.grid.tables import (
    TABLES,
    Branches,
    Buses,
    Generators,
    Loads,
    Renewables,
    Segments,
    numbered_repeats,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lapso_torch.grid.network import Network

FORMAT = "lapso-torch grid"
FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """A checked power system. Change it with the `with_...` methods, which give checked copies.

    `defaults` names the columns that the source left, wholly or partly, to a default. `notes` says what
    else was assumed or left out in reading it.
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

    def __post_init__(self) -> None:
        if not 0 < self.base_mva < np.inf:
            raise InputError(f"The base power must be a positive number of MVA; got {self.base_mva}.")
        for table in TABLES:
            check_rows(table, len(getattr(self, table)))
        checks.check_buses(self.buses)
        checks.check_branches(self.branches, self.buses)
        checks.check_generators(self.generators, self.segments, self.buses)
        checks.check_renewables(self.renewables, self.buses)

    def __repr__(self) -> str:
        return (
            f"<Grid {self.name!r}: {len(self.buses)} buses, {len(self.branches)} branches, "
            f"{len(self.generators)} generators, {len(self.loads)} loads, {len(self.renewables)} renewables>"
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
        """The grid's size, its ranges of figures, and every default and assumption in it, as text."""
        from lapso_torch.grid.summary import summarize

        return summarize(self)

    def draw(self) -> "Figure":
        """A one-line diagram, as a matplotlib figure."""
        from lapso_torch.grid.drawing import draw

        return draw(self)

    def with_buses(self, **columns: ArrayLike) -> "Grid":
        """A copy with columns of `buses` replaced, each by one value or one a row."""
        return self._with("buses", columns)

    def with_branches(self, **columns: ArrayLike) -> "Grid":
        """A copy with columns of `branches` replaced, each by one value or one a row."""
        return self._with("branches", columns)

    def with_generators(self, **columns: ArrayLike) -> "Grid":
        """A copy with columns of `generators` replaced, each by one value or one a row."""
        return self._with("generators", columns)

    def with_renewables(self, **columns: ArrayLike) -> "Grid":
        """A copy with columns of `renewables` replaced, each by one value or one a row."""
        return self._with("renewables", columns)

    def scale_renewables(self, factor: float) -> "Grid":
        """A copy in which every plant's capacity, and so its profile, is `factor` times as large."""
        plants = self.renewables
        return self.with_renewables(capacity=plants.capacity * factor, scale=plants.scale * factor)

    def _with(self, table: str, columns: dict[str, ArrayLike]) -> "Grid":
        changes = {table: getattr(self, table).with_columns(**columns)}
        return replace(self, defaults=tuple(name for name in self.defaults if name not in columns), **changes)

    def to_dict(self) -> dict[str, Any]:
        """Plain lists, numbers and strings, fit for JSON or a checkpoint. `load_grid` reads it."""
        tables = {
            table: {name: _plain(values) for name, values in getattr(self, table).columns().items()}
            for table in TABLES
        }
        return {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "name": self.name,
            "base_mva": float(self.base_mva),
            "defaults": list(self.defaults),
            "notes": list(self.notes),
            **tables,
        }


def _plain(values: np.ndarray) -> list[Any]:
    """JSON has no infinity, so it is spelt as a string."""
    return [str(value) if value in (np.inf, -np.inf) else value for value in values.tolist()]
