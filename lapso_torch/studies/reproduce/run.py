"""Run the chosen parts, each in its own folder, and report on all that are finished."""

import time
from collections.abc import Callable
from pathlib import Path

from lapso_torch.errors import LapsoError
from lapso_torch.studies.config import GridStudyConfig
from lapso_torch.studies.exact.config import ExactConfig
from lapso_torch.studies.exact.run import run_exact
from lapso_torch.studies.reproduce.config import PARTS, ReproduceConfig
from lapso_torch.studies.reproduce.obf import run_obf
from lapso_torch.studies.reproduce.page import Run
from lapso_torch.studies.reproduce.report import report
from lapso_torch.studies.results import Earlier, ResultFolder, read_results, result_folder
from lapso_torch.studies.sco.config import ScoConfig
from lapso_torch.studies.sco.run import run_sco
from lapso_torch.studies.train.config import TrainConfig

REPORT, _FINISHED = "report.html", "finished.json"
Say = Callable[[str], None]


def reproduce(
    config: ReproduceConfig, out: str | Path, earlier: Earlier = "refuse", say: Say = print
) -> Path:
    """Run into the folder `out`, and return the report's path. A run that fails does not stop the others."""
    runs, failures = config.runs(), {}
    with result_folder(out, config, (REPORT, *PARTS), earlier, may_change=["parts"]) as folder:
        try:
            for name, settings in runs.items():
                if name.partition("/")[0] in config.parts and not (folder.path / name / _FINISHED).exists():
                    say(f"\n== {name} ==")
                    try:
                        _run(name, settings, config.obf_seeds, folder, say)
                    except LapsoError as error:
                        failures[name] = str(error)
        except KeyboardInterrupt:
            say(f"To continue all parts: lapso-torch reproduce --out {out} --resume")
            raise
        finally:
            folder.write_text(REPORT, report(config, _finished(runs, folder.path), failures))
    say(f"\nThe report is {folder.path / REPORT}")
    if failures:
        causes = "".join(f"\n  {name}: {cause}" for name, cause in failures.items())
        raise LapsoError(f"The report lacks the runs that failed:{causes}")
    return folder.path / REPORT


def _run(name: str, settings: GridStudyConfig, seeds: int, folder: ResultFolder, say: Say) -> None:
    started, out = time.perf_counter(), folder.path / name
    match settings:
        case ScoConfig():
            run_sco(settings, out, "resume", say)
        case ExactConfig():
            run_exact(settings, out, "resume", say)
        case TrainConfig():
            run_obf(settings, seeds, out, say)
    folder.write_json(f"{name}/{_FINISHED}", {"seconds": time.perf_counter() - started})


def _finished(runs: dict[str, GridStudyConfig], home: Path) -> dict[str, Run]:
    return {
        name: Run(
            settings,
            home / name,
            read_results(home / name / "metrics.json"),
            read_results(home / name / _FINISHED)["seconds"],
        )
        for name, settings in runs.items()
        if (home / name / _FINISHED).exists()
    }
