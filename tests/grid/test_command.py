import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread
from scipy.spatial.distance import pdist

from lapso_torch.cli import main
from lapso_torch.grid import load_grid
from lapso_torch.grid.drawing import bus_layout
from tests.grid.cases import FIXTURES, ODDITIES, assert_same_grid

RECIPE = str(FIXTURES / "recipe_v1.yaml")


def test_summarize_shows_defaults_and_profile_columns(tmp_path, capsys):
    (tmp_path / "day.csv").write_text(
        "time,load,solar,wind,Temp\n01/02/2024 00:00,60,3,1,7\n01/02/2024 01:00,120,9,2,8\n"
    )
    command = ["grid", "summarize", RECIPE, "--profiles", str(tmp_path / "day.csv")]
    assert main(command) == 1
    assert "`--read day_first=VALUE`" in capsys.readouterr().err
    assert main([*command, "--read", "time_format=%d/%m/%Y %H:%M"]) == 0
    lines = [" ".join(line.replace("|", " ").split()) for line in capsys.readouterr().out.splitlines()]
    assert "generators 2 400 MW, linear costs" in lines
    assert "up_max 50 default: 25% of the unit's size" in lines
    assert "2 hours from 2024-02-01 00:00:00, without a day-ahead forecast" in lines
    assert "load_20 load 100.0 75.0 100.0" in lines
    assert "Other columns: temp" in lines


def test_the_command_loads_no_solver_or_plotting_library(tmp_path):
    (tmp_path / "day.csv").write_text("time,load,solar,wind\n2024-01-01 00:00,60,3,1\n")
    script = (
        "import sys; from lapso_torch.cli import main; "
        "sys.exit(main() or sorted({'torch', 'cvxpy', 'matplotlib', 'openpyxl'} & set(sys.modules)) or 0)"
    )
    words = ["grid", "summarize", RECIPE, "--profiles", tmp_path / "day.csv"]
    done = subprocess.run(
        [sys.executable, "-c", script, *words], capture_output=True, cwd=FIXTURES.parents[2]
    )
    assert done.returncode == 0, done.stderr


def test_build_saves_once(tmp_path, capsys):
    command = ["grid", "build", RECIPE, "--out", str(tmp_path / "grid.xlsx")]
    assert [main(command), main(command), main([*command, "--overwrite"])] == [0, 1, 0]
    assert "already exists" in capsys.readouterr().err
    assert_same_grid(load_grid(tmp_path / "grid.xlsx"), load_grid(RECIPE))


def test_draw_writes_a_picture(tmp_path):
    assert main(["grid", "draw", "ieee14", "--out", str(tmp_path / "grid.png")]) == 0
    solar_colour = np.array([0xE6, 0x9F, 0x00]) / 255
    assert np.isclose(imread(tmp_path / "grid.png")[..., :3], solar_colour, atol=0.01).all(axis=2).sum() > 100


def test_a_name_is_drawn_as_text(tmp_path):
    figure = replace(load_grid(ODDITIES["first generator isolated"]), name=r"$\oops$").draw()
    figure.savefig(tmp_path / "grid.svg")
    assert r"$\oops$" in (tmp_path / "grid.svg").read_text()


@pytest.mark.parametrize("source", ["ieee39", ODDITIES["islands"]], ids=["ieee39", "islands"])
def test_the_layout_keeps_buses_apart_and_branches_short(source):
    grid = load_grid(source)
    places = bus_layout(grid)
    assert pdist(places).min() > 0.2
    assert np.linalg.norm(places[grid.branches.from_bus] - places[grid.branches.to_bus], axis=1).max() < 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["build", "ieee14"], "needs --out"),
        (["draw", "ieee14", "--out", "a.xlsx"], ".png"),
        (["summarize", "ieee14", "--out", "a.txt"], "writes no file"),
        (["summarize", "ieee14", "--read", "gaps=keep"], "--profiles"),
        (["summarize", "ieee15"], "Did you mean"),
    ],
)
def test_mistakes_are_explained(arguments, message, capsys):
    assert main(["grid", *arguments]) == 1
    assert message in capsys.readouterr().err
