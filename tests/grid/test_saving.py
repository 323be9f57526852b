import hashlib
import json
from dataclasses import replace

import numpy as np
import pytest
from openpyxl import load_workbook

from lapso_torch.errors import InputError
from lapso_torch.grid import load_grid, save_grid
from tests.grid.cases import FIXTURES, ODDITIES, assert_same_grid

GRIDS = {
    "wind before solar": lambda: load_grid("ieee14").with_renewables(kind=["wind", "solar", "wind", "solar"]),
    "scaled": lambda: load_grid("ieee39").scale_renewables(1.4),
    "piecewise": lambda: load_grid("case30pwl"),
    "angle limits of 0": lambda: load_grid(FIXTURES / "triangle.m").with_branches(
        angle_min=[0, -np.inf, 0], angle_max=[np.inf, 0, 5]
    ),
    "storage and links": lambda: load_grid(FIXTURES / "recipe_v2.yaml"),
    **{
        name: lambda name=name: load_grid(ODDITIES[name])
        for name in ("first generator isolated", "angle limit")
    },
}


@pytest.mark.parametrize("suffix", [".json", ".xlsx"])
@pytest.mark.parametrize("make", GRIDS.values(), ids=GRIDS)
def test_a_saved_grid_reopens_the_same(tmp_path, make, suffix):
    grid = make()
    save_grid(grid, tmp_path / f"saved{suffix}")
    reopened = load_grid(tmp_path / f"saved{suffix}")
    assert_same_grid(reopened, grid, rtol=0 if suffix == ".json" else 1e-15)
    assert (reopened.name, reopened.summary()) == (grid.name, grid.summary())


def test_the_dict_form_is_strict_json():
    grid = load_grid("case14")
    assert_same_grid(load_grid(json.loads(json.dumps(grid.to_dict(), allow_nan=False))), grid, rtol=0)


@pytest.mark.parametrize("name", ["grid_v1.json", "grid_v1.xlsx", "recipe_v1.yaml"])
def test_files_of_format_1_still_open(name):
    grid = load_grid(FIXTURES / name)
    assert (grid.name, grid.plant_names) == ("Køge", ["solar_20", "wind_30"])
    assert (grid.generators.c_up.tolist(), grid.generators.pmin.tolist()) == ([12.5, 40], [10, 10])
    assert grid.branches.rating.tolist() == [float("inf"), float("inf"), 60]
    assert grid.loads.c_shed.tolist() == [500, 500]


@pytest.mark.parametrize("name", ["grid_v2.json", "grid_v2.xlsx", "recipe_v2.yaml"])
def test_files_of_format_2_open(name):
    grid = load_grid(FIXTURES / name)
    storage, links = grid.storage, grid.links
    assert grid.renewables.c1.tolist() == [0, 1.5]
    assert (grid.buses.number[storage.bus].tolist(), storage.capacity.tolist()) == ([20, 30], [80, 400])
    assert (storage.charge_max.tolist(), storage.discharge_max.tolist()) == ([np.inf, 0], [20, 100])
    assert (storage.cyclic.tolist(), storage.initial_level.tolist()) == ([True, False], [0, 250])
    assert (links.from_bus.tolist(), links.to_bus.tolist()) == ([0, 2], [2, 0])
    assert (links.flow_max.tolist(), links.efficiency.tolist()) == ([25, 25], [0.97, 0.97])


def test_a_grid_without_storage_or_links_is_stored_as_in_format_1(tmp_path):
    save_grid(load_grid(FIXTURES / "grid_v1.json"), tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (FIXTURES / "grid_v1.json").read_text()
    # Studies resume by this digest, which is that of the first release.
    digest = hashlib.sha256(json.dumps(load_grid("ieee14").to_dict()).encode()).hexdigest()
    assert digest.startswith("15d7eb8d5e62291e")
    assert load_grid("ieee14").add_storage(bus=0, capacity=1).to_dict()["version"] == 2


def test_a_newer_format_is_refused(tmp_path):
    book = load_workbook(FIXTURES / "grid_v1.xlsx")
    book["info"]["B2"] = 3
    book.save(tmp_path / "new.xlsx")
    stored = load_grid("ieee14").to_dict() | {"version": 3}
    for source in (tmp_path / "new.xlsx", stored, {"base": "case9", "version": 3, "new_key": 1}):
        with pytest.raises(InputError, match=r"version 3.*Upgrade"):
            load_grid(source)


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"buses": {}}, "lacks 'number'"), ({"buses": 3}, "damaged"), ({"format": "x"}, "not a saved grid")],
)
def test_a_damaged_saved_grid_is_explained(changes, message):
    with pytest.raises(InputError, match=message):
        load_grid(load_grid("ieee14").to_dict() | changes)


def test_saving_never_overwrites_unasked(tmp_path):
    path = tmp_path / "grid.json"
    save_grid(load_grid("ieee14"), path)
    with pytest.raises(InputError, match="already exists"):
        save_grid(load_grid("case9"), path)
    assert load_grid(path).name == "ieee14"
    save_grid(load_grid("case9"), path, overwrite=True)
    assert load_grid(path).name == "case9"


def test_a_name_is_never_written_as_a_formula(tmp_path):
    grid = replace(load_grid("ieee14"), name="=1+1").with_renewables(profile="=A1")
    save_grid(grid, tmp_path / "grid.xlsx")
    cells = [cell for sheet in load_workbook(tmp_path / "grid.xlsx") for row in sheet for cell in row]
    assert "f" not in {cell.data_type for cell in cells}
    assert load_grid(tmp_path / "grid.xlsx").name == "=1+1"
