"""Baselines from a point forecast: scale it, and hold a fixed reserve or a share of the forecast."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from lapso_torch.operations import Actuals
from lapso_torch.training.batches import Loss, Samples, sample_losses
from lapso_torch.training.forecasters import MLPForecaster
from lapso_torch.training.targets import REQUIREMENTS, Targets
from lapso_torch.training.task import zone_error
from lapso_torch.training.tuning import cheapest_parameters

_FACTOR_STEP = 0.25  # a change of factor that moves the cost about as much as one standard error of reserve
_MAX_REQUIREMENT = 20.0  # a bound on a requirement, in standard errors
# Cost need not be convex in the factor, so a coarse scan brackets the minimum before it is refined.
_SCAN = (0.0, 0.3, 0.6, 0.8, 1.0, 1.2, 1.6, 2.0)
_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class OperatorRule:
    """A rule of thumb that turns a forecast, (..., sites), into all of `targets`.

    Attributes:
        factors: one for each kind of site, in the order in which the kinds first appear.
        fixed: (2, zones), the upward and the downward requirement in MW.
        shares: (2, zones), what each requirement adds for a MW that is forecast in its zone.
    """

    targets: Targets
    factors: Tensor
    fixed: Tensor
    shares: Tensor

    def __call__(self, forecast: Tensor) -> Tensor:
        sites, kinds = self.targets.sites, _kinds(self.targets)
        forecast = sites.clamp(forecast.double())
        scaled = forecast * self.factors[[kinds.index(kind) for kind in sites.kinds]]
        total = forecast @ self.targets.net_by_zone().abs().double()
        return torch.cat([scaled, (self.fixed + self.shares * total[..., None, :]).flatten(-2)], -1)

    def factor_by_kind(self) -> dict[str, float]:
        return dict(zip(_kinds(self.targets), self.factors.tolist(), strict=True))

    def to_dict(self) -> dict[str, Any]:
        """Return the rule as `metrics.json` holds it."""
        stored: dict[str, Any] = {"factors": self.factor_by_kind()}
        if self.targets.zones:
            for name, fixed, shares in zip(REQUIREMENTS, self.fixed, self.shares, strict=True):
                stored[name] = {"fixed": fixed.tolist(), "share": shares.tolist()}
        return stored


def cheapest_rule(
    samples: Samples, cost: Loss, targets: Targets, *, scale: bool = True, share: bool = False
) -> OperatorRule:
    """Find the rule with the lowest mean cost.

    Args:
        samples: the forecast in MW at the sites as `x`, and the outcomes as `y`.
        cost: a per-sample loss of `targets`.
        targets: the sites and any reserve requirements.
        scale: whether the factors are chosen, between 0 and 2. Otherwise they are 1.
        share: whether requirements may grow with the forecast. Otherwise they are fixed.
    """
    kinds, zones = len(_kinds(targets)), targets.zones
    forecast = targets.sites.clamp(samples.x.double())
    error = zone_error(forecast, targets.sites.select(samples.y), targets)
    # A zone with no site of its own may still hold reserve for the others.
    error = torch.where(error > 0, error, error.sum())
    mean = (forecast @ targets.net_by_zone().abs().double()).flatten(end_dim=-2).mean(0)
    share_step = torch.where(mean > 0, error / mean, 0)

    def rule(parameters: Tensor) -> OperatorRule:
        factors, fixed, shares = parameters.split([kinds, 2 * zones, 2 * zones])
        return OperatorRule(
            targets,
            1 + _FACTOR_STEP * factors,
            fixed.view(2, zones) * error,
            shares.view(2, zones) * share_step,
        )

    factor_bound, errors = scale / _FACTOR_STEP, [3.0] * zones + [2.0] * zones
    start = [0.0] * kinds + ([count / 2 for count in errors] * 2 if share else errors + [0.0] * 2 * zones)
    if not (scale or zones):
        return rule(torch.tensor(start, dtype=torch.float64))
    bounds = [(-factor_bound, factor_bound)] * kinds + [(0.0, _MAX_REQUIREMENT)] * 2 * zones
    bounds += [(0.0, _MAX_REQUIREMENT * share)] * 2 * zones
    return rule(cheapest_parameters(lambda values, x: rule(values)(x), samples, cost, targets, start, bounds))


def _kinds(targets: Targets) -> list[str]:
    return list(dict.fromkeys(targets.sites.kinds))


def best_factors(loss: Loss, prediction: Tensor, y: Actuals, targets: Targets) -> dict[str, float]:
    """Find the factor in [0, 2] for each kind of target that minimizes the mean loss, without gradients."""
    factors = dict.fromkeys(targets.kinds, 1.0)
    sweeps = 1 if len(factors) == 1 else 2
    for kind in list(factors) * sweeps:

        def mean_loss(factor: float, kind: str = kind) -> float:
            trial = scaled(prediction, factors | {kind: factor}, targets)
            return float(sample_losses(loss, trial, y).mean().nan_to_num(np.inf))

        factors[kind] = _minimize_over_factor(mean_loss)
    return factors


def scaled(prediction: Tensor, factors: Mapping[str, float], targets: Targets) -> Tensor:
    """Multiply each column of `prediction`, (..., targets), by the factor of its kind."""
    return prediction * prediction.new_tensor([factors.get(kind, 1.0) for kind in targets.kinds])


def rescaled(model: MLPForecaster, factors: Mapping[str, float], targets: Targets) -> MLPForecaster:
    """Return a copy of `model` whose outputs are multiplied by the factors of their kinds."""
    result = copy.deepcopy(model)
    result.output_scale = scaled(model.output_scale, factors, targets)
    if model.existing is not None:
        result.existing = scaled(model.existing.T, factors, targets).T.contiguous()
    return result


def _minimize_over_factor(function: Callable[[float], float]) -> float:
    values = [function(factor) for factor in _SCAN]
    best = min(range(len(_SCAN)), key=lambda position: (values[position], abs(_SCAN[position] - 1)))
    bracket = _SCAN[max(best - 1, 0)], _SCAN[min(best + 1, len(_SCAN) - 1)]
    refined = minimize_scalar(function, bounds=bracket, method="bounded", options={"xatol": _TOLERANCE})
    return float(refined.x) if refined.fun < values[best] else _SCAN[best]
