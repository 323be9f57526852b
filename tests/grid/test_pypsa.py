import logging
import re
import shlex
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lapso_torch.cli import main
from lapso_torch.errors import InputError
from lapso_torch.grid import assign_profiles, from_pypsa, load_grid, save_grid
from lapso_torch.training import forecast_task, load_forecaster
from tests.grid.cases import assert_same_grid

pypsa = pytest.importorskip("pypsa", minversion="1.4")
from tests.grid.pypsa_networks import dispatched, optimum, random_network  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def small(hours=3):
    """Cheap coal at bus 1, behind a line of 50 MW; gas, solar and the load at bus 7."""
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=hours, freq="h"))
    wave = np.sin(np.arange(hours)) ** 2
    n.add("Bus", ["1", "7"], v_nom=110)
    n.add("Line", "line", bus0="1", bus1="7", x=10, s_nom=50)
    n.add("Generator", ["coal", "gas"], bus=["1", "7"], p_nom=200, marginal_cost=[10, 50])
    n.add("Generator", "roofs", bus="7", carrier="solar", p_nom=40, p_max_pu=wave, marginal_cost=0.5)
    n.add("Load", "town", bus="7", p_set=100 - 40 * wave)
    return n


@pytest.fixture(scope="module")
def template():
    return small()


@pytest.mark.filterwarnings("ignore:PyPSA's snapshot_weightings are not 1")
@pytest.mark.parametrize("seed", [0, 3])
def test_random_networks_have_pypsas_optimum(seed):
    network = random_network(seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "PyPSA's (?!snapshot_weightings)")
        ours = dispatched(network)
    assert ours == pytest.approx(optimum(network), rel=1e-7)


def test_extendable_equipment_takes_its_stated_and_then_its_optimized_size():
    network = small()
    network.lines.loc["line", ["s_nom_extendable", "capital_cost"]] = True, 1
    with pytest.warns(UserWarning, match="lines 'line' are extendable and not optimized"):
        assert load_grid(network).branches.rating.tolist() == [50]
    optimum(network)
    assert load_grid(network).branches.rating == pytest.approx([100])
    assert network.lines.s_nom.tolist() == [50]


def test_lines_without_impedance_and_a_full_lossy_store_keep_the_optimum():
    network = small()
    network.add("Line", "second", bus0="1", bus1="7", s_nom=5)
    network.lines["x"] = 0.0
    network.add("Store", "full", bus="7", e_nom=20, e_initial=20, standing_loss=0.1)
    with pytest.warns(UserWarning, match="become links"), pytest.warns(UserWarning, match="first inflow"):
        ours = dispatched(network)
    # In the first hour the store gives all its 20 MWh in place of gas, before any is lost.
    solar = 40 * np.sin(np.arange(3)) ** 2
    rest = 100 - 2 * solar - [20, 0, 0]
    assert ours == pytest.approx(0.5 * solar.sum() + 10 * rest.sum() + 40 * (rest - 55).clip(0).sum())


VARYING = [0.1, 0.2, 0.3]
LINK = {"bus0": "1", "bus1": "7", "p_nom": 5}
UNIT = {"bus": "7", "p_nom": 5}


@pytest.mark.parametrize(
    ("component", "columns", "message"),
    [
        ("Generator", UNIT | {"e_sum_max": 3}, "generators 'new' use e_sum_max"),
        ("Generator", UNIT | {"p_min_pu": VARYING}, "p_min_pu or p_set that varies"),
        ("Generator", UNIT | {"committable": True}, "committable"),
        ("Generator", UNIT | {"ramp_limit_up": 0.1, "p_init": 0}, "p_init"),
        ("Generator", UNIT | {"carrier": "wind", "p_min_pu": 0.1}, "not solar or wind plants"),
        ("StorageUnit", UNIT | {"state_of_charge_set": [np.nan, 1, np.nan]}, "use state_of_charge_set"),
        ("StorageUnit", UNIT | {"spill_cost": 1}, "use spill_cost"),
        ("StorageUnit", UNIT | {"marginal_cost": -1}, "negative marginal_cost"),
        ("Store", {"bus": "7", "e_nom": 5, "marginal_cost": 1}, "marginal_cost on their net output"),
        ("Store", {"bus": "7", "e_nom": 5, "e_min_pu": 0.5}, "start below their lowest level"),
        ("Link", LINK | {"efficiency": VARYING}, "efficiency that varies"),
        ("Link", LINK | {"bus2": "7", "efficiency2": 0.5}, "have a bus2"),
        ("Link", LINK | {"ramp_limit_up": 0.1}, "use ramp_limit_up"),
        ("Line", {"bus0": "1", "bus1": "7", "x": 1, "s_nom": 5, "s_max_pu": VARYING}, "s_max_pu that varies"),
        ("Line", {"bus0": "1", "bus1": "7", "s_nom": 5}, "negligible"),
        ("GlobalConstraint", {"sense": "<=", "constant": 1}, "global constraints 'new'"),
    ],
)
def test_what_is_not_carried_over_is_named(template, component, columns, message):
    network = template.copy()
    network.add(component, "new", **columns)
    with pytest.warns(UserWarning, match=message):
        notes = load_grid(network).notes
    assert sum("'new'" in note for note in notes) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda n: n.add("Link", "pump", **LINK, efficiency=3), "links 'pump' have an efficiency outside"),
        (lambda n: n.add("Process", "mill", **LINK), "processes .'mill'"),
        (lambda n: n.add("Load", "lost", bus="8"), "'lost' name a bus that the network lacks"),
        (lambda n: n.add("Load", "gap", bus="1", p_set=[1, np.nan, 1]), "'gap' have no p_set"),
        (lambda n: n.add("Line", "odd", bus0="1", bus1="7", type="gold"), "gold"),
        (lambda n: n.set_scenarios(["wet", "dry"]), "scenarios"),
        (lambda n: n.set_investment_periods([2030, 2040]), "investment periods"),
    ],
)
def test_what_a_grid_cannot_hold_is_refused(template, change, message):
    change(network := template.copy())
    with pytest.raises(InputError, match=message):
        from_pypsa(network)


def test_a_file_brings_its_series_as_the_default_profiles(tmp_path, capsys):
    network, path = small(hours=24 * 35), tmp_path / "coast.nc"
    network.generators_t.marginal_cost["gas"] = 50 + np.arange(24 * 35) % 2
    network.export_to_netcdf(path)
    grid, series = from_pypsa(path)
    assert_same_grid(grid, load_grid(network))
    assert (grid.name, grid.load_names, grid.plant_names) == ("coast", ["load_7"], ["solar_7"])
    assert series.load[:, 0].tolist() == network.loads_t.p_set["town"].tolist()
    assert (series.fuel_price[:2].tolist(), series.availability) == ([[10, 50], [10, 51]], None)

    doubled = load_grid({"base": grid, "buses": {"demand": {"times": 2}}}).scale_renewables(2)
    np.testing.assert_allclose(assign_profiles(doubled).load, 2 * series.load)
    np.testing.assert_allclose(assign_profiles(doubled).renewable, 2 * series.renewable)
    with pytest.warns(UserWarning, match="fuel_price"):
        assert forecast_task(grid, features={"columns": []}).time.equals(network.snapshots)

    assert main(["grid", "summarize", str(path)]) == 0
    assert "from 2030-01-01 00:00:00, as the default profiles" in capsys.readouterr().out
    with pytest.warns(UserWarning, match="without its time series"):
        save_grid(grid, tmp_path / "coast.json")
    saved = load_grid(tmp_path / "coast.json")
    assert saved.renewables.c1.tolist() == [0.5]
    with pytest.raises(InputError, match="embedded year has no 'pypsa_load_7'"):
        assign_profiles(saved)
    np.testing.assert_array_equal(assign_profiles(saved, grid.profiles).load, series.load)


def test_other_files_and_a_missing_package_are_explained(tmp_path, monkeypatch):
    pd.DataFrame({"rain": [1.0]}).to_xarray().to_netcdf(tmp_path / "weather.nc")
    (tmp_path / "text.nc").write_text("not netCDF")
    for source, message in (("weather.nc", "holds no PyPSA network"), ("text.nc", "cannot read this file")):
        with pytest.raises(InputError, match=message):
            load_grid(tmp_path / source)
    with pytest.raises(InputError, match=r"takes a pypsa\.Network"):
        from_pypsa("ieee14")
    monkeypatch.setitem(sys.modules, "pypsa", None)
    with pytest.raises(InputError, match=r'pip install "lapso-torch\[pypsa\]"'):
        load_grid(tmp_path / "weather.nc")


def test_reading_a_file_leaves_logging_as_it_was(template, tmp_path, monkeypatch):
    template.export_to_netcdf(tmp_path / "network.nc")
    monkeypatch.setattr(logging.root, "handlers", [])
    load_grid(tmp_path / "network.nc")
    assert logging.root.handlers == []


def test_the_manuals_way_from_a_network_to_a_forecast(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/other-tools.md").read_text(encoding="utf-8")
    script, commands = re.search(r"```py\n(.*?)```.*?```sh\n(.*?)```", page, re.DOTALL).groups()
    monkeypatch.chdir(tmp_path)
    exec(script, example := {})
    short = ["abf.epochs=1", "quantile.epochs=1", "obf.epochs=1"]
    for line in commands.splitlines():
        _, command, *words = shlex.split(line)
        assert main([command, *(short if command == "train" else []), *words]) == 0

    latest = example["network"]("2020-05-12", "2020-05-13")
    expected = load_forecaster("runs/town").forecast(from_pypsa(latest)[0].profiles)
    forecast = pd.read_csv("forecast.csv", index_col=0, parse_dates=True)
    assert list(forecast.index) == list(latest.snapshots[24:])
    np.testing.assert_allclose(forecast, expected, atol=1e-3)

    # Without a file, the features are the network's own series and not the embedded year.
    assert main(["forecast", "runs/town", "--out", "past.csv"]) == 0
    assert pd.read_csv("past.csv")["time"].iloc[[0, -1]].tolist() == [
        "2020-04-02 00:00:00",
        "2020-05-12 23:00:00",
    ]
