import os
import subprocess
import sys
from pathlib import Path

import pytest

import lapso_torch
from lapso_torch.cli import main


def test_help_lists_the_commands_without_heavy_imports():
    script = (
        "import sys; from lapso_torch.cli import main; main([]); "
        "sys.exit(sorted({'torch', 'numpy', 'cvxpy', 'pandas'} & set(sys.modules)) or 0)"
    )
    home = Path(lapso_torch.__file__).parents[1]
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=home)
    assert done.returncode == 0, done.stderr
    assert all(command in done.stdout for command in ("train", "evaluate", "forecast"))


def test_a_misspelt_command_suggests_the_right_one(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["trian"])
    assert "Did you mean 'train'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["obf.epoch=3"], "Did you mean 'epochs'"),
        (["ieee18"], "Did you mean 'ieee118'"),
        (["split.test_from=1/6/2020"], "a date like 2024-06-30"),
        (["seed", "3"], "key=value"),
        (["profiles=absent.csv"], "absent.csv"),
        (["operation.commitment=[1,1]"], "commitment"),
    ],
)
def test_bad_input_is_a_short_message_and_leaves_nothing_behind(tmp_path, capsys, words, message):
    assert main(["train", "--out", str(tmp_path / "run"), *words]) == 1
    error = capsys.readouterr().err
    assert error.startswith("lapso-torch train: error:")
    assert message in error
    assert not (tmp_path / "run").exists()


def test_a_key_written_as_an_option_is_explained(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["train", "--out", "run", "--profiles", "history.csv"])
    assert "without dashes" in capsys.readouterr().err


def test_a_closed_pipe_ends_a_command_quietly():
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "lapso_torch.cli", "grid", "summarize", "ieee14"]
    done = subprocess.run(
        command, stdout=writing, stderr=subprocess.PIPE, cwd=Path(lapso_torch.__file__).parents[1]
    )
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, b"")


def test_a_name_that_the_console_cannot_spell_is_escaped(tmp_path):
    (tmp_path / "grid.yaml").write_text("base: case9\nname: Київ", encoding="utf-8")
    command = [sys.executable, "-m", "lapso_torch.cli", "grid", "summarize", tmp_path / "grid.yaml"]
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run(
        command, capture_output=True, env=ascii_only, cwd=Path(lapso_torch.__file__).parents[1]
    )
    assert done.stdout.startswith(rb"\u041a"), done.stderr
