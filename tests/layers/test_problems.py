"""Small problems with closed-form answers."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import lapso_torch as lt


def double(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def exactly(actual, expected):
    assert_close(actual, torch.tensor(expected, dtype=actual.dtype), rtol=1e-10, atol=1e-10)


def test_a_pure_lp_is_solved_as_it_is(merit_order, backend):
    demand = double([5.0, 15.0])
    solution = merit_order(backend)(demand=demand)
    exactly(solution["p"], [[5, 0], [10, 5]])
    exactly(solution.objective, [5, 25])
    exactly(torch.autograd.grad(solution["p"][:, 1].sum(), demand, retain_graph=True)[0], [0, 1])
    exactly(torch.autograd.grad(solution.objective.sum(), demand)[0], [1, 3])


@pytest.mark.parametrize(
    ("rows", "expected", "slope"), [("equality", 0.5, 0.5), ("inequality", 0.5, 0.5), ("none", 1.0, 1.0)]
)
def test_only_equalities_only_inequalities_or_neither(backend, rows, expected, slope):
    x, b = cp.Variable(2, name="x"), cp.Parameter(name="b")
    constraints = {"equality": [cp.sum(x) == b], "inequality": [cp.sum(x) >= b], "none": []}[rows]
    cost = cp.sum_squares(x) if constraints else cp.sum_squares(x - b)
    one = double(1.0)
    solution = lt.ProblemLayer(cp.Problem(cp.Minimize(cost), constraints), backend)(b=one)["x"]
    exactly(solution, [expected] * 2)
    exactly(torch.autograd.grad(solution[0], one)[0], slope)


def test_zero_duplicate_and_dependent_rows(backend):
    x, y, q = cp.Variable(name="x"), cp.Variable(2, name="y"), cp.Parameter(name="q")
    rows = [0 * x == 0, 0 * x <= 0, cp.sum(y) == q, 2 * cp.sum(y) == 2 * q, cp.sum(y) <= q, y >= 0, y >= 0]
    one = double(1.0)
    solution = lt.ProblemLayer(cp.Problem(cp.Minimize(x**2 / 2 + q * x + y[0] + 2 * y[1]), rows), backend)(
        q=one
    )
    exactly(solution["x"], -1)
    exactly(solution["y"], [1, 0])
    exactly(torch.autograd.grad(solution["x"] + 10 * solution["y"][0], one)[0], 9)


def test_equalities_that_leave_no_freedom(backend):
    x, b = cp.Variable(2, name="x"), cp.Parameter(2, name="b")
    problem = cp.Problem(cp.Minimize(x[0]), [x[0] + x[1] == b[0], x[0] - x[1] == b[1]])
    rhs = double([3.0, 1.0])
    solution = lt.ProblemLayer(problem, backend)(b=rhs)["x"]
    exactly(solution, [2, 1])
    exactly(torch.autograd.grad(solution[1], rhs)[0], [0.5, -0.5])


def test_a_shedding_price_of_a_million_beside_fuel_at_one(backend):
    p, shed, demand = cp.Variable(2, name="p"), cp.Variable(name="shed"), cp.Parameter(name="demand")
    constraints = [cp.sum(p) + shed == demand, p >= 0, p <= 10, shed >= 0]
    layer = lt.ProblemLayer(cp.Problem(cp.Minimize(p[0] + 1.001 * p[1] + 1e6 * shed), constraints), backend)
    exactly(layer(demand=double([5.0, 25.0])).objective, [5, 20.01 + 5e6])


def test_a_sample_is_the_same_alone_and_beside_a_badly_scaled_one(backend):
    x, q, b = cp.Variable(2, name="x"), cp.Parameter(2, name="q"), cp.Parameter(name="b")
    layer = lt.ProblemLayer(
        cp.Problem(cp.Minimize(cp.sum_squares(x) + q @ x), [cp.sum(x) == b, x >= 0]), backend
    )
    alone = layer(q=double([1.0, 2.0]), b=double(1.0))["x"]
    beside = layer(q=double([[1.0, 2.0], [1e9, -1e-9]]), b=double([1.0, 1e7]))["x"]
    exactly(alone, [0.75, 0.25])
    exactly(beside[0], [0.75, 0.25])


def test_a_cost_parameter_of_an_lp_has_no_gradient_unless_smoothed(backend):
    p, price = cp.Variable(2, name="p"), cp.Parameter(2, name="price")
    problem = cp.Problem(cp.Minimize(price @ p), [cp.sum(p) == 1, p >= 0])
    prices = double([1.0, 2.0])
    exact, smooth = (lt.ProblemLayer(problem, backend, smoothing=s)(price=prices)["p"] for s in (0, 0.5))
    exactly(exact, [1, 0])
    exactly(smooth, [1, 0])
    exactly(torch.autograd.grad(exact[0], prices)[0], [0, 0])
    # On the central path p₀ = 1/√2, and its slope is -1 / (μ/p₀² + μ/p₁²).
    slope = 1 / (0.5 * (2 + (1 - 0.5**0.5) ** -2))
    assert_close(torch.autograd.grad(smooth[0], prices)[0], double([-slope, slope]), rtol=1e-5, atol=0)


def test_the_tightest_of_several_bounds_gets_the_gradient(backend):
    x, a, b = cp.Variable(name="x"), cp.Parameter(name="a"), cp.Parameter(name="b")
    layer = lt.ProblemLayer(cp.Problem(cp.Maximize(x), [x <= a, 2 * x <= b, x >= -np.inf]), backend)
    first, second = double([1.0, 5.0]), double([8.0, 4.0])
    solution = layer(a=first, b=second)
    exactly(solution.objective, [1, 2])
    exactly(torch.stack(torch.autograd.grad(solution["x"].sum(), (first, second))), [[1, 0], [0, 0.5]])


@pytest.mark.parametrize("sense", [1, -1])
def test_atoms_attributes_and_duals_agree_with_cvxpy(backend, sense):
    rng = np.random.default_rng(0)
    X, S = cp.Variable((2, 3), name="X", bounds=[-1, 2]), cp.Variable((2, 2), name="S", symmetric=True)
    y, T, top = (
        cp.Variable(3, name="y", nonneg=True),
        cp.Parameter((2, 3), name="T"),
        cp.Parameter(3, name="top"),
    )
    cost = (
        cp.sum_squares(X - T)
        + cp.norm1(y - 1)
        + cp.max(X)
        + cp.sum_squares(S - T[:, :2])
        + cp.sum_squares(y)
        + 4
    )
    constraints = [X.sum(0) + y == top, rng.uniform(0, 1, (2, 3)) >= X, cp.abs(S[0, 1]) <= 0.1]
    problem = cp.Problem(cp.Minimize(cost) if sense > 0 else cp.Maximize(-cost), constraints)
    T.value, top.value = 2 * rng.normal(size=(2, 3)), np.array([0.5, 3, 1])
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)

    solution = lt.ProblemLayer(problem, backend)(T=T.value, top=top.value)
    assert list(solution) == [variable.name() for variable in problem.variables()]
    assert solution.objective.item() == pytest.approx(problem.value)
    for variable in (X, S, y):
        np.testing.assert_allclose(solution[variable.name()], variable.value, atol=1e-6)
    for constraint in constraints:
        np.testing.assert_allclose(solution.dual(constraint), constraint.dual_value, atol=1e-6)


def test_duals_by_constraint_position_and_label(merit_order):
    layer = merit_order()
    solution = layer(demand=15.0)
    assert [solution.dual(key).item() for key in (layer.problem.constraints[0], 0, -3, "balance")] == [-3] * 4
    for key, cause in (
        ("balanse", "Did you mean 'balance'"),
        (3, "has 3"),
        (cp.Variable() >= 0, "not among"),
    ):
        with pytest.raises(lt.LapsoError, match=cause):
            solution.dual(key)
    with pytest.raises(lt.LapsoError, match="Unknown variable 'q'"):
        solution["q"]
