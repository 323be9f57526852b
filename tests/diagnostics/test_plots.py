import io

import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure

from lapso_torch.diagnostics import AlignmentMatrix, CostDistribution, Score, StressTest, plots
from lapso_torch.errors import InputError
from lapso_torch.grid import load_grid
from lapso_torch.operations import Actuals
from lapso_torch.training import Targets

ODD = r"_a $\b$"


@pytest.fixture
def axes():
    axes = Figure().subplots()
    yield axes
    axes.figure.savefig(io.BytesIO(), format="svg")  # a name read as mathematics would fail here


def heights(axes):
    return [[bar.get_height() for bar in bars] for bars in axes.containers]


def test_seasonal_cost_is_a_share_of_each_quarters_perfect_cost(axes):
    regret = torch.tensor([10.0, 30.0, 5.0])
    scores = {ODD: Score(torch.tensor([100.0, 300.0, 10.0]) + regret, regret, regret, 0)}
    time = pd.DatetimeIndex(["2020-01-05", "2021-03-31", "2020-07-01"])
    assert heights(plots.plot_seasonal_cost(scores, time.repeat(2), axes)) == [[10, 50]]
    assert [tick.get_text() for tick in axes.get_xticklabels()] == ["Jan–Mar\n4 h", "Jul–Sep\n2 h"]
    with pytest.raises(InputError, match="3 samples"):
        plots.plot_seasonal_cost(scores, time[:2], axes)


def test_cosine_plots_leave_out_zero_gradients(axes):
    gradients = torch.tensor([[1.0, 2.0], [1.0, 1.0], [3.0, 1.0], [1.0, -1.0], [0.0, 1.0]]).double()
    matrix = AlignmentMatrix((ODD, "b"), gradients[:, :, None] * gradients[:, None])
    shares = plots.plot_cosines(matrix, axes).patches[0].get_data().values
    assert (shares[0], shares[1:-1].sum(), shares[-1]) == (25, 0, 75)
    assert "mean 0.50, 4 of 5 samples" in axes.get_legend().get_texts()[0].get_text()
    heat = plots.plot_alignment_matrix(matrix, axes.figure.add_subplot())
    assert [text.get_text() for text in heat.texts] == ["1.00", "0.50", "0.50", "1.00"]


def test_worst_case_bars_name_an_infinite_cost(axes):
    nominal, worst = torch.tensor([1.0, 3.0]), torch.tensor([4.0, torch.inf])
    test = StressTest(nominal, {"input": 2 * nominal, "load": worst}, worst, None, None)
    assert heights(plots.plot_worst_case({ODD: test}, axes)) == [[2, 4, 0]]
    assert [text.get_text() for text in axes.texts] == ["2", "4", "inf"]


def test_cost_distribution_draws_the_mean_and_what_happened(axes):
    distribution = CostDistribution(torch.arange(8.0).reshape(2, 2, 2))
    lines = plots.plot_cost_distribution(distribution, torch.tensor([1.0, 9.0]), axes).lines
    assert [line.get_ydata().tolist() for line in lines] == [[1.5, 5.5], [1, 9]]


def test_the_week_plot_shows_the_median_week_with_its_band_and_its_saving():
    time, targets = pd.date_range("2024-01-01", periods=3 * 168, freq="h"), Targets.of(load_grid("ieee14"))
    y, ones = Actuals(torch.full((504, 4), 10.0), torch.ones(504, 11)), torch.ones(504, 4)
    saving = torch.tensor([5.0, 9.0, -1.0]).repeat_interleave(168)
    band = torch.tensor([7.0, 2.0]).expand(504, 2)
    scores = {ODD: Score(20 + saving, saving, ones, 0), "obf": Score(20 + 0 * saving, saving, -ones, 0, band)}
    power, money = plots.plot_week(scores, y, targets, time, axes=Figure().subplots(2))
    power.figure.savefig(io.BytesIO(), format="svg")
    assert [line.get_ydata()[0] for line in power.lines] == [44, 36, 40]
    assert set(power.collections[0].get_paths()[0].vertices[:, 1]) == {29, 38}
    assert heights(money) == [[5] * 168]
    with pytest.raises(InputError, match="week 3"):
        plots.plot_week(scores, y, targets, time, 3)
