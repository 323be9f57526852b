"""Objective-based forecasting at 14 buses: the paper's Table IV, and Figs. 10 to 12."""

from collections.abc import Callable, Iterator
from statistics import mean

from lapso_torch.studies.reproduce import paper
from lapso_torch.studies.reproduce.finished import Run
from lapso_torch.studies.reproduce.obf import COSINES, QUARTERS, SCATTER
from lapso_torch.studies.reproduce.report.findings import Finding, Outcome, Rows, change, on_both
from lapso_torch.studies.reproduce.report.page import Beside, Row, counted, number, paragraph, pictures, table

_STAGES = ("dispatch", "redispatch")
_TRAINED = ("ABF", "OBF", "OBF/SCO")
_COST_TRAINED_PAIR = "OBF with OBF/SCO"


def section(run: Run) -> Iterator[str]:
    metrics, rows, cosines = run.metrics, run.metrics["rows"], run.metrics["cosines"]
    yield paragraph(
        "ABF is trained for accuracy, OBF on the cost of plain operation, and OBF/SCO on that of stable "
        "(stability-constrained) operation. The paper fits the last layer to each week by a mixed-integer "
        "program and scores that week, over 8,760 hours. We tune the network by SGD and score "
        f"{metrics['hours']:,} held-out hours. Tables are means of {counted(metrics['seeds'], 'seed')}; "
        "plots show the first."
    )
    yield table(
        "Accuracy, cost and stability (Table IV)",
        "Ours are held out; the paper's are in-sample. DP-UR and RD-UR are the unstable hours after dispatch "
        "and after redispatch. The constant is the cheapest one under stable operation. Our MAPE counts "
        "plants above 5% of capacity.",
        ["Forecast", "MAPE %", *(x for key in rows for x in (f"Cost an hour, {key}", "DP-UR %", "RD-UR %"))],
        [_row(rows, name) for name in rows["plain"]],
    )
    yield pictures(
        "Cost against forecast error (Fig. 10)",
        "Each point is an hour of plain operation. Left of zero the forecast is too low; the paper plots the "
        "error with the opposite sign.",
        [run.path / SCATTER],
    )
    yield pictures(
        "Cost by quarter (Fig. 11)",
        "Held out. The paper plots these without printing them.",
        [run.path / name for name in QUARTERS.values()],
    )
    yield pictures(
        "Cosines between the objectives' gradients (Fig. 12)",
        "By the last layer, at ABF's weights, held out. Hours with no gradient, as at night, are left out.",
        [run.path / name for name in COSINES],
    )
    yield table(
        "Mean cosines at each forecaster's weights",
        "Held out. The paper plots its cosines without printing them.",
        ["Weights", *cosines["ABF"]],
        [[name, *map(number, pairs.values())] for name, pairs in cosines.items()],
    )


def _row(ours: Rows, name: str) -> Row:
    def texts(rows: Rows) -> Iterator[str]:
        yield number(rows["plain"].get(name, {}).get("mape"))
        for operation in ours:
            row = rows[operation].get(name, {})
            yield from (number(row.get("cost")), *(number(row.get(stage), 2, 100) for stage in _STAGES))

    return ["Perfect" if name == "oracle" else name, *map(Beside, texts(ours), texts(paper.OBF))]


def findings(run: Run) -> list[Finding]:
    metrics = run.metrics
    return [
        *on_both(TESTS, metrics["rows"], paper.OBF),
        Finding("OBF learns to forecast too little.", _forecasts_low(metrics["rows"]["plain"])),
        Finding("Forecast error adds most to the cost in summer.", _dearest_in_summer(metrics["seasons"])),
        Finding("The gradients of OBF and OBF/SCO are the best aligned.", _best_aligned(metrics["cosines"])),
    ]


def _cheaper_though_less_accurate(rows: Rows) -> Outcome:
    abf, obf = rows["plain"]["ABF"], rows["plain"]["OBF"]
    return Outcome(
        obf["cost"] < abf["cost"] and obf["mape"] > abf["mape"],
        f"cost {change(obf['cost'], abf['cost'])}, with a MAPE of {obf['mape']:.1f}% against "
        f"{abf['mape']:.1f}%",
    )


def _constraint_stabilizes(rows: Rows) -> Outcome:
    before, after = (
        max(rows[operation][name][stage] for name in _TRAINED for stage in _STAGES)
        for operation in ("plain", "stable")
    )
    return Outcome(not after if before else None, f"from up to {before:.2%} of hours unstable to {after:.2%}")


def _own_operation_is_cheapest(rows: Rows) -> Outcome:
    abf, obf, own = (rows["stable"][name]["cost"] for name in _TRAINED)
    return Outcome(own < min(abf, obf), f"{change(own, abf)} against ABF, and {change(own, obf)} against OBF")


def _constraint_narrows_the_excess(rows: Rows) -> Outcome:
    plain, stable = (
        mean(rows[operation][name]["cost"] for name in _TRAINED) / rows[operation]["oracle"]["cost"] - 1
        for operation in ("plain", "stable")
    )
    return Outcome(stable < plain, f"{stable:.1%} above the perfect forecast's cost, against {plain:.1%}")


TESTS: dict[str, Callable[[Rows], Outcome]] = {
    "Training on cost (OBF) is cheaper than on accuracy (ABF), though less accurate.": (
        _cheaper_though_less_accurate
    ),
    "The stability constraint makes every hour stable, whatever the forecaster.": _constraint_stabilizes,
    "Under that constraint, the forecaster trained on it (OBF/SCO) is cheapest.": _own_operation_is_cheapest,
    "Under that constraint, forecast error adds a smaller share to the cost.": _constraint_narrows_the_excess,
}


def _forecasts_low(rows: Rows) -> Outcome:
    abf, obf = rows["ABF"]["bias"], rows["OBF"]["bias"]
    return Outcome(obf < min(abf, 0), f"a mean error of {obf:+z.2f} MW a plant, against ABF's {abf:+z.2f}")


def _dearest_in_summer(seasons: Rows) -> Outcome:
    if None in (seasons["summer"], seasons["winter"]):
        return Outcome(None, "the held-out hours miss a season")
    return Outcome(
        seasons["summer"] > seasons["winter"],
        f"{seasons['summer']:.1%} above the perfect forecast's cost from April to September, and "
        f"{seasons['winter']:.1%} in the other months",
    )


def _best_aligned(cosines: Rows) -> Outcome:
    others = dict(cosines["ABF"])
    if None in others.values():
        return Outcome(None, "an objective has no gradient")
    own, next_best = others.pop(_COST_TRAINED_PAIR), max(others.values())
    return Outcome(own > next_best, f"a mean cosine of {own:.2f}, against at most {next_best:.2f} with ABF")
