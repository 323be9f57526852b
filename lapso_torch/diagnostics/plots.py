"""Plots of the diagnostics. Each draws on the axes it is given, or on new ones, and returns them."""

import textwrap
from collections.abc import Mapping, Sequence
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from torch import Tensor

from lapso_torch.diagnostics.alignment import Alignment, AlignmentMatrix
from lapso_torch.diagnostics.ensemble import CostDistribution
from lapso_torch.diagnostics.intervals import weeks_of
from lapso_torch.diagnostics.metrics import LABELS, Score
from lapso_torch.diagnostics.stress import StressTest
from lapso_torch.errors import InputError
from lapso_torch.operations import Actuals
from lapso_torch.training.targets import Targets

__all__ = [
    "plot_alignment_matrix",
    "plot_cosines",
    "plot_cost_against_error",
    "plot_cost_distribution",
    "plot_regret",
    "plot_seasonal_cost",
    "plot_week",
    "plot_worst_case",
]

# Colours that colour-blind readers can tell apart (Okabe and Ito), fixed so that figures agree.
COLOURS = {
    "day_ahead": "#999999",
    "day_ahead_scaled": "#666666",
    "abf": "#E69F00",
    "scaled": "#009E73",
    "reserve_rule": "#56B4E9",
    "quantile": "#D55E00",
    "obf": "#0072B2",
}
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")

_QUARTERS = ("Jan–Mar", "Apr–Jun", "Jul–Sep", "Oct–Dec")
_SOURCES = {"nominal": "Nominal", "input": "Worst input", "load": "Worst load", "both": "Worst of both"}


def plot_cost_against_error(scores: Mapping[str, Score], axes: Axes | None = None) -> Axes:
    """Draw a point for each sample: its regret against the forecast's error, summed over sites.

    Args:
        scores: by name, from `score_forecasts`.
        axes: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    axes = _or_new(axes)
    for name, score in scores.items():
        error = score.error.sum(-1).reshape(len(score.cost), -1).mean(1)
        label = f"{_label(name)}: mean {float(score.regret.mean()):,.1f}"
        size = 10 if len(error) > 300 else 24
        axes.scatter(error, score.regret, size, COLOURS.get(name), alpha=0.55, linewidths=0, label=label)
    axes.axvline(0, color="0.85", linewidth=0.8, zorder=0)
    axes.set_xlabel("Forecast less actual, all sites (MW)")
    axes.set_ylabel("Cost above the perfect forecast's (per hour)")
    axes.legend(loc="upper left", frameon=False, markerscale=1.8)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def plot_regret(scores: Mapping[str, Score], axes: Axes | None = None) -> Axes:
    """Draw a bar for each forecast's mean regret, with its RMSE beside its name.

    Args:
        scores: by name, from `score_forecasts`.
        axes: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    axes = _or_new(axes)
    summaries = {name: score.summary() for name, score in scores.items()}
    bars = axes.barh(
        [f"{_label(name)}\nRMSE {summary['rmse']:,.2f} MW" for name, summary in summaries.items()],
        [summary["regret"] for summary in summaries.values()],
        height=0.6,
        color=[COLOURS.get(name, "#CC79A7") for name in summaries],
    )
    axes.bar_label(bars, fmt="{:,.1f}", padding=3)
    axes.invert_yaxis()
    axes.margins(x=0.2)
    axes.set_xlabel("Mean cost above the perfect forecast's (per hour)")
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def plot_seasonal_cost(scores: Mapping[str, Score], time: pd.DatetimeIndex, axes: Axes | None = None) -> Axes:
    """Draw each forecast's regret by quarter of the year, in percent of the perfect forecast's cost.

    Args:
        scores: by name, from `score_forecasts`.
        time: each sample's hour, or every hour of every sample.
        axes: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: if `time` does not match the samples.
    """
    axes = _or_new(axes)
    scores = {name: score for name, score in scores.items() if name != "oracle"}
    samples = len(next(iter(scores.values())).cost) if scores else 0
    if not samples or not len(time) or len(time) % samples:
        raise InputError(
            f"Give scores, and an hour for each of their {samples} samples; not {len(time)} hours."
        )
    quarter = np.asarray(time.quarter)[:: len(time) // samples]
    groups = {number: quarter == number for number in np.unique(quarter)}
    shares = {}
    for name, score in scores.items():
        regret, perfect = score.regret.numpy(force=True), (score.cost - score.regret).numpy(force=True)
        shares[name] = [
            100 * np.nanmean(regret[rows]) / abs(np.nanmean(perfect[rows])) for rows in groups.values()
        ]
    hours = len(time) // samples
    ticks = [f"{_QUARTERS[number - 1]}\n{hours * rows.sum():,} h" for number, rows in groups.items()]
    grouped_bars(axes, ticks, shares, "{:,.1f}")
    axes.set_ylabel("Cost above the perfect forecast's (%)")
    return axes


def plot_week(
    scores: Mapping[str, Score],
    y: Actuals,
    targets: Targets,
    time: pd.DatetimeIndex,
    week: int | None = None,
    axes: Sequence[Axes] | None = None,
) -> Sequence[Axes]:
    """Draw one week: the actual total, the forecasts and their reserve bands; and below, the hourly saving.

    Args:
        scores: two or more. The saving is that of the last over the one before it.
        y: the outcomes on which they were scored.
        targets: what the forecasts' columns are.
        time: every hour of every sample.
        week: counted from the first of `time`. By default it is the week with the median saving.
        axes: two axes to draw on; by default those of a new figure.

    Returns:
        The two axes.

    Raises:
        InputError: if there are fewer than two scores, or no sample lies in that week.
    """
    if len(scores) < 2:
        raise InputError("Give at least two scores: the baseline, and then the forecast to compare with it.")
    *_, baseline, chosen = scores
    saving = (scores[baseline].cost - scores[chosen].cost).numpy(force=True)
    hours, weeks = len(time) // len(saving), weeks_of(time, len(saving))
    saving, weeks = saving.repeat(hours), weeks.repeat(hours)
    if week is None:
        by_week = pd.Series(saving).groupby(weeks).agg(["mean", "size"])
        whole = by_week[by_week["size"] >= 0.9 * by_week["size"].max()].sort_values("mean")
        week = whole.index[(len(whole) - 1) // 2]
    if not (rows := weeks == week).any():
        raise InputError(f"No sample lies in week {week}. Choose among {np.unique(weeks).tolist()}.")
    if axes is None:
        from matplotlib import pyplot  # only here, since it starts a window system

        axes = pyplot.subplots(2, sharex=True, height_ratios=(2, 1), layout="constrained")[1]
    (power, money), sites, shown = axes, targets.sites, time[rows].tz_localize(None)

    # Load counts against output, so that upward reserve always covers the lower part of a band.
    signs = np.array([-1.0 if kind == "load" else 1.0 for kind in sites.kinds])
    actual = (sites.select(y).numpy(force=True) @ signs).ravel()[rows]
    for (name, score), spare in zip(scores.items(), cycle(PALETTE)):
        forecast = actual + (score.error.numpy(force=True) @ signs).ravel()[rows]
        colour = COLOURS.get(name, spare)
        power.plot(shown, forecast, color=colour, linewidth=1.2, label=_label(name))
        if score.requirements is not None and name in (baseline, chosen):
            up, down = score.requirements.numpy(force=True).reshape(-1, 2)[rows].T
            band = forecast - up, forecast + down
            power.fill_between(shown, *band, color=colour, alpha=0.16, linewidth=0, label="Its reserve band")
    power.plot(shown, actual, color="black", linewidth=1.4, label="Actual")
    power.set_ylabel("Output less load (MW)" if sites.has_load else "Output, all sites (MW)")
    _legend_above(power, columns=6)

    colours = [COLOURS["obf" if value >= 0 else "quantile"] for value in saving[rows]]
    money.bar(shown, saving[rows], pd.Timedelta(hours=1), color=colours)
    money.axhline(0, color="0.6", linewidth=0.8)
    money.set_ylabel("Saved (+) or lost (−)\nper hour")
    title = f"{_label(chosen)} against {_label(baseline)}: mean {saving[rows].mean():+,.1f} an hour"
    money.set_title(title, loc="left", fontsize="medium")
    money.xaxis.set_major_formatter(ConciseDateFormatter(money.xaxis.get_major_locator()))
    money.spines[["top", "right"]].set_visible(False)
    return axes


def plot_cosines(alignments: Alignment | AlignmentMatrix, axes: Axes | None = None) -> Axes:
    """Draw a histogram of the per-sample cosines.

    Args:
        alignments: one alignment, or a matrix, of which each pair is drawn.
        axes: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    axes = _or_new(axes)
    if isinstance(alignments, Alignment):
        pairs = {"Cosines": alignments}
    else:
        pairs = {f"{_label(a)} vs {_label(b)}": pair for (a, b), pair in alignments.pairs().items()}
    edges = np.linspace(-1, 1, 21)
    for (name, pair), colour in zip(pairs.items(), cycle(PALETTE)):
        share = 100 * np.histogram(pair.cosine[~pair.cosine.isnan()], edges)[0] / max(pair.count, 1)
        mean = f"mean {pair.mean:z.2f}" if pair.count else "no mean"
        label = f"{name}: {mean}, {pair.count:,} of {len(pair.cosine):,} samples"
        axes.stairs(share, edges, fill=True, color=colour, alpha=0.15)
        axes.stairs(share, edges, color=colour, linewidth=1.6, label=label)
    axes.set_xticks(np.linspace(-1, 1, 5))
    axes.set_xlabel("Cosine between the gradients (−1 opposed, 1 aligned)")
    axes.set_ylabel("Share of samples (%)")
    axes.legend(loc="upper left", fontsize="small", edgecolor="none")
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def plot_alignment_matrix(matrix: AlignmentMatrix, axes: Axes | None = None) -> Axes:
    """Draw the mean cosine of every two objectives, as a heat map.

    Args:
        matrix: from `alignment_matrix`.
        axes: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    axes = _or_new(axes)
    means, labels = matrix.mean.numpy(), [_wrapped(name) for name in matrix.names]
    image = axes.imshow(means, cmap="RdBu", vmin=-1, vmax=1)
    for (row, column), mean in np.ndenumerate(means):
        text = "n/a" if np.isnan(mean) else f"{mean:z.2f}"
        axes.text(column, row, text, ha="center", va="center", color="white" if abs(mean) > 0.6 else "black")
    axes.set_xticks(range(len(labels)), labels, rotation=30, ha="right", rotation_mode="anchor")
    axes.set_yticks(range(len(labels)), labels)
    axes.spines[:].set_visible(False)
    axes.figure.colorbar(image, ax=axes, label="Mean cosine", shrink=0.85)
    return axes


def plot_worst_case(tests: Mapping[str, StressTest], axes: Axes | None = None) -> Axes:
    """Draw each forecaster's mean cost: the nominal one, and the worst found for each source of error.

    Args:
        tests: the results of `stress_test`, by the forecaster's name.
        axes: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    axes = _or_new(axes)
    cases = {name: {"nominal": test.nominal, **test.by_source} for name, test in tests.items()}
    sources = [source for source in _SOURCES if any(source in costs for costs in cases.values())]
    means = {
        name: [float(costs[source].nanmean()) if source in costs else np.nan for source in sources]
        for name, costs in cases.items()
    }
    grouped_bars(axes, [_SOURCES[source] for source in sources], means, "{:,.0f}")
    axes.set_ylabel("Mean cost (per sample)")
    return axes


def plot_cost_distribution(
    distribution: CostDistribution, realized: Tensor | None = None, axes: Axes | None = None
) -> Axes:
    """Draw each sample's expected cost, its 90% range, and the model's part in that range.

    Args:
        distribution: from `Ensemble.cost_distribution`.
        realized: the costs that were really paid, (samples,), which are drawn as points.
        axes: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    axes = _or_new(axes)
    mean, model = (part.numpy(force=True) for part in (distribution.mean, distribution.model_variance.sqrt()))
    samples, (low, high) = np.arange(len(mean)), (end.numpy(force=True) for end in distribution.interval(0.9))
    blue, orange = PALETTE[:2]
    axes.fill_between(samples, low, high, color=blue, alpha=0.2, linewidth=0, label="90% of outcomes")
    axes.fill_between(
        samples,
        mean - model,
        mean + model,
        color=orange,
        linewidth=0,
        label="Model part, ±1 standard deviation",
    )
    axes.plot(samples, mean, color=blue, linewidth=1, label="Expected")
    if realized is not None:
        axes.plot(samples, realized.numpy(force=True), "k.", markersize=4, label="Realized")
    axes.set_xlabel("Sample")
    axes.set_ylabel("Cost (per sample)")
    _legend_above(axes, columns=2)
    return axes


def grouped_bars(axes: Axes, ticks: Sequence[str], heights: Mapping[str, Sequence[float]], form: str) -> None:
    """Draw a bar for each name in `heights` at each tick, labelled by the format string `form`."""
    width = 0.8 / max(len(heights), 1)
    taken = {COLOURS.get(name) for name in heights}
    spare = cycle([colour for colour in PALETTE if colour not in taken])
    for place, (name, values) in enumerate(heights.items()):
        middles = np.arange(len(ticks)) + (place + 0.5) * width - 0.4
        colour = COLOURS.get(name) or next(spare)
        bars = axes.bar(
            middles, np.nan_to_num(values, posinf=0, neginf=0), width, color=colour, label=_label(name)
        )
        labels = ["" if np.isnan(value) else form.format(value) for value in values]
        axes.bar_label(bars, labels, padding=2, fontsize="small", rotation=90 * (len(heights) > 3))
    axes.set_xticks(range(len(ticks)), ticks)
    axes.margins(y=0.12)
    _legend_above(axes, columns=3 if all(len(_label(name)) < 20 for name in heights) else 1)


def _legend_above(axes: Axes, columns: int) -> None:
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False)
    axes.spines[["top", "right"]].set_visible(False)


def _wrapped(name: str) -> str:
    return textwrap.fill(_label(name), 28)


def _label(name: str) -> str:
    # Matplotlib reads text between dollar signs as mathematics, and hides labels that start with "_".
    label = LABELS.get(name, name).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


def _or_new(axes: Axes | None) -> Axes:
    if axes is not None:
        return axes
    from matplotlib import pyplot  # only here, since it starts a window system

    return pyplot.subplots(layout="constrained")[1]
