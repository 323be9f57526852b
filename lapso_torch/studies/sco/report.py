"""The stability study's figures, table and plots."""

import math
from collections import Counter
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lapso_torch.errors import LapsoError
from lapso_torch.formats.tables import format_table
from lapso_torch.grid import Grid
from lapso_torch.grid.tables import Flags, Floats
from lapso_torch.stability import Assessor, gscr, operating_rates, predictive_rates, select_cheapest
from lapso_torch.studies.sco.config import BASIC, EXACT, ScoConfig

Record = dict[str, Any]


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
        gap = np.fmax(self._column(EXACT, "gap"), max(self.config.solver.gap, 1e-4))
        cheaper = self._column(row, "cost") < reference - gap * np.abs(reference)
        return int((cheaper & ~self._unstable(row).any(axis=1)).sum())

    def figures(self, metrics: Record) -> dict[str, Figure]:
        styles: dict[str, dict[str, Any]] = {BASIC: {"color": "0.6", "marker": "x"}}
        for number, name in enumerate(self.assessors):
            styles[name] = {"color": f"C{number}", "marker": "os^vDP<>"[number % 8]}
        styles[EXACT] = {"color": "black", "marker": "*"}
        return {
            "tradeoffs.png": _plot_tradeoffs(metrics["rows"], styles),
            "gscr.png": self._plot_gscr(styles),
        }

    def _plot_gscr(self, styles: dict[str, dict[str, Any]]) -> Figure:
        figure, limit = Figure(figsize=(8, 4.2), layout="constrained"), self.config.gscr_limit
        axes = figure.subplots()
        for row, ratios in self.ratios.items():
            ordered = np.sort(ratios[~np.isnan(ratios)])
            shares = 100 * np.arange(1, ordered.size + 1) / max(ordered.size, 1)
            shown = ordered <= 2 * limit
            axes.plot(shares[shown], ordered[shown], color=styles[row]["color"], linewidth=1.3, label=row)
        lowest = np.nanmin([*(np.nanmin(x, initial=limit) for x in self.ratios.values())])
        axes.set(
            xlim=(0, None),
            ylim=(0.95 * lowest, 2 * limit),
            xlabel="Share of hours, weakest first (%)",
            ylabel="gSCR",
        )
        axes.axhspan(0, limit, color="0.93", zorder=0, label="unstable")
        axes.spines[["top", "right"]].set_visible(False)
        figure.legend(loc="outside right upper", frameon=False)
        return figure


def _plot_tradeoffs(rows: dict[str, Record], styles: dict[str, dict[str, Any]]) -> Figure:
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    cost = ("above_exact", 100, "Cost above the exact row (%)")
    panels = [
        (("unstable_hours", 100, "Unstable hours (%)"), cost),
        (("overreaction", 100, "Overreaction rate (%)"), cost),
        (("binaries", 1, "Binary variables"), ("seconds", 1, "Mean solve time (s)")),
    ]
    for axes, (x, y) in zip(figure.subplots(1, 3), panels, strict=True):
        for row, figures in rows.items():
            point = x[1] * figures[x[0]], y[1] * figures[y[0]]
            axes.plot(*point, linestyle="", markersize=8, fillstyle="none", label=row, **styles[row])
        axes.set(xlabel=x[2], ylabel=y[2])
        if y is cost:  # good assessors differ by hundredths of a percent, and poor ones by tens
            axes.set_yscale("symlog", linthresh=0.1)
            axes.yaxis.set_major_formatter("{x:g}")
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return figure


_COLUMNS = {  # heading: key, factor, format
    "Cost": ("cost", 1, ",.1f"),
    "vs exact %": ("above_exact", 100, "+.2f"),
    "UR days %": ("unstable_days", 100, ".1f"),
    "UR hours %": ("unstable_hours", 100, ".2f"),
    "SR %": ("stabilized", 100, ".1f"),
    "DR %": ("destabilized", 100, ".2f"),
    "OR %": ("overreaction", 100, ".2f"),
    "Params": ("parameters", 1, ","),
    "Binaries": ("binaries", 1, ",.0f"),
    "Time s": ("seconds", 1, ".2f"),
    "Gap %": ("worst_gap", 100, ".2f"),
}


def describe(metrics: Record) -> str:
    """The tables and the choice, as Markdown."""
    rows, days = metrics["rows"], len(metrics["days"])
    operating = [
        [
            name,
            *(_cell(row[key], *form) for key, *form in _COLUMNS.values()),
            f"{row['statuses'].get('optimal', 0)}/{days}",
        ]
        for name, row in rows.items()
    ]
    predictive = [
        [name, *(_rates(rates) for rates in row["predictive"].values())]
        for name, row in rows.items()
        if "predictive" in row
    ]
    parts = [
        f"Means over {days} day{'s' * (days != 1)}, at a gSCR limit of {metrics['gscr_limit']:g}. "
        "Gap is the worst day's.",
        format_table(["Model", *_COLUMNS, "Optimal"], operating),
    ]
    if predictive:
        parts += [
            "Accuracy / true-positive rate / false-positive rate, in %. Unstable is positive.",
            format_table(["Assessor", "Training points (in-sample)", "Hours of the basic row"], predictive),
        ]
    return "\n\n".join([*parts, "\n".join(f"- {note}" for note in _notes(metrics))]) + "\n"


def _notes(metrics: Record) -> list[str]:
    selection = metrics["selection"]
    notes = [f"{day} is left out: {error}" for day, error in metrics["skipped_days"].items()]
    for name, row in metrics["rows"].items():
        failures = [
            f"{count} {status}"
            for status, count in row["statuses"].items()
            if status not in ("optimal", "best_found")
        ]
        if failures:
            notes.append(
                f"{name} has days without a schedule ({', '.join(failures)}), so it has no mean cost."
            )
    if metrics["in_sample_days"]:
        notes.append(f"In-sample: {len(metrics['in_sample_days'])} of these days seeded the training data.")
    if not metrics["rows"][BASIC]["unstable_hours"]:
        notes.append(
            "No hour is unstable even without a constraint, so these days do not test the assessors."
        )
    notes.append(
        "Stable schedules cheaper than the exact row's beyond its gap: "
        f"{metrics['stable_days_cheaper_than_exact']}."
    )
    notes += [f"Rejected {name}: {reason}." for name, reason in selection["rejected"].items()]
    if selection["chosen"]:
        return [*notes, f"Selected {selection['chosen']}: the cheapest assessor within the limits."]
    return [*notes, "No assessor meets the limits."]


def _cell(value: float, factor: Any, form: Any) -> str:
    return "-" if math.isnan(value) else format(factor * value, form)


def _rates(rates: dict[str, float | None] | None) -> str:
    return (
        " / ".join(_cell(math.nan if x is None else x, 100, ".1f") for x in rates.values()) if rates else "-"
    )
