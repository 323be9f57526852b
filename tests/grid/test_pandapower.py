"""pandapower needs another pandas than PyPSA, so `make test-pandapower` runs these apart."""

import json
import sys

import pytest

from lapso_torch.cli import main
from lapso_torch.errors import InputError
from lapso_torch.grid import load_grid
from tests.grid.cases import assert_same_grid

pp = pytest.importorskip("pandapower")
from tests.grid.pandapower_networks import dispatched, optimum  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def assert_agrees(net):
    grid = load_grid(net)
    cost, unserved = dispatched(grid)
    assert cost == pytest.approx(optimum(net), rel=1e-7)
    assert unserved < 1e-6
    return grid


def town():
    """A ring whose cheap supply is held back by a line, with switches, a star point and flexible units."""
    net = pp.create_empty_network(name="town", sn_mva=10)
    for index, kv in {5: 110, 3: 110, 9: 110, 11: 110, 20: 20, 21: 10, 30: 110}.items():
        pp.create_bus(net, kv, index=index)
    for start, end in ((5, 3), (3, 9), (5, 9), (5, 11)):
        pp.create_line(net, start, end, 20, "149-AL1/24-ST1A 110.0", max_loading_percent=50)
    pp.create_switch(net, 9, 11, "b")
    pp.create_switch(net, 11, 3, "l", closed=False)
    pp.create_transformer3w(net, 3, 20, 21, "63/25/38 MVA 110/20/10 kV", max_loading_percent=100)
    pp.create_loads(net, [11, 20, 21, 30], [90, 10, 15, 5], scaling=0.9, controllable=False)
    pp.create_sgen(net, 21, 4, controllable=False)
    prices = {
        "ext_grid": (pp.create_ext_grid(net, 5), 10),
        "gen": (pp.create_gen(net, 9, 0, min_p_mw=0, max_p_mw=200, controllable=True), 50),
        "sgen": (pp.create_sgen(net, 20, 0, min_p_mw=0, max_p_mw=8, controllable=True), 1),
        "load": (pp.create_load(net, 3, 0, min_p_mw=0, max_p_mw=9, controllable=True), -45),
    }
    for kind, (index, price) in prices.items():
        pp.create_poly_cost(net, index, kind, price)
    return net


@pytest.mark.parametrize("name", ["case5", "case9", "case30", "case118", "case300"])
def test_shipped_cases_have_the_optimum_of_rundcopp(name):
    assert_agrees(getattr(pp.networks, name)())


def test_buses_keep_their_indices_and_the_network_is_not_changed():
    net = town()
    before = pp.to_json(net)
    grid = assert_agrees(net)
    assert sorted(grid.buses.number) == [3, 5, 9, 20, 21, 31, 32]
    assert dict(zip(grid.load_names, grid.loads.demand, strict=True)) == {
        "load_9": 81,
        "load_20": 9,
        "load_21": 9.5,
    }
    assert pp.to_json(net) == before


@pytest.mark.filterwarnings("ignore:Link row 1.*in reverse")
@pytest.mark.parametrize(("start", "end", "p_mw"), [(5, 9, 1), (9, 5, -1)])
def test_dc_lines_become_links(start, end, p_mw):
    net = town()
    net.sn_mva = 1
    line = pp.create_dcline(net, start, end, p_mw, 4, 0.5, 1, 1, max_p_mw=12)
    pp.create_poly_cost(net, line, "dcline", 2)
    grid = assert_agrees(net)
    assert (len(grid.links), len(grid.generators)) == (1, 4)
    net.sn_mva = 10
    pp.create_dcline(net, 5, 30, 1, 0, 0, 1, 1, max_p_mw=12)
    with pytest.warns(UserWarning, match="by sn_mva"), pytest.warns(UserWarning, match="no slack bus"):
        assert dispatched(load_grid(net)) == pytest.approx(dispatched(grid))


def test_piecewise_costs():
    net = town()
    net.poly_cost = net.poly_cost.iloc[:0]
    pp.create_pwl_cost(net, 0, "gen", [[0, 10, 5], [10, 200, 60]])
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 500, 10]])
    assert len(assert_agrees(net).segments) >= 2


def test_several_slack_buses():
    net = town()
    pp.create_poly_cost(net, pp.create_ext_grid(net, 9, va_degree=-0.5), "ext_grid", 30)
    assert assert_agrees(net).buses.reference.sum() == 1


def test_what_is_assumed_is_said():
    net = town()
    net.poly_cost = net.poly_cost.iloc[:0]
    pp.create_storage(net, 3, 2, 10, controllable=False)
    with pytest.warns(UserWarning, match="each MWh costs 1"), pytest.warns(UserWarning, match="add_storage"):
        assert_agrees(net)
    net.ext_grid["in_service"] = net.gen["in_service"] = False
    with pytest.warns(UserWarning), pytest.raises(InputError, match=r"ext_grid|cannot convert"):
        load_grid(net)


def test_a_json_file_gives_the_same_grid(tmp_path, capsys):
    pp.to_json(town(), tmp_path / "net.json")
    assert_same_grid(load_grid(tmp_path / "net.json"), load_grid(town()), rtol=1e-12)
    assert main(["grid", "summarize", str(tmp_path / "net.json")]) == 0
    assert "town (base 10 MVA)" in capsys.readouterr().out
    (tmp_path / "bad.json").write_text(json.dumps({"_class": "pandapowerNet", "_object": {"bus": 3}}))
    with pytest.raises(InputError, match="pandapower cannot"):
        load_grid(tmp_path / "bad.json")


def test_a_file_is_read_without_importing_the_modules_it_names(tmp_path, monkeypatch):
    (tmp_path / "own_controller.py").write_text("class Own: ...")
    monkeypatch.syspath_prepend(tmp_path)
    net = town()
    pp.control.ConstControl(net, "load", "p_mw", 0)
    text = pp.to_json(net).replace("pandapower.control.controller.const_control", "own_controller")
    content = json.loads(text)
    content["_object"]["extra"] = {"_module": "own_controller", "_class": "Own", "_object": "{}"}
    (tmp_path / "net.json").write_text(json.dumps(content))
    with pytest.warns(UserWarning, match="`controller` holds Python objects"):
        assert_same_grid(load_grid(tmp_path / "net.json"), load_grid(town()), rtol=1e-12)
    assert "own_controller" not in sys.modules
