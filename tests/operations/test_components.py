"""Each built-in component against a model that is written out independently."""

import copy
import pickle
from functools import cache

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import lapso_torch as lt
from lapso_torch.exact import MilpSettings
from lapso_torch.operations import (
    CommitmentChain,
    ScenarioCost,
    StochasticDispatch,
    WorstCaseCost,
    sample_load_errors,
)
from tests.operations.samples import chain_on, random_samples, with_links, with_storage
from tests.operations.textbook import Textbook

GRID = lt.load_grid("ieee14")
RESERVES = {
    "zones": ["west"] * 5 + ["east"] * 9,
    "price_up": np.array([1.0, 0.7, 2.1, 1.6, 0.4]),
    "price_down": 0.6,
    "shortfall": 40.0,
}
OUTAGES = [row for row in range(20) if row != 13]  # that one alone connects bus 8
EXACT = MilpSettings(gap=0.0)

QUADRATIC = GRID.with_generators(c2=[0.01, 0.004, 0.02, 0.03, 0.015])
WEAK = GRID.with_branches(rating=0.5 * GRID.branches.rating)

# The grid, the hours, our components, and the same for the textbook model.
CASES = {
    "reserves": (GRID, 1, [lt.Reserves(**RESERVES)], {"reserves": RESERVES}),
    "reserves, quadratic": (QUADRATIC, 2, [lt.Reserves(**RESERVES)], {"reserves": RESERVES}),
    "contingencies": (GRID, 1, [lt.Contingencies()], {"outages": OUTAGES}),
    "screened": (GRID, 1, [lt.Contingencies(rating_factor=1.2)], {"outages": OUTAGES, "rating_factor": 1.2}),
    "tight": (GRID, 1, [lt.Contingencies([9], 0.7)], {"outages": [9], "rating_factor": 0.7}),
    "soft": (
        GRID,
        1,
        [lt.Contingencies([0, 3], overload=3.3)],
        {"outages": [0, 3], "contingency_price": 3.3},
    ),
    "overload": (WEAK, 1, [lt.Overload(7.7)], {"overload_price": 7.7}),
    "storage": (with_storage(GRID), 4, [], {}),
    "storage for an hour": (with_storage(GRID), 1, [], {}),
    "reoptimized storage": (with_storage(GRID), 4, [lt.Storage(reoptimize=True)], {"reoptimize": True}),
    "links": (with_links(GRID), 1, [], {}),
    "all": (
        with_links(with_storage(GRID)),
        3,
        [lt.Contingencies([0], overload=30), lt.Reserves(**RESERVES), lt.Overload(25)],
        {"reserves": RESERVES, "outages": [0], "contingency_price": 30, "overload_price": 25},
    ),
}


@cache
def chain_for(case):
    grid, hours, parts, _ = CASES[case]
    return chain_on(grid, horizon=hours, components=parts)


def samples_for(case, count, seed=0):
    grid, hours, _, textbook = CASES[case]
    shape = (count, hours) if hours > 1 else (count,)
    renewable, y = random_samples(grid, shape, seed)
    forecast, rng = {"renewable": renewable}, np.random.default_rng(seed)
    for name in ("reserve_up", "reserve_down") if "reserves" in textbook else ():
        forecast[name] = torch.tensor(rng.uniform(1, 30, (*shape, 2)), requires_grad=True)
    return forecast, y


def hourly(values, sample, hours):
    names = values.keys() - {"start_level"}
    return {name: values[name][sample].detach().numpy().reshape(hours, -1) for name in names}


@pytest.mark.parametrize("case", CASES)
def test_costs_equal_those_of_the_textbook_model(case):
    grid, hours, _, options = CASES[case]
    chain, (forecast, y), textbook = chain_for(case), samples_for(case, 3), Textbook(grid, hours, **options)
    fused, result = chain(forecast, y), chain.solve(forecast, y)
    assert "_Cost" in fused.grad_fn.name()
    assert_close(fused, result.cost, rtol=1e-11, atol=0)
    assert_close(sum(result.breakdown.values()), result.cost, rtol=1e-11, atol=0)
    for i in range(3 if hours == 1 else 1):
        actual = hourly(y._asdict(), i, hours)
        planned = textbook.dispatch(**hourly(forecast, i, hours), load=actual["load"]).solve()
        assert result.first.objective[i].item() == pytest.approx(planned, rel=1e-7)
        # Several plans can be equally cheap, and then ours is the one to settle.
        plan = hourly(result.first, i, hours)
        assert result.cost[i].item() == pytest.approx(textbook.realize(plan, **actual).solve(), rel=1e-7)
    plain = chain_on(GRID, horizon=hours)(forecast["renewable"], y)
    assert (plain - fused).abs().max() > 1  # the component matters on these samples


@pytest.mark.parametrize("case", CASES)
def test_gradients_equal_finite_differences_on_both_paths(case):
    chain, (forecast, y) = chain_for(case), samples_for(case, 30, seed=1)
    inputs = [*forecast.values(), *(part.requires_grad_() for part in y)]
    gradients = torch.autograd.grad(chain(forecast, y).sum(), inputs)
    assert_close(torch.autograd.grad(chain.solve(forecast, y).cost.sum(), inputs), gradients)
    generator = torch.Generator().manual_seed(0)
    for k, gradient in enumerate(gradients):
        step = 1e-4 * torch.randn(gradient.shape, generator=generator, dtype=torch.float64)
        moved = [
            [part.detach() + (s * step if j == k else 0) for j, part in enumerate(inputs)] for s in (-1, 0, 1)
        ]
        behind, here, ahead = (
            chain(dict(zip(forecast, p, strict=False)), lt.Actuals(*p[-2:])) for p in moved
        )
        smooth = (ahead - 2 * here + behind).abs() < 1e-7
        assert smooth.sum() >= 26 and gradient.any()
        slopes = (gradient * step).flatten(1).sum(1)
        assert_close(slopes[smooth], (ahead - behind)[smooth] / 2, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("line_limits", [True, False])
def test_flows_carry_every_injection(line_limits):
    grid, (forecast, y) = CASES["all"][0], samples_for("storage", 2)
    result = chain_on(grid, None, line_limits, horizon=4).solve(forecast, y)
    textbook, links, plan = Textbook(grid), grid.links, hourly(result.first, 1, 4)
    for solution, renewable in ((result.first, forecast["renewable"]), (result.second, y.renewable)):
        x = hourly({**solution, "renewable": renewable, "load": y.load}, 1, 4)
        output = x["pg"] - x["dump"] if "pg" in x else plan["pg"] + x["up"] - x["down"] - x["store"]
        parts = [
            (grid.generators.bus, output),
            (grid.renewables.bus, x["renewable"] - x["curtail"]),
            (grid.loads.bus, x["shed"] - x["load"]),
            (grid.storage.bus, plan["discharge"] - plan["charge"]),
            (links.from_bus, -x["link_flow"]),
            (links.to_bus, links.efficiency * x["link_flow"] - links.fixed_loss),
        ]
        injection = sum(textbook.at_buses(buses) @ power.T for buses, power in parts)
        expected = [textbook.flows(hour) for hour in injection.T]
        np.testing.assert_allclose(solution.flows[1].detach(), expected, atol=1e-7)


@pytest.mark.parametrize("case", ["contingencies", "overload", "reoptimized storage", "links", "all"])
def test_prices_are_the_cost_of_more_demand(case):
    grid, hours, _, options = CASES[case]
    forecast, y = samples_for(case, 1, seed=2)
    plan, textbook = chain_for(case).first(**forecast, load=y.load), Textbook(grid, hours, **options)
    given = hourly(forecast | {"load": y.load}, 0, hours)
    # A price is for demand that cannot be shed, so it is compared where none is.
    step = (
        1e-3
        * np.random.default_rng(0).uniform(size=given["load"].shape)
        * (hourly(plan, 0, hours)["shed"] < 1e-9)
    )
    ahead, behind = (textbook.dispatch(**given | {"load": given["load"] + s}).solve() for s in (step, -step))
    prices = plan.prices[0].detach().numpy().reshape(hours, -1)[:, grid.loads.bus]
    assert (prices * step).sum() == pytest.approx((ahead - behind) / 2, rel=1e-5)


def test_the_breakdown_names_each_paid_cost():
    result = chain_for("all").solve(*samples_for("all", 2))
    assert list(result.breakdown)[:4] == ["generation", "cycling", "reserve_up", "reserve_down"]
    assert {"links", "overload", "contingency_overload"} < set(result.breakdown)
    assert_close(result.breakdown["reserve_down"], 0.6 * result.first["held_down"].sum((1, 2)))
    assert_close(result.breakdown["overload"], 25 * result.second["overload"].sum((1, 2)))


def test_a_shortfall_steers_the_plan_and_is_not_paid():
    chain, (forecast, y) = chain_for("reserves"), samples_for("reserves", 2)
    short, shorter = (chain.solve(forecast | {"reserve_up": torch.full((2, 2), mw)}, y) for mw in (1e3, 2e3))
    assert_close(shorter.first.objective - short.first.objective, torch.full((2,), 40 * 2e3).double())
    assert_close(shorter.cost, short.cost)
    below, none = (chain(forecast | {"reserve_up": torch.full((2, 2), mw)}, y) for mw in (-5.0, 0.0))
    assert_close(below, none)


def test_a_share_of_load_is_the_requirement_of_each_zone():
    forecast, y = samples_for("reserves", 3)
    east = torch.tensor(GRID.loads.bus >= 5)
    zonal = torch.stack([y.load[:, east].sum(1), y.load[:, ~east].sum(1)], 1)
    ruled = chain_on(GRID, components=[lt.Reserves(**RESERVES, load_share=(0.1, 0.04))])
    expected = chain_for("reserves")(forecast | {"reserve_up": 0.1 * zonal, "reserve_down": 0.04 * zonal}, y)
    assert_close(ruled(forecast["renewable"], y), expected)


@pytest.mark.parametrize("case", ["reoptimized storage", "all"])
def test_unit_commitment_equals_the_textbook_model(case):
    grid, hours, parts, options = CASES[case]
    grid = grid.with_generators(ramp_up=0.5 * grid.generators.ramp_up)
    forecast, y = samples_for(case, 1, seed=3)
    given, actual = hourly(forecast, 0, hours), hourly(y._asdict(), 0, hours)
    uc, textbook = lt.UnitCommitment(grid, components=parts), Textbook(grid, hours, **options)
    schedule = uc.solve(load=actual["load"], settings=EXACT, **given)
    assert schedule.cost == pytest.approx(textbook.commit(**given, load=actual["load"]).solve(), rel=1e-7)
    realized = (
        schedule.commitment_cost + textbook.realize(schedule.variables, **actual, on=schedule.on).solve()
    )
    assert uc.realized_cost(schedule, **actual) == pytest.approx(realized, rel=1e-7)


def test_committed_reserve_can_be_delivered_within_the_ramps():
    grid, reserves = (
        GRID.with_generators(ramp_up=6.0, startup_ramp=20.0),
        lt.Reserves(**RESERVES | {"zones": None}),
    )
    renewable, load = np.zeros((3, 4)), np.outer([0.4, 0.42, 0.44], grid.loads.demand)
    required = {"reserve_up": np.full((3, 1), 60.0), "reserve_down": np.zeros((3, 1))}
    schedule = lt.UnitCommitment(grid, False, components=[reserves]).solve(renewable, load, EXACT, **required)
    plan = lt.Dispatch(grid, schedule.on, False, horizon=3, components=[reserves])(
        renewable=renewable, load=load, **required
    )
    allowed = np.where(schedule.on[:-1], 6.0, 20.0)
    steps = [
        np.diff(x["pg"], axis=0) + np.asarray(x["held_up"])[1:] - allowed for x in (schedule.variables, plan)
    ]
    assert steps[0].max() == pytest.approx(0, abs=1e-6) and steps[1].max() > 1


def test_a_commitment_chain_learns_the_requirements():
    grid, hours, parts, _ = CASES["all"]
    uc, (forecast, y) = lt.UnitCommitment(grid, components=parts), samples_for("all", 1, seed=4)
    chain = CommitmentChain(uc, hours, settings=EXACT)
    cost, given = chain(forecast, y), hourly(forecast, 0, hours)
    schedule = uc.solve(load=y.load[0], settings=EXACT, **given)
    assert cost.item() == pytest.approx(uc.realized_cost(schedule, y.renewable[0]), rel=1e-7)
    (gradient,) = torch.autograd.grad(cost, forecast["reserve_up"])
    ahead, behind = (chain(forecast | {"reserve_up": forecast["reserve_up"] + s}, y) for s in (1e-4, -1e-4))
    assert gradient.sum().item() == pytest.approx((ahead - behind).item() / 2e-4, rel=1e-5)


def test_stochastic_dispatch_minimizes_the_expected_cost_of_every_component():
    grid, hours, parts, _ = CASES["all"]
    scenarios, (forecast, y) = sample_load_errors(grid, 0.05, 3), samples_for("all", 2)
    forecast |= {name: torch.zeros_like(forecast[name]) for name in ("reserve_up", "reserve_down")}
    y = y._replace(renewable=forecast["renewable"].detach())
    stage, nominal = StochasticDispatch(grid, scenarios, horizon=hours, components=parts), chain_for("all")
    expected = ScenarioCost(lt.DecisionChain(stage, nominal.second, reduction="none"), scenarios)(forecast, y)
    plan = stage(**forecast, load=y.load)
    assert_close(plan.objective, expected)
    assert (expected < ScenarioCost(nominal, scenarios)(forecast, y)).all()
    assert (plan["held_up"].shape, plan["link_flow"].shape, plan.flows.shape) == (
        (2, 3, 5),
        (2, 3, 3, 2),
        (2, 3, 3, 20),
    )


def test_scenario_costs_take_coupled_hours_and_the_searches_refuse_them():
    chain, (forecast, y) = chain_for("reoptimized storage"), samples_for("reoptimized storage", 2)
    grid, scenarios = chain.first.grid, sample_load_errors(GRID, 0.05, 2)
    plan = chain.solve(forecast, y)
    passed = {name: plan.first[name] for name in ("pg", "start_level")}
    each = [
        chain.second(renewable=y.renewable, load=y.load * torch.tensor(1 + e), **passed) for e in scenarios
    ]
    expected = plan.breakdown["generation"] + (each[0].objective + each[1].objective) / 2
    assert_close(ScenarioCost(chain, scenarios)(forecast, y), expected)
    with pytest.raises(lt.InputError, match=r"worst case.*Storage couples the hours"):
        WorstCaseCost(chain, 0.05)
    with pytest.raises(lt.InputError, match=r"Stochastic dispatch.*Storage couples the hours"):
        StochasticDispatch(grid, scenarios, horizon=4, components=chain.first.components)


def test_copies_and_other_back_ends_give_the_same_cost():
    chain, (forecast, y) = chain_for("all"), samples_for("all", 2)
    expected = chain.solve(forecast, y)
    for other in (copy.deepcopy(chain), pickle.loads(pickle.dumps(chain))):
        assert_close(
            (other(forecast, y), other.solve(forecast, y).breakdown), (expected.cost, expected.breakdown)
        )
    for backend in ("highs", "torch"):
        dispatch = lt.Dispatch(
            chain.first.grid, horizon=3, components=chain.first.components, backend=backend
        )
        assert_close(dispatch(**forecast, load=y.load).objective, expected.first.objective)


def test_equipment_out_of_service_does_nothing():
    forecast, y = samples_for("storage", 2)
    idle = CASES["all"][0].with_storage(in_service=False).with_links(in_service=False)
    assert_close(chain_on(idle, horizon=4)(forecast, y), chain_on(GRID, horizon=4)(forecast, y))


def test_inflow_and_the_first_level_can_be_given_with_the_call():
    grid, (forecast, y) = with_storage(GRID), samples_for("storage", 2)
    changed = chain_on(grid.with_storage(inflow=[0, 9], initial_level=[0, 11]), horizon=4)
    given = {"inflow": torch.tensor([0.0, 9]).expand(2, 4, 2), "initial_level": torch.tensor([0.0, 11])}
    assert_close(chain_for("storage")(forecast, y, **given), changed(forecast, y))
    with pytest.raises(lt.InputError, match=r"initial_level\[1\] is 900.*at most 80"):
        chain_for("storage")(forecast, y, initial_level=[0.0, 900])


def test_a_schedule_that_the_grid_cannot_serve_is_missed_at_a_penalty():
    grid = GRID.add_storage(bus=7, capacity=900, charge_max=900)  # bus 8 has one unit and one line
    _, y = samples_for("links", 1)
    plan = {"pg": GRID.generators.pmin, "charge": [800.0], "discharge": [0.0]}
    outcome = lt.Redispatch(grid)(**y._asdict(), **plan)
    served = GRID.branches.rating[13] + GRID.generators.pmin[4] + GRID.generators.up_max[4]
    assert outcome["missed_charge"].item() == pytest.approx(800 - served)


def test_outage_factors_give_the_flows_of_the_grid_without_the_branch():
    grid = lt.load_grid("ieee57")
    grid = grid.with_branches(shift=np.where(np.arange(len(grid.branches)) == 7, 4.0, 0))
    injection = np.random.default_rng(0).normal(size=len(grid.buses))

    def flows(network):
        return network.ptdf @ (injection + network.fixed_injection) + network.flow_shift

    outages = lt.Contingencies().outages(grid)
    before, factors = flows(grid.network), grid.network.outage_factors(outages)
    for row in range(len(grid.branches)):
        network = grid.with_branches(in_service=np.arange(len(grid.branches)) != row).network
        assert (row in outages) == (network.island.max() == 0)
        if row in outages:
            after = before + factors[:, list(outages).index(row)] * before[row]
            np.testing.assert_allclose(after, flows(network), atol=1e-9)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: [lt.Reserves(**RESERVES | {"zones": [0] * 13 + [7]})], "zone 7 has no generator"),
        (lambda: [lt.Reserves(**RESERVES | {"zones": [0, 1]})], "each of the 14 buses"),
        (lambda: [lt.Reserves(**RESERVES | {"price_up": [1, -2, 1, 1, 1]})], "price_up is -2 at position 1"),
        (lambda: [lt.Reserves(**RESERVES | {"price_down": [1, 2]})], "one for each generator: 5"),
        (lambda: [lt.Reserves(**RESERVES | {"shortfall": np.nan})], "shortfall price is nan"),
        (lambda: [lt.Reserves(**RESERVES, load_share=(10, 5))], "0.1 is 10%"),
        (lambda: [lt.Reserves(**RESERVES)] * 2, "Two parts of the model are named 'held_up'"),
        (lambda: [lt.Contingencies([2, 13])], "Branch 13, from bus 7 to bus 8, splits the grid"),
        (lambda: [lt.Contingencies([20])], "no branch 20"),
        (lambda: [lt.Contingencies([0.5])], "rows of the branch table"),
        (lambda: [lt.Contingencies(rating_factor=0)], "rating_factor must be a positive"),
        (lambda: [lt.Overload(-1)], "Overload's price is -1"),
        (lambda: [lt.Storage()], "ieee14 has no storage"),
        (lambda: [lt.Overload], "instances of lt.Component"),
        (lambda: lt.Overload(5), "takes a list"),
    ],
)
def test_a_bad_component_is_named(make, message):
    with pytest.raises(lt.InputError, match=message):
        lt.Dispatch(GRID, components=make())


def test_combinations_that_cannot_work_are_named():
    forecast, y = samples_for("reserves", 2)
    with pytest.raises(lt.InputError, match="Contingencies is about line ratings"):
        lt.UnitCommitment(GRID, False, components=[lt.Contingencies()])
    with pytest.raises(lt.InputError, match="Dispatch passes 'held_down' on, but Redispatch does not"):
        lt.DecisionChain(chain_for("reserves").first, lt.Redispatch(GRID))
    with pytest.raises(lt.InputError, match="Redispatch needs the planned 'held_down'"):
        lt.DecisionChain(lt.Dispatch(GRID), chain_for("reserves").second)
    with pytest.raises(lt.InputError, match=r"Missing input: reserve_up of shape \(2,\)"):
        chain_for("reserves")(forecast["renewable"], y)
    with pytest.raises(lt.InputError, match=r"Missing input: reserve_up of shape \(2, 2\)"):
        lt.UnitCommitment(GRID, components=CASES["reserves"][2]).solve(*y)
