"""Assigning a table of time series to the loads and plants of a grid."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from lapso_torch.grid.model import Grid
from lapso_torch.grid.tables import KINDS, Floats

if TYPE_CHECKING:
    import pandas as pd

_PLAUSIBLE_PEAK_LOAD = (0.1, 3.0)  # times the grid's demand
# A few dull days prove nothing, but in four weeks any fleet passes this share of its capacity.
_LEAST_PEAK_OUTPUT, _MIN_HOURS = 0.05, 672
_CHECK_THE_UNIT = (
    "Check the unit: a column is in MW, or a share of demand or capacity if its name ends in '_pu'. "
    "The reading option `scale` converts others, and a config's "
    "`rescale: true` fits another system's series to the grid."
)


@dataclass(frozen=True, eq=False)
class BusProfiles:
    """The time series of a grid's equipment, in MW.

    Attributes:
        index: The time of each row.
        load: The load, (hours, loads), in the order of `grid.load_names`.
        renewable: The actual output, (hours, plants), in the order of `grid.plant_names`.
        day_ahead: The forecast of `renewable`, or None unless every plant has one.
        load_day_ahead: The forecast of `load`, or None unless every load has one.
        columns: The table's column for each load and plant, by name.
        availability: That input of `Dispatch`, (hours, generators), or None unless a PyPSA network's varies.
        fuel_price: Likewise, in cost per MWh, (hours, generators).
        inflow: Likewise, (hours, storage units).
    """

    index: "pd.Index"
    load: Floats
    renewable: Floats
    day_ahead: Floats | None
    load_day_ahead: Floats | None
    columns: dict[str, str]
    availability: Floats | None = None
    fuel_price: Floats | None = None
    inflow: Floats | None = None

    def inputs(self) -> dict[str, Floats]:
        """Collect the actual series for `dispatch(**profiles.inputs())`.

        Returns:
            Each series that is not None, under the name of its input of `Dispatch`.
        """
        names = ("load", "renewable", "availability", "fuel_price", "inflow")
        return {name: values for name in names if (values := getattr(self, name)) is not None}

    def warn_of_constant_equipment(self) -> None:
        """Warn of series that are lost on a caller that passes on only load and renewable output."""
        if unused := [name for name in self.inputs() if name not in ("load", "renewable")]:
            warnings.warn(
                f"The grid's hourly {' and '.join(unused)} cannot be used here. In every hour, a generator "
                "has its highest availability and its mean price, and a storage unit its mean inflow.",
                stacklevel=3,
            )


def assign_profiles(grid: Grid, table: "pd.DataFrame | None" = None) -> BusProfiles:
    """Compute the hourly load and renewable output at each site of a grid.

    For each of load, solar and wind, the first of these layouts that covers every site is used:

    1. A column a site: its `profile`, or its name, such as `load_4`, `solar_5` or `wind_7_2`.
    2. The embedded year's names, such as `load_1` and `113_PV_1`, scaled as that year is.
    3. A column an area of the case, such as `load_area_2`.
    4. One total: `load`, `solar` or `wind`.

    Values are MW, or shares of demand or capacity where the name ends in `_pu`. A column that several sites
    use is split by their demand or capacity. `<column>_day_ahead` holds a forecast.

    Output down to -5% of capacity is read as 0, with a warning. A wrong unit is suspected, with a warning,
    where the load peaks outside 0.1 to 3 times the grid's demand, or where solar or wind stays under 5% of
    capacity for a table of four weeks or more. A forecast whose mean and peak are both over 3 times off those
    of its actuals is not used, with a warning. For plants in a table of under a week it takes 100 times, over
    at least 12 hours.

    Args:
        grid: The grid whose loads and plants get series.
        table: Hourly series, as `read_profiles` returns them. The default is `grid.profiles`, or else the
            embedded year.

    Returns:
        The series in MW, with a row for each row of the table.

    Raises:
        InputError: For a missing column, a blank, a negative load, or output over 25% above capacity.

    Examples:
        >>> import pandas as pd
        >>> import lapso_torch as lt
        >>> table = pd.DataFrame({"load": [400, 420], "solar": [90, 120]})
        >>> lt.grid.assign_profiles(lt.load_grid("ieee14"), table).renewable.sum(axis=1).round()
        array([ 90., 120.])
    """
    from lapso_torch.grid.series import DAY_AHEAD, ProfileTable, Site, sites_of  # here, as it imports pandas

    series = ProfileTable(grid.profiles if table is None else table)
    loads, plants = sites_of(grid)
    sources = series.sources(loads + plants)
    factors = series.factors(loads + plants, sources)

    def megawatts(sites: list[Site], suffix: str = "") -> Floats:
        values = np.empty((len(series.table), len(sites)))
        for position, site in enumerate(sites):
            values[:, position] = series.megawatts(site, sources[site.name] + suffix, factors[site.name])
        return values

    def forecast(sites: list[Site]) -> Floats | None:
        if not series.has_forecasts([sources[site.name] + DAY_AHEAD for site in sites]):
            return None
        values = megawatts(sites, DAY_AHEAD)
        kinds = {sources[site.name]: site.kind for site in sites}
        return values if all(series.forecast_fits(key, kind) for key, kind in kinds.items()) else None

    load, renewable = megawatts(loads), megawatts(plants)
    for message in _unit_warnings(grid, load, renewable):
        warnings.warn(f"{message} {_CHECK_THE_UNIT}", stacklevel=2)
    columns = {name: str(series.labels[key]) for name, key in sources.items()}
    others = _equipment_series(grid) if table is None else {}
    return BusProfiles(
        series.table.index, load, renewable, forecast(plants), forecast(loads), columns, **others
    )


def _equipment_series(grid: Grid) -> dict[str, Floats]:
    """Build the inputs that `grid.profiles` has columns for: `inflow_2` is the second storage unit's."""
    if grid.profiles is None:
        return {}
    units, found = grid.generators, {}
    constants = {"availability": np.ones(len(units)), "fuel_price": units.c1, "inflow": grid.storage.inflow}
    for name, constant in constants.items():
        if rows := [row for row in range(len(constant)) if f"{name}_{row + 1}" in grid.profiles]:
            found[name] = np.tile(constant, (len(grid.profiles), 1))
            found[name][:, rows] = grid.profiles[[f"{name}_{row + 1}" for row in rows]]
    return found


def _unit_warnings(grid: Grid, load: Floats, renewable: Floats) -> Iterator[str]:
    """Yield a sentence for each kind of series whose size does not fit the grid."""
    peak, demand = load.sum(axis=1).max(), grid.loads.demand.sum()
    if not _PLAUSIBLE_PEAK_LOAD[0] * demand <= peak <= _PLAUSIBLE_PEAK_LOAD[1] * demand:
        yield f"The table's load peaks at {peak:,.1f} MW, and the grid's own demand is {demand:,.1f} MW."
    for kind in KINDS:
        plants = grid.renewables.kind == kind
        peak, capacity = renewable[:, plants].sum(axis=1).max(), grid.renewables.capacity[plants].sum()
        if len(renewable) >= _MIN_HOURS and peak < _LEAST_PEAK_OUTPUT * capacity:
            yield f"The table's {kind} peaks at {peak:,.1f} MW, and the plants can give {capacity:,.1f} MW."
