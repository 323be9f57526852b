"""Contingency limits that the solver generates, against the same limits written out and against outages."""

import pickle

import numpy as np
import pytest
import torch

import lapso_torch as lt
from lapso_torch.grid import assign_profiles
from lapso_torch.operations.components import contingencies
from lapso_torch.solvers.native import factor

CPU = torch.device("cpu")
SOFT = [lt.Contingencies(overload=40.0), lt.Overload(90.0)]
HARD = [lt.Contingencies(rating_factor=1.3)]


@pytest.fixture
def generated(monkeypatch):
    """Call it to have the stages made afterwards generate their limits."""
    return lambda: monkeypatch.setattr(contingencies, "_MOST_LIMITS", 0)


def samples(grid, count, hours=1):
    year, shape = assign_profiles(grid), (count, hours, -1) if hours > 1 else (count, -1)
    series = year.day_ahead, year.renewable, year.load
    return [torch.tensor(a[4000 : 4000 + 3 * count * hours : 3].reshape(shape)) for a in series]


def solved_natively(layer):
    backend = layer._compiled.backend(CPU)
    return backend.model.pair_bytes > 0 and backend.handed_on == 0


def results(grid, parts, count, hours=1, **options):
    """The chain's cost and gradient, and the plan's derivatives in both modes."""
    forecast, *y = samples(grid, count, hours)
    dp, rd = (s(grid, horizon=hours, components=parts, **options) for s in (lt.Dispatch, lt.Redispatch))
    cost = lt.DecisionChain(dp, rd, reduction="none")(forecast.requires_grad_(), lt.Actuals(*y))

    def score(load):
        plan = dp(renewable=forecast.detach(), load=load)
        return plan.objective + plan["pg"].square().sum(-1).view(count, -1).sum(1) + plan.prices.sum()

    tangent = torch.func.jvp(score, (y[1],), (y[1],))[1]
    gradients = torch.autograd.grad(cost.sum(), forecast)[0], torch.func.grad(lambda x: score(x).sum())(y[1])
    return (dp, rd), (cost, tangent, *gradients)


@pytest.mark.parametrize(
    ("name", "costs", "parts", "hours"),
    [("ieee57", {}, SOFT, 1), ("ieee39", {"costs": "quadratic"}, SOFT, 1), ("ieee39", {}, HARD, 2)],
    ids=["soft", "quadratic", "hard over two hours"],
)
def test_they_give_the_costs_and_derivatives_of_written_limits(name, costs, parts, hours, generated):
    grid = lt.load_grid(name, **costs)
    expected = results(grid, parts, 9, hours)[1]
    unlimited = results(grid, parts[1:], 9, hours)[1]
    assert (expected[0] > unlimited[0] + 1).any()
    generated()
    stages, found = results(grid, parts, 9, hours)
    assert all(map(solved_natively, stages))
    torch.testing.assert_close(found, expected, rtol=1e-7, atol=1e-5)


def test_the_libraries_generate_them_too_and_take_a_sample_that_needs_too_many(generated, monkeypatch):
    grid = lt.load_grid("ieee39")
    expected = results(grid, SOFT, 2)[1]
    generated()
    torch.testing.assert_close(results(grid, SOFT, 2, backend="highs")[1], expected, rtol=1e-7, atol=1e-5)
    monkeypatch.setattr(factor, "_MOST_GENERATED", 1)
    stages, found = results(grid, SOFT, 2)
    assert not solved_natively(stages[0])
    torch.testing.assert_close(found, expected, rtol=1e-7, atol=1e-5)


def test_each_branch_pays_for_its_worst_flow_in_the_grids_without_one_branch(generated):
    generated()
    grid = lt.load_grid("ieee118")
    layer, (forecast, _, load) = lt.Dispatch(grid, components=SOFT), samples(grid, 11)
    plan = layer(renewable=forecast, load=load)
    assert solved_natively(layer)
    leaving = np.zeros((len(grid.buses), len(grid.branches)))
    for ends, sign in ((grid.branches.from_bus, 1), (grid.branches.to_bus, -1)):
        leaving[ends, np.arange(len(ends))] = sign
    injection, worst = leaving @ plan.flows.numpy().T, 0.0
    for row in SOFT[0].outages(grid):
        network = grid.with_branches(in_service=np.arange(len(grid.branches)) != row).network
        worst = np.maximum(worst, np.abs(network.ptdf @ injection).T - grid.branches.rating)
    assert worst.max() > 1
    np.testing.assert_allclose(plan["contingency_overload"], worst, atol=1e-6)

    copy, order = pickle.loads(pickle.dumps(layer)), [7, 2, 10]
    assert torch.equal(copy(renewable=forecast[order], load=load[order])["pg"], plan["pg"][order])


def test_the_check_refuses_an_answer_that_breaks_a_pair(generated):
    generated()
    grid = lt.load_grid("ieee39")
    layer, (forecast, _, load) = lt.Dispatch(grid, components=HARD), samples(grid, 2)
    expected, backend = layer(renewable=forecast, load=load).objective, layer._compiled.backend(CPU)
    for block in backend._runner._idle[0].blocks:
        block.state.problem.factor.store("n_spare", 0)  # the solver now screens no pair
    torch.testing.assert_close(layer(renewable=forecast, load=load).objective, expected)
    assert backend.handed_on > 0


def test_whatever_needs_them_written_out_refuses_them(generated):
    generated()
    grid = lt.load_grid("ieee14")
    for attempt in (
        lambda: lt.Dispatch(grid, components=SOFT, smoothing=0.1),
        lambda: lt.Dispatch(grid, components=SOFT, backend="torch")(renewable=torch.zeros(4)),
        lambda: lt.Dispatch(grid, components=SOFT, backend="cvxpylayers"),
        lambda: lt.Dispatch(grid, components=[*HARD, lt.Contingencies([0, 1])]),
        lambda: lt.Dispatch(grid, components=SOFT).problem.get_problem_data("HIGHS"),
        lambda: lt.UnitCommitment(grid, components=SOFT).solve(np.zeros((2, 4)), np.ones((2, 11))),
    ):
        with pytest.raises(lt.InputError, match="so they are not written out"):
            attempt()
