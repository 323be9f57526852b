import copy

import cvxpy as cp
import numpy as np
import pytest
import torch

import lapso_torch as lt
from lapso_torch.errors import InputError, SolveError
from lapso_torch.stability import (
    Assessor,
    StableDispatch,
    StableRedispatch,
    fit_assessor,
    gscr,
    gscr_region,
    sample_near_limit,
    unstable_rates,
)
from lapso_torch.training.exact import fit_head
from tests.operations.samples import STUDY_COMMITMENT as ON
from tests.operations.samples import chain_on, random_samples

LIMIT = 2.5


@pytest.fixture(scope="module")
def grid():
    return lt.load_grid("ieee14").scale_renewables(1.4).with_generators(xd=[0.16, 0.19, 0.12, 0.10, 0.25])


@pytest.fixture(scope="module")
def criteria(grid):
    data = sample_near_limit(grid, ON, LIMIT + 0.2, points=600)
    return {
        "cuts": gscr_region(grid, ON, LIMIT),
        "linear": fit_assessor(data, LIMIT + 0.2, "constrained_logistic"),
        "convex": fit_assessor(data, LIMIT + 0.2, "input_convex", hidden=[4, 3], steps=200),
    }


def sunny_samples(grid, shape):
    forecast, y = random_samples(grid, shape)
    capacity = torch.tensor(grid.renewables.capacity)
    return (forecast + capacity) / 2, y._replace(renewable=(y.renewable + capacity) / 2)


def stable_chain(grid, criterion, commitment=ON, line_limits=False, **options):
    stages = (StableDispatch, StableRedispatch)
    built = (stage(grid, criterion, commitment, line_limits, **options) for stage in stages)
    return lt.DecisionChain(*built, reduction="none")


def test_the_region_lies_between_the_limit_and_its_tolerance(grid, criteria):
    data = sample_near_limit(grid, ON, LIMIT, points=20000, seed=1)
    allowed = criteria["cuts"].slack(data.commitment, data.renewable).min(1) >= 0
    assert LIMIT <= data.gscr[allowed].min() < LIMIT * 1.005
    assert LIMIT < data.gscr[~allowed].max() <= LIMIT * 1.005


def test_dispatch_on_the_cuts_is_bracketed_by_the_semidefinite_optimum(grid, criteria):
    forecast, load = 0.9 * grid.renewables.capacity, 0.8 * grid.loads.demand
    plain = lt.Dispatch(grid, ON, False).problem
    plain.param_dict["renewable"].value, plain.param_dict["load"].value = forecast, load
    buses = np.eye(len(grid.buses))
    admittance = grid.network.bbus + np.diag(ON / grid.generators.xd @ buses[grid.generators.bus])
    net = (forecast - plain.var_dict["curtail"]) @ buses[grid.renewables.bus] / grid.base_mva
    least, most = (
        cp.Problem(plain.objective, [*plain.constraints, admittance - limit * cp.diag(net) >> 0]).solve(
            "CLARABEL"
        )
        for limit in (LIMIT, LIMIT * 1.005)
    )
    cost = StableDispatch(grid, criteria["cuts"], ON, False)(renewable=forecast, load=load).objective
    assert plain.solve("HIGHS") + 100 < least <= cost <= most + 1e-3


@pytest.mark.parametrize("name", ["cuts", "linear", "convex"])
def test_every_criterion_stabilizes_both_stages_and_has_the_right_gradient(grid, criteria, name):
    chain = stable_chain(grid, criteria[name], line_limits=name == "linear")
    forecast, y = sunny_samples(grid, (40,))
    assert min(unstable_rates(chain_on(grid, ON, False), forecast, y, LIMIT)) > 0.2
    assert unstable_rates(chain, forecast, y, LIMIT) == (0, 0)
    assert not list(chain.parameters())
    (gradient,) = torch.autograd.grad(chain(forecast, y).sum(), forecast)
    steps = 1e-5 * torch.eye(4, dtype=torch.float64)
    differences = [(chain(forecast + step, y) - chain(forecast - step, y)) / 2e-5 for step in steps]
    torch.testing.assert_close(gradient, torch.stack(differences, 1), atol=1e-4, rtol=1e-5)
    torch.testing.assert_close(copy.deepcopy(chain)(forecast, y), chain(forecast, y))


def test_rates_count_hours_by_the_true_gscr(grid):
    forecast, y = random_samples(grid, (50,))
    y = y._replace(load=torch.tensor(grid.loads.demand))  # so much that nothing is curtailed
    expected = [float((gscr(grid, ON, output) < LIMIT).double().mean()) for output in (forecast, y.renewable)]
    assert list(unstable_rates(chain_on(grid, ON, False), forecast, y, LIMIT)) == expected


def test_hourly_and_given_commitments_are_constrained_too(grid):
    hourly = np.array([ON, [1, 1, 1, 0, 0], [1, 1, 0, 0, 0]])
    cuts = gscr_region(grid, hourly, LIMIT, tolerance=0.02)
    forecast, y = sunny_samples(grid, (10, 3))
    fixed, free = stable_chain(grid, cuts, hourly, horizon=3), stable_chain(grid, cuts, None, horizon=3)
    assert unstable_rates(fixed, forecast, y, LIMIT) == (0, 0)
    torch.testing.assert_close(free(forecast, y, commitment=hourly), fixed(forecast, y))


def test_a_limit_that_full_output_meets_changes_nothing(grid):
    cuts, (forecast, y) = gscr_region(grid, ON, 1.0), random_samples(grid, (5,))
    assert not len(cuts)
    torch.testing.assert_close(stable_chain(grid, cuts)(forecast, y), chain_on(grid, ON, False)(forecast, y))


def test_many_plants_get_searched_cuts_and_a_warning():
    grid = lt.load_grid("ieee118")
    limit = 1.3 * float(gscr(grid, grid.generators.in_service, grid.renewables.capacity))
    with pytest.warns(UserWarning, match="a little below"):
        cuts = gscr_region(grid, None, limit, tolerance=0.02)
    forecast, y = random_samples(grid, (30,))
    forecast = 1.5 * forecast
    assert unstable_rates(chain_on(grid, None, False), forecast, y, 0.98 * limit).dispatch > 0.2
    assert unstable_rates(stable_chain(grid, cuts, None), forecast, y, 0.98 * limit) == (0, 0)


def test_faults_are_named(grid):
    concave, never = Assessor(5, 4, [2]), Assessor(5, 4)
    concave.layers[1].weight.data.fill_(-1)
    never.layers[0].weight.data.fill_(1)
    for criterion, message in [(concave, "not convex"), (2.5, "gscr_region"), (Assessor(3, 4), "one grid")]:
        with pytest.raises(InputError, match=message):
            StableDispatch(grid, criterion)
    with pytest.raises(SolveError, match="stability criterion"):
        stable_chain(grid, never)(*random_samples(grid, (1,)))
    with pytest.raises(InputError, match="no unit on"):
        gscr_region(grid, [0] * 5, LIMIT)


def test_a_head_is_fitted_exactly_under_a_linear_assessor(grid, criteria):
    chain, (x, y) = stable_chain(grid, criteria["linear"]), sunny_samples(grid, (6,))
    x, model = x.detach().mean(1, keepdim=True), torch.nn.Linear(1, 4).double()
    model.load_state_dict({"weight": torch.tensor([[1.0], [0.6], [0.5], [1.5]]), "bias": torch.zeros(4)})
    fitted = fit_head(model, chain, x, y, start=model)
    assert fitted.status == "optimal"
    assert fitted.cost == pytest.approx(chain(fitted.model(x), y).mean().item())
    rivals = [chain(factor * model(x), y).mean().item() for factor in np.linspace(0.7, 1.2, 11)]
    assert chain(y.renewable, y).mean() - 1e-6 <= fitted.bound <= fitted.cost < min(rivals)
    assert fitted.cost > chain_on(grid, ON, False)(fitted.model(x), y).mean() + 100
