"""The paper's four stability regions (Fig. 8), filled with the hours of plain unit commitment."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from lapso_torch.grid import load_grid
from lapso_torch.grid.tables import Flags, Floats
from lapso_torch.stability import Assessor, gscr
from lapso_torch.studies.reproduce import paper
from lapso_torch.studies.reproduce.finished import Run
from lapso_torch.studies.reproduce.panels import panel
from lapso_torch.studies.reproduce.report.page import pictures, table
from lapso_torch.studies.results import read_results

_REGIONS = {  # whether stable, whether accepted, colour
    "R1": (True, True, "#0072B2"),
    "R2": (False, True, "#D55E00"),
    "R3": (False, False, "#777777"),
    "R4": (True, False, "#E69F00"),
}
_DRAWN = ("LgR", "cLgR", paper.SCO_CHOICE)
_WIDTH = 2  # times the limit: gSCR has no upper end


def section(run: Run) -> Iterator[str]:
    config, limit = run.config, run.config.gscr_limit
    if not config.candidates:
        return
    days = [read_results(run.path / f"days/{day}/basic.json") for day in run.metrics["days"]]
    hours = [np.concatenate([day[key] for day in days]) for key in ("on", "net_renewable")]
    strength = gscr(load_grid(config.grid).scale_renewables(config.operation.renewable_scale), *hours).numpy()
    scores = {
        name: Assessor.load(run.path / f"assessors/{name}.json").logits(*hours) + config.margin
        for name in config.candidates
    }
    drawn = [name for name in _DRAWN if name in scores] or list(scores)[:3]
    yield pictures(
        "The four stability regions (Fig. 8)",
        "The paper sketches them; here each point is an hour of the basic schedules. R1: stable and "
        "accepted. R2: unstable but accepted. R3: unstable and rejected. R4: stable but rejected. Hours "
        f"with a gSCR above {_WIDTH * limit:g}, such as nights, are counted and not drawn.",
        [_plot(name, strength, scores[name], limit) for name in drawn],
        narrow=True,
    )
    yield table(
        "Hours in each region",
        f"Of the {len(strength):,} hours of the basic schedules. OR is R4 / (R1 + R4).",
        ["Assessor", *_REGIONS],
        [
            [name, *(f"{inside.sum():,}" for inside in regions(strength, score, limit).values())]
            for name, score in scores.items()
        ],
    )


def regions(strength: Floats, score: Floats, limit: float) -> dict[str, Flags]:
    """Which hours lie in each region. An assessor accepts a score of 0 or less."""
    return {
        name: ((strength >= limit) == stable) & ((score <= 0) == accepted)
        for name, (stable, accepted, _) in _REGIONS.items()
    }


def _plot(name: str, strength: Floats, score: Floats, limit: float) -> Figure:
    figure, axes = panel(name, narrow=True)
    shown = strength <= _WIDTH * limit
    for region, inside in regions(strength, score, limit).items():
        stable, accepted, colour = _REGIONS[region]
        axes.scatter(strength[inside & shown], score[inside & shown], 12, colour, alpha=0.7, linewidths=0)
        axes.text(
            0.98 if stable else 0.02,
            0.02 if accepted else 0.98,
            f"{region}: {inside.sum():,} h",
            color=colour,
            fontweight="bold",
            ha="right" if stable else "left",
            va="bottom" if accepted else "top",
            transform=axes.transAxes,
        )
    axes.axvline(limit, color="0.3", linewidth=0.8)
    axes.axhline(0, color="0.3", linewidth=0.8)
    reach = 1.3 * np.abs(score[shown]).max(initial=1)
    axes.set(xlim=(0, _WIDTH * limit), ylim=(-reach, reach))
    axes.set(xlabel="True gSCR (stable to the right)", ylabel="Logit (rejected above 0)")
    return figure
