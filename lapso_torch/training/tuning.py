"""Choosing a few numbers, such as a forecast's factors or quantile levels, by their realized cost."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from lapso_torch.operations import Actuals
from lapso_torch.training.batches import Loss, Samples, each_loss, sample_losses
from lapso_torch.training.targets import Targets

_MAX_EVALUATIONS = 30
_TOLERANCE = 5e-4  # the search ends when a step saves less than this share of the starting regret
_CHUNK = 2048


def cheapest_parameters(
    predict: Callable[[Tensor, Tensor], Tensor],
    samples: Samples,
    cost: Loss,
    targets: Targets,
    start: Sequence[float],
    bounds: Sequence[tuple[float, float]],
) -> Tensor:
    """Find the parameters within `bounds` at which `predict(parameters, samples.x)` costs least on average.

    The mean over many samples is nearly smooth, so L-BFGS-B finds a local minimum in a dozen passes. Scale
    the parameters so that a change of 1 is a moderate one.
    """
    perfect = float(sample_losses(cost, targets.select(samples.y), samples.y).nanmean())
    tried: list[tuple[float, np.ndarray]] = []

    def relative_regret(values: np.ndarray) -> tuple[float, np.ndarray]:
        parameters = torch.tensor(values, requires_grad=True)
        total, count = 0.0, 0
        for x, y in samples.chunks(_CHUNK):
            with torch.enable_grad():
                costs = each_loss(cost, predict(parameters, x), y, len(x))
                costs.nansum().backward()
            total, count = total + float(costs.detach().nansum()), count + int((~costs.isnan()).sum())
        tried.append((total / max(count, 1) - perfect, values.copy()))
        assert parameters.grad is not None
        unit = abs(tried[0][0]) or 1.0
        return tried[-1][0] / unit, parameters.grad.numpy() / max(count, 1) / unit

    options = {"maxfun": _MAX_EVALUATIONS, "maxls": 6, "ftol": _TOLERANCE}
    minimize(
        relative_regret, np.array(start, float), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return torch.from_numpy(min(tried, key=lambda pair: pair[0])[1])


def subsample(x: Tensor, y: Actuals, most: int | None) -> Samples:
    """Choose at most `most` of the samples, from all seasons and all hours of the day."""
    if most is None or len(x) <= most:
        return Samples(x, y)
    # Multiples of the golden ratio spread evenly, and fall in step with no daily or weekly cycle.
    rows = np.unique((np.arange(most) * (5**0.5 - 1) / 2 % 1 * len(x)).astype(int))
    return Samples(*Samples(x, y)[rows])
