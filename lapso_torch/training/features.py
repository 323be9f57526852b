"""Choosing a forecaster's inputs from a table, without letting the target in among them."""

import re
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from lapso_torch.errors import InputError
from lapso_torch.grid import BusProfiles, Grid
from lapso_torch.grid.series import DAY_AHEAD
from lapso_torch.profiles import FeatureSpec, feature_spec
from lapso_torch.profiles.names import column_key, find_columns
from lapso_torch.training.targets import Targets

# The names under which a table holds actual power, whether or not the grid uses that column.
_POWER = re.compile(r"(total_|net_)?(load|solar|wind)(_total|_area_\d+|(_\d+)*)(_pu)?")
_NEARLY_A_YEAR = pd.Timedelta(days=330)
_LEAK_CORRELATION = 0.9999


def choose_features(
    table: pd.DataFrame,
    grid: Grid,
    targets: Targets,
    sources: Mapping[str, str],
    *,
    embedded: bool,
    horizon: int = 1,
    columns: Sequence[str] | Mapping[str, Sequence[int]] | None = None,
    offsets: Sequence[int] = (-1, 0, 1),
    calendar: Sequence[str] | None = None,
    total_load: bool | None = None,
) -> FeatureSpec:
    """Return the features that were asked for, with a default for each choice that is None.

    `sources` gives the table's column behind each of the grid's sites.
    """
    predicted = list(dict.fromkeys(sources[name] for name in targets.names))
    if columns is None:
        columns = _day_ahead_of(table, predicted) if embedded else _not_actuals(table, sources)
        if not (embedded or columns):
            warnings.warn(
                "The table has no column but actual power, so the forecast rests on the calendar alone. Add "
                "weather or day-ahead columns, or name lags, as in `columns: {solar: [-24]}`. (The reading "
                "option `columns` drops the columns that it does not name; `rename` keeps them.)",
                stacklevel=3,
            )
    named = columns if isinstance(columns, Mapping) else dict.fromkeys(columns, offsets)
    chosen = dict(
        zip(find_columns(named, table.columns, "feature column"), map(list, named.values()), strict=True)
    )
    _refuse_leaks(chosen, predicted, horizon)
    if not embedded:
        _warn_of_copies(table, chosen, predicted)

    if total_load and targets.has_load:
        raise InputError("Load is a target, so its actual total cannot be a feature. Leave out total_load.")
    if total_load is None:
        total_load = embedded and not targets.has_load
    loads = list(dict.fromkeys(sources[name] for name in grid.load_names))
    only_the_past = any(hours and max(hours) < 0 for hours in chosen.values())
    return feature_spec(
        table,
        chosen,
        totals={"total_load": loads} if total_load else None,
        calendar=_calendar(table, targets) if calendar is None else calendar,
        edges="drop" if only_the_past else "hold",
    )


def existing_weights(
    inputs: pd.DataFrame, day_ahead: np.ndarray, targets: Targets, profiles: BusProfiles
) -> np.ndarray | None:
    """Return the matrix (sites, features) that turns `inputs` into `day_ahead`, or None if there is none."""
    keys = [column_key(label).replace("_mw" + DAY_AHEAD, DAY_AHEAD) for label in inputs.columns]
    weights = np.zeros((len(targets), len(keys)))
    for site, name in enumerate(targets.names):
        key = column_key(profiles.columns[name]) + DAY_AHEAD
        if key not in keys:
            return None
        # A site's MW is a fixed multiple of its column, so the peaks give that multiple.
        peak = inputs.iloc[:, keys.index(key)].max()
        weights[site, keys.index(key)] = day_ahead[:, site].max() / peak if peak > 0 else 0
    return weights


def _day_ahead_of(table: pd.DataFrame, actuals: Sequence[str]) -> list[str]:
    return [column + DAY_AHEAD for column in actuals if column + DAY_AHEAD in table]


def _not_actuals(table: pd.DataFrame, sources: Mapping[str, str]) -> list[str]:
    """List the numeric columns that do not hold actual power, such as weather and day-ahead forecasts."""
    keys = {label: column_key(label) for label in table.select_dtypes(["number", "bool"]).columns}
    has_a_forecast = {key.removesuffix(DAY_AHEAD) for key in keys.values() if key.endswith(DAY_AHEAD)}
    actual = has_a_forecast | set(map(column_key, sources.values()))
    return [label for label, key in keys.items() if key not in actual and not _POWER.fullmatch(key)]


def _calendar(table: pd.DataFrame, targets: Targets) -> list[str]:
    terms = ["hour_of_day", "day_of_week"] if targets.has_load else ["hour_of_day"]
    # From part of a year, the season can only be extrapolated.
    return [*terms, "day_of_year"] if table.index[-1] - table.index[0] >= _NEARLY_A_YEAR else terms


def _refuse_leaks(chosen: Mapping[str, Sequence[int]], predicted: Sequence[str], horizon: int) -> None:
    for column in predicted:
        if any(offset > -horizon for offset in chosen.get(column, ())):
            raise InputError(
                f"{column!r} is being forecast, so only its past can be a feature: give it offsets of "
                f"{-horizon} or less, as in `columns: {{{column}: [{-max(horizon, 24)}]}}`, or omit it."
            )


def _warn_of_copies(
    table: pd.DataFrame, chosen: Mapping[str, Sequence[int]], predicted: Sequence[str]
) -> None:
    """Warn of a feature that is a target under another name or in another unit."""
    present = [column for column, hours in chosen.items() if 0 in hours]
    features, actuals = _normalized_columns(table[present]), _normalized_columns(table[list(predicted)])
    for feature, target in np.argwhere(np.abs(features.T @ actuals) > _LEAK_CORRELATION)[:1]:
        warnings.warn(
            f"The feature {present[feature]!r} is all but a copy of the target {predicted[target]!r}. Unless "
            "it is really known in advance, the results are too good: name the features in `columns`.",
            stacklevel=4,
        )


def _normalized_columns(table: pd.DataFrame) -> np.ndarray:
    values = table.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    centred = values - values.mean(0)
    return centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
