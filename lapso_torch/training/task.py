"""A forecasting task: a grid's time series as samples, ready to train on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.grid import BusProfiles, Grid, assign_profiles
from lapso_torch.operations import Actuals, Reserves
from lapso_torch.profiles import FeatureSpec, Split, build_features, rts_gmlc_profiles
from lapso_torch.training.batches import Samples, predict
from lapso_torch.training.features import choose_features, existing_weights
from lapso_torch.training.forecasters import MLPForecaster
from lapso_torch.training.targets import Targets
from lapso_torch.training.windows import sample_rows, split_samples

if TYPE_CHECKING:
    from lapso_torch.training.lightning import ForecastData

_FEATURE_KEYS = ("columns", "offsets", "calendar", "total_load")
_SPLIT_KEYS = ("block", "pattern", "validation_from", "test_from")


@dataclass(frozen=True, eq=False, repr=False)
class ForecastTask:
    """Features and outcomes, split into training, validation and test. `forecast_task` makes one.

    A sample is an hour, or a window of hours where there is a horizon; tensors then have an hour axis second.

    Attributes:
        targets: what a prediction's columns are.
        features: how `x` was built from the table.
        x: (samples, features), unscaled, float32.
        y: the actual output of every plant and every load, in MW, float64.
        day_ahead: MW, (samples, sites), or None if the table has no day-ahead forecast of some target.
        split: the positions of the samples in each part.
        time: the table's hours.
        rows: the positions in `time` of each sample's hours.
        series: how many distinct columns of the table lie behind the targets.
        existing: (sites, features), such that `x @ existing.T` is `day_ahead`; None if the features lack it.
    """

    targets: Targets
    features: FeatureSpec
    x: Tensor
    y: Actuals
    day_ahead: Tensor | None
    split: Split
    time: pd.DatetimeIndex
    rows: NDArray[np.intp]
    series: int
    existing: Tensor | None = None

    @property
    def horizon(self) -> int:
        """The number of hours in a sample."""
        return self.rows[0].size

    @property
    def hours_per_sample(self) -> int:
        """Another name for `horizon`."""
        return self.horizon

    @cached_property
    def train(self) -> Samples:
        """The training samples."""
        return self.samples("train")

    @cached_property
    def validation(self) -> Samples:
        """The validation samples."""
        return self.samples("validation")

    @cached_property
    def test(self) -> Samples:
        """The test samples."""
        return self.samples("test")

    @cached_property
    def seen(self) -> NDArray[np.intp]:
        """The positions of the training and validation samples together, in order of time."""
        return np.union1d(self.split.train, self.split.validation)

    def without_reserves(self) -> "ForecastTask":
        """Leave out the reserve requirements.

        Returns:
            A task with the same samples, and the sites alone as its targets.
        """
        return replace(self, targets=self.targets.sites) if self.targets.zones else self

    def positions(self, part: str) -> NDArray[np.intp]:
        """Find the samples of one part.

        Args:
            part: "train", "validation" or "test".

        Returns:
            Their positions in `x` and `y`.

        Raises:
            InputError: for any other name.
        """
        if part not in Split._fields:
            raise InputError(unknown_name("part", part, Split._fields))
        return getattr(self.split, part)

    def samples(self, part: str) -> Samples:
        """Take the samples of one part.

        Args:
            part: "train", "validation" or "test".

        Returns:
            Their features and outcomes, in order of time.
        """
        return Samples(*Samples(self.x, self.y)[self.positions(part)])

    def hours(self, part: str) -> pd.DatetimeIndex:
        """List the hours of one part.

        Args:
            part: "train", "validation" or "test".

        Returns:
            Every hour of every sample, in order.
        """
        return self.time[self.rows[self.positions(part)].ravel()]

    def data(self, batch_hours: int | None = None, *, seed: int = 0) -> "ForecastData":
        """Serve the three parts in batches of whole samples.

        Args:
            batch_hours: the hours in a batch. The default is a week, or less on a short series, so that an
                epoch still takes about 30 steps.
            seed: the seed of the order of batches.

        Returns:
            A Lightning data module for `fit`.
        """
        from lapso_torch.training.lightning import ForecastData

        batch_size = self.batch_size(batch_hours)
        return ForecastData(self.train, self.validation, self.test, batch_size=batch_size, seed=seed)

    def batch_size(self, batch_hours: int | None = None) -> int:
        """Convert a batch's size from hours to samples.

        Args:
            batch_hours: as for `data`.

        Returns:
            The number of samples in a batch, at least 1.

        Raises:
            InputError: if `batch_hours` is less than 1.
        """
        if batch_hours is not None and batch_hours < 1:
            raise InputError(f"batch_hours must be at least 1, not {batch_hours}.")
        if batch_hours is None:
            batch_hours = min(168, max(8, len(self.train) * self.horizon // 30))
        return max(1, batch_hours // self.horizon)

    def forecaster(
        self, hidden: Sequence[int] | None = None, *, seed: int = 0, correct: bool = True
    ) -> MLPForecaster:
        """Make an untrained network, scaled by the training samples alone.

        Any reserve requirement starts at twice the root-mean-square error of its zone's starting forecast.

        Args:
            hidden: the widths of the ReLU layers. The default is 100 and 10, or more if the targets follow
                more than five columns of the table.
            seed: the seed of the initial weights.
            correct: whether to start from the day-ahead forecast and learn a correction to it, if that
                forecast is among the features.

        Returns:
            A network from `x` to the MW of `targets`.
        """
        if hidden is None:
            hidden = (max(100, min(8 * self.series, 512)), max(10, min(2 * self.series, 128)))
        sites = self.targets.sites
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            model = MLPForecaster(self.x.shape[-1], len(sites), hidden, self.existing if correct else None)
        actual = sites.select(self.train.y)
        model.fit_scaling(self.train.x, actual)
        if not self.targets.zones:
            return model
        error = zone_error(predict(model, self.train.x), actual, self.targets)
        return model.with_constants(2 * error.repeat(2))


def forecast_task(
    grid: Grid,
    table: pd.DataFrame | None = None,
    *,
    targets: str | Sequence[str] | None = None,
    horizon: int = 1,
    features: Mapping[str, Any] | None = None,
    split: Mapping[str, Any] | None = None,
    reserves: Reserves | None = None,
) -> ForecastTask:
    """Turn a grid and its time series into samples to train on.

    Args:
        grid: the grid whose plants or loads are forecast.
        table: the hourly history, as `read_profiles` gives it. The default is the grid's own profiles, or
            else the embedded year.
        targets: any of "solar", "wind" and "load". By default every plant, or the load if there is none.
        horizon: the hours in a sample, as given to `Dispatch`.
        features: any of `columns`, `offsets`, `calendar` and `total_load`, as in a `train` config.
        split: `block` and `pattern`, or `validation_from` and `test_from`, as in a `train` config.
        reserves: the chain's `Reserves`, whose requirements the forecaster then sets too.

    Returns:
        The features and outcomes, split into training, validation and test.

    Raises:
        InputError: if the table lacks a series or is too short, or if a feature would reveal a target.

    Examples:
        >>> import lapso_torch as lt
        >>> from lapso_torch.training import forecast_task
        >>> task = forecast_task(lt.load_grid("ieee14"))
        >>> x, y = task.train[:24]
        >>> task.forecaster()(x).shape, y.load.shape
        (torch.Size([24, 4]), torch.Size([24, 11]))
    """
    if horizon < 1:
        raise InputError(f"horizon must be at least 1 hour, not {horizon}.")
    for given, known in ((features, _FEATURE_KEYS), (split, _SPLIT_KEYS)):
        for key in set(given or ()).difference(known):
            raise InputError(unknown_name("key", key, known))
    chosen = Targets.of(grid, targets)
    profiles = assign_profiles(grid, table)
    profiles.warn_of_constant_equipment()
    if table is None and grid.profiles is not None:
        table = grid.profiles[list(dict.fromkeys(profiles.columns.values()))]
    embedded = table is None
    table = rts_gmlc_profiles() if table is None else table
    spec = choose_features(
        table, grid, chosen, profiles.columns, embedded=embedded, horizon=horizon, **features or {}
    )
    inputs = build_features(table, spec)
    usable = sample_rows(inputs.index, horizon)
    in_table = table.index.get_indexer(inputs.index)
    rows = in_table[usable]
    day_ahead = day_ahead_forecast(profiles, chosen)
    existing = None if day_ahead is None else existing_weights(inputs, day_ahead[in_table], chosen, profiles)
    return ForecastTask(
        targets=chosen if reserves is None else chosen.with_reserves(grid, reserves.zones),
        features=spec,
        x=torch.from_numpy(inputs.to_numpy(np.float32)[usable]),
        y=actuals_at(profiles, rows),
        day_ahead=None if day_ahead is None else torch.from_numpy(day_ahead[rows]),
        split=split_samples(table.index[rows.reshape(len(rows), -1)[:, 0]], horizon, **split or {}),
        time=table.index,
        rows=rows,
        series=len({profiles.columns[name] for name in chosen.names}),
        existing=None if existing is None else torch.from_numpy(existing),
    )


def zone_error(forecast: Tensor, actual: Tensor, targets: Targets) -> Tensor:
    """Return the root-mean-square error in MW of each zone's net output. Both tensors are (..., sites)."""
    error = (targets.sites.clamp(forecast) - actual).flatten(end_dim=-2)
    return (error @ targets.net_by_zone().to(error)).square().mean(0).sqrt()


def actuals_at(profiles: BusProfiles, rows: NDArray[np.intp]) -> Actuals:
    """Return the outcomes in `rows` of the table: (*rows.shape, plants) and (*rows.shape, loads)."""
    return Actuals(torch.from_numpy(profiles.renewable[rows]), torch.from_numpy(profiles.load[rows]))


def day_ahead_forecast(profiles: BusProfiles, targets: Targets) -> NDArray[np.float64] | None:
    """Return the table's own forecast, (hours, sites), or None unless it has one for every site."""
    parts = []
    if targets.plants:
        if profiles.day_ahead is None:
            return None
        parts.append(profiles.day_ahead[:, list(targets.plants)])
    if targets.has_load:
        if profiles.load_day_ahead is None:
            return None
        parts.append(profiles.load_day_ahead)
    return np.hstack(parts)
