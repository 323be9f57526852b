"""Inputs on an accelerator go to the CPU's solvers in one copy, and the results come back in one."""

import cvxpy as cp
import lightning_fabric
import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch.testing import assert_close

import lapso_torch as lt
from lapso_torch.grid import assign_profiles
from lapso_torch.operations import CommitmentChain, ScenarioCost, WorstCaseCost
from lapso_torch.training import ForecastData, ForecastModule, RealizedCost, Regret, Samples, forecast_task
from tests.accelerators import DOUBLE, SINGLE, counted_copies, stand_in_devices

CPU = torch.device("cpu")
on_both = pytest.mark.parametrize("device", [DOUBLE, SINGLE], ids=["float64", "no_float64"])


@pytest.fixture(autouse=True, scope="module")
def devices():
    with stand_in_devices():
        yield


@pytest.fixture(scope="module")
def grid():
    return lt.load_grid("ieee14")


@pytest.fixture(scope="module")
def chain(grid):
    return lt.DecisionChain(lt.Dispatch(grid), lt.Redispatch(grid))


def hours(grid, device, rows=slice(4008, 4016)):
    profiles = assign_profiles(grid)
    forecast, actual, load = (
        torch.tensor(part[rows], dtype=torch.float32).to(device)
        for part in (profiles.day_ahead, profiles.renewable, profiles.load)
    )
    return forecast.requires_grad_(), lt.Actuals(actual, load)


def step(loss, forecast, y):
    """The loss and its gradient on the CPU, and the copies that each took."""
    with counted_copies() as forward:
        value = loss(forecast, y)
    with counted_copies() as backward:
        value.sum().backward()
    assert (value.device, value.dtype) == (forecast.device, torch.float32)
    return (value.cpu(), forecast.grad.cpu()), forward, backward


def test_the_stand_ins_refuse_and_count_as_devices_do():
    with counted_copies() as counts:
        values = torch.tensor([1.0, 2.0], device=SINGLE)
        assert (2 * values).sum().item() == 6
        assert values.to(CPU).tolist() == [1, 2]
    assert counts == [2, 1]
    with pytest.raises(TypeError, match="float64"):
        values.double()
    with pytest.raises(RuntimeError, match="got tensors on"):
        values + torch.ones(2)


@on_both
@pytest.mark.parametrize("reduction", ["mean", "none"])
def test_the_fused_call_makes_one_copy_each_way_and_none_for_its_gradient(grid, chain, device, reduction):
    def loss(forecast, y):
        return chain(forecast, y, reduction=reduction)

    results, forward, backward = step(loss, *hours(grid, device))
    assert (forward, backward) == ([1, 1], [0, 0])
    assert_close(results, step(loss, *hours(grid, CPU))[0])
    with torch.no_grad():
        assert_close(loss(*hours(grid, device)).cpu(), results[0])


@on_both
@pytest.mark.parametrize("kind", ["solve", "highs", "smoothing", "scenarios", "worst_case"])
def test_other_costs_make_one_copy_each_way_in_each_pass(grid, chain, device, kind):
    loss = {
        "solve": lambda: lambda forecast, y: chain.solve(forecast, y).cost,
        "highs": lambda: lt.DecisionChain(lt.Dispatch(grid, backend="highs"), chain.second),
        "smoothing": lambda: lt.DecisionChain(lt.Dispatch(grid, smoothing=0.1), chain.second),
        "scenarios": lambda: ScenarioCost(chain, np.outer([-0.05, 0.05], np.ones(len(grid.loads)))),
        "worst_case": lambda: WorstCaseCost(chain, 0.05),
    }[kind]()
    results, forward, backward = step(loss, *hours(grid, device))
    assert (forward, backward) == ([1, 1 + (kind == "solve")], [1, 1])  # the breakdown has its own copy
    assert_close(results, step(loss, *hours(grid, CPU))[0])


def test_unit_commitment_takes_a_device_without_float64(grid):
    loss, rows = CommitmentChain(lt.UnitCommitment(grid), horizon=2), slice(4010, 4012)
    assert_close(step(loss, *hours(grid, SINGLE, rows))[0], step(loss, *hours(grid, CPU, rows))[0])


@on_both
def test_all_variables_of_a_layer_come_back_in_one_copy(grid, chain, device):
    (forecast, y), (plain_forecast, plain_y) = hours(grid, device), hours(grid, CPU)
    with counted_copies() as counts:
        solution = chain.first(renewable=forecast, load=y.load)
        variables = dict(solution)
    assert counts == [1, 1]
    expected = chain.first(renewable=plain_forecast, load=plain_y.load)
    for name in ("prices", "flows", "objective"):
        assert getattr(solution, name).device == device
        assert_close(getattr(solution, name).cpu(), getattr(expected, name))
    assert_close({name: value.cpu() for name, value in variables.items()}, dict(expected))


@on_both
@pytest.mark.parametrize("fused", [True, False])
def test_inputs_may_stay_on_the_cpu_in_float64(grid, chain, device, fused):
    gradients = []
    for place in (device, CPU):
        forecast, y = hours(grid, place)[0], hours(grid, CPU)[1]
        y = lt.Actuals(y.renewable.double(), y.load.double().requires_grad_())
        cost = chain(forecast, y) if fused else chain.solve(forecast, y).cost.mean()
        assert (cost.device, cost.dtype) == (place, torch.float32 if place == SINGLE else torch.float64)
        cost.backward()
        gradients.append((forecast.grad.cpu(), y.load.grad))
    assert_close(*gradients, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_an_input_keeps_the_tolerance_of_its_own_dtype(backend):
    p, demand, top = cp.Variable(name="p"), cp.Parameter(name="demand"), cp.Parameter(name="top")
    problem = cp.Problem(cp.Minimize(p), [p == demand, p <= top])
    layer = lt.ProblemLayer(problem, backend, on_failure="mask")
    demands = torch.tensor([20.125, 21.0], dtype=torch.bfloat16, device=SINGLE)
    solution = layer(demand=demands, top=torch.tensor(20.1, device=SINGLE))
    assert solution.status == (lt.Status.OPTIMAL, lt.Status.INFEASIBLE)


@on_both
def test_a_cost_function_sees_the_callers_device(grid, chain, device):
    def priced(place):
        prices = torch.arange(float(len(grid.generators))).to(place)
        stages = chain.first, lt.Redispatch(grid, on_failure="mask")
        return lt.DecisionChain(*stages, cost=lambda plan, outcome: (plan["pg"] * prices).sum(1))

    assert_close(*(step(priced(place), *hours(grid, place))[0] for place in (device, CPU)))


def test_a_hook_sees_the_callers_device(grid, chain):
    hooked, seen = lt.DecisionChain(lt.Dispatch(grid), chain.second), []
    hooked.first.register_forward_hook(lambda layer, inputs, solution: seen.append(solution["pg"].device))
    assert_close(step(hooked, *hours(grid, DOUBLE))[0], step(chain, *hours(grid, CPU))[0])
    assert seen == [DOUBLE]


@pytest.mark.filterwarnings("ignore")
def test_a_trainer_that_picks_a_device_without_float64_trains_as_the_cpu_does(grid, chain, monkeypatch):
    as_on_a_mac = {
        "is_available": lambda: True,
        "parse_devices": lambda devices: [0],
        "get_parallel_devices": lambda devices: [SINGLE],
        "setup_device": lambda device: None,
    }
    task, results = forecast_task(grid), []
    samples = Samples(*task.train[2000:2048])
    for accelerator in ("cpu", "auto"):
        module = ForecastModule(task.forecaster(), Regret(RealizedCost(chain, task.targets)))
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = pl.Trainer(accelerator=accelerator, devices=1, max_epochs=2, **quiet)
        trainer.fit(module, ForecastData(samples, samples, batch_size=24))
        results.append((trainer.callback_metrics["val_loss"].item(), module.model.head.weight.cpu()))
        for name, function in as_on_a_mac.items():
            for package in (pl, lightning_fabric):
                monkeypatch.setattr(package.accelerators.MPSAccelerator, name, staticmethod(function))
    assert trainer.strategy.root_device == SINGLE
    assert results[0][1].any()
    assert_close(*results, rtol=1e-3, atol=1e-5)
