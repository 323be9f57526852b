"""How good a forecast is: what it costs, and how accurate it is."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor

from lapso_torch.errors import InputError
from lapso_torch.formats.tables import format_table
from lapso_torch.operations import Actuals
from lapso_torch.training.batches import Loss, sample_losses
from lapso_torch.training.targets import REQUIREMENTS, Targets

# A plant counts as producing above this share of its capacity. At dawn, a percentage error means nothing.
PRODUCING = 0.05

LABELS = {
    "oracle": "Perfect forecast",
    "day_ahead": "Day-ahead as is",
    "day_ahead_scaled": "Day-ahead x best constant",
    "abf": "ABF (accuracy)",
    "scaled": "ABF x best constant",
    "reserve_rule": "ABF, reserve as a share",
    "quantile": "Best quantiles",
    "obf": "OBF (cost)",
}


@dataclass(frozen=True, eq=False)
class Score:
    """One forecast's record on a set of samples.

    Attributes:
        cost: (samples,), the realized cost per hour.
        regret: (samples,), the cost above that of the perfect forecast.
        error: (samples, [hours,] sites), the clamped forecast less the actual value, in MW.
        mape: the mean absolute error in percent, over loads and producing plants; NaN if there are none.
        requirements: (samples, [hours,] 2), the upward and downward reserve requirement of all zones together
            in MW; None without reserves.
    """

    cost: Tensor
    regret: Tensor
    error: Tensor
    mape: float
    requirements: Tensor | None = None

    def summary(self) -> dict[str, float]:
        """Average the record over its samples.

        Returns:
            `cost` and `regret` per hour, `rmse` and `bias` in MW a site, and `mape` in percent. With
            reserves, `reserve_up` and `reserve_down` are the mean requirements in MW.
        """
        figures = {
            "cost": float(self.cost.mean()),
            "regret": float(self.regret.mean()),
            "rmse": float(self.error.square().mean().sqrt()),
            "bias": float(self.error.mean()),
            "mape": self.mape,
        }
        if self.requirements is None:
            return figures
        means = self.requirements.reshape(-1, 2).mean(0).tolist()
        return figures | dict(zip(REQUIREMENTS, means, strict=True))


def score_forecasts(
    forecasts: Mapping[str, Tensor], y: Actuals, cost: Loss, targets: Targets
) -> dict[str, Score]:
    """Score forecasts on their realized cost and their accuracy.

    Args:
        forecasts: MW by name, each (samples, [hours,] targets).
        y: the actual output and load in MW.
        cost: a per-sample loss, such as a `RealizedCost`.
        targets: what the forecasts' columns are.

    Returns:
        A score by name, beginning with that of the perfect forecast, "oracle".

    Raises:
        InputError: if a forecast has another shape, or is named "oracle".
    """
    if "oracle" in forecasts:
        raise InputError('The name "oracle" is kept for the perfect forecast. Give this one another.')
    actual, sites = targets.sites.select(y), len(targets.sites)
    hours = math.prod(actual.shape[1:-1])
    producing = actual > PRODUCING * actual.new_tensor(targets.sites.capacity).nan_to_num(posinf=0)
    scores: dict[str, Score] = {}
    for name, forecast in {"oracle": targets.select(y), **forecasts}.items():
        targets.check(forecast, y)
        used = targets.clamp(forecast.detach().to(actual.dtype))
        paid = sample_losses(cost, used, y) / hours
        error = used[..., :sites] - actual
        mape = 100 * float((error[producing].abs() / actual[producing]).mean())
        requirements = used[..., sites:].unflatten(-1, (2, -1)).sum(-1) if targets.zones else None
        regret = paid - (scores["oracle"].cost if scores else paid)
        scores[name] = Score(paid, regret, error, mape, requirements)
    return scores


def metrics_table(summaries: Mapping[str, Mapping[str, float]]) -> str:
    """Format a table with a row for each forecast's `Score.summary()`."""
    columns = {"cost": "Cost/h", "regret": "Regret/h", "rmse": "RMSE MW", "bias": "Bias MW", "mape": "MAPE %"}
    if any("reserve_up" in summary for summary in summaries.values()):
        columns |= {"reserve_up": "Up MW", "reserve_down": "Down MW"}
    decimals = dict.fromkeys(columns, 1) | {"rmse": 2, "bias": 2}
    rows = [
        [LABELS.get(name, name), *(_figure(summary.get(key, math.nan), decimals[key]) for key in columns)]
        for name, summary in summaries.items()
    ]
    return format_table(["Forecast", *columns.values()], rows)


def _figure(value: float, decimals: int) -> str:
    return f"{value:z,.{decimals}f}" if math.isfinite(value) else "n/a"
