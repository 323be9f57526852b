"""The main study: train a forecaster on realized cost (OBF), and compare it with the best alternatives."""

from pathlib import Path
from typing import Any

import torch

from lapso_torch.errors import InputError
from lapso_torch.profiles import Split
from lapso_torch.studies.results import Earlier, Report, changed_inputs, result_folder
from lapso_torch.studies.train import report as train_report
from lapso_torch.studies.train.config import TrainConfig
from lapso_torch.studies.train.forecasters import Forecasters
from lapso_torch.studies.train.regimes import training_cost
from lapso_torch.studies.train.scores import run_metrics, score_part, unstable_hours
from lapso_torch.studies.train.setting import Setting
from lapso_torch.training.checkpoints import checkpoint_metadata, read_tensors
from lapso_torch.training.saved import ABF_FILE, FORECASTER_FILE, QUANTILE_FILE

_CHECKPOINTS = "checkpoints"
_RESULTS = ("metrics.json", *train_report.FILES, FORECASTER_FILE, ABF_FILE, QUANTILE_FILE)
_METHOD_KEYS = ("network.correct", "obf.start")


def train(
    config: TrainConfig, out: str | Path, earlier: Earlier = "refuse", report: Report = print
) -> dict[str, Any]:
    """Run the study into the folder `out`, and return what its `metrics.json` holds."""
    if config.accelerator == "cuda" and not torch.cuda.is_available():
        raise InputError("accelerator is cuda, but torch finds no GPU. Set accelerator=cpu.")
    checkpoints, may_change = Path(out) / _CHECKPOINTS, ["accelerator"]
    resumed = _stored_metadata(checkpoints) if earlier == "resume" else []
    if any(metadata.get("version") == 1 for metadata in resumed):
        config, may_change = _with_version_1_method(config), [*may_change, *_METHOD_KEYS]
    setting = Setting.read(config)
    config = setting.config  # with the peaks that `rescale` found
    task = setting.task(reserves=True)
    cost, fingerprint = setting.cost(task.targets), setting.fingerprint(task)
    with result_folder(out, config, [*_RESULTS, _CHECKPOINTS], earlier, may_change=may_change) as folder:
        if any(metadata.get("inputs") != fingerprint for metadata in resumed):
            raise changed_inputs(folder)
        report("\n".join([*setting.describe(task.targets), *train_report.describe_task(task), ""]))
        forecasters = Forecasters(
            config, task, training_cost(config.regime, cost), report, checkpoints, fingerprint
        )
        forecasters.trained(forecasters.abf_with_reserves).save(folder.path / ABF_FILE, overwrite=True)
        forecasters.trained(forecasters.quantile).save(folder.path / QUANTILE_FILE, overwrite=True)
        forecasters.trained(forecasters.obf).save(folder.path / FORECASTER_FILE, overwrite=True)

        forecasts = {name: forecasters.forecast(name) for name in forecasters.names}
        # Real commitments for the other days would take longer than all the rest of the run.
        parts = ["test"] if config.regime.trains_on_relaxation else Split._fields
        scores = {part: score_part(forecasts, task, part, cost) for part in parts}
        metrics = run_metrics(scores, forecasters)
        if rule := config.regime.stability:
            metrics["unstable"] = unstable_hours(forecasts, task, cost, rule.limit)
        text = train_report.write(
            folder, setting, task, scores["test"], metrics["saving"], metrics.get("unstable")
        )
        report("\n" + text)
        folder.write_json("metrics.json", metrics)
        report(f"\nSaved in {folder.path}: {', '.join(_RESULTS)}, config.yaml")
    return metrics


def _stored_metadata(checkpoints: Path) -> list[dict[str, Any]]:
    paths = (checkpoints / f"{stage}.ckpt" for stage in ("abf", "quantile", "obf"))
    return [checkpoint_metadata(read_tensors(path), path) for path in paths if path.exists()]


def _with_version_1_method(config: TrainConfig) -> TrainConfig:
    """Select the method behind checkpoints of version 1, so that such a run ends as it began.

    They hold a plain network, which OBF fine-tunes.
    """
    network = config.network.model_copy(update={"correct": False})
    return config.model_copy(
        update={"network": network, "obf": config.obf.model_copy(update={"start": "abf"})}
    )
