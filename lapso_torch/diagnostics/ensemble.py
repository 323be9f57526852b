"""An ensemble's predictive distribution, and the distribution of cost that it causes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lapso_torch.errors import InputError
from lapso_torch.operations import Actuals
from lapso_torch.training import ForecastTask, SquaredError, Targets
from lapso_torch.training.batches import SCORING_BATCH, Loss, Samples, each_loss, predict

_SOLVES_AT_A_TIME = 8 * SCORING_BATCH


class Spread(NamedTuple):
    """Standard deviations of the outcome in MW, (samples, [hours,] targets)."""

    model: Tensor
    data: Tensor
    total: Tensor


@dataclass(frozen=True, eq=False)
class CostDistribution:
    """The distribution of each sample's cost, from `Ensemble.cost_distribution`.

    Attributes:
        draws: equally likely costs, (samples, members, analogues).
    """

    draws: Tensor

    @property
    def mean(self) -> Tensor:
        """The expected cost, (samples,)."""
        return self.draws.mean((1, 2))

    @property
    def model_variance(self) -> Tensor:
        """The variance of the members' expected costs, (samples,), which more data would shrink."""
        return _variances(self.draws)[0]

    @property
    def data_variance(self) -> Tensor:
        """The variance of cost given a member, (samples,). With `model_variance` it sums to the total."""
        return _variances(self.draws)[1]

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """Find the central range of each sample's costs.

        Args:
            level: the share of the draws that the range holds.

        Returns:
            The lower and the upper end, each (samples,).
        """
        if not 0 < level <= 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.9, not {level}.")
        tails = self.draws.new_tensor([1 - level, 1 + level]) / 2
        low, high = torch.cat([part.flatten(1).quantile(tails, 1) for part in self.draws.split(512)], 1)
        return low, high


class Ensemble(nn.Module):
    """Forecasters whose mean is the forecast, and which also say how far off it may be.

    An outcome is a member's forecast (the model part) plus an error (the data part). The errors are those
    that the mean made on the held-out samples whose forecast was most like this one. Whole samples are
    borrowed, so sites and hours keep their correlation, and nights have no spread.

    Args:
        members: two or more trained networks, each from `x` to MW of `targets`.
        targets: what the members' outputs are.
        held_out: samples that no member was trained on, with `Actuals` as `y`.
        analogues: how many held-out errors each forecast borrows.

    Raises:
        InputError: if there are too few members or held-out samples, or an outcome is not finite.
    """

    past_forecast: Tensor
    past_error: Tensor

    def __init__(
        self, members: Sequence[nn.Module], targets: Targets, held_out: Samples, *, analogues: int = 40
    ) -> None:
        super().__init__()
        if len(members) < 2:
            raise InputError(f"An ensemble needs at least 2 members, not {len(members)}.")
        if not 2 <= analogues <= len(held_out):
            raise InputError(
                f"analogues must be from 2 to the {len(held_out)} held-out samples, not {analogues}."
            )
        self.members, self.targets, self.analogues = nn.ModuleList(members), targets, analogues
        for member in members:
            targets.check(predict(member, held_out.x[:1]), held_out[:1][1])
        forecast = self._forecasts(held_out.x).mean(1)
        self.register_buffer("past_forecast", forecast)
        self.register_buffer("past_error", targets.select(held_out.y) - forecast)
        if not self.past_error.isfinite().all():
            raise InputError("Some held-out outcomes are not finite. Leave those samples out.")

    def forward(self, x: Tensor) -> Tensor:
        """Average the members' clamped forecasts.

        Args:
            x: the features, (samples, [hours,] features).

        Returns:
            MW, (samples, [hours,] targets).
        """
        return torch.stack([self.targets.clamp(member(x)) for member in self.members]).mean(0)

    def outcomes(self, x: Tensor) -> Tensor:
        """List equally likely outcomes.

        Args:
            x: the features, (samples, [hours,] features).

        Returns:
            Clamped MW, (samples, members, analogues, [hours,] targets).
        """
        forecasts = self._forecasts(x)
        distance = torch.cdist(
            forecasts.mean(1).flatten(1),
            self.past_forecast.flatten(1).double(),
            compute_mode="donot_use_mm_for_euclid_dist",  # exact ties, so the batch changes nothing
        )
        nearest = distance.argsort(dim=1, stable=True)[:, : self.analogues]
        return self.targets.clamp(forecasts[:, :, None] + self.past_error[nearest][:, None])

    def spread(self, x: Tensor) -> Spread:
        """Compute the standard deviation of the outcome.

        Args:
            x: the features, (samples, [hours,] features).

        Returns:
            A named tuple of the `model` part, the `data` part and the `total`, each in MW and shaped
            (samples, [hours,] targets).
        """
        parts = [_variances(self.outcomes(chunk)) for chunk in x.split(self._chunk)]
        model, data = map(torch.cat, zip(*parts, strict=True))
        return Spread(model.sqrt(), data.sqrt(), (model + data).sqrt())

    @torch.no_grad()
    def cost_distribution(
        self, loss: Loss, x: Tensor, y: Actuals, *, forecast: Tensor | None = None
    ) -> CostDistribution:
        """Dispatch on one forecast, and redispatch on each possible outcome.

        Args:
            loss: the realized cost, such as a `RealizedCost`.
            x: the features, (samples, [hours,] features).
            y: supplies what is not forecast, such as the load. Its values of the targets are not read.
            forecast: the MW that dispatch is given, (samples, [hours,] targets); by default the members'
                mean.

        Returns:
            What each sample may cost.
        """
        if not isinstance(y, Actuals):
            raise InputError("y must be Actuals(renewable, load), since the load is part of the cost.")
        forecast = self._forecasts(x).mean(1) if forecast is None else forecast
        self.targets.check(forecast, y)
        each, costs = len(self.members) * self.analogues, []
        for (inputs, planned), known in Samples((x, forecast), y).chunks(self._chunk):
            outcomes = self.outcomes(inputs).flatten(0, 2)
            planned, *known = (part.repeat_interleave(each, 0) for part in (planned, *known))
            drawn = self.targets.outcome(outcomes[..., : len(self.targets.sites)], Actuals(*known))
            costs.append(each_loss(loss, planned, drawn, len(outcomes)))
        return CostDistribution(torch.cat(costs).reshape(-1, len(self.members), self.analogues))

    def _forecasts(self, x: Tensor) -> Tensor:
        """Return the clamped forecasts, (samples, members, [hours,] targets), in float64."""
        forecasts = torch.stack([predict(member, x) for member in self.members], 1).double()
        if not forecasts.isfinite().all():
            raise InputError("A member's forecast is not finite. Check x for NaN.")
        return self.targets.clamp(forecasts)

    @property
    def _chunk(self) -> int:
        hours = self.past_error[0, ..., 0].numel()
        return max(1, _SOLVES_AT_A_TIME // (len(self.members) * self.analogues * hours))


def fit_ensemble(
    task: ForecastTask,
    members: int = 5,
    *,
    network: Callable[[], nn.Module] | None = None,
    epochs: int = 20,
    learning_rate: float = 3e-3,
    analogues: int = 40,
    seed: int = 0,
    **fit_options: Any,
) -> Ensemble:
    """Train members on accuracy, each from its own start and on its own resample of the training days.

    Args:
        task: the samples. Its validation samples supply the ensemble's errors.
        members: the number of networks, at least 2.
        network: makes an untrained network; by default `task.forecaster(correct=False)`.
        epochs: the number of epochs for each member.
        learning_rate: AdamW's rate at the start of a cosine decay.
        analogues: how many held-out errors each forecast borrows.
        seed: the seed of the initial weights, the resamples and the order of batches.
        **fit_options: passed to `fit`.

    Returns:
        The trained ensemble.
    """
    from lapso_torch.training import ForecastData, ForecastModule, fit  # only here: they import Lightning

    seeds = torch.randint(2**31, (max(members, 0),), generator=_random(seed)).tolist()
    trained = []
    for number, own_seed in enumerate(seeds):
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(own_seed)
            model = task.forecaster(seed=own_seed, correct=False) if network is None else network()
        rows = _resampled(len(task.train), max(1, 24 // task.horizon), own_seed)
        data = ForecastData(
            Samples(*task.train[rows]), task.validation, batch_size=task.data().batch_size, seed=own_seed
        )
        module = ForecastModule(model, SquaredError(task.targets), learning_rate=learning_rate)
        options: dict[str, Any] = {"progress": f"Member {number + 1} of {members}", **fit_options}
        fit(module, data, epochs, **options)
        trained.append(model)
    return Ensemble(trained, task.targets, task.validation, analogues=min(analogues, len(task.validation)))


def _resampled(samples: int, block: int, seed: int) -> Tensor:
    starts = torch.randint(samples, (-(-samples // block), 1), generator=_random(seed))
    return (starts + torch.arange(block)).flatten()[:samples] % samples


def _random(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def _variances(draws: Tensor) -> tuple[Tensor, Tensor]:
    """Split the variance of (samples, members, analogues, ...) into that between and within members."""
    return draws.mean(2).var(1, correction=0), draws.var(2, correction=0).mean(1)
