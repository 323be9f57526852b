"""Huge limits and prices beside ordinary numbers, as public LP and QP collections have them."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import lapso_torch as lt


def sparse_program(seed):
    """A feasible, bounded LP with ties and free variables: c, A, b, its equalities, and the bounds."""
    rng = np.random.default_rng(seed)
    n = rng.integers(5, 50)
    k, m = rng.integers(0, n // 2 + 1), rng.integers(1, n)
    A = (rng.random((k + m, n)) < 3 / n) * rng.normal(size=(k + m, n)).round(2)
    x = rng.integers(0, 4, n) * (rng.random(n) < 0.6)
    b = A @ x + np.append(np.zeros(k), rng.random(m) < 0.5)
    lower = np.where(rng.random(n) < 0.7, 0, -np.inf)
    upper = np.where(rng.random(n) < 0.3, x + rng.integers(0, 2, n), np.inf)
    z = rng.normal(size=k + m) * (rng.random(k + m) < 0.6)
    z[k:] = abs(z[k:])
    c = -A.T @ z + (lower == 0) * rng.random(n) * (rng.random(n) < 0.5)
    return c, A, b, k, lower, upper, x


def optimum(c, A, b, k, lower, upper):
    return linprog(c, A[k:], b[k:], A[:k], b[:k], np.column_stack([lower, upper])).fun


@pytest.mark.parametrize("seed", [2, 8, 10])
@pytest.mark.parametrize(("far", "as_inputs"), [(1e9, False), (1e12, False), (1e20, False), (1e30, True)])
def test_far_limits_change_nothing(seed, far, as_inputs):
    c, A, b, k, lower, upper, _ = sparse_program(seed)
    x, limit = cp.Variable(len(c), name="x"), cp.Parameter(name="limit")
    given = {"bounds": np.clip([lower, upper], -far, far)} if as_inputs else {}
    bounds = cp.Parameter((2, len(c)), name="bounds") if as_inputs else np.clip([lower, upper], -far, far)
    rows = [A[:k] @ x == b[:k], A[k:] @ x <= b[k:], A[-1] @ x >= limit, x >= bounds[0], x <= bounds[1]]
    layer = lt.ProblemLayer(cp.Problem(cp.Minimize(c @ x), rows), on_failure="mask")
    solution = layer(limit=[b[-1] - 1e3, b[-1] + 0.01], **given)
    assert solution.status == (lt.Status.OPTIMAL, lt.Status.INFEASIBLE)
    assert solution.objective[0].item() == pytest.approx(optimum(c, A, b, k, lower, upper), rel=1e-7)


def dear_program(seed):
    """A layer, prices of which some are 1e10 on variables that can stay at 0, and the optimal value."""
    c, A, b, k, lower, upper, feasible = sparse_program(seed)
    unused = (lower == 0) & (feasible == 0) & (np.arange(len(c)) % 3 == 0)
    x, price = cp.Variable(len(c), name="x"), cp.Parameter(len(c), name="price")
    rows = [A[:k] @ x == b[:k], A[k:] @ x <= b[k:], x >= lower, x <= upper]
    layer = lt.ProblemLayer(cp.Problem(cp.Minimize(price @ x), rows), on_failure="mask")
    expected = optimum(c, A, b, k, lower, np.where(unused, 0, upper))
    return layer, torch.tensor(np.where(unused, 1e10, c))[None], expected


@pytest.mark.parametrize("seed", [4, 10])  # in the first, its rounding alone tilts a level ray
def test_a_huge_price_does_not_hide_the_small_ones(seed):
    layer, prices, expected = dear_program(seed)
    assert layer(price=prices).objective.item() == pytest.approx(expected, rel=1e-6)
    chain = lt.DecisionChain(layer, layer, forecast="price", decisions=[])
    assert chain(prices, prices).item() == pytest.approx(expected, rel=1e-6)


def test_a_far_limit_that_binds_is_kept():
    x, demand = cp.Variable(3, name="x"), cp.Parameter(name="demand")
    rows = [x >= 0, x <= np.array([1e12, 1, 5]), x[1] + x[2] == demand]
    layer = lt.ProblemLayer(cp.Problem(cp.Minimize(-x[0] + x[1] + 2 * x[2]), rows), "highs")
    assert layer(demand=3.0)["x"].tolist() == pytest.approx([1e12, 1, 2])


@pytest.mark.parametrize("costs", ["linear", "quadratic"])
def test_an_unused_shedding_price_of_a_billion_changes_nothing(costs):
    grid = lt.load_grid("ieee14", costs=costs)
    shares = torch.linspace(0, 1, 8, dtype=torch.float64)[:, None]
    inputs = {"renewable": shares * torch.tensor(grid.renewables.capacity), "load": grid.loads.demand * 0.7}
    cheap, dear = (lt.Dispatch(grid.with_buses(c_shed=price))(**inputs) for price in (1e3, 1e9))
    torch.testing.assert_close(dear.objective, cheap.objective, rtol=1e-7, atol=0)


@pytest.mark.parametrize("far", [np.inf, 1e20])
def test_a_cone_problem_takes_infinite_limits(far):
    x, a = cp.Variable(2, name="x"), cp.Parameter(2, name="a")
    layer = lt.ProblemLayer(cp.Problem(cp.Maximize(a @ x), [cp.norm(x) <= 1, x <= np.array([far, 0.6])]))
    direction = torch.tensor([3.0, 4.0], dtype=torch.float64, requires_grad=True)
    layer(a=direction).objective.backward()
    assert direction.grad.tolist() == pytest.approx([0.8, 0.6])


def test_far_limits_do_not_excuse_an_infeasible_cone_program():
    c, A, b, k, lower, upper, _ = sparse_program(3)
    x = cp.Variable(len(c), name="x")
    rows = [A[:k] @ x == b[:k], A[k:] @ x <= b[k:], A[-1] @ x >= b[-1] + 0.01]
    rows += [x >= np.maximum(lower, -1e12), x <= np.minimum(upper, 1e12)]
    layer = lt.ProblemLayer(cp.Problem(cp.Minimize(c @ x), rows), "cvxpylayers", on_failure="mask")
    assert layer().status == (lt.Status.INFEASIBLE,)
