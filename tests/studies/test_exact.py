import json
import shutil
from pathlib import Path

import pytest

from lapso_torch import cli
from lapso_torch.errors import InputError
from lapso_torch.studies.config import load_config, shipped_configs
from lapso_torch.studies.exact import week as exact_week
from lapso_torch.studies.exact.config import ExactConfig
from lapso_torch.studies.exact.run import chosen_weeks, run_exact
from lapso_torch.studies.train.setting import Setting
from lapso_torch.training import Samples, load_forecaster

EARLIER_RUN = Path(__file__).parent / "exact_run_v1"
# "Weeks" of four hours: noon on a day in June, and the afternoon after it.
TINY = ["week_hours=4", "weeks=[1010]", "abf.epochs=1", "abf.batch_hours=512", "network.hidden=[3]"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    out = tmp_path_factory.mktemp("exact")
    extras = ["load_errors=[0.05]", "joint={}", "heads.weights=diagonal"]
    assert cli.main(["exact", "ieee14", *TINY, *extras, "--out", str(out)]) == 0
    return out


def test_the_figures_are_those_of_the_saved_forecasters(finished):
    metrics = json.loads((finished / "metrics.json").read_text())
    setting = Setting.read(load_config(ExactConfig, finished / "config.yaml").training())
    task, week = setting.task(), metrics["weeks"]["1010"]
    for name in ("sgd", "obf", "robust_5"):
        model = load_forecaster(finished / "weeks" / "1010" / f"{name}.pt").model
        for part, first in (("in_sample", 4040), ("held_out", 4044)):
            x, y = Samples(task.x, task.y)[first : first + 4]
            paid = setting.cost(task.targets)(model(x), y).mean().item()
            assert metrics["costs"][name][part]["nominal"] == pytest.approx(paid)

    costs = {name: cost["in_sample"] for name, cost in metrics["costs"].items()}
    assert costs["perfect"]["nominal"] <= costs["obf"]["nominal"] + 1e-3 <= costs["sgd"]["nominal"] + 2e-3
    assert min(list(costs)[1:], key=lambda name: costs[name]["worst"]["5"]["cost"]) == "robust_5"
    assert week["fits"]["robust_5"]["cost"] == pytest.approx(costs["robust_5"]["worst"]["5"]["cost"])
    joint = metrics["joint"]["abf"]
    assert joint["nominal"] < min(joint["forecaster"]["cost"], joint["load"]["cost"]) < joint["both"]["cost"]
    assert all(fit["gap"] >= fit["scoped_gap"] for fit in week["fits"].values())
    assert "No diagonal head at all beats" in (finished / "metrics.md").read_text()
    assert week["held_out_seen"] == ("the pretraining saw" in (finished / "metrics.md").read_text())


def test_resuming_repeats_only_what_is_missing(finished, tmp_path, monkeypatch, capsys):
    out = shutil.copytree(finished, tmp_path / "run")
    assert cli.main(["exact", "ieee14", *TINY, "--out", str(out)]) == 1
    assert "--resume" in capsys.readouterr().err
    for name in ("metrics.json", "weeks/1010/costs_obf.json"):
        (out / name).unlink()
    for name in ("fit_head", "fit_robust_head", "joint_worst_case"):
        monkeypatch.setattr(exact_week, name, None)
    assert cli.main(["exact", "solver.time_limit=5", "--out", str(out), "--resume"]) == 0
    assert (out / "metrics.json").read_text() == (finished / "metrics.json").read_text()

    (out / "inputs.json").write_text('{"version": 1, "fingerprint": "other"}')
    assert cli.main(["exact", "--out", str(out), "--resume"]) == 1
    assert "have changed" in capsys.readouterr().err


def test_a_run_of_version_one_still_resumes(tmp_path, monkeypatch):
    out = shutil.copytree(EARLIER_RUN, tmp_path / "run")
    monkeypatch.setattr(exact_week, "fit_head", None)
    metrics = run_exact(load_config(ExactConfig, out / "config.yaml"), out, "resume", lambda line: None)
    fit = metrics["weeks"]["1010"]["fits"]["obf"]
    assert metrics["costs"]["obf"]["in_sample"]["nominal"] == pytest.approx(fit["cost"])
    assert "No head in scope beats" in (out / "metrics.md").read_text()

    config = load_config(ExactConfig, out / "config.yaml", ["heads.clamping=null"])
    assert run_exact(config, out, "resume", lambda line: None) == metrics


def test_unit_commitment_from_a_given_forecaster(finished, tmp_path):
    span = "unit_commitment={days: 1, first_hour: 11, hours: 1}"
    overrides = [
        "week_hours=24",
        "weeks=[168]",
        span,
        "solver.gap=0.02",
        f"pretrained={finished}/forecaster_abf.pt",
    ]
    metrics = run_exact(load_config(ExactConfig, "commitment", overrides), tmp_path, report=lambda line: None)
    costs, fit = metrics["commitment_costs"], metrics["weeks"]["168"]["fits"]["uc"]
    assert costs["uc"]["in_sample"] == pytest.approx(fit["cost"])
    assert costs["perfect"]["in_sample"] - 1e-3 <= fit["cost"] < costs["abf"]["in_sample"]
    assert "Through unit commitment" in (tmp_path / "metrics.md").read_text()


def test_default_weeks_are_followed_by_test_weeks_and_bad_ones_are_refused():
    configs = {name: load_config(ExactConfig, name) for name in shipped_configs("exact")}
    task = Setting.read(configs["ieee14"].training()).task()

    def weeks(*overrides):
        return chosen_weeks(load_config(ExactConfig, "ieee14", overrides), task)

    assert weeks("weeks=all") == list(range(3, 50, 5)) and weeks("weeks=3") == [8, 28, 43]
    for override, message in (("weeks=[50]", "only weeks 0 to 49"), ("week_hours=9000", "two weeks")):
        with pytest.raises(InputError, match=message):
            weeks(override)
