"""The exact study: week by week, fit a pretrained forecaster's head exactly, and stress it."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from lapso_torch.errors import InputError
from lapso_torch.studies.config import load_config
from lapso_torch.studies.exact.config import ExactConfig
from lapso_torch.studies.exact.report import summary, tables
from lapso_torch.studies.exact.week import Study, Week
from lapso_torch.studies.results import (
    CONFIG_FILE,
    INPUTS_FILE,
    Earlier,
    Report,
    check_same_inputs,
    read_results,
    result_folder,
)
from lapso_torch.studies.train.setting import Setting
from lapso_torch.studies.train.stages import fit_stage
from lapso_torch.training import (
    ForecastTask,
    SquaredError,
    TrainedForecaster,
    load_forecaster,
)
from lapso_torch.training.saved import ABF_FILE

_METRICS, _TABLES, _WEEKS = "metrics.json", "metrics.md", "weeks"
_OUTPUTS = _METRICS, _TABLES, _WEEKS, ABF_FILE, INPUTS_FILE
_MAY_CHANGE = "weeks", "jobs", "solver.time_limit"


def run_exact(
    config: ExactConfig, out: str | Path, earlier: Earlier = "refuse", report: Report = print
) -> dict[str, Any]:
    """Run the study into the folder `out`, and return what its `metrics.json` holds."""
    if earlier == "resume":
        config = _with_earlier_clamping(config, Path(out) / CONFIG_FILE)
    setting, settings = Setting.read(config.training()), config.solver.settings()
    config = config.model_copy(update={"rescale": setting.config.rescale})  # with the peaks that it found
    task = setting.task()
    weeks, cost = chosen_weeks(config, task), setting.cost(task.targets)
    given = None if config.pretrained is None else _checked(load_forecaster(config.pretrained), task)
    if config.unit_commitment and (
        task.hours_per_sample > 1 or task.targets.names != tuple(setting.grid.plant_names)
    ):
        raise InputError(
            "unit_commitment needs operation.horizon=1, and every plant but no load as the targets."
        )

    with result_folder(out, config, _OUTPUTS, earlier, may_change=_MAY_CHANGE) as folder:
        report("\n".join([*setting.describe(task.targets), f"Weeks     {', '.join(map(str, weeks))}", ""]))
        check_same_inputs(folder, setting.fingerprint(task))
        if not (folder.path / ABF_FILE).exists():
            (given or pretrain(config, task, report)).save(folder.path / ABF_FILE)
        study = Study(
            config,
            setting.grid,
            task,
            cost,
            load_forecaster(folder.path / ABF_FILE),
            settings,
            folder,
            report,
        )
        results = {str(number): Week(study, number, f"{_WEEKS}/{number:03d}").run() for number in weeks}
        metrics = summary(results) | {"weeks": results}
        text = tables(metrics, config.heads)
        folder.write_text(_TABLES, text + "\n")
        folder.write_json(_METRICS, metrics)
        report(
            f"\n{text}\n\nSaved in {folder.path}: {_METRICS}, {_TABLES}, and the forecasters under {_WEEKS}/"
        )
        return read_results(folder.path / _METRICS)


def _with_earlier_clamping(config: ExactConfig, saved: Path) -> ExactConfig:
    """A run that began with a named clamping goes on with it, unless another is asked for."""
    if config.heads.clamping is None and saved.is_file():
        with suppress(InputError):  # claiming the folder says what is wrong with it
            clamping = load_config(ExactConfig, saved).heads.clamping
            return config.model_copy(update={"heads": config.heads.model_copy(update={"clamping": clamping})})
    return config


def chosen_weeks(config: ExactConfig, task: ForecastTask) -> list[int]:
    """A week is fitted and the next held out. By default that is one the pretraining never saw."""
    size = config.week_hours // task.hours_per_sample
    count = len(task.x) // size - 1 if size else 0
    if count < 1:
        raise InputError(
            f"The profiles must hold two weeks of week_hours={config.week_hours} hours, in samples of "
            f"{task.hours_per_sample}, and have {len(task.x)} samples. Change week_hours."
        )
    if isinstance(config.weeks, list):
        if max(config.weeks) >= count:
            raise InputError(f"weeks: only weeks 0 to {count - 1} have a week after them to hold out.")
        return list(dict.fromkeys(config.weeks))
    tested: Any = np.isin(np.arange((count + 1) * size), task.positions("test")).reshape(-1, size).all(1)
    candidates = np.flatnonzero(tested[1:] & ~tested[:-1])
    if not len(candidates):
        raise InputError("No week is followed by a week of test hours. List the weeks, as in weeks=[0].")
    wanted = len(candidates) if config.weeks == "all" else min(config.weeks, len(candidates))
    return candidates[((np.arange(wanted) + 0.5) * len(candidates) / wanted).astype(int)].tolist()


def _checked(forecaster: TrainedForecaster, task: ForecastTask) -> TrainedForecaster:
    if forecaster.features.names != task.features.names or forecaster.targets.names != task.targets.names:
        raise InputError(
            "The pretrained forecaster has other features or targets than this config. Give the grid, "
            "targets and features that it was trained with."
        )
    return forecaster


def pretrain(config: ExactConfig, task: ForecastTask, report: Report) -> TrainedForecaster:
    stage, network = config.abf, config.network
    model = task.forecaster(network.hidden, seed=config.seed, correct=bool(network.correct))
    report(f"Training ABF on squared error, {stage.epochs} epochs")
    fit_stage(model, SquaredError(task.targets), task, stage, seed=config.seed, progress="  ABF")
    return TrainedForecaster.of(model, task, config=config.training().model_dump(mode="json"))
