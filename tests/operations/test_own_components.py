"""The components of the manual's page on extending the model reach every method, and so do odder ones."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import lapso_torch as lt
from lapso_torch.exact import MilpSettings
from lapso_torch.operations import ScenarioCost, StochasticDispatch, sample_load_errors
from lapso_torch.training.exact import fit_commitment_head, fit_head
from tests.operations.samples import chain_on, random_samples, with_storage
from tests.operations.textbook import Textbook
from tests.test_docs import PAGES, examples

GRID, EXACT = lt.load_grid("ieee14"), MilpSettings(gap=1e-7)
RATES = np.array([0.4, 0.9, 0.4, 0.5, 0.6])


@pytest.fixture(scope="module")
def manual():
    """The page's classes."""
    namespace = {"lt": lt, "cp": cp}
    for code in examples(PAGES["extending.md"]):
        if "class " in code:
            exec(code.partition("\n\n\nparts =")[0], namespace)
    return namespace


@pytest.fixture(scope="module")
def response(manual):
    return manual["DemandResponse"]([2, 8], [15, 8], [0.4, 0.3], 6.0)


class Stating(lt.Component):
    def __init__(self, dispatch=None, redispatch=None):
        self.dispatch, self.redispatch = dispatch or self.dispatch, redispatch or self.redispatch


def with_response_as_units():
    """The 2 MW and 8 MW that are booked by default, as generators that the plan finds too expensive."""
    units = GRID.generators
    blank = {name: np.append(column, [0, 0]) for name, column in units.columns().items()}
    added = {
        "bus": [2, 8],
        "in_service": [1, 1],
        "pmax": [2, 8],
        "up_max": [2, 8],
        "c1": [6, 6],
        "c_store": [99, 99],
    }
    added["xd"] = [1, 1]
    columns = blank | {name: np.append(getattr(units, name), values) for name, values in added.items()}
    return lt.Grid(
        "more units",
        GRID.base_mva,
        GRID.buses,
        GRID.branches,
        type(units)(**columns),
        GRID.segments,
        GRID.renewables,
    )


def test_demand_response_is_paid_and_carried_as_two_more_units_would_be(response):
    chain, (forecast, y) = chain_on(GRID, components=[response]), random_samples(GRID, (20,))
    fused, result = chain(forecast, y), chain.solve(forecast, y)
    assert "_Cost" in fused.grad_fn.name() and result.second["called"].sum() > 10
    plan = torch.nn.functional.pad(result.first["pg"], (0, 2))
    units = lt.Redispatch(with_response_as_units())(renewable=y.renewable, load=y.load, pg=plan)
    assert_close(fused, result.breakdown["generation"] + 2 * 0.4 + 8 * 0.3 + units.objective)
    assert_close(sum(result.breakdown.values()), fused)
    textbook, x = Textbook(GRID), {name: value[0].detach().numpy() for name, value in result.second.items()}
    output = result.first["pg"][0].detach().numpy() + x["up"] - x["down"] - x["store"]
    injection = textbook.at_buses(GRID.generators.bus) @ output + textbook.at_buses([2, 8]) @ x["called"]
    injection += textbook.at_buses(GRID.renewables.bus) @ (y.renewable[0].numpy() - x["curtail"])
    injection -= textbook.at_buses(GRID.loads.bus) @ (y.load[0].numpy() - x["shed"])
    assert x["called"].any()
    np.testing.assert_allclose(result.second.flows[0].detach(), textbook.flows(injection), atol=1e-8)


def test_its_input_is_learned_over_a_horizon(response):
    chain, (forecast, y) = chain_on(GRID, horizon=2, components=[response]), random_samples(GRID, (3, 2))
    wanted = torch.tensor([[3.0, 12], [9, 5], [30, 17]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda w: chain({"renewable": forecast.detach(), "response_wanted": w}, y), wanted
    )


def test_unit_commitment_books_it(response):
    forecast, y = random_samples(GRID, (2,))
    schedules = [
        lt.UnitCommitment(GRID, components=parts).solve(forecast.detach(), y.load, EXACT)
        for parts in ([], [response])
    ]
    assert schedules[1].cost - schedules[0].cost == pytest.approx(2 * 3.2)
    realized = lt.UnitCommitment(GRID, components=[response]).realized_cost(schedules[1], y.renewable)
    on, pg = (
        np.pad(part, ((0, 0), (0, 2)), constant_values=c)
        for part, c in ((schedules[1].on, 1), (schedules[1].pg, 0))
    )
    units = Textbook(with_response_as_units(), 2).realize(
        {"pg": pg}, y.renewable.numpy(), y.load.numpy(), on=on
    )
    assert realized == pytest.approx(schedules[1].commitment_cost + 2 * 3.2 + units.solve())


def identity_forecaster(shape):
    """A forecaster that passes its input on, and its samples."""
    forecast, y = random_samples(GRID, shape, seed=2)
    model = torch.nn.Linear(4, 4, bias=False).double()
    model.weight.data = torch.eye(4).double()
    return model, forecast.detach(), y


@pytest.mark.parametrize("which", ["response", "cap", "reserves"])
def test_an_exact_fit_minimizes_the_cost_with_the_component(manual, response, which):
    part = {
        "response": response,
        "cap": manual["EmissionCap"](RATES, 100, 3),
        "reserves": lt.Reserves(
            price_up=[1, 0.7, 2, 1.5, 0.4],
            price_down=[0.3, 0.6, 0.9, 0.2, 0.5],
            shortfall=40,
            load_share=(0.05, 0.02),
        ),
    }[which]
    chain, (model, x, y) = chain_on(GRID, None, False, components=[part]), identity_forecaster((3,))
    fit = fit_head(model, chain, x, y, weights="diagonal", clamping="start", settings=EXACT)
    assert fit.status == "optimal" and fit.bound == pytest.approx(
        chain(fit.model(x), y).mean().item(), rel=1e-5
    )
    assert fit.cost <= min(chain(factor * x, y).mean() for factor in np.linspace(0.2, 1, 17)) + 1e-6


def test_a_fit_through_commitment_pays_for_components_and_storage(response):
    uc, (model, x, y) = (
        lt.UnitCommitment(with_storage(GRID), False, components=[response]),
        identity_forecaster((1, 2)),
    )
    fit = fit_commitment_head(
        model, uc, x, y, weights="diagonal", clamping="start", settings=MilpSettings(gap=1e-6)
    )
    schedule = uc.solve(fit.model(x)[0].detach().clamp(min=0), y.load[0], EXACT)
    assert fit.bound == pytest.approx(uc.realized_cost(schedule, y.renewable[0]), rel=1e-4)


def test_stochastic_dispatch_books_for_its_scenarios(manual, response):
    parts, scenarios = [response, manual["EmissionCap"](RATES, 100, 3)], sample_load_errors(GRID, 0.2, 4)
    forecast, y = random_samples(GRID, (3,))
    stage, y = StochasticDispatch(GRID, scenarios, components=parts), y._replace(renewable=forecast.detach())
    chain = lt.DecisionChain(stage, lt.Redispatch(GRID, components=parts), reduction="none")
    plan = stage(renewable=forecast, load=y.load)
    assert_close(plan.objective, ScenarioCost(chain, scenarios)(forecast, y))
    assert plan["called"].shape == (3, 4, 2)
    summing = Stating(redispatch=lambda stage: stage.require(cp.sum(stage["up"]) <= 10))
    with pytest.raises(lt.InputError, match="Sum over axis=-1"):
        StochasticDispatch(GRID, scenarios, components=[summing])


@pytest.mark.parametrize(
    ("stated", "value", "fused"),
    [
        (lambda pg, load: cp.pos(pg @ RATES - 100), lambda pg, load: (pg @ RATES - 100).clip(0), True),
        (lambda pg, load: cp.abs(pg - 40), lambda pg, load: abs(pg - 40).sum(-1), True),
        (
            lambda pg, load: cp.square(pg[0] - 2 * pg[1] + load[0]) / 50,
            lambda pg, load: (pg[:, 0] - 2 * pg[:, 1] + load[:, 0]) ** 2 / 50,
            True,
        ),
        (
            lambda pg, load: cp.square(cp.pos(pg - 60)) / 9,
            lambda pg, load: ((pg - 60).clip(0) ** 2).sum(-1) / 9,
            True,
        ),
        (lambda pg, load: load[0] + 7, lambda pg, load: load[:, 0] + 7, True),
        (lambda pg, load: cp.norm(pg), lambda pg, load: np.linalg.norm(pg, axis=-1), False),
    ],
    ids=["hinge", "absolute", "square of a sum", "squared hinge", "no variable", "norm"],
)
def test_any_convex_cost_of_the_plan_is_paid_at_its_value(stated, value, fused):
    part = Stating(lambda stage: stage.cost("own", stated(stage["pg"], stage["load"]), 2.0))
    chain, (forecast, y) = chain_on(GRID, components=[part]), random_samples(GRID, (4,))
    cost, result = chain(forecast, y.renewable, load=y.load.requires_grad_()), chain.solve(forecast, y)
    assert ("_Cost" in cost.grad_fn.name()) == fused
    expected = 2 * value(result.first["pg"].detach().numpy(), y.load.detach().numpy())
    np.testing.assert_allclose(result.breakdown["own"].detach(), expected, rtol=1e-6, atol=1e-7)
    assert_close(cost, sum(result.breakdown.values()))
    assert_close(*(torch.autograd.grad(part.sum(), [forecast, y.load]) for part in (cost, result.cost)))


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        (lambda stage: stage.variable("pg", 5), "Two parts of the model are named 'pg'"),
        (lambda stage: stage.input("load", 3), "Two parts of the model are named 'load'"),
        (lambda stage: stage["outputs"], "Did you mean 'output'"),
        (lambda stage: stage.cost("x", -cp.square(stage["pg"])), "'x' is not convex"),
        (lambda stage: stage.inject(stage["pg"], [1, 2]), r"power shaped \(2,\); got \(5,\)"),
        (lambda stage: stage.inject(stage["pg"], [1, 2, 3, 4, 14]), "from 0 to 13"),
        (lambda stage: stage.require([stage["pg"] >= 0]), "one an argument"),
        (lambda stage: stage.planned("pg", 5), "Only redispatch"),
        (lambda stage: stage.variable("x", (2, 3)), "size is the number of entries"),
    ],
)
def test_a_mistake_in_a_component_is_named(statement, message):
    with pytest.raises(lt.InputError, match=message):
        lt.Dispatch(GRID, components=[Stating(statement)])


def test_redispatch_has_no_unpaid_cost():
    with pytest.raises(lt.InputError, match="must be paid"):
        lt.Redispatch(GRID, components=[Stating(redispatch=lambda s: s.cost("x", s["up"], paid=False))])
