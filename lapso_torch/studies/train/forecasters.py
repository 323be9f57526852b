"""The forecasters of a `train` run: ABF, the baselines and OBF. Each is made when it is first asked for."""

import copy
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from torch import Tensor

from lapso_torch.studies.results import Report
from lapso_torch.studies.train.config import FitKeys, TrainConfig
from lapso_torch.studies.train.regimes import training_loss
from lapso_torch.studies.train.stages import fit_stage
from lapso_torch.training import (
    ForecastTask,
    History,
    InwardGradients,
    Loss,
    MLPForecaster,
    QuantileForecaster,
    RealizedCost,
    Regret,
    ResampledOutcomes,
    Samples,
    SquaredError,
    TrainedForecaster,
    WeightedLoss,
    fit_quantiles,
)
from lapso_torch.training.baselines import OperatorRule, cheapest_rule, rescaled
from lapso_torch.training.batches import predict, sample_losses
from lapso_torch.training.losses import Blend
from lapso_torch.training.tuning import subsample

# The baselines that apply a rule to a point forecast: that forecast, and the options of `cheapest_rule`.
_RULES: dict[str, tuple[str, dict[str, bool]]] = {
    "day_ahead": ("day_ahead", {"scale": False}),
    "day_ahead_scaled": ("day_ahead", {}),
    "abf": ("abf", {"scale": False}),
    "scaled": ("abf", {}),
    "reserve_rule": ("abf", {"share": True}),
}
_GOALS = {"cost": "realized cost", "regret": "regret", "counterfactual": "the counterfactual loss"}
# On cost alone, a plain network lets single sites drift. A correction of quantiles is held by their spread.
_ACCURACY_SHARES = {"abf": 0.03, "quantile": 0.0}
# Where OBF starts from the rescaled ABF, a forecast scaled to nothing would have no gradient.
_MIN_STARTING_FACTOR = 0.25
# Tuning scores its samples a dozen times or more, which is slow if each is a mixed-integer program.
_TUNING_DAYS_OF_COMMITMENT = 12
# A forecast as it is only serves as a reference, so fewer samples choose its fixed reserve.
_TUNING_SAMPLES_AS_IS = 2000


@dataclass(eq=False)
class Forecasters:
    """Trains and tunes each forecaster on first use. Nothing here reads the outcome of a test sample.

    Attributes:
        checkpoints: a folder from which each stage resumes, or None to keep no checkpoints.
        fingerprint: a digest of the inputs, which goes into the checkpoints.
    """

    config: TrainConfig
    task: ForecastTask
    cost: RealizedCost
    report: Report
    checkpoints: Path | None = None
    fingerprint: str = ""
    histories: dict[str, History] = field(default_factory=dict)
    rules: dict[str, OperatorRule] = field(default_factory=dict)

    @property
    def rule_names(self) -> list[str]:
        return [
            name
            for name, (source, options) in _RULES.items()
            if (source == "abf" or self.task.day_ahead is not None)
            and (self.task.targets.zones or "share" not in options)
        ]

    @property
    def names(self) -> list[str]:
        return [*self.rule_names, "quantile", "obf"]

    def forecast(self, name: str) -> Tensor:
        """Return one of `names` for all the task's samples: (samples, [hours,] targets) in MW."""
        if name in _RULES:
            return self.rule(name)(self._point_forecast(name))
        return predict(self.quantile if name == "quantile" else self.obf, self.task.x)

    def trained(self, model: MLPForecaster, task: ForecastTask | None = None) -> TrainedForecaster:
        return TrainedForecaster.of(model, task or self.task, config=self.config.model_dump(mode="json"))

    @cached_property
    def abf(self) -> MLPForecaster:
        """The network trained on accuracy, which forecasts the sites alone."""
        task, network = self.task.without_reserves(), self.config.network
        model = task.forecaster(network.hidden, seed=self.config.seed, correct=network.correct is not False)
        goal = "squared error" + (", correcting the day-ahead forecast" if model.existing is not None else "")
        self._fit("abf", goal, "error", model, task, SquaredError(task.targets))
        return model

    @property
    def abf_with_reserves(self) -> MLPForecaster:
        """ABF, with the cheapest fixed requirements if there are reserves."""
        return self.abf.with_constants(self.rule("abf").fixed.flatten())

    def rule(self, name: str) -> OperatorRule:
        """Tune one of `rule_names` on the training and validation samples."""
        if name not in self.rules:
            options = _RULES[name][1]
            most = self._tuning_samples or (None if options.get("scale", True) else _TUNING_SAMPLES_AS_IS)
            samples = subsample(*Samples(self._point_forecast(name), self.task.y)[self.task.seen], most)
            self.rules[name] = cheapest_rule(samples, self.cost, self.task.targets, **options)
        return self.rules[name]

    @cached_property
    def quantile(self) -> QuantileForecaster:
        """The quantile baseline, which OBF usually starts from."""
        stage, targets = self.config.quantile, self.task.targets
        model = fit_quantiles(
            self.task,
            self.cost,
            **stage.model_dump(),
            tuning_samples=self._tuning_samples,
            seed=self.config.seed,
            **self._announce_stage("quantile", "quantiles on the pinball loss", stage, {}),
        )
        labels = [*targets.sites.kinds, *targets.names[len(targets.sites) :]]
        levels = dict(zip(labels, model.levels.tolist(), strict=True))
        self.report(
            "  cheapest levels: " + ", ".join(f"{name} {level:.3g}" for name, level in levels.items())
        )
        return model

    @cached_property
    def obf(self) -> MLPForecaster:
        """The forecaster trained on cost."""
        task, stage, regime = self.task, self.config.obf, self.config.regime
        loss = training_loss(regime, self.cost)
        # The counterfactual loss never sees realized cost, so that picks neither its start nor its epoch.
        closed_loop = regime.loss != "counterfactual"
        start = stage.start
        if start == "auto":
            start = (
                "quantile" if closed_loop and stage.layers == "all" and not regime.trains_on_milps else "abf"
            )
        model = copy.deepcopy(self.quantile) if start == "quantile" else self._rescaled_abf(closed_loop)

        objective = InwardGradients(loss, task.targets) if start == "quantile" or task.targets.zones else loss
        goal = _GOALS[regime.loss]
        share = _ACCURACY_SHARES[start] if stage.accuracy_weight is None else stage.accuracy_weight
        if share:
            objective = Blend(objective, SquaredError(task.targets), self._accuracy_weight(loss, share))
            goal += " plus a penalty on squared error"
        if not (start == "quantile" if stage.resample is None else stage.resample):
            validation_loss = self.cost if closed_loop else loss
            self._fit("obf", goal, "loss", model, task, objective, validation_loss=validation_loss)
            return model
        self._fit(
            "obf",
            f"{goal}, with resampled outcomes",
            "regret" if closed_loop else "loss",
            model,
            task,
            WeightedLoss(objective),
            validation_loss=WeightedLoss(Regret(self.cost) if closed_loop else loss),
            data=ResampledOutcomes(task, self.quantile).data(stage.batch_hours, seed=self.config.seed),
        )
        return model

    @property
    def _tuning_samples(self) -> int | None:
        return _TUNING_DAYS_OF_COMMITMENT if self.config.regime.trains_on_milps else None

    def _point_forecast(self, name: str) -> Tensor:
        day_ahead = self.task.day_ahead if _RULES[name][0] == "day_ahead" else None
        return predict(self.abf, self.task.x) if day_ahead is None else day_ahead

    def _rescaled_abf(self, closed_loop: bool) -> MLPForecaster:
        rule = self.rule("scaled" if closed_loop else "abf")
        factors = {kind: max(factor, _MIN_STARTING_FACTOR) for kind, factor in rule.factor_by_kind().items()}
        return rescaled(self.abf, factors, self.task.targets.sites).with_constants(rule.fixed.flatten())

    def _accuracy_weight(self, loss: Loss, share: float) -> float:
        """Find the weight at which ABF's squared error counts for `share` of its training regret."""
        targets, (x, y) = self.task.targets, self.task.train[:]
        prediction = predict(self.abf_with_reserves, x)
        regret = sample_losses(loss, prediction, y) - sample_losses(loss, targets.select(y), y)
        error = float(sample_losses(SquaredError(targets), prediction, y).mean())
        return share * max(float(regret.mean()), 0) / error if error else 0.0

    def _announce_stage(
        self, name: str, what: str, stage: FitKeys, description: dict[str, Any]
    ) -> dict[str, Any]:
        """Announce a stage, and give the options of its `fit`."""
        checkpoint = self.checkpoints and self.checkpoints / f"{name}.ckpt"
        verb = "Resuming" if checkpoint and checkpoint.exists() else "Training"
        self.report(f"{verb} {what}, {stage.epochs} epoch{'s' * (stage.epochs > 1)}")
        return {
            "checkpoint": checkpoint,
            "resume": True,
            "metadata": description | {"inputs": self.fingerprint},
            "progress": f"  {what.split()[0]}",
            "accelerator": self.config.accelerator,
        }

    def _fit(
        self,
        name: str,
        goal: str,
        measure: str,
        model: MLPForecaster,
        task: ForecastTask,
        loss: Loss,
        **more: Any,
    ) -> None:
        stage = getattr(self.config, name)
        options = self._announce_stage(
            name, f"{name.upper()} on {goal}", stage, self.trained(model, task).description()
        )
        history = fit_stage(model, loss, task, stage, seed=self.config.seed, **options, **more)
        self.histories[name], hours = history, task.horizon
        per = f" for {hours} hours" if hours > 1 and name == "obf" else ""
        self.report(
            f"  kept epoch {history.best_epoch}: validation {measure}{per} {history.val_loss[0]:,.2f} -> "
            f"{history.best_loss:,.2f}"
        )
        if not history.best_epoch:
            self.report("  no epoch beat the starting point, which is kept; more data or epochs may help")
