"""The tables of a stability study."""

import math
from typing import Any

from lapso_torch.formats.tables import format_table, markdown_text
from lapso_torch.studies.sco.config import BASIC
from lapso_torch.studies.sco.days import Record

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
    return "\n\n".join([*parts, "\n".join(f"- {markdown_text(note)}" for note in _notes(metrics))]) + "\n"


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
    if stopped := [name for name, row in metrics["rows"].items() if "best_found" in row["statuses"]]:
        notes.append(
            f"The time limit stopped {', '.join(stopped)} short of the gap, so costs compare only roughly. "
            "Resume with a higher solver.time_limit."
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
