"""Plots of scored forecasts. Each draws on the axes it is given, or on new ones, and returns them."""

from collections.abc import Mapping

from matplotlib.axes import Axes

from lapso_torch.diagnostics.metrics import LABELS, Score

# Colours that colour-blind readers can tell apart (Okabe and Ito), fixed so that figures agree.
COLOURS = {"day_ahead": "#999999", "abf": "#E69F00", "scaled": "#009E73", "obf": "#0072B2"}


def plot_cost_against_error(scores: Mapping[str, Score], axes: Axes | None = None) -> Axes:
    """A point for each sample: its regret against the forecast's error, summed over sites."""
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
    """A bar for each forecast: its mean regret, with its RMSE beside its name."""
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


def _label(name: str) -> str:
    # Matplotlib reads text between dollar signs as mathematics, and hides labels that start with "_".
    label = LABELS.get(name, name).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


def _or_new(axes: Axes | None) -> Axes:
    if axes is not None:
        return axes
    from matplotlib import pyplot  # only here, since it starts a window system

    return pyplot.subplots(layout="constrained")[1]
