import itertools

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.optimize import linprog

import lapso_torch as lt
from lapso_torch.errors import InputError
from lapso_torch.operations import ScenarioCost, StochasticDispatch, WorstCaseCost, sample_load_errors
from tests.operations.samples import STUDY_COMMITMENT as ON
from tests.operations.samples import chain_on, random_samples
from tests.reference import ReferenceChain


@pytest.fixture(scope="module")
def chain(ieee14):
    return chain_on(ieee14, ON)


def assert_gradient(cost, forecast):
    direction = torch.rand(forecast.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    (gradient,) = torch.autograd.grad(cost(forecast).sum(), forecast)
    difference = (cost(forecast + 1e-5 * direction) - cost(forecast - 1e-5 * direction)) / 2e-5
    assert gradient.any()
    torch.testing.assert_close((gradient * direction).flatten(1).sum(1), difference, atol=1e-3, rtol=1e-5)


def test_scenarios_are_centred_uniform_and_correlated(ieee14):
    errors = sample_load_errors(ieee14, 0.05, 4001, correlation=0.5)
    assert errors.shape == (4001, 11)
    assert np.abs(errors.mean(0)).max() < 1e-15
    assert np.quantile(errors, [0, 0.25, 0.9, 1]) == pytest.approx([-0.05, -0.025, 0.04, 0.05], abs=1e-3)
    assert np.corrcoef(errors.T)[0, 1] == pytest.approx(6 / np.pi * np.arcsin(0.25), abs=0.04)


@pytest.mark.parametrize("hours", [1, 3])
def test_expectation_and_cvar_match_highs(ieee14, hours):
    chain, reference = chain_on(ieee14, ON, horizon=hours), ReferenceChain(ieee14, ON, hours=hours)
    forecast, y = random_samples(ieee14, (2, hours)[: 1 + (hours > 1)])
    errors = sample_load_errors(ieee14, 0.1, 5)
    costs = np.array(
        [
            [reference.settle(reference.plan(guess, load)[0], actual, load * (1 + error)) for error in errors]
            for guess, actual, load in zip(
                forecast.detach().numpy(), *(part.numpy() for part in y), strict=True
            )
        ]
    )
    for level in (0, 0.5, 0.9):  # CVaR as Rockafellar and Uryasev's minimum
        expected = [min(t + np.maximum(row - t, 0).mean() / (1 - level) for t in row) for row in costs]
        assert ScenarioCost(chain, errors, level)(forecast, y).tolist() == pytest.approx(expected)
    assert ScenarioCost(chain, errors, 1)(forecast, y).tolist() == pytest.approx(costs.max(1))
    assert_gradient(lambda guess: ScenarioCost(chain, errors, 0.5)(guess, y), forecast)


@pytest.mark.parametrize("line_limits", [False, True])
def test_the_worst_case_is_the_dearest_of_all_corners(ieee14, line_limits):
    chain, (forecast, y) = chain_on(ieee14, ON, line_limits), random_samples(ieee14, (24,))
    corners = 0.07 * np.array(list(itertools.product((-1, 1), repeat=11)))
    exact = ScenarioCost(chain, corners, 1)(forecast.detach(), y)
    with torch.inference_mode():
        found = WorstCaseCost(chain, 0.07, restarts=4 * line_limits)(forecast, y)
    assert (found <= exact + 1e-6).all()
    assert found.tolist() == pytest.approx(exact.tolist(), rel=5e-3 if line_limits else 1e-9)
    assert_gradient(lambda guess: WorstCaseCost(chain, 0.07)(guess, y), forecast)


def test_each_hour_meets_its_own_worst_load(ieee14, chain):
    days, (forecast, y) = chain_on(ieee14, ON, horizon=3), random_samples(ieee14, (2, 3))
    pg = days.solve(forecast, y).first["pg"].flatten(0, 1)
    corners = torch.tensor(list(itertools.product((0.95, 1.05), repeat=11)), dtype=torch.float64)
    hours = zip(pg, *(part.flatten(0, 1) for part in y), strict=True)
    mending = [chain.second(pg=p, renewable=r, load=load * corners).objective.max() for p, r, load in hours]
    expected = (torch.stack(mending) + pg @ torch.tensor(ieee14.generators.c1)).view(2, 3).sum(1)
    torch.testing.assert_close(WorstCaseCost(days, 0.05, restarts=4)(forecast, y), expected)


def test_without_error_both_are_the_chain_in_every_form_of_call(ieee14, chain):
    forecast, y = random_samples(ieee14, (3,))
    calls = [
        ((forecast, y), {"reduction": "mean"}),
        ((forecast[0].float(), y.renewable[0].float()), {}),
        ((forecast[0], y.renewable), {"load": y.load[0], "commitment": [1, 1, 1, 0, 1]}),
        ((lt.Actuals(forecast, 1.02 * y.load), y), {}),
        ((forecast[:0], y.renewable[:0]), {"reduction": "sum"}),
    ]
    for cost in (ScenarioCost(chain, np.zeros((2, 11))), WorstCaseCost(chain, 0)):
        for arguments, options in calls:
            torch.testing.assert_close(cost(*arguments, **options), chain(*arguments, **options))


def test_a_masked_sample_leaves_its_neighbours_alone(ieee14):
    masked, (forecast, y) = chain_on(ieee14, ON, on_failure="mask"), random_samples(ieee14, (3,))
    broken = y._replace(load=y.load * torch.tensor([[1], [-1], [1]]))
    for cost in (ScenarioCost(masked, sample_load_errors(ieee14, 0.05, 4), 0.5), WorstCaseCost(masked, 0.05)):
        expected = cost(forecast, y).index_fill(0, torch.tensor(1), torch.nan)
        torch.testing.assert_close(cost(forecast, broken), expected, equal_nan=True)
        (gradient,) = torch.autograd.grad(cost(forecast, broken, reduction="mean"), forecast)
        assert gradient.any(1).tolist() == [True, False, True]


def test_stochastic_dispatch_matches_the_extensive_form_in_highs(ieee14):
    errors, (forecast, y) = sample_load_errors(ieee14, 0.1, 4), random_samples(ieee14, (3,))
    reference, layer = ReferenceChain(ieee14, ON), StochasticDispatch(ieee14, errors, ON)
    rd, units = reference.redispatch.with_signs_as_rows(), reference.units
    plan = layer(renewable=forecast, load=y.load)
    for output, load, objective in zip(
        forecast.detach().numpy(), y.load.numpy(), plan.objective, strict=True
    ):
        rows = sp.hstack([sp.vstack([-rd.B[:, -4:-1]] * 4), sp.block_diag([rd.A] * 4)], format="csr")
        right = np.concatenate([rd.B @ np.r_[output, load * (1 + error), 0, 0, 0, 1] for error in errors])
        equal = np.tile(np.arange(rd.A.shape[0]) < rd.equalities, 4)
        prices = np.r_[units["c1"], np.tile(rd.Q[:, [-1]].toarray()[:, 0] / 4, 4)]
        best = linprog(prices, rows[~equal], right[~equal], rows[equal], right[equal], bounds=(None, None))
        assert objective.item() == pytest.approx(best.fun)
    assert plan["up"].shape == (3, 4, 5)
    assert (plan.flows.abs() / torch.tensor(ieee14.branches.rating)).max().item() == pytest.approx(1)
    in_chain = lt.DecisionChain(layer, lt.Redispatch(ieee14, ON), reduction="none")
    assert_gradient(lambda guess: in_chain(guess, y), forecast)


@pytest.mark.parametrize(("name", "costs", "hours"), [("ieee14", None, 3), ("ieee14", "quadratic", 1)])
def test_the_stochastic_plan_costs_what_it_expects_and_beats_the_plain_one(name, costs, hours):
    grid = lt.load_grid(name, costs=costs)
    errors, plain = sample_load_errors(grid, 0.1, 3), chain_on(grid, horizon=hours)
    layer, (_, y) = (
        StochasticDispatch(grid, errors, horizon=hours),
        random_samples(grid, (2, hours)[: 1 + (hours > 1)]),
    )
    hedged = ScenarioCost(lt.DecisionChain(layer, plain.second, reduction="none"), errors)(y.renewable, y)
    plan = layer(**y._asdict())
    torch.testing.assert_close(hedged, plan.objective, rtol=1e-6, atol=0)
    assert (hedged < ScenarioCost(plain, errors)(y.renewable, y)).all()
    assert (plan.prices.shape[:-1], plan.flows.shape[:-2]) == (y.load.shape[:-1],) * 2


def test_stochastic_prices_are_the_slope_by_load(ieee14):
    forecast, y = random_samples(ieee14, (3,))
    load = y.load.requires_grad_()
    plan = StochasticDispatch(ieee14, np.zeros((3, 11)), ON, False)(renewable=forecast, load=0.8 * load)
    (slope,) = torch.autograd.grad(plan.objective.sum(), load)
    torch.testing.assert_close(0.8 * plan.prices[:, ieee14.loads.bus], slope)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda chain: WorstCaseCost(chain, 5), "0.05 is"),
        (lambda chain: WorstCaseCost(chain.first, 0.05), "DecisionChain"),
        (
            lambda chain: WorstCaseCost(chain, 0.05)(torch.ones(4), torch.ones(4), lod=1),
            "Did you mean 'load'",
        ),
        (lambda chain: ScenarioCost(chain, np.zeros(11)), r"\(scenarios, 11\)"),
        (lambda chain: ScenarioCost(chain, np.zeros((1, 11)), 90), "level"),
        (lambda chain: StochasticDispatch(chain.first.grid, np.full((1, 11), -5)), "at least -1"),
        (lambda chain: sample_load_errors(chain.first.grid, 0.05, 0), "count"),
    ],
)
def test_faults_are_named(chain, build, message):
    with pytest.raises(InputError, match=message):
        build(chain)
