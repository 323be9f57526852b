import numpy as np
import pytest
from matplotlib.patches import FancyArrowPatch
from scipy.io import savemat

from lapso_torch.errors import InputError
from lapso_torch.grid import Grid, load_grid
from tests.grid.cases import FIXTURES, ODDITIES, assert_same_grid, triangle, workbook

DCLINE_HEADER = "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1"
STORAGE_HEADER = (
    "storage_bus ps qs energy energy_rating charge_rating discharge_rating charge_efficiency "
    "discharge_efficiency thermal_rating qmin qmax r x p_loss q_loss status"
)
BATTERY = [20, 0, 0, 15, 100, 50, 70, 0.8, 0.9, 60, -50, 70, 0.1, 0, 0.5, 0, 1]


def dcline(start, end, low, high, loss0=0.0, loss1=0.0, status=1):
    return [start, end, status, 0, 0, 0, 0, 1, 1, low, high, 0, 0, 0, 0, loss0, loss1]


def row_of(table, row=0):
    return {name: values[row] for name, values in table.columns().items()}


def test_both_tables_default_to_empty():
    grid = load_grid("ieee14")
    tables = (grid.buses, grid.branches, grid.generators, grid.segments, grid.renewables)
    again = Grid("again", 100, *tables, ("xd",), ("a note",))
    assert (len(again.storage), len(again.links), again.notes) == (0, 0, ("a note",))
    with pytest.raises(InputError, match="Use `add_storage`"):
        grid.with_storage(capacity=5)


def test_new_rows_take_their_defaults():
    grid = load_grid(triangle()).add_storage(bus=2, capacity=40)
    grid = grid.add_storage(bus=[0, 1], capacity=8, discharge_max=[2, np.inf], initial_level=3)
    assert row_of(grid.storage) == {
        **dict.fromkeys(("level_min", "initial_level", "standing_loss", "inflow", "c_cycle"), 0),
        **dict.fromkeys(("in_service", "cyclic", "charge_efficiency", "discharge_efficiency"), 1),
        **{"bus": 2, "capacity": 40, "charge_max": 40, "discharge_max": 40},
    }
    assert grid.storage.charge_max.tolist() == [40, 2, np.inf]
    assert grid.storage.cyclic.tolist() == [True, False, False]
    links = grid.add_links(from_bus=0, to_bus=[1, 2], flow_max=9).with_links(c_flow=[1, 2]).links
    assert list(row_of(links, 1).values()) == [0, 2, True, 0, 9, 1, 0, 2]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"initial_level": [5, 11]}, r"Storage row 2 \(at bus 20\) has an initial_level above its capacity"),
        ({"level_min": 11}, r"row 1 .*\(and 1 more\) has a level_min above its capacity"),
        ({"level_min": 2, "initial_level": 1}, "initial_level below its level_min"),
        ({"charge_efficiency": 90}, r"charge_efficiency outside \(0, 1\]"),
        ({"discharge_efficiency": 0}, r"discharge_efficiency outside \(0, 1\]"),
        ({"standing_loss": 2}, "standing_loss outside"),
        ({"standing_loss": 0.5, "level_min": 4, "charge_max": 1}, "loses more at its level_min"),
        ({"c_cycle": -1}, "negative c_cycle"),
        ({"charge_max": -1}, "negative charge_max"),
        ({"capacity": np.inf}, "infinite capacity"),
        ({"bus": 0}, "its bus is not"),
        ({"bus": 20}, "row position from 0 to 3"),
        ({"bus": 1.5}, "storage.bus must be whole"),
        ({"inflow": [1, 2, 3]}, "storage.inflow needs one value, or one for each of 2 rows"),
        ({"efficiency": 0.9}, "Did you mean 'charge_efficiency'"),
    ],
)
def test_a_bad_storage_unit_is_named(columns, message):
    grid = load_grid(ODDITIES["first generator isolated"])
    with pytest.raises(InputError, match=message):
        grid.add_storage(**{"bus": [1, 3], "capacity": 10} | columns)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"flow_min": 11}, r"Link row 1 \(bus 10 to 20\) has flow_min above flow_max"),
        ({"efficiency": 1.1}, r"efficiency outside \(0, 1\]"),
        ({"c_flow": -1}, "negative c_flow"),
        ({"fixed_loss": -1}, "negative fixed_loss"),
        ({"flow_max": np.inf}, "infinite flow_max"),
        ({"to_bus": 1}, "ends where it starts"),
        ({"to_bus": 0}, "ends at a bus that is not"),
    ],
)
def test_a_bad_link_is_named(columns, message):
    grid = load_grid(ODDITIES["first generator isolated"])
    with pytest.raises(InputError, match=message):
        grid.add_links(**{"from_bus": 1, "to_bus": 3, "flow_max": 10} | columns)


@pytest.mark.filterwarnings("error")
def test_a_link_that_gains_in_reverse_is_warned_of():
    grid = load_grid(triangle()).add_links(from_bus=0, to_bus=[1, 2], flow_max=9, flow_min=[0, -9])
    grid.with_links(efficiency=[0.9, 1], c_flow=[1, 0])
    with pytest.warns(UserWarning, match=r"Link row 2 \(bus 10 to 20\).*gains energy.*two one-way links"):
        grid.with_links(efficiency=0.9)
    with pytest.warns(UserWarning, match="Link row 2.*earns money"):
        grid.with_links(c_flow=1)


def test_dc_lines_follow_matpowers_conventions():
    lines = [dcline(10, 20, -48, 40, 2, 0.08), dcline(30, 20, 0, np.inf), dcline(30, 10, 5, 0, status=0)]
    costs = [[2, 0, 0, 1, 0], [1, 0, 0, 2, 0, 0, 10, 73], [2, 0, 0, 3, 1, 1, 1]]
    with pytest.warns(UserWarning, match="gains energy") as seen:
        links = load_grid(triangle() | {"dcline": lines, "dclinecost": costs}).links
    assert len(seen) == 1
    # In reverse the limit holds at the "to" end, which then gives 0.92 * 50 + 2 = 48 MW.
    assert list(row_of(links).values()) == pytest.approx([0, 2, True, -50, 40, 0.92, 2, 0])
    assert (links.flow_max[1], links.c_flow[1], links.in_service[2]) == (520, pytest.approx(7.3), False)


@pytest.mark.parametrize(
    ("cost", "price", "message"),
    [
        ([2, 0, 0, 3, 0.1, 2, 0], 6, "not linear"),
        ([1, 0, 0, 3, 0, 0, 20, 20, 40, 120], 3, "not linear"),
        ([2, 0, 0, 2, 2, 50], 2, "constant part"),
    ],
)
def test_a_dc_lines_cost_that_is_changed_is_warned_of(cost, price, message):
    with pytest.warns(UserWarning, match=f"Row 1 of dclinecost.*{message}"):
        grid = load_grid(triangle() | {"dcline": [dcline(10, 20, 0, 40)], "dclinecost": [cost]})
    assert grid.links.c_flow[0] == pytest.approx(price)


def test_storage_follows_powermodels_conventions():
    grid = load_grid(triangle() | {"storage": [BATTERY]})
    expected = {"bus": 2, "initial_level": 15, "cyclic": False, "capacity": 100, "charge_max": 50}
    expected |= {"discharge_max": 60.5, "charge_efficiency": 0.8, "discharge_efficiency": 0.9}
    assert row_of(grid.storage).items() >= expected.items()
    assert grid.buses.shunt.tolist() == [0, 0, 0.5]
    with pytest.warns(UserWarning, match="time_elapsed"):
        load_grid(triangle() | {"storage": [BATTERY], "time_elapsed": 0.25})


@pytest.mark.filterwarnings("error")
def test_every_file_format_carries_both_tables(tmp_path):
    tables = {
        "storage": [BATTERY],
        "dcline": [dcline(10, 20, 1, 40, 1, 0.02)],
        "dclinecost": [[2, 0, 0, 2, 3, 0]],
    }
    text = "".join(f"mpc.{name} = {rows[0]};\n" for name, rows in tables.items()).replace("40", "4")
    text += "c = idx_dcline; mpc.dcline(1, c.PMAX) = 40; mpc.time_elapsed = 1.0\n"
    (tmp_path / "case.m").write_text((FIXTURES / "triangle.m").read_text("utf-8") + text, "utf-8")
    savemat(tmp_path / "case.mat", {"mpc": triangle() | tables})
    bare = {name: triangle()[name].tolist() for name in ("bus", "gen", "branch", "gencost")} | tables
    headed = bare | {
        "storage": [STORAGE_HEADER.split(), BATTERY],
        "dcline": [DCLINE_HEADER.split(), *tables["dcline"]],
        "dclinecost": [["MODEL", "STARTUP", "SHUTDOWN", "NCOST", "COST"], *tables["dclinecost"]],
    }
    books = workbook(tmp_path / "bare.xlsx", bare), workbook(tmp_path / "headed.xlsx", headed)
    for path in (tmp_path / "case.m", tmp_path / "case.mat", *books):
        grid = load_grid(path)
        assert_same_grid(grid, load_grid(triangle() | tables))
        assert (grid.links.flow_max[0], grid.links.c_flow[0], grid.storage.capacity[0]) == (40, 3, 100)


def test_a_workbook_needs_only_a_few_columns(tmp_path):
    sheets = {name: triangle()[name].tolist() for name in ("bus", "gen", "branch", "gencost")}
    storage = [["Bus", "Capacity (MWh)", "initial level", "cyclic"], [20, 40], [30, 9, 2], [30, 9, 2, "TRUE"]]
    links = [["from", "to", "flow_max"], [10, 20, 5]]
    grid = load_grid(workbook(tmp_path / "a.xlsx", sheets | {"Storage": storage, "Links": links}))
    expected = load_grid(triangle()).add_links(from_bus=0, to_bus=2, flow_max=5)
    expected = expected.add_storage(
        bus=[2, 1, 1], capacity=[40, 9, 9], initial_level=[0, 2, 2], cyclic=[1, 0, 1]
    )
    assert_same_grid(grid, expected)
    for title, message in (("links", "needs the columns from_bus"), ("switch", "switches in sheet")):
        with pytest.warns(UserWarning, match=message):
            other = load_grid(workbook(tmp_path / "b.xlsx", sheets | {title: [["title", "page"], ["a", 1]]}))
        assert_same_grid(other, load_grid(triangle()))


def test_a_recipe_adds_rows_or_changes_those_of_its_base():
    base = str(FIXTURES / "recipe_v2.yaml")
    grid = load_grid(
        {"base": base, "storage": {"buses": [10], "capacity": 7}, "links": {"flow_max": {"times": 2}}}
    )
    assert (grid.storage.capacity.tolist(), grid.storage.charge_max[2]) == ([80, 400, 7], 7)
    assert grid.links.flow_max.tolist() == [50, 50]
    changed = load_grid({"base": base, "storage": {"c_cycle": {"at_bus": {30: 9}}}})
    assert changed.storage.c_cycle.tolist() == [4, 9]


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ({"storage": {"buses": [4]}}, "In storage: Give the new units a capacity"),
        ({"storage": {"bus": [4], "capacity": 1}}, "under `buses`"),
        ({"storage": {"capacity": 1}}, "The base has no storage"),
        ({"storage": {"buses": [44], "capacity": 1}}, "Storage row 1 names bus 44"),
        ({"storage": {"buses": [4], "capacity": 1, "inflw": 1}}, "Did you mean 'inflow'"),
        ({"storage": {"buses": [4], "capacity": {"tims": 2}}}, "In storage.capacity.*Did you mean 'times'"),
        ({"links": {"from_bus": [4], "flow_max": 1}}, "two lists of bus numbers"),
        ({"links": {"from_bus": [4], "to_bus": [5]}}, "a flow_max"),
    ],
)
def test_a_bad_section_of_a_recipe_is_explained(section, message):
    with pytest.raises(InputError, match=message):
        load_grid({"base": "case9"} | section)


def test_ratings_allow_for_a_link_that_must_run():
    links = {"from_bus": [20], "to_bus": [10], "flow_min": 500, "flow_max": 500}
    ratings = load_grid({"base": triangle(), "links": links, "ratings": {"congested": 0}}).branches.rating
    assert ratings[2] > 500 * 2 / 3  # the share that returns by the direct line


def test_the_summary_and_the_drawing_show_them():
    grid = load_grid(FIXTURES / "recipe_v2.yaml")
    lines = [" ".join(line.split()) for line in grid.summary().splitlines()]
    assert {"storage 2 120 MW, 480 MWh, 1 cyclic", "links 2 50 MW, 0 two-way", "efficiency 0.97"} <= set(
        lines
    )
    figure = grid.draw()
    assert {"storage", "link"} <= {text.get_text() for text in figure.legends[0].get_texts()}
    assert sum(isinstance(patch, FancyArrowPatch) for patch in figure.axes[0].patches) == 2
