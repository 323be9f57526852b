import itertools
import pickle
from importlib.util import find_spec

import cvxpy as cp
import numpy as np
import pytest

from lapso_torch.errors import InputError
from lapso_torch.exact import MilpError, MilpSettings, MilpStatus, solve_milp
from lapso_torch.exact.milp import solvers

INSTALLED = [
    name for name in ("highs", "scip", "gurobi") if find_spec(solvers.SOLVERS[name].package) is not None
]
every_solver = pytest.mark.parametrize("solver", INSTALLED)
FIRST_SOLUTION = {
    "highs": {"mip_max_improving_sols": 1},
    "scip": {"limits/solutions": 1},
    "gurobi": {"SolutionLimit": 1},
}


def knapsack(items, rows=1):
    rng = np.random.default_rng(0)
    weight = rng.uniform(1, 9, (rows, items))
    worth, room = weight.mean(0) + rng.uniform(0, 1, items), weight.sum(1) / 2
    take = cp.Variable(items, boolean=True)
    return cp.Problem(cp.Maximize(worth @ take + 100), [weight @ take <= room]), take, (worth, weight, room)


@every_solver
def test_optimum_and_bound_match_enumeration(solver):
    problem, take, (worth, weight, room) = knapsack(10)
    best = 100 + max(worth @ x for x in itertools.product((0, 1), repeat=10) if weight @ x <= room)
    report = solve_milp(problem, MilpSettings(solver, gap=0))
    assert (report.status, report.binaries, report.solver) == (MilpStatus.OPTIMAL, 10, solver)
    assert [report.objective, report.bound, worth @ take.value + 100] == pytest.approx([best] * 3)
    assert report.gap < 1e-7


@every_solver
def test_a_limit_returns_the_best_found_with_its_gap(solver):
    problem, take, (_, weight, room) = knapsack(60, rows=8)
    report = solve_milp(problem, MilpSettings(solver, gap=0, options=FIRST_SOLUTION[solver]))
    assert report.status is MilpStatus.BEST_FOUND
    assert (weight @ take.value <= room + 1e-6).all()
    assert report.bound > report.objective
    assert report.gap == pytest.approx(report.bound / report.objective - 1)


def test_a_limit_before_any_solution_gives_no_numbers():
    problem, take, _ = knapsack(60, rows=8)
    report = solve_milp(problem, MilpSettings(time_limit=1e-9))
    assert report.status is MilpStatus.NO_SOLUTION
    assert take.value is None
    with pytest.raises(MilpError, match="Raise time_limit"):
        report.require_solution()


def test_a_start_reaches_highs_in_the_right_columns():
    pick, level = cp.Variable((2, 3), boolean=True), cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum(level)), [level >= pick @ np.array([1, 2, 4]), cp.sum(pick) >= 1])
    start = {pick: [[1, 1, 0], [0, 0, 1]], level: [3, 4]}
    report = solve_milp(problem, MilpSettings(time_limit=1e-9), start=start)
    assert (report.status, report.objective) == (MilpStatus.BEST_FOUND, 7)
    np.testing.assert_array_equal(pick.value, start[pick])
    assert solve_milp(problem, start={pick: [[0, 0, 0], [0, 0, np.nan]]}).objective == pytest.approx(1)
    with pytest.raises(InputError, match="shape"):
        solve_milp(problem, start={pick: [1, 0]})
    with pytest.raises(InputError, match="not a variable"):
        solve_milp(problem, start={cp.Variable(): 1})


@every_solver
def test_infeasibility_clears_earlier_values(solver):
    x, least = cp.Variable(integer=True), cp.Parameter(value=0.0)
    problem = cp.Problem(cp.Minimize(x), [x >= least, x <= 0.9])
    assert solve_milp(problem, MilpSettings(solver)).objective == 0
    least.value = 0.1
    report = solve_milp(problem, MilpSettings(solver))
    assert x.value is None and problem.status == report.status
    with pytest.raises(MilpError, match="The plan is infeasible") as caught:
        report.require_solution("The plan")
    assert pickle.loads(pickle.dumps(caught.value)).report.status is report.status


@every_solver
def test_a_false_row_without_variables_is_infeasible(solver):
    x = cp.Variable(boolean=True)
    assert not solve_milp(cp.Problem(cp.Minimize(x), [0 * x <= -1]), MilpSettings(solver)).has_solution


@every_solver
def test_a_problem_without_integers_has_no_gap(solver):
    x = cp.Variable(bounds=[2, 5])
    report = solve_milp(cp.Problem(cp.Maximize(3 * x + 1)), MilpSettings(solver))
    assert (report.objective, report.bound, report.gap, report.binaries) == (16, 16, 0, 0)


def test_quadratic_costs_are_sent_to_scip():
    x = cp.Variable(integer=True)
    problem = cp.Problem(cp.Minimize(cp.square(x - 1.4)))
    with pytest.raises(InputError, match="solver='scip'"):
        solve_milp(problem)
    pytest.importorskip("pyscipopt")
    assert solve_milp(problem, MilpSettings("SCIP")).objective == pytest.approx(0.16)


def test_bad_settings_are_named(monkeypatch):
    monkeypatch.setattr(solvers, "find_spec", lambda name: None if name == "mosek" else name)
    for settings, message in [
        ({"solver": "higs"}, "Did you mean 'highs'"),
        ({"solver": "mosek"}, "pip install mosek"),
        ({"gap": 5}, "fraction"),
        ({"gap": "1%"}, "fraction"),
        ({"time_limit": 0}, "positive"),
        ({"options": {"speed": 11}}, "no option 'speed'"),
    ]:
        with pytest.raises(InputError, match=message):
            solve_milp(knapsack(3)[0], MilpSettings(**settings))


@every_solver
def test_the_gap_counts_the_objectives_constant(solver):
    problem, _, _ = knapsack(40, rows=5)
    best = solve_milp(problem, MilpSettings(gap=0)).objective
    shifted = cp.Problem(cp.Maximize(problem.objective.expr - best + 5), problem.constraints)
    report = solve_milp(shifted, MilpSettings(solver, gap=0.05))
    assert report.status is MilpStatus.OPTIMAL and shifted.value == report.objective
    assert 5 / 1.05 <= report.objective <= 5 + 1e-6 <= report.bound + 2e-6


def test_tiny_costs_are_optimized_too():
    problem, _, _ = knapsack(30, rows=3)
    tiny = cp.Problem(cp.Maximize(1e-9 * problem.objective.expr), problem.constraints)
    found, best = (solve_milp(each, MilpSettings(gap=0)).objective for each in (tiny, problem))
    assert 1e9 * found == pytest.approx(best)


def test_a_solver_told_to_stop_early_proves_no_optimum():
    problem, _, _ = knapsack(60, rows=8)
    report = solve_milp(problem, MilpSettings(gap=0, options={"mip_rel_gap": 0.5}))
    assert report.status is MilpStatus.BEST_FOUND


def test_a_coefficient_that_highs_drops_gives_no_wrong_optimum():
    x = cp.Variable(bounds=[0, 1e12])
    report = solve_milp(cp.Problem(cp.Maximize(x), [1e-10 * x <= 1]))
    assert (report.status, x.value) == (MilpStatus.FAILED, None)


def test_settings_of_another_type_are_refused():
    with pytest.raises(InputError, match="must be a MilpSettings"):
        solve_milp(knapsack(3)[0], "scip")
