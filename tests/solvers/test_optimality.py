"""The KKT checks must refuse wrong answers, in any units."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import lapso_torch as lt
from lapso_torch.program.extract import standard_form
from lapso_torch.program.presolve import presolve
from lapso_torch.solvers.active_set import ActiveSetBackend
from lapso_torch.solvers.optimality import TOLERANCE, Optimality


def two_generators(power=1.0, price=1.0, costs=(1, 3), most=10, served=1.0):
    x, demand = cp.Variable(2), cp.Parameter()
    constraints = [cp.sum(x) == served * demand, x >= 0, x <= most * power]
    return standard_form(cp.Problem(cp.Minimize(price * np.array(costs) @ x), constraints))


@pytest.mark.parametrize("power", [1e-8, 1, 1e8])
@pytest.mark.parametrize("price", [1e-8, 1, 1e8])
def test_each_broken_condition_is_seen(power, price):
    candidates = {
        "optimal": ([10, 5], [-3, 0, 0, 2, 0]),
        "unbalanced": ([10, 5.0001], [-3, 0, 0, 2, 0]),
        "beyond a bound": ([15, 0], [-1, 0, 2, 0, 0]),
        "not stationary": ([10, 5], [-3.0001, 0, 0, 2, 0]),
        "negative multiplier": ([5, 10], [-1, 0, 0, 0, -2]),
        "not complementary": ([9.999, 5.001], [-3, 0, 0, 2, 0]),
        "not a number": ([10, np.nan], [-3, 0, 0, 2, 0]),
    }
    x, z = (torch.tensor([pair[k] for pair in candidates.values()], dtype=torch.float64) for k in (0, 1))
    judge = Optimality(two_generators(power, price), torch.device("cpu"))
    error = judge.error(x.new_full((len(x), 1), 15 * power), x * power, z * price)
    assert [name for name, e in zip(candidates, error, strict=True) if e <= TOLERANCE] == ["optimal"]


@pytest.mark.parametrize(
    "fault",
    [{"costs": (3, 1)}, {"costs": (1, 3.00001)}, {"most": 10.00001}, {"most": 9.99999}, {"served": 1.000001}],
)
def test_the_compiled_check_catches_a_solver_that_solved_another_problem(fault):
    form = two_generators()
    backend = ActiveSetBackend(form, presolve(two_generators(**fault)))
    answer = backend.solve(torch.tensor([[15.0]], dtype=torch.float64))
    assert backend.handed_on == 1
    assert answer.primal.tolist() == [[10, 5]]


def test_a_point_far_along_the_ray_of_an_unbounded_qp_is_refused():
    x = cp.Variable(2)
    cost = cp.quad_form(x, np.array([[1.0, -1], [-1, 1]])) - cp.sum(x)
    judge = Optimality(standard_form(cp.Problem(cp.Minimize(cost))), torch.device("cpu"))
    far = torch.tensor([[1e9], [1e12], [1e20]], dtype=torch.float64).expand(3, 2)
    assert (judge.error(far[:, :0], far, far[:, :0]) > TOLERANCE).all()


def test_vast_multipliers_on_dependent_rows_do_not_hide_an_unbounded_lp():
    x = cp.Variable(2)
    form = standard_form(cp.Problem(cp.Minimize(x[0]), [cp.sum(x) == 1, cp.sum(x) == 1]))
    point, vast = (torch.tensor([pair], dtype=torch.float64) for pair in ([0.5, 0.5], [1e12, -1e12]))
    assert Optimality(form, torch.device("cpu")).error(point[:, :0], point, vast).item() > TOLERANCE


@pytest.mark.parametrize("backend", ["active_set", "highs"])
@pytest.mark.parametrize("vast", [1e9, 1e12, 1e15])
def test_one_vast_value_or_price_excuses_nothing_else(backend, vast):
    x, idle, demand = cp.Variable(2, name="x"), cp.Variable(), cp.Parameter(name="demand")
    constraints = [cp.sum(x) >= demand, x[0] - x[1] <= 0.25, x >= 0, x <= 1]
    far = cp.Problem(cp.Minimize(x[0] + 3 * x[1]), [*constraints, idle >= vast])
    dear = cp.Problem(cp.Minimize(x[0] + 3 * x[1] + vast * idle), [*constraints, idle >= 0])
    for problem in (far, dear):
        solution = lt.ProblemLayer(problem, backend, on_failure="mask")(demand=[0.75, 2.01])
        assert solution.status == (lt.Status.OPTIMAL, lt.Status.INFEASIBLE)
        np.testing.assert_allclose(solution["x"][0], [0.5, 0.25], atol=1e-9)


@pytest.mark.parametrize("backend", ["active_set", "highs", "torch"])
def test_rounding_in_the_inputs_is_borne_where_the_whole_answer_is_zero(backend):
    grid = lt.load_grid("ieee14")
    pg = np.array([56.6, 140, -2e-29, 7.5e-16, -1.3e-16])
    loads = np.random.default_rng(0).dirichlet(np.ones(11), 8) * pg.sum()
    rd = lt.Redispatch(grid, line_limits=False, backend=backend)
    solution = rd(renewable=np.zeros(4), load=loads, pg=pg, commitment=[0.385, 1, 0, 0, 0])
    np.testing.assert_allclose(solution.objective, 0, atol=1e-9)


def test_a_vast_coefficient_on_an_idle_variable_does_not_excuse_its_row():
    rng = np.random.default_rng(50)
    n, m = rng.integers(10, 50), rng.integers(5, 40)
    k = m // 3
    A = rng.choice([-1, 1], (m, n)) * 10 ** rng.uniform(-4, 4, (m, n)) * (rng.random((m, n)) < 0.2)
    b = A @ (rng.random(n) * 10 ** rng.uniform(-1, 3, n) * (rng.random(n) < 0.6))
    b[k:] += rng.random(m - k) * (rng.random(m - k) < 0.5)
    x = cp.Variable(n, bounds=[0, 1e4])
    cost = rng.normal(size=n) * 10 ** rng.uniform(-2, 3, n) @ x
    problem = cp.Problem(cp.Minimize(cost), [A[:k] @ x == b[:k], A[k:] @ x <= b[k:]])
    expected = problem.solve(solver=cp.HIGHS, primal_feasibility_tolerance=1e-10)
    assert lt.ProblemLayer(problem)().objective.item() == pytest.approx(expected, rel=1e-8)
