import json
from pathlib import Path

import pytest

import lapso_torch as lt
from lapso_torch.grid import save_grid
from lapso_torch.studies.config import load_config
from lapso_torch.studies.diagnose.config import DiagnoseConfig
from lapso_torch.studies.results import read_results
from lapso_torch.training import SquaredError, forecast_task, load_forecaster
from tests.command import lapso
from tests.diagnostics.loop import looped_cosines
from tests.training.tables import history, mixed_grid

STORED = Path(__file__).parent / "diagnosis_v1"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("diagnose")
    save_grid(mixed_grid(), folder / "grid.json")
    history(days=10).to_csv(folder / "history.csv")
    words = (
        f"grid={folder / 'grid.json'}",
        f"profiles={folder / 'history.csv'}",
        "abf.epochs=2",
        "obf.epochs=1",
    )
    assert lapso("train", *words, "--out", folder / "run") == 0
    return folder / "run"


def test_a_run_is_diagnosed_on_its_test_hours(run, tmp_path, capsys):
    against = "operation.line_limits=false; operation.commitment=[1,1,0,0,1]"
    assert lapso("diagnose", run, "--against", against, "--out", tmp_path) == 0
    assert "all held out" in capsys.readouterr().out
    found, trained = read_results(tmp_path / "diagnosis.json"), json.loads((run / "metrics.json").read_text())
    cost = {name: trained["test"][name]["cost"] for name in ("abf", "obf")}
    for name, paid in cost.items():
        assert found["costs"]["cost"][name]["cost"] == pytest.approx(paid)
        assert found["costs"]["variant 1"][name]["cost"] != pytest.approx(paid)
        worst = found["worst_case"][name]
        assert worst["nominal"] == pytest.approx(paid)
        assert paid < min(worst["input"], worst["load"]) <= max(worst["input"], worst["load"]) < worst["both"]
    assert found["selection"]["chosen"] == min(cost, key=cost.get)
    assert {path.name for path in tmp_path.glob("*.png")} == {"cost.png", "alignment.png", "worst_case.png"}

    task = forecast_task(mixed_grid(), history(days=10))
    chain = lt.DecisionChain(lt.Dispatch(mixed_grid()), lt.Redispatch(mixed_grid()))
    cosines = looped_cosines(load_forecaster(run).model, SquaredError(task.targets), chain, *task.test[:])
    assert found["alignment"]["obf"][0]["mean"] == pytest.approx(float(cosines.nanmean()), abs=1e-4)

    assert read_results(STORED / "diagnosis.json").keys() <= found.keys()
    assert load_config(DiagnoseConfig, STORED / "config.yaml").load_error == 0.05
    assert lapso("diagnose", run, "--out", tmp_path) == 1
    assert "--overwrite" in capsys.readouterr().err


def test_selection_is_by_the_regimes_cost_and_stress_by_its_stages(run, tmp_path):
    words = "regime.load_error.risk=worst_case", "operation.horizon=4", "--max-seconds", "1e-12"
    assert lapso("diagnose", run / "forecaster.pt", *words, "--out", tmp_path) == 0
    found = read_results(tmp_path / "diagnosis.json")
    (figures,), (worst,) = found["selection"]["figures"].values(), found["worst_case"].values()
    assert 4 * figures["cost"] == pytest.approx(worst["load"], rel=0.01)
    assert found["selection"]["chosen"] is None


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["vendor.csv"], "lapso-torch evaluate"),
        (["--load-error", "5"], "load_error"),
        (["--against", "seed=1"], "regime keys"),
        (["--against", "operation.line_limit=true"], "Did you mean 'line_limits'"),
        (["--overwrite"], "Choose another folder"),
    ],
)
def test_bad_input_is_named_and_the_run_is_left_alone(run, capsys, words, message):
    before = {path: path.read_bytes() for path in run.glob("*.*")}
    assert lapso("diagnose", run, *words, "--out", run) == 1
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in run.glob("*.*")} == before
