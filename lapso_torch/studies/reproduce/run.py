"""Run the chosen parts, each in its own folder, and report on all that are finished."""

import time
from pathlib import Path

from lapso_torch.errors import LapsoError
from lapso_torch.studies.config import GridStudyConfig, load_config
from lapso_torch.studies.exact.config import ExactConfig
from lapso_torch.studies.exact.run import run_exact
from lapso_torch.studies.reproduce.abf_heads import ABF_HEADS, fit_abf_heads
from lapso_torch.studies.reproduce.config import PARTS, ReproduceConfig, part_of
from lapso_torch.studies.reproduce.finished import FINISHED, Run
from lapso_torch.studies.reproduce.obf import run_obf
from lapso_torch.studies.reproduce.report.document import report_page
from lapso_torch.studies.results import CONFIG_FILE, Earlier, Report, ResultFolder, result_folder
from lapso_torch.studies.sco.config import ScoConfig
from lapso_torch.studies.sco.run import run_sco
from lapso_torch.studies.train.config import TrainConfig
from lapso_torch.training.saved import ABF_FILE

REPORT = "report.html"
_MAY_CHANGE = ("parts", "jobs", *(f"{part}.solver.time_limit" for part in PARTS))
_REPORT_EVERY = 600  # seconds: a long run can be read while it goes on, and after it is killed


def reproduce(
    config: ReproduceConfig, out: str | Path, earlier: Earlier = "refuse", report: Report = print
) -> Path:
    """Run into the folder `out`, and return the report's path. A run that fails does not stop the others."""
    runs = config.runs()
    failures: dict[str, str] = {}
    with result_folder(out, config, (REPORT, *PARTS), earlier, may_change=_MAY_CHANGE) as folder:
        chosen, written = [name for name in runs if part_of(name) in config.parts], time.monotonic()
        try:
            for name in (name for name in chosen if not (folder.path / name / FINISHED).exists()):
                report(f"\n== {name} ({chosen.index(name) + 1} of {len(chosen)}) ==")
                try:
                    _run(name, runs[name], config.obf_seeds, folder, report)
                except LapsoError as error:
                    failures[name] = str(error)
                    report(f"{name} failed: {error}")
                if time.monotonic() - written > _REPORT_EVERY:
                    _write_page(folder, runs, failures)
                    written = time.monotonic()
        except KeyboardInterrupt:
            report(f"To continue with the other runs too: lapso-torch reproduce --out {out} --resume")
            raise
        finally:
            _write_page(folder, runs, failures)
    report(f"\nThe report is {folder.path / REPORT}")
    if failures:
        causes = "".join(f"\n  {name}: {cause}" for name, cause in failures.items())
        raise LapsoError(f"The report lacks the runs that failed:{causes}")
    return folder.path / REPORT


def _run(name: str, study: GridStudyConfig, seeds: int, folder: ResultFolder, report: Report) -> None:
    started, out = time.perf_counter(), folder.path / name
    match study:
        case ScoConfig():
            run_sco(_as_begun(study, out), out, "resume", report)
        case ExactConfig():
            weeks = map(int, run_exact(study, out, "resume", report)["weeks"])
            folder.write_json(f"{name}/{ABF_HEADS}", fit_abf_heads(study, out / ABF_FILE, weeks))
        case TrainConfig():
            run_obf(study, seeds, out, report)
    folder.write_json(f"{name}/{FINISHED}", {"seconds": time.perf_counter() - started})


def _as_begun(study: ScoConfig, out: Path) -> ScoConfig:
    """A run keeps the config that it began with, even if the shipped one has changed since."""
    if not (out / CONFIG_FILE).exists():
        return study
    begun = load_config(ScoConfig, out / CONFIG_FILE)
    solver = begun.solver.model_copy(update={"time_limit": study.solver.time_limit})
    return begun.model_copy(update={"jobs": study.jobs, "solver": solver})


def _write_page(folder: ResultFolder, runs: dict[str, GridStudyConfig], failures: dict[str, str]) -> None:
    finished = {
        name: Run.read(folder.path / name, study)
        for name, study in runs.items()
        if (folder.path / name / FINISHED).exists()
    }
    folder.write_text(REPORT, report_page(runs, finished, failures))
