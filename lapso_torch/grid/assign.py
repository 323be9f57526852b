"""From a table of time series to MW at each load and plant of a grid."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from lapso_torch.errors import InputError
from lapso_torch.grid.model import Grid
from lapso_torch.grid.tables import KINDS, Floats

if TYPE_CHECKING:
    import pandas as pd

_PLAUSIBLE_PEAK_LOAD = (0.1, 3.0)  # times the grid's demand
# A few dull days prove nothing, but in four weeks any fleet passes this share of its capacity.
_LEAST_PEAK_OUTPUT, _TELLING_HOURS = 0.05, 672
_CHECK_THE_UNIT = (
    "Check the unit: a column is in MW, or a share of demand or capacity if its name ends in '_pu'. "
    "The reading option `scale` converts others, and a config's "
    "`rescale: true` fits another system's series to the grid."
)


@dataclass(frozen=True, eq=False)
class BusProfiles:
    """Time series in MW, with a row for each of `index`.

    Attributes:
        load: (hours, loads).
        renewable: (hours, plants), the actual output.
        day_ahead: (hours, plants), or None when the table has no day-ahead columns for the plants.
        load_day_ahead: (hours, loads), or None likewise.
        columns: the table's column behind each of `grid.load_names` and `grid.plant_names`.
        availability, fuel_price: (hours, generators), as `Dispatch` takes them. They are None unless the
            grid's own profiles have one that varies.
        inflow: (hours, storage units), likewise.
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
        """The actual series under the names of `Dispatch`'s inputs: `dispatch(**profiles.inputs())`."""
        names = ("load", "renewable", "availability", "fuel_price", "inflow")
        return {name: values for name in names if (values := getattr(self, name)) is not None}

    def warn_of_constant_equipment(self) -> None:
        """For a caller that passes on only the load and the renewable output."""
        if unused := [name for name in self.inputs() if name not in ("load", "renewable")]:
            warnings.warn(
                f"The grid's hourly {' and '.join(unused)} cannot be used here. In every hour, a generator "
                "has its highest availability and its mean price, and a storage unit its mean inflow.",
                stacklevel=3,
            )


def assign_profiles(grid: Grid, table: "pd.DataFrame | None" = None) -> BusProfiles:
    """The hourly load and renewable output of `grid`, from `table`, `grid.profiles` or the embedded year.

    For each of load, solar and wind, `table` has a column a site (`load_4`, `solar_5`, or the name in the
    site's `profile`), a column an area (`load_area_2`) or one total (`load`, `solar`, `wind`). A column that
    several sites use is split by their demand or capacity. Values are MW, or shares of demand or capacity
    when the name ends in `_pu`. `<column>_day_ahead` holds a forecast.
    """
    from lapso_torch.grid.series import DAY_AHEAD, Series, Site, sites_of  # here, as it imports pandas

    series = Series(grid.profiles if table is None else table)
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
    for doubt in _doubts(grid, load, renewable):
        warnings.warn(f"{doubt} {_CHECK_THE_UNIT}", stacklevel=2)
    columns = {name: str(series.labels[key]) for name, key in sources.items()}
    others = _equipment_series(grid) if table is None else {}
    return BusProfiles(
        series.table.index, load, renewable, forecast(plants), forecast(loads), columns, **others
    )


def _equipment_series(grid: Grid) -> dict[str, Floats]:
    """The inputs for which `grid.profiles` has a column, such as `inflow_2` for the second storage unit."""
    if grid.profiles is None:
        return {}
    units, found = grid.generators, {}
    constants = {"availability": np.ones(len(units)), "fuel_price": units.c1, "inflow": grid.storage.inflow}
    for name, constant in constants.items():
        if rows := [row for row in range(len(constant)) if f"{name}_{row + 1}" in grid.profiles]:
            found[name] = np.tile(constant, (len(grid.profiles), 1))
            found[name][:, rows] = grid.profiles[[f"{name}_{row + 1}" for row in rows]]
    return found


def column_peaks(
    grid: Grid, table: "pd.DataFrame", given: Mapping[str, float] | None = None
) -> dict[str, float]:
    """The peak of each column of `table` that a site of `grid` follows, unless `given` has one for it."""
    from lapso_torch.grid.series import Series, sites_of
    from lapso_torch.profiles.names import column_key, find_columns

    series = Series(table)
    loads, plants = sites_of(grid)
    peaks = {key: float(series.numbers(key).max()) for key in series.sources(loads + plants).values()}
    if given:
        peaks |= dict(zip(map(column_key, find_columns(given, table.columns)), given.values(), strict=True))
    for key in (key for key, peak in peaks.items() if peak <= 0):
        raise InputError(f"Column {series.labels[key]!r} is never above 0, so it cannot be rescaled.")
    return peaks


def rescaled_to(grid: Grid, table: "pd.DataFrame", peaks: Mapping[str, float] | None = None) -> Grid:
    """`grid`, with each site tied to its column of `table` so that the column's peak is the site's size.

    The peaks are kept in the grid, so forecasts and later tables are scaled in the same way.
    """
    from lapso_torch.grid.series import Series, sites_of

    loads, plants = sites_of(grid)
    key_of, peaks = Series(table).sources(loads + plants), column_peaks(grid, table, peaks)
    profile, peak = grid.buses.profile.astype(object), grid.buses.profile_peak.copy()
    profile[grid.loads.bus] = [key_of[site.name] for site in loads]
    peak[grid.loads.bus] = [peaks[key_of[site.name]] for site in loads]
    keys = [key_of[site.name] for site in plants]
    grid = grid.with_buses(profile=profile, profile_peak=peak)
    return grid.with_renewables(profile=keys, profile_peak=[peaks[key] for key in keys])


def _doubts(grid: Grid, load: Floats, renewable: Floats) -> Iterator[str]:
    """A sentence for each kind of series whose size does not fit the grid."""
    peak, demand = load.sum(axis=1).max(), grid.loads.demand.sum()
    if not _PLAUSIBLE_PEAK_LOAD[0] * demand <= peak <= _PLAUSIBLE_PEAK_LOAD[1] * demand:
        yield f"The table's load peaks at {peak:,.1f} MW, and the grid's own demand is {demand:,.1f} MW."
    for kind in KINDS:
        plants = grid.renewables.kind == kind
        peak, capacity = renewable[:, plants].sum(axis=1).max(), grid.renewables.capacity[plants].sum()
        if len(renewable) >= _TELLING_HOURS and peak < _LEAST_PEAK_OUTPUT * capacity:
            yield f"The table's {kind} peaks at {peak:,.1f} MW, and the plants can give {capacity:,.1f} MW."
