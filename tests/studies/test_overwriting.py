"""What `--overwrite` removes, and what a full disk does."""

import errno
from pathlib import Path

import pytest

from lapso_torch.errors import InputError
from lapso_torch.files import written_atomically
from lapso_torch.studies.exact.config import ExactConfig
from lapso_torch.studies.reproduce.config import ReproduceConfig
from lapso_torch.studies.results import result_folder
from lapso_torch.studies.sco.config import ScoConfig
from lapso_torch.studies.train.config import TrainConfig
from tests.command import lapso

SCO = ["assessors/cLR.json", "training/cLR.json", "seeds/2020-01-02.json", "days/2020-01-02/basic.json"]
EXACT = [f"weeks/003/{name}" for name in ("obf.json", "sgd.pt", "robust_2.5.pt", "costs_robust_5.json")]
RUNS = {
    "train": (TrainConfig, ["metrics.json", "checkpoints/abf.ckpt"], ["checkpoints/best.ckpt"]),
    "sco": (ScoConfig, SCO, ["assessors/mine.json", "training/notes.json", "days/2020-01-02/plot.png"]),
    "exact": (ExactConfig, EXACT, ["weeks/003/mine.pt", "weeks/notes/obf.json"]),
    "reproduce": (
        ReproduceConfig,
        [
            *(f"sco_scale/ieee39/{name}" for name in [*SCO, "finished.json", "config.yaml"]),
            *(f"robust/{name}" for name in [*EXACT, "forecaster_abf.pt"]),
            "obf/seeds/0.json",
        ],
        ["obf/mine.png", "robust/weeks/notes.txt"],
    ),
}


def files_in(folder):
    paths = (path for path in folder.rglob("*") if path.is_file() and path.name not in (".lock", ".written"))
    return {path.relative_to(folder).as_posix() for path in paths}


@pytest.mark.parametrize("listed", [True, False], ids=["with a list", "as version 0.1 saved it"])
@pytest.mark.parametrize("study", RUNS)
def test_overwriting_removes_the_runs_files_and_no_others(tmp_path, study, listed):
    config, written, mine = RUNS[study]
    outputs = {name.partition("/")[0] for name in written}
    with result_folder(tmp_path, config(), outputs) as folder:
        for name in written:
            folder.write_json(name, {})
    if not listed:
        (tmp_path / ".written").unlink()
    for name in mine:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("mine")
    for earlier, left in (("resume", [*written, *mine]), ("overwrite", mine), ("overwrite", mine)):
        with result_folder(tmp_path, config(), outputs, earlier):
            assert files_in(tmp_path) == {"config.yaml", *left}


def test_any_atomic_write_and_any_inner_run_counts_as_written(tmp_path):
    with result_folder(tmp_path, TrainConfig(), ["more"]), written_atomically(tmp_path / "more/a") as scratch:
        scratch.touch()
    with result_folder(tmp_path / "more/inner", ScoConfig(), ["b"]) as inner:
        inner.write_text("b", "")
    (tmp_path / "more/.0123abcd.a").touch()  # what a kill leaves
    with result_folder(tmp_path, TrainConfig(), ["more"], "overwrite"):
        assert not (tmp_path / "more").exists()


def test_a_file_of_the_users_under_an_outputs_name_stops_the_overwriting(tmp_path):
    with result_folder(tmp_path, TrainConfig(), ["a", "b"]) as folder:
        folder.write_text("a", "")
    (tmp_path / "b").write_text("mine")
    with pytest.raises(InputError, match=r"holds b, .* did not write"):
        result_folder(tmp_path, TrainConfig(), ["a", "b"], "overwrite").__enter__()
    assert files_in(tmp_path) == {"a", "b", "config.yaml"}


def test_nothing_outside_the_folder_is_removed(tmp_path):
    out, elsewhere = tmp_path / "out", tmp_path / "elsewhere"
    elsewhere.mkdir()
    with result_folder(out, TrainConfig(), ["more"]) as folder:
        (out / "more").symlink_to(elsewhere)
        folder.write_text("more/a", "")
        folder.write_text("../elsewhere/b", "")
    with result_folder(out, TrainConfig(), ["more"], "overwrite"):
        assert files_in(elsewhere) == {"a", "b"}
        assert not (out / "more").exists()


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("words", ["build g.xlsx", "build g.json", "draw g.pdf"])
def test_each_writer_reports_a_lack_of_room_in_one_line(tmp_path, capsys, monkeypatch, words):
    monkeypatch.setattr("sys.dont_write_bytecode", True)  # the limit would cut .pyc files short
    resource, (action, name) = pytest.importorskip("resource"), words.split()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (600, limits[1]))
    try:
        status = lapso("grid", action, "ieee14", "--out", tmp_path / name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (status, files_in(tmp_path)) == (1, set())
    assert f"no room to write {tmp_path / name}" in capsys.readouterr().err


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EDQUOT])
def test_a_full_disk_is_named_and_leaves_no_half_file(tmp_path, monkeypatch, capsys, number):
    def fail(path, content):
        path.touch()
        raise OSError(number, "full")

    words = "train", "abf.epochs=1", "obf.epochs=1", "--out", tmp_path
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", fail)
        assert lapso(*words) == 1
    said = capsys.readouterr().err
    assert f"no room to write {tmp_path / 'checkpoints/abf.ckpt'}" in said
    assert "--resume" in said
    assert files_in(tmp_path) == {"config.yaml"}
