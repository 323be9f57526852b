import itertools

import cvxpy as cp
import numpy as np
import pytest

from lapso_torch.errors import InputError
from lapso_torch.exact import MilpError, MilpSettings, MilpStatus
from lapso_torch.exact.milp import outer, search
from lapso_torch.grid import assign_profiles, load_grid
from lapso_torch.operations import Dispatch, UnitCommitment
from lapso_torch.stability import exact_schedule, gscr, gscr_cuts, repair_schedule, solve_with_gscr
from tests.stability.cases import EXACT, GRID, LIMIT, split_grid, spring_hours

UC = UnitCommitment(GRID)


def semidefinite(grid, on, output, limit):
    """The criterion on the whole bus matrix, with no reduction and no cuts."""
    buses = np.eye(len(grid.buses))
    diagonal = cp.multiply(on, 1 / grid.generators.xd) @ buses[grid.generators.bus]
    diagonal -= limit * output @ buses[grid.renewables.bus] / grid.base_mva
    return grid.network.bbus.toarray() + cp.diag(diagonal) >> 0


@pytest.mark.parametrize("limit", [LIMIT, 4.0])  # at 4 even all units together need curtailment
def test_it_is_the_best_semidefinite_optimum_over_all_commitments(limit):
    renewable, load = spring_hours(11)
    units, plan = GRID.generators, Dispatch(GRID)._formulate(["commitment"]).problem()
    on = plan.param_dict["commitment"]
    plan.param_dict["renewable"].value, plan.param_dict["load"].value = renewable[0], load[0]
    stable = semidefinite(GRID, on, renewable[0] - plan.var_dict["curtail"], limit)
    problem, costs = cp.Problem(plan.objective, [*plan.constraints, stable]), []
    for on.value in np.array(list(itertools.product((0, 1), repeat=5)))[1:]:
        costs.append(problem.solve("CLARABEL") + on.value @ units.no_load + (1 - on.value) @ units.shutdown)
    schedule = exact_schedule(UC, renewable, load, limit, EXACT)
    assert schedule.cost == pytest.approx(min(costs), rel=1e-4)
    assert gscr(GRID, schedule.on, schedule.net_renewable) >= limit
    assert (schedule.report.status, schedule.report.binaries) == (MilpStatus.OPTIMAL, 15)


@pytest.mark.parametrize("grid", [GRID, split_grid()])
def test_any_problem_with_a_relaxed_commitment(grid):
    on, output = cp.Variable(5, bounds=[0, 1]), cp.Variable(4, nonneg=True)
    problem = cp.Problem(cp.Maximize(output @ [1, 1.3, 1.4, 1.5]), [cp.sum(on) == 1.5])
    expected = cp.Problem(problem.objective, [*problem.constraints, semidefinite(grid, on, output, LIMIT)])
    expected.solve("CLARABEL")
    report = solve_with_gscr(problem, grid, on, output, LIMIT, MilpSettings(gap=3e-3))
    assert report.objective <= expected.value <= report.bound <= 1.003 * report.objective
    assert gscr(grid, on.value, output.value) >= LIMIT


def test_cuts_apply_to_every_hour_of_a_parametric_problem():
    on, capacity = np.array([0, 1, 0, 0, 0]), GRID.renewables.capacity
    share, forecast = cp.Variable((2, 1)), cp.Parameter((1, 4), value=capacity[None])
    constraints = gscr_cuts(GRID, on, capacity, LIMIT).constraints(on, share @ forecast)
    problem = cp.Problem(cp.Maximize(cp.sum(share)), constraints)
    assert problem.is_dpp()
    assert problem.solve("HIGHS") == pytest.approx(2 * gscr(GRID, on, capacity) / LIMIT)


def test_a_search_cut_short_still_returns_a_stable_schedule(monkeypatch):
    monkeypatch.setattr(outer, "MAX_ROUNDS", 1)
    monkeypatch.setattr(search, "_REPAIR_ROUNDS", 1)
    grid = load_grid("ieee39")
    profiles = assign_profiles(grid)
    hour = profiles.renewable.sum(1).argmax()
    day = profiles.renewable[[hour]], profiles.load[[hour]]
    schedule = exact_schedule(UnitCommitment(grid), *day, 12.0, EXACT)
    assert schedule.report.status is MilpStatus.BEST_FOUND
    assert schedule.report.bound < schedule.cost
    assert gscr(grid, schedule.on, schedule.net_renewable) >= 12


def test_repair_only_adds_to_a_schedule():
    renewable, load = spring_hours(9, 10)
    unstable = UC.solve(renewable, load)
    assert gscr(GRID, unstable.on, unstable.net_renewable).min() < LIMIT
    started, curtailed = (repair_schedule(UC, unstable, LIMIT, start_units=flag) for flag in (True, False))
    for repaired in (started, curtailed):
        assert gscr(GRID, repaired.on, repaired.net_renewable).min() >= LIMIT
    assert (started.on >= unstable.on).all()
    np.testing.assert_array_equal(curtailed.on, unstable.on)
    assert unstable.cost < started.cost < curtailed.cost
    assert repair_schedule(UC, started, LIMIT) is started


def test_no_solution_leaves_no_numbers():
    output = cp.Variable(4)
    report = solve_with_gscr(cp.Problem(cp.Minimize(0), [output >= 500]), GRID, np.ones(5), output, LIMIT)
    assert (report.status, output.value) == (MilpStatus.INFEASIBLE, None)
    with pytest.raises(MilpError, match="Raise time_limit"):
        exact_schedule(UC, *spring_hours(9, 10), LIMIT, MilpSettings(options={"time_limit": 0.0}))


@pytest.mark.parametrize("seed", range(3))
def test_telling_it_what_is_available_changes_no_optimum(seed):
    rng = np.random.default_rng(seed)
    available = rng.uniform(0.5, 1, (2, 4)) * GRID.renewables.capacity
    available[1, seed] = 0
    on, output = cp.Variable((2, 5), boolean=True), cp.Variable((2, 4), bounds=[0, available])
    problem = cp.Problem(cp.Maximize(cp.sum(output @ rng.uniform(1, 2, 4) - on @ rng.uniform(80, 160, 5))))
    told, untold = (
        solve_with_gscr(problem, GRID, on, output, 3.0, available=most) for most in (available, None)
    )
    assert told.objective == pytest.approx(untold.objective, rel=3e-4)
    assert (output.value < available - 1).any()


def test_a_commitment_may_be_less_than_one_unit():
    on, output = np.array([0, 0.5, 0, 0, 0]), cp.Variable(4, nonneg=True)
    problem = cp.Problem(cp.Maximize(cp.sum(output)))
    expected = cp.Problem(problem.objective, [semidefinite(GRID, on, output, LIMIT)]).solve("CLARABEL")
    report = solve_with_gscr(problem, GRID, on, output, LIMIT, MilpSettings(gap=1e-2))
    assert report.objective == pytest.approx(expected, rel=1e-2)


def test_output_is_held_within_what_is_said_to_be_available():
    on, output = cp.Variable(5, bounds=[0, 1]), cp.Variable(4)
    problem, most = cp.Problem(cp.Maximize(cp.sum(output))), GRID.renewables.capacity / 4
    limit = gscr(GRID, np.ones(5), GRID.renewables.capacity)  # a tensor
    assert solve_with_gscr(problem, GRID, on, output, limit, available=most).objective == pytest.approx(
        most.sum()
    )


def test_arguments_of_another_kind_are_named():
    day = spring_hours(9)
    for call, message in [
        (lambda: exact_schedule(GRID, *day, LIMIT), "Expected a UnitCommitment"),
        (lambda: exact_schedule(UC, *day, UC), "positive number"),
        (lambda: solve_with_gscr([], GRID, np.ones(5), day[0], LIMIT), "cvxpy.Problem"),
        (lambda: gscr("ieee14", np.ones(5), day[0]), "load_grid"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
