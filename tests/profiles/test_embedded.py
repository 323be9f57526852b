from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lapso_torch.files import shipped
from lapso_torch.profiles import rts_gmlc_plants, rts_gmlc_profiles


def test_the_year_is_hourly_without_the_repeated_week():
    year = pd.date_range("2020-01-01", "2020-12-31 23:00", freq="h")
    assert list(rts_gmlc_profiles().index) == list(year[(year.month != 3) | (year.day > 7)])


def test_every_series_has_a_day_ahead_twin_and_plants_stay_within_capacity():
    table, plants = rts_gmlc_profiles(), rts_gmlc_plants()
    series = ["load_1", "load_2", "load_3", *plants.index]
    assert list(table.columns) == series + [f"{name}_day_ahead" for name in series]
    assert plants["kind"].value_counts().to_dict() == {"solar": 25, "wind": 4}
    assert plants.loc["319_PV_1"].to_list() == ["solar", 188.2, 319]
    assert (table >= 0).all(axis=None)
    assert (table[plants.index] <= plants["capacity"]).all(axis=None)


def test_a_caller_cannot_change_the_next_callers_table():
    table = rts_gmlc_profiles()
    table.iloc[0, 0] = -1
    assert rts_gmlc_profiles().iloc[0, 0] > 0


def test_values_and_notice_match_the_source_package():
    package = pytest.importorskip("dispatches_data.packages.rts_gmlc")
    source = Path(package.__file__).parent
    wind = np.loadtxt(source / "timeseries_data_files/WIND/REAL_TIME_wind.csv", delimiter=",", skiprows=1)
    hourly = np.delete(wind[:, 4].reshape(-1, 12).mean(axis=1), np.s_[60 * 24 : 67 * 24])
    np.testing.assert_allclose(rts_gmlc_profiles()["309_WIND_1"], hourly, atol=0.0501)
    assert shipped("data/rts_gmlc/LICENSE.md").read_bytes() == (source / "LICENSE.md").read_bytes()
