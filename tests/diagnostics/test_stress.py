import itertools

import pytest
import torch
from torch import nn

import lapso_torch as lt
from lapso_torch.diagnostics import stress_test
from lapso_torch.errors import InputError
from lapso_torch.training import MLPForecaster, RealizedCost, Targets
from lapso_torch.training.exact import joint_worst_case, worst_case


def case(grid, *shape):
    """A network whose forecast is roughly right."""
    torch.manual_seed(0)
    capacity, demand = torch.tensor(grid.renewables.capacity), torch.tensor(grid.loads.demand)
    x = torch.rand(*shape, 3, dtype=torch.float64)
    model = MLPForecaster(3, 4, (6,)).double().fit_scaling(x, (0.2 + 0.5 * x[..., :1]) * capacity)
    actual = (model(x).detach() * (0.8 + 0.4 * x[..., 1:2])).clamp(min=0)
    return model, x, lt.Actuals(actual, (0.4 + 0.35 * x[..., 2:]) * demand)


def on(grid, **options):
    return lt.DecisionChain(lt.Dispatch(grid, **options), lt.Redispatch(grid, **options))


@pytest.mark.parametrize(("shape", "options"), [((12,), {}), ((2, 6), {"horizon": 6})])
def test_the_worst_load_is_the_exact_one(grid, shape, options):
    model, x, y = case(grid, *shape)
    chain = on(grid, **options)
    found, exact = stress_test(model, chain, x, y, load_error=0.05), worst_case(chain, model(x), y, 0.05)
    torch.testing.assert_close(found.nominal, exact.nominal)
    assert (found.cost <= exact.bound * (1 + 1e-9)).all()
    assert found.cost.mean() >= 0.995 * exact.cost.mean()


def test_input_and_load_together_reach_the_exact_worst_case(grid, chain):
    model, x, y = case(grid, 3)
    cost = RealizedCost(chain, Targets.of(grid))
    found = stress_test(model, cost, x, y, input_error=0.1, load_error=0.05, layer="head")
    exact = joint_worst_case(model, cost, x, y, input_error=0.1, output_error=None, error=0.05)
    torch.testing.assert_close(found.cost, exact.cost, rtol=1e-4, atol=0)
    assert (found.cost >= torch.maximum(found.by_source["input"], found.by_source["load"])).all()

    forecast = lt.Actuals(model.head(found.input) * model.output_scale, y.load)
    replayed = chain(forecast, lt.Actuals(y.renewable, found.load), reduction="none")
    torch.testing.assert_close(replayed, found.cost)
    assert ((found.load - y.load).abs() <= 0.05001 * y.load).all()
    assert ((found.input - model.embed(x)).abs() <= 0.10001 * model.embed(x)).all()


def test_any_network_and_loss_against_a_grid_search():
    torch.manual_seed(1)
    model = nn.Sequential(nn.Linear(2, 8), nn.SiLU(), nn.Dropout(), nn.Linear(8, 1))
    x, y = torch.randn(10, 2), 0.2 * torch.randn(10, 1)

    def loss(prediction, y):
        return (prediction - y).abs().sum(1)

    with torch.inference_mode():
        found = stress_test(model, loss, x, y, input_error=(x - 1, x + 1))
    assert model.training and model[0].weight.grad is None
    shifts = torch.tensor(list(itertools.product(torch.linspace(-1, 1, 41).tolist(), repeat=2)))
    searched = (model.eval()(x[:, None] + shifts) - y[:, None]).abs().amax((1, 2)).detach()
    torch.testing.assert_close(found.cost, searched, rtol=2e-3, atol=0)


def test_a_point_with_no_solution_costs_infinity_and_is_not_skipped():
    x = torch.tensor([[1.0], [1.95], [3.0]])
    found = stress_test(
        nn.Identity(), lambda p, y: torch.where(p < 2, p, torch.nan)[:, 0], x, x, input_error=0.1
    )
    torch.testing.assert_close(found.cost, torch.tensor([1.1, torch.inf, torch.nan]), equal_nan=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Nothing is uncertain"),
        ({"load_error": 5}, "share from 0 to 1"),
        ({"input_error": 0.1, "layer": "haed"}, "Did you mean 'head'"),
        ({"input_error": 0.1, "steps": 0}, "at least 1"),
    ],
)
def test_bad_input_is_named(grid, chain, options, message):
    model, x, y = case(grid, 2)
    with pytest.raises(InputError, match=message):
        stress_test(model, chain, x, y, **options)
