"""From an operator's several exports to a forecast, by the manual's config on made-up files of that form."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lapso_torch as lt
from lapso_torch.errors import InputError
from lapso_torch.formats.safe_yaml import read_yaml
from lapso_torch.grid import assign_profiles
from lapso_torch.profiles import rts_gmlc_profiles
from lapso_torch.studies.config import load_config
from lapso_torch.studies.reading import read_features
from lapso_torch.studies.train.config import TrainConfig
from lapso_torch.studies.train.setting import Setting
from lapso_torch.training import load_forecaster
from tests.command import lapso

PAGE = (Path(__file__).parents[2] / "docs/own-data.md").read_text(encoding="utf-8")
COLUMNS = {"load": "load_1", "solar": "113_PV_1", "wind": "309_WIND_1"}


def national(first, last):
    year = rts_gmlc_profiles().tz_localize("UTC+01:00").loc[first:last].tz_convert("Europe/Berlin")
    table = pd.DataFrame({name: year[column] for name, column in COLUMNS.items()})
    table["load_day_ahead"] = 1.02 * table["load"]
    for name in ("solar", "wind"):
        table[f"{name}_day_ahead"] = year[f"{COLUMNS[name]}_day_ahead"]
    return (table * 10).round() * 4


def export(table, folder):
    folder.mkdir(exist_ok=True)
    for kind, suffix in (("Actual", ""), ("Forecasted", "_day_ahead")):
        load, solar, wind = (table[name + suffix] for name in COLUMNS)
        generation = {"Wind offshore": wind / 4, "Wind onshore": 3 * wind / 4, "Photovoltaics": solar}
        for what, columns in (("consumption", {"Total (grid load)": load}), ("generation", generation)):
            file = pd.DataFrame(columns).add_suffix(" [MWh] Calculated resolutions").map("{:,.2f}".format)
            file.insert(0, "End date", table.index + pd.Timedelta(hours=1))
            path = folder / f"{kind}_{what}_{table.index[0]:%Y%m%d}_Hour.csv"
            file.to_csv(path, sep=";", index_label="Start date", date_format="%b %d, %Y %I:%M %p")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exports")
    export(national("2020-10-10", "2020-10-20"), folder)
    export(national("2020-10-21", "2020-10-30"), folder)
    export(national("2020-11-02", "2020-11-03"), folder / "new")
    (folder / "germany.yaml").write_text(re.search(r"# germany.yaml\n(.*?)```", PAGE, re.DOTALL)[1])
    assert (
        lapso("train", folder / "germany.yaml", "abf.epochs=1", "obf.epochs=1", "--out", folder / "run") == 0
    )
    return folder


def test_the_exports_are_read_as_the_table_and_rescaled_with_their_forecasts(folder):
    setting, table = (
        Setting.read(load_config(TrainConfig, folder / "germany.yaml")),
        national("2020-10-10", "2020-10-30"),
    )
    assert list(setting.table.index) == list(table.index)
    np.testing.assert_allclose(setting.table[list(table)], table)
    hourly, grid = assign_profiles(setting.grid, setting.table), setting.grid
    np.testing.assert_allclose(hourly.load.max(0), grid.loads.demand)
    np.testing.assert_allclose(hourly.renewable.max(0), grid.renewables.capacity)
    factors = grid.renewables.capacity / table[grid.renewables.kind].max().to_numpy()
    np.testing.assert_allclose(
        hourly.day_ahead, table[[f"{kind}_day_ahead" for kind in grid.renewables.kind]] * factors
    )


def test_later_data_are_scaled_as_the_training_data_were(folder):
    saved = load_forecaster(folder / "run").config
    later = national("2020-11-02", "2020-11-03")
    later.to_csv(folder / "later.csv")
    setting = Setting.read(load_config(TrainConfig, saved, [f"profiles={folder / 'later.csv'}"]))
    factor = setting.grid.loads.demand.sum() / national("2020-10-10", "2020-10-30")["load"].max()
    np.testing.assert_allclose(
        assign_profiles(setting.grid, setting.table).load.sum(1), factor * later["load"]
    )
    assert (
        lapso(
            "train",
            folder / "germany.yaml",
            "abf.epochs=1",
            "obf.epochs=1",
            "--out",
            folder / "run",
            "--resume",
        )
        == 0
    )


@pytest.mark.parametrize("form", ["the forecasts", "all four", "other names", "joined"])
def test_forecast_takes_the_same_kinds_of_files(folder, tmp_path, form):
    table, files = national("2020-11-02", "2020-11-03"), sorted((folder / "new").glob("Forecasted_*"))
    if form == "all four":
        files = [folder / "new/*.csv"]
    elif form == "other names":
        files = [
            tmp_path / name
            for name, file in zip("ab", files, strict=True)
            if (tmp_path / name).write_bytes(file.read_bytes())
        ]
    elif form == "joined":
        table.to_csv((files := [tmp_path / "joined.csv"])[0])
    assert lapso("forecast", folder / "run", *files, "--out", tmp_path / "out.csv") == 0
    expected = load_forecaster(folder / "run").forecast(table)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv", index_col=0), expected, atol=1e-3)


def test_a_file_that_could_be_actuals_or_forecasts_is_not_guessed_at(folder, tmp_path):
    config, columns = load_forecaster(folder / "run").config, ["load", "load_day_ahead"]
    files = sorted((folder / "new").glob("*consumption*"))
    table = read_features(files, config, columns, {}, lagged=True)
    np.testing.assert_allclose(table[columns], national("2020-11-02", "2020-11-03")[columns])
    with pytest.raises(InputError, match="No file gives the features load_day_ahead"):
        read_features(files[:1], config, columns, {}, lagged=True)
    (tmp_path / "load.csv").write_bytes(files[0].read_bytes())
    with pytest.raises(InputError, match="could be read like several"):
        read_features([tmp_path / "load.csv"], config, columns, {}, lagged=True)


@pytest.mark.parametrize(
    ("name", "factor"), [("load", 1000), ("load", 0.001), ("load", 0.25), ("solar", 0.001)]
)
def test_a_forecast_in_another_unit_than_its_actuals_is_not_used(name, factor):
    hours = pd.date_range("2024-06-01", periods=24, freq="h")
    table = pd.DataFrame(
        {"load": 400.0, "solar": 50.0, "load_day_ahead": 410.0, "solar_day_ahead": 40.0}, hours
    )
    table[f"{name}_day_ahead"] *= factor
    with pytest.warns(UserWarning, match=f"'{name}_day_ahead' is about .* another unit"):
        hourly = assign_profiles(lt.load_grid("ieee14"), table)
    assert (hourly.load_day_ahead is None, hourly.day_ahead is None) == (name == "load", name == "solar")


@pytest.mark.filterwarnings("error")
def test_a_config_in_a_code_page_is_never_garbled_silently(tmp_path):
    (tmp_path / "a.yaml").write_bytes("# нагрузка\nseed: 1\n".encode("cp1251"))
    assert read_yaml(tmp_path / "a.yaml") == {"seed": 1}
    (tmp_path / "a.yaml").write_bytes("seed: 1\nprofiles: нагрузка.csv\n".encode("cp1251"))
    with pytest.warns(UserWarning, match=r"not UTF-8.*line 2"):
        read_yaml(tmp_path / "a.yaml")
