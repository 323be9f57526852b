"""What the two sections on unit commitment share: their columns, and how their solves ended."""

from collections.abc import Sequence

from lapso_torch.studies.reproduce.finished import Run
from lapso_torch.studies.reproduce.report.findings import Rows
from lapso_torch.studies.reproduce.report.page import Beside, Words, number

COLUMNS = {  # key: heading, decimals, factor
    "cost": ("Cost a day", 0, 1),
    "unstable_days": ("UR %", 2, 100),
    "stabilized": ("SR %", 2, 100),
    "destabilized": ("DR %", 2, 100),
    "overreaction": ("OR %", 2, 100),
    "parameters": ("Parameters", 0, 1),
    "binaries": ("Binaries", 0, 1),
    "seconds": ("Time, s", 2, 1),
}


def cells(keys: Sequence[str], ours: Rows, printed: Rows) -> list[Beside]:
    return [Beside(*(number(row.get(key), *COLUMNS[key][1:]) for row in (ours, printed))) for key in keys]


def solved(row: Rows) -> bool:
    """Whether every day reached the gap. The paper's rows have no statuses, and count as solved."""
    return set(row.get("statuses", ())) <= {"optimal"}


def solves(row: Rows, *, gap: bool = True) -> Words:
    """How a row's solves ended, by default with the gap of any that the time limit stopped."""
    reached = "gap unknown" if row["worst_gap"] is None else f"gap ≤ {row['worst_gap']:.1%}"
    stopped = f"stopped, {reached}" if gap else "stopped"
    words = {"optimal": "solved", "best_found": stopped, "no_solution": "without a schedule"}
    return Words(
        "; ".join(f"{n} {words.get(key, key.replace('_', ' '))}" for key, n in row["statuses"].items())
    )


def premium(rows: Rows, model: str) -> float | None:
    """A model's cost above that of plain unit commitment, in percent."""
    cost = rows[model]["cost"]
    return None if cost is None else 100 * (cost / rows["basic"]["cost"] - 1)


def caveats(run: Run) -> str:
    text = ""
    if seen := run.metrics["in_sample_days"]:
        text += f" In-sample: {len(seen)} of the days of {run.config.grid} seeded the training data."
    if skipped := run.metrics["skipped_days"]:
        text += f" Left out of {run.config.grid}, for lack of a basic schedule: {', '.join(skipped)}."
    return text
