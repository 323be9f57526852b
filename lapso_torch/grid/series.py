"""Matching the columns of a profile table to loads and plants, and scaling them to MW."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lapso_torch.errors import InputError
from lapso_torch.grid.model import Grid
from lapso_torch.grid.tables import KINDS, Floats
from lapso_torch.profiles import rts_gmlc_plants, rts_gmlc_profiles
from lapso_torch.profiles.names import column_key, find_columns

DAY_AHEAD = "_day_ahead"
PER_UNIT = "_pu"
# Meters read a little below zero at night and a little above nameplate at noon; more is a wrong unit.
OUTPUT_RANGE = (-0.05, 1.25)


@dataclass(frozen=True)
class Site:
    """What is needed of a load or a plant to choose and scale its series."""

    name: str
    kind: str
    size: float
    area: int
    profile: str
    profile_peak: float
    scale: float = 1.0


def sites_of(grid: Grid) -> tuple[list[Site], list[Site]]:
    buses, plants = grid.buses, grid.renewables
    loads = [
        Site(name, "load", buses.demand[bus], buses.area[bus], buses.profile[bus], buses.profile_peak[bus])
        for name, bus in zip(grid.load_names, grid.loads.bus, strict=True)
    ]
    columns = (plants.kind, plants.capacity, buses.area[plants.bus], plants.profile, plants.profile_peak)
    return loads, [Site(*row) for row in zip(grid.plant_names, *columns, plants.scale, strict=True)]


def _embedded_peaks() -> dict[str, float]:
    """Return what each embedded series is divided by: an area's annual peak, or a plant's capacity."""
    peaks = {**rts_gmlc_profiles()[["load_1", "load_2", "load_3"]].max(), **rts_gmlc_plants()["capacity"]}
    return {column_key(name): float(peak) for name, peak in peaks.items()}


class ProfileTable:
    """A table's columns, looked up by `column_key`. None stands for the embedded year."""

    def __init__(self, table: pd.DataFrame | None) -> None:
        self.embedded = table is None
        table = rts_gmlc_profiles() if table is None else table
        if not isinstance(table, pd.DataFrame):
            raise InputError(
                f"The profiles must be a DataFrame, not {type(table).__name__}. Use read_profiles on a file."
            )
        if not len(table):
            raise InputError("The profile table has no rows.")
        self.table = table
        self.peaks = _embedded_peaks()
        self.keys = [column_key(label).replace("_mw" + DAY_AHEAD, DAY_AHEAD) for label in table.columns]
        self.labels = dict(zip(self.keys, table.columns, strict=True))

    def find(self, *names: str) -> str | None:
        """Return the key of the first of `names` that the table has, in MW or per unit."""
        keys = (column_key(name) + unit for name in names if name for unit in ("", PER_UNIT))
        return next((key for key in keys if key in self.labels), None)

    def sources(self, sites: list[Site]) -> dict[str, str]:
        """Map each site's name to the key of its column."""
        groups = ([site for site in sites if site.kind == kind] for kind in ("load", *KINDS))
        return {name: key for group in groups for name, key in self._layout(group).items()}

    def _layout(self, sites: list[Site]) -> dict[str, str]:
        """Pick the first layout of columns that serves all of `sites`, which are of one kind."""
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

    def _own_names(self, site: Site) -> tuple[str, ...]:
        if self.embedded:
            return (site.profile,)
        if column_key(site.profile) not in self.peaks:
            return (site.profile, site.name)
        # `load_2` is bus 2 in a table with a column a bus, and an RTS-GMLC area only in a table without.
        return (site.name,) if site.kind == "load" else (site.name, site.profile)

    def _missing(self, sites: list[Site]) -> str:
        kind = sites[0].kind
        wanted = _listed(
            [s.name if column_key(s.profile) in self.peaks else s.profile or s.name for s in sites]
        )
        if self.embedded:
            return f"The embedded year has no {wanted}. Pass a table with this grid's {kind} profiles."
        return (
            f"The profile table has no column for {wanted}. Give every {kind} site a column in MW, or "
            f"instead give one for each area ('{kind}_area_{sites[0].area}') or one total ('{kind}'). "
            f"The table has {_listed(list(map(str, self.table.columns)), 20)}. If one of these is the total, "
            f"name it with the reading option rename={{{kind}: COLUMN}}."
        )

    def factors(self, sites: list[Site], sources: dict[str, str]) -> dict[str, float]:
        """Compute the factor that turns each site's column into its MW."""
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

    def forecast_fits(self, key: str, kind: str) -> bool:
        """Return whether a column's forecast can be in the column's own unit, and warn if not."""
        actual, forecast = self.numbers(key), self.numbers(key + DAY_AHEAD)
        if min(actual.mean(), forecast.mean()) <= 0:
            return True
        ratios = np.array([forecast.mean() / actual.mean(), forecast.max() / actual.max()])
        # Over a few dull or calm hours, a plant's forecast can be many times off.
        most = 3 if kind == "load" or len(actual) >= 168 else 100 if len(actual) >= 12 else np.inf
        if ratios.min() < most and ratios.max() > 1 / most:
            return True
        warnings.warn(
            f"{self.labels[key + DAY_AHEAD]!r} is about {ratios[0]:.3g} times {self.labels[key]!r}, so it "
            "seems to be in another unit, and is not used as the day-ahead forecast. Convert it to the unit "
            "of its actuals with the reading option `scale`.",
            stacklevel=5,
        )
        return False

    def numbers(self, key: str) -> Floats:
        """Return one column, which must have a finite number in every row."""
        label = self.labels[key]
        if self.keys.count(key) > 1:
            raise InputError(f"The profile table has more than one column named like {label!r}. Keep one.")
        values = pd.to_numeric(self.table[label], errors="coerce").to_numpy(float, na_value=np.nan)
        self._refuse(key, ~np.isfinite(values), "where a number is needed. Fill or drop that row.")
        return values

    def megawatts(self, site: Site, key: str, factor: float) -> Floats:
        """Return one column as the site's MW, which must be plausible for its size."""
        values = self.numbers(key) * factor
        if site.kind == "load":
            self._refuse(key, values < 0, "but a load cannot be negative. Give its generation as a plant.")
            return values
        self._refuse(
            key,
            values > OUTPUT_RANGE[1] * site.size,
            f"which puts {site.name} far above its capacity of {site.size:g} MW. "
            "Check the plant's capacity, and the column's unit: the reading option `scale` converts kW, and "
            "a config's `rescale: true` fits another system's series to the grid.",
        )
        self._refuse(key, values < OUTPUT_RANGE[0] * site.size, "but a plant's output cannot be negative.")
        if values.min() < 0:
            warnings.warn(f"Small negative values in {self.labels[key]!r} are read as 0.", stacklevel=4)
        return np.maximum(values, 0)

    def _refuse(self, key: str, wrong: np.ndarray, problem: str) -> None:
        if wrong.any():
            column, row = self.table[self.labels[key]], int(wrong.argmax())
            raise InputError(
                f"Column {column.name!r} has {column.iloc[row]} at {column.index[row]}, {problem}"
            )


def column_peaks(
    grid: Grid, table: pd.DataFrame, given: Mapping[str, float] | None = None
) -> dict[str, float]:
    """Find the peak of each column that a site follows, unless `given` has one for it."""
    series = ProfileTable(table)
    loads, plants = sites_of(grid)
    peaks = {key: float(series.numbers(key).max()) for key in series.sources(loads + plants).values()}
    if given:
        peaks |= dict(zip(map(column_key, find_columns(given, table.columns)), given.values(), strict=True))
    for key in (key for key, peak in peaks.items() if peak <= 0):
        raise InputError(f"Column {series.labels[key]!r} is never above 0, so it cannot be rescaled.")
    return peaks


def rescale_profiles(grid: Grid, table: pd.DataFrame, peaks: Mapping[str, float] | None = None) -> Grid:
    """Tie each site of a grid to its column of `table`, so that the column's peak is the site's size.

    The peaks are kept in the grid, so forecasts and later tables are scaled in the same way.
    """
    loads, plants = sites_of(grid)
    key_of, peaks = ProfileTable(table).sources(loads + plants), column_peaks(grid, table, peaks)
    profile, peak = grid.buses.profile.astype(object), grid.buses.profile_peak.copy()
    profile[grid.loads.bus] = [key_of[site.name] for site in loads]
    peak[grid.loads.bus] = [peaks[key_of[site.name]] for site in loads]
    keys = [key_of[site.name] for site in plants]
    grid = grid.with_buses(profile=profile, profile_peak=peak)
    return grid.with_renewables(profile=keys, profile_peak=[peaks[key] for key in keys])


def _listed(names: list[str], most: int = 8) -> str:
    names = list(dict.fromkeys(map(str, names)))
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more
