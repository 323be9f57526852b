"""The report: what differs from the paper, what ran, and a section for each finished part."""

from collections.abc import Iterator

from lapso_torch.studies.reproduce import obf_sections, paper, sco_sections
from lapso_torch.studies.reproduce.config import ReproduceConfig
from lapso_torch.studies.reproduce.page import Run, bullets, document, heading, number, paragraph, table

_DIFFERENCES = (
    "Data: we use NREL's RTS-GMLC year, less 1 to 7 March, where the paper uses a synthetic Texas year. "
    "The grids above 14 buses are our own testbeds on the IEEE cases. So compare directions and rates, not "
    "costs: the paper's are in pounds, and ours in each grid's own unit.",
    "Solvers: the paper uses MOSEK and Gurobi on two Xeon Gold 6230R processors. Ours are named in each "
    "section, and ran on the machine that made this report. Times do not compare.",
    "Sizes: each section gives its days, hours and time limits, and the paper's. A few days show that an "
    "experiment runs, and are too few to confirm or refute a finding.",
    "Figures that are measured on the hours of the fit are marked in-sample. A solve that a limit stopped is "
    "shown with its gap.",
)


def report(config: ReproduceConfig, runs: dict[str, Run], failures: dict[str, str]) -> str:
    """The page for the finished `runs`. `failures` holds the error of each run that failed."""
    return document("The LAPSO paper's experiments, rerun", _pieces(config, runs, failures))


def _pieces(config: ReproduceConfig, runs: dict[str, Run], failures: dict[str, str]) -> Iterator[str]:
    yield paragraph(
        f"Made by lapso-torch reproduce. Shaded columns and the findings quoted are from {paper.CREDIT}."
    )
    yield heading("How this differs from the paper")
    yield bullets(_DIFFERENCES)
    states = dict.fromkeys(config.runs(), "not finished")
    states |= {name: f"failed: {cause}" for name, cause in failures.items()}
    states |= {name: f"{number(run.seconds, 0)} s" for name, run in runs.items()}
    yield table("Time since each run last began or resumed.", ["Run", "Outcome"], list(states.items()))

    if "sco" in runs:
        yield from sco_sections.sco_section(runs["sco"])
    if "obf" in runs:
        yield from obf_sections.obf_section(runs["obf"])
    if robust := runs.get("robust"):
        yield from obf_sections.robust_section(robust)
    if scaled := _by_grid(runs, "sco_scale"):
        yield from sco_sections.sco_scale_section(scaled)
    if fitted := _by_grid(runs, "robust") | _by_grid(runs, "obf_scale"):
        yield from obf_sections.obf_scale_section(fitted)
    if robust and robust.config.joint:
        yield from obf_sections.joint_section(robust)


def _by_grid(runs: dict[str, Run], part: str) -> dict[str, Run]:
    return {run.config.grid: run for name, run in runs.items() if name.partition("/")[0] == part}
