"""ABF, OBF and OBF/SCO under plain and stability-constrained operation, on the held-out hours."""

import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from lapso_torch.diagnostics import AlignmentMatrix, Score, alignment_matrix, plots, score_forecasts
from lapso_torch.errors import InputError
from lapso_torch.grid.tables import Flags
from lapso_torch.stability import unstable_rates
from lapso_torch.studies.config import load_config
from lapso_torch.studies.exact.report import mean_of
from lapso_torch.studies.reproduce.panels import panel
from lapso_torch.studies.results import Report, ResultFolder, read_results
from lapso_torch.studies.train.config import FitKeys, TrainConfig
from lapso_torch.studies.train.regimes import nominal_chain
from lapso_torch.studies.train.setting import Setting
from lapso_torch.studies.train.stages import fit_stage
from lapso_torch.training import MLPForecaster, SquaredError
from lapso_torch.training.baselines import best_factors, rescaled
from lapso_torch.training.batches import Loss, predict

_TRAINED_UNDER = {"OBF": "plain", "OBF/SCO": "stable"}
_PLOTTED = {"abf": "ABF", "obf": "OBF", "OBF/SCO": "OBF/SCO"}  # by the names that plots have colours for
_UNCONSTRAINED = ["regime.stability.criterion=none", "regime.stability.assessor=null"]
_WEEK = 168
_SUMMER = (2, 3)  # quarters

SCATTER, COSINES = "scatter.png", ("alignment.png", "cosines.png")
QUARTERS = {"plain": "quarters_plain.png", "stable": "quarters_stable.png"}


@dataclass(frozen=True, eq=False)
class Trial:
    """One seed. `scores` and `unstable` go by operation, then forecast; `alignment` by whose weights."""

    scores: dict[str, dict[str, Score]]
    unstable: dict[str, dict[str, tuple[float, float]]]
    alignment: dict[str, AlignmentMatrix]
    time: pd.DatetimeIndex

    def summary(self) -> dict[str, Any]:
        rows = {
            operation: {
                name: score.summary() | dict(zip(("dispatch", "redispatch"), rates[name], strict=True))
                for name, score in self.scores[operation].items()
            }
            for operation, rates in self.unstable.items()
        }
        cosines = {
            name: {" with ".join(pair): each.mean for pair, each in matrix.pairs().items()}
            for name, matrix in self.alignment.items()
        }
        summer = np.isin(self.time.quarter, _SUMMER)
        seasons = {"summer": self._excess(summer), "winter": self._excess(~summer)}
        return {"rows": rows, "cosines": cosines, "seasons": seasons}

    def figures(self) -> dict[str, Figure]:
        figures = {SCATTER: self._plot_week()}
        for operation, file in QUARTERS.items():
            figures[file], axes = panel(f"{operation.capitalize()} operation")
            scores = {key: self.scores[operation][name] for key, name in _PLOTTED.items()}
            plots.plot_seasonal_cost(scores, self.time, axes).set_ylabel("Cost above perfect forecast (%)")
        quarters = [figures[file].axes[0] for file in QUARTERS.values()]
        top = max(axes.get_ylim()[1] for axes in quarters)
        for axes in quarters:
            axes.set_ylim(top=top)
        drawings = {"Means": plots.plot_alignment_matrix, "Hour by hour": plots.plot_cosines}
        for file, (title, draw) in zip(COSINES, drawings.items(), strict=True):
            figures[file], axes = panel(title)
            draw(self.alignment["ABF"], axes)
        return figures

    def _excess(self, hours: Flags) -> float:
        """The trained forecasters' mean cost in plain operation, as a share above the perfect forecast's."""
        if not hours.any():
            return np.nan
        costs = {name: score.cost.numpy()[hours].mean() for name, score in self.scores["plain"].items()}
        return float(np.mean([costs[name] / costs["oracle"] for name in _PLOTTED.values()])) - 1

    def _plot_week(self) -> Figure:
        first = len(self.time) // _WEEK // 2 * _WEEK
        rows = slice(first, first + _WEEK)
        figure, axes = panel(f"{len(self.time[rows])} held-out hours from {self.time[first]:%d %B}")
        scores = {key: self.scores["plain"][_PLOTTED[key]] for key in ("abf", "obf")}
        week = {key: Score(x.cost[rows], x.regret[rows], x.error[rows], np.nan) for key, x in scores.items()}
        plots.plot_cost_against_error(week, axes).set_ylabel("Cost above perfect forecast (per hour)")
        return figure


class ObfStudy:
    """A cost-trained forecaster starts from ABF times the constant that is cheapest for its own operation."""

    def __init__(self, config: TrainConfig) -> None:
        if not config.regime.stability:
            raise InputError("This study compares two ways to operate, so it needs regime.stability.")
        self.setting, self._limit = Setting.read(config), config.regime.stability.limit
        plain = Setting.read(load_config(TrainConfig, config.model_dump(mode="json"), _UNCONSTRAINED))
        self.task = self.setting.task()
        self.costs = {"plain": plain.cost(self.task.targets), "stable": self.setting.cost(self.task.targets)}
        self._losses: dict[str, Loss] = {"ABF": SquaredError(self.task.targets)}
        self._losses |= {name: self.costs[operation] for name, operation in _TRAINED_UNDER.items()}

    def trial(self, seed: int) -> Trial:
        models, targets, x, y = self._forecasters(seed), self.task.targets, self.task.test.x, self.task.test.y
        forecasts = {name: predict(model, x) for name, model in models.items()}
        placed = {
            name: targets.place(f, y) for name, f in ({"oracle": targets.select(y)} | forecasts).items()
        }
        return Trial(
            {key: score_forecasts(forecasts, y, cost, targets) for key, cost in self.costs.items()},
            {
                key: {
                    name: unstable_rates(nominal_chain(cost), f, y, self._limit) for name, f in placed.items()
                }
                for key, cost in self.costs.items()
            },
            {
                name: alignment_matrix(models[name], self._losses, x, y, layers="last")
                for name in self._losses
            },
            self.task.hours("test"),
        )

    def _forecasters(self, seed: int) -> dict[str, MLPForecaster]:
        config, task = self.setting.config, self.task
        untrained = task.forecaster(config.network.hidden, seed=seed, correct=bool(config.network.correct))
        abf = self._trained(untrained, "ABF", config.abf, seed)
        starts, models = {}, {}
        for name, operation in _TRAINED_UNDER.items():
            factors = best_factors(
                self.costs[operation], predict(abf, task.train.x), task.train.y, task.targets
            )
            starts[name] = rescaled(abf, factors, task.targets)
            models[name] = self._trained(copy.deepcopy(starts[name]), name, config.obf, seed)
        return {"ABF": abf, "ABF x constant": starts["OBF/SCO"], **models}

    def _trained(self, model: MLPForecaster, name: str, stage: FitKeys, seed: int) -> MLPForecaster:
        fit_stage(model, self._losses[name], self.task, stage, seed=seed, progress=None)
        return model


def run_obf(config: TrainConfig, seeds: int, out: Path, report: Report) -> None:
    """Run each seed that `out` lacks. Save the first seed's plots, and the means in metrics.json."""
    study, folder, summaries = ObfStudy(config), ResultFolder(out, out.exists()), []
    for seed in range(config.seed, config.seed + seeds):
        file = f"seeds/{seed}.json"
        if not (out / file).exists():
            report(f"Training ABF, OBF and OBF/SCO with seed {seed}")
            trial = study.trial(seed)
            for name, figure in (trial.figures() if seed == config.seed else {}).items():
                folder.write_figure(name, figure)
            folder.write_json(file, trial.summary())
        summaries.append({key: read_results(out / file)[key] for key in ("rows", "cosines", "seasons")})
    folder.write_json("metrics.json", mean_of(summaries) | {"seeds": seeds, "hours": len(study.task.test)})
