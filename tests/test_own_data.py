"""Follows docs/own-data.md word for word: its files, its commands and its tables of settings."""

import io
import re
import runpy
import subprocess
import warnings
from contextlib import chdir, redirect_stderr
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lapso_torch.cli import main
from lapso_torch.profiles import read_profiles
from lapso_torch.studies.results import read_results

PAGE = (Path(__file__).parents[1] / "docs/own-data.md").read_text(encoding="utf-8")


def run(line):
    """The shell splits the line, so that missing quotes show. The command runs here, to import torch once."""
    split = subprocess.run(["sh", "-c", f"printf '%s\\n' {line}"], capture_output=True, text=True, check=True)
    program, *words = split.stdout.splitlines()
    if program == "python":
        runpy.run_path(*words)
    else:
        assert (program, main(words)) == ("lapso-torch", 0), line


def cells_under(heading):
    table = re.search(rf"^\|.*\| {re.escape(heading)} \|\n.*\n((?:\|.*\n)+)", PAGE, re.MULTILINE)[1]
    return [re.search("`(.*?)`", row.split("|")[2])[1] for row in table.splitlines()]


@pytest.fixture(scope="module")
def followed(tmp_path_factory):
    """The folder after the page's last command, and the warnings of each command that gave any."""
    folder, warned = tmp_path_factory.mktemp("own_data"), {}
    with chdir(folder):
        for language, text in re.findall(r"^```(\w+)\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE):
            if language != "sh":  # a file, whose first line is a comment with its name
                Path(text.split()[1]).write_text(text, encoding="utf-8")
                continue
            for line in text.splitlines():
                with (
                    redirect_stderr(io.StringIO()) as errors,
                    warnings.catch_warnings(action="always", category=UserWarning),
                ):
                    run(line)
                warned[line] = errors.getvalue()
    return folder, {line: text for line, text in warned.items() if text}


@pytest.fixture
def folder(followed, monkeypatch):
    monkeypatch.chdir(followed[0])


def test_the_only_warning_is_of_the_blank_cell(followed):
    [(line, text)] = followed[1].items()
    assert "study.yaml" in line
    assert re.fullmatch(r"warning: .*export\.csv: 1 missing value, .*\n", text)


@pytest.mark.parametrize(
    ("name", "features", "first_hour"),
    [
        ("forecast.csv", "tomorrow.csv", "2020-06-10 00:00:00"),
        ("export_forecast.csv", "export_tomorrow.csv", "2020-11-30 00:00:00+01:00"),
    ],
)
def test_the_forecasts_follow_the_features(folder, name, features, first_hour):
    forecast = pd.read_csv(name, index_col="time")
    assert (list(forecast), forecast.index[0], len(forecast)) == (
        ["solar_2", "solar_3", "wind_1"],
        first_hour,
        24,
    )
    assert ((forecast >= 0) & (forecast <= [30, 60, 50])).all(axis=None)
    assert np.corrcoef(forecast.solar_3, read_profiles(features).iloc[:, 0])[0, 1] > 0.9


def test_a_file_of_forecasts_costs_what_its_forecaster_does(folder):
    test = read_results("runs/mine/metrics.json")["test"]
    assert test["obf"]["cost"] < test["abf"]["cost"]
    assert read_results("scores.json")["forecasts"]["past.csv"]["cost"] == pytest.approx(test["obf"]["cost"])


@pytest.mark.parametrize("settings", cells_under("Add"))
def test_each_common_setting_trains(folder, settings):
    short = "abf.epochs=1 quantile.epochs=1 obf.epochs=1 --out runs/short --overwrite"
    run(f"lapso-torch train grid=grid.yaml profiles=history.csv {settings} {short}")
    assert read_results("runs/short/metrics.json")["test"]["obf"]["regret"] > 0
