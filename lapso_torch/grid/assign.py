"""From a table of time series to MW at each load and plant of a grid."""

import re
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from lapso_torch.errors import InputError
from lapso_torch.grid.model import Grid
from lapso_torch.grid.tables import KINDS, Floats

if TYPE_CHECKING:
    import pandas as pd

DAY_AHEAD = "_day_ahead"
PER_UNIT = "_pu"
# Meters read a little below zero at night and a little above nameplate at noon; more is a wrong unit.
OUTPUT_RANGE = (-0.05, 1.25)
PLAUSIBLE_PEAK_LOAD = (0.1, 3.0)


@dataclass(frozen=True, eq=False)
class BusProfiles:
    """Time series in MW, with a row for each of `index`.

    Attributes:
        load: (hours, loads).
        renewable: (hours, plants), the actual output.
        day_ahead: (hours, plants), or None when the table has no day-ahead columns for the plants.
        load_day_ahead: (hours, loads), or None likewise.
        columns: the table's column behind each of `grid.load_names` and `grid.plant_names`.
    """

    index: "pd.Index"
    load: Floats
    renewable: Floats
    day_ahead: Floats | None
    load_day_ahead: Floats | None
    columns: dict[str, str]


@dataclass(frozen=True)
class _Site:
    """A load or a plant, as far as choosing and scaling its series goes."""

    name: str
    kind: str
    size: float
    area: int
    profile: str
    profile_peak: float
    scale: float = 1.0


def assign_profiles(grid: Grid, table: "pd.DataFrame | None" = None) -> BusProfiles:
    """The hourly load and renewable output of `grid`, from `table` or else from the embedded year.

    For each of load, solar and wind, `table` has a column a site (`load_4`, `solar_5`, or the name in the
    site's `profile`), a column an area (`load_area_2`) or one total (`load`, `solar`, `wind`). A column that
    several sites use is split by their demand or capacity. Values are MW, or shares of demand or capacity
    when the name ends in `_pu`. `<column>_day_ahead` holds a forecast.
    """
    from lapso_torch.profiles import rts_gmlc_profiles

    series = _Series(rts_gmlc_profiles() if table is None else table, embedded=table is None)
    loads, plants = _sites(grid)
    sources = series.sources(loads)
    for kind in KINDS:
        sources |= series.sources([plant for plant in plants if plant.kind == kind])
    factors = series.factors(loads + plants, sources)

    def megawatts(sites: list[_Site], suffix: str = "") -> Floats:
        values = np.empty((len(series.table), len(sites)))
        for position, site in enumerate(sites):
            values[:, position] = series.megawatts(site, sources[site.name] + suffix, factors[site.name])
        return values

    def forecast(sites: list[_Site]) -> Floats | None:
        wanted = [sources[site.name] + DAY_AHEAD for site in sites]
        return megawatts(sites, DAY_AHEAD) if series.has_forecasts(wanted) else None

    load = megawatts(loads)
    _warn_of_implausible_load(load, grid)
    columns = {name: str(series.labels[key]) for name, key in sources.items()}
    return BusProfiles(
        series.table.index, load, megawatts(plants), forecast(plants), forecast(loads), columns
    )


def _sites(grid: Grid) -> tuple[list[_Site], list[_Site]]:
    buses, plants = grid.buses, grid.renewables
    loads = [
        _Site(name, "load", buses.demand[bus], buses.area[bus], buses.profile[bus], buses.profile_peak[bus])
        for name, bus in zip(grid.load_names, grid.loads.bus, strict=True)
    ]
    columns = (plants.kind, plants.capacity, buses.area[plants.bus], plants.profile, plants.profile_peak)
    return loads, [_Site(*row) for row in zip(grid.plant_names, *columns, plants.scale, strict=True)]


def column_key(label: object) -> str:
    """A column's name without regard to letter case, spaces or a unit of MW: "Solar 5 (MW)" is `solar_5`."""
    return re.sub(r"[\W_]+", "_", str(label).casefold()).strip("_").removesuffix("_mw")


def _embedded_peaks() -> dict[str, float]:
    """What each embedded series is divided by: an area's peak over the year, or a plant's capacity."""
    from lapso_torch.profiles import rts_gmlc_plants, rts_gmlc_profiles

    peaks = {**rts_gmlc_profiles()[["load_1", "load_2", "load_3"]].max(), **rts_gmlc_plants()["capacity"]}
    return {column_key(name): float(peak) for name, peak in peaks.items()}


class _Series:
    """A table's columns, looked up by `column_key`."""

    def __init__(self, table: "pd.DataFrame", embedded: bool) -> None:
        import pandas as pd

        if not isinstance(table, pd.DataFrame):
            raise InputError(
                f"The profiles must be a DataFrame, not {type(table).__name__}. Use read_profiles on a file."
            )
        if not len(table):
            raise InputError("The profile table has no rows.")
        self.table = table
        self.embedded = embedded
        self.peaks = _embedded_peaks()
        self.keys = [column_key(label) for label in table.columns]
        self.labels = dict(zip(self.keys, table.columns, strict=True))

    def find(self, *names: str) -> str | None:
        """The key of the first of `names` that the table has, in MW or per unit."""
        keys = (column_key(name) + unit for name in names if name for unit in ("", PER_UNIT))
        return next((key for key in keys if key in self.labels), None)

    def sources(self, sites: list[_Site]) -> dict[str, str]:
        """The column of each site. The sites are of one kind, and one layout must serve them all."""
        own = [self.find(*self._own_names(site)) for site in sites]
        layouts = [own]
        # A column for only some sites is more likely a slip than a wish to ignore it.
        if all(key is None or key in self.peaks for key in own):
            layouts.append([self.find(site.profile) for site in sites])
            layouts.append([self.find(f"{site.kind}_area_{site.area}") for site in sites])
            layouts.append(
                [self.find(site.kind, f"total_{site.kind}", f"{site.kind}_total") for site in sites]
            )
        for layout in layouts:
            found = {site.name: key for site, key in zip(sites, layout, strict=True) if key}
            if len(found) == len(sites):
                return found
        raise InputError(self._missing([site for site, key in zip(sites, own, strict=True) if key is None]))

    def _own_names(self, site: _Site) -> tuple[str, ...]:
        if self.embedded:
            return (site.profile,)
        if column_key(site.profile) not in self.peaks:
            return (site.profile, site.name)
        # `load_2` is bus 2 in a table with a column a bus, and an RTS-GMLC area only in a table without.
        return (site.name,) if site.kind == "load" else (site.name, site.profile)

    def _missing(self, sites: list[_Site]) -> str:
        kind = sites[0].kind
        wanted = _listed(
            [s.name if column_key(s.profile) in self.peaks else s.profile or s.name for s in sites]
        )
        if self.embedded:
            return f"The embedded year has no {wanted}. Pass a table with this grid's {kind} profiles."
        return (
            f"The profile table has no column for {wanted}. Give every {kind} site a column in MW, or "
            f"instead give one for each area ('{kind}_area_{sites[0].area}') or one total ('{kind}'). "
            f"The table has {_listed(list(map(str, self.table.columns)), 20)}."
        )

    def factors(self, sites: list[_Site], sources: dict[str, str]) -> dict[str, float]:
        """What turns each site's column into its MW."""
        shared = dict.fromkeys(sources.values(), 0.0)
        for site in sites:
            shared[sources[site.name]] += site.size
        areas_as_buses = not self.embedded and all(
            sources[s.name] == s.name for s in sites if s.kind == "load"
        )
        factors = {}
        for site in sites:
            key = sources[site.name]
            peak = 1.0 if key.endswith(PER_UNIT) else 0.0
            if key == column_key(site.profile):
                own_bus = site.kind == "load" and areas_as_buses
                peak = site.profile_peak or (peak if own_bus else self.peaks.get(key, peak))
            whole = peak or shared[key] / (site.scale or 1.0)
            factors[site.name] = site.size / whole if whole else 0.0
        return factors

    def has_forecasts(self, keys: list[str]) -> bool:
        missing = [key for key in dict.fromkeys(keys) if key not in self.labels]
        if 0 < len(missing) < len(set(keys)):
            warnings.warn(f"No day-ahead forecast is used: the table lacks {_listed(missing)}.", stacklevel=4)
        return not missing

    def megawatts(self, site: _Site, key: str, factor: float) -> Floats:
        """(hours,): one column as the site's MW, checked."""
        import pandas as pd

        label = self.labels[key]
        if self.keys.count(key) > 1:
            raise InputError(f"The profile table has more than one column named like {label!r}. Keep one.")
        column = self.table[label]
        values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan) * factor

        def refuse(wrong: np.ndarray, problem: str) -> None:
            if wrong.any():
                row = int(wrong.argmax())
                raise InputError(f"Column {label!r} has {column.iloc[row]} at {column.index[row]}, {problem}")

        refuse(~np.isfinite(values), "where a number is needed. Fill or drop that row.")
        if site.kind == "load":
            refuse(values < 0, "but a load cannot be negative. Give the generation in it as a plant.")
            return values
        refuse(values < OUTPUT_RANGE[0] * site.size, f"but the output of {site.name} cannot be negative.")
        refuse(
            values > OUTPUT_RANGE[1] * site.size,
            f"which puts {site.name} far above its capacity of {site.size:g} MW. "
            "Check the column's unit and the plant's capacity.",
        )
        if values.min() < 0:
            warnings.warn(f"Small negative values in column {label!r} are read as 0.", stacklevel=4)
        return np.maximum(values, 0)


def _warn_of_implausible_load(load: Floats, grid: Grid) -> None:
    peak, demand = load.sum(axis=1).max(), grid.loads.demand.sum()
    if not PLAUSIBLE_PEAK_LOAD[0] * demand <= peak <= PLAUSIBLE_PEAK_LOAD[1] * demand:
        warnings.warn(
            f"The table's load peaks at {peak:,.4g} MW, and the grid's own demand is {demand:,.4g} MW. Check "
            f"the unit: a column is in MW, or a share of demand if its name ends in '{PER_UNIT}'.",
            stacklevel=3,
        )


def _listed(names: list[str], most: int = 8) -> str:
    names = list(dict.fromkeys(map(str, names)))
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more
