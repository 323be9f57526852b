"""The plots of a stability study."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lapso_torch.grid.tables import Floats
from lapso_torch.studies.sco.config import BASIC, EXACT
from lapso_torch.studies.sco.days import Record


def figures(metrics: Record, ratios: dict[str, Floats]) -> dict[str, Figure]:
    """By file name. `ratios` is each row's gSCR, (days, hours)."""
    styles: dict[str, dict[str, Any]] = {BASIC: {"color": "0.6", "marker": "x"}}
    for number, name in enumerate(row for row in ratios if row not in (BASIC, EXACT)):
        styles[name] = {"color": f"C{number}", "marker": "os^vDP<>"[number % 8]}
    styles[EXACT] = {"color": "black", "marker": "*"}
    return {
        "tradeoffs.png": _plot_tradeoffs(metrics["rows"], styles),
        "gscr.png": _plot_gscr(ratios, metrics["gscr_limit"], styles),
    }


def _plot_gscr(by_row: dict[str, Floats], limit: float, styles: dict[str, dict[str, Any]]) -> Figure:
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    for row, ratios in by_row.items():
        ordered = np.sort(ratios[~np.isnan(ratios)])
        shares = 100 * np.arange(1, ordered.size + 1) / max(ordered.size, 1)
        shown = ordered <= 2 * limit
        axes.plot(shares[shown], ordered[shown], color=styles[row]["color"], linewidth=1.3, label=row)
    lowest = np.nanmin([*(np.nanmin(x, initial=limit) for x in by_row.values())])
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
