import copy

import numpy as np
import pytest
import torch

import lapso_torch as lt
from lapso_torch.errors import InputError
from lapso_torch.exact import MilpSettings
from lapso_torch.exact.milp.solve import solve_relaxation
from lapso_torch.grid import assign_profiles
from lapso_torch.operations import CommitmentChain, InitialState, UnitCommitment
from tests.operations.samples import random_samples

EXACT = MilpSettings(gap=0)


@pytest.fixture(scope="module")
def uc(ieee14):
    initial = InitialState([1, 1, 0, 0, 1], output=[80, 100, 0, 0, 40])
    return UnitCommitment(ieee14, False, reserve=0.1, min_times=True, initial=initial)


def day_cost(uc, forecast, actual, load):
    return uc.realized_cost(uc.solve(forecast, load, EXACT), actual)


def relaxed_cost(uc, forecast, actual, load):
    day = uc.formulate(forecast, load)
    solve_relaxation(day.problem, EXACT)
    on, pg = day.on.value.clip(0, 1), day.variables["pg"].value
    redispatch = lt.Redispatch(uc.grid, None, False)(renewable=actual, load=load, pg=pg, commitment=on)
    return day.commitment_cost.value + (pg @ uc.grid.generators.c1).sum() + redispatch.objective.sum().item()


@pytest.mark.parametrize(("gradient", "differentiated"), [("fixed", day_cost), ("relaxed", relaxed_cost)])
def test_the_cost_is_the_milps_and_the_gradient_the_one_asked_for(uc, gradient, differentiated):
    chain = CommitmentChain(uc, 3, gradient=gradient, settings=EXACT, reduction="none")
    forecast, y = random_samples(uc.grid, (2, 3))
    cost = chain(forecast, y)
    (slopes,) = torch.autograd.grad(cost.sum(), forecast)
    step = 1e-3 * np.random.default_rng(0).uniform(size=(3, 4))
    for paid, slope, guess, *day in zip(cost, slopes.numpy(), forecast.detach().numpy(), *y, strict=True):
        assert paid.item() == pytest.approx(day_cost(uc, guess, *day))
        difference = differentiated(uc, guess + step, *day) - differentiated(uc, guess - step, *day)
        assert abs(difference) > 1e-3
        assert 2 * (slope * step).sum() == pytest.approx(difference, rel=1e-4)


def test_a_relaxed_plan_needs_no_redispatch_at_night(ieee14):
    chain = CommitmentChain(UnitCommitment(ieee14, False), 24, gradient="relaxed")
    hours = assign_profiles(ieee14)
    y = lt.Actuals(torch.tensor(hours.renewable[:24]), torch.tensor(hours.load[:24]))
    forecast = torch.tensor(hours.day_ahead[:24], requires_grad=True)
    (slopes,) = torch.autograd.grad(chain(forecast, y), forecast)
    assert slopes.isfinite().all()
    assert slopes[12].all()


def test_the_relaxed_chain_equals_highs_relaxation_with_its_units_running(uc):
    def expected(forecast, actual, load):
        day, units = uc.formulate(forecast, load), uc.grid.generators
        solve_relaxation(day.problem, EXACT)
        pg, fractional = day.variables["pg"].value.clip(0), day.on.value
        on = np.minimum(pg / units.pmin, 1)
        assert (on - fractional).max() > 0.1
        redispatch = lt.Redispatch(uc.grid, None, False)(renewable=actual, load=load, pg=pg, commitment=on)
        planned = day.commitment_cost.value + ((on - fractional) @ units.no_load + pg @ units.c1).sum()
        return planned + redispatch.objective.sum().item()

    forecast, y = random_samples(uc.grid, (3,))
    cost = CommitmentChain(uc, 3).relaxed()(forecast, y)
    (slope,) = torch.autograd.grad(cost, forecast)
    point, step = forecast.detach().numpy(), 1e-3 * np.random.default_rng(0).uniform(size=(3, 4))
    assert cost.item() == pytest.approx(expected(point, *y))
    difference = expected(point + step, *y) - expected(point - step, *y)
    assert abs(difference) > 1e-3 and 2 * (slope.numpy() * step).sum() == pytest.approx(difference, rel=1e-4)


def test_full_relaxed_days_stay_on_the_compiled_solver_and_near_the_real_cost(ieee14):
    chain, hours = CommitmentChain(UnitCommitment(ieee14, False)), assign_profiles(ieee14)
    rows = 24 * np.array([20, 110, 200])[:, None] + np.arange(24)
    forecast, *y = (torch.tensor(part[rows]) for part in (0.8 * hours.day_ahead, hours.renewable, hours.load))
    relaxed = chain.relaxed()
    assert relaxed(forecast, lt.Actuals(*y)).item() == pytest.approx(
        chain(forecast, lt.Actuals(*y)).item(), rel=0.05
    )
    (day,) = relaxed._days.values()
    assert day.relaxed._compiled.backend(torch.device("cpu")).handed_on == 0


def test_it_is_called_as_a_decision_chain_is(uc):
    chain, (forecast, y) = CommitmentChain(uc, 2), random_samples(uc.grid, (2,))
    expected = chain(torch.tensor(uc.grid.renewables.capacity).expand(1, 2, 4), y)
    assert expected.shape == ()
    torch.testing.assert_close(copy.deepcopy(chain)(1e3 + forecast, y.renewable, load=y.load), expected)
    assert chain(forecast.float(), y.renewable.float()).dtype == torch.float32
    for arguments, message in [((forecast[:1], y), "Expected"), ((forecast * torch.inf, y), "finite")]:
        with pytest.raises(InputError, match=message):
            chain(*arguments)
    for options, message in [({"horizon": 1}, "at least 2"), ({"gradient": "relax"}, "Did you mean")]:
        with pytest.raises(InputError, match=message):
            CommitmentChain(uc, **options)


def test_a_day_that_a_limit_stopped_is_not_priced_in_silence(ieee14):
    first_found = MilpSettings(gap=0, options={"mip_max_improving_sols": 1})
    forecast, y = random_samples(ieee14, (1, 6))
    with pytest.warns(UserWarning, match="stopped short of its gap"):
        assert CommitmentChain(UnitCommitment(ieee14), 6, settings=first_found)(forecast, y).isfinite()
