"""What a training run says and draws."""

import math
import textwrap
from collections.abc import Mapping

from matplotlib.figure import Figure

from lapso_torch.diagnostics.metrics import LABELS, Score, metrics_table
from lapso_torch.diagnostics.plots import plot_cost_against_error, plot_regret
from lapso_torch.formats.tables import format_table, markdown_text
from lapso_torch.studies.results import ResultFolder
from lapso_torch.studies.train.scores import gap_closed
from lapso_torch.studies.train.setting import Setting
from lapso_torch.training import ForecastTask

FILES = _TABLE, _PLOT = "metrics.md", "cost_against_error.png"


def describe_task(task: ForecastTask) -> list[str]:
    """Lines that name the features and count the hours, including any that no sample uses."""
    spec = task.features
    inputs = [*spec.columns, *spec.totals, *spec.calendar]
    listed = ", ".join(inputs if len(inputs) <= 12 else [*inputs[:6], f"and {len(inputs) - 6} more"])
    train, validation, test = (len(task.hours(part)) for part in task.split._fields)
    unused = len(task.time) - train - validation - test
    return [
        textwrap.fill(f"Features  {len(spec.names)}, from {listed}", 100, subsequent_indent=" " * 10),
        f"Hours     {train:,} train, {validation:,} validate, {test:,} test"
        + (f"; {unused:,} left out for lack of a whole window or of lagged features" if unused else ""),
    ]


def write(
    folder: ResultFolder,
    setting: Setting,
    task: ForecastTask,
    scores: Mapping[str, Score],
    unstable: Mapping[str, Mapping[str, float]] | None = None,
) -> str:
    """Save the table and the plot of the test hours, and return the table's text."""
    title = f"{setting.grid.name}, {len(task.hours('test')):,} held-out test hours"
    table = metrics_table({name: score.summary() for name, score in scores.items()})
    if unstable:
        rows = [
            [LABELS[name], *(f"{100 * rate:.2f}" for rate in rates.values())]
            for name, rates in unstable.items()
        ]
        table += "\n\n" + format_table(["Hours below the gSCR limit", "DP-UR %", "RD-UR %"], rows)
    text = f"{markdown_text(title)}\n\n{table}\n\n{_verdict(scores)}"
    folder.write_text(_TABLE, text + "\n")

    figure = Figure(figsize=(11, 4.5), layout="constrained")
    figure.suptitle(title, parse_math=False)
    points, bars = figure.subplots(1, 2, width_ratios=(3, 2))
    plot_cost_against_error({name: scores[name] for name in ("abf", "obf")}, points)
    plot_regret({name: score for name, score in scores.items() if name != "oracle"}, bars)
    folder.write_figure(_PLOT, figure)
    return text


def _verdict(scores: Mapping[str, Score]) -> str:
    abf, obf = (float(scores[name].cost.mean()) for name in ("abf", "obf"))
    share = f" ({abs(1 - obf / abf):.1%})" if abf > 0 else ""
    if obf > abf:
        return (
            f"OBF costs {obf - abf:,.2f} an hour{share} more than ABF on these hours, so cost training did "
            "not help here.\nMore data, or obf.layers=last, may curb overfitting."
        )
    saving = f"OBF costs {abf - obf:,.2f} an hour{share} less than ABF."
    if math.isnan(closed := gap_closed(scores, "obf")):
        return saving
    return (
        f"{saving}\nThat closes {closed:.0%} of the gap to the perfect forecast; "
        f"the best constant closes {gap_closed(scores, 'scaled'):.0%}."
    )
