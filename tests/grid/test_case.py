import copy
import subprocess
import sys

import numpy as np
import pytest
from pypower.api import case30pwl, case30Q, totcost

from lapso_torch.errors import InputError
from lapso_torch.formats.limits import MAX_BYTES
from lapso_torch.grid import limits, load_grid
from lapso_torch.grid.costs import cost_at
from tests.grid.cases import FIXTURES, ODDITIES, branch, bus, gen, polynomial, triangle


def test_importing_and_loading_need_no_heavy_package():
    code = (
        "import sys; from lapso_torch.grid import load_grid; load_grid('ieee118'); "
        "print([name for name in ('torch', 'cvxpy', 'pandas', 'scipy', 'pydantic') if name in sys.modules])"
    )
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, cwd=FIXTURES.parents[2]
    )
    assert result.stdout.strip() == "[]", result.stderr


def test_bus_fields_are_row_positions():
    grid = load_grid(triangle())
    assert grid.buses.number.tolist() == [10, 30, 20]
    assert grid.generators.bus.tolist() == [0, 1]
    assert (grid.branches.from_bus.tolist(), grid.branches.to_bus.tolist()) == ([0, 1, 0], [1, 2, 2])
    assert grid.loads.demand.tolist() == [20, 100]


def test_the_callers_case_is_neither_changed_nor_shared():
    ppc = triangle()
    before = copy.deepcopy(ppc)
    load_grid(ppc, costs="linear").buses.demand[:] = 0
    for key in ("bus", "gen", "branch", "gencost"):
        np.testing.assert_array_equal(ppc[key], before[key])


@pytest.mark.parametrize(
    "ppc",
    [case30pwl(), case30Q(), ODDITIES["one-segment piecewise cost"], ODDITIES["cost rows padded past NCOST"]],
)
def test_cost_curves_are_pypowers(ppc):
    grid = load_grid(ppc)
    units = grid.generators
    for share in np.random.default_rng(0).random((5, len(units))):
        power = 10 + share * (units.pmax - 10)
        ours = cost_at(units.columns(), grid.segments.columns(), power) + units.no_load
        np.testing.assert_allclose(ours, totcost(ppc["gencost"][: len(units)], power))


def test_linear_costs_are_chords():
    costs = [polynomial(10, 0.05), [1, 0, 0, 3, 0, 50, 100, 1050, 200, 4050]]
    grid = load_grid(triangle(gens=[gen(10, 200, pmin=40), gen(30, 200)], costs=costs), costs="linear")
    np.testing.assert_allclose(grid.generators.c1, [22, 20])
    np.testing.assert_allclose(grid.generators.no_load, [0, 50])
    assert not grid.generators.c2.any() and not len(grid.segments)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"branches": [branch(10, 30), branch(30, 20, x=0)]},
            r"Branch row 2 \(bus 30 to 20\).*zero reactance",
        ),
        ({"costs": [polynomial(10), polynomial(30, -0.1)]}, "Generator row 2.*concave"),
        ({"costs": [[1, 0, 0, 3, 0, 0, 50, 900, 200, 1000], polynomial(1)]}, "Generator row 1.*concave"),
        ({"costs": [[1, 0, 0, 2, 50, 0, 50, 9], polynomial(1)]}, "row 1.*rising"),
        ({"costs": [polynomial(10), [2, 0, 0, 4, 1, 1, 1, 1]]}, "row 2.*degree 2"),
        ({"costs": [polynomial(10), [2, 0, 0, 5, 1, 1, 1]]}, "row 2.*needs 5 numbers"),
        ({"costs": [polynomial(10), [3, 0, 0, 1, 1]]}, "row 2.*model 3"),
        ({"costs": [polynomial(10)]}, "1 rows for 2 generators"),
        ({"gens": [gen(10, 200), gen(31, 200)]}, "Generator row 2 names bus 31"),
        ({"gens": [gen(10, 200), gen(30, 20, pmin=30)]}, "row 2.*pmin above pmax"),
        ({"gens": [gen(10, 200), gen(30, np.nan)]}, "Row 2 of gen.*pmax"),
        ({"buses": [bus(10), bus(30), bus(20), bus(30)]}, "Bus row 4.*repeats"),
        ({"buses": [bus(10), bus(30, np.inf), bus(20)]}, "Bus row 2.*infinite demand"),
        ({"buses": [bus(10), bus(30), bus(20), bus(2.5)]}, "whole; row 4"),
        ({"buses": [bus(10), bus(30, kind=7), bus(20)]}, "Bus row 2.*type"),
        ({"branches": [branch(10, 30, rating=-5)]}, "Branch row 1.*rating"),
    ],
)
def test_a_bad_row_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        load_grid(triangle(**changes))


def test_faults_of_equipment_out_of_service_do_not_matter():
    ppc = triangle(
        gens=[gen(10, 200), gen(30, 0, pmin=5, status=0)],
        branches=[branch(10, 30), branch(30, 20), branch(10, 20, x=0, status=0)],
        costs=[polynomial(10), polynomial(1, -1)],
    )
    grid = load_grid(ppc)
    assert grid.generators.c2.tolist() == [0, 0]
    assert "row 2 is out of service, and its unusable cost is read as 0" in grid.summary()
    assert np.isfinite(grid.network.ptdf).all()


def test_defaults_follow_their_stated_rules():
    grid = load_grid(triangle(gens=[gen(10, 300, pmin=200), gen(30, 100)]))
    units, typical = grid.generators, (300 * 10 + 100 * 30) / 400
    assert grid.loads.c_shed.tolist() == [30_000, 30_000]
    assert (units.c_up[0], units.c_down[0], units.c_store[0]) == (typical, typical / 4, 2 * typical)
    assert (units.up_max.tolist(), units.startup_ramp.tolist()) == ([75, 25], [200, 50])
    np.testing.assert_allclose(units.xd, [0.25 / 3, 0.25])
    assert "default: 1,000 times the highest marginal cost" in grid.summary()
    assert "default: 1,000 times" not in grid.with_buses(c_shed=100).summary()


def test_a_cases_own_ramps_are_used():
    ppc = triangle()
    ppc["gen"][0, 17:19] = 12, 30
    units = load_grid(ppc).generators
    assert (units.up_max.tolist(), units.ramp_down.tolist()) == ([12, 50], [60, 100])


def test_infinite_limits_become_unreachable_ones():
    grid = load_grid(triangle(gens=[gen(10, np.inf, pmin=-np.inf), gen(30, 200)]))
    assert (grid.generators.pmin[0], grid.generators.pmax[0]) == (-320, 320)
    assert "Infinite generator limits" in grid.summary()


@pytest.mark.parametrize(
    ("given", "read"),
    [
        ((0, 0), (-np.inf, np.inf)),
        ((-360, 360), (-np.inf, np.inf)),
        ((0, 30), (0, 30)),
        ((0, 360), (0, np.inf)),
        ((-360, 0), (-np.inf, 0)),
    ],
)
def test_an_angle_is_free_only_if_both_limits_are_0(given, read):
    branches = load_grid(triangle(branches=[branch(10, 30, angles=given), branch(30, 20)])).branches
    assert (branches.angle_min[0], branches.angle_max[0]) == read


def test_what_is_assumed_or_left_out_is_said():
    with pytest.warns(UserWarning, match="No cost is given"):
        assert load_grid("case4gs").generators.c1.tolist() == [20, 20]
    with pytest.warns(UserWarning, match="switches.*small reactance"):
        assert "switches" in load_grid(triangle() | {"switch": np.ones((1, 7))}).summary()
    with pytest.raises(InputError, match="extra constraints"):
        load_grid(triangle() | {"A": np.ones((1, 5))})


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("ieee181", "Did you mean 'ieee118'"),
        ("missing.m", "no grid file missing.m"),
        (__file__, "ends in one of"),
        (14, "not a int"),
        ({"bus": []}, "lacks baseMVA, gen, branch"),
        (triangle() | {"gen": [[1, 2, 3]]}, "10 or more columns"),
        (triangle() | {"bus": [[1, 2], [3]]}, "equal length"),
        (triangle() | {"baseMVA": 0}, "base power"),
    ],
)
def test_a_bad_source_is_explained(source, message):
    with pytest.raises(InputError, match=message):
        load_grid(source)


def test_quadratic_costs_are_not_promised_where_there_are_none():
    with pytest.raises(InputError, match="Neither the grid nor its base"):
        load_grid(triangle(), costs="quadratic")


def test_sizes_past_the_limits_are_refused(tmp_path):
    with (tmp_path / "huge.m").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit of 256 MiB"):
        load_grid(tmp_path / "huge.m")
    with pytest.raises(InputError, match="100,001 buses is past the limit"):
        load_grid(triangle() | {"bus": np.ones((limits.MAX_ROWS["buses"] + 1, 13))})


def test_changed_copies_are_checked_and_leave_the_original():
    grid = load_grid("ieee14")
    assert grid.scale_renewables(1.4).renewables.capacity[0] == pytest.approx(71.4)
    assert grid.with_generators(xd=0.3).generators.xd.tolist() == [0.3] * 5
    assert grid.with_branches(rating=9).network.flow_max.tolist() == [9] * 20
    assert (grid.renewables.capacity[0], grid.generators.xd[0]) == (51, 0.16)
    for columns, message in [
        ({"xdd": 1}, "Did you mean 'xd'"),
        ({"xd": [1, 2]}, "5 rows"),
        ({"c2": -1}, "concave"),
    ]:
        with pytest.raises(InputError, match=message):
            grid.with_generators(**columns)
