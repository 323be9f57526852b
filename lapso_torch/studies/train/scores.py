"""The figures of a training run: what its `metrics.json` holds."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import pandas as pd
from torch import Tensor

from lapso_torch.diagnostics.intervals import weekly_mean, weeks_of
from lapso_torch.diagnostics.metrics import Score, score_forecasts
from lapso_torch.stability import unstable_rates
from lapso_torch.studies.train.forecasters import Forecasters
from lapso_torch.studies.train.regimes import nominal_chain
from lapso_torch.training import ForecastTask, Loss, RealizedCost


def score_part(
    forecasts: Mapping[str, Tensor], task: ForecastTask, part: str, cost: Loss
) -> dict[str, Score]:
    """Score one part of forecasts that cover all the task's samples."""
    own = {name: forecast[task.positions(part)] for name, forecast in forecasts.items()}
    return score_forecasts(own, task.samples(part).y, cost, task.targets)


def saving_over_baselines(scores: Mapping[str, Score], time: pd.DatetimeIndex) -> dict[str, Any]:
    """Estimate OBF's hourly saving over the baseline that is cheapest on these hours, with a 95% interval.

    `share` is of that baseline's regret. `within_noise` is also true where too few weeks give no interval.
    """
    regrets = {name: float(score.regret.mean()) for name, score in scores.items()}
    best = min((name for name in scores if name not in ("oracle", "obf")), key=regrets.__getitem__)
    saving = weekly_mean(scores[best].cost - scores["obf"].cost, time)
    return {
        "baseline": best,
        "mean": saving.mean,
        "low": saving.low,
        "high": saving.high,
        "share": saving.mean / regrets[best] if _has_regret(scores[best]) else math.nan,
        "weeks": len(set(weeks_of(time, len(scores[best].cost)))),
        "within_noise": not (saving.low > 0 or saving.high < 0),
    }


def unstable_hours(
    forecasts: Mapping[str, Tensor], task: ForecastTask, cost: RealizedCost, limit: float
) -> dict[str, dict[str, float]]:
    """Return each forecast's share of unstable test hours after dispatch (DP-UR) and redispatch (RD-UR)."""
    chain, targets, y = nominal_chain(cost), task.targets, task.test.y
    tested = {"oracle": targets.select(y)} | {name: one[task.split.test] for name, one in forecasts.items()}
    return {
        name: unstable_rates(chain, targets.place(forecast, y), y, limit)._asdict()
        for name, forecast in tested.items()
    }


def run_metrics(scores: dict[str, dict[str, Score]], forecasters: Forecasters) -> dict[str, Any]:
    task, histories = forecasters.task, forecasters.histories
    summaries = {
        part: {name: score.summary() for name, score in scores[part].items()} for part in reversed(scores)
    }
    return {
        **summaries,
        "saving": saving_over_baselines(scores["test"], task.hours("test")),
        "gap_closed": gap_closed(scores["test"], "obf"),
        "factors": forecasters.rule("scaled").factor_by_kind(),
        "rules": {name: forecasters.rule(name).to_dict() for name in forecasters.rule_names},
        "levels": dict(zip(task.targets.names, forecasters.quantile.levels.tolist(), strict=True)),
        "hours": {part: len(task.hours(part)) for part in task.split._fields},
        "targets": list(task.targets.names),
        "features": task.features.names,
        "history": {
            name: asdict(history) | {"best_epoch": history.best_epoch} for name, history in histories.items()
        },
    }


def gap_closed(scores: Mapping[str, Score], name: str) -> float:
    """Return the share of ABF's regret that a forecast removes, or NaN where ABF has next to none."""
    if not _has_regret(scores["abf"]):
        return math.nan
    return 1 - float(scores[name].regret.mean() / scores["abf"].regret.mean())


def _has_regret(score: Score) -> bool:
    return float(score.regret.mean()) > 1e-9 * abs(float(score.cost.mean()))
