"""The main study: train a forecaster on accuracy (ABF), then on realized cost (OBF), and compare them."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from lapso_torch.errors import InputError
from lapso_torch.profiles import Split
from lapso_torch.studies.results import Earlier, Report, ResultFolder, changed_inputs, result_folder
from lapso_torch.studies.train import report as train_report
from lapso_torch.studies.train.config import Stage, TrainConfig
from lapso_torch.studies.train.regimes import training_loss
from lapso_torch.studies.train.scores import run_metrics, score_part, unstable_hours
from lapso_torch.studies.train.setting import Setting
from lapso_torch.studies.train.stages import fit_stage
from lapso_torch.training import (
    CounterfactualLoss,
    ForecastTask,
    History,
    Loss,
    MLPForecaster,
    RealizedCost,
    Regret,
    SquaredError,
    TrainedForecaster,
)
from lapso_torch.training.batches import predict, sample_losses
from lapso_torch.training.checkpoints import checkpoint_metadata, read_tensors
from lapso_torch.training.losses import Blend
from lapso_torch.training.saved import ABF_FILE, FORECASTER_FILE
from lapso_torch.training.scaling import best_factors, rescaled

_CHECKPOINTS = "checkpoints"
_RESULTS = ("metrics.json", *train_report.FILES, FORECASTER_FILE, ABF_FILE)
# OBF starts from the rescaled ABF, but a forecast scaled to nothing would have no gradient.
_LEAST_STARTING_FACTOR = 0.25
_SCALING_DAYS = 12

_GOALS: dict[type, str] = {
    SquaredError: "squared error",
    RealizedCost: "realized cost",
    Regret: "regret",
    CounterfactualLoss: "the counterfactual loss",
}


def train(
    config: TrainConfig, out: str | Path, earlier: Earlier = "refuse", report: Report = print
) -> dict[str, Any]:
    """Run the study into the folder `out`, and return what its `metrics.json` holds."""
    if config.accelerator == "cuda" and not torch.cuda.is_available():
        raise InputError("accelerator is cuda, but torch finds no GPU. Set accelerator=cpu.")
    setting = Setting.read(config)
    config = setting.config  # with the peaks that `rescale` found
    task = setting.task()
    cost = setting.cost(task.targets)
    with result_folder(out, config, [*_RESULTS, _CHECKPOINTS], earlier, may_change=["accelerator"]) as folder:
        report("\n".join([*setting.describe(task.targets), *train_report.describe_task(task), ""]))
        run = _Run(config, task, folder, setting.fingerprint(task), report)

        abf = task.forecaster(config.network.hidden, seed=config.seed)
        accuracy = SquaredError(task.targets)
        histories = {"abf": run.fit("abf", abf, config.abf, accuracy, accuracy)}
        run.trained(abf).save(folder.path / ABF_FILE, overwrite=True)

        report("Scaling ABF by the cheapest constant")
        x, y = _scaling_samples(config, task)
        factors = best_factors(cost, predict(abf, x), y, task.targets)
        report("  " + ", ".join(f"{kind} x {factor:.3f}" for kind, factor in factors.items()))

        obf, histories["obf"] = _fine_tuned(run, abf, factors, cost)
        run.trained(obf).save(folder.path / FORECASTER_FILE, overwrite=True)

        models = {"abf": abf, "scaled": rescaled(abf, factors, task.targets), "obf": obf}
        scores = {part: score_part(models, task, part, cost) for part in Split._fields}
        metrics = run_metrics(scores, task, factors, histories)
        if rule := config.regime.stability:
            metrics["unstable"] = unstable_hours(models, task, cost, rule.limit)
        report("\n" + train_report.write(folder, setting, task, scores["test"], metrics.get("unstable")))
        folder.write_json("metrics.json", metrics)
        report(f"\nSaved in {folder.path}: {', '.join(_RESULTS)}, config.yaml")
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
        return TrainedForecaster.of(model, self.task, config=self.config.model_dump(mode="json"))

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
        self.report(f"{verb} {name.upper()} on {goal}, {stage.epochs} epoch{'s' * (stage.epochs > 1)}")
        history = fit_stage(
            model,
            loss,
            self.task,
            stage,
            seed=self.config.seed,
            validation_loss=validation_loss,
            checkpoint=checkpoint,
            resume=True,
            metadata=self.trained(model).description() | {"inputs": self.fingerprint},
            progress=f"  {name.upper()}",
            accelerator=self.config.accelerator,
        )
        hours = self.task.hours_per_sample
        per = f" for {hours} hours" if hours > 1 and not isinstance(validation_loss, SquaredError) else ""
        self.report(
            f"  kept epoch {history.best_epoch}: validation loss{per} {history.val_loss[0]:,.2f} -> "
            f"{history.best_loss:,.2f}"
        )
        if not history.best_epoch:
            self.report("  no epoch beat the starting point, which is kept; more data or epochs may help")
        return history

    def _check_same_inputs(self, checkpoint: Path) -> None:
        if not checkpoint.exists():
            return
        if checkpoint_metadata(read_tensors(checkpoint), checkpoint).get("inputs") != self.fingerprint:
            raise changed_inputs(self.folder)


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
    obf = rescaled(abf, start, task.targets)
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
