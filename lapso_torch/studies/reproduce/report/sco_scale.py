"""Stability constraints from 14 to 300 buses: the paper's Tables V to VII, and Figs. 14 and 15."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from lapso_torch.grid import assign_profiles
from lapso_torch.operations import UnitCommitment
from lapso_torch.stability import Assessor
from lapso_torch.studies.reproduce import paper
from lapso_torch.studies.reproduce.config import NETWORKS
from lapso_torch.studies.reproduce.finished import Run
from lapso_torch.studies.reproduce.panels import panel
from lapso_torch.studies.reproduce.report.commitment import COLUMNS, caveats, cells, premium, solved, solves
from lapso_torch.studies.reproduce.report.findings import Finding, Outcome, Rows, on_both
from lapso_torch.studies.reproduce.report.page import (
    Beside,
    Row,
    number,
    paragraph,
    pictures,
    solver_name,
    table,
)
from lapso_torch.studies.sco.days import HOURS

_KEYS = ("stabilized", "binaries", "seconds")
_MODELS = ("basic", *NETWORKS, "exact")
_COLOURS = ("#999999", "#9ecae1", "#4292c6", "#08519c", "#08204b", "#E69F00")
_SETTINGS = (
    *("Grid", "Solver", "Days", "Gap %", "Time limit, s", "gSCR limit", "Label margin", "Renewable scale"),
    *("Seed days, at most", "Extra seeds", "Refits"),
)
_WIDE_GAP = 0.2
_MOST = 0.87  # the paper's text says 92%, and its table goes down to 87.72%


def section(*runs: Run) -> Iterator[str]:
    ours = _by_grid(runs)
    gaps = (
        f"Our solves end at a gap of {100 * runs[0].config.solver.gap:g}%; the paper states only its 14-bus "
        "gap, of 0.1%. Compare the trends, not the times."
    )
    yield paragraph(
        f"The paper solves five random days with Gurobi, for up to {paper.SCALE_TIME_LIMIT:,} s each, and "
        f"trains on 78,840 actively sampled points.{''.join(map(caveats, runs))}"
    )
    yield _settings_table(runs)
    yield from _size_tables(runs)
    yield table(
        "Stabilization, binaries and time (Table VII)",
        "Means a day, with the widest gap. Read each row with it: a schedule with a wide or unknown gap may "
        "owe its stability and its cost to units that need not run. "
        "The paper's table leaves out 57 buses. Its 760 and 2,710 binaries are as "
        "printed; its formula gives 720 and 2,760.",
        [
            "Grid and model",
            *(COLUMNS[key][0] for key in _KEYS),
            "Unstable hours %",
            "Cost above basic %",
            "Gap %",
            "Our solves",
        ],
        [_result_row(grid, rows, model) for grid, rows in ours.items() for model in rows],
    )
    yield pictures(
        "Solve time by grid and model (Fig. 14)",
        f"The paper draws this in three dimensions. A hatched bar stopped short of its gap. {gaps}",
        [_plot_times("Ours", ours), _plot_times("The paper's Table VII", paper.SCO_SCALE)],
    )
    yield pictures(
        "Solve time against binaries (Fig. 15)",
        "B is basic; T, S, M and L are the tiny, small, medium and large network. A hollow point stopped "
        "short of its gap, so its true time is higher. The paper's points are from its Table VII. " + gaps,
        [_plot_time_against_binaries(grid, rows) for grid, rows in ours.items()],
        narrow=True,
    )


def findings(*runs: Run) -> list[Finding]:
    return on_both(TESTS, _by_grid(runs), paper.SCO_SCALE)


def _by_grid(runs: Sequence[Run]) -> Rows:
    return {run.config.grid: run.metrics["rows"] for run in runs}


def _networks(grids: Rows) -> list[tuple[str, Rows]]:
    return [(grid, row) for grid, rows in grids.items() for name, row in rows.items() if name in NETWORKS]


def _tests_the_assessor(row: Rows) -> bool:
    """Unstable hours always count against an assessor. Stable ones may be owed to needless units."""
    near_best = solved(row) or (row["worst_gap"] is not None and row["worst_gap"] <= _WIDE_GAP)
    return near_best or (row["stabilized"] is not None and row["stabilized"] <= _MOST)


def _most_hours_stabilized(grids: Rows) -> Outcome:
    networks = _networks(grids)
    judged = [(grid, row) for grid, row in networks if _tests_the_assessor(row)]
    rates = [(row["stabilized"], grid) for grid, row in judged if row["stabilized"] is not None]
    if not rates:
        return Outcome(None, "no unstable hour, or no solve came near its end")
    (lowest, grid), enough = min(rates), sum(rate > _MOST for rate, _ in rates)
    where = f" ({grid})" * (lowest < 1)
    figures = f"{enough} of {len(rates)} networks do; the lowest {lowest:.1%}{where}"
    if unsolved := len(networks) - len(judged):
        return Outcome(None if lowest > _MOST else False, f"{figures}; {unsolved} too far from solved")
    return Outcome(lowest > _MOST, figures)


def _networks_slow_the_solve(grids: Rows) -> Outcome:
    pairs = [(grids[grid]["basic"], row) for grid, row in _networks(grids)]
    # A stopped solve's time is only a lower bound, so it can show the slower side and never the faster.
    slower = sum(solved(basic) and row["seconds"] > basic["seconds"] for basic, row in pairs)
    faster = sum(solved(row) and row["seconds"] <= basic["seconds"] for basic, row in pairs)
    hidden = len(pairs) - slower - faster
    figures = f"slower for {slower} of {len(pairs)} networks" + f"; the limit hides {hidden}" * bool(hidden)
    return Outcome(False if faster else None if hidden or not pairs else True, figures)


TESTS: dict[str, Callable[[Rows], Outcome]] = {
    f"On each grid, every network stabilizes over {_MOST:.0%} of the unstable hours.": _most_hours_stabilized,
    "On each grid, a network's binaries slow the solve.": _networks_slow_the_solve,
}


def _settings_table(runs: Sequence[Run]) -> str:
    def row(run: Run) -> Row:
        config, sampling, solver = run.config, run.config.sampling, run.config.solver
        seeds = (sampling.seed_days, sampling.extra_seeds) if sampling.method == "active" else (None, None)
        values = [len(run.metrics["days"]), 100 * solver.gap, solver.time_limit, config.gscr_limit]
        values += [sampling.label_margin, config.operation.renewable_scale, *seeds, sampling.refits]
        return [
            config.grid,
            solver_name(solver.name),
            *("–" if value is None else f"{value:,g}" for value in values),
        ]

    return table(
        "Our settings",
        "The gSCR limit is raised where 2.5 would hardly bind. Each hour of a seed day gives nine training "
        "points, as in the paper. Three things are ours: an extra seed gives up to four, from a seed day's "
        "commitment changed at random and the renewables of a day not tested; points are labelled "
        "unstable up to a margin above the limit, which raises SR and cost; and a refit adds the unstable "
        "hours of an assessor's own schedules on other days.",
        _SETTINGS,
        list(map(row, runs)),
    )


def _result_row(grid: str, rows: Rows, model: str) -> Row:
    row, printed = rows[model], paper.SCO_SCALE.get(grid, {}).get(model, {})
    unstable, cost = number(row["unstable_hours"], 1, 100), number(premium(rows, model), 1)
    gap = number(row["worst_gap"], 1, 100)
    return [f"{grid} {model}", *cells(_KEYS, row, printed), unstable, cost, gap, solves(row, gap=False)]


def _size_tables(runs: Sequence[Run]) -> Iterator[str]:
    problems = {run.config.grid: _problem_size(run) for run in runs}
    yield table(
        "The size of a day's unit commitment (Table V)",
        "Our constraints do not count bounds set on a variable itself.",
        ["Grid", "Generators", "Lines", "Plants", "Variables", "Binaries", "Constraints"],
        [_counts(grid, sizes, paper.PROBLEM_SIZES[grid]) for grid, sizes in problems.items()],
    )
    networks = {
        grid: [Assessor(units, plants, hidden).parameter_count for hidden in NETWORKS.values()]
        for grid, (units, _, plants, *_) in problems.items()
    }
    yield table(
        "The parameters of each network (Table VI)",
        "Run here or not, with its hidden layers.",
        ["Grid", *(f"{size} ({'-'.join(map(str, hidden))})" for size, hidden in NETWORKS.items())],
        [_counts(grid, sizes, paper.NETWORK_SIZES[grid]) for grid, sizes in networks.items()],
    )


def _problem_size(run: Run) -> list[int]:
    operation = run.config.operation
    grid = operation.operated_grid(run.config.grid)
    uc = UnitCommitment(
        grid,
        line_limits=operation.line_limits,
        reserve=operation.reserve,
        min_times=operation.min_times,
        components=operation.components(grid),
    )
    year = assign_profiles(grid)
    problem = uc.formulate(year.renewable[:HOURS], year.load[:HOURS]).problem
    return [
        *map(len, (grid.generators, grid.branches, grid.renewables)),
        sum(x.size for x in problem.variables()),
        sum(x.size for x in problem.variables() if x.attributes["boolean"]),
        sum(constraint.size for constraint in problem.constraints),
    ]


def _counts(grid: str, ours: Sequence[int], printed: Sequence[int]) -> Row:
    return [grid, *(Beside(f"{a:,}", f"{b:,}") for a, b in zip(ours, printed, strict=True))]


def _plot_times(title: str, grids: Rows) -> Figure:
    figure, axes = panel(title)
    models = [model for model in _MODELS if all(model in rows for rows in grids.values())]
    width = 0.8 / len(models)
    for place, model in enumerate(models):
        colour, rows = _COLOURS[_MODELS.index(model)], [each[model] for each in grids.values()]
        middles = np.arange(len(rows)) + (place + 0.5) * width - 0.4
        hatches = ["" if solved(row) else "///" for row in rows]
        axes.bar(middles, [row["seconds"] for row in rows], width, color=colour, hatch=hatches, ec="white")
        axes.fill_between([], [], color=colour, label=model)
    axes.set_xticks(range(len(grids)), [grid.removeprefix("ieee") for grid in grids])
    axes.set_xlabel("Buses")
    _time_axis(axes)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def _plot_time_against_binaries(grid: str, ours: Rows) -> Figure:
    figure, axes = panel(grid, narrow=True)
    for label, rows, colour in (("ours", ours, "#0072B2"), ("paper", paper.SCO_SCALE.get(grid), "#b08a3e")):
        shown = {model: rows[model] for model in _MODELS[:-1] if rows and model in rows}
        points = [(row["binaries"], row["seconds"]) for row in shown.values()]
        if points:
            axes.plot(*zip(*points, strict=True), color=colour, linewidth=1, label=label)
        for (model, row), point in zip(shown.items(), points, strict=True):
            axes.plot(*point, "o", color=colour, markerfacecolor=colour if solved(row) else "white")
            letter, shift = model[0].upper(), (7, -11) if rows is ours else (-5, 5)
            axes.annotate(letter, point, shift, textcoords="offset points", ha="center", color=colour)
    axes.set_xlabel("Binary variables")
    axes.margins(x=0.08)
    axes.locator_params("x", nbins=5)
    _time_axis(axes)
    axes.legend(loc="lower right", frameon=False)
    return figure


def _time_axis(axes: Axes) -> None:
    """One scale for ours and the paper's."""
    shortest, longest = axes.dataLim.minposy, axes.dataLim.ymax
    axes.set(yscale="log", ylim=(min(0.1, shortest / 2), max(1e4, 2 * longest)))
    axes.set_ylabel("Mean solve time a day (s)")
    axes.yaxis.set_major_formatter("{x:,g}")
    axes.yaxis.set_minor_formatter(NullFormatter())
