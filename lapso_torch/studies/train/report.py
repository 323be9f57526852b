"""The text and the plots of a training run."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure

from lapso_torch.diagnostics.metrics import LABELS, Score, metrics_table
from lapso_torch.diagnostics.plots import plot_cost_against_error, plot_regret, plot_week
from lapso_torch.formats.tables import format_table, markdown_text
from lapso_torch.studies.results import ResultFolder
from lapso_torch.studies.train.setting import Setting
from lapso_torch.training import ForecastTask

FILES = _TABLE, _PLOT, _WEEK = "metrics.md", "cost_against_error.png", "week.png"


def describe_task(task: ForecastTask) -> list[str]:
    """Return lines that name the features and count the hours, including any that no sample uses."""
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
    saving: Mapping[str, Any],
    unstable: Mapping[str, Mapping[str, float]] | None = None,
) -> str:
    """Save the table and the plots of the test hours, and return the table's text."""
    title = f"{setting.grid.name}, {len(task.hours('test')):,} held-out test hours"
    table = metrics_table({name: score.summary() for name, score in scores.items()})
    if unstable:
        rows = [
            [LABELS[name], *(f"{100 * rate:.2f}" for rate in rates.values())]
            for name, rates in unstable.items()
        ]
        table += "\n\n" + format_table(["Hours below the gSCR limit", "DP-UR %", "RD-UR %"], rows)
    text = f"{markdown_text(title)}\n\n{table}\n\n{textwrap.fill(headline(saving), 100)}"
    folder.write_text(_TABLE, text + "\n")

    figure = Figure(figsize=(11, 4.5), layout="constrained")
    figure.suptitle(title, parse_math=False)
    points, bars = figure.subplots(1, 2, width_ratios=(3, 2))
    plot_cost_against_error({name: scores[name] for name in ("abf", "obf")}, points)
    plot_regret({name: score for name, score in scores.items() if name != "oracle"}, bars)
    folder.write_figure(_PLOT, figure)
    folder.write_figure(_WEEK, week_figure(setting.grid.name, task, scores, saving["baseline"]))
    return text


def week_figure(title: str, task: ForecastTask, scores: Mapping[str, Score], baseline: str) -> Figure:
    """Draw OBF against `baseline` in a typical test week."""
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    figure.suptitle(f"{title}, the held-out week with the median saving", parse_math=False)
    shown = {name: scores[name] for name in (baseline, "obf")}
    axes = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    plot_week(shown, task.test.y, task.targets, task.hours("test"), axes=axes)
    return figure


def headline(saving: Mapping[str, Any]) -> str:
    """State the saving and whether it is within noise, from the figures of `saving_over_baselines`."""
    mean, low, high, weeks = (saving[key] for key in ("mean", "low", "high", "weeks"))
    share = "" if math.isnan(saving["share"]) else f", or {abs(saving['share']):.1%} of its regret"
    claim = (
        f"OBF costs {abs(mean):,.2f} an hour {'less' if mean >= 0 else 'more'} than the best baseline "
        f"({LABELS[saving['baseline']]}){share}."
    )
    if math.isnan(low):
        return f"{claim} That may be noise: an interval needs test hours in five weeks, not {weeks}."
    interval = f"The saving's 95% interval over {weeks} weeks is {low:z,.2f} to {high:z,.2f}"
    if saving["within_noise"]:
        return f"{claim} {interval}, so the difference is within noise."
    return f"{claim} {interval}, so cost training {'paid' if mean > 0 else 'did harm'} here."
