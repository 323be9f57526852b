"""Matching the columns of a forecast made elsewhere to a grid's sites."""

import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from lapso_torch.errors import InputError
from lapso_torch.grid import Grid
from lapso_torch.grid.series import DAY_AHEAD
from lapso_torch.profiles.names import column_key
from lapso_torch.training import Targets
from lapso_torch.training.targets import REQUIREMENTS

# A forecast that peaks this many times above or below the actual series is in another unit.
_IMPLAUSIBLE_RATIO = 10


def forecast_kinds(forecasts: pd.DataFrame, grid: Grid, sources: Mapping[str, str]) -> list[str]:
    """List the kinds of site for which `forecasts` has any column."""
    kinds = [*map(str, grid.renewables.kind), *["load"] * len(grid.loads)]
    sites = zip(grid.plant_names + grid.load_names, kinds, strict=True)
    found = (
        kind
        for name, kind in sites
        if _find_column(forecasts, name) or _find_column(forecasts, sources[name])
    )
    return list(dict.fromkeys(found))


def site_forecasts(
    forecasts: pd.DataFrame, path: Path, targets: Targets, actual: pd.DataFrame, sources: pd.DataFrame
) -> pd.DataFrame:
    """Convert a file's forecasts to MW, with a column for each of `targets.names`.

    Args:
        forecasts: for each kind, a column a site, or the same columns as the table of actuals.
        path: the file, for messages.
        targets: the sites to forecast.
        actual: the MW of each target site, by site name.
        sources: for each target site in order, the column of the table of actuals that it follows.
    """
    columns: dict[str, pd.Series] = {}
    for kind in dict.fromkeys(targets.kinds):
        positions = [position for position, own in enumerate(targets.kinds) if own == kind]
        columns |= _of_one_kind(forecasts, path, actual.iloc[:, positions], sources.iloc[:, positions])
    megawatts = pd.DataFrame(columns)[list(targets.names)]
    _warn_of_units(megawatts, actual, path)
    return megawatts


def requirements(forecasts: pd.DataFrame, name: str, targets: Targets) -> pd.DataFrame:
    """Return the reserve requirements among `targets` in MW, or no column if `forecasts` has none."""
    wanted = {label: _find_column(forecasts, label) for label in targets.names[len(targets.sites) :]}
    given = [label for label in forecasts if column_key(label).startswith(REQUIREMENTS)]
    if not (wanted and given):
        return forecasts[[]]
    if not all(wanted.values()):
        raise InputError(
            f"{name} sets the reserve requirements {_abbreviated(given)}, but these zones need "
            f"{_abbreviated(list(wanted))}. Evaluate it with the operation.reserves.zones that it was "
            "made for."
        )
    return forecasts[list(wanted.values())].set_axis(list(wanted), axis=1)


def _of_one_kind(
    forecasts: pd.DataFrame, path: Path, actual: pd.DataFrame, sources: pd.DataFrame
) -> dict[str, pd.Series]:
    own = {site: _find_column(forecasts, site) for site in actual}
    shared = [_find_column(forecasts, source) for source in sources]
    # A site's MW is a fixed multiple of its column, so the peaks give that multiple.
    peaks = sources.max().to_numpy()
    factors = np.divide(actual.max().to_numpy(), peaks, out=np.zeros(len(peaks)), where=peaks > 0)
    if all(own.values()):
        if shared == list(own.values()):
            _warn_of_ambiguous_scale(path, shared, np.where(peaks > 0, factors, 1))
        return {site: forecasts[label] for site, label in own.items()}
    if all(shared):
        return {
            site: forecasts[label] * factor for site, label, factor in zip(own, shared, factors, strict=True)
        }
    missing = [site for site, label in own.items() if label is None]
    like_actuals = list(dict.fromkeys(sources))
    raise InputError(
        f"{path} has no forecast for {_abbreviated(missing)}. Give each a column of that name in MW"
        + (
            f", or give {_abbreviated(like_actuals)} as in the actual series"
            if like_actuals != list(own)
            else ""
        )
        + f". The file has {_abbreviated(list(forecasts))}."
    )


def _find_column(forecasts: pd.DataFrame, name: str) -> str | None:
    """Find the column that forecasts `name`. One named as a forecast wins over one that might be actual."""
    labels = {column_key(label): label for label in forecasts}
    keys = (column_key(name) + suffix for suffix in ("_forecast", DAY_AHEAD, ""))
    return next((labels[key] for key in keys if key in labels), None)


def _warn_of_ambiguous_scale(path: Path, labels: list[str | None], factors: np.ndarray) -> None:
    """Warn of a column that is named both after its site and after an actual series that the grid scales."""
    for place in np.flatnonzero(~np.isclose(factors, 1))[:1]:
        warnings.warn(
            f"{labels[place]!r} in {path} is read as MW at the site, while the grid multiplies the actual "
            f"series of that name by {factors[place]:.4g}. If the forecast is on that series' scale, "
            "multiply it too, with `--read scale=FACTOR`.",
            stacklevel=2,
        )


def _warn_of_units(forecast: pd.DataFrame, actual: pd.DataFrame, path: Path) -> None:
    hours = forecast.index.intersection(actual.index)
    forecast_peak, peak = forecast.loc[hours].sum(axis=1).max(), actual.loc[hours].sum(axis=1).max()
    if peak > 0 and not peak / _IMPLAUSIBLE_RATIO < forecast_peak < peak * _IMPLAUSIBLE_RATIO:
        warnings.warn(
            f"The forecast in {path} peaks at {forecast_peak:,.4g} MW in all, and the actual series at "
            f"{peak:,.4g} MW. Check its unit.",
            stacklevel=2,
        )


def _abbreviated(names: list[str], most: int = 8) -> str:
    return ", ".join(map(str, names[:most])) + (f" and {len(names) - most} more" if len(names) > most else "")
