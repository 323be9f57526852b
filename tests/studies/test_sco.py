import json
import shutil
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from joblib.parallel import ThreadingBackend

from lapso_torch.cli import main
from lapso_torch.errors import InputError
from lapso_torch.stability import Assessor, StabilityData, gscr
from lapso_torch.studies.config import load_config, shipped_configs
from lapso_torch.studies.results import read_results
from lapso_torch.studies.sco import assessors, study
from lapso_torch.studies.sco.config import ScoConfig
from lapso_torch.studies.sco.days import chosen_days, in_parallel, whole_days
from tests.stability.cases import GRID, points

EARLIER_RUN = Path(__file__).with_name("sco_run_v1")
QUICK = [
    "days=[2020-10-24]",
    "assessors={LgR: {kind: logistic}, cLgR: {kind: constrained_logistic}}",
    "operation.line_limits=false",
    "solver.time_limit=null",
    "jobs=1",
]


def run(out, *words):
    return main(["sco", *words, "--out", str(out)])


def test_the_table_follows_from_the_saved_schedules_and_an_interrupted_run_resumes(
    tmp_path, monkeypatch, capsys
):
    solve, calls = study.solve_day, []

    def interrupted_once(*arguments):
        calls.append(arguments)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return solve(*arguments)

    monkeypatch.setattr(study, "solve_day", interrupted_once)
    assert run(tmp_path, *QUICK) == 130
    assert "--resume" in capsys.readouterr().out
    assert run(tmp_path, *QUICK) == 1  # an earlier run is never replaced unasked
    monkeypatch.setattr(assessors, "fit_assessor", None)
    assert run(tmp_path, "--resume") == 0
    assert len(calls) == 4 + 1

    metrics = read_results(tmp_path / "metrics.json")
    rows = metrics["rows"]
    for name, row in rows.items():
        day = read_results(tmp_path / f"days/2020-10-24/{name}.json")
        unstable = gscr(GRID, day["on"], day["net_renewable"]).numpy() < 2.5
        assert (row["cost"], row["unstable_hours"]) == (day["cost"], unstable.mean())
    assert rows["basic"]["unstable_hours"] > 0 == rows["exact"]["unstable_hours"]
    assert rows["basic"]["cost"] < rows["exact"]["cost"] < rows["cLgR"]["cost"]
    assert metrics["stable_days_cheaper_than_exact"] == 0
    assert f"Selected {metrics['selection']['chosen']}" in (tmp_path / "metrics.md").read_text()
    assert all((tmp_path / name).stat().st_size > 10_000 for name in ("tradeoffs.png", "gscr.png"))


def test_a_version_1_folder_resumes_with_other_limits(tmp_path, monkeypatch):
    shutil.copytree(EARLIER_RUN, tmp_path / "run")
    monkeypatch.setattr(study, "solve_day", pytest.fail)
    assert run(tmp_path / "run", "--resume", "select.seconds=1e-9") == 0
    metrics = read_results(tmp_path / "run/metrics.json")
    assert (metrics["selection"]["chosen"], list(metrics["selection"]["rejected"])) == (None, ["cLgR"])


def test_a_longer_limit_solves_again_only_what_a_limit_stopped(tmp_path, monkeypatch):
    out, solved = shutil.copytree(EARLIER_RUN, tmp_path / "run"), []
    path = out / "days/2020-10-24/exact.json"
    record = read_results(path) | {"status": "best_found", "time_limit": 120.0}
    path.write_text(json.dumps(record))
    monkeypatch.setattr(study, "solve_day", lambda *arguments: solved.append(arguments[4]) or record)
    assert (run(out, "--resume"), solved) == (0, [])
    assert "stopped exact short of the gap" in (out / "metrics.md").read_text()
    assert (run(out, "--resume", "solver.time_limit=500"), solved) == (0, [2.5])
    assert read_results(path)["time_limit"] == 500


def test_active_sampling_on_a_users_days_and_an_assessor_that_accepts_nothing(tmp_path, capsys):
    sun = np.sin(np.arange(48) % 24 * np.pi / 24) ** 4
    hours = pd.date_range("2031-05-01", periods=48, freq="h", name="time")
    pd.DataFrame({"load": 280.0, "solar_pu": 0.9 * sun}, hours).to_csv(tmp_path / "year.csv")
    strict = Assessor(5, 4).requires_grad_(False)
    strict.layers[0].weight.zero_()
    strict.layers[0].bias.fill_(1)
    strict.save(tmp_path / "strict.json")
    (tmp_path / "study.yaml").write_text(
        "profiles: year.csv\ndays: 1\njobs: 1\noperation: {renewable_scale: 1.4, line_limits: false}\n"
        "solver: {gap: 0.1}\nassessors: {line: {kind: constrained_logistic}, strict: {file: strict.json}}\n"
    )
    assert run(tmp_path / "run", str(tmp_path / "study.yaml")) == 0
    metrics = read_results(tmp_path / "run/metrics.json")
    assert (metrics["days"], metrics["in_sample_days"]) == (["2031-05-02"], [])
    assert read_results(tmp_path / "run/training/line.json")["seed_days"] == ["2031-05-01"]
    assert metrics["rows"]["strict"]["cost"] is None
    assert "strict has days without a schedule (1 infeasible)" in (tmp_path / "run/metrics.md").read_text()

    pd.DataFrame({"load": 300.0, "solar_pu": 0.9 * sun}, hours).to_csv(tmp_path / "year.csv")
    assert run(tmp_path / "run", "--resume") == 1
    assert "have changed" in capsys.readouterr().err


def test_only_whole_days_are_chosen_and_they_are_spread():
    days = whole_days(pd.date_range("2020-01-01 05:00", "2020-01-10 22:00", freq="h"))
    assert days["2020-01-02"].tolist() == list(range(19, 43))
    assert chosen_days(list(days), 2) == ["2020-01-04", "2020-01-08"]
    assert chosen_days(list(days), "all") == chosen_days(list(days), 99) == list(days)
    assert list(whole_days(pd.RangeIndex(50))) == ["day-0001", "day-0002"]
    with pytest.raises(InputError, match="no whole day 2020-01-10"):
        chosen_days(list(days), ["2020-01-10"])


@pytest.mark.parametrize("streams", [True, False])
def test_work_goes_to_the_active_back_end(streams):
    submitted = []
    send = getattr(ThreadingBackend, "submit", None) or ThreadingBackend.apply_async  # its name in joblib 1.4

    class Cluster(ThreadingBackend):
        supports_return_generator = streams

        def submit(self, task, callback=None):
            submitted.append(task)
            return send(self, task, callback)

        apply_async = submit

    work = {str(number): (lambda number=number: number**2) for number in range(11)}
    with joblib.parallel_config(backend=Cluster()):
        assert dict(in_parallel(work, 2, "Squares")) == {str(number): number**2 for number in range(11)}
    assert sum(map(len, submitted)) == 11


@pytest.mark.parametrize("name", shipped_configs("sco"))
def test_shipped_configs_describe_a_study(name):
    read = study.Study.read(load_config(ScoConfig, name))
    assert (read.uc.grid.name, len(read.days)) == (name, 28 if name == "ieee14" else 1)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("assessors={../up: {}}", "cannot name an assessor"),
        ("assessors.Exact={}", "cannot name an assessor"),
        ("assessors.LgR.hidden=[3]", "a regression takes none"),
        ("solver.name=cplex", "solver.name"),
        ("days=[1999-01-01]", "no whole day"),
        ("grid=case9", "operation.costs=linear"),
    ],
)
def test_a_bad_config_is_named_before_anything_is_written(override, message, tmp_path, capsys):
    assert run(tmp_path / "run", override) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


def test_a_refit_learns_the_unstable_hours_of_its_own_schedules_on_other_days(tmp_path, monkeypatch):
    # Without the points just below the limit, the first fit draws the boundary too low.
    kept = (points().gscr < 1.5) | (points().gscr > 2.55)
    few = StabilityData(*(column[kept][::7] for column in vars(points()).values()))
    monkeypatch.setattr(study, "enumerate_points", lambda grid, levels: few)
    words = [*QUICK, "assessors={LgR: {kind: logistic}}", "operation.reserve=0", "solver.gap=0.05"]
    words += ["sampling.refit_days=2", "sampling.refit_time_limit=null"]
    logits = []
    for refits in (1, 0):
        assert run(tmp_path / str(refits), *words, f"sampling.refits={refits}") == 0
        [refit] = read_results(tmp_path / "1/training/LgR.json")["refits"]
        days = [read_results(tmp_path / f"1/seeds/refit-1/LgR/{day}.json") for day in refit["days"]]
        on, output = (np.concatenate([day[key] for day in days]) for key in ("on", "net_renewable"))
        unstable = gscr(GRID, on, output).numpy() < 2.5
        logits.append(Assessor.load(tmp_path / f"{refits}/assessors/LgR.json").logits(on, output)[unstable])
    assert refit["unstable_hours"] == unstable.sum() > 0
    assert (logits[1] < 0).all() and (logits[0] > 0).mean() > 0.5
    assert "2020-10-24" not in refit["days"]
    assert read_results(tmp_path / "1/metrics.json")["in_sample_days"] == []
