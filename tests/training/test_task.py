from datetime import date

import numpy as np
import pandas as pd
import pytest
import torch

from lapso_torch.errors import InputError
from lapso_torch.grid import load_grid
from lapso_torch.operations import Actuals, DecisionChain, Dispatch, Redispatch
from lapso_torch.training import RealizedCost, SquaredError, Targets, forecast_task
from lapso_torch.training.baselines import best_factors
from lapso_torch.training.windows import sample_rows
from tests.training.tables import history, mixed_grid

GRID = mixed_grid()


def test_the_default_task_has_the_documented_features_and_split():
    task = forecast_task(load_grid("ieee14"))
    assert task.targets.names == ("solar_5", "solar_11", "solar_13", "solar_14")
    assert task.x.shape == (8616, 4 * 3 + 1 + 4)
    assert all(name.endswith("_day_ahead") for name in task.features.columns)
    np.testing.assert_array_equal(task.split.test, np.flatnonzero(np.arange(8616) // 168 % 5 == 4))


def test_actual_power_is_never_a_default_feature():
    table = history().assign(net_load=1.0, load_day_ahead=300.0)
    task = forecast_task(GRID, table, targets="solar")
    assert list(task.features.inputs) == ["cloud", "wind_speed", "load_day_ahead"]
    assert "day_of_year" not in task.features.calendar
    assert task.day_ahead is None


def test_scaling_sees_only_training_samples():
    table = history()
    task = forecast_task(GRID, table, features={"offsets": [0]})
    changed = table.copy()
    changed.loc[~table.index.isin(task.hours("train")), ["cloud", "solar"]] *= 1.2
    model, other = task.forecaster(), forecast_task(GRID, changed, features={"offsets": [0]}).forecaster()
    assert all(map(torch.equal, model.state_dict().values(), other.state_dict().values()))
    assert model.input_mean[0] == pytest.approx(table.loc[task.hours("train"), "cloud"].mean())


def test_a_feature_that_never_varied_does_not_move_the_forecast():
    task = forecast_task(GRID, history().assign(cloud=0.1), features={"offsets": [0]})
    model, x = task.forecaster(), task.x[:5].clone()
    x[:, 0] = 1e4
    assert torch.equal(model(x), model(task.x[:5]))


@pytest.mark.parametrize(("horizon", "offset"), [(1, 0), (24, -23)])
def test_a_target_cannot_be_its_own_feature(horizon, offset):
    with pytest.raises(InputError, match="only its past"):
        forecast_task(GRID, history(), horizon=horizon, features={"columns": {"Solar": [offset]}})


def test_other_ways_to_leak_the_target_are_caught():
    with pytest.raises(InputError, match="total_load"):
        forecast_task(GRID, history(), targets="load", features={"total_load": True})
    with pytest.warns(UserWarning, match="'meter_kw' is all but a copy"):
        forecast_task(GRID, history().assign(meter_kw=lambda table: 1000 * table.solar))


def test_lagged_features_line_up_with_their_outcomes():
    table = history()
    task = forecast_task(GRID, table, targets="wind", features={"columns": {"wind": [-24]}})
    np.testing.assert_allclose(task.x[:, 0], table.wind[:-24], rtol=1e-6)
    np.testing.assert_allclose(task.targets.select(task.y)[:, 0], table.wind[24:])


def test_days_start_at_midnight_and_avoid_gaps():
    table = history(12).iloc[5:].drop(pd.Timestamp("2024-03-06 10:00"))
    task = forecast_task(GRID, table, horizon=24)
    starts = task.time[task.rows[:, 0]]
    assert (list(starts.day), set(starts.hour)) == ([2, 3, 4, 5, 7, 8, 9, 10, 11, 12], {0})
    np.testing.assert_allclose(task.y.load.sum(-1)[4], table.load.loc["2024-03-07"])


@pytest.mark.parametrize("hours", [5, 23, 120, 500, 839, 900])
def test_any_length_splits_into_three_disjoint_parts(hours):
    split = forecast_task(GRID, history(40).iloc[8 : 8 + hours]).split
    assert sorted(np.concatenate(split)) == list(range(hours))
    assert min(map(len, split)) >= hours // 10


def test_a_split_by_dates():
    dates = {"validation_from": date(2024, 3, 11), "test_from": date(2024, 3, 16)}
    task = forecast_task(GRID, history().tz_localize("Asia/Tokyo"), split=dates)
    assert [len(part) // 24 for part in task.split] == [10, 5, 5]


@pytest.mark.parametrize(
    ("days", "options", "message"),
    [
        (4, {"horizon": 24}, "too few"),
        (20, {"horizon": 24, "split": {"block": 36}}, "multiple"),
        (20, {"split": {"test_from": date(2024, 3, 5)}}, "both"),
        (20, {"split": {"validation_from": date(2024, 3, 5), "test_from": date(2025, 1, 1)}}, "2024-03-20"),
        (20, {"targets": "sola"}, "Did you mean 'solar'"),
        (20, {"features": {"columns": ["clouds"]}}, "Did you mean 'cloud'"),
    ],
)
def test_faults_are_named(days, options, message):
    with pytest.raises(InputError, match=message):
        forecast_task(GRID, history(days), **options)


def test_a_kind_that_the_grid_lacks_is_refused():
    with pytest.raises(InputError, match="no wind to forecast, only solar and load"):
        Targets.of(load_grid("ieee14"), "wind")


@pytest.mark.parametrize("kinds", [["wind"], ["load"], ["load", "solar"], ["solar", "wind", "load"]])
def test_only_the_targets_are_forecast_and_the_rest_is_known(kinds):
    chain = DecisionChain(Dispatch(GRID), Redispatch(GRID))
    task = forecast_task(GRID, history(2), targets=kinds)
    y = task.y
    plants = torch.tensor(
        [1.1 if kind in kinds else 1.0 for kind in GRID.renewables.kind], dtype=torch.float64
    )
    by_hand = Actuals(y.renewable * plants, y.load * (1.1 if "load" in kinds else 1.0))
    cost = RealizedCost(chain, task.targets)(1.1 * task.targets.select(y), y)
    torch.testing.assert_close(cost, chain(by_hand, y, reduction="none"))


def test_squared_error_forgives_only_negative_forecasts_of_zero():
    loss = SquaredError(Targets.of(GRID))
    y = Actuals(torch.tensor([[0.0, 0, 1, 1]]), torch.zeros(1, 11))
    assert loss(torch.tensor([[-5.0, 2, -1, 4]]), y).item() == (0 + 4 + 4 + 9) / 4
    with pytest.raises(InputError, match=r"shaped \(1, 4\)"):
        loss(torch.zeros(1, 1), y)


def test_the_best_factors_undo_a_known_bias():
    task = forecast_task(GRID, history(2))
    biased = task.y.renewable * torch.tensor([1.25, 0.8, 1.25, 1.25])
    factors = best_factors(SquaredError(task.targets), biased, task.y, task.targets)
    assert factors == pytest.approx({"solar": 0.8, "wind": 1.25}, abs=2e-3)


@pytest.mark.parametrize("first_day", ["2021-03-26", "2021-10-29"])
def test_days_start_at_midnight_on_both_sides_of_a_clock_change(first_day):
    time = pd.date_range(first_day, periods=5 * 24 + 1, freq="h", tz="Europe/Berlin")
    rows = sample_rows(time, 24)
    assert [list(time[day].hour) for day in rows] == [list(range(24))] * 4
