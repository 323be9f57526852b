"""The figures of a stability study, from its solved days."""

import math
from collections import Counter

import numpy as np

from lapso_torch.errors import LapsoError
from lapso_torch.grid import Grid
from lapso_torch.grid.tables import Flags, Floats
from lapso_torch.stability import Assessor, gscr, operating_rates, predictive_rates, select_cheapest
from lapso_torch.studies.sco.config import BASIC, EXACT, ScoConfig
from lapso_torch.studies.sco.days import Record


class Comparison:
    """`records[row][day]` is a solved day. Days that plain unit commitment could not solve are left out."""

    def __init__(
        self,
        config: ScoConfig,
        grid: Grid,
        assessors: dict[str, Assessor],
        training: dict[str, Record],
        records: dict[str, dict[str, Record]],
    ) -> None:
        self.config, self.assessors, self.training = config, assessors, training
        self.skipped = {day: record["error"] for day, record in records[BASIC].items() if "on" not in record}
        self.days = [day for day in records[BASIC] if day not in self.skipped]
        if not self.days:
            raise LapsoError(f"No day was solved. {next(iter(self.skipped.values()))}")
        self.records = {row: [by_day[day] for day in self.days] for row, by_day in records.items()}
        self.plain = [
            np.array([record[key] for record in self.records[BASIC]]) for key in ("on", "net_renewable")
        ]
        unsolved = np.full(self.plain[0].shape[1], np.nan)
        # (days, hours) for each row
        self.ratios = {
            row: np.array(
                [gscr(grid, r["on"], r["net_renewable"]).numpy() if "on" in r else unsolved for r in days]
            )
            for row, days in self.records.items()
        }

    def metrics(self) -> Record:
        rows = {row: self._row(row) for row in self.records}
        limits = self.config.select.model_dump()
        selection = select_cheapest({name: rows[name] for name in self.assessors}, limits)
        seeds = {day for record in self.training.values() for day in record["seed_days"]}
        refits = [refit for record in self.training.values() for refit in record.get("refits", [])]
        seeds |= {day for refit in refits for day in refit["days"]}
        return {
            "gscr_limit": self.config.gscr_limit,
            "days": self.days,
            "skipped_days": self.skipped,
            "in_sample_days": sorted(seeds.intersection(self.days)),
            "rows": rows,
            "stable_days_cheaper_than_exact": sum(map(self._undercuts, self.records)),
            "selection": {"limits": limits, **selection._asdict()},
        }

    def _column(self, row: str, key: str) -> Floats:
        return np.array([record.get(key) for record in self.records[row]], dtype=float)

    def _unstable(self, row: str) -> Flags:
        return self.ratios[row] < self.config.gscr_limit

    def _row(self, row: str) -> Record:
        costs, before = self._column(row, "cost"), self._unstable(BASIC)
        solved, assessor = ~np.isnan(costs), self.assessors.get(row)
        rejected = assessor.logits(*self.plain) > -self.config.margin if assessor else before
        rates = operating_rates(before[solved], self._unstable(row)[solved], rejected[solved])._asdict()
        if row == BASIC:
            rates |= dict.fromkeys(("stabilized", "destabilized", "overreaction"), math.nan)
        reference = self._column(EXACT, "cost").mean()
        figures = {
            "cost": costs.mean(),  # NaN with a day unsolved: a mean over other days could not be compared
            "above_exact": (costs.mean() - reference) / abs(reference) if reference else math.nan,
            **rates,
            "lowest_gscr": self.ratios[row][solved].min() if solved.any() else math.nan,
            "parameters": assessor.parameter_count if assessor else 0,
            "binaries": self._column(row, "binaries").mean(),
            "seconds": self._column(row, "seconds").mean(),
            "worst_gap": self._column(row, "gap").max(),
            "statuses": dict(Counter(record["status"] for record in self.records[row])),
        }
        if assessor:
            plain_hours = predictive_rates(before, rejected)._asdict()
            figures["predictive"] = {"training": self.training[row]["rates"], "plain_hours": plain_hours}
        return figures

    def _undercuts(self, row: str) -> int:
        """How many of this row's fully stable days cost less than the exact row's, by more than its gap."""
        reference = self._column(EXACT, "cost")
        gap = np.maximum(self._column(EXACT, "gap"), max(self.config.solver.gap, 1e-4))  # NaN without a bound
        cheaper = self._column(row, "cost") < reference - gap * np.abs(reference)
        return int((cheaper & ~self._unstable(row).any(axis=1)).sum())
