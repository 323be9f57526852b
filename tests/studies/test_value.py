"""The baselines and the headline of `train`, and forecasters that also set reserve requirements."""

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import lapso_torch as lt
from lapso_torch.diagnostics import Score
from lapso_torch.errors import InputError
from lapso_torch.grid import save_grid
from lapso_torch.studies.config import load_config
from lapso_torch.studies.evaluate.run import evaluate
from lapso_torch.studies.results import read_results
from lapso_torch.studies.train.config import TrainConfig
from lapso_torch.studies.train.forecasters import Forecasters
from lapso_torch.studies.train.report import headline
from lapso_torch.studies.train.scores import saving_over_baselines
from lapso_torch.studies.train.setting import Setting
from tests.command import lapso
from tests.training.tables import history, mixed_grid

QUICK = [f"{stage}.{key}" for stage in ("abf", "quantile", "obf") for key in ("epochs=2", "batch_hours=48")]


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    """The config's overrides for a user's grid and history, and the folder of a run with reserves on them."""
    folder = tmp_path_factory.mktemp("reserves")
    save_grid(mixed_grid(), folder / "grid.json")
    table = history(35)
    table["solar_day_ahead"] = table.solar.groupby(table.index.hour).transform("mean")
    table.assign(wind_day_ahead=2 * table.wind_speed).to_csv(folder / "history.csv")
    words = [f"grid={folder / 'grid.json'}", f"profiles={folder / 'history.csv'}", "split.block=24", *QUICK]
    assert lapso("train", "ieee39_reserves", *words, "--out", folder / "run") == 0
    return words, folder / "run"


def test_every_baseline_is_scored_and_the_headline_is_over_the_best(own):
    metrics = read_results(own[1] / "metrics.json")
    cost = {name: figures["cost"] for name, figures in metrics["test"].items()}
    baselines = ["day_ahead", "day_ahead_scaled", "abf", "scaled", "reserve_rule", "quantile"]
    assert list(cost) == ["oracle", *baselines, "obf"]
    saving = metrics["saving"]
    assert saving["mean"] == pytest.approx(min(cost[name] for name in baselines) - cost["obf"])
    assert saving["low"] < saving["mean"] < saving["high"] and saving["weeks"] == 5
    # The solar error is zero at night, which a fixed reserve cannot follow.
    assert cost["reserve_rule"] < cost["scaled"]
    assert (own[1] / "week.png").read_bytes().startswith(b"\x89PNG")


def test_the_written_forecast_and_requirements_cost_what_the_run_says(own, tmp_path):
    run = own[1]
    assert lapso("forecast", run, run.parent / "history.csv", "--out", tmp_path / "out.csv") == 0
    config = load_config(TrainConfig, run / "config.yaml")
    task = Setting.read(config).task()
    written = pd.read_csv(tmp_path / "out.csv", index_col=0, parse_dates=True).loc[task.hours("test")]
    assert list(written)[4:] == ["reserve_up", "reserve_down"] and (written >= 0).all(axis=None)

    c1, pmax = mixed_grid().generators.c1, mixed_grid().generators.pmax
    grid = mixed_grid().with_generators(c_up=c1 / 10, c_down=c1 / 10, up_max=0.3 * pmax, down_max=0.3 * pmax)
    parts = [lt.Reserves(price_up=0.15 * c1, price_down=0.15 * c1, shortfall=grid.loads.c_shed.min() / 2)]
    chain = lt.DecisionChain(lt.Dispatch(grid, components=parts), lt.Redispatch(grid, components=parts))
    columns = torch.tensor(written.to_numpy()).split([4, 1, 1], 1)
    paid = chain(dict(zip(("renewable", "reserve_up", "reserve_down"), columns, strict=True)), task.test.y)
    test = read_results(run / "metrics.json")["test"]
    assert float(paid) == pytest.approx(test["obf"]["cost"], rel=1e-5)

    files = {
        "obf": tmp_path / "out.csv",
        "abf": run / "forecaster_abf.pt",
        "quantile": run / "forecaster_quantile.pt",
    }
    results = evaluate(list(files.values()), report=lambda line: None)
    for name, path in files.items():
        assert results["forecasts"][str(path)] == pytest.approx(test[name], rel=1e-4, abs=1e-4)
        regret = results["intervals"][str(path)]["regret"]
        assert regret["low"] < test[name]["regret"] < regret["high"]


def test_a_forecaster_is_evaluated_without_its_reserves_but_not_in_other_zones(own):
    said = []
    assert (
        "reserve_up"
        not in evaluate([own[1]], None, ["operation.reserves=null"], report=said.append)["targets"]
    )
    with pytest.raises(InputError, match="these zones need reserve_up_1, reserve_up_2"):
        evaluate([own[1]], None, [f"operation.reserves.zones={[1] * 4 + [2] * 10}"], report=said.append)
    evaluate([own[1]], report=said.append)
    assert "Day-ahead as is sets none" in said[-1] and "in-sample" in said[-1]


def test_a_run_with_reserves_is_diagnosed(own, capsys):
    assert lapso("diagnose", own[1]) == 0
    assert "Gradient alignment at OBF" in capsys.readouterr().out
    assert lapso("diagnose", own[1], "--against", "operation.reserves=null") == 1
    assert "reserve zones" in capsys.readouterr().err


def test_no_outcome_of_a_test_hour_changes_any_forecast(own):
    more = ["targets=solar,wind,load", "operation.horizon=2", "features.offsets=[0]"]
    config = load_config(TrainConfig, "ieee39_reserves", [*own[0], *more])
    setting = Setting.read(config)
    changed = setting.table.copy()
    changed.loc[setting.task().hours("test"), ["load", "solar", "wind"]] *= 0.5
    forecasts = []
    for table in (setting.table, changed):
        task = Setting(config, setting.grid, table).task(reserves=True)
        models = Forecasters(config, task, setting.cost(task.targets), lambda line: None)
        forecasts.append(torch.stack([models.forecast(name).double() for name in models.names]))
    assert torch.equal(*forecasts)


def test_a_run_that_was_begun_in_version_1_ends_with_its_own_method(own, tmp_path):
    assert lapso("train", *own[0], "network.correct=false", "obf.start=abf", "--out", tmp_path) == 0
    expected = read_results(tmp_path / "metrics.json")
    config = yaml.safe_load(text := (tmp_path / "config.yaml").read_text())
    del config["network"]["correct"], config["obf"]["start"]
    (tmp_path / "config.yaml").write_text(text.splitlines()[0] + "\n" + yaml.safe_dump(config))
    checkpoint = torch.load(tmp_path / "checkpoints/abf.ckpt", weights_only=True)
    checkpoint["lapso_torch"]["metadata"]["version"] = 1
    torch.save(checkpoint, tmp_path / "checkpoints/abf.ckpt")
    for name in ("metrics.json", "checkpoints/quantile.ckpt", "checkpoints/obf.ckpt"):
        (tmp_path / name).unlink()
    assert lapso("train", "--out", tmp_path, "--resume") == 0
    assert read_results(tmp_path / "metrics.json") == expected


@pytest.mark.parametrize(
    ("weekly", "words"),
    [
        (
            [2, 3, 2, 3, 2],
            "2.40 an hour less than the best baseline (Best quantiles), or 24.0% of its regret",
        ),
        ([2, 3, 2, 3, 2], "cost training paid"),
        ([-2, -3, -2, -3, -2], "cost training did harm"),
        ([9, -5, 4, -3, 2], "within noise"),
        ([2, 3], "may be noise"),
    ],
)
def test_the_headline_says_when_a_saving_is_within_noise(weekly, words):
    saved = torch.tensor(np.repeat(weekly, 168), dtype=torch.float64)
    regrets = {"oracle": 0 * saved, "abf": 30 + 0 * saved, "quantile": 10 + 0 * saved, "obf": 10 - saved}
    scores = {name: Score(100 + regret, regret, regret[:, None], 0.0) for name, regret in regrets.items()}
    saving = saving_over_baselines(scores, pd.date_range("2024-01-01", periods=len(saved), freq="h"))
    assert words in headline(saving)
    assert saving["within_noise"] == ("noise" in words)
