"""The report's sections on stability-constrained commitment."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lapso_torch.diagnostics.plots import _OTHER_COLOURS, grouped_bars
from lapso_torch.grid import assign_profiles, load_grid
from lapso_torch.operations import UnitCommitment
from lapso_torch.stability import Assessor
from lapso_torch.studies.reproduce import paper
from lapso_torch.studies.reproduce.config import NETWORKS
from lapso_torch.studies.reproduce.page import (
    Beside,
    Run,
    bullets,
    heading,
    number,
    paragraph,
    picture,
    table,
)
from lapso_torch.studies.sco.days import HOURS

_COLUMNS = {  # key: heading, decimals, factor; in the order of the paper's table
    "cost": ("Cost a day", 0, 1),
    "unstable_days": ("UR %", 2, 100),
    "stabilized": ("SR %", 2, 100),
    "destabilized": ("DR %", 2, 100),
    "overreaction": ("OR %", 2, 100),
    "parameters": ("Parameters", 0, 1),
    "binaries": ("Binaries", 0, 1),
    "seconds": ("Time, s", 2, 1),
}
_SCALE_COLUMNS = ("stabilized", "binaries", "seconds")


def sco_section(run: Run) -> Iterator[str]:
    rows, chosen = run.metrics["rows"], run.metrics["selection"]["chosen"]
    yield heading("Stability-constrained commitment, 14 buses")
    yield paragraph("The paper solves 365 days with MOSEK, to a gap of 0.1%. Ours:")
    yield bullets([_setting(run)])
    yield table(
        "Means a day. UR: days with an unstable hour. SR: unstable hours made stable. DR: stable hours made "
        "unstable. OR: stable hours that the assessor rejects. The input-convex network (ICNN) and the exact "
        "gSCR cuts are not in the paper. We give no binary to a unit whose sign the bounds settle.",
        ["Model", *(title for title, *_ in _COLUMNS.values()), "Solves"],
        [
            [name, *_cells(row, list(_COLUMNS), paper.SCO.get(name)), solves(row)]
            for name, row in rows.items()
        ],
    )
    yield paragraph(
        f"The cheapest assessor within our limits: {chosen or 'none'}. The paper favours {paper.SCO_CHOICE}."
    )
    yield picture(
        "Cost against instability and overreaction, and time against binaries. In the paper, cost rises with "
        "overreaction and time with binaries.",
        run.path / "tradeoffs.png",
    )
    yield picture("The true gSCR of each model's hours. The paper has no such figure.", run.path / "gscr.png")


def sco_scale_section(runs: dict[str, Run]) -> Iterator[str]:
    """`runs` go by grid."""
    yield heading("Appendix: stability constraints on larger grids")
    yield paragraph(
        "The paper solves five random days with Gurobi, for up to 3,600 s each, and trains on 78,840 "
        "actively sampled points. Our gSCR limit is raised where 2.5 would hardly bind. Ours:"
    )
    yield bullets(f"{grid}: {_setting(run)}" for grid, run in runs.items())
    yield from _size_tables(runs)
    yield table(
        "Means a day. A time at the limit is not a time to solve: read it with its gap. SR is blank where no "
        "hour was unstable or there is no schedule. The paper's table leaves out 57 buses.",
        ["Grid and model", *(_COLUMNS[key][0] for key in _SCALE_COLUMNS), "Unstable hours %", "Solves"],
        [
            [
                f"{grid} {name}",
                *_cells(row, _SCALE_COLUMNS, paper.SCO_SCALE.get((grid, name))),
                number(row["unstable_hours"], 1, 100),
                solves(row),
            ]
            for grid, run in runs.items()
            for name, row in run.metrics["rows"].items()
        ],
    )
    yield picture(
        "Time by grid and model, which the paper draws in three dimensions.",
        _plot_times(runs),
    )
    yield picture("Time against binaries on each grid.", _plot_time_against_binaries(runs))


def solves(row: dict[str, Any]) -> str:
    """How a row's solves ended, with the gap of any that the time limit stopped."""
    words = {"best_found": f"stopped at a gap of up to {number(row['worst_gap'], 2, 100)}%"}
    if row["worst_gap"] is None:
        words["best_found"] = "stopped, gap unknown"
    return ", ".join(
        f"{n} {words.get(status, status.replace('_', ' '))}" for status, n in row["statuses"].items()
    )


def _setting(run: Run) -> str:
    config, solver, metrics = run.config, run.config.solver, run.metrics
    limit = f"{solver.time_limit:g} s" if solver.time_limit else "no limit"
    points = "enumerated points"
    if config.sampling.method == "active":
        points = f"points sampled actively from up to {config.sampling.seed_days} days"
    text = (
        f"{len(metrics['days'])} day(s) with {solver.name}, to a gap of {100 * solver.gap:g}% and with "
        f"{limit} a solve; a gSCR limit of {config.gscr_limit:g}; renewables scaled by "
        f"{config.operation.renewable_scale:g}; assessors trained on {points}."
    )
    if seen := metrics["in_sample_days"]:
        text += f" In-sample: {len(seen)} of the days seeded the training data."
    if skipped := metrics["skipped_days"]:
        text += f" Left out, for lack of a basic schedule: {', '.join(skipped)}."
    return text


def _cells(row: dict[str, Any], keys: Sequence[str], printed: Sequence[float | None] | None) -> list[Beside]:
    return [
        Beside(number(row[key], *_COLUMNS[key][1:]), number(theirs, _COLUMNS[key][1]))
        for key, theirs in zip(keys, printed or [None] * len(keys), strict=True)
    ]


def _size_tables(runs: dict[str, Run]) -> Iterator[str]:
    problems, networks = [], []
    for name, run in runs.items():
        operation = run.config.operation
        grid = load_grid(name, costs=operation.costs)
        uc = UnitCommitment(
            grid, operation.line_limits, reserve=operation.reserve, min_times=operation.min_times
        )
        year, units, plants = assign_profiles(grid), len(grid.generators), len(grid.renewables)
        problem = uc.formulate(year.renewable[:HOURS], year.load[:HOURS]).problem
        variables = sum(x.size for x in problem.variables())
        binaries = sum(x.size for x in problem.variables() if x.attributes["boolean"])
        sizes = [
            units,
            len(grid.branches),
            plants,
            variables,
            binaries,
            sum(c.size for c in problem.constraints),
        ]
        problems.append(_counts(name, sizes, paper.PROBLEM_SIZES[name]))
        sizes = [Assessor(units, plants, hidden).parameter_count for hidden in NETWORKS.values()]
        networks.append(_counts(name, sizes, paper.NETWORK_SIZES[name]))
    yield table(
        "The size of a day's unit commitment. Our constraints do not count bounds set on a variable itself.",
        ["Grid", "Generators", "Lines", "Plants", "Variables", "Binaries", "Constraints"],
        problems,
    )
    titles = [f"{size} ({'-'.join(map(str, hidden))})" for size, hidden in NETWORKS.items()]
    yield table(
        "Parameters of each assessor, run here or not, with its hidden layers.", ["Grid", *titles], networks
    )


def _counts(name: str, ours: Sequence[int], printed: Sequence[int]) -> list[str | Beside]:
    return [name, *(Beside(f"{a:,}", f"{b:,}") for a, b in zip(ours, printed, strict=True))]


def _all_optimal(row: dict[str, Any]) -> bool:
    return set(row["statuses"]) == {"optimal"}


def _plot_times(runs: dict[str, Run]) -> Figure:
    figure, rows = (
        Figure(figsize=(10, 4.2), layout="constrained"),
        [run.metrics["rows"] for run in runs.values()],
    )
    axes = figure.subplots()
    grouped_bars(
        axes, list(runs), {name: [row[name]["seconds"] for row in rows] for name in rows[0]}, "{:,.1f}"
    )
    for bars, name in zip(axes.containers, rows[0], strict=True):
        for bar, row in zip(bars, rows, strict=True):
            bar.set_hatch("" if _all_optimal(row[name]) else "//")
    axes.margins(y=0.2)
    axes.set(xlabel="Grid (hatched: not solved to the gap)", ylabel="Mean time a day (s)")
    return figure


def _plot_time_against_binaries(runs: dict[str, Run]) -> Figure:
    figure = Figure(figsize=(2 + 2.4 * len(runs), 3.8), layout="constrained")
    for axes, (grid, run) in zip(np.ravel(figure.subplots(1, len(runs))), runs.items(), strict=True):
        for place, (name, row) in enumerate(run.metrics["rows"].items()):
            style = {
                "marker": "os^vDP"[place % 6],
                "color": _OTHER_COLOURS[place % 6],
                "linestyle": "",
                "markersize": 8,
            }
            fill = "full" if _all_optimal(row) else "none"
            axes.plot(row["binaries"], row["seconds"], fillstyle=fill, **style)
            axes.plot([], [], label=name, **style)
        axes.margins(x=0.15)
        longest = max(row["seconds"] for row in run.metrics["rows"].values())
        axes.set(title=grid, xlabel="Binary variables", ylim=(0, 1.1 * longest))
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("Mean time a day (s)")
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside right upper", frameon=False, title="Hollow: not\nsolved to the gap")
    return figure
