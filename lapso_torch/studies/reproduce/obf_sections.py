"""The report's sections on objective-based forecasting."""

from collections.abc import Iterator
from statistics import mean
from typing import Any

from matplotlib.figure import Figure

from lapso_torch.diagnostics.plots import grouped_bars
from lapso_torch.studies.exact.report import _is_conditional, _worst
from lapso_torch.studies.reproduce import paper
from lapso_torch.studies.reproduce.page import Beside, Run, heading, number, paragraph, picture, table

_PARTS = {"in_sample": "In-sample", "held_out": "Held out"}
_NAMES = {"oracle": "Perfect", "perfect": "Perfect", "abf": "ABF", "sgd": "OBF by SGD", "obf": "OBF"}
_SOURCES = {"forecaster": "Forecaster (ML)", "load": "Load (Opt)", "both": "Both"}


def obf_section(run: Run) -> Iterator[str]:
    metrics, plain, cosines = run.metrics, run.metrics["rows"]["plain"], run.metrics["cosines"]
    yield heading("Objective-based forecasting, 14 buses")
    yield paragraph(
        "The paper fits the last layer to each week by a mixed-integer program and scores that week, over "
        f"8,760 hours. We tune the whole network by SGD and score {metrics['hours']:,} held-out hours. "
        f"Tables are means of {metrics['seeds']} seed(s); plots show the first."
    )
    rows: list[list[str | Beside]] = []
    for name, score in plain.items():
        ours = [number(score["mape"])]
        for row in (score, metrics["rows"]["stable"][name]):
            ours += [number(row["cost"]), number(row["dispatch"], 2, 100), number(row["redispatch"], 2, 100)]
        rows.append([_name(name), *map(Beside, ours, map(number, paper.OBF.get(name, [None] * len(ours))))])
    yield table(
        "Ours are held out; the paper's are in-sample. Costs are per hour, under plain and "
        "stability-constrained operation. DP-UR and RD-UR are the unstable hours after dispatch and after "
        "redispatch. The constant is the cheapest one under stable operation. Our MAPE counts plants above "
        "5% of capacity.",
        ["Forecast", "MAPE %", *(t for k in metrics["rows"] for t in (f"Cost, {k}", "DP-UR %", "RD-UR %"))],
        rows,
    )
    yield picture(
        "Cost against forecast error under plain operation, held out. The paper plots actual less forecast, "
        "and finds that OBF tends to forecast too little.",
        run.path / "scatter.png",
    )
    yield picture(
        "Cost above the perfect forecast's by quarter, held out. In the paper it is largest in summer, and "
        "smaller under stable operation.",
        run.path / "seasons.png",
    )
    yield picture(
        "Cosines between the objectives' gradients by the last layer, at ABF's weights, held out. In the "
        "paper, OBF and OBF/SCO are by far the best aligned pair.",
        run.path / "cosines.png",
    )
    yield table(
        "Mean cosines, held out.",
        ["At the weights of", *cosines["ABF"]],
        [[name, *map(number, pairs.values())] for name, pairs in cosines.items()],
    )


def robust_section(run: Run) -> Iterator[str]:
    yield heading("Load error at redispatch, 14 buses")
    yield paragraph(
        "The paper covers 52 weeks in-sample, and plots its costs without printing them. It finds that ABF "
        "is the least robust, that robust training lowers the worst case for a little nominal cost, and "
        "that the perfect forecast's worst case can exceed OBF's."
    )
    yield from _robust_costs(run)


def obf_scale_section(runs: dict[str, Run]) -> Iterator[str]:
    """`runs` go by grid, and may include 14 buses, whose costs have their own section."""
    yield heading("Appendix: exact training on larger grids")
    rows: list[list[str | Beside]] = []
    for grid, run in runs.items():
        weeks = [week["fits"] for week in run.metrics["weeks"].values()]
        for name in weeks[0]:
            fits = [week[name] for week in weeks]
            seconds = Beside(
                number(mean(f["seconds"] for f in fits)), number(paper.FIT_SECONDS.get((grid, name)))
            )
            rows.append(
                [f"{grid} {_name(name)}", Beside(str(run.config.week_hours), "168"), seconds, _ended(fits)]
            )
    yield table(
        "Mean time to fit a head. The paper averages 52 weeks at 14 buses and five on the others. It gives "
        "under 1 s for ABF; ours is the pretrained network as it is, so it has no row.",
        ["Grid and head", "Hours fitted", "Time, s", "Fits"],
        rows,
    )
    for grid, run in runs.items():
        if grid != "ieee14":
            yield from _robust_costs(run)


def joint_section(run: Run) -> Iterator[str]:
    joint, boxes = run.metrics["joint"], run.config.joint
    yield heading("Appendix: uncertainty in the forecaster and the load together")
    yield paragraph(
        f"The embedding varies by ±{boxes.input_error:.0%}, the forecast by ±{boxes.output_error:.0%} and "
        f"the load by ±{boxes.load_error:.0%}, over {_span(run)}. The paper uses 10%, 5% and 5%, over 52 "
        "weeks."
    )
    rows: list[list[str | Beside]] = [
        [
            _name(name),
            number(cost["nominal"]),
            *(_worst(cost[source]) for source in _SOURCES),
            Beside(
                number(cost["both"]["cost"] / cost["load"]["cost"] - 1, 1, 100),
                number(paper.JOINT_RISE[name], 1),
            ),
        ]
        for name, cost in joint.items()
    ]
    yield table(
        f"Worst cost an hour by what is uncertain, in-sample. {_reading(joint)}",
        ["Forecast", "Nominal", *_SOURCES.values(), "Both above load alone, %"],
        rows,
    )
    figure = Figure(figsize=(8, 4), layout="constrained")
    heights = {name: [c["nominal"], *(c[source]["cost"] for source in _SOURCES)] for name, c in joint.items()}
    grouped_bars(axes := figure.subplots(), ["Nominal", *_SOURCES.values()], heights, "{:,.0f}")
    axes.set(xlabel="What is uncertain", ylabel="Mean worst cost (per hour), in-sample")
    yield picture("The same worst cases, in-sample.", figure)


def _robust_costs(run: Run) -> Iterator[str]:
    costs, weeks, solver = run.metrics["costs"], run.metrics["weeks"].values(), run.config.solver
    cases = ["Nominal", *(f"Worst, ±{error}%" for error in costs["perfect"]["in_sample"]["worst"])]
    seen = " The pretraining saw some of the held-out hours." * any(week["held_out_seen"] for week in weeks)
    rows: list[list[str | Beside]] = []
    for name, cost in costs.items():
        cells = [
            x for p in _PARTS for x in (number(cost[p]["nominal"]), *map(_worst, cost[p]["worst"].values()))
        ]
        rows.append(
            [_name(name), *cells, _ended([week["fits"][name] for week in weeks if name in week["fits"]])]
        )
    yield table(
        f"{run.config.grid}: cost an hour. The last layer is fitted with {solver.name} on {_span(run)}; "
        f"held out are as many hours that follow.{seen} {_reading(costs)}",
        ["Forecast", *(f"{part}: {case.lower()}" for part in _PARTS.values() for case in cases), "Fits"],
        rows,
    )
    scopes = dict.fromkeys(fit["scope"] for week in weeks for fit in week["fits"].values())
    short = " A head fitted on less than a week may overfit badly." * (run.config.week_hours < 168)
    yield paragraph(
        f"Line limits are {'on' if run.config.operation.line_limits else 'off'}. Optimal means within "
        f"{100 * solver.gap:g}% of the best among {'; '.join(scopes)}.{short}"
    )
    figure = Figure(figsize=(13, 4.4), layout="constrained")
    for axes, (part, title) in zip(figure.subplots(1, 2, sharey=True), _PARTS.items(), strict=True):
        heights = {
            name if name in ("abf", "obf") else _name(name): [
                cost[part]["nominal"],
                *(worst["cost"] for worst in cost[part]["worst"].values()),
            ]
            for name, cost in costs.items()
            if name != "sgd"
        }
        grouped_bars(axes, cases, heights, "{:,.0f}")
        axes.margins(y=0.2)
        axes.set(xlabel=f"Load at redispatch: {title.lower()} hours", ylabel="Mean cost (per hour)")
    yield picture(
        f"{run.config.grid}: in-sample on the left, as in the paper, and held out on the right.", figure
    )


def _ended(fits: list[dict[str, Any]]) -> str:
    """How the fits of one head ended, with the gap of any that stopped short."""
    gaps = [fit["gap"] for fit in fits if fit["status"] != "optimal"]
    words = [f"{len(fits) - len(gaps)} optimal"] * (len(gaps) < len(fits))
    if gaps:
        gap = ", gap unknown" if None in gaps else f" at a gap of up to {max(gaps):.2%}"
        words.append(f"{len(gaps)} stopped{gap}")
    return ", ".join(words + ["conditional on guessed bounds"] * _is_conditional(fits))


def _reading(costs: dict[str, Any]) -> str:
    conditional = " * That no cost is higher is conditional on guessed bounds." * _is_conditional(costs)
    return f"A range runs from the worst case found to its bound.{conditional}"


def _span(run: Run) -> str:
    return f"{len(run.metrics['weeks'])} window(s) of {run.config.week_hours} hours"


def _name(name: str) -> str:
    return (
        f"Robust, {name.removeprefix('robust_')}%" if name.startswith("robust_") else _NAMES.get(name, name)
    )
