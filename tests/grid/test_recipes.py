import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lapso_torch.errors import InputError
from lapso_torch.grid import assign_profiles, load_grid, save_grid
from lapso_torch.grid.tables import TABLES
from lapso_torch.profiles import rts_gmlc_profiles
from tests.grid.cases import FIXTURES, ODDITIES, assert_same_grid
from tests.grid.dispatch_oracle import perfect_dispatches


def build(**recipe):
    return load_grid({"base": str(FIXTURES / "triangle.m"), **recipe})


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        (7, [7, 7]),
        ("1e2", [100, 100]),
        ([1, 2], [1, 2]),
        ({"times": 2}, [40, 40]),
        ({"of": "c1", "times": 2, "plus": 1}, [21, 61]),
        ({"of": "c1", "reduce": "max"}, [30, 30]),
        ({"of": "buses.demand"}, [0, 20]),
        ({"of": "buses.demand", "reduce": "sum"}, [120, 120]),
        ({"values": [1, 3], "total": 100}, [25, 75]),
        ({"value": 1, "at_bus": {30: 5}}, [1, 5]),
        ({"at_row": {1: 5}}, [5, 20]),
    ],
)
def test_rules(rule, expected):
    grid = build(generators={"c_up": rule})
    assert grid.generators.c_up.tolist() == expected
    assert "c_up" not in grid.defaults


def test_later_rules_and_defaults_see_earlier_rules():
    grid = build(generators={"pmax": [400, 80], "pmin": {"of": "pmax", "times": 0.1}})
    assert (grid.generators.pmin.tolist(), grid.generators.up_max.tolist()) == ([40, 8], [100, 20])


def test_switching_a_bus_off_takes_its_equipment_along():
    grid = build(buses={"in_service": {"at_bus": {30: False}}}, branches={"rating": 0})
    assert grid.generators.in_service.tolist() == [True, False]
    assert grid.branches.in_service.tolist() == [False, False, True]
    assert np.isinf(grid.branches.rating).all()


def test_seeded_choices_repeat_and_do_not_depend_on_other_rules():
    recipe = {"base": "case57", "solar": {"count": 27}, "wind": {"count": 5}, "renewable_share": 0.4}
    grid = load_grid(recipe)
    plants = grid.renewables
    assert len(set(plants.bus) & set(grid.loads.bus) - set(grid.generators.bus)) == 32
    np.testing.assert_allclose(plants.capacity, 0.4 * grid.loads.demand.sum() / 32)
    assert len(set(plants.profile[:25])) == 25 and plants.profile[25] == plants.profile[0]

    spread = load_grid(recipe | {"generators": {"c1": {"spread": 0.1}}})
    assert spread.plant_names == grid.plant_names != load_grid(recipe | {"seed": 1}).plant_names
    ratio = spread.generators.c1 / grid.generators.c1
    assert len(set(ratio)) == 7 and np.abs(ratio - 1).max() <= 0.1


def test_a_recipe_builds_on_a_built_in_grid():
    recipe = {"base": "ieee14", "wind": {"buses": [5], "capacity": {"of": "buses.demand", "times": 2}}}
    grid = load_grid(recipe, costs="quadratic")
    assert grid.renewables.capacity.tolist() == [51, 30.6, 25.5, 76.5, 2 * grid.buses.demand[4]]
    assert grid.generators.c2.tolist() == load_grid("case14").generators.c2.tolist()


def test_rescaled_profiles_keep_their_scale_for_a_later_table(tmp_path):
    hours = pd.date_range("2024-01-01", periods=3, freq="h", name="time")
    series = pd.DataFrame({"Load": [4000, 8000, 6000], "Sun": [0, 900, 450]}, hours)
    series.to_csv(tmp_path / "year.csv")
    (tmp_path / "recipe.yaml").write_text(
        f"base: '{FIXTURES / 'triangle.m'}'\nsolar: {{buses: [20], capacity: 30, profile: sun}}\n"
        "profiles: {file: year.csv, rescale: true}\nratings: {congested: 0}"
    )
    save_grid(load_grid(tmp_path / "recipe.yaml"), tmp_path / "grid.xlsx")
    grid = load_grid(tmp_path / "grid.xlsx")
    later = assign_profiles(grid, series[2:])
    np.testing.assert_allclose(later.load, [[15, 75]])
    np.testing.assert_allclose(later.renewable, [[15]])
    # At the peak, 20 and 70 MW come from bus 10, and a third and two thirds of them take its line to bus 20.
    assert grid.branches.rating[2] == pytest.approx(1.3 * (20 / 3 + 2 * 75 / 3 * 70 / 75), abs=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_simulated_ratings_bind_and_never_force_shedding(seed):
    recipe = {
        "base": "case30",
        "costs": "linear",
        "solar": {"count": 3},
        "renewable_share": 0.5,
        "seed": seed,
    }
    grid = load_grid(recipe | {"buses": {"c_shed": 1e4}, "ratings": {"congested": 0.2, "hours": 0.6}})
    binding, unserved = perfect_dispatches(grid, step=431)
    assert binding.mean() > 0.3 and not unserved.any()


def test_each_island_is_simulated_by_itself(tmp_path):
    save_grid(load_grid(ODDITIES["islands"]), tmp_path / "base.json")
    grid = load_grid({"base": str(tmp_path / "base.json"), "ratings": {"margin": 2, "congested": 0}})
    assert grid.branches.rating[0] == 30


@pytest.mark.parametrize(
    ("recipe", "message"),
    [
        ({"generator": {}}, "Did you mean 'generators'"),
        ({"generators": {"c_upp": 1}}, "Did you mean 'c_up'"),
        ({"generators": {"c_up": {"time": 2}}}, r"generators\.c_up.*Did you mean 'times'"),
        ({"generators": {"c_up": {"of": "pmx"}}}, "Did you mean 'pmax'"),
        ({"generators": {"c_up": {"of": "branches.rating"}}}, "reduce"),
        ({"generators": {"c_up": {"of": "c1", "value": 1}}}, "only one of"),
        ({"generators": {"c_up": [1, 2, 3]}}, "3 values for 2 rows"),
        ({"generators": {"c_up": "1,5"}}, r"generators\.c_up.*'1,5'"),
        ({"generators": {"c_up": None}}, "Give it a value"),
        ({"generators": {"c_up": -1}}, "negative c_up"),
        ({"generators": {"c_up": {"at_bus": {20: 1}}}}, "No row is at bus 20"),
        ({"branches": {"rating": {"at_row": {0: 1}}}}, "no row 0"),
        ({"solar": {"buses": [21], "capacity": 1}}, "names bus 21"),
        ({"solar": {"buses": [20]}}, "a capacity, or the recipe a renewable_share"),
        ({"solar": {"buses": [20], "capacity": {"times": 2}}}, "does not come out as a number"),
        ({"solar": {"count": 2, "capacity": 1}}, "Only 1 load buses"),
        ({"solar": {"capacity": 1}}, "either buses or count"),
        ({"solar": {"count": 1}, "wind": {"buses": [20], "capacity": 5}, "renewable_share": 1}, "one too"),
        ({"renewable_share": 0.3}, "needs plants"),
        ({"buses": {"demand": {"times": 9}}, "ratings": {}}, "more than can be generated"),
        ({"generators": {"pmin": 100}, "ratings": {}}, r"Lower generators\.pmin"),
        ({"profiles": {"file": "a.csv", "reading": {"timezon": "UTC"}}}, "Did you mean 'timezone'"),
    ],
)
def test_a_bad_recipe_is_explained(recipe, message):
    with pytest.raises(InputError, match=message):
        build(**recipe)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("base: recipe.yaml", "its own base"),
        ("base: case9\nseed: 1\nseed: 2", "line 3 .*'seed' is given twice"),
        ("base: [case9", "not valid YAML"),
        ("base: !!python/name:len", "not valid YAML"),
        ("grid: case9\nprofiles: a.csv", "a study's config"),
        ("solar: {buses: [5], capacity: 1}", "at least a base case"),
        ("base: case9\nsolar: {buses: 5, capacity: 1}", "solar.buses: Give a list in brackets"),
        ("base: case9\nsolar:\n- {bus: 5}", "solar: Give keys with their values"),
        ("base: case9\ngenerators:", "generators: .* leave the section out"),
        ("base: case9\nsolar: {buses: [5], capacity: 20 MW}", "solar.capacity: '20 MW' is not a number"),
        ("base: case9\nsolar: {buses: [50], capacity: 1}", "bus 50 .* It has 1, 2, 3"),
        ("- case9", "a mapping"),
    ],
)
def test_a_bad_recipe_file_is_explained(tmp_path, text, message):
    (tmp_path / "recipe.yaml").write_text(text)
    with pytest.raises(InputError, match=rf"recipe\.yaml: .*{message}"):
        load_grid(tmp_path / "recipe.yaml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_recipe_in_another_encoding(tmp_path, encoding):
    (tmp_path / "recipe.yml").write_text("name: Køge\nbase: case9", encoding=encoding)
    grid = load_grid(tmp_path / "recipe.yml")
    assert grid.name == "Køge"
    assert_same_grid(grid, load_grid("case9"))


MANUAL = (Path(__file__).parents[2] / "docs/grids.md").read_text(encoding="utf-8")


def test_the_manuals_recipe_builds(tmp_path):
    (tmp_path / "recipe.yaml").write_text(re.search(r"```yaml\n(.*?)```", MANUAL, re.DOTALL)[1])
    year = rts_gmlc_profiles()[["load_1", "113_PV_1", "215_PV_1", "122_WIND_1"]][:500]
    year.set_axis(["load", "north", "south", "wind"], axis=1).to_csv(tmp_path / "year.csv")
    grid = load_grid(tmp_path / "recipe.yaml")
    assert (grid.name, grid.plant_names[:2]) == ("coast", ["solar_4", "solar_8"])
    assert grid.renewables.capacity.sum() == pytest.approx(0.3 * 5800)


@pytest.mark.parametrize("table", [*TABLES, "loads"])
def test_the_manual_lists_every_column(table):
    row = re.search(rf"^\| `{table}` \|.*", MANUAL, re.MULTILINE)[0]
    assert [name for name in getattr(load_grid("ieee14"), table).columns() if f"`{name}`" not in row] == []
