"""Uncertainty in the forecaster and the load together: the paper's Fig. 17."""

from collections.abc import Iterator

from lapso_torch.diagnostics.plots import grouped_bars
from lapso_torch.studies.exact.report import worst_cell
from lapso_torch.studies.reproduce import paper
from lapso_torch.studies.reproduce.finished import Run
from lapso_torch.studies.reproduce.panels import panel
from lapso_torch.studies.reproduce.report.findings import Finding, Outcome, Rows
from lapso_torch.studies.reproduce.report.page import Beside, number, pictures, table
from lapso_torch.studies.reproduce.report.robust import reading, span

_SOURCES = {"forecaster": "Forecaster (ML)", "load": "Load (Opt)", "both": "Both"}


def section(run: Run) -> Iterator[str]:
    joint, boxes, rises = run.metrics["joint"], run.config.joint, _rises(run.metrics["joint"])
    figure, axes = panel("In-sample")
    heights = {name: [c["nominal"], *(c[source]["cost"] for source in _SOURCES)] for name, c in joint.items()}
    grouped_bars(axes, ["Nominal", *_SOURCES.values()], heights, "{:,.0f}")
    axes.set(xlabel="What is uncertain", ylabel="Mean worst cost (per hour)")
    yield pictures(
        "Worst costs by what is uncertain (Fig. 17)",
        f"The embedding varies by ±{100 * boxes.input_error:g}%, the forecast by "
        f"±{100 * boxes.output_error:g}% and the load by ±{100 * boxes.load_error:g}%, over {span(run)} at "
        "14 buses. The paper uses 10%, 5% and 5%, over 52 weeks.",
        [figure],
    )
    yield table(
        "The same costs an hour",
        f"In-sample. {reading(joint)}",
        ["Forecast", "Nominal", *_SOURCES.values(), "Both above load alone, %"],
        [
            [
                name.upper(),
                number(cost["nominal"]),
                *(worst_cell(cost[source]) for source in _SOURCES),
                Beside(number(rises[name], 1), number(paper.JOINT_RISE[name], 1)),
            ]
            for name, cost in joint.items()
        ],
    )


def findings(run: Run) -> list[Finding]:
    rises = _rises(run.metrics["joint"])
    # Any rise at all is certain, since the joint box holds the load's.
    ours = Outcome(min(rises.values()) >= 1, f"{_listed(rises)}, in-sample")
    claim = "Uncertainty in the forecaster adds markedly (1% or more) to the load's worst cost."
    return [Finding(claim, ours, _listed(paper.JOINT_RISE))]


def _rises(joint: Rows) -> dict[str, float]:
    return {name: 100 * (cost["both"]["cost"] / cost["load"]["cost"] - 1) for name, cost in joint.items()}


def _listed(rises: Rows) -> str:
    return " and ".join(f"{rise:+z.1f}% for {name.upper()}" for name, rise in rises.items())
