"""Training on resampled outcomes, so that a forecaster cannot learn the few expensive hours by heart."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from lapso_torch.operations import Actuals
from lapso_torch.training.batches import SCORING_BATCH, Loss, Samples, each_loss
from lapso_torch.training.quantile_forecaster import QuantileForecaster, held_out_quantiles
from lapso_torch.training.quantiles import median_and_spread
from lapso_torch.training.task import ForecastTask

if TYPE_CHECKING:
    from lapso_torch.training.lightning import ForecastData

# Reserve is held against errors rarer than the worst of a sample's neighbours. So each error is stretched by
# a log-normal factor with this standard deviation, which continues the tails beyond the recorded ones.
_STRETCH = 0.2
_SURPLUS_WEIGHT = 0.3  # how much the largest surpluses are favoured, relative to the largest shortfalls


class ResampledOutcomes:
    """Outcomes that might have happened in the training and validation samples of `task`.

    An outcome is the sample's median forecast plus the error of one of its nearest samples. Nearness is by
    the median and the spread of `model`'s quantiles. Errors are those of the networks that never saw the
    sample, and are taken whole, so they keep their correlation between sites and hours. Each is stretched by
    a log-normal factor (σ = 0.2), which continues the tails beyond the record.

    Args:
        task: the samples. Its test samples are not read.
        model: the result of `fit_quantiles` on the same task.
        neighbours: how many samples lend their errors to each; by default twice the root of their number.
    """

    def __init__(self, task: ForecastTask, model: QuantileForecaster, neighbours: int | None = None) -> None:
        self.task, sites = task, task.targets.sites
        self._x, self._y = Samples(task.x, task.y)[task.seen]
        with torch.no_grad():
            quantiles_of_mean = torch.cat(
                [model.networks.quantiles(chunk) for chunk in self._x.split(SCORING_BATCH)]
            )
        (self._median, spread), (held_out_median, held_out_spread) = (
            median_and_spread(quantiles[..., : len(sites), :])
            for quantiles in (quantiles_of_mean, held_out_quantiles(model.networks, task))
        )
        # A borrowed error is rescaled by the root of the ratio of the spreads, since they are uncertain.
        least = model.least_spread[: len(sites)]
        self._scale = (spread + least).sqrt()
        self._errors = (sites.select(self._y).float() - held_out_median) / (held_out_spread + least).sqrt()

        count = min(len(self._x), neighbours or round(2 * math.sqrt(len(self._x))))
        queries, keys = (
            self._neighbour_features(self._median, spread),
            self._neighbour_features(held_out_median, held_out_spread),
        )
        signs = torch.tensor([-1.0 if kind == "load" else 1.0 for kind in sites.kinds])
        errors, nearest = self._errors.flatten(1), []
        for query, scale in Samples(queries, (self._scale * signs).flatten(1)).chunks():
            rows = torch.cdist(query, keys).topk(count, largest=False, sorted=False).indices
            surplus = (scale @ errors.T).gather(1, rows)
            nearest.append(rows.gather(1, surplus.argsort(dim=1, stable=True)))
        self._nearest = torch.cat(nearest)  # (samples, neighbours), from the largest shortfall upwards

        # Importance sampling: the extremes decide the cost, so they are drawn more often and weigh less.
        rank = (torch.arange(count, dtype=torch.float64) + 0.5) / count
        density = rank.rsqrt() + _SURPLUS_WEIGHT * (1 - rank).rsqrt()
        self._probabilities = density / density.sum()

    def draw(self, rows: Tensor, generator: torch.Generator | None = None) -> tuple[Actuals, Tensor]:
        """Draw one outcome for each of some samples. Large errors are drawn more often, and weigh less.

        Args:
            rows: the samples' positions in `task.seen`, (batch,).
            generator: the source of random numbers; by default torch's global one.

        Returns:
            The outcomes in MW, and each one's importance weight in a mean, (batch,).
        """
        rank = torch.multinomial(self._probabilities, len(rows), replacement=True, generator=generator)
        errors = self._scale[rows] * self._errors[self._nearest[rows, rank]]
        stretch = (_STRETCH * torch.randn(len(rows), generator=generator)).exp()
        values = self._median[rows] + stretch.view(-1, *[1] * (errors.ndim - 1)) * errors
        sites, recorded = self.task.targets.sites, Actuals(*(part[rows] for part in self._y))
        return sites.outcome(sites.clamp(values.double()), recorded), 1 / (
            len(self._probabilities) * self._probabilities[rank]
        )

    def data(self, batch_hours: int | None = None, *, seed: int = 0) -> "ForecastData":
        """Serve resampled outcomes for training with a `WeightedLoss`.

        Training covers all of `task.seen`, with new outcomes in each epoch. Validation covers the validation
        samples, with resampled outcomes that stay the same.

        Args:
            batch_hours: the hours in a batch, as for `task.data`.
            seed: the seed of the draws and of the order of batches.

        Returns:
            A Lightning data module whose batches are `(x, (outcome, weight))`.
        """
        from lapso_torch.training.lightning import ForecastData

        rows = torch.from_numpy(self.task.seen.searchsorted(self.task.split.validation))
        validation = Samples(self._x[rows], self.draw(rows, torch.Generator().manual_seed(seed)))
        batch_size = self.task.batch_size(batch_hours)
        return ForecastData(_ResampledSamples(self._x, self), validation, batch_size=batch_size, seed=seed)

    def _neighbour_features(self, median: Tensor, spread: Tensor) -> Tensor:
        kinds = self.task.targets.sites.kinds
        by_kind = torch.tensor([[float(own == kind) for kind in dict.fromkeys(kinds)] for own in kinds])
        return torch.cat([median, median @ by_kind, 2 * spread], -1).flatten(1)


class _ResampledSamples(Samples):
    """Samples with a new outcome at each access, drawn from the generator that `fit` seeds each epoch."""

    def __init__(self, x: Tensor, outcomes: ResampledOutcomes) -> None:
        super().__init__(x, torch.arange(len(x)))
        self._outcomes = outcomes

    def __getitem__(self, rows: Tensor) -> tuple[Tensor, tuple[Actuals, Tensor]]:
        return self.x[rows], self._outcomes.draw(self.y[rows])


class WeightedLoss(nn.Module):
    """A loss for the weighted outcomes that `ResampledOutcomes.data` serves.

    Args:
        loss: any per-sample loss of `(prediction, outcome)`.
    """

    def __init__(self, loss: Loss) -> None:
        super().__init__()
        self.loss = loss

    def forward(self, prediction: Tensor, y: tuple[Actuals, Tensor]) -> Tensor:
        """Compute each sample's loss times its weight.

        Args:
            prediction: MW, (batch, [hours,] targets).
            y: the outcomes in MW, and their weights, (batch,).

        Returns:
            The weighted loss, (batch,).
        """
        outcome, weight = y
        return weight * each_loss(self.loss, prediction, outcome, len(weight))
