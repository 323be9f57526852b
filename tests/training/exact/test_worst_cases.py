import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import nn

from lapso_torch import Actuals, DecisionChain, Dispatch, ProblemLayer, Redispatch, load_grid
from lapso_torch.errors import InputError, SolveError
from lapso_torch.exact import MilpSettings
from lapso_torch.grid import assign_profiles
from lapso_torch.training import RealizedCost, Targets
from lapso_torch.training.exact import fit_head, fit_robust_head, joint_worst_case, parallel, worst_case
from tests.training.exact.small import (
    EXACT,
    ON,
    Shares,
    grid_chain,
    least_over_lines,
    orders,
    over_shares,
    sunny_hours,
    supplier_chain,
    unclamped,
)


def under(chain, forecast, y, load):
    """Dispatch plans for y's load, and redispatch meets `load`."""
    return chain(Actuals(forecast, y.load), Actuals(y.renewable, load), reduction="none")


def some_loads(y, which, error):
    """A box in which only the loads `which` vary, and its corners."""
    width = torch.zeros_like(y.load)
    width[..., which] = error * y.load[..., which]
    signs = torch.zeros(2 ** len(which), y.load.shape[-1], dtype=torch.float64)
    signs[:, which] = torch.tensor(
        list(itertools.product((-1.0, 1.0), repeat=len(which))), dtype=torch.float64
    )
    return (y.load - width, y.load + width), [y.load + sign * width for sign in signs]


@pytest.mark.parametrize(
    ("costs", "line_limits"), [("linear", False), ("linear", True), ("quadratic", False)]
)
def test_corners_and_the_program_equal_a_loop_over_the_chain(costs, line_limits):
    chain, (x, y) = grid_chain(costs, line_limits), sunny_hours(1 if line_limits else 3)
    forecast, (box, corners) = Shares()(x).detach(), some_loads(y, [0, 1, 5, 10], 0.2)
    worst = torch.stack([under(chain, forecast, y, load) for load in corners]).amax(0)
    for method in ("corners", "milp"):
        found = worst_case(chain, forecast, y, box, method=method)
        for cost in (found.cost, found.bound, under(chain, forecast, y, found.realization)):
            torch.testing.assert_close(cost, worst, rtol=1e-5, atol=0)
        torch.testing.assert_close(found.nominal, chain(forecast, y, reduction="none"))
        assert (found.assumption is not None) == (line_limits and method == "milp")


def test_hours_of_a_horizon_meet_their_own_worst_load():
    chain, (x, y) = grid_chain(horizon=2), sunny_hours(4)
    forecast, y = (
        Shares()(x).detach().view(2, 2, 4),
        Actuals(y.renewable.view(2, 2, 4), y.load.view(2, 2, 11)),
    )
    factors = torch.tensor(list(itertools.product((0.95, 1.05), repeat=2)), dtype=torch.float64)
    worst = torch.stack([under(chain, forecast, y, y.load * f[:, None]) for f in factors]).amax(0)
    found = worst_case(chain, forecast, y, 0.05)
    torch.testing.assert_close(found.cost, worst)
    assert found.realization.shape == y.load.shape


def test_programs_survive_the_trip_to_other_processes(monkeypatch):
    def far_away(jobs):
        assert jobs == 2
        return lambda tasks: [
            task(*arguments) for task, arguments, _ in pickle.loads(pickle.dumps(list(tasks)))
        ]

    chain, (x, y) = grid_chain(), sunny_hours(2)
    forecast = Shares()(x)
    monkeypatch.setattr(parallel, "Parallel", far_away)
    alone = worst_case(chain, forecast, y, 0.05).cost
    torch.testing.assert_close(worst_case(chain, forecast, y, 0.05, method="milp", jobs=2).cost, alone)
    torch.testing.assert_close(joint_worst_case(Shares(), chain, x, y, input_error=0, jobs=2).cost, alone)


def test_robust_fitting_equals_brute_force_and_beats_nominal_fitting():
    chain, (x, y) = grid_chain(), sunny_hours(5)
    options = {"clamping": "never", "start": Shares(), "settings": EXACT}
    fit = fit_robust_head(Shares(), chain, x, y, 0.07, **options)

    def worst(forecast, y):  # without line limits only the total load matters
        return torch.maximum(*(under(chain, forecast, y, y.load * factor) for factor in (0.93, 1.07)))

    assert fit.cost == pytest.approx(least_over_lines(over_shares(worst, y), x, allowed=unclamped), rel=1e-4)
    nominal = fit_head(Shares(), chain, x, y, **options).model
    assert fit.cost < worst(nominal(x), y).mean() - 1 and fit.assumption is None


def test_robust_fitting_under_congestion_finds_mixed_corners_and_equals_brute_force():
    grid = load_grid("ieee14").scale_renewables(2)
    chain, hours = DecisionChain(Dispatch(grid, ON), Redispatch(grid, ON)), assign_profiles(grid)
    y = Actuals(*(torch.tensor(part[4860:4864]) for part in (hours.renewable, hours.load)))
    x = y.renewable[:, 3:] / 153 + torch.tensor([[0.1], [-0.1], [0.05], [-0.05]])
    (box, corners), model = some_loads(y, [1, 9, 10], 0.05), nn.Linear(1, 1).double()
    nn.init.constant_(model.weight, 100), nn.init.zeros_(model.bias)
    loss = RealizedCost(chain, Targets(("solar_14",), ("solar",), (3,), (153.0,)))

    def worst(shares):
        many = Actuals(*(part.repeat(len(shares), 1) for part in y))
        forecast = torch.cat([many.renewable[:, :3], 153 * shares.reshape(-1, 1)], 1)
        costs = [under(chain, forecast, many, load.repeat(len(shares), 1)) for load in corners]
        return torch.stack(costs).amax(0).view(shares.shape).mean(1)

    fit = fit_robust_head(model, loss, x, y, box, start=model, clamping="never", settings=EXACT)
    best = least_over_lines(worst, x, allowed=unclamped)
    assert (fit.status, fit.assumption) == ("optimal", None) and fit.rounds[-1].cuts > 2 * len(x)
    assert fit.bound <= best + 1e-3 and fit.cost == pytest.approx(best, rel=1e-3)


def spread_chain():
    """Two depots' orders follow one forecast. The worst demand is high at one and low at the other."""
    forecast, order = cp.Parameter(1, name="demand"), cp.Variable(2, name="order")
    plan = cp.Problem(
        cp.Minimize(order @ [1.0, 2.0]), [cp.sum(order) == forecast, order >= 0, order <= [3, 20]]
    )
    demand, placed, extra = (cp.Parameter(n, name=k) for k, n in (("demand", 1), ("order", 2), ("load", 2)))
    rush, waste = cp.Variable(2, name="rush"), cp.Variable(2, name="waste")
    balance = placed + rush - waste == demand / 2 + extra
    recourse = cp.Problem(
        cp.Minimize(rush @ [7.0, 4.0] + waste @ [2.0, 5.0]), [balance, rush >= 0, waste >= 0]
    )
    return DecisionChain(ProblemLayer(plan), ProblemLayer(recourse), forecast="demand", decisions=["order"])


def test_bounds_move_monotonically_and_meet_at_the_brute_force_optimum():
    chain, (model, x, y), seen = spread_chain(), orders(), []
    nn.init.constant_(model.bias, 6.0)
    known, corners = (
        {"load": torch.ones(2).double()},
        torch.cartesian_prod(*[torch.tensor([0.2, 1.8]).double()] * 2),
    )
    fit = fit_robust_head(
        model,
        chain,
        x,
        y,
        0.8,
        start=model,
        bounds=(0, 20),
        known=known,
        settings=EXACT,
        on_round=seen.append,
    )
    lower, upper, cuts, _ = np.array(fit.rounds).T
    assert tuple(seen) == fit.rounds and len(seen) > 1 and lower[0] < upper[0] - 1e-2
    assert (np.diff(lower) >= 0).all() and (np.diff(upper) <= 0).all() and (np.diff(cuts) > 0).all()
    assert lower[-1] == pytest.approx(upper[-1], rel=1e-5) and fit.status == "optimal"

    def cost(forecasts):
        flat, demand = forecasts.reshape(-1, 1), y.repeat(len(forecasts), 1)
        costs = torch.stack([chain(flat, demand, load=corner, reduction="none") for corner in corners])
        return costs.amax(0).view(forecasts.shape).mean(1)

    best = least_over_lines(cost, x, biases=(-4, 8), allowed=lambda f: ((f >= 0) & (f <= 20)).all(1))
    assert fit.cost == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize(
    ("costs", "input_error", "output_error"),
    [("linear", 0.9, None), ("linear", 0.3, 0.1), ("linear", None, 0.1), ("quadratic", 0.3, None)],
)
def test_the_joint_worst_case_equals_brute_force(costs, input_error, output_error):
    chain, (x, y), model = grid_chain(costs), sunny_hours(2), Shares(1.6, -0.2)
    found = joint_worst_case(
        model, chain, x, y, input_error=input_error, output_error=output_error, error=0.05
    )
    with torch.no_grad():
        nominal, costs = model(x).clamp(min=0).minimum(model.capacity), []
        for step in torch.linspace(-1, 1, 41):
            forecast = (
                nominal * (1 + step * 0.1) if input_error is None else model(x * (1 + step * input_error))
            )
            if output_error is not None:
                forecast = forecast.clamp(0.9 * nominal, 1.1 * nominal)
            costs += [under(chain, forecast, y, y.load * factor) for factor in (0.95, 1.05)]
    for cost in (found.cost, found.bound, under(chain, found.forecast, y, found.realization)):
        torch.testing.assert_close(cost, torch.stack(costs).amax(0), rtol=1e-5, atol=0)
    assert found.assumption is None and (found.input is None) == (input_error is None)


def test_the_joint_worst_case_through_a_whole_network_finds_a_peak_inside_the_box():
    hidden, last = nn.Linear(1, 2).double(), nn.Linear(2, 1).double()
    with torch.no_grad():  # 12 − 4·|x − 5|
        hidden.weight[:, 0], hidden.bias[:] = torch.tensor([1.0, -1.0]), torch.tensor([-5.0, 5.0])
        last.weight[:], last.bias[:] = -4.0, 12.0
    chain, x, y = supplier_chain(), torch.tensor([[5.5]]).double(), torch.tensor([[4.0]]).double()
    options = {"input_error": 0.2, "output_error": None, "known": {"load": torch.ones(1)}, "error": 0.5}
    found = joint_worst_case(
        nn.Sequential(hidden, nn.ReLU(), last), chain, x, y, perturb="features", **options
    )
    assert (found.input.item(), found.forecast.item()) == (pytest.approx(5), pytest.approx(12))
    assert found.cost.item() == found.bound.item() == pytest.approx(4 + 3 * 8 + 0.5 * 7.5)


def test_without_forecast_error_the_joint_worst_case_is_the_loads():
    chain, (x, y) = grid_chain(), sunny_hours(2)
    joint = joint_worst_case(Shares(), chain, x, y, input_error=0, output_error=None)
    torch.testing.assert_close(joint.cost, worst_case(chain, Shares()(x), y, 0.05).cost)


def test_a_program_out_of_time_gives_a_real_cost_below_its_bound():
    chain, (x, y) = grid_chain(), sunny_hours(2)
    hurried = worst_case(chain, Shares()(x), y, 0.05, method="milp", settings=MilpSettings(time_limit=1e-9))
    exact = worst_case(chain, Shares()(x), y, 0.05).cost
    assert (hurried.nominal <= hurried.cost).all() and (hurried.cost <= exact + 1e-6).all()
    assert (exact <= hurried.bound + 1e-6).all()


def test_bad_boxes_are_refused_by_name():
    chain, (x, y) = grid_chain(), sunny_hours(2)
    for error, options, message in [
        (5, {}, "0.05 is ±5%"),
        ((y.load, y.load - 1), {}, "no number meets"),
        ((0, None), {}, "must be finite"),
        (0.05, {"uncertain": "pg"}, "Unknown input of the second stage 'pg'"),
        (0.05, {"method": "corner"}, "Did you mean 'corners'"),
        ((0.95, 1.05), {}, "not factors"),
        (0.05, {"jobs": 0}, "number of processes"),
    ]:
        with pytest.raises(InputError, match=message):
            worst_case(chain, Shares()(x), y, error, **options)
    with pytest.raises(SolveError, match="infinite"):
        worst_case(chain, Shares()(x), y, (-y.load, y.load))
    with pytest.raises(InputError, match="no input was found"):
        joint_worst_case(Shares(), chain, x, y, input_error=0.01, output_error=(0, np.ones(4)))
