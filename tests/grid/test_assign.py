import warnings

import numpy as np
import pandas as pd
import pytest

from lapso_torch.errors import InputError
from lapso_torch.grid import assign_profiles, load_grid
from lapso_torch.grid.defaults import PLANT_PROFILES
from lapso_torch.profiles import rts_gmlc_plants, rts_gmlc_profiles
from tests.grid.cases import FIXTURES


@pytest.fixture(scope="module")
def grid():
    """Loads of 20 and 100 MW at buses 30 and 20, in areas 1 and 2. Solar of 30 and 10 MW there."""
    recipe = {"buses": {"area": [1, 1, 2]}, "solar": {"buses": [30, 20], "capacity": [30, 10]}}
    return load_grid({"base": str(FIXTURES / "triangle.m"), **recipe})


def table(**columns):
    return pd.DataFrame(columns, index=pd.date_range("2024-06-01", periods=2, freq="h"))


def test_ieee14_follows_the_embedded_year():
    grid, year = load_grid("ieee14"), rts_gmlc_profiles()
    hourly = assign_profiles(grid)
    for k, demand in enumerate(grid.loads.demand):
        area = year[f"load_{k % 3 + 1}"]
        np.testing.assert_allclose(hourly.load[:, k], demand * area / area.max())
    np.testing.assert_allclose(hourly.renewable[:, 3], year["319_PV_1"] * 76.5 / 188.2)
    np.testing.assert_allclose(hourly.day_ahead[:, 0], year["113_PV_1_day_ahead"] * 51 / 93.6)


@pytest.mark.parametrize("name", ["ieee14", "case118", "rts_gmlc"])
def test_a_slice_of_the_embedded_year_is_scaled_like_the_whole(name):
    grid = load_grid(name)
    whole, part = assign_profiles(grid), assign_profiles(grid, rts_gmlc_profiles()[100:200])
    np.testing.assert_allclose(part.load, whole.load[100:200])
    np.testing.assert_allclose(part.renewable, whole.renewable[100:200])


def test_every_embedded_plant_is_handed_out():
    for kind, plants in rts_gmlc_plants().groupby("kind"):
        assert sorted(PLANT_PROFILES[kind]) == sorted(plants.index)


@pytest.mark.parametrize(
    "columns",
    [
        {"load_30": [10, 20], "load_20": [50, 100], "solar_30": [0, 15], "solar_20": [0, 5]},
        {"Load 20 (MW)": [50, 100], " LOAD-30": [10, 20], "Total solar": [0, 20], "weather": ["a", None]},
        {"load": [60, 120], "solar": [0, 20]},
        {"load_area_1": [10, 20], "load_area_2": [50, 100], "solar_pu": [0, 0.5]},
        {"load_pu": [0.5, 1], "solar_30_pu": [0, 0.5], "solar_20": [0, 5]},
    ],
)
def test_every_layout_gives_the_same_megawatts(grid, columns):
    hourly = assign_profiles(grid, table(**columns))
    np.testing.assert_allclose(hourly.load, [[10, 50], [20, 100]])
    np.testing.assert_allclose(hourly.renewable, [[0, 0], [15, 5]])
    assert hourly.day_ahead is None and hourly.load_day_ahead is None
    np.testing.assert_allclose(
        assign_profiles(grid.scale_renewables(2), table(**columns)).renewable[1], [30, 10]
    )


def test_named_profiles_and_day_ahead_columns(grid):
    named = grid.with_renewables(profile=["Roof", "irradiance"], profile_peak=[0, 1000])
    columns = {
        "roof": [3, 6],
        "irradiance": [0, 500],
        "roof_day_ahead": [1, 2],
        "irradiance_day_ahead": [0, 100],
    }
    hourly = assign_profiles(named, table(load=[60, 60], load_day_ahead=[120, 6], **columns))
    np.testing.assert_allclose(hourly.renewable, [[3, 0], [6, 5]])
    np.testing.assert_allclose(hourly.day_ahead, [[1, 0], [2, 1]])
    np.testing.assert_allclose(hourly.load_day_ahead, [[20, 100], [1, 5]])
    assert hourly.columns == {
        "load_30": "load",
        "load_20": "load",
        "solar_30": "roof",
        "solar_20": "irradiance",
    }


def test_columns_of_buses_1_to_3_are_not_taken_for_the_embedded_areas():
    grid = load_grid("case118")
    columns = {name: [size, size / 2] for name, size in zip(grid.load_names, grid.loads.demand, strict=True)}
    np.testing.assert_allclose(assign_profiles(grid, table(**columns)).load[0], grid.loads.demand)
    del columns["load_59"]
    with pytest.raises(InputError, match="no column for 'load_59'"):
        assign_profiles(grid, table(**columns))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"load": [60, 60]}, r"no column for 'solar_30', 'solar_20'.*one total \('solar'\).*has 'load'"),
        ({"load": [60, 60], "solar": [1, 1], "solar_30": [1, 1]}, "no column for 'solar_20'"),
        ({"load": [60, None], "solar": [1, 1]}, "'load' has nan at 2024-06-01 01:00"),
        ({"load": [60, "high"], "solar": [1, 1]}, "'load' has high"),
        ({"load": [60, -1], "solar": [1, 1]}, "load cannot be negative"),
        ({"load": [60, 60], "solar": [1, -20]}, "output cannot be negative"),
        ({"load": [60, 60], "solar": [1, 20_000]}, "far above its capacity"),
        ({"load": [60, 60], "solar": [-15, 20_000]}, "far above its capacity.*kW"),
        ({"demand": [60, 60]}, "rename={load: COLUMN}"),
        ({"load": [60, 60], "Load": [1, 1], "solar": [1, 1]}, "more than one column"),
    ],
)
def test_a_bad_table_is_explained(grid, columns, message):
    with pytest.raises(InputError, match=message):
        assign_profiles(grid, table(**columns))


def test_doubtful_tables_are_warned_of(grid):
    with pytest.warns(UserWarning, match="Check the unit"):
        assign_profiles(grid, table(load=[0.5, 1], solar=[0, 1]))
    with pytest.warns(UserWarning, match="read as 0"):
        assert assign_profiles(grid, table(load=[60, 60], solar=[-0.1, 1])).renewable.min() == 0
    with pytest.warns(UserWarning, match="lacks 'solar_20_day_ahead'"):
        partly = table(load=[60, 60], solar_30=[1, 1], solar_20=[1, 1], solar_30_day_ahead=[1, 1])
        assert assign_profiles(grid, partly).day_ahead is None


def test_a_grid_with_its_own_profiles_asks_for_their_table(grid):
    with pytest.raises(InputError, match="embedded year has no 'roof'"):
        assign_profiles(grid.with_renewables(profile="roof"))


def test_weeks_of_output_in_shares_of_capacity_are_warned_of(grid):
    month = pd.DataFrame({"load": 100.0, "solar": 0.9}, pd.date_range("2024-06-01", periods=720, freq="h"))
    with pytest.warns(UserWarning, match=r"solar peaks at 0\.9 MW, and the plants can give 40\.0 MW.*'_pu'"):
        assign_profiles(grid, month)
    with warnings.catch_warnings(action="error"):
        assign_profiles(grid, month[:48])
        assign_profiles(grid, month.rename(columns={"solar": "solar_pu"}))
