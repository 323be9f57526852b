import numpy as np
import pandas as pd
import pytest
from openpyxl import load_workbook

from lapso_torch.errors import InputError
from lapso_torch.formats import limits
from lapso_torch.grid import load_grid, save_grid
from lapso_torch.grid.workbook.names import hint_for
from tests.grid.cases import assert_same_grid, triangle, workbook

SHEETS = {
    "bus": [["bus_i", "type", "Pd"], [10, 3, 0], [30, 1, 20], [20, 1, 100]],
    "gen": [["bus", "Pmax"], [10, 200], [30, 200]],
    "branch": [["fbus", "tbus", "x", "rateA"], [10, 30, 0.1, 0], [30, 20, 0.1, None], [10, 20, 0.1, 60]],
    "gencost": [["c1"], [10], [30]],
}
TABLES = {sheet: triangle()[sheet].tolist() for sheet in SHEETS}
BRANCH_HEADER = "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX"


@pytest.fixture
def load_sheets(tmp_path):
    return lambda sheets: load_grid(workbook(tmp_path / "grid.xlsx", sheets))


LAYOUTS = {
    "few columns": SHEETS,
    "no headers": TABLES,
    "MATPOWER's constants": SHEETS | {"branch": [BRANCH_HEADER.split(), *TABLES["branch"]]},
    "NCOST": SHEETS | {"gencost": [["MODEL", "NCOST", "COST"], [2, 2, 10, 0], [2, 3, 0, 30, 0]]},
    "costs beside the units": SHEETS
    | {"gen": [["bus", "pmax", "c1"], [10, 200, 10], [30, 200, 30]], "gencost": []},
    "title, margin and gaps": {
        f" {title.upper()}": [
            ["Our grid"],
            [],
            *([None, *row] for row in rows[:2]),
            [],
            *([None, *row] for row in rows[2:]),
        ]
        for title, rows in SHEETS.items()
    },
    "numbers as text": {
        t: [[str(c or 0).replace(".", ",") + " " for c in r] for r in rows] for t, rows in SHEETS.items()
    },
    "units in headers": SHEETS | {"gen": [["Gen Bus", "P max (MW)"], [10, 200], [30, 200]]},
    "a row of units": SHEETS | {"gen": [["bus", "pmax"], ["-", "[MW]"], [10, 200], [30, 200]]},
    "a dash for a blank": SHEETS | {"gen": [["bus", "pmax", "c_up"], [10, 200, "-"], [30, 200, "n/a"]]},
    "empty plant sheets": SHEETS | {"solar": [["bus", "capacity"]], "wind": []},
}


@pytest.mark.parametrize("sheets", LAYOUTS.values(), ids=LAYOUTS)
def test_every_layout_gives_the_same_grid(load_sheets, sheets):
    assert_same_grid(load_sheets(sheets), load_grid(triangle()))


@pytest.mark.parametrize("index", [True, False])
def test_arrays_saved_by_pandas(tmp_path, index):
    with pd.ExcelWriter(tmp_path / "grid.xlsx") as writer:
        for sheet, rows in TABLES.items():
            pd.DataFrame(rows).to_excel(writer, sheet_name=sheet, index=index)
    assert_same_grid(load_grid(tmp_path / "grid.xlsx"), load_grid(triangle()))


def test_plants_and_operating_figures(load_sheets):
    grid = load_sheets(
        SHEETS
        | {
            "gen": [["bus", "pmax", "c_up", "status"], [10, 200, 7, "yes"], [30, 200, None, 0]],
            "wind": [["bus", "capacity", "profile", "status"], [10, 9, "Old", 0], [30, 15, "Offshore"]],
            "solar": [["bus", "capacity", "c_curtail"], [20, 30, 5], [20, 10, None]],
            "info": [["baseMVA", 10]],
        }
    )
    assert grid.plant_names == ["solar_20", "solar_20_2", "wind_30"]
    assert grid.renewables.profile.tolist() == ["113_PV_1", "215_PV_1", "Offshore"]
    assert (grid.generators.c_up.tolist(), grid.renewables.c_curtail.tolist()) == ([7, 10], [5, 10, 10])
    assert (grid.base_mva, grid.generators.in_service.tolist()) == (10, [True, False])


def test_what_is_not_read_is_said(load_sheets):
    sheets = SHEETS | {
        "gen": [["bus", "pmax", "c_upp", "owner"], [10, 9, 1, "a"], [30, 9, 1, "b"]],
        "sollar": [],
    }
    with pytest.warns(UserWarning, match="'c_upp'.*Did you mean 'c_up'"):
        summary = load_sheets(sheets).summary()
    assert "c_upp, owner" in summary and "sollar" in summary and "100 MVA is assumed" in summary


AUTHORS = {
    "bus": [["BUS_I", "BUS_TYPE", "PD", "LOAD_SHED"], [10, 3, 0, 100], [30, 1, 20, 110], [20, 1, 100, 120]],
    "gen": [
        ["GEN_BUS", "PMAX", "RAMP_UP", "RAMP_DOWN", "RAMP_STARTUP", "RAMP_SHUTDOWN",
         "RAMP_UP_RD", "RAMP_DOWN_RD", "MIN_ON_TIME", "MIN_OFF_TIME"],
        *([at, 200, 41, 42, 43, 44, 45, 46, 3, 2] for at in (10, 30)),
    ],
    "branch": SHEETS["branch"],
    "gencost": [
        ["MODEL", "STARTUP", "SHUTDOWN", "ORDER", "SECOND", "FIRST", "ZERO", "STORAGE", "RD_UP", "RD_DOWN"],
        [2, 60, 10, 3, 0.5, 3, 20, 21, 26, 11],
        [2, 60, 10, 2, 0, 4, 0, 21, 26, 11],
    ],
    "solar": [["INDEX", "CAPACITY", "CURTAIL", "CAPACITY_RATIO"], [20, 12, 130, 0.1]],
}  # fmt: skip


@pytest.mark.filterwarnings("error")
def test_the_columns_of_the_papers_authors(load_sheets):
    grid = load_sheets(AUTHORS)
    expected = {
        **{"ramp_up": 41, "ramp_down": 42, "startup_ramp": 43, "shutdown_ramp": 44, "up_max": 45},
        **{"down_max": 46, "min_up": 3, "min_down": 2, "startup": 60, "shutdown": 10, "c2": 0.5, "c1": 3},
        **{"no_load": 20, "c_store": 21, "c_up": 26, "c_down": 11},
    }
    assert {name: getattr(grid.generators, name)[0] for name in expected} == expected
    assert (grid.generators.c1[1], grid.loads.c_shed.tolist()) == (4, [110, 120])
    assert (grid.plant_names, grid.renewables.c_curtail[0]) == (["solar_20"], 130)
    by_ratio = load_sheets(AUTHORS | {"solar": [["INDEX", "CURTAIL", "CAPACITY_RATIO"], [20, 130, 0.1]]})
    assert_same_grid(by_ratio, grid)
    with pytest.warns(UserWarning, match="not capacity_ratio times the buses' demand of 120 MW"):
        load_sheets(AUTHORS | {"solar": [AUTHORS["solar"][0], [20, 24, 130, 0.1]]})


def test_redispatch_prices_beside_matpowers_costs(load_sheets):
    gencost = [["NCOST", "COST", None, "RD_UP"], [2, 10, 0, 7], [2, 30, 0, 8]]
    units = load_sheets(SHEETS | {"gencost": gencost}).generators
    assert (units.c1.tolist(), units.c_up.tolist()) == ([10, 30], [7, 8])


@pytest.mark.parametrize(
    ("label", "hint"),
    [
        ("RAMP_START", "Did you mean 'startup_ramp'?"),
        ("shutdown ramp rate", "Did you mean 'shutdown_ramp'?"),
        ("startup cost", "Did you mean 'startup'?"),
        ("strtup", "Did you mean 'startup'?"),
        ("min up time", "Did you mean 'min_up'?"),
        ("ramp_cost", ""),
        ("startup_time", ""),
        ("shutdown MW", "Did you mean 'shutdown_ramp'?"),
    ],
)
def test_a_hint_never_offers_another_kind_of_quantity(label, hint):
    assert hint_for("gen", label) == hint
    assert hint_for("gencost", "RAMP_STARTUP") == ""


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gencost": [["ORDER", "SECOND", "FIRST"], [3, 0, 1], [2, 30, 0]]}, "2 reads one way by ORDER"),
        ({"gen": [["bus", "size"], [10, 1]]}, "no column for pmax"),
        ({"gen": [["bus", "pmax"], [10, 1], [], [30, None]]}, "row 4, column 'pmax' is blank"),
        ({"gen": [["bus", "pmax"], [10, "1,200"], [30, 1]]}, "row 2, column 'pmax' holds '1,200'"),
        ({"gen": [["bus", "pmax", "Pmax"], [10, 1, 2]]}, "two columns for pmax"),
        ({"gen": [["bus", "pmax", "c_up"], [10, 1, "=B2*2"], [30, 1, 1]]}, "row 2, column 3 holds a formula"),
        ({"gen": [["pmax", "bus"], ["kW", "MW"], [1, 10], [1, 30]]}, "row 2, column .* in MW"),
        ({"gen": [["bus", "pmax"], [None, "kW"], [10, 1], [30, 1]]}, "row 2"),
        ({"gen": [["bus", "pmax (kW)"], [10, 1], [30, 1]]}, "no column for pmax"),
        ({"gencost": [["c1"], [10]]}, "1 rows for 2 generators"),
        (
            {"gencost": [["n", "c2", "c1", "c0"], [2, 0, 10, 5], [3, 0, 30, 0]]},
            "row 2 reads one way by NCOST",
        ),
        ({"solar": [["bus", "capacity"], [21, 5]]}, "Solar row 1 names bus 21"),
        ({"bus": [[10, 3, 0]]}, "needs a header"),
        ({"Buses": SHEETS["bus"]}, "two sheets for bus"),
    ],
)
def test_a_bad_cell_is_named(load_sheets, changes, message):
    with pytest.raises(InputError, match=rf"grid\.xlsx: .*{message}"):
        load_sheets(SHEETS | changes)


def test_a_bad_workbook_is_explained(load_sheets, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="no sheet gen or branch"):
        load_sheets({"bus": SHEETS["bus"]})
    (tmp_path / "bad.xlsx").write_bytes(np.random.default_rng(0).bytes(500))
    with pytest.raises(InputError, match="not a readable xlsx workbook"):
        load_grid(tmp_path / "bad.xlsx")
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    with pytest.raises(InputError, match="unpacks to more"):
        load_sheets(SHEETS)


def test_a_column_that_was_edited_is_no_longer_called_a_default(tmp_path):
    save_grid(grid := load_grid(triangle()), tmp_path / "grid.xlsx")
    book = load_workbook(tmp_path / "grid.xlsx")
    for cell in next(cells for header, *cells in book["gen"].columns if header.value == "c_up"):
        cell.value = 77
    book.save(tmp_path / "grid.xlsx")
    assert set(grid.defaults) - set(load_grid(tmp_path / "grid.xlsx").defaults) == {"c_up"}
