"""The figures of a training run: what its `metrics.json` holds."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from torch import Tensor

from lapso_torch.diagnostics.metrics import Score, score_forecasts
from lapso_torch.stability import unstable_rates
from lapso_torch.studies.train.regimes import nominal_chain
from lapso_torch.training import ForecastTask, History, Loss, MLPForecaster, RealizedCost
from lapso_torch.training.batches import predict


def _forecasts(models: dict[str, MLPForecaster], task: ForecastTask, part: str) -> dict[str, Tensor]:
    given = {} if task.day_ahead is None else {"day_ahead": task.day_ahead[task.positions(part)]}
    return given | {name: predict(model, task.samples(part).x) for name, model in models.items()}


def score_part(
    models: dict[str, MLPForecaster], task: ForecastTask, part: str, cost: Loss
) -> dict[str, Score]:
    return score_forecasts(_forecasts(models, task, part), task.samples(part).y, cost, task.targets)


def unstable_hours(
    models: dict[str, MLPForecaster], task: ForecastTask, cost: RealizedCost, limit: float
) -> dict[str, dict[str, float]]:
    """DP-UR and RD-UR of each forecast on the test hours."""
    chain, targets, y = nominal_chain(cost), task.targets, task.test.y
    forecasts = {"oracle": targets.select(y)} | _forecasts(models, task, "test")
    return {
        name: unstable_rates(chain, targets.place(forecast, y), y, limit)._asdict()
        for name, forecast in forecasts.items()
    }


def run_metrics(
    scores: dict[str, dict[str, Score]],
    task: ForecastTask,
    factors: dict[str, float],
    histories: dict[str, History],
) -> dict[str, Any]:
    summaries = {
        part: {name: score.summary() for name, score in scores[part].items()} for part in reversed(scores)
    }
    return {
        **summaries,
        "gap_closed": gap_closed(scores["test"], "obf"),
        "factors": factors,
        "hours": {part: len(task.hours(part)) for part in scores},
        "targets": list(task.targets.names),
        "features": task.features.names,
        "history": {
            name: asdict(history) | {"best_epoch": history.best_epoch} for name, history in histories.items()
        },
    }


def gap_closed(scores: Mapping[str, Score], name: str) -> float:
    """The share of ABF's regret that a forecast removes; NaN where ABF has none to speak of."""
    regret = float(scores["abf"].regret.mean())
    if regret <= 1e-9 * abs(float(scores["abf"].cost.mean())):
        return math.nan
    return 1 - float(scores[name].regret.mean()) / regret
