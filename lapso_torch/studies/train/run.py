"""The main study: train a forecaster on accuracy (ABF), then on realized cost (OBF), and compare them."""

import copy
import hashlib
import json
import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch

from lapso_torch.diagnostics.metrics import Score, score_forecasts
from lapso_torch.errors import InputError
from lapso_torch.profiles import Split
from lapso_torch.stability import unstable_rates
from lapso_torch.studies.results import Earlier, ResultFolder, result_folder
from lapso_torch.studies.train import report as train_report
from lapso_torch.studies.train.config import FineTuning, Stage, TrainConfig
from lapso_torch.studies.train.regimes import nominal_chain, training_loss
from lapso_torch.studies.train.setting import Setting
from lapso_torch.training import (
    CounterfactualLoss,
    ForecastModule,
    ForecastTask,
    MLPForecaster,
    RealizedCost,
    Regret,
    SquaredError,
    TrainedForecaster,
    fit,
)
from lapso_torch.training.batches import Loss, predict, sample_losses
from lapso_torch.training.checkpoints import checkpoint_metadata, read_tensors
from lapso_torch.training.history import History
from lapso_torch.training.losses import Blend
from lapso_torch.training.saved import ABF_FILE, FORECASTER_FILE
from lapso_torch.training.scaling import best_factors, scaled

_CHECKPOINTS = "checkpoints"
_OUTPUTS = ("metrics.json", *train_report.FILES, FORECASTER_FILE, ABF_FILE, _CHECKPOINTS)
# OBF starts from the rescaled ABF, but a forecast scaled to nothing would have no gradient.
_LEAST_STARTING_FACTOR = 0.25
_SCALING_DAYS = 12

_GOALS: dict[type, str] = {
    SquaredError: "squared error",
    RealizedCost: "realized cost",
    Regret: "regret",
    CounterfactualLoss: "the counterfactual loss",
}

Report = Callable[[str], None]


def train(
    config: TrainConfig, out: str | Path, earlier: Earlier = "refuse", report: Report = print
) -> dict[str, Any]:
    """Run the study into the folder `out`, and return what its `metrics.json` holds."""
    if config.accelerator == "cuda" and not torch.cuda.is_available():
        raise InputError("accelerator is cuda, but torch finds no GPU. Set accelerator=cpu.")
    setting = Setting.read(config)
    task = setting.task()
    cost = setting.cost(task.targets)
    with result_folder(out, config, _OUTPUTS, earlier, may_change=["accelerator"]) as folder:
        report("\n".join([*setting.describe(task.targets), *train_report.describe_task(task), ""]))
        run = _Run(config, task, folder, _fingerprint(setting, task), report)

        abf = task.forecaster(config.network.hidden, seed=config.seed)
        accuracy = SquaredError(task.targets)
        histories = {"abf": run.fit("abf", abf, config.abf, accuracy, accuracy)}
        run.trained(abf).save(folder.path / ABF_FILE, overwrite=True)

        report("Scaling ABF by the cheapest constant (the first run also compiles the solver)")
        x, y = _scaling_samples(config, task)
        factors = best_factors(cost, predict(abf, x), y, task.targets)
        report("  " + ", ".join(f"{kind} x {factor:.3f}" for kind, factor in factors.items()))

        obf, histories["obf"] = _fine_tuned(run, abf, factors, cost)
        run.trained(obf).save(folder.path / FORECASTER_FILE, overwrite=True)

        models = {"abf": abf, "scaled": _rescaled(abf, factors, task), "obf": obf}
        scores = {part: _score(models, task, part, cost) for part in Split._fields}
        metrics = _metrics(scores, task, factors, histories)
        if rule := config.regime.stability:
            metrics["unstable"] = _unstable(models, task, cost, rule.limit)
        report("\n" + train_report.write(folder, setting, task, scores["test"], metrics.get("unstable")))
        folder.write_json("metrics.json", metrics)
        report(f"\nSaved in {folder.path}: {', '.join(name for name in _OUTPUTS[:-2])}, config.yaml")
    return metrics


@dataclass(frozen=True)
class _Run:
    """What the two stages share."""

    config: TrainConfig
    task: ForecastTask
    folder: ResultFolder
    fingerprint: str
    report: Report

    def trained(self, model: MLPForecaster) -> TrainedForecaster:
        return TrainedForecaster.of(model, self.task, self.config.model_dump(mode="json"))

    def fit(
        self, name: str, model: MLPForecaster, stage: Stage, loss: Loss, validation_loss: Loss
    ) -> History:
        checkpoint = self.folder.path / _CHECKPOINTS / f"{name}.ckpt"
        self._check_same_inputs(checkpoint)
        goal = (
            f"{_GOALS[type(loss.first)]} with a pull toward accuracy"
            if isinstance(loss, Blend)
            else _GOALS[type(loss)]
        )
        verb = "Resuming" if checkpoint.exists() else "Training"
        self.report(f"{verb} {name.upper()} on {goal}, {stage.epochs} epochs")
        module = ForecastModule(
            model,
            loss,
            validation_loss=validation_loss,
            learning_rate=stage.learning_rate,
            weight_decay=stage.weight_decay,
            layers=stage.layers if isinstance(stage, FineTuning) else "all",
        )
        started = time.perf_counter()
        history = fit(
            module,
            self.task.data(stage.batch_hours, seed=self.config.seed),
            stage.epochs,
            checkpoint=checkpoint,
            resume=True,
            metadata=self.trained(model).description() | {"inputs": self.fingerprint},
            progress=f"  {name.upper()}",
            accelerator=self.config.accelerator,
        )
        self.report(
            f"  kept epoch {history.best_epoch}: validation loss {history.val_loss[0]:,.2f} -> "
            f"{history.best_loss:,.2f} ({time.perf_counter() - started:.0f} s)"
        )
        if not history.best_epoch:
            self.report("  no epoch beat the starting point, which is kept; more data or epochs may help")
        return history

    def _check_same_inputs(self, checkpoint: Path) -> None:
        if not checkpoint.exists():
            return
        if checkpoint_metadata(read_tensors(checkpoint), checkpoint).get("inputs") != self.fingerprint:
            raise InputError(
                f"The grid, the time series or the assessor have changed since the run in {self.folder.path} "
                "began, so it cannot be resumed. Start again with --overwrite, or choose another folder."
            )


def _scaling_samples(config: TrainConfig, task: ForecastTask) -> tuple[Any, Any]:
    """The search for a constant scores its samples some twenty times, which is dear if each is a MILP."""
    stride = math.ceil(len(task.train) / _SCALING_DAYS) if config.regime.unit_commitment else 1
    return task.train[::stride]


def _fine_tuned(
    run: _Run, abf: MLPForecaster, factors: dict[str, float], cost: RealizedCost
) -> tuple[MLPForecaster, History]:
    task, stage = run.task, run.config.obf
    loss = training_loss(run.config.regime, cost)
    # The counterfactual loss never sees realized cost, so that picks neither its start nor its epoch.
    closed_loop = not isinstance(loss, CounterfactualLoss)
    start = {
        kind: max(factor, _LEAST_STARTING_FACTOR) if closed_loop else 1 for kind, factor in factors.items()
    }
    obf = _rescaled(abf, start, task)
    objective = _anchored(loss, SquaredError(task.targets), stage.accuracy_weight, abf, task)
    return obf, run.fit("obf", obf, stage, objective, cost if closed_loop else loss)


def _anchored(cost: Loss, accuracy: Loss, share: float, abf: MLPForecaster, task: ForecastTask) -> Loss:
    """Cost plus squared error, weighted so that ABF's error counts for `share` of ABF's training regret."""
    if not share:
        return cost
    prediction, y = predict(abf, task.train.x), task.train.y
    regret = sample_losses(cost, prediction, y) - sample_losses(cost, task.targets.select(y), y)
    error = float(sample_losses(accuracy, prediction, y).mean())
    return Blend(cost, accuracy, share * max(float(regret.mean()), 0) / error) if error else cost


def _rescaled(model: MLPForecaster, factors: dict[str, float], task: ForecastTask) -> MLPForecaster:
    rescaled = copy.deepcopy(model)
    rescaled.output_scale = scaled(model.output_scale, factors, task.targets)
    return rescaled


def _fingerprint(setting: Setting, task: ForecastTask) -> str:
    digest = hashlib.sha256(json.dumps(setting.grid.to_dict()).encode())
    for tensor in (task.x, *task.y):
        digest.update(tensor.float().numpy().tobytes())
    if (rule := setting.config.regime.stability) and rule.assessor:
        digest.update(rule.assessor.read_bytes())
    return digest.hexdigest()


def _forecasts(models: dict[str, MLPForecaster], task: ForecastTask, part: str) -> dict[str, torch.Tensor]:
    given = {} if task.day_ahead is None else {"day_ahead": task.day_ahead[task.positions(part)]}
    return given | {name: predict(model, task.samples(part).x) for name, model in models.items()}


def _score(models: dict[str, MLPForecaster], task: ForecastTask, part: str, cost: Loss) -> dict[str, Score]:
    return score_forecasts(_forecasts(models, task, part), task.samples(part).y, cost, task.targets)


def _unstable(
    models: dict[str, MLPForecaster], task: ForecastTask, cost: RealizedCost, limit: float
) -> dict[str, dict[str, float]]:
    """DP-UR and RD-UR of each forecast on the test hours."""
    chain, targets, y = nominal_chain(cost), task.targets, task.test.y
    forecasts = {"oracle": targets.select(y)} | _forecasts(models, task, "test")
    return {
        name: unstable_rates(chain, targets.place(forecast, y), y, limit)._asdict()
        for name, forecast in forecasts.items()
    }


def _metrics(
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
        "gap_closed": train_report.gap_closed(scores["test"], "obf"),
        "factors": factors,
        "hours": {part: len(task.hours(part)) for part in scores},
        "targets": list(task.targets.names),
        "features": task.features.names,
        "history": {
            name: asdict(history) | {"best_epoch": history.best_epoch} for name, history in histories.items()
        },
    }
