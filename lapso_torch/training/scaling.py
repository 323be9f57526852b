"""A forecast times a constant for each kind of site, and a search for the constants without gradients."""

import copy
from collections.abc import Callable, Mapping

import numpy as np
from scipy.optimize import minimize_scalar
from torch import Tensor

from lapso_torch.operations import Actuals
from lapso_torch.training.batches import Loss, sample_losses
from lapso_torch.training.forecasters import MLPForecaster
from lapso_torch.training.targets import Targets

# Cost need not be convex in the factor, so a coarse scan brackets the minimum before it is refined.
_SCAN = (0.0, 0.3, 0.6, 0.8, 1.0, 1.2, 1.6, 2.0)
_TOLERANCE = 1e-3


def best_factors(loss: Loss, prediction: Tensor, y: Actuals, targets: Targets) -> dict[str, float]:
    """For each kind of target, the factor in [0, 2] on `prediction` that gives the lowest mean loss."""
    factors = dict.fromkeys(targets.kinds, 1.0)
    sweeps = 1 if len(factors) == 1 else 2
    for kind in list(factors) * sweeps:

        def mean_loss(factor: float, kind: str = kind) -> float:
            trial = scaled(prediction, factors | {kind: factor}, targets)
            return float(sample_losses(loss, trial, y).mean().nan_to_num(np.inf))

        factors[kind] = _minimum(mean_loss)
    return factors


def scaled(prediction: Tensor, factors: Mapping[str, float], targets: Targets) -> Tensor:
    """`prediction`, (..., targets), with each column times the factor of its kind."""
    return prediction * prediction.new_tensor([factors.get(kind, 1.0) for kind in targets.kinds])


def rescaled(model: MLPForecaster, factors: Mapping[str, float], targets: Targets) -> MLPForecaster:
    """A copy of `model` whose forecast is scaled likewise."""
    result = copy.deepcopy(model)
    result.output_scale = scaled(model.output_scale, factors, targets)
    if model.existing is not None:
        result.existing = scaled(model.existing.T, factors, targets).T.contiguous()
    return result


def _minimum(function: Callable[[float], float]) -> float:
    values = [function(factor) for factor in _SCAN]
    best = min(range(len(_SCAN)), key=lambda position: (values[position], abs(_SCAN[position] - 1)))
    bracket = _SCAN[max(best - 1, 0)], _SCAN[min(best + 1, len(_SCAN) - 1)]
    refined = minimize_scalar(function, bounds=bracket, method="bounded", options={"xatol": _TOLERANCE})
    return float(refined.x) if refined.fun < values[best] else _SCAN[best]
