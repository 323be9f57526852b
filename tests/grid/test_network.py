import numpy as np
import pytest
from pypower.api import case300

from lapso_torch.errors import InputError
from lapso_torch.grid import load_grid, network
from tests.grid.cases import ODDITIES, branch, pypower_flow, triangle


@pytest.mark.parametrize("ppc", [*ODDITIES.values(), case300()], ids=[*ODDITIES, "case300"])
def test_flows_and_angles_agree_with_pypower(ppc):
    if (ppc["bus"][:, 1] == 3).sum() > 1:
        ppc = ppc | {"gen": ppc["gen"].copy()}
        ppc["gen"][0, 1] = 15  # PYPOWER balances only one island by itself
    grid, solved = load_grid(ppc), pypower_flow(ppc)
    net, buses = grid.network, len(grid.buses)
    injection = np.bincount(grid.generators.bus, solved["gen"][:, 1] * grid.generators.in_service, buses)
    injection += net.fixed_injection - np.bincount(grid.loads.bus, grid.loads.demand, buses)
    angle = np.radians(solved["bus"][:, 8]) * grid.base_mva

    np.testing.assert_allclose(net.bbus @ angle, injection, atol=1e-7)
    np.testing.assert_allclose(net.bf @ angle + net.flow_shift, solved["branch"][:, 13], atol=1e-7)
    np.testing.assert_allclose(net.ptdf @ injection + net.flow_shift, solved["branch"][:, 13], atol=1e-7)


def test_each_island_has_its_own_reference():
    net = load_grid(ODDITIES["islands"]).network
    assert net.island.tolist() == [0, 1, 0, 0, 1]
    assert net.references.tolist() == [0, 4]


def test_a_bus_out_of_service_is_an_island_that_takes_no_part():
    grid = load_grid(ODDITIES["first generator isolated"])
    assert grid.network.island.tolist() == [0, 1, 1, 1]
    assert grid.network.fixed_injection[0] == 0
    assert grid.load_names == ["load_30", "load_20"]
    assert grid.generators.in_service.tolist() == [False, True, True]
    assert not grid.branches.in_service[0]


@pytest.mark.parametrize(("x", "low", "high"), [(0.1, -3, 2), (-0.1, -2, 3)])
def test_an_angle_limit_is_a_flow_limit(x, low, high):
    lines = [branch(10, 30, x=x, shift=1, angles=(-2, 3)), branch(30, 20, rating=5, angles=(-30, 30))]
    net = load_grid(triangle(branches=lines)).network
    mw_per_degree = 1000 * np.pi / 180
    np.testing.assert_allclose(net.flow_min, [low * mw_per_degree, -5])
    np.testing.assert_allclose(net.flow_max, [high * mw_per_degree, 5])


def test_reactances_that_cancel_are_named():
    grid = load_grid(triangle(branches=[branch(10, 30), branch(30, 20), branch(30, 20, x=-0.1)]))
    with pytest.raises(InputError, match="cancel"):
        _ = grid.network.ptdf


def test_a_ptdf_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(network, "MAX_PTDF_ENTRIES", 8)
    with pytest.raises(InputError, match="limit"):
        _ = load_grid(triangle()).network.ptdf
