"""The stability study: train assessors, commit units under each, and compare with the exact reference."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lapso_torch.errors import InputError, LapsoError
from lapso_torch.exact import MilpSettings
from lapso_torch.grid import BusProfiles, assign_profiles, load_grid
from lapso_torch.grid.tables import Ints
from lapso_torch.operations import UnitCommitment
from lapso_torch.stability import (
    Assessor,
    StabilityData,
    enumerate_points,
    fit_assessor,
    gscr,
    predictive_rates,
    sample_actively,
)
from lapso_torch.stability.scatter import scatter_points
from lapso_torch.studies.reading import read_table
from lapso_torch.studies.results import Earlier, ResultFolder, read_results, result_folder
from lapso_torch.studies.sco import report as sco_report
from lapso_torch.studies.sco.config import BASIC, EXACT, Candidate, Limits, ScoConfig
from lapso_torch.studies.sco.days import chosen_days, in_parallel, solve_day, spread, whole_days

OUTPUTS = ("metrics.json", "table.md", "tradeoffs.png", "gscr.png", "assessors", "training", "seeds", "days")
_MAY_CHANGE = ("jobs", "days", *(f"select.{name}" for name in Limits.model_fields))
Say = Callable[[str], None]


def run_sco(
    config: ScoConfig, out: str | Path, earlier: Earlier = "refuse", say: Say = print
) -> dict[str, Any]:
    """Run the study into the folder `out`, and return what metrics.json holds.

    Inside `joblib.parallel_config(backend=...)`, that back end takes the training and the days.
    """
    study = _Study.read(config)
    with result_folder(out, config, OUTPUTS, earlier, may_change=_MAY_CHANGE) as folder:
        grid = study.uc.grid
        say(
            f"{grid.name}: {len(grid.generators)} generators, {len(grid.renewables)} plants, gSCR limit "
            f"{config.gscr_limit:g}, {len(study.days)} of {len(study.calendar)} days"
        )
        try:
            assessors, training = study.assessors(folder, say)
            records = study.solve_days(folder, assessors)
        except KeyboardInterrupt:
            say(f"Finished work is kept. Continue with: lapso-torch sco --out {out} --resume")
            raise
        comparison = sco_report.Comparison(config, grid, assessors, training, records)
        metrics = comparison.metrics()
        folder.write_json("metrics.json", metrics)
        folder.write_text("table.md", text := sco_report.describe(metrics))
        for name, figure in comparison.figures(metrics).items():
            with folder.writing(name) as scratch:
                figure.savefig(scratch, dpi=150)
        say(f"\n{text}\nResults are in {out}")
    return metrics


@dataclass(frozen=True)
class _Study:
    config: ScoConfig
    uc: UnitCommitment
    profiles: BusProfiles
    calendar: dict[str, Ints]
    days: list[str]
    settings: MilpSettings
    given: dict[str, Assessor]  # read from the user's files
    enumerated: StabilityData | None

    @staticmethod
    def read(config: ScoConfig) -> "_Study":
        """Read and check all inputs, so that a bad one costs no earlier run."""
        operation, solver = config.operation, config.solver
        options = next((own for name, own in solver.options.items() if name == solver.name.lower()), {})
        settings = MilpSettings(solver.name, gap=solver.gap, time_limit=solver.time_limit, options=options)
        grid = load_grid(config.grid, costs=operation.costs).scale_renewables(operation.renewable_scale)
        if grid.generators.c2.any() and settings.solver == "highs":
            raise InputError(
                "HiGHS takes no quadratic costs here. Set operation.costs=linear, or solver.name=scip."
            )
        full = grid.generators.in_service, grid.renewables.capacity
        gscr(grid, *full)
        table = None if config.profiles is None else read_table(config.profiles, config.reading, "reading.")
        profiles = assign_profiles(grid, table)
        calendar = whole_days(profiles.index)
        given = {name: Assessor.load(c.file) for name, c in config.candidates.items() if c.file}
        for assessor in given.values():
            assessor.logits(*full)
        enumerating = config.sampling.method == "enumerate" and len(given) < len(config.candidates)
        enumerated = enumerate_points(grid, levels=config.sampling.levels) if enumerating else None
        uc = UnitCommitment(
            grid, operation.line_limits, reserve=operation.reserve, min_times=operation.min_times
        )
        days = chosen_days(list(calendar), config.days)
        return _Study(config, uc, profiles, calendar, days, settings, given, enumerated)

    def assessors(
        self, folder: ResultFolder, say: Say
    ) -> tuple[dict[str, Assessor], dict[str, dict[str, Any]]]:
        """Every candidate, trained unless the folder has it, and the record of its training."""
        config, path = self.config, folder.path
        missing = [name for name in config.candidates if not (path / f"training/{name}.json").exists()]
        for name in self.given.keys() & missing:
            self.given[name].save(path / f"assessors/{name}.json", overwrite=True)
            folder.write_json(f"training/{name}.json", {"seed_days": [], "rates": None})
        if untrained := [name for name in missing if name not in self.given]:
            data, seed_days = (self.enumerated, []) if self.enumerated else self._sample_actively(folder)
            limit = config.gscr_limit + config.sampling.label_margin
            unstable = data.unstable(limit)
            say(
                f"Training on {len(data):,} points, {unstable.mean():.0%} of them with a gSCR below {limit:g}"
            )
            work = {
                name: partial(_fit, data, limit, config.candidates[name], config.seed) for name in untrained
            }
            for name, assessor in in_parallel(work, config.jobs, "Assessors"):
                assessor.save(path / f"assessors/{name}.json", overwrite=True)
                rates = predictive_rates(unstable, assessor.logits(data.commitment, data.renewable) > 0)
                folder.write_json(f"training/{name}.json", {"seed_days": seed_days, "rates": rates._asdict()})
        return (
            {name: Assessor.load(path / f"assessors/{name}.json") for name in config.candidates},
            {name: read_results(path / f"training/{name}.json") for name in config.candidates},
        )

    def solve_days(self, folder: ResultFolder, assessors: dict[str, Assessor]) -> dict[str, dict[str, Any]]:
        """The record of each row of the table on each day."""
        rules: dict[str, Assessor | float | None] = {BASIC: None, **assessors, EXACT: self.config.gscr_limit}
        work = {
            f"days/{day}/{row}.json": self._task(day, self.settings, rule)
            for day in self.days
            for row, rule in rules.items()
        }
        records = self._finish(folder, work, "Schedules")
        return {row: {day: records[f"days/{day}/{row}.json"] for day in self.days} for row in rules}

    def _sample_actively(self, folder: ResultFolder) -> tuple[StabilityData, list[str]]:
        sampling = self.config.sampling
        others = [day for day in self.calendar if day not in self.days]
        seed_days = spread(others or self.days, sampling.seed_days)
        settings = replace(self.settings, gap=sampling.seed_gap)
        records = self._finish(
            folder, {f"seeds/{day}.json": self._task(day, settings) for day in seed_days}, "Seed days"
        )
        solved = [record for record in records.values() if "on" in record]
        if not solved:
            raise LapsoError(f"No seed day was solved. {next(iter(records.values()))['error']}")
        seeds = StabilityData.at(
            self.uc.grid, *(np.array([r[key] for r in solved]) for key in ("on", "net_renewable"))
        )
        grid, limit = self.uc.grid, self.config.gscr_limit + sampling.label_margin
        renewable = self.profiles.renewable[
            np.concatenate([self.calendar[day] for day in others or self.days])
        ]
        extra = scatter_points(
            grid, seeds.commitment, renewable, limit, sampling.extra_seeds, seed=self.config.seed
        )
        return sample_actively(grid, seeds, limit) + extra, seed_days

    def _task(
        self, day: str, settings: MilpSettings, rule: Assessor | float | None = None
    ) -> Callable[[], Any]:
        renewable, load = self.profiles.renewable[self.calendar[day]], self.profiles.load[self.calendar[day]]
        return partial(solve_day, self.uc, renewable, load, settings, rule, self.config.margin)

    def _finish(self, folder: ResultFolder, work: dict[str, Callable[[], Any]], title: str) -> dict[str, Any]:
        """Do the work whose file is not in the folder yet, saving results as they arrive; read them all."""
        missing = {name: task for name, task in work.items() if not (folder.path / name).exists()}
        for name, record in in_parallel(missing, self.config.jobs, title, len(work) - len(missing)):
            folder.write_json(name, record)
        return {name: read_results(folder.path / name) for name in work}


def _fit(data: StabilityData, limit: float, candidate: Candidate, seed: int) -> Assessor:
    return fit_assessor(data, limit, seed=seed, **candidate.model_dump(exclude={"file"}))
