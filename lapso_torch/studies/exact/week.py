"""One week of the exact study, as steps that are each saved when done and skipped on resuming."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor, nn

from lapso_torch.errors import InputError
from lapso_torch.exact import MilpSettings
from lapso_torch.grid import Grid
from lapso_torch.operations import Actuals, UnitCommitment
from lapso_torch.studies.exact.config import CommitmentHours, ExactConfig, Joint
from lapso_torch.studies.results import Report, ResultFolder, read_results
from lapso_torch.training import ForecastTask, RealizedCost, Samples, TrainedForecaster, load_forecaster
from lapso_torch.training.batches import predict
from lapso_torch.training.exact import (
    HeadFit,
    Round,
    WorstCase,
    fit_commitment_head,
    fit_head,
    fit_robust_head,
    joint_worst_case,
    worst_case,
)
from lapso_torch.training.exact.commitment import commitment_costs
from lapso_torch.training.exact.worst_cases import settings_per_program

Results = dict[str, Any]
PARTS = ("in_sample", "held_out")


@dataclass(frozen=True, eq=False)
class Study:
    """What all weeks share."""

    config: ExactConfig
    grid: Grid
    task: ForecastTask
    cost: RealizedCost
    abf: TrainedForecaster
    settings: MilpSettings
    folder: ResultFolder
    report: Report


def percent(error: float) -> str:
    return f"{100 * error:g}"


class Week:
    """Heads are fitted on this week's samples, and also scored on the next week's."""

    def __init__(self, study: Study, number: int, subfolder: str) -> None:
        self._study, self._subfolder, self._number = study, subfolder, number
        size = study.config.week_hours // study.task.hours_per_sample
        self._rows = {part: np.arange(size) + (number + k) * size for k, part in enumerate(PARTS)}
        self._data = {part: Samples(study.task.x, study.task.y)[rows] for part, rows in self._rows.items()}
        self._fit_options: Results = dict(study.config.heads) | {"settings": study.settings}
        self._worst_case_options: Results = {
            "jobs": study.config.jobs,
            "settings": settings_per_program(study.settings, size),
        }

    def run(self) -> Results:
        study, config = self._study, self._study.config
        study.report(f"Week {self._number}, from {self._hours('in_sample')[0]:%d %B %Y}")
        fits = {"obf": self._step("obf", self._fit_nominal)}
        for error in config.load_errors:
            name = f"robust_{percent(error)}"
            fits[name] = self._step(name, partial(self._fit_robust, name, error))
        names = ["perfect", "abf", "sgd", *fits]
        results = {
            "first_hour": str(self._hours("in_sample")[0]),
            "held_out_seen": bool(study.abf.has_seen(self._hours("held_out")).any()),
            "fits": fits,
            "costs": {name: self._step(f"costs_{name}", partial(self._score, name)) for name in names},
        }
        if config.joint:
            steps = {name: partial(self._stress, name, config.joint) for name in ("abf", "obf")}
            results["joint"] = {name: self._step(f"joint_{name}", step) for name, step in steps.items()}
        if config.unit_commitment:
            fits["uc"] = self._step("uc", partial(self._fit_commitment, config.unit_commitment))
            results["commitment_costs"] = fits["uc"].pop("costs")
        return results

    def _step(self, name: str, work: Callable[[], Results]) -> Results:
        folder, file = self._study.folder, f"{self._subfolder}/{name}.json"
        if (folder.path / file).exists():
            self._study.report(f"  {name}: kept from the earlier run")
        else:
            self._study.report(f"  {name} ...")
            folder.write_json(file, work())
        return {key: value for key, value in read_results(folder.path / file).items() if key != "version"}

    def _hours(self, part: str) -> pd.DatetimeIndex:
        return self._study.task.time[self._study.task.rows[self._rows[part]].ravel()]

    def _model(self, name: str) -> nn.Module:
        path = self._study.folder.path / self._subfolder / f"{name}.pt"
        return (self._study.abf if name == "abf" else load_forecaster(path)).model

    def _save(self, name: str, model: Any) -> None:
        path = self._study.folder.path / self._subfolder / f"{name}.pt"
        self._study.abf.refitted(model, self._hours("in_sample")).save(path, overwrite=True)

    def _fitted(self, name: str, fit: HeadFit) -> Results:
        self._save(name, fit.model)
        assumed = f", conditional on {fit.assumption}" if fit.assumption else ""
        costs = f"{fit.start_cost:,.2f} -> {fit.cost:,.2f}"
        gaps = f"gap {fit.gap:.2%} ({fit.scoped_gap:.2%} in scope)"
        self._study.report(f"    {costs}, {gaps} in {fit.seconds:.0f} s{assumed}")
        figures = {key: value for key, value in vars(fit).items() if not isinstance(value, nn.Module)}
        rounds = [each._asdict() for each in fit.rounds]
        return figures | {"gap": fit.gap, "scoped_gap": fit.scoped_gap, "rounds": rounds}

    def _show(self, bounds: Round) -> None:
        lower, upper, cuts, seconds = bounds
        self._study.report(f"    {seconds:5.0f} s  lower {lower:,.2f}  upper {upper:,.2f}  cuts {cuts}")

    def _fit_nominal(self) -> Results:
        fit = fit_head(self._study.abf.model, self._study.cost, *self._data["in_sample"], **self._fit_options)
        self._save("sgd", fit.start)
        return self._fitted("obf", fit)

    def _fit_robust(self, name: str, error: float) -> Results:
        study, (x, y) = self._study, self._data["in_sample"]
        options: Results = self._fit_options | {"jobs": study.config.jobs, "on_round": self._show}
        return self._fitted(name, fit_robust_head(study.abf.model, study.cost, x, y, error, **options))

    def _forecast(self, name: str, x: Tensor, y: Actuals) -> Tensor:
        return self._study.task.targets.select(y) if name == "perfect" else predict(self._model(name), x)

    def _score(self, name: str) -> Results:
        study, scores = self._study, {}
        for part, (x, y) in self._data.items():
            forecast = self._forecast(name, x, y).double()
            worst = {
                percent(error): _figures(
                    worst_case(study.cost, forecast, y, error, **self._worst_case_options)
                )
                for error in study.config.load_errors
            }
            scores[part] = {"nominal": study.cost(forecast, y).mean(), "worst": worst}
        return scores

    def _stress(self, name: str, errors: Joint) -> Results:
        study, model, (x, y) = self._study, self._model(name), self._data["in_sample"]
        boxes: Results = {"input_error": errors.input_error, "output_error": errors.output_error}
        stress = partial(joint_worst_case, model, study.cost, x, y, **self._worst_case_options)
        load = worst_case(study.cost, predict(model, x), y, errors.load_error, **self._worst_case_options)
        return {
            "nominal": load.nominal.mean(),
            "forecaster": _figures(stress(**boxes, error=0.0)),
            "load": _figures(load),
            "both": _figures(stress(**boxes, error=errors.load_error)),
        }

    def _fit_commitment(self, span: CommitmentHours) -> Results:
        study, days = self._study, {part: self._days(part, span) for part in PARTS}
        operation, jobs = study.config.operation, study.config.jobs
        uc = UnitCommitment(study.grid, operation.line_limits, components=operation.components(study.grid))
        options: Results = self._fit_options | {"jobs": jobs, "on_round": self._show}
        x, y = days["in_sample"]
        figures = self._fitted("uc", fit_commitment_head(study.abf.model, uc, x, y, **options))
        costs = {
            name: {
                part: commitment_costs(uc, self._forecast(name, *day), day[1], jobs).mean()
                for part, day in days.items()
            }
            for name in ("perfect", "abf", "uc")
        }
        return figures | {"costs": costs}

    def _days(self, part: str, span: CommitmentHours) -> tuple[Tensor, Actuals]:
        """The first days' stretches of hours, (days, hours, ...)."""
        time = self._hours(part)
        starts = np.flatnonzero(time.hour[: max(len(time) - span.hours + 1, 0)] == span.first_hour)
        starts = starts[time[starts + span.hours - 1] - time[starts] == pd.Timedelta(hours=span.hours - 1)]
        if len(starts) < span.days:
            raise InputError(
                f"Week {self._number} or the next holds {len(starts)} stretches of {span.hours} hours "
                f"from hour {span.first_hour}. Lower unit_commitment.days."
            )
        return Samples(*self._data[part])[starts[: span.days, None] + np.arange(span.hours)]


def _figures(found: WorstCase) -> Results:
    return {"cost": found.cost.mean(), "bound": found.bound.mean(), "condition": found.assumption}
