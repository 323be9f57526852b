"""The means over an exact study's weeks, and its tables."""

from collections.abc import Iterator
from typing import Any

from lapso_torch.formats.tables import format_table
from lapso_torch.studies.exact.config import Heads
from lapso_torch.studies.exact.week import PARTS, Results

_TITLES = {"in_sample": "In-sample: the fitted weeks", "held_out": "Held out: the week after each"}


def summary(weeks: dict[str, Results]) -> Results:
    """Each cost's mean over the weeks."""
    first = next(iter(weeks.values()))
    kinds = [kind for kind in ("costs", "joint", "commitment_costs") if kind in first]
    return {kind: mean_of([week[kind] for week in weeks.values()]) for kind in kinds}


def tables(metrics: Results, heads: Heads | None = None) -> str:
    return "\n\n".join(_sections(metrics, heads))


def mean_of(values: list[Any]) -> Any:
    """Average trees of figures. A missing bound stays missing, and any assumption is kept."""
    if isinstance(values[0], dict):
        return {key: mean_of([value[key] for value in values]) for key in values[0]}
    if all(isinstance(value, int | float) for value in values):
        return sum(values) / len(values)
    return next((value for value in values if isinstance(value, str)), None)


def _sections(metrics: Results, heads: Heads | None) -> Iterator[str]:
    weeks, costs = metrics["weeks"], metrics["costs"]
    fits = [(number, name, fit) for number, week in weeks.items() for name, fit in week["fits"].items()]
    kind = "diagonal head" if heads and heads.weights == "diagonal" else "head"
    covered = f"{kind} at all" if heads and heads.clamping is None else f"{kind} in scope"
    yield f"Fits, in-sample. The start is the SGD head (for uc, ABF's). No {covered} beats the bound."
    yield format_table(
        ["week and head", "start", "cost", "bound", "gap", "gap in scope", "status", "rounds", "seconds"],
        ([f"{number} {name}", *_fit_cells(fit)] for number, name, fit in fits),
    )
    yield from (f"Scope: {scope}." for scope in dict.fromkeys(fit["scope"] for _, _, fit in fits))
    for number, name, fit in fits:
        if fit["condition"]:
            yield f"* Week {number} {name}: the bound and the status are conditional on {fit['condition']}."
        if fit["tie_cost"]:
            yield f"Week {number} {name}: tied first-stage optima added {fit['tie_cost']:,.2f}."

    for part in PARTS:
        errors = list(costs["perfect"][part]["worst"])
        seen = part == "held_out" and any(week["held_out_seen"] for week in weeks.values())
        yield f"{_TITLES[part]}{' (the pretraining saw some of these hours)' * seen}. Mean cost a sample."
        yield format_table(
            ["forecast", "nominal", *(f"worst, ±{error}% load" for error in errors)],
            (
                [name, _money(cost[part]["nominal"]), *map(worst_cell, cost[part]["worst"].values())]
                for name, cost in costs.items()
            ),
        )
    if "joint" in metrics:
        yield "Worst cases by what is uncertain, in-sample."
        sources = ["forecaster", "load", "both"]
        rows = [
            [name, _money(cost["nominal"]), *(worst_cell(cost[key]) for key in sources)]
            for name, cost in metrics["joint"].items()
        ]
        yield format_table(["forecast", "nominal", *sources], rows)
    if "commitment_costs" in metrics:
        yield "Through unit commitment. Mean cost a day's stretch of hours."
        rows = [
            [name, *(_money(cost[part]) for part in PARTS)]
            for name, cost in metrics["commitment_costs"].items()
        ]
        yield format_table(["forecast", "in-sample", "held out"], rows)
    if is_conditional([costs, metrics.get("joint")]):
        yield "* A real cost; that none is higher is conditional on guessed bounds. metrics.json gives them."


def _fit_cells(fit: Results) -> list[str]:
    return [
        _money(fit["start_cost"] + fit["start_penalty"]),
        _money(fit["cost"] + fit["penalty"]),
        _money(fit["bound"]),
        *(
            "unknown" if gap is None else f"{gap:.2%}"
            for gap in (fit["gap"], fit.get("scoped_gap", fit["gap"]))
        ),
        fit["status"] + "*" * bool(fit["condition"]),
        str(len(fit["rounds"])),
        f"{fit['seconds']:.0f}",
    ]


def _money(cost: float | None) -> str:
    return "unknown" if cost is None else f"{cost:,.2f}"


def worst_cell(figures: Results) -> str:
    cost, bound = _money(figures["cost"]), _money(figures["bound"])
    return (cost if cost == bound else f"{cost} to {bound}") + "*" * bool(figures["condition"])


def is_conditional(tree: Any) -> bool:
    if isinstance(tree, dict):
        return bool(tree.get("condition")) or is_conditional(list(tree.values()))
    return isinstance(tree, list) and any(map(is_conditional, tree))
