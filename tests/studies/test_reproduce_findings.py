import copy
from pathlib import Path

import pytest

from lapso_torch.studies.config import load_config
from lapso_torch.studies.reproduce import paper
from lapso_torch.studies.reproduce.config import ReproduceConfig
from lapso_torch.studies.reproduce.finished import Run
from lapso_torch.studies.reproduce.report import joint, obf, robust, sco, sco_scale

EARLIER_RUN = Path(__file__).with_name("reproduce_run_v1")
TABLES = {sco: paper.SCO, obf: paper.OBF, sco_scale: paper.SCO_SCALE}
STOPPED = {"best_found": 1}


def changed(tree, changes):
    tree = copy.deepcopy(tree)
    for dotted, value in changes.items():
        *path, key = dotted.split(".")
        place = tree
        for step in path:
            place = place[step]
        place[key] = value
    return tree


def verdict(findings, words):
    (found,) = [finding for finding in findings if words in finding.claim]
    return found.verdict


@pytest.mark.parametrize("part", TABLES)
def test_the_papers_own_tables_bear_out_its_findings(part):
    assert all(test(TABLES[part]).holds for test in part.TESTS.values())


def test_the_saving_that_the_paper_states_follows_from_its_table():
    figures = " ".join(test(paper.OBF).figures for test in obf.TESTS.values())
    assert "cost -3.5%" in figures
    assert "from up to 6.85%" in figures


@pytest.mark.parametrize(
    ("part", "words", "changes", "holds"),
    [
        (sco, "Every assessor", {"LgR.unstable_days": 0.2}, False),
        (sco, "Every assessor", {"basic.unstable_days": 0}, None),
        (sco, "conservative", {"cLgR.cost": 17000}, False),
        (sco, "conservative", {"cLgR.unstable_days": 0.01}, False),
        (sco, "conservative", {"cLgR.cost": None}, None),
        (sco, "conservative", {"NN12.cost": 30000, "NN12.statuses": STOPPED}, True),
        (sco, "A network", {"LgR.cost": 17000}, False),
        (sco, "A network", {"LgR.cost": 17670, "LgR.unstable_days": 0, "LgR.worst_gap": 1e-3}, None),
        (sco, "Cost rises", {"cLgR.cost": 16000}, False),
        (sco, "Cost rises", {f"{name}.overreaction": 0 for name in paper.SCO}, None),
        (sco, "Solve time", {"LgR.seconds": 100}, False),
        (sco, "Solve time", {f"{name}.statuses": STOPPED for name in paper.SCO}, None),
        (obf, "Training on cost", {"plain.OBF.cost": 500}, False),
        (obf, "Training on cost", {"plain.OBF.mape": 5}, False),
        (obf, "every hour", {"stable.ABF.redispatch": 0.001}, False),
        (obf, "cheapest", {"stable.OBF.cost": 600}, False),
        (obf, "smaller share", {"stable.oracle.cost": 500}, False),
        (sco_scale, "stabilizes", {"ieee118.tiny.stabilized": 0.5}, False),
        (sco_scale, "stabilizes", {"ieee118.tiny.statuses": STOPPED, "ieee118.tiny.worst_gap": None}, None),
        (sco_scale, "stabilizes", {"ieee118.tiny.statuses": STOPPED, "ieee118.tiny.worst_gap": 0.5}, None),
        (sco_scale, "stabilizes", {"ieee118.tiny.statuses": STOPPED, "ieee118.tiny.worst_gap": 0.1}, True),
        (
            sco_scale,
            "stabilizes",
            {"ieee118.tiny": {"statuses": STOPPED, "worst_gap": 1, "stabilized": 0}},
            False,
        ),
        (sco_scale, "slow", {"ieee39.tiny.seconds": 0.1}, False),
        (sco_scale, "slow", {"ieee39.basic.statuses": STOPPED}, None),
        (sco_scale, "slow", {"ieee39.tiny.statuses": STOPPED}, True),
    ],
)
def test_a_verdict_follows_the_table(part, words, changes, holds):
    (test,) = [test for claim, test in part.TESTS.items() if words in claim]
    assert test(changed(TABLES[part], changes)).holds is holds


@pytest.mark.parametrize(
    ("part", "words", "changes"),
    [
        (robust, "Training against", {"costs.robust_5.in_sample.worst.5.cost": 1e6}),
        (robust, "ABF has", {"costs.abf.in_sample.worst.7.cost": 1}),
        (robust, "perfect", {f"costs.perfect.in_sample.worst.{band}.cost": 1 for band in (3, 5, 7)}),
        (joint, "forecaster adds", {"joint.obf.both.cost": 1000, "joint.obf.load.cost": 999}),
    ],
)
def test_a_verdict_follows_the_worst_costs(part, words, changes):
    planned = load_config(ReproduceConfig, EARLIER_RUN / "config.yaml").runs()["robust"]
    run = Run.read(EARLIER_RUN / "robust", planned)
    assert verdict(part.findings(run), words) == "agrees"
    spoilt = Run(run.config, run.path, changed(run.metrics, changes), 0)
    assert verdict(part.findings(spoilt), words) == "differs"


@pytest.mark.parametrize(("sign", "expected"), [(1, "agrees"), (-1, "differs")])
def test_verdicts_on_what_the_paper_only_plots(sign, expected):
    cosines = {"ABF with OBF": 0.5, "ABF with OBF/SCO": 0.4, "OBF with OBF/SCO": 0.5 + 0.1 * sign}
    metrics = {
        "rows": changed(paper.OBF, {"plain.ABF.bias": 0.1, "plain.OBF.bias": -sign}),
        "seasons": {"summer": 0.3 + 0.1 * sign, "winter": 0.3},
        "cosines": {"ABF": cosines},
    }
    findings = obf.findings(Run(None, Path(), metrics, 0))
    assert [verdict(findings, words) for words in ("too little", "summer", "aligned")] == [expected] * 3
