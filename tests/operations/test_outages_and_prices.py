"""The hourly inputs `availability` and `fuel_price`."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import lapso_torch as lt
from lapso_torch.exact import MilpSettings
from lapso_torch.operations import CommitmentChain
from tests.operations.samples import chain_on, random_samples
from tests.operations.textbook import Textbook

EXACT = MilpSettings(gap=0.0)
GRIDS = [("ieee14", {}), ("ieee39", {"costs": "quadratic"}), ("rts_gmlc", {})]


@pytest.mark.parametrize(("name", "options"), GRIDS)
def test_a_known_outage_is_a_smaller_unit_or_none(name, options):
    grid = lt.load_grid(name, **options)
    units, (forecast, y) = grid.generators, random_samples(grid, (4,))
    share = np.ones(len(units))
    share[[0, 1]] = 0, 0.9
    changed = chain_on(grid.with_generators(pmax=np.where(share, share, 1) * units.pmax), share > 0)
    found, expected = chain_on(grid).solve(forecast, y, availability=share), changed.solve(forecast, y)
    assert_close(found.first.objective, expected.first.objective)
    # Equal units make plans tie, so redispatch is compared on one plan.
    outcome = changed.second(renewable=y.renewable, load=y.load, pg=found.first["pg"])
    assert_close(found.cost, expected.breakdown["generation"] + outcome.objective)


@pytest.mark.parametrize(("name", "options"), GRIDS)
def test_a_unit_that_trips_saves_its_fuel_and_is_replaced(name, options):
    grid = lt.load_grid(name, **options)
    chain, (forecast, y), everything = (
        chain_on(grid),
        random_samples(grid, (3,)),
        np.ones(len(grid.generators)),
    )
    plan = chain.solve(forecast, y).first["pg"]
    running = torch.tensor(np.arange(len(everything)) != plan[0].argmax().item()).double()
    tripped = chain.solve({"renewable": forecast, "availability": everything}, y, availability=running)
    # The same as redispatching a plan that never had that unit, whose fuel is then never burnt.
    rest = lt.Redispatch(grid, running)(renewable=y.renewable, load=y.load, pg=plan * running)
    units, segments = grid.generators, grid.segments
    output = (plan * running).detach().numpy()
    fuel = output @ units.c1 + output**2 @ units.c2
    lines = output[:, segments.generator] * segments.slope + segments.intercept
    for unit in np.unique(segments.generator):
        fuel += lines[:, segments.generator == unit].max(1) * running[unit].item() * units.in_service[unit]
    assert_close(tripped.cost, rest.objective + torch.tensor(fuel))
    assert_close(tripped.second["lost"], plan * (1 - running))
    assert_close(sum(tripped.breakdown.values()), tripped.cost)


def test_availability_is_differentiable_and_checked(ieee14):
    chain, (forecast, y) = chain_on(ieee14), random_samples(ieee14, (3,))
    planned, actual = (
        torch.tensor(s).double().requires_grad_()
        for s in ([0.8, 0.7, 0.9, 0.6, 0.5], [0.7, 0.4, 0.8, 0.9, 0.6])
    )
    assert torch.autograd.gradcheck(
        lambda a, b: chain({"renewable": forecast.detach(), "availability": a}, y, availability=b),
        (planned, actual),
    )
    with pytest.raises(lt.InputError, match=r"availability\[0\] is 80.*at most 1"):
        chain(forecast, y, availability=100 * planned)
    with pytest.raises(lt.InputError, match=r"availability has shape \(4,\)"):
        chain(forecast, y, availability=planned[:4])


def test_an_outage_within_a_day_stops_and_restarts_the_unit(ieee14):
    forecast, y = random_samples(ieee14, (2, 4))
    available = torch.ones(4, 5)
    available[1:3, 1] = 0
    expected = chain_on(ieee14, available, horizon=4)(forecast, y)
    assert_close(chain_on(ieee14, horizon=4)(forecast, y, availability=available), expected)


def test_hourly_fuel_prices_take_the_fused_call(ieee14):
    chain, (forecast, y) = chain_on(ieee14, horizon=3), random_samples(ieee14, (2, 3))
    price = torch.tensor(np.random.default_rng(0).uniform(1, 9, (2, 3, 5)), requires_grad=True)
    fused, result = chain(forecast, y, fuel_price=price), chain.solve(forecast, y, fuel_price=price)
    assert "_Cost" in fused.grad_fn.name()
    assert_close(*(torch.autograd.grad(cost.sum(), [price, forecast]) for cost in (fused, result.cost)))
    textbook, given = Textbook(ieee14, 3), [part[0].detach().numpy() for part in (forecast, *y, price)]
    assert result.first.objective[0].item() == pytest.approx(
        textbook.dispatch(given[0], given[2], fuel_price=given[3]).solve()
    )
    assert fused[0].item() == pytest.approx(
        textbook.realize({"pg": result.first["pg"][0].detach().numpy()}, *given[1:]).solve()
    )


def test_a_forecast_price_steers_the_plan_and_the_actual_one_is_paid(ieee14):
    chain, (forecast, y) = chain_on(ieee14), random_samples(ieee14, (3,))
    price = torch.tensor(ieee14.generators.c1).expand(3, -1)
    # Halving every price leaves the merit order, and so must leave the cost.
    assert_close(
        chain({"renewable": forecast, "fuel_price": price / 2}, y, fuel_price=price), chain(forecast, y)
    )
    with pytest.raises(lt.InputError, match="paid at the actual fuel_price"):
        chain({"renewable": forecast, "fuel_price": price / 2}, y)


def test_unit_commitment_takes_both(ieee14):
    forecast, y = random_samples(ieee14, (3,), seed=5)
    renewable, load, uc = forecast.detach().numpy(), y.load.numpy(), lt.UnitCommitment(ieee14)
    share, price = np.ones((3, 5)), np.random.default_rng(0).uniform(1, 9, (3, 5))
    share[1:, 1], share[:, 0] = 0, 0.6
    schedule = uc.solve(renewable, load, EXACT, availability=share, fuel_price=price)
    textbook = Textbook(ieee14, 3).commit(
        renewable, load, most=share * ieee14.generators.pmax, fuel_price=price
    )
    assert schedule.cost == pytest.approx(textbook.solve(), rel=1e-7) and not schedule.on[1:, 1].any()
    cost = CommitmentChain(uc, 3, settings=EXACT)(forecast, y, availability=share, fuel_price=price)
    assert cost.item() == pytest.approx(uc.realized_cost(schedule, y.renewable), rel=1e-7)
    plain = uc.solve(renewable, load, EXACT)
    paid = Textbook(ieee14, 3).realize(plain.variables, y.renewable.numpy(), load, price, plain.on).solve()
    assert uc.realized_cost(plain, y.renewable, fuel_price=price) == pytest.approx(
        plain.commitment_cost + paid
    )
    with pytest.raises(lt.InputError, match=r"availability\[0, 0\] is 60"):
        uc.solve(renewable, load, availability=100 * share)
    with pytest.raises(lt.InputError, match="Did you mean 'availability'"):
        uc.solve(renewable, load, availabilty=share)
