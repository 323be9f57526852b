"""The stability study: train assessors, commit units under each, and compare with the exact reference."""

from pathlib import Path
from typing import Any

from lapso_torch.stability import (
    Assessor,
)
from lapso_torch.studies.results import (
    INPUTS_FILE,
    Earlier,
    Report,
    ResultFolder,
    check_same_inputs,
    result_folder,
)
from lapso_torch.studies.sco.assessors import prepare_assessors
from lapso_torch.studies.sco.comparison import Comparison
from lapso_torch.studies.sco.config import BASIC, EXACT, Limits, ScoConfig
from lapso_torch.studies.sco.days import Record, Rule
from lapso_torch.studies.sco.plots import figures
from lapso_torch.studies.sco.report import describe
from lapso_torch.studies.sco.study import Study

_OUTPUTS = "metrics.json", "metrics.md", "tradeoffs.png", "gscr.png", "assessors", "training", "seeds", "days"
_MAY_CHANGE = "jobs", "days", "solver.time_limit", *(f"select.{name}" for name in Limits.model_fields)


def run_sco(
    config: ScoConfig, out: str | Path, earlier: Earlier = "refuse", report: Report = print
) -> dict[str, Any]:
    """Run the study into the folder `out`, and return what metrics.json holds.

    Inside `joblib.parallel_config(backend=...)`, that back end takes the training and the days.
    """
    study = Study.read(config)
    with result_folder(out, config, (*_OUTPUTS, INPUTS_FILE), earlier, may_change=_MAY_CHANGE) as folder:
        check_same_inputs(folder, study.fingerprint())
        grid = study.uc.grid
        report(
            f"{grid.name}: {len(grid.generators)} generators, {len(grid.renewables)} plants, gSCR limit "
            f"{config.gscr_limit:g}, {len(study.days)} of {len(study.calendar)} days"
        )
        try:
            assessors, training = prepare_assessors(study, folder, report)
            records = _solve_days(study, folder, assessors)
        except KeyboardInterrupt:
            report(f"Finished work is kept. Continue with: lapso-torch sco --out {out} --resume")
            raise
        comparison = Comparison(config, grid, assessors, training, records)
        metrics = comparison.metrics()
        folder.write_json("metrics.json", metrics)
        folder.write_text("metrics.md", text := describe(metrics))
        for name, figure in figures(metrics, comparison.ratios).items():
            folder.write_figure(name, figure)
        report(f"\n{text}\nResults are in {out}")
    return metrics


def _solve_days(
    study: Study, folder: ResultFolder, assessors: dict[str, Assessor]
) -> dict[str, dict[str, Record]]:
    """The record of each row of the table on each day."""
    rules: dict[str, Rule] = {BASIC: None, **assessors, EXACT: study.config.gscr_limit}
    wanted = {f"days/{day}/{row}.json": (day, rule) for day in study.days for row, rule in rules.items()}
    records = study.solved(folder, wanted, study.settings, "Schedules")
    return {row: {day: records[f"days/{day}/{row}.json"] for day in study.days} for row in rules}
