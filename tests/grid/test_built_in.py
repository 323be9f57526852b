import numpy as np
import pytest
from pypower.api import case14

from lapso_torch.files import shipped
from lapso_torch.grid import assign_profiles, load_grid
from lapso_torch.grid.sources import BUILT_IN
from lapso_torch.profiles import rts_gmlc_profiles
from tests.grid.cases import assert_same_grid
from tests.grid.dispatch_oracle import perfect_dispatches

SIZES = {  # generators, branches, plants
    "ieee14": (5, 20, 4),
    "ieee39": (10, 46, 7),
    "ieee57": (7, 80, 11),
    "ieee118": (54, 186, 23),
    "ieee300": (69, 411, 60),
    "rts_gmlc": (93, 120, 29),
}


def strength(grid, on):
    """gSCR with every plant at its capacity."""
    units, plants = grid.generators, grid.renewables
    admittance = grid.network.bbus.toarray() + np.diag(np.bincount(units.bus, on / units.xd, len(grid.buses)))
    impedance = np.linalg.inv(admittance)[np.ix_(plants.bus, plants.bus)]
    return 1 / np.linalg.eigvals(impedance * plants.capacity / grid.base_mva).real.max()


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_stored_grid_is_what_its_recipe_makes(name):
    grid = load_grid(name)
    assert (len(grid.generators), len(grid.branches), len(grid.renewables)) == SIZES[name]
    assert_same_grid(grid, load_grid(shipped(f"configs/grids/{name}.yaml")), rtol=1e-12)


@pytest.mark.parametrize("name", BUILT_IN)
def test_costs_are_linear_unless_asked_otherwise(name):
    linear, quadratic = load_grid(name), load_grid(name, costs="quadratic")
    base = load_grid(shipped("data/grids/rts_gmlc_base.json") if name == "rts_gmlc" else f"case{name[4:]}")
    assert not linear.generators.c2.any() and not len(linear.segments) and quadratic.generators.c2.any()
    assert_same_grid(quadratic, linear.with_generators(c1=base.generators.c1, c2=base.generators.c2))


@pytest.mark.parametrize("name", BUILT_IN[1:])
def test_lines_bind_and_nothing_is_shed(name):
    binding, unserved = perfect_dispatches(load_grid(name), step=317)
    assert binding.mean() > 0.15 and not unserved.any()


@pytest.mark.parametrize("name", BUILT_IN[:-1])
def test_commitment_decides_whether_the_grid_is_strong(name):
    grid = load_grid(name)
    cheapest = grid.generators.c1 == grid.generators.c1.min()
    assert strength(grid, cheapest) < 2.5 < strength(grid, 1)


def test_ieee14_is_the_papers():
    grid = load_grid("ieee14")
    np.testing.assert_allclose(grid.buses.demand, case14()["bus"][:, 2] * 510 / 259)
    assert grid.buses.number[grid.generators.bus].tolist() == [1, 2, 3, 6, 8]
    assert grid.plant_names == ["solar_5", "solar_11", "solar_13", "solar_14"]
    assert strength(grid, np.ones(5)) == pytest.approx(4.285983, abs=1e-6)
    assert strength(grid, np.array([1, 1, 0, 0, 1])) == pytest.approx(2.914933, abs=1e-6)
    assert not grid.defaults


def test_rts_gmlc_keeps_its_own_megawatts():
    grid, year = load_grid("rts_gmlc"), rts_gmlc_profiles()
    hourly = assign_profiles(grid)
    np.testing.assert_allclose(
        hourly.load[:, grid.buses.area[grid.loads.bus] == 2].sum(axis=1), year["load_2"]
    )
    np.testing.assert_allclose(hourly.renewable, year[list(grid.renewables.profile)])
    assert grid.buses.number[grid.renewables.bus].tolist() == [int(p[:3]) for p in grid.renewables.profile]
