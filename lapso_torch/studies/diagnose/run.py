"""Saved forecasters under each objective, under stress, and against the user's limits."""

from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lapso_torch.diagnostics import Candidate, alignment_matrix, select_model, stress_test
from lapso_torch.errors import InputError
from lapso_torch.studies.config import load_config
from lapso_torch.studies.diagnose import report as diagnose_report
from lapso_torch.studies.diagnose.config import DiagnoseConfig
from lapso_torch.studies.diagnose.report import Diagnosis
from lapso_torch.studies.evaluate.comparison import ScoredForecasts, compare, is_forecaster, row_name
from lapso_torch.studies.results import Earlier, Report, result_folder
from lapso_torch.studies.train.config import TrainConfig
from lapso_torch.studies.train.regimes import nominal_chain
from lapso_torch.studies.train.setting import Setting
from lapso_torch.training import RealizedCost, SquaredError, Targets, TrainedForecaster
from lapso_torch.training.batches import predict, sample_losses
from lapso_torch.training.saved import ABF_FILE, FORECASTER_FILE

_KEYS_THAT_CHANGE_SAMPLES = ("operation.horizon", "operation.renewable_scale")


def diagnose(
    config: DiagnoseConfig,
    out: str | Path | None = None,
    earlier: Earlier = "refuse",
    report: Report = print,
) -> dict[str, Any]:
    """Report on the forecasters, save that in `out` if given, and return what `diagnosis.json` holds."""
    comparison = compare(
        _files_by_name(config.forecasters), config.config, config.overrides, hours=config.hours
    )
    for name, forecaster in comparison.trained.items():
        _check_requirements(name, forecaster.targets, comparison.targets)
    variants = {f"variant {number}": text for number, text in enumerate(config.against, 1)}
    costs = {name: _variant_cost(comparison, text) for name, text in variants.items()}
    # The folder's own message offers --resume, which a diagnosis has no use for.
    if out is not None and earlier == "refuse" and (Path(out) / diagnose_report.FILES[0]).exists():
        raise InputError(f"{out} holds an earlier diagnosis. Choose another folder, or add --overwrite.")
    with (
        nullcontext() if out is None else result_folder(out, config, diagnose_report.FILES, earlier) as folder
    ):
        diagnosis = Diagnosis(comparison, variants, config.input_error, config.load_error)
        report("\n".join([*diagnosis.description, ""]))
        _measure(diagnosis, config, costs)
        report(diagnosis.text())
        if folder is not None:
            diagnose_report.write(folder, diagnosis)
            saved = [name for name in diagnose_report.FILES if (folder.path / name).exists()]
            report(f"\nSaved in {folder.path}: {', '.join(saved)}, config.yaml")
    return diagnosis.summary()


def _files_by_name(words: list[str]) -> dict[str, Path]:
    """Return each forecaster's file by its name in the report. A run's folder holds two."""
    paths: dict[str, Path] = {}
    for word in words:
        path = Path(word)
        if not is_forecaster(path):
            raise InputError(
                f"{word} is not a run's folder or a .pt or .ckpt file. Gradients need the network itself; "
                "for a file of forecasts, use `lapso-torch evaluate`."
            )
        if (path / ABF_FILE).is_file() and (path / FORECASTER_FILE).is_file():
            prefix = f"{word} " if len(words) > 1 else ""
            paths |= {f"{prefix}abf": path / ABF_FILE, f"{prefix}obf": path / FORECASTER_FILE}
        else:
            paths[row_name(word)] = path
    return paths


def _variant_cost(comparison: ScoredForecasts, text: str) -> RealizedCost:
    """Build the cost under another way of operating, for the same forecasts and outcomes."""
    setting, changes = comparison.setting, [change.strip() for change in text.split(";") if change.strip()]
    for key in (change.partition("=")[0] for change in changes):
        if not key.startswith(("operation.", "regime.")) or key in _KEYS_THAT_CHANGE_SAMPLES:
            raise InputError(
                f"--against takes operation and regime keys that leave the samples as they are, such as "
                f"operation.line_limits=true, not {key!r}. Give that change without --against."
            )
    config = load_config(TrainConfig, setting.config.model_dump(mode="json"), changes)
    changed = Setting.read(config)
    _check_requirements(
        "Each forecaster", comparison.targets, changed.with_reserves(comparison.targets.sites)
    )
    return changed.cost(comparison.targets)


def _check_requirements(name: str, own: Targets, needed: Targets) -> None:
    if own.zones != needed.zones:
        raise InputError(
            f"{name} sets reserve requirements for {own.zones} zones, but this operation takes them for "
            f"{needed.zones}. Keep the reserve zones that it was trained for, or use `lapso-torch evaluate`."
        )


def _measure(diagnosis: Diagnosis, config: DiagnoseConfig, variants: dict[str, RealizedCost]) -> None:
    comparison = diagnosis.comparison
    y, hours, candidates = comparison.y, comparison.rows[0].size, {}
    losses = {"squared error": SquaredError(comparison.targets), "cost": comparison.cost, **variants}
    # The stress test brings its own load error, and cannot climb through a mixed-integer solve.
    committing = comparison.setting.config.regime.unit_commitment
    stages = None if committing else RealizedCost(nominal_chain(comparison.cost), comparison.targets)
    for name, forecaster in comparison.trained.items():
        model, x, paid = forecaster.model, _inputs(forecaster, comparison), comparison.scores[name].cost
        diagnosis.costs.setdefault("cost", {})[name] = paid
        for variant, loss in variants.items():
            diagnosis.costs.setdefault(variant, {})[name] = sample_losses(loss, predict(model, x), y) / hours
        diagnosis.alignment[name] = alignment_matrix(model, losses, x, y)
        candidates[name] = Candidate(paid)
        if stages is not None:
            candidates[name] = replace(Candidate.measure(model, stages, x, y), cost=paid)
            diagnosis.stress[name] = stress_test(
                model,
                stages,
                x,
                y,
                input_error=config.input_error,
                load_error=config.load_error,
                layer="last",
            )
    diagnosis.selection = select_model(
        candidates, max_violations=config.max_shedding, max_seconds=config.max_seconds
    )


def _inputs(forecaster: TrainedForecaster, comparison: ScoredForecasts) -> Tensor:
    features = forecaster.inputs(comparison.setting.series).loc[comparison.time].to_numpy(np.float32)
    return torch.tensor(features).reshape(*comparison.rows.shape, -1)
