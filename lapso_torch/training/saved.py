"""A trained forecaster as one file, with all that it needs to turn a table into a forecast."""

import warnings
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lapso_torch.errors import InputError
from lapso_torch.formats.versions import check_version
from lapso_torch.profiles import FeatureSpec, build_features
from lapso_torch.profiles.names import find_columns
from lapso_torch.training.batches import predict
from lapso_torch.training.checkpoints import best_weights, checkpoint_metadata, read_tensors, write_tensors
from lapso_torch.training.forecasters import MLPForecaster
from lapso_torch.training.quantile_forecaster import QuantileForecaster
from lapso_torch.training.quantiles import QuantileNetworks
from lapso_torch.training.targets import Targets
from lapso_torch.training.task import ForecastTask

FORMAT = "lapso-torch forecaster"
FORMAT_VERSION = 2  # 1 had only the plain network, and no reserve requirements
FORECASTER_FILE = "forecaster.pt"
ABF_FILE = "forecaster_abf.pt"
QUANTILE_FILE = "forecaster_quantile.pt"

# Signs of another unit: a mean this many deviations off, or a day that never reaches this share of the mean.
_FAR_DEVIATIONS, _TINY_SHARE, _DAY = 6, 0.03, 24


@dataclass(frozen=True, eq=False)
class TrainedForecaster:
    """A network with the recipe for its inputs and the names of its outputs, which saves as one file.

    Attributes:
        model: the network, from features to MW.
        features: how the features are built from a table.
        targets: what the outputs are.
        seen: the hours that it was trained or selected on, in seconds since 1970.
        config: the `train` config that made it, as plain data; empty if there was none.

    Examples:
        >>> import lapso_torch as lt
        >>> from lapso_torch.profiles import rts_gmlc_profiles
        >>> from lapso_torch.training import TrainedForecaster, forecast_task, load_forecaster
        >>> task = forecast_task(lt.load_grid("ieee14"))
        >>> TrainedForecaster.of(task.forecaster(), task).save("forecaster.pt")
        >>> load_forecaster("forecaster.pt").forecast(rts_gmlc_profiles()[:24]).shape
        (24, 4)
    """

    model: MLPForecaster
    features: FeatureSpec
    targets: Targets
    seen: Tensor
    config: dict[str, Any]

    @classmethod
    def of(
        cls, model: MLPForecaster, task: ForecastTask, *, config: dict[str, Any] | None = None
    ) -> "TrainedForecaster":
        """Bundle a network with the task that it was trained on.

        Args:
            model: an `MLPForecaster` or a `QuantileForecaster`.
            task: the source of the features, the targets and the hours seen.
            config: a `train` config as plain data, from which `evaluate` takes its defaults.

        Returns:
            A forecaster that holds `model` itself, not a copy.

        Raises:
            InputError: for any other kind of network, which could not be loaded without running code.
        """
        if not isinstance(model, MLPForecaster):
            raise InputError(
                f"Only an MLPForecaster can be rebuilt from a file without running code, not a "
                f"{type(model).__name__}. Save that model's state_dict instead."
            )
        seen = _seconds(task.hours("train").union(task.hours("validation")))
        return cls(model, task.features, task.targets, torch.tensor(seen), config or {})

    def refitted(self, model: MLPForecaster, hours: pd.DatetimeIndex) -> "TrainedForecaster":
        """Replace the network by one that was trained further.

        Args:
            model: the new network.
            hours: the hours of that further training, which then count as seen.

        Returns:
            A new forecaster with the same features and targets.
        """
        return replace(self, model=model, seen=torch.tensor(np.union1d(self.seen.numpy(), _seconds(hours))))

    @property
    def lags(self) -> dict[str, int]:
        """The columns of which only the past is used, and by how many hours at least."""
        summed = {column for parts in self.features.totals.values() for column in parts}
        columns = self.features.columns.items()
        return {name: -max(hours) for name, hours in columns if max(hours) < 0 and name not in summed}

    def forecast(self, table: pd.DataFrame) -> pd.DataFrame:
        """Forecast each hour of a table. It warns of a feature that seems to be in another unit.

        Args:
            table: the feature columns, indexed by time. With lagged features, the first hours only supply the
                lags, and the last may leave them blank.

        Returns:
            MW between zero and capacity, with a column for each target, reserve requirements included.

        Raises:
            InputError: if a feature column is missing.
        """
        inputs = self.inputs(table)
        _warn_of_other_units(_input_network(self.model), inputs)
        x = torch.tensor(inputs.to_numpy(np.float32), device=self.model.output_scale.device)
        megawatts = self.targets.clamp(predict(self.model, x).double())
        return pd.DataFrame(megawatts.cpu().numpy(), index=inputs.index, columns=list(self.targets.names))

    def inputs(self, table: pd.DataFrame) -> pd.DataFrame:
        """Build the network's features.

        Args:
            table: as for `forecast`.

        Returns:
            The unscaled features, with a row for each hour that `forecast` covers.
        """
        table = table.copy()
        for column, lag in zip(find_columns(self.lags, table.columns), self.lags.values(), strict=True):
            table.loc[table.index > table.index.max() - pd.Timedelta(hours=lag), column] = 0  # never read
        return build_features(table, self.features)

    def has_seen(self, time: pd.DatetimeIndex) -> np.ndarray:
        """Tell on which hours a score would be in-sample.

        Args:
            time: the hours in question.

        Returns:
            A boolean for each, true if the forecaster was trained or selected on it.
        """
        return np.isin(_seconds(time), self.seen.numpy())

    def description(self) -> dict[str, Any]:
        """Describe everything but the weights.

        Returns:
            Tensors and plain data. As `fit`'s `metadata`, they make a checkpoint load as a forecaster.
        """
        network = _input_network(self.model)
        return {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "hidden": list(self.model.hidden),
            "corrects": network.existing is not None,
            "quantile_hidden": None if network is self.model else list(network.hidden),
            "features": self.features.to_dict(),
            "targets": asdict(self.targets),
            "seen": self.seen,
            "config": self.config,
        }

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the forecaster atomically, as a file that `load_forecaster` reads.

        Args:
            path: the file, usually ending in `.pt`.
            overwrite: whether to replace an existing file.

        Raises:
            InputError: if the file exists and `overwrite` is false.
        """
        weights = {name: value.cpu() for name, value in self.model.state_dict().items()}
        write_tensors(self.description() | {"weights": weights}, path, overwrite=overwrite)


def load_forecaster(path: str | Path) -> TrainedForecaster:
    """Read a saved forecaster. No code in the file can run.

    Args:
        path: a saved forecaster; a checkpoint, whose best epoch is taken; or the folder of a `train` run.

    Returns:
        The forecaster, on the CPU and in eval mode.

    Raises:
        InputError: if the file is missing, damaged, of another kind, or from a later release.
    """
    path = Path(path)
    if path.is_dir():
        if not (path / FORECASTER_FILE).is_file():
            raise InputError(
                f"{path} holds no {FORECASTER_FILE}. Name the folder of a finished `lapso-torch train` run, "
                "or finish this one with --resume."
            )
        path /= FORECASTER_FILE
    stored = read_tensors(path)
    if "format" not in stored:
        stored = checkpoint_metadata(stored, path) | {"weights": best_weights(stored)}
    if stored.get("format") != FORMAT:
        raise InputError(f"{path} does not describe a forecaster. Name a file made by `lapso-torch train`.")
    check_version(stored.get("version"), FORMAT_VERSION, f"The forecaster {path}")
    try:
        features, targets = FeatureSpec.from_dict(stored["features"]), Targets(**stored["targets"])
        # On the meta device, building the network takes no memory and draws no random numbers.
        with torch.device("meta"):
            model = _empty_model(stored, len(features.names), targets)
        model.load_state_dict(stored["weights"], assign=True)
        return TrainedForecaster(model.eval(), features, targets, stored["seen"], stored["config"])
    except (LookupError, TypeError, RuntimeError) as error:
        raise InputError(f"{path} is damaged ({error}). Restore it, or train the forecaster again.") from None


def _empty_model(stored: dict[str, Any], features: int, targets: Targets) -> MLPForecaster:
    quantile_hidden = stored.get("quantile_hidden")
    outputs = len(targets if quantile_hidden is None else targets.sites)
    existing = torch.empty(outputs, features) if stored.get("corrects") else None
    if quantile_hidden is None:
        return MLPForecaster(features, outputs, stored["hidden"], existing)
    networks = QuantileNetworks(features, targets, existing, quantile_hidden)
    return QuantileForecaster(networks, targets, stored["hidden"])


def _input_network(model: MLPForecaster) -> MLPForecaster:
    """Return the part of `model` whose inputs are the features themselves."""
    return model.networks.first if isinstance(model, QuantileForecaster) else model


def _warn_of_other_units(model: MLPForecaster, inputs: pd.DataFrame) -> None:
    mean, deviation = model.input_mean.numpy(force=True), model.input_scale.numpy(force=True)
    used = model.first_layer.weight.any(0).numpy(force=True)
    low, high = inputs.min().to_numpy(), inputs.max().to_numpy()
    far = abs(inputs.mean().to_numpy() - mean) > _FAR_DEVIATIONS * deviation
    tiny = (
        (len(inputs) >= _DAY) & (deviation < mean) & (low >= 0) & (low < high) & (high < _TINY_SHARE * mean)
    )
    odd = {inputs.columns[place].rsplit("[t", 1)[0]: place for place in np.flatnonzero(used & (far | tiny))}
    for name, place in list(odd.items())[:5]:
        warnings.warn(
            f"The feature {name!r} runs from {low[place]:.4g} to {high[place]:.4g} here, but in training it "
            f"was {mean[place]:.4g} ± {deviation[place]:.4g}. Check its unit.",
            stacklevel=3,
        )


def _seconds(time: pd.DatetimeIndex) -> np.ndarray:
    return time.as_unit("s").asi8
