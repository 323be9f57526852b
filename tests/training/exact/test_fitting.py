import copy
import dataclasses
import warnings
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import prune

from lapso_torch import Actuals, DecisionChain, Dispatch, ProblemLayer, Redispatch, load_grid
from lapso_torch.errors import InputError
from lapso_torch.exact import MilpSettings
from lapso_torch.training import MLPForecaster, RealizedCost, Targets
from lapso_torch.training.exact import TieWarning, certify_head, fit_head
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

EXTRA = {"load": torch.ones(1, dtype=torch.float64)}


@pytest.mark.parametrize(("costs", "seed"), [("linear", 0), ("linear", 1), ("quadratic", 2)])
def test_the_papers_problem_equals_brute_force(costs, seed):
    if costs == "quadratic":
        pytest.importorskip("pyscipopt")
    chain, (x, y), model = grid_chain(costs), sunny_hours(6 if costs == "linear" else 4, seed), Shares()
    fit = fit_head(model, chain, x, y, clamping="never", start=model, settings=EXACT)
    best = least_over_lines(over_shares(partial(chain, reduction="none"), y), x, allowed=unclamped)
    assert fit.bound <= best + 1e-3 and fit.cost == pytest.approx(best, rel=1e-4)
    assert (fit.status, fit.assumption, fit.tie_cost) == ("optimal", None, 0) and fit.cost < fit.start_cost
    assert chain(fit.model(x), y).item() == pytest.approx(fit.cost, rel=1e-12)
    assert model.head.weight.eq(1).all()


def test_a_clamp_that_acts_anywhere_equals_brute_force_and_beats_narrower_searches():
    grid = load_grid("ieee14")
    loss = RealizedCost(grid_chain(), Targets(("solar_14",), ("solar",), (3,), (76.5,)))
    x = torch.linspace(0, 1, 6, dtype=torch.float64)[:, None]
    sun = torch.tensor([0.02, 0.01, 0.2, 0.75, 0.97, 0.99], dtype=torch.float64)[:, None]
    y = Actuals(
        sun * torch.tensor(grid.renewables.capacity), torch.tensor(0.6 * grid.loads.demand).expand(6, -1)
    )
    model = nn.Linear(1, 1).double()
    nn.init.constant_(model.weight, 50), nn.init.constant_(model.bias, 5)

    def cost(shares):
        repeated = Actuals(*(part.repeat(len(shares), 1) for part in y))
        return loss(76.5 * shares.reshape(-1, 1), repeated).view(shares.shape).mean(1)

    fit = partial(fit_head, model, loss, x, y, start=model, settings=EXACT)
    fits = {clamping: fit(clamping=clamping) for clamping in ("anywhere", "start", None)}
    best = least_over_lines(cost, x, (0, 5), (-3, 1))
    assert best * 0.999 < fits["anywhere"].cost < best + 1e-3
    assert fits["anywhere"].cost < fits["start"].cost - 10
    assert fits["anywhere"].model(x).min() < 0 and "clamped where the start is" in fits["start"].scope
    assert fits[None].status == "optimal" and fits[None].bound == pytest.approx(
        fits["anywhere"].cost, rel=1e-4
    )
    pulled = fit(pull=0.1), fit(pull=0.1, clamping="anywhere")
    assert pulled[0].status == "optimal" and pulled[0].bound == pytest.approx(pulled[1].bound, rel=1e-4)


def test_the_search_leaves_the_starts_clamp_pattern_and_the_certificate_covers_every_head():
    grid, chain = load_grid("ieee14"), grid_chain()
    torch.manual_seed(0)
    sun, busy = 0.2 + 0.6 * torch.rand(2, 8, 1, dtype=torch.float64)
    y = Actuals(sun * torch.tensor(grid.renewables.capacity), busy * torch.tensor(grid.loads.demand))
    x = sun + 0.1 * torch.randn_like(sun)
    narrow = fit_head(Shares(), chain, x, y, start=Shares(), clamping="start")
    assert narrow.status == "optimal" and narrow.cost == pytest.approx(321.73, abs=0.01)

    certificate = certify_head(narrow.model, chain, x, y)
    best = certificate.best
    assert chain(best.model(x), y).item() == pytest.approx(best.cost) and best.cost < 293
    assert certificate.scoped_gap < 1e-3 and certificate.gap >= 1 - best.cost / narrow.cost > 0.089
    assert best.status == "best_found" and certificate.floor <= best.bound < 289.89 and best.scoped_gap < 1e-3


def test_limits_that_the_search_set_itself_do_not_narrow_the_bound():
    """Orders far above the demand are paid a premium, beyond the limits that the data suggest."""
    forecast, order = cp.Parameter(1, name="demand"), cp.Variable(1, name="order")
    plan = cp.Problem(cp.Minimize(cp.sum(order)), [order >= forecast, order >= 0])
    demand, placed, sold = cp.Parameter(1, name="demand"), cp.Parameter(1, name="order"), cp.Variable(1)
    sell = cp.Problem(cp.Minimize(-cp.sum(sold)), [sold <= placed, sold <= 1000 + demand, sold >= 0])
    chain = DecisionChain(ProblemLayer(plan), ProblemLayer(sell), forecast="demand", decisions=["order"])
    model, x, y = orders(4)
    fit = fit_head(model, chain, x, y, start=model)
    assert fit.status == "best_found" and fit.bound <= chain(x + 2000, y).item() + 1e-6 < fit.scoped_bound


def network_and_day():
    x, y = sunny_hours(16, seed=3)
    night = torch.arange(16)[:, None] < 5
    x, y = torch.cat([x * ~night, y.load[:, :1] / 40], 1).float(), Actuals(y.renewable * ~night, y.load)
    torch.manual_seed(0)
    return MLPForecaster(2, 4, (6, 3)).fit_scaling(x, y.renewable), x, y


@pytest.mark.parametrize("weights", ["full", "diagonal"])
def test_the_exact_head_is_never_costlier_than_sgds_and_the_certificate_holds(weights):
    chain, (model, x, y) = grid_chain(), network_and_day()
    fit = fit_head(model, chain, x, y, weights=weights, clamping="start", settings=MilpSettings(gap=1e-4))
    sgd = chain(fit.start(x), y).item()
    assert fit.bound <= fit.cost <= sgd < chain(model(x), y) and fit.gap <= 1.3e-4
    assert isinstance(fit.model, MLPForecaster) and fit.model.head.weight.dtype is torch.float32
    assert torch.equal(fit.model.embed(x), model.embed(x))
    if weights == "diagonal":
        rows = torch.stack([fit.model.head.weight, model.head.weight], 1)
        assert (torch.linalg.matrix_rank(rows, rtol=1e-5) == 1).all()

    certificate = certify_head(fit.start, chain, x, y, weights=weights, clamping="start")
    assert certificate.cost == pytest.approx(sgd) and certificate.assumption is None
    assert certificate.gap == certificate.scoped_gap <= (sgd - fit.cost) / sgd + 1.1e-3
    assert certificate.floor == pytest.approx(chain(y.renewable, y).item(), rel=1e-3)


@pytest.mark.parametrize("norm", [1, 2])
def test_the_pull_equals_brute_force(norm):
    if norm == 2:
        pytest.importorskip("pyscipopt")
    chain, (model, x, y) = supplier_chain(), orders()

    def cost(forecasts):
        weight = (forecasts[:, 0] - forecasts[:, 1]) / (x[0] - x[1])
        penalty = (weight - 1).abs() ** norm + (forecasts[:, 0] - weight * x[0]).abs() ** norm
        paid = chain(forecasts.reshape(-1, 1), y.repeat(len(forecasts), 1), reduction="none", **EXTRA)
        return paid.view(forecasts.shape).mean(1) + 0.5 * penalty

    fit = fit_head(model, chain, x, y, pull=0.5, pull_norm=norm, start=model, known=EXTRA, settings=EXACT)
    best = least_over_lines(cost, x, biases=(-4, 4), allowed=lambda f: ((f >= 0) & (f <= 24)).all(1))
    assert fit.penalty > 0 and fit.cost + fit.penalty == pytest.approx(best, rel=1e-4)


COSTS = {
    "the second objective": None,
    "both objectives": lambda first, second: 0.5 * first.objective + second.objective + 2,
    "a quadratic in the plan": lambda first, second: 0.2 * first["order"].square().sum(-1) + second.objective,
    "against the second stage": lambda first, second: (
        first.objective
        + 9 * second["rush"].sum(-1)
        + second["cancel"] @ torch.tensor([0.0, 4.0], dtype=torch.float64)
    ),
}


@pytest.mark.parametrize("name", COSTS)
def test_a_users_own_chain_equals_brute_force(name):
    if "quadratic" in name:
        pytest.importorskip("pyscipopt")
    chain, (model, x, y) = supplier_chain(cost=COSTS[name]), orders()

    def cost(forecasts):
        paid = chain(forecasts.reshape(-1, 1), y.repeat(len(forecasts), 1), reduction="none", **EXTRA)
        return paid.view(forecasts.shape).mean(1)

    fit = fit_head(model, chain, x, y, start=model, bounds=(0, 15), known=EXTRA, settings=EXACT)
    best = least_over_lines(cost, x, biases=(-4, 8), allowed=lambda f: ((f >= 0) & (f <= 15)).all(1))
    assert fit.cost == pytest.approx(best, rel=1e-4) and fit.assumption is None and "0 to 15" in fit.scope


def test_sgd_steps_back_from_forecasts_that_the_chain_cannot_serve():
    chain, (model, x, y) = supplier_chain(), orders()
    with torch.inference_mode():  # no demand at all, so the best forecast is the lowest that is feasible
        fit = fit_head(model, chain, x, 0 * y, known={"load": torch.zeros(1)})
    assert fit.cost == pytest.approx(0, abs=1e-4) and fit.start_cost < chain(x, 0 * y, load=torch.zeros(1))


def test_piecewise_linear_costs_equal_brute_force():
    grid, (x, y) = load_grid("ieee14"), sunny_hours(4)
    curve = type(grid.segments)(np.array([1, 1]), np.array([1.0, 4.0]), np.array([0.0, -300.0]))
    grid = dataclasses.replace(grid.with_generators(c1=grid.generators.c1 * [1, 0, 1, 1, 1]), segments=curve)
    chain = DecisionChain(Dispatch(grid, ON, False), Redispatch(grid, ON, False))
    fit = fit_head(Shares(), chain, x, y, clamping="never", start=Shares(), settings=EXACT)
    best = least_over_lines(over_shares(partial(chain, reduction="none"), y), x, allowed=unclamped)
    assert best * 0.999 < fit.cost < best + 1e-3 and fit.assumption is None


def test_a_cost_that_ties_leave_open_is_reported():
    # The first stage is indifferent between the suppliers; the second charges the one it takes first more.
    expensive_first = torch.tensor([5.0, 0.0], dtype=torch.float64)
    model, x, y = orders()
    fits = []
    for prices in (expensive_first, expensive_first.flip(0)):
        chain = supplier_chain(1.0, cost=lambda a, b, prices=prices: a["order"] @ prices + b.objective)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = fit_head(model, chain, x, y, start=model, bounds=(0, 15), known=EXTRA, settings=EXACT)
        assert (
            (fit.tie_cost > 0)
            == any(w.category is TieWarning for w in caught)
            == (fit.status == "best_found")
        )
        assert chain(fit.model(x), y, **EXTRA).item() == pytest.approx(fit.cost)
        fits.append(fit)
    assert max(fit.tie_cost for fit in fits) > 1


def test_with_line_limits_the_fit_is_proved_and_equals_brute_force():
    chain, (x, y) = grid_chain(line_limits=True), sunny_hours(6)
    y = Actuals(y.renewable, 1.15 * y.load)
    loss, model = (
        RealizedCost(chain, Targets(("solar_14",), ("solar",), (3,), (76.5,))),
        nn.Linear(1, 1).double(),
    )
    nn.init.constant_(model.weight, 76.5), nn.init.zeros_(model.bias)

    def cost(shares):
        repeated = Actuals(*(part.repeat(len(shares), 1) for part in y))
        return loss(76.5 * shares.reshape(-1, 1), repeated).view(shares.shape).mean(1)

    fit = fit_head(model, loss, x, y, start=model, clamping="never", settings=EXACT)
    best = least_over_lines(cost, x, allowed=unclamped)
    assert (fit.status, fit.assumption) == ("optimal", None) and fit.cost < fit.start_cost - 1
    assert fit.bound <= best + 1e-3 and fit.cost == pytest.approx(best, rel=1e-4)
    assert chain(y.renewable, y) > grid_chain()(y.renewable, y) + 10  # the lines do bind


def test_bounds_that_are_only_guessed_are_said_to_be():
    chain, (x, y) = grid_chain(line_limits=True), sunny_hours(1)
    loss, model = RealizedCost(chain, Targets.of(load_grid("ieee14"), "load")), nn.Linear(1, 11).double()
    model.weight.data, model.bias.data = 0 * model.weight.data, y.load[0]  # too many outputs for regions
    fit = fit_head(model, loss, x, y, start=model, clamping="start")
    assert "guessed bounds on multipliers" in fit.assumption and fit.condition == fit.assumption
    assert fit.cost == pytest.approx(chain(y.renewable, y).item(), rel=1e-3)


def test_one_m_gives_the_same_head_and_a_small_one_says_so():
    chain, (x, y) = grid_chain(), sunny_hours(3)
    fit = partial(fit_head, Shares(), chain, x, y, start=Shares(), clamping="start", settings=EXACT)
    derived, large, small = fit(), fit(M=2000), fit(M=5)
    assert large.cost == pytest.approx(derived.cost, rel=1e-5) and large.assumption is None
    assert derived.binaries < large.binaries / 5
    assert "M = 5" in small.assumption and small.status == "best_found" and small.bound == -np.inf


def test_a_horizon_and_a_forecast_of_load():
    grid, chain, (x, y) = load_grid("ieee14"), grid_chain(horizon=2), sunny_hours(2)
    x, y = x[None], Actuals(y.renewable[None], y.load[:1].expand(2, -1)[None])
    fit = fit_head(Shares(), chain, x, y, start=Shares(), settings=EXACT)
    assert fit.cost == pytest.approx(chain(y.renewable, y).item(), rel=1e-5)

    loss, (_, y) = RealizedCost(grid_chain(), Targets.of(grid, "load")), sunny_hours(3)
    model = nn.Linear(1, 11, bias=False).double()
    nn.init.ones_(model.weight)
    fit = fit_head(model, loss, y.load[:, :1], y, start=model, settings=EXACT)
    assert fit.cost == pytest.approx(grid_chain()(y.renewable, y).item(), rel=1e-5)


def test_a_time_limit_returns_at_least_the_start():
    chain, (x, y) = grid_chain(), sunny_hours(4)
    fit = fit_head(Shares(), chain, x, y, start=Shares(), settings=MilpSettings(time_limit=1e-6))
    assert fit.bound <= fit.cost <= fit.start_cost and (fit.status == "optimal") == (fit.gap <= 1.3e-4)


def test_a_solver_stopped_at_once_claims_no_bound_even_where_costs_are_negative():
    chain, (model, x, y) = supplier_chain(cost=lambda first, second: second.objective - 100), orders()
    fit = fit_head(model, chain, x, y, start=model, known=EXTRA, settings=MilpSettings(time_limit=1e-6))
    assert fit.bound <= fit_head(model, chain, x, y, start=model, known=EXTRA).cost + 1e-6


def test_what_cannot_be_fitted_is_refused_by_name():
    chain, (x, y), model = grid_chain(), sunny_hours(3), Shares()
    other = copy.deepcopy(model)
    other.capacity *= 2
    for arguments, options, message in [
        ((model, nn.MSELoss(), x, y), {}, "not MSELoss"),
        ((nn.ReLU(), chain, x, y), {}, "has none"),
        ((nn.Sequential(model, nn.Softplus()), chain, x, y), {}, "Remove any activation"),
        ((model, chain, x.float(), y), {}, "cannot run on x"),
        ((model, chain, x * np.nan, y), {}, "NaN"),
        ((model, chain, x[:2], y), {}, "batch sizes differ"),
        ((model, chain, x[:1], y), {}, "as long as y's"),
        ((model, chain, x, y), {"weights": "diag"}, "Did you mean 'diagonal'"),
        ((model, chain, x, y), {"pull": -1}, "0 or more"),
        ((model, chain, x, y), {"start": other}, "not among the heads"),
        ((model, chain, x, y), {"start": model, "clamping": "no"}, "Unknown clamping"),
    ]:
        with pytest.raises(InputError, match=message):
            fit_head(*arguments, **options)
    for cost, message in [
        (lambda first, second: second.objective.abs(), "not of that form"),
        (lambda first, second: second.objective + first.dual(0).sum(-1), "uses duals"),
        (lambda first, second: second.objective - first["order"].square().sum(-1), "not convex"),
    ]:
        with pytest.raises(InputError, match=message):
            fit_head(orders()[0], supplier_chain(cost=cost), *orders()[1:], known=EXTRA)
    grid = load_grid("ieee14")
    mixed = DecisionChain(Dispatch(grid.with_generators(c1=np.arange(5.0) + 1)), Redispatch(grid))
    with pytest.raises(InputError, match="same grid"):
        fit_head(model, mixed, x, y)


def test_the_head_is_the_layer_that_runs_last():
    class HeadFirst(Shares):
        def __init__(self):
            super().__init__()
            self.body = nn.Linear(1, 1).double()
            nn.init.ones_(self.body.weight), nn.init.zeros_(self.body.bias)

        def forward(self, x):
            return super().forward(self.body(x))

    x, y = sunny_hours(4)
    fits = [
        fit_head(model, grid_chain(), x, y, start=model, settings=EXACT) for model in (HeadFirst(), Shares())
    ]
    assert fits[0].cost == pytest.approx(fits[1].cost, rel=1e-5)
    assert fits[0].model.body.weight.item() == 1


def test_options_for_highs_do_not_reach_its_stand_in():
    pytest.importorskip("pyscipopt")
    settings, model = MilpSettings(options={"mip_heuristic_effort": 0.1}), Shares()
    fit = fit_head(
        model, grid_chain(), *sunny_hours(2), start=model, pull=1.0, pull_norm=2, settings=settings
    )
    assert fit.status == "optimal"


def test_a_chain_in_the_models_place_is_named():
    with pytest.raises(InputError, match="The model comes first"):
        fit_head(grid_chain(), Shares(), *sunny_hours(2))


def test_a_pruned_body_is_kept_and_a_pruned_head_is_refused():
    chain, (head, x, y) = supplier_chain(), orders()
    model = nn.Sequential(copy.deepcopy(head), head)
    prune.identity(model[0], "weight")
    fits = [fit_head(each, chain, x, y, start=each, known=EXTRA, settings=EXACT) for each in (model, head)]
    assert fits[0].cost == pytest.approx(fits[1].cost, rel=1e-5) and fits[0].status == "optimal"
    prune.identity(head, "weight")
    with pytest.raises(InputError, match="pruned or reparametrized"):
        fit_head(model, chain, x, y, known=EXTRA)
