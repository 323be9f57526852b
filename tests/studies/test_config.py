from pathlib import Path
from typing import ClassVar, Literal

import numpy as np
import pytest

from lapso_torch.errors import InputError
from lapso_torch.studies.config import ConfigPath, NameOrPath, Section, StudyConfig, load_config
from lapso_torch.studies.results import read_results, result_folder


class Fit(Section):
    epochs: int = 3
    rate: float = 0.1
    layers: Literal["all", "last"] = "all"


class Demo(StudyConfig):
    study: ClassVar[str] = "demo"
    grid: NameOrPath = "ieee14"
    table: ConfigPath | None = None
    fit: Fit = Fit()
    others: tuple[Fit, ...] = ()


def written(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "study.yaml"
    path.write_text(text, encoding=encoding)
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_overrides_win_and_leave_other_keys(tmp_path, encoding):
    path = written(tmp_path, "fit: {epochs: 5, rate: 1e-3}", encoding)
    config = load_config(Demo, path, ["fit.epochs=7", "fit.layers=last"])
    assert config.fit == Fit(epochs=7, rate=0.001, layers="last")


def test_a_bare_heading_gives_the_defaults(tmp_path):
    assert load_config(Demo, written(tmp_path, "fit:\n  # epochs: 5\n")) == Demo()


def test_paths_start_where_they_were_written(tmp_path):
    path = written(tmp_path, "table: a.csv\ngrid: case.m")
    config = load_config(Demo, path)
    assert (config.table, config.grid) == (tmp_path / "a.csv", str(tmp_path / "case.m"))
    config = load_config(Demo, path, ["table=b.csv", "grid=ieee39"])
    assert (config.table, config.grid) == (Path.cwd() / "b.csv", "ieee39")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("fit: {epoch: 1}", "fit: Unknown key 'epoch'. Did you mean 'epochs'"),
        ("others: [{rat: 1}]", "others.0: Unknown key 'rat'. Did you mean 'rate'"),
        ("epochs: 1", "belongs at fit.epochs"),
        ("fit: {rate: .nan}", "fit.rate: .*finite"),
        ("fit: 3", "fit: .*group of keys"),
        ("grid: a\ngrid: b", "line 2.*given twice"),
        ("fit:\n\tepochs: 1", "line 2.*spaces"),
        ("- 1", "not a config"),
        ("", "is empty"),
        ("version: 99\nnew_key: 1", "version 99.*Upgrade"),
        ("grid: !!python/object/apply:os.getcwd []", "not valid YAML"),
    ],
)
def test_faults_are_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load_config(Demo, written(tmp_path, text))


def finish(path, config, earlier="refuse", **options):
    with result_folder(path, config, ["metrics.json"], earlier, **options) as folder:
        kept = (path / "metrics.json").exists()
        folder.write_json("metrics.json", {"cost": np.float32(2), "gap": float("nan")})
        return folder.resumed, kept


def test_an_earlier_run_is_kept_unless_asked(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    config = load_config(Demo, None, ["table=a.csv"])
    assert finish(tmp_path, config) == (False, False)
    assert load_config(Demo, tmp_path / "config.yaml") == config
    assert read_results(tmp_path / "metrics.json") == {"version": 1, "cost": 2.0, "gap": None}
    with pytest.raises(InputError, match="--resume"):
        finish(tmp_path, config)
    assert finish(tmp_path, config, "resume") == (True, True)
    assert finish(tmp_path, Demo(), "overwrite") == (False, False)
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_resuming_needs_the_same_config(tmp_path):
    finish(tmp_path, Demo())
    changed = Demo(fit=Fit(epochs=4))
    with pytest.raises(InputError, match=r"fit\.epochs was 3 and is now 4"):
        finish(tmp_path, changed, "resume")
    assert finish(tmp_path, changed, "resume", may_change=["fit.epochs"]) == (True, True)


def test_a_users_own_config_is_never_replaced(tmp_path):
    (tmp_path / "config.yaml").write_text("grid: ieee14  # mine")
    with pytest.raises(InputError, match="did not write"):
        finish(tmp_path, Demo(), "overwrite")
    assert "mine" in (tmp_path / "config.yaml").read_text()


def test_two_runs_cannot_share_a_folder(tmp_path):
    with result_folder(tmp_path, Demo(), []), pytest.raises(InputError, match="Another run"):
        finish(tmp_path, Demo(), "overwrite")


def test_newer_results_are_refused(tmp_path):
    with pytest.raises(InputError, match="Upgrade"):
        read_results(written(tmp_path, '{"version": 2}'))
