"""The text and the plots of a diagnosis."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

from lapso_torch.diagnostics import (
    AlignmentMatrix,
    Estimate,
    ModelSelection,
    StressTest,
    cost_difference,
    plots,
)
from lapso_torch.diagnostics.metrics import LABELS, metrics_table
from lapso_torch.formats.tables import format_table, markdown_block, markdown_text
from lapso_torch.studies.evaluate.comparison import ScoredForecasts
from lapso_torch.studies.results import ResultFolder

FILES = _FIGURES, _TEXT, _COST, _ALIGNMENT, _WORST = (
    "diagnosis.json",
    "diagnosis.md",
    "cost.png",
    "alignment.png",
    "worst_case.png",
)


@dataclass(eq=False)
class Diagnosis:
    """The measurements of each forecaster.

    Attributes:
        variants: the config changes behind each other way of operating.
        costs: each sample's cost per hour, by way of operating and then by forecaster.
    """

    comparison: ScoredForecasts
    variants: dict[str, str]
    input_error: float
    load_error: float
    costs: dict[str, dict[str, Tensor]] = field(default_factory=dict)
    alignment: dict[str, AlignmentMatrix] = field(default_factory=dict)
    stress: dict[str, StressTest] = field(default_factory=dict)
    selection: ModelSelection = field(init=False)

    @property
    def description(self) -> list[str]:
        variants = [f"{name.capitalize()} cost with {changes}" for name, changes in self.variants.items()]
        return [*self.comparison.description, *variants]

    @property
    def stress_title(self) -> str:
        return (
            f"Worst cases found: the last layer's input ±{100 * self.input_error:g}%, "
            f"the load at redispatch ±{100 * self.load_error:g}%"
        )

    def summary(self) -> dict[str, Any]:
        return {
            **self.comparison.summary(),
            "variants": self.variants,
            "costs": {
                objective: {
                    name: {"cost": float(paid[name].mean()), "above_cheapest": excess._asdict()}
                    for name, excess in _above_cheapest(paid).items()
                }
                for objective, paid in self.costs.items()
            },
            "alignment": {
                name: [{"objectives": names, **pair.summary()} for names, pair in matrix.pairs().items()]
                for name, matrix in self.alignment.items()
            },
            "worst_case": {name: _mean_costs(test) for name, test in self.stress.items()},
            "selection": {key: getattr(self.selection, key) for key in ("chosen", "rejected", "figures")},
        }

    def text(self) -> str:
        rows = [
            [objective, LABELS.get(name, name), f"{float(paid[name].mean()):,.1f}", _excess(excess)]
            for objective, paid in self.costs.items()
            for name, excess in _above_cheapest(paid).items()
        ]
        parts = [
            metrics_table(self.comparison.summary()["forecasts"]),
            "Cost under each way of operating",
            format_table(["Objective", "Forecaster", "Cost/h", "Above the cheapest [95%]"], rows),
        ]
        for name, matrix in self.alignment.items():
            parts += [markdown_text(f"Gradient alignment at {LABELS.get(name, name)}"), str(matrix)]
        if self.stress:
            worst = [
                [LABELS.get(name, name), *(f"{cost:,.1f}" for cost in _mean_costs(test).values())]
                for name, test in self.stress.items()
            ]
            header = ["Forecaster", "Nominal", "Input", "Load", "Both"]
            parts += [f"{self.stress_title}; mean cost a sample", format_table(header, worst)]
        else:
            parts.append("Under unit commitment there is no stress test, and selection is by cost alone.")
        parts += ["Selection: cost an hour, seconds a sample; a violation is load shed", str(self.selection)]
        return "\n\n".join(parts + ["No forecaster meets the limits."] * (self.selection.chosen is None))


def write(folder: ResultFolder, diagnosis: Diagnosis) -> None:
    comparison = diagnosis.comparison
    title = f"{comparison.setting.grid.name}, {len(comparison.time):,} hours"
    title += ", partly or wholly in-sample" if comparison.summary()["in_sample_hours"] else ", all held out"
    with _figure(folder, _COST, title, (11, 4.5)) as figure:
        points, seasons = figure.subplots(1, 2)
        plots.plot_cost_against_error({name: comparison.scores[name] for name in comparison.trained}, points)
        plots.plot_seasonal_cost(comparison.scores, comparison.time, seasons)
    count = len(diagnosis.alignment)
    variants = [f"{name}: {changes}" for name, changes in diagnosis.variants.items()]
    with _figure(folder, _ALIGNMENT, "\n".join([title, *variants]), (11, 0.5 + 3.6 * count)) as figure:
        rows = figure.subfigures(count, 1, squeeze=False)[:, 0]
        for row, (name, matrix) in zip(rows, diagnosis.alignment.items(), strict=True):
            row.suptitle(f"At {LABELS.get(name, name)}", parse_math=False, fontweight="bold")
            histogram, means = row.subplots(1, 2, width_ratios=(3, 2))
            plots.plot_cosines(matrix, histogram)
            plots.plot_alignment_matrix(matrix, means)
    if diagnosis.stress:
        with _figure(folder, _WORST, f"{title}\n{diagnosis.stress_title}", (7.5, 4.5)) as figure:
            plots.plot_worst_case(diagnosis.stress, figure.subplots())
    folder.write_text(_TEXT, f"{markdown_block(diagnosis.description)}\n\n{diagnosis.text()}\n")
    folder.write_json(_FIGURES, diagnosis.summary())


@contextmanager
def _figure(folder: ResultFolder, name: str, title: str, size: tuple[float, float]) -> Iterator[Figure]:
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(title, parse_math=False)
    yield figure
    folder.write_figure(name, figure)


def _above_cheapest(costs: dict[str, Tensor]) -> dict[str, Estimate]:
    cheapest = min(costs.values(), key=lambda cost: float(cost.mean()))
    return {name: cost_difference(cost, cheapest) for name, cost in costs.items()}


def _excess(estimate: Estimate) -> str:
    return f"{estimate:+z,.1f}" if estimate.mean else "cheapest"


def _mean_costs(test: StressTest) -> dict[str, float]:
    return {
        source: float(cost.mean()) for source, cost in {"nominal": test.nominal, **test.by_source}.items()
    }
