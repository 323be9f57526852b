import json
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch

from lapso_torch.grid import save_grid
from lapso_torch.studies.config import load_config, shipped_configs
from lapso_torch.studies.results import read_results
from lapso_torch.studies.train.config import TrainConfig
from lapso_torch.training import load_forecaster
from tests.command import lapso
from tests.training.tables import history, mixed_grid

FIXTURES = Path(__file__).parents[1] / "training" / "fixtures"
QUICK = ["abf.epochs=4", "quantile.epochs=1", "obf.epochs=2"]


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    """A folder with a user's grid, their history, and `run`, trained on them."""
    folder = tmp_path_factory.mktemp("own")
    save_grid(mixed_grid(), folder / "grid.json")
    history().to_csv(folder / "history.csv")
    (folder / "study.yaml").write_text("grid: grid.json\nprofiles: history.csv\n")
    assert lapso("train", folder / "study.yaml", *QUICK, "--out", folder / "run") == 0
    return folder


@pytest.fixture
def evaluated(tmp_path):
    def evaluate(*words):
        assert lapso("evaluate", *words, "--out", tmp_path / "scores.json", "--overwrite") == 0
        return read_results(tmp_path / "scores.json")

    return evaluate


def test_the_default_run_closes_the_gap_and_beats_the_constant(tmp_path, capsys):
    assert lapso("train", "--out", tmp_path) == 0
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    cost = {name: figures["cost"] for name, figures in metrics["test"].items()}
    # These two need no training; they were worked out separately with HiGHS.
    assert (cost["oracle"], cost["day_ahead"]) == pytest.approx((421.8, 646.0), abs=0.05)
    assert cost["obf"] < cost["scaled"] < cost["abf"] < 570
    assert max(cost["scaled"], cost["quantile"]) < cost["day_ahead_scaled"] < cost["day_ahead"]
    assert metrics["gap_closed"] == pytest.approx(
        (cost["abf"] - cost["obf"]) / (cost["abf"] - cost["oracle"])
    )
    assert metrics["gap_closed"] >= 0.45
    printed = capsys.readouterr()
    assert (tmp_path / "metrics.md").read_text() in printed.out
    assert printed.err == ""
    assert (tmp_path / "cost_against_error.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "name", [name for name in shipped_configs("train") if not name.startswith(("ieee14_", "ieee39_"))]
)
def test_a_grid_named_alone_gets_its_shipped_config(name):
    config = load_config(TrainConfig, name)
    assert config.grid == name
    assert load_config(TrainConfig, None, [f"grid={name}"]) == config


def test_another_grid_does_not_inherit_the_default_studys_operation():
    operation = load_config(TrainConfig, None, ["grid=case.m"]).operation
    assert (operation.commitment, operation.line_limits) == (None, True)


def test_version_1_configs_and_results_still_open():
    assert load_config(TrainConfig, FIXTURES / "config_v1.yaml").network.hidden == [3]
    assert set(read_results(FIXTURES / "metrics_v1.json")["test"]) == {"oracle", "abf", "scaled", "obf"}


def test_resuming_gives_the_uninterrupted_result(own, tmp_path):
    shutil.copytree(own / "run", tmp_path / "run")
    for name in ("metrics.json", "forecaster.pt", "checkpoints/obf.ckpt"):
        (tmp_path / "run" / name).unlink()
    assert lapso("train", "--out", tmp_path / "run", "--resume") == 0
    assert read_results(tmp_path / "run/metrics.json") == read_results(own / "run/metrics.json")


def test_changed_data_cannot_be_resumed(own, tmp_path, capsys):
    shutil.copytree(own / "run", tmp_path / "run")
    history(seed=1).to_csv(tmp_path / "history.csv")
    saved = tmp_path / "run/config.yaml"
    saved.write_text(saved.read_text().replace(str(own / "history.csv"), str(tmp_path / "history.csv")))
    assert lapso("train", "--out", tmp_path / "run", "--resume") == 1
    assert "have changed" in capsys.readouterr().err


def test_days_of_load_and_solar_with_only_the_last_layer_tuned(own, tmp_path, evaluated):
    options = ["targets=solar,load", "operation.horizon=24", "obf.layers=last", *QUICK]
    assert lapso("train", own / "study.yaml", *options, "--out", tmp_path) == 0
    abf, obf = (load_forecaster(tmp_path / name).model for name in ("forecaster_abf.pt", "forecaster.pt"))
    assert all(map(torch.equal, abf.body.parameters(), obf.body.parameters()))
    test = read_results(tmp_path / "metrics.json")["test"]
    assert test["obf"]["cost"] < test["abf"]["cost"]
    assert evaluated(tmp_path)["forecasts"][str(tmp_path)] == pytest.approx(test["obf"], rel=1e-5)
    hourly = read_results(own / "run/metrics.json")["test"]["oracle"]["cost"]
    assert hourly * (1 - 1e-9) <= test["oracle"]["cost"] < 1.2 * hourly  # ramps add a little


def test_every_form_of_one_forecast_costs_the_same(own, tmp_path, evaluated):
    assert lapso("forecast", own / "run", own / "history.csv", "--out", tmp_path / "out.csv") == 0
    forms = [own / "run", own / "run/checkpoints/obf.ckpt", tmp_path / "out.csv"]
    results, metrics = evaluated(*forms), read_results(own / "run/metrics.json")
    assert (results["hours"], results["in_sample_hours"]) == (metrics["hours"]["test"], 0)
    for form in forms:
        assert results["forecasts"][str(form)]["cost"] == pytest.approx(
            metrics["test"]["obf"]["cost"], rel=1e-5
        )


def test_in_sample_scores_are_marked(own, evaluated, capsys):
    assert evaluated(own / "run", "--hours", "all")["in_sample_hours"] == 16 * 24
    assert "IN-SAMPLE" in capsys.readouterr().out


def test_a_forecast_of_totals_is_shared_out_as_the_actuals_are(own, tmp_path, evaluated):
    path, wanted = tmp_path / "vendor.csv", history().iloc[30:60]
    (wanted[["solar"]] + 3).rename(columns={"solar": "Solar (MW)"}).to_csv(path)
    results = evaluated(path, "--config", own / "study.yaml", "targets=solar")
    assert (results["hours"], results["targets"]) == (30, ["solar_5", "solar_13", "solar_14"])
    assert results["forecasts"][str(path)]["bias"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.set_axis(["solar_5"], axis=1), "no forecast for solar_13, solar_14"),
        (lambda table: table.shift(365, freq="D"), "none of the hours"),
        (lambda table: table.tz_localize("UTC"), "only one has a time zone"),
        (lambda table: table, "no wind forecast, so that is taken as known"),
        (lambda table: table * 1000, "Check its unit"),
    ],
)
@pytest.mark.filterwarnings("default")
def test_a_forecast_that_does_not_fit_is_named(own, tmp_path, capsys, change, message):
    change(history(2)[["solar"]]).to_csv(tmp_path / "vendor.csv")
    lapso("evaluate", tmp_path / "vendor.csv", "--config", own / "study.yaml")
    assert message in capsys.readouterr().err


def test_forecast_needs_only_the_feature_columns_and_keeps_earlier_files(own, tmp_path, capsys):
    new, out = history(2, "2024-05-01", seed=2)[["wind_speed", "cloud"]], tmp_path / "out.csv"
    words = ["forecast", own / "run", tmp_path / "new.csv", "--out", out]
    new.assign(note="text").to_csv(tmp_path / "new.csv", sep=";", decimal=",", date_format="%d/%m/%Y %H:%M")
    assert lapso(*words) == 1
    assert "--read day_first=" in capsys.readouterr().err
    assert lapso(*words, "--read", "day_first=true") == 0
    written = pd.read_csv(out, index_col=0, parse_dates=True)
    pd.testing.assert_frame_equal(
        written, load_forecaster(own / "run").forecast(new), atol=1e-4, check_freq=False
    )
    assert lapso(*words, "--read", "day_first=true") == 1
    assert "already exists" in capsys.readouterr().err


def test_forecast_renames_and_scales_as_training_did(own, tmp_path):
    raw = (
        history()
        .assign(solar=lambda table: 1000 * table.solar)
        .rename(columns={"cloud": "CC", "solar": "PV"})
    )
    raw.to_csv(tmp_path / "raw.csv")
    raw[["CC", "wind_speed"]].to_csv(tmp_path / "new.csv")
    columns = "reading.columns={load: load, solar: PV, wind: wind, cloud: CC, wind_speed: wind_speed}"
    options = [f"profiles={tmp_path / 'raw.csv'}", columns, "reading.scale.solar=0.001", *QUICK]
    assert lapso("train", own / "study.yaml", *options, "--out", tmp_path / "run") == 0
    assert lapso("forecast", tmp_path / "run", tmp_path / "new.csv", "--out", tmp_path / "out.csv") == 0
    expected = load_forecaster(tmp_path / "run").forecast(history())
    written = pd.read_csv(tmp_path / "out.csv", index_col=0, parse_dates=True)
    pd.testing.assert_frame_equal(written, expected, atol=1e-4, check_freq=False)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["recipe.yaml"], "grid=FILE"),
        (["case.m"], "grid=FILE"),
        (["recipe.yaml", "case.m"], "profiles=FILE"),
        (["timezone=CET"], "belongs at reading.timezone"),
        (["reading.columns={load: Load [kW]}"], "put quotes around"),
        (["targets=pv"], "'solar', 'wind' or 'load', not 'pv'"),
    ],
)
def test_a_misplaced_argument_is_told_its_place(tmp_path, monkeypatch, capsys, words, message):
    monkeypatch.chdir(tmp_path)
    Path("recipe.yaml").write_text("version: 1\ncase: case.m\nplants: []\nprices: {}\n")
    Path("case.m").write_text("function mpc = case\n% a: b: c\n")
    assert lapso("train", *words, "--out", "run") == 1
    printed = capsys.readouterr().err
    assert message in printed
    assert printed.count("Known:") <= 1


def test_using_a_forecaster_does_not_import_lightning(own, tmp_path):
    commands = [
        ["evaluate", str(own / "run")],
        ["forecast", str(own / "run"), str(own / "history.csv"), "--out", str(tmp_path / "forecast.csv")],
    ]
    code = (
        "import sys, lapso_torch.studies.diagnose.run; from lapso_torch.cli import main; "
        f"assert not any(map(main, {commands})); assert 'pytorch_lightning' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2], check=True)


@pytest.mark.parametrize("missing", ["drop", "interpolate"])
def test_blank_lags_are_forecast_however_training_met_blanks(own, tmp_path, missing):
    words = [
        *QUICK,
        "abf.epochs=1",
        "obf.epochs=1",
        "features.columns={solar: [-24]}",
        f"reading.missing={missing}",
    ]
    assert lapso("train", own / "study.yaml", *words, "--out", tmp_path) == 0
    table = history().iloc[:48][["solar"]]
    table.iloc[24:] = float("nan")
    table.to_csv(tmp_path / "today.csv")
    assert lapso("forecast", tmp_path, tmp_path / "today.csv", "--out", tmp_path / "tomorrow.csv") == 0
    assert pd.read_csv(tmp_path / "tomorrow.csv", index_col=0, parse_dates=True).index.equals(
        table.index[24:]
    )
