"""The notebooks run at a small size, and their saved outputs are whole and clean."""

import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

NOTEBOOKS = {path.stem: path for path in sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))}

# These replace the sizes that each notebook sets in its first code cell.
SMALL = {
    "1_quick_start": {"ACCURACY_EPOCHS": 1, "QUANTILE_EPOCHS": 1, "COST_EPOCHS": 1},
    "2_transferability": {"ACCURACY_EPOCHS": 1, "COST_EPOCHS": 1, "HOURS": 48},
    "3_own_model_and_data": {"EPOCHS": 1},
    "4_stability_constrained_commitment": {"HOURS": range(10, 12), "LEVELS": 3, "STEPS": 100},
    "5_exact_and_robust_training": {"EPOCHS": 1, "HOURS": slice(10, 13)},
    "6_reserves_and_storage": {"QUANTILE_EPOCHS": 1, "COST_EPOCHS": 1, "TUNING_HOURS": 200, "DAYS": 1},
}


def cells(name, kind):
    notebook = json.loads(NOTEBOOKS[name].read_text(encoding="utf-8"))
    return [cell for cell in notebook["cells"] if cell["cell_type"] == kind]


def saved_outputs(name):
    return [output for cell in cells(name, "code") for output in cell["outputs"]]


def saved_figures(name):
    return sum("image/png" in output.get("data", {}) for output in saved_outputs(name))


@pytest.fixture
def shown(monkeypatch):
    """The figures that `plt.show` was called on, each drawn off screen."""
    figures = []

    def show():
        figures.append(plt.gcf())
        figures[-1].canvas.draw()
        plt.close()

    plt.switch_backend("Agg")
    monkeypatch.setattr(plt, "show", show)
    return figures


def test_every_notebook_has_small_sizes():
    assert NOTEBOOKS.keys() == SMALL.keys()


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_it_runs_and_draws_its_figures(name, shown, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first, *others = ("".join(cell["source"]) for cell in cells(name, "code"))
    sizes = {}
    exec(first, {}, sizes)
    assert sizes.keys() == SMALL[name].keys()

    namespace = {"__name__": "notebook", **SMALL[name]}
    for number, code in enumerate(others, 2):
        exec(compile(code, f"{name}, code cell {number}", "exec"), namespace)
    assert len(shown) == saved_figures(name)
    assert all(figure.axes and figure.axes[0].has_data() for figure in shown)


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_it_is_saved_from_one_clean_run(name):
    counts = [cell["execution_count"] for cell in cells(name, "code")]
    assert counts == list(range(1, len(counts) + 1))
    assert saved_figures(name)
    for output in saved_outputs(name):
        assert output["output_type"] != "error" and output.get("name") != "stderr"
        text = "".join(output.get("text") or output["data"]["text/plain"])
        assert not re.search(r"(?<!\w)/\w+/|[A-Z]:\\", text), "an output names a local path"


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_its_links_lead_to_files(name):
    text = "".join(line for cell in cells(name, "markdown") for line in cell["source"])
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert targets
    assert not [target for target in targets if not (NOTEBOOKS[name].parent / target).exists()]
