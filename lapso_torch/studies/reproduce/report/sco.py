"""Stability-constrained commitment at 14 buses: the paper's Table III, and Figs. 8 and 9."""

from collections.abc import Callable, Iterator
from itertools import cycle

from matplotlib.figure import Figure

from lapso_torch.studies.reproduce import paper
from lapso_torch.studies.reproduce.finished import Run
from lapso_torch.studies.reproduce.panels import panel
from lapso_torch.studies.reproduce.report import regions
from lapso_torch.studies.reproduce.report.commitment import COLUMNS, caveats, cells, premium, solved, solves
from lapso_torch.studies.reproduce.report.findings import Finding, Outcome, Rows, change, on_both, rising
from lapso_torch.studies.reproduce.report.page import counted, paragraph, pictures, solver_setting, table

_LINEAR = ("LgR", "cLgR")
_FEW_UNSTABLE_DAYS = 0.07


def section(run: Run) -> Iterator[str]:
    rows, config = run.metrics["rows"], run.config
    yield paragraph(
        "An assessor is a classifier that learns whether an hour is stable, and then constrains unit "
        f"commitment. The paper solves {paper.SCO_DAYS} days with MOSEK, to a gap of 0.1%. We solve "
        f"{counted(len(run.metrics['days']), 'day')} with {solver_setting(config.solver)}. "
        f"Renewables are scaled by {config.operation.renewable_scale:g}, and an hour is unstable "
        f"if its grid strength (gSCR) is below {config.gscr_limit:g}.{caveats(run)}"
    )
    yield table(
        "Assessors in unit commitment (Table III)",
        "Means a day. UR: days with an unstable hour. SR: unstable hours made stable. DR: stable hours made "
        "unstable. OR: stable hours that the assessor rejects. basic has no stability constraint; LgR is "
        "logistic regression, and cLgR its conservative form; a network (NN) is named by its parameters. "
        "Rows that the paper lacks are ours: exact enforces the true gSCR limit. We give no binary "
        "to a neuron whose sign the bounds settle.",
        ["Model", *(title for title, *_ in COLUMNS.values()), "Our solves"],
        [[name, *cells([*COLUMNS], row, paper.SCO.get(name, {})), solves(row)] for name, row in rows.items()],
    )
    yield paragraph(
        f"The cheapest assessor that is stable enough: {run.metrics['selection']['chosen'] or 'none'}. "
        f"The paper, which also weighs time, favours {paper.SCO_CHOICE}."
    )
    yield from regions.section(run)
    sources = {"Ours": rows, "The paper's Table III": paper.SCO}
    yield pictures(
        "Cost against overreaction, and time against binaries (Fig. 9)",
        "Models that give the same schedules lie on one another. * A time limit stopped some of its solves. "
        "We bound each hour's accepted points and start from a network's tangents, so its binaries cost less "
        "time than in a plain encoding.",
        [plot(title, each) for plot in (_plot_costs, _plot_times) for title, each in sources.items()],
    )


def findings(run: Run) -> list[Finding]:
    return on_both(TESTS, run.metrics["rows"], paper.SCO)


def _assessors(rows: Rows) -> Rows:
    """The paper's assessors, where they have a schedule on every day."""
    names = [name for name in paper.SCO if name != "basic" and name in rows]
    return {name: rows[name] for name in names if rows[name]["cost"] is not None}


def _solved(rows: Rows) -> dict[str, Rows]:
    """Those that reached the gap every day: a stopped solve's cost and time say little about its assessor."""
    return {name: row for name, row in _assessors(rows).items() if solved(row)}


def _few_unstable_days(rows: Rows) -> Outcome:
    rates, before = (
        [row["unstable_days"] for row in _assessors(rows).values()],
        rows["basic"]["unstable_days"],
    )
    if not rates or before < _FEW_UNSTABLE_DAYS:
        return Outcome(None, "no assessor, or too few unstable days to test one")
    days = sum(rows["basic"].get("statuses", {}).values()) or paper.SCO_DAYS
    figures = f"from {before:.1%} of {counted(days, 'day')} to at most {max(rates):.1%}"
    return Outcome(max(rates) < _FEW_UNSTABLE_DAYS, figures)


def _conservative_is_dear(rows: Rows) -> Outcome:
    others = _solved(rows)
    own = others.pop("cLgR", None)
    if not own or not others:
        return Outcome(None, "it needs cLgR and another assessor, both solved")
    next_dearest = max(row["cost"] for row in others.values())
    return Outcome(
        not own["unstable_days"] and own["cost"] > next_dearest,
        f"{own['unstable_days']:.1%} of days unstable, and cost {change(own['cost'], next_dearest)} against "
        "the dearest other",
    )


def _network_beats_regressions(rows: Rows) -> Outcome:
    assessors = _solved(rows)
    linear = [row for name, row in assessors.items() if name in _LINEAR]
    networks = [row for name, row in assessors.items() if name not in _LINEAR]
    if not linear or not networks:
        return Outcome(None, "it needs a regression and a network, both solved")
    regression = min(linear, key=lambda row: row["cost"])
    network = min(networks, key=lambda row: (row["unstable_days"] > regression["unstable_days"], row["cost"]))
    saving, gap = 1 - network["cost"] / regression["cost"], regression.get("worst_gap") or 0
    extra_days = network["unstable_days"] - regression["unstable_days"]
    figures = (
        f"cost {-saving:+z.2%} against the cheaper regression, with {network['unstable_days']:.1%} of days "
        f"unstable against {regression['unstable_days']:.1%}"
    )
    if not extra_days and abs(saving) <= gap:
        return Outcome(None, f"{figures}, which is within the solver's gap")
    return Outcome(extra_days <= 0 and saving >= -gap, figures)


def _cost_rises(rows: Rows) -> Outcome:
    known = [row for row in _solved(rows).values() if row["overreaction"] is not None]
    return rising(known, "overreaction", "cost")


def _time_rises(rows: Rows) -> Outcome:
    return rising(_solved(rows).values(), "binaries", "seconds")


TESTS: dict[str, Callable[[Rows], Outcome]] = {
    f"Every assessor leaves under {_FEW_UNSTABLE_DAYS:.0%} of the days unstable.": _few_unstable_days,
    "The conservative regression leaves no hour unstable, and is the dearest.": _conservative_is_dear,
    "A network trades stability against cost better than a regression.": _network_beats_regressions,
    "Cost rises with the share of stable hours that an assessor rejects.": _cost_rises,
    "Solve time rises with the number of binaries.": _time_rises,
}


def _plot_costs(title: str, rows: Rows) -> Figure:
    points = {
        name: (100 * row["overreaction"], cost)
        for name, row in rows.items()
        if row["overreaction"] is not None and (cost := premium(rows, name)) is not None
    }
    return _scatter(title, rows, points, "Stable hours rejected, OR (%)", "Cost above basic (%)")


def _plot_times(title: str, rows: Rows) -> Figure:
    points = {name: (row["binaries"], row["seconds"]) for name, row in rows.items()}
    return _scatter(title, rows, points, "Binary variables", "Mean solve time a day (s)")


def _scatter(title: str, rows: Rows, points: Rows, xlabel: str, ylabel: str) -> Figure:
    figure, axes = panel(title)
    # The paper's models come first, so that each has one colour and marker in all four panels.
    for place, (name, marker) in enumerate(zip({**paper.SCO, **rows}, cycle("xos^vDP<*>"))):
        if name in points:
            label = name + "*" * (not solved(rows[name]))
            axes.plot(*points[name], marker, color=f"C{place}", fillstyle="none", markersize=9, label=label)
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.update_datalim([(min((x for x, _ in points.values()), default=0), 0)])
    axes.margins(0.08)
    figure.legend(loc="outside right center", frameon=False)
    return figure
