import math

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

from lapso_torch.diagnostics.metrics import metrics_table, score_forecasts
from lapso_torch.diagnostics.plots import plot_cost_against_error, plot_regret
from lapso_torch.formats.tables import format_table
from lapso_torch.operations import Actuals
from lapso_torch.training import Targets

TARGETS = Targets(("solar_1",), ("solar",), (0,), (100.0,))
ACTUAL = torch.tensor([[0.0], [2.0], [50.0], [80.0]], dtype=torch.float64)
FORECAST = torch.tensor([[-7.0], [6.0], [40.0], [130.0]])  # errors of 0, 4, -10 and 20 once clamped


def cost(prediction, y):
    return (10 + (prediction - y.renewable).abs()).flatten(1).sum(1)


def scores(shape=(4, 1), name="abf", actual=ACTUAL):
    y = Actuals(actual.reshape(shape), torch.zeros(shape))
    return score_forecasts({name: FORECAST.reshape(shape)}, y, cost, TARGETS)


@pytest.mark.parametrize("shape", [(4, 1), (2, 2, 1)])
def test_figures_are_per_hour_and_match_a_hand_calculation(shape):
    expected = {"cost": 18.5, "regret": 8.5, "rmse": math.sqrt(516 / 4), "bias": 3.5, "mape": (20 + 25) / 2}
    assert scores(shape)["abf"].summary() == pytest.approx(expected)
    assert scores(shape)["oracle"].summary() == {"cost": 10, "regret": 0, "rmse": 0, "bias": 0, "mape": 0}


def test_no_percentage_is_given_when_nothing_produces():
    assert metrics_table({"abf": scores(actual=0 * ACTUAL)["abf"].summary()}).endswith("n/a |")


def test_tables_align_and_keep_text_as_text():
    assert format_table(["name", "x"], [["a|b", "1.25"]]).splitlines() == [
        "| name |    x |",
        "| ---- | ---: |",
        r"| a\|b | 1.25 |",
    ]


def test_plots_show_each_sample_and_each_mean():
    figure = Figure()
    name = r"_runs/$\bad$"
    shown = {name: scores(name=name)[name]}
    points = plot_cost_against_error(shown, figure.add_subplot(121))
    bars = plot_regret(shown, figure.add_subplot(122))
    figure.draw_without_rendering()
    np.testing.assert_allclose(points.collections[0].get_offsets(), [[0, 0], [4, 4], [-10, 10], [20, 20]])
    assert len(points.get_legend().get_texts()) == 1
    assert bars.patches[0].get_width() == 8.5
