"""Exact and robust heads under load error: the paper's Figs. 13 and 16, and Table VIII."""

from collections.abc import Iterator, Sequence
from statistics import mean

from matplotlib.figure import Figure

from lapso_torch.diagnostics.plots import grouped_bars
from lapso_torch.studies.exact.report import is_conditional, worst_cell
from lapso_torch.studies.reproduce import paper
from lapso_torch.studies.reproduce.abf_heads import ABF_HEADS
from lapso_torch.studies.reproduce.finished import Run
from lapso_torch.studies.reproduce.panels import panel
from lapso_torch.studies.reproduce.report.findings import Finding, Outcome, Rows, change
from lapso_torch.studies.reproduce.report.page import (
    Beside,
    Row,
    Words,
    counted,
    number,
    paragraph,
    pictures,
    solver_setting,
    table,
)
from lapso_torch.studies.results import read_results

_PARTS = {"in_sample": "In-sample", "held_out": "Held out"}
_NAMES = {"perfect": "Perfect", "abf": "ABF", "sgd": "OBF by SGD", "obf": "OBF"}
_WEEK = 168


def section(run: Run) -> Iterator[str]:
    yield paragraph(
        "The load at redispatch may differ from the one dispatched for. A forecaster's last layer (its head) "
        "is fitted by a mixed-integer program: OBF on the nominal cost, and a robust head on the worst cost "
        "within its band. The paper covers 52 weeks in-sample, and plots its costs without printing them."
    )
    yield from _costs(run, "Fig. 13")


def scale_section(*runs: Run) -> Iterator[str]:
    """The runs may include 14 buses, whose costs have their own section."""
    yield table(
        "Time to fit a head (Table VIII)",
        "Means a fit. The paper averages 52 weeks at 14 buses and five on the others. Each table of costs "
        "says among which heads we search. ABF's time is for a least-squares fit of the head; in the tables "
        "of costs, ABF is the pretrained network as it is.",
        ["Grid and head", "Hours fitted", "Time, s", "Our fits"],
        [row for run in runs for row in _time_rows(run)],
    )
    for run in _larger(runs):
        yield from _costs(run, "Fig. 16")


def findings(run: Run) -> list[Finding]:
    if not run.config.load_errors:
        return []
    return [
        Finding("Training against load error lowers the worst cost.", _robust_is_safer(run)),
        Finding("ABF has the highest worst cost.", _abf_is_worst(run)),
        Finding("A perfect forecast's worst cost can exceed OBF's.", _perfect_is_fragile(run)),
    ]


def scale_findings(*runs: Run) -> list[Finding]:
    return [
        Finding(f"On {run.config.grid} too, robust training lowers the worst cost.", _robust_is_safer(run))
        for run in _larger(runs)
        if run.config.load_errors
    ]


def span(run: Run) -> str:
    count, hours = len(run.metrics["weeks"]), run.config.week_hours
    return counted(count, "week") if hours == _WEEK else f"{counted(count, 'window')} of {hours} hours"


def reading(costs: Rows) -> str:
    conditional = " * That no cost is higher is conditional on guessed bounds." * is_conditional(costs)
    return f"Any range runs from the worst case found to its bound.{conditional}"


def ended(fits: Sequence[Rows]) -> Words:
    """How the fits of one head ended, with the gap of any that stopped short."""
    gaps = [fit["gap"] for fit in fits if fit["status"] != "optimal"]
    words = [f"{len(fits) - len(gaps)} solved"] * (len(gaps) < len(fits))
    if gaps:
        words.append(f"{len(gaps)} stopped, " + ("gap unknown" if None in gaps else f"gap ≤ {max(gaps):.2%}"))
    return Words("; ".join(words + ["conditional on guessed bounds"] * is_conditional(list(fits))))


def _larger(runs: Sequence[Run]) -> list[Run]:
    return [run for run in runs if run.config.grid != "ieee14"]


def _worst_costs(run: Run, part: str = "in_sample") -> dict[str, dict[str, float]]:
    """By the load's band in percent, then by forecast."""
    costs = run.metrics["costs"]
    return {
        band: {name: cost[part]["worst"][band]["cost"] for name, cost in costs.items()}
        for band in costs["obf"][part]["worst"]
    }


def _robust_is_safer(run: Run) -> Outcome:
    def against_obf(part: str) -> str:
        bands = _worst_costs(run, part).items()
        return ", ".join(change(costs[f"robust_{band}"], costs["obf"]) for band, costs in bands)

    worst = _worst_costs(run)
    nominal = {name: cost["in_sample"]["nominal"] for name, cost in run.metrics["costs"].items()}
    dearest = max(nominal[f"robust_{band}"] for band in worst)
    return Outcome(
        all(costs[f"robust_{band}"] < costs["obf"] for band, costs in worst.items()),
        f"worst cost {against_obf('in_sample')} against OBF at ±{', '.join(worst)}% load, and nominal cost "
        f"up to {change(dearest, nominal['obf'])}, in-sample as in the paper. Held out: "
        f"{against_obf('held_out')}",
    )


def _abf_is_worst(run: Run) -> Outcome:
    worst = _worst_costs(run)
    count = sum(costs["abf"] == max(costs.values()) for costs in worst.values())
    return Outcome(count == len(worst), f"in {count} of {counted(len(worst), 'band')} of load, in-sample")


def _perfect_is_fragile(run: Run) -> Outcome:
    worst = _worst_costs(run)
    changes = ", ".join(change(costs["perfect"], costs["obf"]) for costs in worst.values())
    return Outcome(
        any(costs["perfect"] > costs["obf"] for costs in worst.values()),
        f"{changes} against OBF at ±{', '.join(worst)}% load, in-sample",
    )


def _fits(run: Run, name: str) -> list[Rows]:
    return [week["fits"][name] for week in run.metrics["weeks"].values() if name in week["fits"]]


def _time_rows(run: Run) -> Iterator[Row]:
    grid, hours = run.config.grid, Beside(str(run.config.week_hours), str(_WEEK))
    if (run.path / ABF_HEADS).exists():
        abf = read_results(run.path / ABF_HEADS)
        gain = Words(f"RMSE {abf['rmse_before']:.2f} to {abf['rmse']:.2f} MW, in-sample")
        yield [f"{grid} ABF", hours, Beside(number(abf["seconds"], 3), paper.ABF_SECONDS), gain]
    for name in run.metrics["costs"]:
        if fits := _fits(run, name):
            seconds = mean(fit["seconds"] for fit in fits), paper.FIT_SECONDS.get((grid, name))
            yield [f"{grid} {_name(name)}", hours, Beside(*map(number, seconds)), ended(fits)]


def _costs(run: Run, figure: str) -> Iterator[str]:
    config, costs, weeks = run.config, run.metrics["costs"], run.metrics["weeks"].values()
    bands = list(_worst_costs(run))
    seen = " The pretraining saw some of the held-out hours." * any(week["held_out_seen"] for week in weeks)
    short = " A head fitted on less than a week may overfit badly." * (config.week_hours < _WEEK)
    yield pictures(
        f"Worst costs under load error on {config.grid} ({figure})",
        f"Heads are fitted on {span(run)} by {solver_setting(config.solver)}. Line limits are "
        f"{'on' if config.operation.line_limits else 'off'}, and ABF is the pretrained network as it is. "
        f"Held out are as many hours that follow; the paper has no such figure.{seen}{short}",
        [_plot_costs(costs, part, bands) for part in _PARTS],
    )
    scopes = dict.fromkeys(fit["scope"] for week in weeks for fit in week["fits"].values())
    cases = ["nominal", *(f"±{band}%" for band in bands)]
    yield table(
        f"The same costs an hour, on {config.grid}",
        f"{reading(costs)} Solved means within {100 * config.solver.gap:g}% of the best among "
        f"{'; '.join(scopes)}.",
        ["Forecast", *(f"{part}, {case}" for part in _PARTS.values() for case in cases), "Our fits"],
        [[_name(name), *_cost_cells(cost), ended(_fits(run, name))] for name, cost in costs.items()],
    )


def _cost_cells(cost: Rows) -> Iterator[str]:
    for part in _PARTS:
        yield from (number(cost[part]["nominal"]), *map(worst_cell, cost[part]["worst"].values()))


def _plot_costs(costs: Rows, part: str, bands: Sequence[str]) -> Figure:
    figure, axes = panel(_PARTS[part])
    heights = {
        name if name in ("abf", "obf") else _name(name): [  # plots have their own colours for these two
            cost[part]["nominal"],
            *(worst["cost"] for worst in cost[part]["worst"].values()),
        ]
        for name, cost in costs.items()
        if name != "sgd"
    }
    grouped_bars(axes, ["Nominal", *(f"Worst in ±{band}%" for band in bands)], heights, "{:,.0f}")
    every = [
        case["cost"] for cost in costs.values() for key in _PARTS for case in cost[key]["worst"].values()
    ]
    if every:  # one scale for both panels
        axes.set_ylim(top=1.25 * max(every))
    axes.set(xlabel="Load at redispatch", ylabel="Mean cost (per hour)")
    return figure


def _name(name: str) -> str:
    band = name.removeprefix("robust_")
    return _NAMES.get(name, name) if band == name else f"Robust {band}%"
