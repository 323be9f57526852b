from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from lapso_torch.errors import InputError
from lapso_torch.training import TrainedForecaster, forecast_task, load_forecaster
from lapso_torch.training.batches import tensors_in
from lapso_torch.training.checkpoints import read_tensors
from tests.training.tables import history, mixed_grid

FIXTURES = Path(__file__).parent / "fixtures"


def untrained(**options):
    task = forecast_task(mixed_grid(), history(), **options)
    return TrainedForecaster.of(task.forecaster(), task)


def test_a_saved_forecaster_gives_the_same_forecast(tmp_path):
    forecaster, table = untrained(targets=["wind", "load"]), history(2, seed=1)[["wind_speed", "cloud"]]
    forecaster.save(tmp_path / "model.pt")
    pd.testing.assert_frame_equal(
        load_forecaster(tmp_path / "model.pt").forecast(table), forecaster.forecast(table)
    )
    with pytest.raises(InputError, match="already exists"):
        forecaster.save(tmp_path / "model.pt")


@pytest.mark.parametrize("name", ["forecaster_v1.pt", "checkpoint_v1.ckpt"])
def test_version_1_files_still_give_their_forecast(name):
    expected = pd.read_csv(FIXTURES / "forecast_v1.csv", index_col=0, parse_dates=True)
    forecast = load_forecaster(FIXTURES / name).forecast(expected[["cloud"]])
    np.testing.assert_allclose(forecast, expected[forecast.columns], atol=1e-3)


@pytest.mark.parametrize("name", ["correcting", "quantile"])
def test_version_2_files_still_give_their_forecast_and_requirements(name):
    expected = pd.read_csv(FIXTURES / "forecast_v2.csv", index_col=0, parse_dates=True)
    forecast = load_forecaster(FIXTURES / f"{name}_v2.pt").forecast(expected[["wind_day_ahead"]])
    np.testing.assert_allclose(forecast, expected.filter(like=f"{name}."), atol=1e-3)


def test_newer_files_are_refused(tmp_path):
    forecaster = torch.load(FIXTURES / "forecaster_v1.pt", weights_only=True) | {"version": 3}
    checkpoint = torch.load(FIXTURES / "checkpoint_v1.ckpt", weights_only=True)
    checkpoint["lapso_torch"]["version"] = 3
    for stored in (forecaster, checkpoint):
        torch.save(stored, tmp_path / "new.pt")
        with pytest.raises(InputError, match=r"version 3.*Upgrade"):
            load_forecaster(tmp_path / "new.pt")


def test_foreign_and_damaged_files_are_refused(tmp_path):
    (tmp_path / "cut.pt").write_bytes((FIXTURES / "forecaster_v1.pt").read_bytes()[:500])
    torch.save(torch.nn.Linear(1, 1), tmp_path / "pickled.pt")
    torch.save(torch.nn.Linear(1, 1).state_dict(), tmp_path / "weights.pt")
    for name in ("cut.pt", "pickled.pt", "weights.pt"):
        with pytest.raises(InputError, match="not a forecaster"):
            load_forecaster(tmp_path / name)
    with pytest.raises(InputError, match=r"holds no forecaster\.pt"):
        load_forecaster(tmp_path)


@pytest.mark.parametrize("name", ["forecaster_v1.pt", "checkpoint_v1.ckpt"])
def test_a_file_with_any_byte_changed_is_refused_or_reads_as_before(tmp_path, name):
    content, intact = (FIXTURES / name).read_bytes(), read_tensors(FIXTURES / name)
    directory = content.index(b"PK\x01\x02")
    random, refused = np.random.default_rng(0), 0
    for place in [*random.integers(directory, size=150), *range(directory, len(content), 7)[:150]]:
        damaged = bytearray(content)
        damaged[place] ^= 0xFF
        (tmp_path / name).write_bytes(damaged)
        try:
            stored = read_tensors(tmp_path / name)
        except InputError as error:
            refused += "is damaged" in str(error)
        else:
            assert all(map(torch.equal, tensors_in(stored), tensors_in(intact)))
    assert refused > 100


def test_numpy_numbers_in_a_forecaster_do_not_keep_it_from_loading(tmp_path):
    task = forecast_task(mixed_grid(), history(), features={"offsets": list(np.arange(-1, 1))})
    model = task.forecaster(hidden=np.array([4, 3]))
    TrainedForecaster.of(model, task, config={"rate": np.float32(0.5)}).save(tmp_path / "model.pt")
    loaded = load_forecaster(tmp_path / "model.pt")
    assert (loaded.model.hidden, loaded.config) == ((4, 3), {"rate": 0.5})


def test_a_lagged_column_may_be_blank_where_it_is_not_needed():
    forecaster, table = untrained(features={"columns": {"solar": [-24, -25]}}), history(3, seed=1)
    blank = table.assign(solar=table.solar[:-24])
    pd.testing.assert_frame_equal(forecaster.forecast(blank), forecaster.forecast(table))
    with pytest.raises(InputError, match="2024-03-02 23:00"):
        forecaster.forecast(table.assign(solar=table.solar[:-25]))


@pytest.mark.parametrize(("column", "factor"), [("wind_speed", 10), ("cloud", 0.01)])
def test_a_feature_in_another_unit_is_named_once(column, factor, recwarn):
    forecaster, table = untrained(), history(2, seed=1)
    forecaster.forecast(table)
    assert not recwarn
    forecaster.forecast(table.assign(**{column: factor * table[column]}))
    assert [str(caught.message).split()[2] for caught in recwarn] == [repr(column)]


def test_a_table_with_no_feature_gives_a_warning():
    with pytest.warns(UserWarning, match="calendar alone"):
        untrained_task = forecast_task(mixed_grid(), history().drop(columns=["wind_speed", "cloud"]))
    assert not untrained_task.features.columns
