import runpy
import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch
from numba.core.dispatcher import Dispatcher

from lapso_torch import Dispatch, Redispatch, load_grid
from lapso_torch.errors import InputError
from lapso_torch.exact import (
    ConditionalWarning,
    FollowerError,
    MilpSettings,
    MilpStatus,
    form_kkt,
    solve_bilevel,
    solve_milp,
)
from lapso_torch.exact.kkt import propagation

pytestmark = pytest.mark.filterwarnings("error::lapso_torch.exact.ConditionalWarning")


def climber(extra_bound=None):
    """max y with y ≤ x + 3 and 0 ≤ y ≤ 10."""
    x, y = cp.Parameter(name="x"), cp.Variable(name="y")
    extra = [] if extra_bound is None else [y <= extra_bound]
    return cp.Problem(cp.Maximize(y), [y <= x + 3, y >= 0, y <= 10, *extra])


def two_prices():
    """Multipliers of 1 and 1e5: both variables sit on their parameter."""
    x, y = cp.Parameter(2, name="x"), cp.Variable(2, name="y")
    return cp.Problem(cp.Minimize(y[0] + 1e5 * y[1]), [y >= x, y >= 1, y <= 10])


def admits(kkt, parameters, variables):
    fixed = [kkt.parameters[name] == value for name, value in parameters.items()]
    fixed += [kkt.variables[name] == value for name, value in variables.items()]
    return solve_milp(cp.Problem(cp.Minimize(0), kkt.constraints + fixed)).has_solution


@pytest.mark.parametrize("slack_bound", [None, 12, 1e6])
def test_the_textbook_bilevel_problem_whatever_slack_bound_is_added(slack_bound):
    kkt = form_kkt(climber(slack_bound), bounds={"x": (2, 8)})
    x, y = kkt.parameters["x"], kkt.variables["y"]
    cp.Problem(cp.Minimize(x + y), kkt.constraints).solve(solver="HIGHS")
    assert (x.value, y.value) == (pytest.approx(2), pytest.approx(5))
    assert kkt.assumption is None and "proved" in repr(kkt)
    kkt.check()


def test_without_bounds_it_is_solved_and_said_to_be_conditional():
    with pytest.warns(ConditionalWarning, match="Give finite bounds= for x"):
        kkt = form_kkt(climber())
    x, y = kkt.parameters["x"], kkt.variables["y"]
    report = solve_bilevel(cp.Minimize(x + y), [x >= 2, x <= 8, *kkt.constraints], kkt)
    assert (x.value, y.value) == (pytest.approx(2), pytest.approx(5))
    assert "slacks" in report.assumption


def test_a_guess_that_cuts_off_the_optimum_is_grown():
    with pytest.warns(ConditionalWarning):
        kkt = form_kkt(climber())
    x = kkt.parameters["x"]
    assert solve_milp(cp.Problem(cp.Maximize(x), [x <= 5e4, *kkt.constraints])).objective < 2e3
    assert solve_bilevel(cp.Maximize(x), [x <= 5e4], kkt).objective == pytest.approx(5e4)


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_a_guess_that_still_binds_is_never_optimal(unit):
    def solve(limit):
        x, y = cp.Parameter(name="x", nonneg=True), cp.Variable(name="y")
        with pytest.warns(ConditionalWarning):
            kkt = form_kkt(cp.Problem(cp.Minimize(y), [y >= 0, y >= x - unit]))
        leader = cp.Maximize(kkt.variables["y"] + 1e9 * unit)
        return solve_bilevel(leader, [kkt.parameters["x"] <= limit * unit], kkt, MilpSettings(gap=1e-9))

    reached, beyond = solve(1e6), solve(1e15)
    assert reached.status == "optimal" and reached.objective / unit - 1e9 == pytest.approx(999_999)
    assert (beyond.status, beyond.bound) == ("best_found", np.inf)


def test_an_m_that_binds_is_never_optimal():
    with pytest.warns(ConditionalWarning):
        kkt = form_kkt(climber(), {"x": (2, 8)}, M=6)
    report = solve_bilevel(cp.Maximize(kkt.variables["y"]), [], kkt)
    assert (report.status, report.objective, report.bound) == ("best_found", pytest.approx(6), np.inf)
    assert solve_bilevel(cp.Minimize(kkt.variables["y"]), [], kkt).status == "optimal"


def test_multipliers_of_one_and_a_hundred_thousand():
    kkt = form_kkt(two_prices(), {"x": (0, 4)})
    x, y = kkt.parameters["x"], kkt.variables["y"]
    report = solve_bilevel(cp.Maximize(cp.sum(2 * y - x)), [], kkt)
    assert report.assumption is None
    np.testing.assert_allclose([x.value, y.value], 4)


def test_a_too_small_m_is_never_silent_and_a_large_enough_one_is_proved():
    with pytest.warns(ConditionalWarning, match=r"M = 10000, though a multiplier may reach 1e\+05"):
        kkt = form_kkt(two_prices(), {"x": (0, 4)}, M=1e4)
    report = solve_bilevel(cp.Maximize(cp.sum(kkt.variables["y"])), [], kkt)
    assert report.status is MilpStatus.INFEASIBLE and "M = 10000" in report.assumption

    with pytest.warns(ConditionalWarning, match="a slack may reach 10"):
        form_kkt(climber(), {"x": (2, 8)}, M=4)
    kkt = form_kkt(two_prices(), {"x": (0, 4)}, M=2e5)
    assert kkt.binaries == 6
    assert solve_bilevel(cp.Maximize(cp.sum(kkt.variables["y"])), [], kkt).objective == pytest.approx(8)


def test_a_binary_within_tolerance_times_a_large_m_is_caught():
    kkt = form_kkt(climber(), {"x": (2, 8)}, M=1e5)
    x, y = kkt.parameters["x"], kkt.variables["y"]
    lax = MilpSettings(options={"mip_feasibility_tolerance": 1e-3, "presolve": "off"})
    assert cp.Problem(cp.Minimize(x + y), kkt.constraints).solve("HIGHS", **lax.options) < 6
    with pytest.raises(FollowerError, match="not optimal"):
        kkt.check()
    assert solve_bilevel(cp.Minimize(x + y), [], kkt, lax).objective == pytest.approx(7)


def test_a_leak_that_strict_tolerances_leave_is_a_failure_without_values():
    kkt = form_kkt(climber(), {"x": (2, 8)}, M=1e12)
    x, y = kkt.parameters["x"], kkt.variables["y"]
    report = solve_bilevel(cp.Minimize(x + y), [], kkt, MilpSettings(options={"presolve": "off"}))
    assert (report.status, y.value) == (MilpStatus.FAILED, None)


@pytest.mark.parametrize("seed", range(8))
def test_random_programs_admit_their_optima_and_nothing_else(seed):
    random = np.random.default_rng(seed)
    x, p = cp.Variable(3, name="x"), cp.Parameter(2, name="p")
    rows, price = (
        random.normal(size=(3, 3)),
        random.normal(size=3) + random.normal(size=(3, 2)) @ p * (seed % 2),
    )
    constraints = [rows[:2] @ x <= 1.5 + random.uniform(-0.5, 0.5, (2, 2)) @ p, x >= -2, x <= 2]
    constraints += [rows[2] @ x == 0.1 * p[0]] * (seed % 3 == 0)
    problem = cp.Problem(cp.Minimize(price @ x + (seed >= 4) * cp.sum_squares(x[:2])), constraints)
    kkt = form_kkt(problem, {"p": (-1, 1)}, samples=5)
    points, optima = random.uniform(-1, 1, (5, 2)), []
    for p.value in points:
        problem.solve(solver="CLARABEL")
        optima.append(x.value)
    for sense in (cp.Minimize, cp.Maximize):
        solve_bilevel(sense(cp.sum(kkt.variables["x"])), [kkt.parameters["p"] == points], kkt)
        np.testing.assert_allclose(kkt.variables["x"].value, optima, atol=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_what_is_called_proved_admits_the_optima_of_degenerate_programs(seed):
    random = np.random.default_rng(seed)
    x, p = cp.Variable(4, name="x"), cp.Parameter(2, name="p")
    rows, shifts = random.integers(-2, 3, (4, 4)), random.integers(-1, 2, (4, 2))
    constraints = [rows[1:] @ x <= shifts[1:] @ p + 1, rows[0] @ x == shifts[0] @ p, x >= 0, x <= p[0] + 3]
    problem = cp.Problem(cp.Minimize(random.choice([-1, 0, 1, 1, 50], 4) @ x), constraints)
    points, optima = [], []
    for p.value in np.mgrid[-2:3, -2:3].reshape(2, -1).T * 1.0:
        if np.isfinite(problem.solve(solver="HIGHS")):
            points.append(p.value), optima.append(x.value)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        kkt = form_kkt(problem, {"p": (-2, 2)}, samples=len(points))
    assert kkt.assumption is None and admits(kkt, {"p": np.array(points)}, {"x": np.array(optima)})


def test_a_large_multiplier_that_trial_solves_miss_is_within_the_proved_bounds():
    # The two rows are almost parallel, and both bind only for p in a sliver around 0.5.
    x, p = cp.Variable(2, name="x"), cp.Parameter(name="p")
    rows = [x[0] + x[1] <= 1.5, x[0] + 1.001 * x[1] >= 1 + p, x >= 0, x <= 2]
    problem = cp.Problem(cp.Minimize(x[1] - 0.001 * x[0]), rows)
    kkt = form_kkt(problem, {"p": (-9, 0.501)})
    assert kkt.assumption is None and admits(kkt, {"p": 0.5005}, {"x": [1.0, 0.5]})
    assert not admits(kkt, {"p": 0.5005}, {"x": [0.9, 0.6]})
    report = solve_bilevel(cp.Maximize(kkt.variables["x"][1]), [], kkt)
    assert (report.status, report.objective) == ("optimal", pytest.approx(1.0))


def test_shapes_are_kept_with_matrix_parameters_and_samples():
    target, x = cp.Parameter((2, 3), name="target"), cp.Variable((2, 3), name="x")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0, x <= 2])
    values = torch.arange(12.0).reshape(2, 2, 3) - 4
    kkt = form_kkt(problem, {target: (values - 1, values + 1)}, samples=2)
    assert isinstance(kkt.parameters["target"], cp.Variable) and kkt.variables["x"].shape == (2, 2, 3)
    solve_bilevel(cp.Minimize(0), [kkt.parameters["target"] == values.numpy()], kkt)
    np.testing.assert_allclose(kkt.variables["x"].value, values.clamp(0, 2), atol=1e-7)
    assert kkt.binaries == 2  # only targets of 0 and 2 can lie on either side of a limit


def test_problems_without_inequalities_without_parameters_or_with_empty_rows():
    x, p = cp.Variable(2, name="x"), cp.Parameter(name="p")
    kkt = form_kkt(cp.Problem(cp.Minimize(cp.sum_squares(x)), [cp.sum(x) == 1]))
    solve_bilevel(cp.Maximize(kkt.variables["x"][0]), [], kkt)
    np.testing.assert_allclose(kkt.variables["x"].value, 0.5)

    kkt = form_kkt(cp.Problem(cp.Minimize(cp.sum_squares(x - p))))
    solve_bilevel(cp.Maximize(kkt.variables["x"][0]), [kkt.parameters["p"] <= 3], kkt)
    np.testing.assert_allclose(kkt.variables["x"].value, 3)

    kkt = form_kkt(cp.Problem(cp.Minimize(cp.sum(x)), [x >= p, 0 * x[0] <= 2 - p]), {"p": (0, 5)})
    assert solve_bilevel(cp.Maximize(kkt.variables["x"][0]), [], kkt).objective == pytest.approx(2)


def test_an_epigraph_variable_is_bounded_by_optimality():
    x, p = cp.Variable(name="x"), cp.Parameter(name="p")
    kkt = form_kkt(cp.Problem(cp.Minimize(cp.abs(x - p)), [x >= 0, x <= 4]), {"p": (-3, 9)})
    report = solve_bilevel(cp.Maximize(2 * kkt.variables["x"] - kkt.parameters["p"]), [], kkt)
    assert report.objective == pytest.approx(4) and report.assumption is None


@pytest.mark.parametrize(
    ("costs", "line_limits"), [("linear", False), ("quadratic", False), ("linear", True)]
)
def test_derived_bounds_admit_every_dispatch_from_shedding_to_dumping(costs, line_limits):
    grid, random = load_grid("ieee14", costs=costs), np.random.default_rng(0)
    dp = Dispatch(grid, [1, 1, 0, 0, 1], line_limits, backend="highs")
    load = np.outer([0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0, 1.3], grid.loads.demand)
    forecast = random.uniform(-0.3, 1.3, (8, 4)).clip(0, 1) * grid.renewables.capacity
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        kkt = form_kkt(
            dp.problem, {"renewable": (0, grid.renewables.capacity), "load": (load, load)}, samples=8
        )
    assert bool(kkt.assumption) == line_limits == any(w.category is ConditionalWarning for w in caught)
    solution = {name: value.numpy() for name, value in dp(renewable=forecast, load=load).items()}
    assert admits(kkt, {"renewable": forecast}, solution)
    if costs == "linear" and not line_limits:
        assert kkt.binaries < 8 * 20  # of 50 inequalities a sample
        assert not admits(
            kkt,
            {"renewable": forecast},
            {"pg": solution["pg"] + np.outer(np.arange(8) == 4, [1, -1, 0, 0, 0]) / 100},
        )


def test_redispatch_is_proved_for_any_plan_and_load():
    grid = load_grid("ieee14")
    on, units = np.array([1, 1, 0, 0, 1]), grid.generators
    rd = Redispatch(grid, on, False, backend="highs")
    inputs = {"renewable": grid.renewables.capacity / 2, "load": grid.loads.demand / 2, "pg": on * 60.0}
    ranges = {name: (0.5 * value, 1.5 * value) for name, value in inputs.items()}
    kkt = form_kkt(rd.problem, ranges | {"pg": (on * units.pmin, on * units.pmax)})
    assert admits(kkt, inputs, {"up": rd(**inputs)["up"].numpy(), "down": rd(**inputs)["down"].numpy()})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": {"z": (0, 1)}}, "Unknown parameter 'z'"),
        ({"bounds": {"x": (3, 1)}}, "from 3.0 to 1.0"),
        ({"bounds": {"x": (np.nan, 1)}}, "from nan"),
        ({"bounds": {"x": ([0, 0], 1)}}, r"fit shape \(\)"),
        ({"bounds": {"x": 3}}, "must be a pair"),
        ({"bounds": (0, 1)}, "must map"),
        ({"bounds": {"x": (-9, -8)}}, "infeasible or unbounded for all"),
        ({"samples": 0}, "at least 1"),
        ({"M": -1}, "positive"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        form_kkt(climber(), **arguments)


def test_integer_variables_and_an_unsolved_check_are_refused():
    on = cp.Variable(boolean=True, name="on")
    with pytest.raises(InputError, match=r"integer variables \(on\)"):
        form_kkt(cp.Problem(cp.Minimize(on)))
    with pytest.raises(InputError, match="no solution to check"):
        form_kkt(climber(), {"x": (2, 8)}).check()


def test_a_leader_on_the_followers_own_variables_is_refused():
    problem = climber()
    kkt = form_kkt(problem, {"x": (2, 8)})
    x, y = problem.param_dict["x"], problem.var_dict["y"]
    x.value = 2.0
    with pytest.raises(InputError, match=r"\.variables\['y'\]"):
        solve_bilevel(cp.Minimize(kkt.parameters["x"] + y), [y >= 0], kkt)
    with pytest.raises(InputError, match=r"\.parameters\['x'\]"):
        solve_bilevel(cp.Minimize(kkt.variables["y"]), [kkt.variables["y"] >= x], kkt)


def test_it_loads_where_no_cache_can_be_written(monkeypatch):
    def nowhere(dispatcher):
        raise RuntimeError("no locator available")

    monkeypatch.setattr(Dispatcher, "enable_caching", nowhere)
    kernels = runpy.run_path(propagation.__file__)
    assert kernels["_rest"](5.0, 2.0, 0, np.inf) == 3
