import pytest
import torch

from lapso_torch.errors import InputError
from lapso_torch.operations import CommitmentChain, StochasticDispatch
from lapso_torch.profiles import rts_gmlc_profiles
from lapso_torch.stability import fit_assessor, sample_near_limit
from lapso_torch.studies.config import load_config
from lapso_torch.studies.evaluate.run import evaluate
from lapso_torch.studies.train.config import TrainConfig
from lapso_torch.studies.train.regimes import nominal_chain
from lapso_torch.studies.train.run import train
from lapso_torch.studies.train.setting import Setting
from lapso_torch.training import Targets
from tests.operations.samples import STUDY_COMMITMENT, random_samples


def cost_of(name, *overrides):
    setting = Setting.read(load_config(TrainConfig, name, overrides))
    return setting.cost(Targets.of(setting.grid)), setting.grid


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    """Overrides for a run of a few epochs on five days of May."""
    path = tmp_path_factory.mktemp("days") / "days.csv"
    rts_gmlc_profiles().loc["2020-05-01":"2020-05-05"].to_csv(path)
    epochs = ["abf.epochs=4", "quantile.epochs=2", "obf.epochs=2"]
    return [f"profiles={path}", "split.block=24", *epochs, "abf.learning_rate=0.02"]


@pytest.mark.parametrize(
    ("name", "overrides", "goal"),
    [
        ("ieee14_sco", ["regime.loss=regret", "regime.load_error.risk=cvar"], "on regret"),
        (
            "ieee14_robust",
            ["regime.loss=counterfactual", "obf.accuracy_weight=0.1"],
            "counterfactual loss plus",
        ),
    ],
)
def test_a_regime_trains_and_its_forecaster_is_evaluated_under_it(tmp_path, quick, name, overrides, goal):
    said = []
    metrics = train(load_config(TrainConfig, name, [*quick, *overrides]), tmp_path, report=said.append)
    assert goal in "".join(said)
    assert "Regime    load error of up to 5%" in said[0]
    again = evaluate([tmp_path], report=said.append)["forecasts"][str(tmp_path)]
    assert again["cost"] == pytest.approx(metrics["test"]["obf"]["cost"])
    if name == "ieee14_sco":
        assert metrics["unstable"]["obf"] == {"dispatch": 0, "redispatch": 0}
        assert "RD-UR" in (tmp_path / "metrics.md").read_text()


def test_each_risk_costs_more_than_the_last_and_stochastic_dispatch_less():
    plain, grid = cost_of("ieee14")
    y = random_samples(grid, (20,))[1]
    risks = [
        cost_of("ieee14", f"regime.load_error.risk={risk}")[0]
        for risk in ("expectation", "cvar", "worst_case")
    ]
    hedged = cost_of("ieee14", "regime.load_error.dispatch=stochastic")[0]
    assert isinstance(nominal_chain(hedged).first, StochasticDispatch)
    costs = torch.stack([cost(y.renewable, y).mean() for cost in (plain, hedged, *risks)])
    assert (costs.diff() > 0).all()


def test_the_tighter_the_criterion_the_costlier_and_a_saved_assessor_is_the_fitted_one(tmp_path):
    plain, grid = cost_of("ieee14_sco", "regime.stability.criterion=none")
    fit_assessor(sample_near_limit(grid, STUDY_COMMITMENT, 2.7), 2.7, "logistic").save(tmp_path / "own.json")
    choices = ["criterion=cuts", "criterion=logistic", f"assessor={tmp_path / 'own.json'}"]
    costs = [plain, *(cost_of("ieee14_sco", f"regime.stability.{choice}")[0] for choice in choices)]
    y = random_samples(grid, (50,))[1]
    none, cuts, fitted, saved = (cost(y.renewable, y).mean() for cost in costs)
    assert none < cuts < fitted == saved


def test_the_commitment_regime_reaches_its_chain():
    keys = ["gradient=relaxed", "reserve=0.1"]
    cost, _ = cost_of("ieee14_uc", "operation.horizon=2", *(f"regime.unit_commitment.{key}" for key in keys))
    assert isinstance(cost.chain, CommitmentChain)
    assert (cost.chain.gradient, cost.chain.uc.reserve, cost.chain.uc.line_limits) == ("relaxed", 0.1, False)


def test_training_on_the_relaxed_day_solves_milps_only_to_score_the_test_days(tmp_path, quick, monkeypatch):
    solved, commit = [], CommitmentChain._commitment
    monkeypatch.setattr(CommitmentChain, "_commitment", lambda *day: solved.append(1) or commit(*day))
    config = load_config(TrainConfig, "ieee14_uc_year", [*quick, "operation.horizon=12"])
    metrics = train(config, tmp_path, report=lambda _: None)
    assert len(solved) == len(metrics["test"]) * metrics["hours"]["test"] // 12
    assert "train" not in metrics and {"quantile", "scaled", "obf"} < metrics["test"].keys()
    again = evaluate([tmp_path], report=lambda _: None)["forecasts"][str(tmp_path)]
    assert again["cost"] == pytest.approx(metrics["test"]["obf"]["cost"])


@pytest.mark.parametrize(
    ("name", "override", "message"),
    [
        ("ieee14", "regime.unit_commitment.gradient=fixed", "operation.commitment=null"),
        ("ieee14_uc", "regime.stability.limit=2", "does not combine"),
        ("ieee14_sco", "regime.load_error.dispatch=stochastic", "no stability constraint"),
        ("ieee14_sco", "regime.stability.xd=[0.1, 0.2]", "xd"),
        ("ieee14_sco", "regime.stability.limit=0.1", "no boundary"),
        ("ieee14", "regime.load_error.size=5", "regime.load_error.size"),
        ("ieee14", "regime.stability.limt=2", "Did you mean 'limit'"),
    ],
)
def test_faults_are_named(name, override, message):
    with pytest.raises(InputError, match=message):
        cost_of(name, override)
