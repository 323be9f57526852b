import itertools
import os
import pickle
import signal
import subprocess
import sys
from importlib.util import find_spec

import cvxpy as cp
import numpy as np
import pytest

from lapso_torch.errors import InputError
from lapso_torch.exact import MilpError, MilpSettings, MilpStatus, solve_milp
from lapso_torch.exact.milp import solvers
from lapso_torch.exact.milp.solve import solve_relaxation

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


@pytest.mark.parametrize("attribute", [{}, {"nonneg": True}, {"bounds": [0, 100]}])
@pytest.mark.parametrize("whole", [{"boolean": True}, {"integer": True}, {"boolean": [(0, 1)]}])
def test_a_relaxation_is_not_rounded_whatever_attributes_the_variables_have(attribute, whole):
    on, output = cp.Variable(2, **whole), cp.Variable(2, **attribute)
    rows = [output >= 0, on >= 0, output <= cp.multiply([100, 60], on), cp.sum(output) == 60]
    report = solve_relaxation(cp.Problem(cp.Minimize(on @ [100, 70]), rows), MilpSettings())
    assert [report.bound, *on.value] == pytest.approx([60, 0.6, 0])


def test_highs_takes_any_number_of_threads_after_other_solves():
    problem, x = knapsack(10)[0], cp.Variable(bounds=[0, 1])
    cp.Problem(cp.Minimize(x)).solve("HIGHS")  # fixes the threads of this thread's solves
    for options in ({}, {"threads": 1}, {"threads": 3}, {}):
        assert solve_milp(problem, MilpSettings(options=options)).status == "optimal"
    assert cp.Problem(cp.Maximize(x)).solve("HIGHS") == 1


@pytest.mark.parametrize(
    "options",
    [{"limits/dual": -1e4}, {"limits/primal": 0.0}, {"limits/totalnodes": 1}, {"limits/stallnodes": 1},
     {"limits/bestsol": 1}, {"limits/absgap": 50.0}, {"limits/nodes": 0}, {"limits/memory": 0.0}],
)  # fmt: skip
def test_each_of_scips_limits_gives_a_status_and_a_true_bound(options):
    pytest.importorskip("pyscipopt")
    problem = knapsack(16, rows=4)[0]
    best = solve_milp(problem, MilpSettings(gap=0)).objective
    report = solve_milp(problem, MilpSettings("scip", gap=0, options=options))
    assert report.status in ("best_found", "no_solution") and report.bound >= best - 1e-6


def test_an_unknown_option_of_scip_is_named():
    pytest.importorskip("pyscipopt")
    with pytest.raises(InputError, match="no option 'speed'"):
        solve_milp(knapsack(3)[0], MilpSettings("scip", options={"speed": 11}))


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("solver", [name for name in INSTALLED if name != "gurobi"])
def test_ctrl_c_raises_and_leaves_no_solution(solver):
    """A market split problem, which takes hours."""
    weights, take = np.random.default_rng(0).integers(0, 100, (6, 50)), cp.Variable(50, boolean=True)
    problem = cp.Problem(cp.Minimize(cp.norm1(weights @ take - weights.sum(1) // 2)))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    press = f"import os, time; time.sleep(1); os.kill({os.getpid()}, {signal.SIGINT:d})"
    try:
        with subprocess.Popen([sys.executable, "-c", press]), pytest.raises(KeyboardInterrupt):
            solve_milp(problem, MilpSettings(solver))
    finally:
        signal.signal(signal.SIGINT, before)
    assert take.value is None
    assert solve_milp(knapsack(5)[0], MilpSettings(solver)).status == "optimal"
