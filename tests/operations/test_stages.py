"""`Dispatch` and `Redispatch` by themselves."""

import tracemalloc

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import lapso_torch as lt
from lapso_torch.grid import assign_profiles
from tests.operations.samples import STUDY_COMMITMENT, chain_on, random_samples


def two_buses(gencost):
    """A cheap unit at bus 1, an expensive one and 100 MW of load at bus 2, and a line of 60 MW."""
    bus = [
        [number, kind, demand, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9]
        for number, kind, demand in ((1, 3, 0), (2, 1, 100))
    ]
    gen = [[number, 0, 0, 0, 0, 1, 100, 1, 200, 0] for number in (1, 2)]
    branch = [[1, 2, 0, 0.1, 0, 60, 0, 0, 0, 0, 1, -360, 360]]
    tables = {"bus": bus, "gen": gen, "branch": branch, "gencost": gencost}
    return lt.load_grid(
        {"version": "2", "baseMVA": 100.0} | {k: np.array(v, dtype=float) for k, v in tables.items()}
    )


@pytest.mark.parametrize("backend", ["active_set", "highs", "torch"])
def test_prices_and_flows_of_a_congested_line_and_their_gradients(backend):
    dp = lt.Dispatch(two_buses([[2, 0, 0, 3, 0.01, 10, 0], [2, 0, 0, 3, 0.1, 30, 0]]), backend=backend)
    load = torch.tensor([[40.0], [100.0]], requires_grad=True)
    solution = dp(load=load)
    assert_close(solution.prices, torch.tensor([[10.8, 10.8], [11.2, 38.0]]))
    assert_close(solution.flows, torch.tensor([[40.0], [60.0]]))
    outputs = solution.prices[:, 0], solution.prices[:, 1], solution.flows, solution.objective
    slopes = [torch.autograd.grad(output.sum(), load, retain_graph=True)[0][:, 0] for output in outputs]
    assert_close(torch.stack(slopes), torch.tensor([[0.02, 0], [0.02, 0.2], [1, 0], [10.8, 38]]))


def test_without_line_limits_there_is_one_price_and_the_flow_is_still_given():
    solution = lt.Dispatch(two_buses([[2, 0, 0, 2, 10, 0], [2, 0, 0, 2, 30, 0]]), line_limits=False)()
    assert (solution.prices.tolist(), solution.flows.tolist()) == ([10, 10], [pytest.approx(100)])


def test_piecewise_linear_costs_in_both_stages():
    # The first unit costs 10 up to 30 MW and 20 above; the second costs 25.
    grid = two_buses([[1, 0, 0, 3, 0, 0, 30, 300, 200, 3700], [1, 0, 0, 2, 0, 0, 200, 5000, 0, 0]])
    grid = grid.with_generators(c_up=2, c_down=1, up_max=100, down_max=100)
    plan = lt.Dispatch(grid)(load=[[20.0], [50.0], [100.0]])
    assert_close(plan.objective, plan.objective.new_tensor([200, 700, 1900]))
    pg = torch.tensor([20.0, 0], dtype=torch.float64, requires_grad=True)
    mended = lt.Redispatch(grid)(load=[50.0], pg=pg)
    mended.objective.backward()
    assert mended.objective.item() == pytest.approx(500 + 2 * 30)
    assert pg.grad[0].item() == pytest.approx(-12)


def test_ramps_hold_over_a_horizon_and_from_a_given_start(ieee14):
    forecast, y = random_samples(ieee14, (5, 24))
    dp, initial = lt.Dispatch(ieee14, horizon=24), torch.tensor([20.0, 20, 20, 0, 20])
    free, started = (
        dp(renewable=forecast, load=y.load, **extra)["pg"] for extra in ({}, {"initial": initial})
    )
    units = ieee14.generators
    steps = free.diff(dim=1).detach().numpy()
    assert (steps.max((0, 1)) <= units.ramp_up + 1e-9).all() and (-steps <= units.ramp_down + 1e-9).all()
    assert steps[..., 0].max() == pytest.approx(units.ramp_up[0])
    assert free[:, 0, 1].max() > 55 == pytest.approx(started[:, 0, 1].max().item())
    assert started[:, 0, 3].max().item() == pytest.approx(units.startup_ramp[3])


@pytest.mark.parametrize("hours", [1, 3])
def test_a_commitment_given_with_the_call_acts_as_a_fixed_one(ieee14, hours):
    shape = (2, hours) if hours > 1 else (2,)
    forecast, y = random_samples(ieee14, shape)
    on = torch.ones(*shape, 5)
    on[0, ..., 2] = 0
    on.view(2, hours, 5)[1, -1, 3:] = 0
    cost = chain_on(ieee14, horizon=hours)(forecast, y, commitment=on)
    for i in range(2):
        assert_close(cost[i], chain_on(ieee14, on[i], horizon=hours)(forecast, y)[i])


def test_a_relaxed_commitment_is_differentiable(ieee14):
    forecast, y = random_samples(ieee14, (4,))
    chain, on = chain_on(ieee14), torch.linspace(0.5, 0.9, 5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda on: chain(forecast.detach(), y, commitment=on), on)


def test_a_plan_rounded_to_float32_is_still_within_its_limits(ieee14):
    grid = ieee14.with_generators(
        pmin=[16.3, 14.1, 10.7, 12.9, 15.1], pmax=[160.1, 140.3, 100.1, 120.7, 150.9]
    )
    forecast, y = random_samples(grid, (20,))
    chain = chain_on(grid)
    plan = chain.first(renewable=forecast.float(), load=y.load.float())
    mended = chain.second(renewable=y.renewable.float(), load=y.load.float(), pg=plan["pg"])
    assert_close(mended.objective, chain.solve(forecast, y).second.objective.float(), rtol=1e-4, atol=1e-2)


def test_a_stage_is_its_problem_in_a_plain_layer(ieee14):
    forecast, y = random_samples(ieee14, (6,))
    dp = lt.Dispatch(ieee14, STUDY_COMMITMENT)
    inputs = {"renewable": forecast, "load": y.load}
    assert torch.equal(lt.ProblemLayer(dp.problem)(**inputs)["pg"], dp(**inputs)["pg"])


def test_a_failed_hour_is_named_and_masks_its_whole_day(ieee14):
    _, y = random_samples(ieee14, (2, 3))
    inputs = {"renewable": y.renewable, "load": y.load, "pg": torch.full((2, 3, 5), 20.0).double()}
    inputs["pg"][1, 2, 0] = 1
    with pytest.raises(
        lt.LapsoError, match=r"Redispatch: sample 1, hour 2 is infeasible.*pg must lie within"
    ):
        lt.Redispatch(ieee14, horizon=3)(**inputs)
    solution = lt.Redispatch(ieee14, horizon=3, on_failure="mask")(**inputs)
    assert solution.status == (lt.Status.OPTIMAL, lt.Status.INFEASIBLE)
    assert solution["up"][1].isnan().all() and solution["up"][0].isfinite().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"commitment": [1, 0]}, "5 generators"),
        ({"commitment": [1, 1, 0.5, 0, 1]}, "0 and 1"),
        ({"horizon": 0}, "at least 1"),
    ],
)
def test_bad_settings_are_refused(ieee14, options, message):
    with pytest.raises(lt.LapsoError, match=message):
        lt.Dispatch(ieee14, **options)


def test_at_118_buses_and_24_hours_memory_follows_the_nonzeros():
    grid = lt.load_grid("ieee118")
    forecast, y = random_samples(grid, (2, 24))
    tracemalloc.start()
    chain = chain_on(grid, horizon=24)
    form = chain.first._compiled.form
    assert chain.first.backend == "active_set"
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * form.n_rows * form.n_variables / 5  # a dense matrix would take 1.7 GB
    chain(forecast, y).sum().backward()
    assert forecast.grad.isfinite().all() and forecast.grad.abs().sum() > 0


def test_the_library_solvers_take_a_dispatch_on_which_clarabel_cycles():
    grid = lt.load_grid("rts_gmlc", costs="quadratic")
    year = assign_profiles(grid)
    inputs = {"renewable": year.renewable[2540], "load": year.load[2540]}
    assert_close(*(lt.Dispatch(grid, backend=name)(**inputs).objective for name in ("highs", "active_set")))


@pytest.mark.parametrize("misplaced", [24, "false", None, STUDY_COMMITMENT])
def test_another_argument_is_not_taken_for_line_limits(ieee14, misplaced):
    with pytest.raises(lt.LapsoError, match="line_limits must be True or False"):
        lt.Dispatch(ieee14, None, misplaced)
    with pytest.raises(lt.LapsoError, match="line_limits must be True or False"):
        lt.UnitCommitment(ieee14, misplaced)
