"""The forecaster that cost training starts from: quantiles at their cheapest levels, plus a correction."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from lapso_torch.training.batches import SCORING_BATCH, Loss, Samples
from lapso_torch.training.forecasters import MLPForecaster
from lapso_torch.training.quantiles import (
    CrossFittedPinball,
    QuantileNetworks,
    folds_of,
    median_and_spread,
    quantile_at,
)
from lapso_torch.training.targets import Targets
from lapso_torch.training.task import ForecastTask
from lapso_torch.training.tuning import cheapest_parameters, subsample

_MIN_SPREAD = 0.15  # of a series' mean spread, so that an hour that seems certain can still be corrected
_CORRECTION_RANGE = 3.0  # the spreads by which a correction of 1 moves a quantile
_MAX_SCORE = 8.0


class QuantileForecaster(MLPForecaster):
    """A forecaster that reads quantiles at chosen levels, and adds a correction. `fit_quantiles` makes one.

    Each site's forecast is one of its quantiles. A zone's upward requirement reaches from its total forecast
    down to a low quantile of its total, and the downward one up to a high quantile. The network `body` and
    `head` moves each of those quantiles by a multiple of its spread. That correction starts at zero, and is
    the only part that `fit` trains.

    The *series* are the sites, followed by each reserve zone's output less its load.

    Args:
        networks: the trained networks behind the quantiles. They are frozen here.
        targets: what the outputs are.
        hidden: the widths of the correction's ReLU layers.

    Attributes:
        scores: (targets,), the normal score of each output's quantile level: 0 is the median.
    """

    scores: Tensor
    least_spread: Tensor

    def __init__(
        self, networks: QuantileNetworks, targets: Targets, hidden: Sequence[int] = (64, 32)
    ) -> None:
        sites, series = networks.to_series.shape
        features = len(networks.first.input_mean)
        super().__init__(features + 2 * series, len(targets), hidden)
        self.networks = networks.requires_grad_(False)
        self._modules["head"] = self._modules.pop("head")  # `layers="last"` takes the last to be registered
        self.register_buffer("scores", torch.zeros(len(targets)))
        self.register_buffer("least_spread", torch.ones(series))
        self._sites, self._zones = sites, targets.zones
        self._series_of_output = [*range(series), *range(sites, series)]

    @property
    def levels(self) -> Tensor:
        """Each output's quantile level, between 0 and 1, shaped (targets,)."""
        return torch.special.ndtr(self.scores.double())

    def embed(self, x: Tensor) -> Tensor:
        """Compute the last hidden layer of the correction.

        Args:
            x: the raw features, (..., features).

        Returns:
            The activations, (..., hidden[-1]).
        """
        return self._embedding(x, self.networks.quantiles(x))

    def forward(self, x: Tensor) -> Tensor:
        """Forecast the sites and any reserve requirements.

        Args:
            x: the raw features, (..., features).

        Returns:
            The corrected quantiles in MW, (..., targets), not clamped.
        """
        quantiles = self.networks.quantiles(x)
        spread = self.spread(quantiles)[..., self._series_of_output]
        correction = self.head(self._embedding(x, quantiles)) * self.output_scale * spread
        return self.outputs_at(quantiles, self.scores, correction)

    def spread(self, quantiles: Tensor) -> Tensor:
        """Compute the unit of the correction, which is zero for a plant that is surely idle.

        Args:
            quantiles: MW, (..., series, levels), from `networks.quantiles`.

        Returns:
            Each series' spread in MW, (..., series).
        """
        bound = pad(quantiles[..., : self._sites, -1], (0, self._zones), value=torch.inf)
        return median_and_spread(quantiles)[1] + self.least_spread.minimum(bound)

    def outputs_at(self, quantiles: Tensor, scores: Tensor, correction: Tensor | float = 0.0) -> Tensor:
        """Turn quantiles into forecasts and reserve requirements.

        Args:
            quantiles: MW, (..., series, levels), from `networks.quantiles`.
            scores: the normal score of the level at which each output is read, (targets,).
            correction: the MW added to each of those quantiles, (..., targets).

        Returns:
            MW, (..., targets).
        """
        values = quantile_at(quantiles[..., self._series_of_output, :], scores) + correction
        if not self._zones:
            return values
        forecast, low, high = values.split([self._sites, self._zones, self._zones], -1)
        limits = self.networks.lowest[: self._sites, 0], self.networks.highest[: self._sites, 0]
        total = forecast.clamp(*limits) @ self.networks.to_series[:, self._sites :].to(forecast)
        return torch.cat([forecast, total - low, high - total], -1)

    @torch.no_grad()
    def start_correction(self, x: Tensor) -> None:
        """Set the correction to zero, and fit the scaling of its inputs.

        Args:
            x: the raw features of the training samples, (samples, [hours,] features).
        """
        quantiles = torch.cat([self.networks.quantiles(chunk) for chunk in x.split(SCORING_BATCH)])
        self.fit_scaling(self._inputs(x, quantiles), torch.zeros(1, len(self.scores)))
        self.head.weight.zero_()
        self.output_scale.fill_(_CORRECTION_RANGE)
        mean = median_and_spread(quantiles)[1].flatten(end_dim=-2).mean(0)
        self.least_spread.copy_(_MIN_SPREAD * torch.where(mean > 0, mean, mean.mean()).clamp(min=1e-6))

    def _embedding(self, x: Tensor, quantiles: Tensor) -> Tensor:
        return super().embed(self._inputs(x, quantiles))

    def _inputs(self, x: Tensor, quantiles: Tensor) -> Tensor:
        return torch.cat([x.to(quantiles), *median_and_spread(quantiles)], -1)


def fit_quantiles(
    task: ForecastTask,
    cost: Loss,
    *,
    epochs: int = 20,
    learning_rate: float = 3e-3,
    weight_decay: float = 1.0,
    batch_hours: int | None = None,
    tuning_samples: int | None = None,
    seed: int = 0,
    **fit_options: Any,
) -> QuantileForecaster:
    """Train networks on the pinball loss, and choose the quantile levels with the lowest realized cost.

    This is the best forecast that needs no gradient of the cost with respect to a network. The training and
    validation samples are dealt into four folds, and each of four networks trains on three of them. The
    levels are chosen on each sample's forecast by the network that never saw it: one level for each kind of
    site and, with reserves, two for each zone. The result forecasts with the networks' mean.

    Args:
        task: the samples. Its test samples are not read.
        cost: a per-sample loss of `task.targets`, such as a `RealizedCost`.
        epochs: the number of passes over the samples.
        learning_rate: AdamW's rate at the start of a cosine decay.
        weight_decay: AdamW's weight decay.
        batch_hours: the hours in each network's batch, as for `task.data`.
        tuning_samples: at most this many samples choose the levels; by default all do.
        seed: the seed of the initial weights and of the order of batches.
        **fit_options: passed to `fit`.

    Returns:
        The forecaster in eval mode, with its `levels` chosen and its correction at zero.
    """
    # Only here, since Lightning is slow to import.
    from lapso_torch.training.lightning import ForecastData, ForecastModule, fit

    x, y = Samples(task.x, task.y)[task.seen]
    actual, fold = task.targets.sites.select(y).float(), folds_of(len(x), task.horizon)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        networks = QuantileNetworks(x.shape[-1], task.targets, task.existing).fit_scaling(x, actual)
        model = QuantileForecaster(networks, task.targets)
    module = ForecastModule(
        networks.requires_grad_(True),
        CrossFittedPinball(networks),
        validation_loss=CrossFittedPinball(networks, held_out=True),
        learning_rate=learning_rate,
        weight_decay=weight_decay,
    )
    samples = Samples(x, (actual, fold))
    # Each network trains on three quarters of a batch.
    data = ForecastData(samples, samples, batch_size=-(-4 * task.batch_size(batch_hours) // 3), seed=seed)
    fit(module, data, epochs, **fit_options)
    networks.requires_grad_(False).zero_grad()
    model.start_correction(x)
    held_out = subsample(held_out_quantiles(networks, task), y, tuning_samples)
    model.scores.copy_(cheapest_scores(model, held_out, cost, task.targets))
    return model.eval()


def held_out_quantiles(networks: QuantileNetworks, task: ForecastTask) -> Tensor:
    """Return the quantiles of each of `task.seen`, from the network that never trained on it."""
    samples = Samples(task.x[task.seen], folds_of(len(task.seen), task.horizon))
    with torch.no_grad():
        return torch.cat([networks.quantiles(x, fold) for x, fold in samples.chunks()])


def cheapest_scores(model: QuantileForecaster, samples: Samples, cost: Loss, targets: Targets) -> Tensor:
    """Return the normal score of each output's cheapest level, on `samples` whose `x` are quantiles."""
    kinds, zones = list(dict.fromkeys(targets.sites.kinds)), targets.zones
    shared = [*map(kinds.index, targets.sites.kinds), *range(len(kinds), len(kinds) + 2 * zones)]
    start = [0.0] * len(kinds) + [-2.5] * zones + [1.5] * zones
    bounds = [(-_MAX_SCORE, _MAX_SCORE)] * len(start)

    def predict(scores: Tensor, quantiles: Tensor) -> Tensor:
        return model.outputs_at(quantiles, scores[shared].float())

    return cheapest_parameters(predict, samples, cost, targets, start, bounds)[shared]
