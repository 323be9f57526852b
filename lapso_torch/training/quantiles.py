"""Networks that forecast quantiles, trained on the pinball loss by cross-fitting."""

from collections.abc import Sequence
from typing import Self, cast

import torch
from torch import Tensor, nn

from lapso_torch.training.forecasters import MLPForecaster
from lapso_torch.training.targets import Targets

# A level is written as its normal score: 0 is the median, and -3 the quantile at 0.135%. On that scale
# quantiles lie nearly on a line, so that few levels serve for all those between and beyond them.
SCORES = torch.linspace(-3, 3, 9)
FOLDS = 4
HIDDEN = (100, 50)
_STEP = float(SCORES[1] - SCORES[0])
_MIDDLE = len(SCORES) // 2


class QuantileNetworks(nn.Module):
    """One network for each fold of the samples, which it never trains on.

    The series are the sites, and then with reserves each zone's output less its load. A call gives every
    network's raw output, (..., folds, series, levels) in MW.

    Args:
        existing: (sites, features), as for `MLPForecaster`.
    """

    to_series: Tensor
    lowest: Tensor
    highest: Tensor

    def __init__(
        self, features: int, targets: Targets, existing: Tensor | None = None, hidden: Sequence[int] = HIDDEN
    ) -> None:
        super().__init__()
        to_series = torch.cat([torch.eye(len(targets.sites)), targets.net_by_zone()], 1)
        capacity = torch.tensor(targets.sites.capacity)[:, None]
        self.register_buffer("to_series", to_series)
        self.register_buffer("lowest", torch.where(to_series < 0, -capacity, 0).sum(0)[:, None])
        self.register_buffer("highest", torch.where(to_series > 0, capacity, 0).sum(0)[:, None])
        if existing is not None:
            existing = (to_series.T @ existing.float()).repeat_interleave(len(SCORES), 0)
        outputs = to_series.shape[1] * len(SCORES)
        self.members = nn.ModuleList(MLPForecaster(features, outputs, hidden, existing) for _ in range(FOLDS))

    @property
    def first(self) -> MLPForecaster:
        """One of the networks. They share their shape and their scaling."""
        return cast(MLPForecaster, self.members[0])

    @torch.no_grad()
    def fit_scaling(self, x: Tensor, actual: Tensor) -> Self:
        """Standardize by `x`, and start as a narrow band. `actual` is (..., sites) in MW."""
        series = (actual.float() @ self.to_series).repeat_interleave(len(SCORES), -1)
        for member in self.members:
            assert isinstance(member, MLPForecaster)
            member.fit_scaling(x, series)
            member.head.weight.zero_()
            member.head.bias.add_(0.1 * SCORES.repeat(self.to_series.shape[1]))
        return self

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([member(x) for member in self.members], -2).unflatten(-1, (-1, len(SCORES)))

    def quantiles(self, x: Tensor, fold: Tensor | None = None) -> Tensor:
        """Return ascending quantiles within each series' limits, (..., series, levels).

        They are the networks' mean; or, given each sample's `fold`, those of the network that never saw it.
        """
        outputs = self(x)
        chosen = outputs.mean(-3) if fold is None else outputs.movedim(-3, 1)[torch.arange(len(x)), fold]
        return chosen.sort(-1).values.clamp(self.lowest, self.highest)


class CrossFittedPinball(nn.Module):
    """The pinball loss of `QuantileNetworks`, for `y = (actual, fold)`.

    Each network is scored on the folds that it trains on, or with `held_out` on its own fold alone.
    """

    levels: Tensor
    weights: Tensor
    to_series: Tensor
    lowest: Tensor

    def __init__(self, networks: QuantileNetworks, *, held_out: bool = False) -> None:
        super().__init__()
        self.held_out = held_out
        scale = networks.first.output_scale.view(-1, len(SCORES))
        # Unweighted, the outer levels would hardly count, and a zone's total would drown its sites.
        weights = (SCORES.square() / 4).exp() / scale.sqrt()
        buffers = {"levels": torch.special.ndtr(SCORES), "weights": weights}
        for name, value in (buffers | {"to_series": networks.to_series, "lowest": networks.lowest}).items():
            self.register_buffer(name, value.clone(), persistent=False)

    def forward(self, outputs: Tensor, y: tuple[Tensor, Tensor]) -> Tensor:
        actual, fold = y
        series = (actual @ self.to_series)[..., None, :, None]
        # As in `SquaredError`, an output below an actual zero costs nothing.
        error = series - outputs.clamp(min=torch.where(series > self.lowest, -torch.inf, self.lowest))
        slope = (self.levels - (error.detach() < 0).to(error.dtype)) * self.weights
        by_network = (error * slope).movedim(-3, 1).flatten(2).mean(2)
        scored = (fold[:, None] == torch.arange(FOLDS, device=fold.device)) == self.held_out
        return (by_network * scored).sum(1) / scored.sum(1)


def folds_of(samples: int, horizon: int) -> Tensor:
    """Return each sample's fold. Folds take whole weeks if they can, as nearby hours share their errors."""
    block = max(1, min(168 // horizon, samples // (2 * FOLDS)))
    return torch.arange(samples) // block % FOLDS


def quantile_at(quantiles: Tensor, scores: Tensor) -> Tensor:
    """Return each series' quantile at its normal score, (..., series), by linear inter- or extrapolation."""
    position = (scores - float(SCORES[0])) / _STEP
    below = position.detach().floor().clamp(0, len(SCORES) - 2)
    share, levels = (position - below)[:, None], torch.arange(len(SCORES), device=scores.device)
    weights = (1 - share) * (levels == below[:, None]) + share * (levels == below[:, None] + 1)
    return (quantiles * weights).sum(-1)


def median_and_spread(quantiles: Tensor) -> tuple[Tensor, Tensor]:
    """Return the median and the spread of each series, both (..., series) in MW.

    The spread is the slope of the central quantiles against their normal scores. For a normal distribution,
    that is the standard deviation.
    """
    return quantiles[..., _MIDDLE], (quantiles[..., _MIDDLE + 2] - quantiles[..., _MIDDLE - 2]) / (4 * _STEP)
