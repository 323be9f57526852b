"""The inputs of a stability study, and the solving and saving of its days."""

import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from lapso_torch.errors import InputError
from lapso_torch.exact import MilpSettings
from lapso_torch.grid import BusProfiles, assign_profiles
from lapso_torch.grid.tables import Ints
from lapso_torch.operations import UnitCommitment
from lapso_torch.stability import (
    Assessor,
    StabilityData,
    enumerate_points,
    gscr,
)
from lapso_torch.studies.reading import read_history
from lapso_torch.studies.results import (
    ResultFolder,
    read_results,
)
from lapso_torch.studies.sco.config import ScoConfig
from lapso_torch.studies.sco.days import Record, Rule, chosen_days, in_parallel, solve_day, whole_days


@dataclass(frozen=True)
class Study:
    """`calendar` gives the rows of the profiles for every whole day, and `days` are those to solve."""

    config: ScoConfig
    uc: UnitCommitment
    profiles: BusProfiles
    calendar: dict[str, Ints]
    days: list[str]
    settings: MilpSettings
    given: dict[str, Assessor]  # read from the user's files
    enumerated: StabilityData | None

    @staticmethod
    def read(config: ScoConfig) -> "Study":
        """Read and check all inputs, so that a bad one costs no earlier run."""
        operation, settings = config.operation, config.solver.settings()
        grid = operation.operated_grid(config.grid)
        if operation.forecasts_reserves:
            raise InputError(
                "No forecaster sets the reserve requirements in this study. State them as shares of load, "
                "such as operation.reserves.load_share=[0.1,0.05]."
            )
        if grid.generators.c2.any() and settings.solver == "highs":
            raise InputError(
                "HiGHS takes no quadratic costs here. Set operation.costs=linear, or solver.name=scip."
            )
        full = grid.generators.in_service, grid.renewables.capacity
        gscr(grid, *full)
        _, grid, table = read_history(config, grid)
        profiles = assign_profiles(grid, table)
        profiles.warn_of_constant_equipment()
        calendar = whole_days(profiles.index)
        given = {name: Assessor.load(c.file) for name, c in config.candidates.items() if c.file}
        for assessor in given.values():
            assessor.logits(*full)
        enumerating = config.sampling.method == "enumerate" and len(given) < len(config.candidates)
        enumerated = enumerate_points(grid, levels=config.sampling.levels) if enumerating else None
        uc = UnitCommitment(
            grid,
            operation.line_limits,
            reserve=operation.reserve,
            min_times=operation.min_times,
            components=operation.components(grid),
        )
        days = chosen_days(list(calendar), config.days)
        return Study(config, uc, profiles, calendar, days, settings, given, enumerated)

    @property
    def training_days(self) -> list[str]:
        """The days that assessors may learn from: those that are not tested, unless all are."""
        return [day for day in self.calendar if day not in self.days] or self.days

    def fingerprint(self) -> str:
        """A digest of what the config only names, so that a run is not resumed on other data."""
        digest = hashlib.sha256(json.dumps([self.uc.grid.to_dict(), list(self.calendar)]).encode())
        weights = [weight.numpy() for given in self.given.values() for weight in given.state_dict().values()]
        for values in (self.profiles.renewable, self.profiles.load, *weights):
            digest.update(values.astype(np.float32).tobytes())
        return digest.hexdigest()

    def solved(
        self, folder: ResultFolder, wanted: Mapping[str, tuple[str, Rule]], settings: MilpSettings, title: str
    ) -> dict[str, Record]:
        """For each file, the record of a day under a rule. What is missing is solved and saved."""
        work = {}
        for name, (day, rule) in wanted.items():
            if _is_due(folder.path / name, settings.time_limit):
                renewable, load = (
                    series[self.calendar[day]] for series in (self.profiles.renewable, self.profiles.load)
                )
                work[name] = partial(solve_day, self.uc, renewable, load, settings, rule, self.config.margin)
        for name, record in in_parallel(work, self.config.jobs, title, len(wanted) - len(work)):
            folder.write_json(name, record | {"time_limit": settings.time_limit})
        return {name: read_results(folder.path / name) for name in wanted}


def _is_due(path: Path, time_limit: float | None) -> bool:
    """A saved day is solved again if a limit left it with no schedule, or was shorter than this one."""
    if not path.exists():
        return True
    record = read_results(path)
    longer = (time_limit or math.inf) > (record.get("time_limit") or math.inf)
    return record["status"] == "no_solution" or (record["status"] == "best_found" and longer)
