"""Correcting forecasters, tuned rules and quantiles, resampled outcomes and inward gradients."""

import copy
import math

import numpy as np
import pytest
import pytorch_lightning as pl
import torch

import lapso_torch as lt
from lapso_torch.errors import InputError
from lapso_torch.training import (
    ForecastModule,
    InwardGradients,
    RealizedCost,
    ResampledOutcomes,
    Samples,
    Targets,
    TrainedForecaster,
    WeightedLoss,
    fit,
    fit_quantiles,
    forecast_task,
    load_forecaster,
)
from lapso_torch.training.baselines import cheapest_rule, rescaled
from lapso_torch.training.quantiles import FOLDS, CrossFittedPinball, quantile_at
from tests.training.tables import history, mixed_grid

GRID = mixed_grid()
NOISE = 2.0  # MW
RESERVES = lt.Reserves(price_up=0.1, price_down=0.2, shortfall=50)


def noisy_wind(days=100, seed=0):
    """The wind is its day-ahead forecast plus normal noise, far from both of its limits."""
    table, rng = history(days), np.random.default_rng(seed)
    forecast = rng.uniform(10, 20, len(table))
    wind = forecast + rng.normal(0, NOISE, len(table))
    return table[["load", "solar"]].assign(wind=wind, wind_day_ahead=forecast, solar_day_ahead=table.solar)


def newsvendor(targets):
    """A cost whose best forecast is the median, and whose best band runs from the 10% to the 80% quantile."""

    def cost(prediction, y):
        forecast, up, down = targets.clamp(prediction).unbind(-1)
        surplus = targets.select(y)[..., 0] - forecast
        return 0.1 * up + 0.2 * down + (-surplus - up).relu() + (surplus - down).relu() + surplus.abs()

    return cost


@pytest.fixture(scope="module")
def wind():
    features = {"columns": ["wind_day_ahead"], "offsets": [0], "calendar": []}
    task = forecast_task(GRID, noisy_wind(), targets="wind", features=features, reserves=RESERVES)
    return task, fit_quantiles(task, newsvendor(task.targets), epochs=6, learning_rate=0.01)


def test_the_default_forecaster_starts_as_the_day_ahead_forecast():
    table = history().assign(**{"Solar day ahead (MW)": lambda t: 0.8 * t.solar.shift(24).fillna(0)})
    task = forecast_task(GRID, table.assign(wind_day_ahead=12.0))
    model = task.forecaster()
    torch.testing.assert_close(model(task.x), task.day_ahead.float())
    halved = rescaled(model, {"solar": 0.5, "wind": 1.0}, task.targets)
    torch.testing.assert_close(halved(task.x), task.day_ahead.float() * torch.tensor([0.5, 1, 0.5, 0.5]))
    assert task.forecaster(correct=False).existing is None


def test_a_day_ahead_forecast_that_is_no_feature_is_not_corrected():
    task = forecast_task(GRID, noisy_wind(20), features={"columns": ["wind_day_ahead"]})
    assert task.day_ahead is not None and task.forecaster().existing is None


def test_requirements_follow_the_sites_zone_by_zone():
    zones = ["west"] * 7 + ["east"] * 7
    targets = Targets.of(GRID, ["solar", "load"]).with_reserves(GRID, zones)
    assert targets.names[-4:] == (
        "reserve_up_east",
        "reserve_up_west",
        "reserve_down_east",
        "reserve_down_west",
    )
    y = lt.Actuals(torch.rand(2, 4), torch.rand(2, 11))
    east = y.renewable[:, [2, 3]].sum(1) - y.load[:, GRID.loads.bus >= 7].sum(1)
    torch.testing.assert_close((targets.sites.select(y) @ targets.net_by_zone())[:, 0], east)
    placed = targets.place(torch.arange(36.0).view(2, 18), y)
    assert (placed["reserve_up"][0].tolist(), placed["reserve_down"][0].tolist()) == ([14, 15], [16, 17])
    assert torch.equal(placed["renewable"][:, 1], y.renewable[:, 1])
    with pytest.raises(InputError, match="each of the 14 buses"):
        targets.with_reserves(GRID, [1, 2])


def test_a_clamped_output_gets_the_slope_inside_only_if_that_leads_back():
    targets = Targets.of(GRID, "wind")
    cost = RealizedCost(lt.DecisionChain(lt.Dispatch(GRID), lt.Redispatch(GRID)), targets)
    capacity = targets.capacity[0]
    actual = torch.tensor([[20.0], [0.0], [5.0], [capacity], [20.0]], dtype=torch.float64)
    y = targets.outcome(actual, lt.Actuals(torch.zeros(5, 4).double(), torch.full((5, 11), 20.0).double()))
    prediction = torch.tensor([[-3.0], [-3], [99], [99], [10]], dtype=torch.float64, requires_grad=True)
    (inward,) = torch.autograd.grad(InwardGradients(cost, targets)(prediction, y).sum(), prediction)
    (plain,) = torch.autograd.grad(cost(prediction, y).sum(), prediction)
    inside = prediction.detach().clamp(0.1, capacity - 0.1)
    slope = (cost(inside + 0.01, y) - cost(inside - 0.01, y)) / 0.02
    assert not plain[:4].any() and slope.abs().min() > 0.1
    torch.testing.assert_close(inward[:, 0], slope * torch.tensor([1, 0, 1, 0, 1]))


def test_the_cheapest_fixed_reserves_are_quantiles_of_the_error(wind):
    task, _ = wind
    rule = cheapest_rule(Samples(task.day_ahead, task.y), newsvendor(task.targets), task.targets, scale=False)
    low, high = (task.targets.sites.select(task.y) - task.day_ahead).quantile(
        torch.tensor([0.1, 0.8]).double()
    )
    assert rule.fixed.flatten().tolist() == pytest.approx([-float(low), float(high)], rel=0.08)
    assert rule.factor_by_kind() == {"wind": 1} and not rule.shares.any()


def test_the_cheapest_rule_undoes_a_bias_and_finds_a_share(wind):
    task, _ = wind
    forecast = torch.linspace(1, 20, len(task.x)).double()[:, None]
    noise = torch.randn(forecast.shape, generator=torch.Generator().manual_seed(0))
    y = task.targets.outcome(0.8 * forecast * (1 + 0.1 * noise), task.y)
    rule = cheapest_rule(Samples(forecast, y), newsvendor(task.targets), task.targets, share=True)
    median, up, down = rule(torch.tensor([[20.0]]))[0].tolist()
    assert [median, median - up, median + down] == pytest.approx(
        16 + 1.6 * np.array([0, -1.282, 0.842]), abs=0.25
    )
    assert rule(torch.tensor([[2.0]]))[0, 1] < 0.4


def test_the_cheapest_quantiles_are_the_newsvendors(wind):
    task, model = wind
    output = model(task.test.x).detach() - torch.nn.functional.pad(task.test.x, (0, 2))
    assert output.mean(0).tolist() == pytest.approx([0, 1.282 * NOISE, 0.842 * NOISE], abs=0.25)
    assert model.levels.tolist() == pytest.approx([0.5, 0.1, 0.8], abs=0.06)


def test_quantiles_on_a_line_are_read_exactly_between_and_beyond_their_levels():
    scores = torch.tensor([-4.2, -0.3, 0.0, 3.0])
    quantiles = 5 + 2 * torch.linspace(-3, 3, 9).expand(4, 9)
    torch.testing.assert_close(quantile_at(quantiles, scores), 5 + 2 * scores)


def test_no_network_trains_on_its_own_fold(wind):
    task, model = wind
    outputs, fold = model.networks(task.x[:8]).requires_grad_(), torch.arange(8) % FOLDS
    y = task.targets.sites.select(task.y)[:8].float(), fold
    for held_out in (False, True):
        (slope,) = torch.autograd.grad(
            CrossFittedPinball(model.networks, held_out=held_out)(outputs, y).sum(), outputs
        )
        assert torch.equal(slope.flatten(2).any(2), torch.eye(FOLDS).bool()[fold] == held_out)


def test_weighted_draws_have_the_true_errors_though_extremes_come_more_often(wind):
    task, model = wind
    rows = torch.arange(len(task.seen)).repeat(20)
    y, weight = ResampledOutcomes(task, model).draw(rows, torch.Generator().manual_seed(0))
    error = (task.targets.sites.select(y) - task.day_ahead[task.seen][rows])[:, 0]
    assert float(weight.mean()) == pytest.approx(1, abs=0.02)
    assert math.sqrt((weight * error**2).mean()) == pytest.approx(1.04 * NOISE, rel=0.06)  # with the stretch
    short = error < -1.645 * NOISE
    assert float((weight * short).mean()) == pytest.approx(0.05, abs=0.015) and short.double().mean() > 0.1
    assert torch.equal(y.load, task.y.load[task.seen][rows])


def test_an_interrupted_fit_on_resampled_outcomes_resumes_exactly_and_saves_whole(wind, tmp_path):
    class Stop(pl.Callback):
        def on_train_epoch_start(self, trainer, module):
            if trainer.current_epoch == 1:
                raise RuntimeError("stopped")

    task, start = wind
    outcomes, loss = ResampledOutcomes(task, start), WeightedLoss(newsvendor(task.targets))

    def trained(**options):
        model = copy.deepcopy(start)
        model.scores += 1  # so that the correction has something to learn
        fit(ForecastModule(model, loss, learning_rate=0.01), outcomes.data(200), 2, **options)
        return model

    with pytest.raises(RuntimeError, match="stopped"):
        trained(checkpoint=tmp_path / "last.ckpt", callbacks=Stop())
    whole, resumed = trained(), trained(checkpoint=tmp_path / "last.ckpt", resume=True)
    assert whole.head.weight.any() and torch.equal(whole(task.x), resumed(task.x))
    assert all(map(torch.equal, whole.networks.parameters(), start.networks.parameters()))
    TrainedForecaster.of(whole, task).save(tmp_path / "whole.pt")
    assert torch.equal(load_forecaster(tmp_path / "whole.pt").model(task.x), whole(task.x))
