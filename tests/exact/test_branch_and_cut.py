"""The search for schedules, against the same models handed whole to HiGHS."""

import math

import cvxpy as cp
import numpy as np
import pytest

from lapso_torch.exact import MilpError, MilpSettings, MilpStatus, solve_milp
from lapso_torch.exact.milp import outer
from lapso_torch.exact.milp.branch_and_cut import BranchAndCut
from lapso_torch.exact.milp.relaxation import Relaxation
from lapso_torch.exact.milp.search import Search
from lapso_torch.exact.milp.settings import Clock
from lapso_torch.exact.milp.solve import solve_relaxation
from lapso_torch.grid import load_grid
from lapso_torch.operations import Contingencies, Overload, UnitCommitment
from lapso_torch.operations.commitment.schedule import bus_angles
from lapso_torch.stability import add_assessor, assessed_schedule, exact_schedule, gscr
from tests.stability.cases import EXACT, GRID, network, split_grid, spring_hours


@pytest.fixture(autouse=True)
def on_small_problems_too(monkeypatch):
    monkeypatch.setattr(outer, "FEW_SWITCHES", 0)
    monkeypatch.setattr(outer, "_NODES_PER_PAIR", 0.1)


def congested_day(seed, grid=GRID, **options):
    rng = np.random.default_rng(seed)
    grid = grid.with_branches(rating=rng.uniform(25, 90, len(grid.branches)), shift=np.eye(20)[3] * 2)
    renewable = rng.uniform(0, 0.6, (4, 4)) * grid.renewables.capacity
    load = rng.uniform(0.4, 1.1, (4, 1)) * grid.loads.demand
    return UnitCommitment(grid, reserve=0.1, min_times=bool(seed % 2), **options).formulate(renewable, load)


def assert_feasible(problem):
    assert max(np.max(constraint.violation()) for constraint in problem.constraints if constraint.size) < 1e-5


@pytest.mark.parametrize(
    ("grid", "components"),
    [(GRID, []), (split_grid(), []), (GRID, [Overload(30)]), (GRID, [Contingencies(overload=50)])],
)
def test_lazy_line_limits_give_the_relaxation_of_the_whole_model(grid, components):
    day = congested_day(0, grid, components=components)
    lp = Relaxation(Search(day.problem, day.on, Clock(None)), bus_angles(day.problem))
    unlimited = lp.solve(lp.lower, lp.upper, math.inf, complete=False).cost
    expected = solve_relaxation(day.problem, EXACT).objective
    assert unlimited < lp.solve(lp.lower, lp.upper, math.inf).cost == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(4))
def test_the_bound_is_valid_at_every_size_of_tree_and_meets_the_optimum(seed):
    day = congested_day(seed)
    optimum, gaps = solve_milp(day.problem, EXACT).objective, []
    for nodes in (0, 2, 5, 1000):
        search = Search(day.problem, day.on, Clock(EXACT))
        BranchAndCut(search, Relaxation(search, bus_angles(day.problem))).run(nodes)
        assert search.bound - 1e-5 <= optimum <= search.cost + 1e-5
        gaps.append(search.gap)
    assert gaps[0] > 1e-4 and gaps[-1] < 1e-8
    assert day.solve(EXACT).cost == pytest.approx(optimum)
    assert_feasible(day.problem)


@pytest.mark.parametrize("limit", [2.5, 4.0])
def test_under_the_true_criterion_it_agrees_with_outer_approximation(limit, monkeypatch):
    uc, day = UnitCommitment(GRID, reserve=0.1), spring_hours(7, 9, 12)
    rough, exact = (exact_schedule(uc, *day, limit, MilpSettings(gap=gap)) for gap in (0.05, 1e-5))
    monkeypatch.setattr(outer, "FEW_SWITCHES", 100)
    optimum = exact_schedule(uc, *day, limit, MilpSettings(gap=1e-5)).cost
    assert exact.cost == pytest.approx(optimum, rel=3e-5)
    assert rough.report.bound <= optimum * (1 + 1e-6) and rough.report.gap <= 0.05
    assert min(gscr(GRID, x.on, x.net_renewable).min() for x in (rough, exact)) >= limit


def test_under_a_network_it_agrees_with_the_whole_encoding():
    uc, (renewable, load) = UnitCommitment(GRID), spring_hours(8, 11)
    day = uc.formulate(renewable, load)
    whole = solve_milp(add_assessor(day.problem, network(), day.on, day.net_renewable, renewable), EXACT)
    for gap in (0.05, 0):
        schedule = assessed_schedule(uc, renewable, load, network(), MilpSettings(gap=gap))
        assert schedule.report.bound - 1e-3 <= whole.objective <= schedule.cost + 1e-3
        assert schedule.report.status is MilpStatus.OPTIMAL and schedule.report.gap <= gap + 1e-5
        assert network().logits(schedule.on, schedule.net_renewable).max() < -0.9e-3


def test_a_maximization_with_other_integers_and_a_free_variable_named_angle():
    on, count, angle = cp.Variable((2, 3), boolean=True), cp.Variable(integer=True), cp.Variable(name="angle")
    rows = [on @ [5, 3, 3] <= 6, 2 * count <= cp.sum(on) + 1, angle >= count, angle + count <= 9]
    problem = cp.Problem(cp.Maximize(cp.sum(on @ [6, 5, 4]) + count + 7), rows)
    report = outer.solve_schedule(Search(problem, on, Clock(EXACT)), [angle])
    assert (report.status, report.objective, count.value) == (MilpStatus.OPTIMAL, 27, 2)
    assert report.bound == pytest.approx(27)


def test_a_grid_without_plants_and_with_piecewise_costs():
    grid = load_grid("case30pwl")
    day = UnitCommitment(grid).formulate(None, np.outer([0.4, 1.1], grid.loads.demand))
    assert day.solve(EXACT).cost == pytest.approx(solve_milp(day.problem, EXACT).objective)


def test_an_infeasible_day_is_reported():
    uc = UnitCommitment(GRID.with_generators(in_service=[1, 0, 0, 0, 0]), reserve=1)
    with pytest.raises(MilpError, match="is infeasible"):
        uc.solve(np.zeros((2, 4)), np.tile(3 * GRID.loads.demand, (2, 1)))
