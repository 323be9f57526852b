import base64
import re
import shutil
from html.parser import HTMLParser
from pathlib import Path

import pytest
import torch

from lapso_torch.cli import main
from lapso_torch.errors import LapsoError
from lapso_torch.studies.config import load_config
from lapso_torch.studies.exact.config import ExactConfig
from lapso_torch.studies.reproduce import run
from lapso_torch.studies.reproduce.config import ReproduceConfig
from lapso_torch.studies.reproduce.report import page
from lapso_torch.studies.reproduce.report.commitment import solves
from lapso_torch.studies.reproduce.report.findings import Finding, Outcome
from lapso_torch.studies.reproduce.report.robust import ended
from lapso_torch.studies.results import read_results
from lapso_torch.studies.train.setting import Setting
from lapso_torch.training import load_forecaster

EARLIER_RUN = Path(__file__).with_name("reproduce_run_v1")


class Page(HTMLParser):
    """A report's tags, and the cells of its table rows."""

    def __init__(self, text):
        super().__init__()
        self.tags, self.rows, self.sources, self.in_cell = set(), [], [], False
        self.text = ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for key, value in attrs if key in ("src", "href") and value[0] != "#"]
        self.in_cell = tag in ("td", "th")
        if tag == "tr":
            self.rows.append([])
        elif self.in_cell:
            self.rows[-1].append("")

    def handle_endtag(self, tag):
        self.in_cell = False

    def handle_data(self, data):
        self.text += data
        if self.in_cell:
            self.rows[-1][-1] += data

    def row(self, name):
        return next(row[1:] for row in self.rows if row[:1] == [name])


def report_in(out):
    return Page((out / "report.html").read_text(encoding="utf-8"))


def test_a_part_runs_into_the_report_beside_the_papers_numbers(tmp_path):
    stages = [f"obf.{stage}={{epochs: 1, batch_hours: 4096}}" for stage in ("abf", "obf")]
    words = ["parts=obf", *stages, "obf.network.hidden=[4]", "obf.regime.stability.criterion=cuts"]
    assert main(["reproduce", *words, "--out", str(tmp_path)]) == 0
    report, rows = report_in(tmp_path), read_results(tmp_path / "obf/metrics.json")["rows"]
    ours, printed = report.row("OBF")[::2], report.row("OBF")[1::2]
    assert printed == ["22.68", "474.21", "6.10", "6.85", "608.45", "0.00", "0.00"]
    assert [ours[1], ours[4]] == [f"{rows[key]['OBF']['cost']:,.2f}" for key in ("plain", "stable")]
    assert rows["plain"]["oracle"]["cost"] < rows["stable"]["oracle"]["cost"] < rows["stable"]["OBF"]["cost"]
    assert rows["plain"]["OBF"]["redispatch"] > rows["stable"]["OBF"]["redispatch"] == 0
    assert "sco: not finished" in report.text
    assert f"cost {rows['plain']['OBF']['cost'] / rows['plain']['ABF']['cost'] - 1:+.1%}, with" in report.text
    pictures = [base64.b64decode(source.removeprefix("data:image/png;base64,")) for source in report.sources]
    assert [picture[:4] for picture in pictures] == [b"\x89PNG"] * 5


def test_the_regions_give_the_studys_rates_and_a_resumed_run_solves_only_what_is_missing(tmp_path):
    dropped = [f"sco.assessors.{name}=null" for name in ("NN12", "NN111", "NN161", "NN221", "ICNN")]
    words = ["reproduce", "parts=sco", "jobs=1", "sco.days=[2020-04-27]", "sco.solver.gap=0.2", *dropped]
    assert main([*words, "sco.sampling.levels=3", "sco.solver.time_limit=600", "--out", str(tmp_path)]) == 0
    report, rows = report_in(tmp_path), read_results(tmp_path / "sco/metrics.json")["rows"]
    r1, r2, r3, r4 = map(int, [row for row in report.rows if row[:1] == ["cLgR"]][1][1:])
    assert (r1 + r2 + r3 + r4, r2 + r3) == (24, round(24 * rows["basic"]["unstable_hours"]))
    assert r4 / (r1 + r4) == pytest.approx(rows["cLgR"]["overreaction"])
    assert r3 > 0 < r4

    (tmp_path / "sco/finished.json").unlink()
    (tmp_path / "sco/days/2020-04-27/LgR.json").unlink()
    kept = {path: path.read_bytes() for path in tmp_path.glob("sco/days/*/*.json")}
    assert main(["reproduce", "--out", str(tmp_path), "--resume", "sco.solver.time_limit=900"]) == 0
    assert kept == {path: path.read_bytes() for path in kept}
    assert report_in(tmp_path).row("LgR")[:12] == report.row("LgR")[:12]
    assert "a limit of 900 s" in report_in(tmp_path).text


def test_the_abf_head_is_the_least_squares_one(tmp_path):
    words = ["robust.week_hours=24", "robust.abf.epochs=1", "robust.load_errors=[]", "robust.joint=null"]
    assert main(["reproduce", "parts=robust", *words, "robust.weeks=[100]", "--out", str(tmp_path)]) == 0
    task = Setting.read(load_config(ExactConfig, tmp_path / "robust/config.yaml").training()).task()
    rows, model = slice(2400, 2424), load_forecaster(tmp_path / "robust/forecaster_abf.pt").model
    actual = task.targets.select(task.y)[rows].double()
    features = torch.nn.functional.pad(model.embed(task.x[rows]).detach().double(), (0, 1), value=1)
    residual = actual - features @ torch.linalg.pinv(features) @ actual
    found = read_results(tmp_path / "robust/abf_heads.json")
    assert found["rmse"] == pytest.approx(float(residual.square().mean().sqrt()), rel=1e-4)
    assert found["rmse"] < found["rmse_before"]
    assert report_in(tmp_path).row("ieee14 ABF")[2:4] == [f"{found['seconds']:.3f}", "< 1"]


def test_an_earlier_run_resumes_without_solving_and_a_failure_spares_the_rest(tmp_path, monkeypatch, capsys):
    out, called = shutil.copytree(EARLIER_RUN, tmp_path / "run"), []

    def fail(config, out, *more):
        called.append(out.name)
        raise LapsoError("No <script>schedule</script>.")

    monkeypatch.setattr(run, "run_sco", fail)
    monkeypatch.setattr(run, "run_exact", fail)
    assert main(["reproduce", "--out", str(out)]) == 1
    assert "--resume" in capsys.readouterr().err
    assert main(["reproduce", "--out", str(out), "--resume", "parts=sco,robust,sco_scale"]) == 1
    assert called == ["sco"]
    assert "sco: No <script>" in capsys.readouterr().err

    report = report_in(out)
    assert "sco: failed: No <script>schedule</script>." in report.text
    assert "script" not in report.tags
    sizes = [row[1:] for row in report.rows if row[:1] == ["ieee14"]][1:]
    assert sizes[0][:6] + sizes[0][8:10] == ["5", "5", "20", "20", "4", "4", "360", "360"]
    assert sizes[1][::2] == sizes[1][1::2] == ["221", "1,261", "3,101", "5,651"]
    metrics = read_results(out / "robust/metrics.json")
    assert report.row("Robust 5%")[0] == f"{metrics['costs']['robust_5']['in_sample']['nominal']:,.2f}"
    assert report.row("ieee14 Robust 5%")[3] == "24.83"
    joint = metrics["joint"]["obf"]
    assert [f"{100 * (joint['both']['cost'] / joint['load']['cost'] - 1):.1f}", "7.0"] in [
        row[-2:] for row in report.rows
    ]


def test_a_begun_run_keeps_its_config_when_the_shipped_one_has_changed(tmp_path, monkeypatch):
    out, resumed = shutil.copytree(EARLIER_RUN, tmp_path / "run"), []
    shutil.copytree(EARLIER_RUN.with_name("sco_run_v1"), out / "sco")
    monkeypatch.setattr(run, "run_sco", lambda config, *more: resumed.append(config))
    monkeypatch.setattr(run, "_write_page", lambda *arguments: None)
    assert main(["reproduce", "--out", str(out), "--resume", "parts=sco", "sco.solver.time_limit=77"]) == 0
    assert [(config.operation.reserve, config.solver.time_limit) for config in resumed] == [(0, 77)]


def test_a_stopped_solve_is_shown_with_its_gap():
    row = {"statuses": {"optimal": 3, "best_found": 2}, "worst_gap": 0.148}
    assert solves(row) == "3 solved; 2 stopped, gap ≤ 14.8%"
    assert solves(row | {"worst_gap": None}) == "3 solved; 2 stopped, gap unknown"
    fits = [{"status": "optimal", "gap": 0.0}, {"status": "best_found", "gap": 0.031, "condition": "M"}]
    assert ended(fits) == "1 solved; 1 stopped, gap ≤ 3.10%; conditional on guessed bounds"


def test_text_stays_text(tmp_path):
    text = '"><script src="x">&amp;'
    (tmp_path / "plot.png").write_bytes(b"")
    pieces = [
        page.heading(text, text),
        page.contents({text: text}),
        page.paragraph(text),
        page.verdicts(text, [Finding(text, Outcome(True, text), text)]),
        page.bullets([text]),
        page.table(text, text, [text] * 3, [[text, page.Words(text), page.Beside(text, text)]]),
        page.pictures(text, text, [tmp_path / "plot.png"]),
    ]
    parsed = Page(page.document(text, pieces))
    assert "script" not in parsed.tags
    assert parsed.rows[-1] == [text] * 4


@pytest.mark.parametrize("profile", ["quick", "full"])
def test_changes_reach_the_studies_and_keep_their_other_settings(profile):
    runs = load_config(ReproduceConfig, profile, ["sco_scale.solver.time_limit=7", "jobs=3"]).runs()
    assert len(runs) == 10
    assert runs["sco"].jobs == runs["robust"].jobs == 3
    assert load_config(ReproduceConfig, profile).runs()["robust"].jobs is None
    assert runs["sco_scale/ieee57"].solver.time_limit == 7
    assert runs["sco_scale/ieee57"].gscr_limit == 5
    assert runs["sco"].assessors["NN161"].hidden == [10, 5]
    assert runs["sco_scale/ieee14"].sampling.method == "active"
    assert "LgR" not in runs["sco_scale/ieee14"].assessors


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("parts=scos", "'sco', 'obf'"),
        ("robust.week=3", "Under `robust`.*Did you mean 'weeks'"),
        ("sco.grid=ieee39", "use `lapso-torch sco`"),
        ("obf.regime.stability=null", "obf needs regime.stability"),
    ],
)
def test_a_bad_key_is_refused_before_anything_runs(tmp_path, capsys, word, message):
    assert main(["reproduce", word, "--out", str(tmp_path / "run")]) == 1
    assert re.search(message, capsys.readouterr().err, re.DOTALL)
    assert not (tmp_path / "run").exists()
