"""What operators do with a point forecast: scale it, and hold a fixed reserve or a share of the forecast."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lapso_torch.training.batches import Loss, Samples
from lapso_torch.training.targets import REQUIREMENTS, Targets
from lapso_torch.training.task import zone_error
from lapso_torch.training.tuning import cheapest_parameters

_FACTOR_STEP = 0.25  # the change of a factor that is about as telling as one standard error more of reserve
_MOST_ERRORS = 20.0  # a bound on a requirement, in standard errors


@dataclass(frozen=True, eq=False)
class Rule:
    """Turns a forecast, (..., sites), into all of `targets`.

    Attributes:
        factors: one for each kind of site, in the order in which the kinds first appear.
        fixed: (2, zones), the upward and the downward requirement in MW.
        shares: (2, zones), what each adds for a MW that is forecast in its zone.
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

    def figures(self) -> dict[str, Any]:
        """The rule as plain data."""
        figures: dict[str, Any] = {"factors": self.factor_by_kind()}
        if self.targets.zones:
            for name, fixed, shares in zip(REQUIREMENTS, self.fixed, self.shares, strict=True):
                figures[name] = {"fixed": fixed.tolist(), "share": shares.tolist()}
        return figures


def cheapest_rule(
    samples: Samples, cost: Loss, targets: Targets, *, scale: bool = True, share: bool = False
) -> Rule:
    """The rule with the lowest mean cost on `samples`, whose `x` is the forecast in MW at the sites.

    Args:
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

    def rule(parameters: Tensor) -> Rule:
        factors, fixed, shares = parameters.split([kinds, 2 * zones, 2 * zones])
        return Rule(
            targets,
            1 + _FACTOR_STEP * factors,
            fixed.view(2, zones) * error,
            shares.view(2, zones) * share_step,
        )

    reach, errors = scale / _FACTOR_STEP, [3.0] * zones + [2.0] * zones
    start = [0.0] * kinds + ([count / 2 for count in errors] * 2 if share else errors + [0.0] * 2 * zones)
    if not (scale or zones):
        return rule(torch.tensor(start, dtype=torch.float64))
    bounds = [(-reach, reach)] * kinds + [(0.0, _MOST_ERRORS)] * 2 * zones
    bounds += [(0.0, _MOST_ERRORS * share)] * 2 * zones
    return rule(cheapest_parameters(lambda values, x: rule(values)(x), samples, cost, targets, start, bounds))


def _kinds(targets: Targets) -> list[str]:
    return list(dict.fromkeys(targets.sites.kinds))
