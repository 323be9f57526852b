"""The whole report: the paper's findings against ours, what differs, and a section for each part."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from lapso_torch.studies.reproduce import paper
from lapso_torch.studies.reproduce.config import part_of
from lapso_torch.studies.reproduce.finished import Run
from lapso_torch.studies.reproduce.report import joint, obf, page, robust, sco, sco_scale
from lapso_torch.studies.reproduce.report.findings import STRONG, Finding

_DIFFERENCES = (
    "Data: we use NREL's RTS-GMLC year, less 1 to 7 March, where the paper uses a synthetic Texas year. "
    "The grids above 14 buses are our own testbeds on the IEEE cases. So compare directions and rates, not "
    "costs: the paper's are in pounds, and ours in each grid's own unit.",
    "Solvers: the paper uses MOSEK and Gurobi on two Xeon Gold 6230R processors. Ours are named in each "
    "section, and ran on the machine that made this report. Times do not compare.",
    "Sizes: each section gives its days, hours and time limits, and the paper's.",
    "Results measured on the hours of the fit are marked in-sample. A solve that a limit stopped is shown "
    "with its gap: how far its cost may lie above the best.",
)


class _Section(NamedTuple):
    title: str
    runs: Sequence[Run]
    pieces: Callable[..., Iterable[str]]  # both take the runs
    findings: Callable[..., list[Finding]]


def report_page(planned: Iterable[str], runs: Mapping[str, Run], failures: Mapping[str, str]) -> str:
    """The page for the finished `runs` among those `planned`. `failures` holds each failed run's error."""
    states = dict.fromkeys(planned, "not finished")
    states |= {name: f"failed: {cause}" for name, cause in failures.items()}
    missing = [f"{name}: {state}" for name, state in states.items() if name not in runs]
    return page.document("The LAPSO paper's experiments, rerun", _pieces(runs, missing))


def _pieces(runs: Mapping[str, Run], missing: list[str]) -> Iterator[str]:
    sections = _sections(runs)
    yield page.paragraph(
        "Made by lapso-torch reproduce. The findings, the shaded columns and the numbering of tables and "
        f"figures are from {paper.CREDIT}."
    )
    yield page.contents({anchor: section.title for anchor, section in sections.items()})
    if missing:
        yield from (page.heading("Runs that this report lacks", "missing"), page.bullets(missing))
    if sections:
        yield from _summary(sections.values())
    yield from (page.heading("How this differs from the paper", "differences"), page.bullets(_DIFFERENCES))
    for anchor, section in sections.items():
        yield page.heading(section.title, anchor)
        yield from section.pieces(*section.runs)
    if runs:
        times = [[name, page.number(run.seconds, 0)] for name, run in runs.items()]
        yield page.heading("The runs", "runs")
        yield page.table("Time taken", "Since each run last began or resumed.", ["Run", "Seconds"], times)


def _sections(runs: Mapping[str, Run]) -> dict[str, _Section]:
    """Those with a finished run, by anchor, in the paper's order."""

    def of(*parts: str) -> list[Run]:
        return [run for name, run in runs.items() if part_of(name) in parts]

    fitted, stressed = of("robust", "obf_scale"), [run for run in of("robust") if run.config.joint]
    sections = {
        "sco": _Section("Stability-constrained commitment", of("sco"), sco.section, sco.findings),
        "obf": _Section("Objective-based forecasting", of("obf"), obf.section, obf.findings),
        "robust": _Section("Load error at redispatch", of("robust"), robust.section, robust.findings),
        "sco_scale": _Section(
            "Stability on larger grids", of("sco_scale"), sco_scale.section, sco_scale.findings
        ),
        "obf_scale": _Section(
            "Forecasting on larger grids", fitted, robust.scale_section, robust.scale_findings
        ),
        "joint": _Section("Two uncertainties together", stressed, joint.section, joint.findings),
    }
    return {anchor: section for anchor, section in sections.items() if section.runs}


def _summary(sections: Iterable[_Section]) -> Iterator[str]:
    found = {section.title: section.findings(*section.runs) for section in sections}
    counts = Counter(finding.verdict for findings in found.values() for finding in findings)
    yield page.heading(
        f"Ours agree with {counts['agrees']} of {page.counted(counts.total(), 'finding')} of the paper",
        "summary",
    )
    yield page.paragraph(
        f"They differ on {counts['differs']}, and leave {counts['undecided']} undecided. Each verdict is "
        "computed from this run's results, and the paper's side from the numbers that it prints. A verdict "
        "compares directions, and is no statistical test: over a few days or weeks it can go either way. "
        f"A trend counts from a correlation of {STRONG}."
    )
    yield from (page.verdicts(title, findings) for title, findings in found.items() if findings)
