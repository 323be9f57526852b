"""Follows docs/own-data.md word for word."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

from lapso_torch.cli import main
from lapso_torch.studies.config import load_config
from lapso_torch.studies.results import read_results
from lapso_torch.studies.train.config import TrainConfig

DOCS = Path(__file__).parents[2] / "docs"


def test_the_page_goes_from_a_case_and_a_csv_to_a_forecast(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page = (DOCS / "own-data.md").read_text(encoding="utf-8")
    for language, text in re.findall(r"^```(\w+)\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(text, {})
        elif language == "sh":
            for line in text.splitlines():
                assert main(shlex.split(line.removeprefix("lapso-torch"))) == 0, line
        else:  # a file, whose first line is a comment with its name
            Path(text.split()[1]).write_text(text)
    assert capsys.readouterr().err == ""

    forecast, given = (
        pd.read_csv("forecast.csv", index_col="time"),
        pd.read_csv("tomorrow.csv", index_col="time"),
    )
    assert list(forecast) == ["solar_2", "solar_3", "wind_1"]
    assert list(forecast.index) == list(given.index)
    assert ((forecast >= 0) & (forecast <= [30, 60, 50])).all(axis=None)
    assert forecast.solar_3.corr(given.solar_day_ahead) > 0.9
    test = read_results("runs/mine/metrics.json")["test"]
    assert test["obf"]["cost"] < test["abf"]["cost"]
    assert read_results("scores.json")["forecasts"]["past.csv"]["cost"] == pytest.approx(test["obf"]["cost"])

    for overrides in re.findall(r"^\| [^|`]+ \| `(.*=.*)` \|$", page, re.MULTILINE):
        assert load_config(TrainConfig, {}, shlex.split(overrides)) != TrainConfig()


def test_the_manual_lists_every_config_key():
    page = (DOCS / "training.md").read_text(encoding="utf-8")
    keys = TrainConfig().model_dump()
    regimes = (DOCS / "regimes.md").read_text(encoding="utf-8")
    assert all(f"| `{key}" in regimes for key in keys.pop("regime"))
    for key, value in keys.items():
        for name in [f"{key}.{inner}" for inner in value] if isinstance(value, dict) and value else [key]:
            assert f"`{name}`" in page
