"""Reading saved forecasters and files of forecasts, and scoring them on the hours that they share."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch

from lapso_torch.diagnostics.intervals import weekly_mean
from lapso_torch.diagnostics.metrics import LABELS, Score, score_forecasts
from lapso_torch.errors import InputError
from lapso_torch.grid import BusProfiles, assign_profiles
from lapso_torch.operations import Actuals
from lapso_torch.studies.config import load_config
from lapso_torch.studies.evaluate.forecast_files import forecast_kinds, requirements, site_forecasts
from lapso_torch.studies.reading import read_table
from lapso_torch.studies.train.config import Hours, TrainConfig
from lapso_torch.studies.train.setting import Setting
from lapso_torch.training import RealizedCost, Samples, Targets, TrainedForecaster, load_forecaster
from lapso_torch.training.baselines import cheapest_rule
from lapso_torch.training.task import actuals_at, day_ahead_forecast
from lapso_torch.training.windows import sample_rows

Source: TypeAlias = TrainedForecaster | pd.DataFrame


@dataclass(frozen=True, eq=False)
class ScoredForecasts:
    """Forecasts scored on the same samples.

    Attributes:
        trained: those that are saved forecasters.
        rows: (samples, [hours]), positions in the table; `time` holds all their hours in order.
    """

    setting: Setting
    targets: Targets
    cost: RealizedCost
    trained: dict[str, TrainedForecaster]
    rows: np.ndarray
    time: pd.DatetimeIndex
    y: Actuals
    scores: dict[str, Score]
    description: list[str]

    def summary(self) -> dict[str, Any]:
        return {
            "forecasts": {name: score.summary() for name, score in self.scores.items()},
            "intervals": self._intervals(),
            "hours": len(self.time),
            "in_sample_hours": int(_seen(list(self.trained.values()), self.time).sum()),
            "targets": list(self.targets.names),
        }

    def _intervals(self) -> dict[str, dict[str, dict[str, float]]]:
        """Estimate each forecast's regret and its cost above the cheapest, with 95% intervals over weeks."""
        scores = {name: score for name, score in self.scores.items() if name != "oracle"}
        cheapest = min((score.cost for score in scores.values()), key=lambda cost: float(cost.mean()))
        return {
            name: {
                "regret": weekly_mean(score.regret, self.time)._asdict(),
                "above_cheapest": weekly_mean(score.cost - cheapest, self.time)._asdict(),
            }
            for name, score in scores.items()
        }


def compare(
    paths: Mapping[str, Path],
    config: str | Path | None,
    overrides: Sequence[str],
    *,
    hours: Hours,
    reading: Mapping[str, Any] | None = None,
) -> ScoredForecasts:
    """Read and score the named forecasts. The arguments are those of `evaluate`."""
    sources = {name: _read(path, reading or {}) for name, path in paths.items()}
    by_name = {name: source for name, source in sources.items() if isinstance(source, TrainedForecaster)}
    trained = list(by_name.values())
    saved_config = next((forecaster.config for forecaster in trained if forecaster.config), None)
    setting = Setting.read(load_config(TrainConfig, config or saved_config, overrides))
    profiles = assign_profiles(setting.grid, setting.table)
    targets = setting.with_reserves(_sites(next(iter(sources.values())), setting, profiles))
    try:
        forecasts = {name: _forecast(name, one, setting, profiles, targets) for name, one in sources.items()}
    except InputError as error:
        if config or saved_config or any(override.startswith("grid=") for override in overrides):
            raise
        raise InputError(f"{error} The grid is {setting.grid.name}, since no --config names one.") from None

    time = _chosen_hours(hours, setting, profiles.index, forecasts, trained)
    rows = profiles.index.get_indexer(time)[sample_rows(time, setting.config.operation.horizon)]
    day_ahead = day_ahead_forecast(profiles, targets)
    arrays = {} if day_ahead is None else {"day_ahead": day_ahead}
    arrays |= {name: frame.reindex(profiles.index).to_numpy(float) for name, frame in forecasts.items()}
    tensors = {name: torch.from_numpy(values[rows]) for name, values in arrays.items()}
    y, cost = actuals_at(profiles, rows), setting.cost(targets)
    scored = profiles.index[rows.ravel()]
    lines = [*setting.describe(targets), *_describe_hours(scored, profiles.index, forecasts, trained)]
    for name in [name for name, forecast in tensors.items() if forecast.shape[-1] < len(targets)]:
        tensors[name] = cheapest_rule(Samples(tensors[name], y), cost, targets, scale=False)(tensors[name])
        lines.append(
            f"Reserve   {LABELS.get(name, name)} sets none, so it gets the fixed requirement that is "
            "cheapest on these hours (in-sample)"
        )
    scores = score_forecasts(tensors, y, cost, targets)
    return ScoredForecasts(setting, targets, cost, by_name, rows, scored, y, scores, lines)


def is_forecaster(path: Path) -> bool:
    return path.is_dir() or path.suffix.lower() in (".pt", ".pth", ".ckpt")


def row_name(path: str | Path) -> str:
    """Name a file's row in the report, apart from the built-in rows."""
    return f"./{path}" if str(path) in LABELS else str(path)


def _read(path: Path, reading: Mapping[str, Any]) -> Source:
    if is_forecaster(path):
        return load_forecaster(path)
    return read_table(path, {"gaps": "keep", **reading}, "--read ")


def _sites(first: Source, setting: Setting, profiles: BusProfiles) -> Targets:
    if isinstance(first, TrainedForecaster):
        return Targets.of(setting.grid, first.targets.sites.kinds)
    kinds = setting.config.targets or forecast_kinds(first, setting.grid, profiles.columns)
    unforecast = sorted(set(map(str, setting.grid.renewables.kind)) - set(kinds))
    if kinds and unforecast and not setting.config.targets:
        warnings.warn(
            f"The file has no {' or '.join(unforecast)} forecast, so that is taken as known, which lowers "
            f"the cost. If that is meant, say targets={','.join(kinds)}.",
            stacklevel=2,
        )
    return Targets.of(setting.grid, kinds or None)


def _forecast(
    name: str, source: Source, setting: Setting, profiles: BusProfiles, targets: Targets
) -> pd.DataFrame:
    """Return the MW at the sites, and then any reserve requirements that are wanted and that it has."""
    table, sites = setting.series, targets.sites
    if isinstance(source, TrainedForecaster):
        _check_same_sites(name, source.targets.sites, sites, setting)
        source = source.forecast(table)
        return source[list(sites.names)].join(requirements(source, name, targets))
    if (source.index.tz is None) != (table.index.tz is None):
        zone = table.index.tz or "ZONE"
        raise InputError(
            f"Of {name} and the actual series, only one has a time zone, so their hours cannot be matched. "
            f"State the other's: `--read timezone={zone}` for forecasts, `reading.timezone=ZONE` for actuals."
        )
    if source.index.tz is not None:
        source = source.tz_convert(table.index.tz)
    actual = sites.select(actuals_at(profiles, np.arange(len(table)))).numpy()
    followed = table[[profiles.columns[site] for site in sites.names]]
    megawatts = site_forecasts(
        source, Path(name), sites, pd.DataFrame(actual, table.index, sites.names), followed
    )
    return megawatts.join(requirements(source, name, targets))


def _check_same_sites(name: str, own: Targets, targets: Targets, setting: Setting) -> None:
    if own.names != targets.names:
        raise InputError(
            f"{name} forecasts {len(own)} sites ({own.names[0]} to {own.names[-1]}), but here on "
            f"{setting.grid.name} there are {len(targets)} to forecast ({targets.names[0]} to "
            f"{targets.names[-1]}). Evaluate it by itself, on the grid that it was trained for."
        )
    if not np.allclose(own.capacity, targets.capacity):
        warnings.warn(f"{name} was trained for other plant capacities, and is not rescaled.", stacklevel=2)


def _seen(trained: Sequence[TrainedForecaster], time: pd.DatetimeIndex) -> np.ndarray:
    return np.any([np.zeros(len(time), bool), *(forecaster.has_seen(time) for forecaster in trained)], axis=0)


def _chosen_hours(
    hours: Hours,
    setting: Setting,
    actual: pd.DatetimeIndex,
    forecasts: Mapping[str, pd.DataFrame],
    trained: Sequence[TrainedForecaster],
) -> pd.DatetimeIndex:
    time = setting.task().hours("test") if hours == "test" else actual
    for name, frame in forecasts.items():
        if not time.isin(frame.index).any():
            raise InputError(
                f"{name} runs from {frame.index[0]} to {frame.index[-1]}, and has none of the hours "
                f"to score, from {time[0]} to {time[-1]}. Name the matching actual series with profiles=FILE."
            )
        time = time[time.isin(frame.index)]
    if hours != "unseen":
        return time
    if _seen(trained, time).all():
        raise InputError(
            "The forecaster was trained or selected on every one of these hours. Give new data with "
            "profiles=FILE, or ask for an in-sample score with `--hours all`."
        )
    return time[~_seen(trained, time)]


def _describe_hours(
    scored: pd.DatetimeIndex,
    actual: pd.DatetimeIndex,
    forecasts: Mapping[str, pd.DataFrame],
    trained: Sequence[TrainedForecaster],
) -> list[str]:
    seen = _seen(trained, scored).sum()
    lines = [
        f"Hours     {len(scored):,} of {len(actual):,}, from {scored[0]:%Y-%m-%d} to {scored[-1]:%Y-%m-%d}"
        + (f"; IN-SAMPLE: {seen:,} were used in training" if seen else "; all held out" if trained else "")
    ]
    for name, frame in forecasts.items():
        if unmatched := (~frame.index.isin(actual)).sum():
            lines.append(f"          {unmatched:,} hours of {name} have no actual value and are not scored")
    return lines
