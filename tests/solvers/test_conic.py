"""The cvxpylayers back end, against closed forms and cvxpy's own solutions."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.autograd.functional import jacobian

from lapso_torch.errors import InputError, SolveError
from lapso_torch.grid import load_grid
from lapso_torch.layers import ProblemLayer, Status
from lapso_torch.operations import DecisionChain, Dispatch, Redispatch
from lapso_torch.solvers.conic import program
from lapso_torch.solvers.library.clarabel import run_clarabel


def double(values, grad=False):
    return torch.tensor(values, dtype=torch.float64, requires_grad=grad)


def assert_near(actual, expected, tolerance=1e-8):
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance)


def ball(**options):
    x, a, radius = cp.Variable(3, name="x"), cp.Parameter(3, name="a"), cp.Parameter(name="radius")
    return ProblemLayer(cp.Problem(cp.Maximize(a @ x + radius), [cp.norm(x) <= radius]), **options)


def test_a_cone_matches_its_closed_form_with_all_gradients():
    def solved(a, radius):
        solution = layer(a=a, radius=radius)
        return solution["x"], solution.dual(0), solution.objective

    def exact(a, radius):
        length = a.norm(dim=1)
        return radius * a / length[:, None], length, radius * length + radius

    layer, inputs = ball(), (double([[1.0, 2.0, -2.0], [0.0, 3.0, 4.0]]), double(2.0))
    assert_near(solved(*inputs), exact(*inputs))
    assert_near(jacobian(solved, inputs), jacobian(exact, inputs))


def test_a_matrix_parameter_gets_gradients_at_its_zeros_and_from_a_tiny_loss():
    x, A, b = cp.Variable((2, 3), name="x"), cp.Parameter((2, 2), name="A"), np.arange(6.0).reshape(2, 3)
    layer = ProblemLayer(cp.Problem(cp.Minimize(cp.sum(x)), [A @ x == b]))
    matrix = double([[2.0, 0.0], [1.0, 3.0]])
    expected = jacobian(lambda A: torch.linalg.solve(A, double(b)), matrix)
    assert_near(1e12 * jacobian(lambda A: 1e-12 * layer(A=A)["x"], matrix), expected)


def test_an_exponential_cone_gives_the_softmax():
    x, a = cp.Variable(3, name="x"), cp.Parameter(3, name="a")
    layer = ProblemLayer(cp.Problem(cp.Maximize(a @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1]))
    scores = double([0.5, -1.0, 2.0])
    assert_near(layer(a=scores)["x"], scores.softmax(0))
    assert_near(jacobian(lambda a: layer(a=a)["x"], scores), jacobian(lambda a: a.softmax(0), scores))


def test_a_semidefinite_program_gives_the_least_eigenvalue():
    t, S = cp.Variable(name="t"), cp.Parameter((4, 4), name="S", symmetric=True)
    layer = ProblemLayer(cp.Problem(cp.Maximize(t), [S - t * np.eye(4) >> 0]))
    noise = np.random.default_rng(0).normal(size=(4, 4))
    matrix = double(noise + noise.T, grad=True)
    values, vectors = torch.linalg.eigh(matrix.detach())
    solution, projector = layer(S=matrix), torch.outer(vectors[:, 0], vectors[:, 0])
    solution["t"].backward()
    assert_near((solution["t"], solution.dual(0), matrix.grad), (values[0], projector, projector))
    with pytest.raises(InputError, match="sample 1: Parameter 'S' is declared symmetric"):
        layer(S=double(np.stack([noise + noise.T, noise])))


def test_bounds_structures_and_duals_are_as_cvxpy_has_them():
    X, D = cp.Variable((2, 3), name="X", bounds=[-1, 0.5]), cp.Variable((2, 2), name="D", diag=True)
    a, target = cp.Parameter((2, 3), name="a"), np.array([[1.0, -3.0, 0.2], [2.0, 0.1, -0.4]])
    cones = cp.SOC(np.array([0.9, 0.3, 5.0]), X, axis=0)
    constraints = [cp.sum(X, axis=1) == [0.1, 0.2], cones, X[:, 1:] <= 0.1, cp.trace(D) >= 3]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - a) + cp.sum_squares(D - 1)), constraints)
    solution, a.value = ProblemLayer(problem)(a=target), target
    problem.solve(cp.CLARABEL)
    assert_near(solution["X"], double(X.value), 1e-4)
    assert_near(solution["D"], double(1.5 * np.eye(2)))
    for k in (0, 2, 3):
        assert_near(solution.dual(k), double(constraints[k].dual_value), 1e-3)
    by_cone = np.vstack(cones.dual_value).T
    assert_near(solution.dual(1), double(by_cone.ravel()), 1e-3)


def test_failed_samples_are_named_or_masked():
    x, a, top = cp.Variable(2, name="x"), cp.Parameter(name="a"), cp.Parameter(name="top")
    problem = cp.Problem(cp.Minimize(-x[0]), [a * x[0] <= 1, cp.square(x[1]) <= top])
    inputs = {"a": double([2.0, 2.0, -1.0, -1.0], grad=True), "top": double([1.0, -1.0, 1.0, -1.0])}
    solution = ProblemLayer(problem, on_failure="mask")(**inputs)
    assert solution.status == (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED, Status.INFEASIBLE)
    assert solution["x"][1:].isnan().all()
    (solution["x"][:, 0].nansum() - solution.objective.nansum()).backward()
    assert_near(inputs["a"].grad, double([-0.5, 0, 0, 0]))
    with pytest.raises(SolveError, match="sample 1 is infeasible"):
        ProblemLayer(problem)(**inputs)


def test_an_inaccurate_answer_is_not_called_optimal(monkeypatch):
    monkeypatch.setattr(program, "run_clarabel", lambda *data, **options: run_clarabel(*data[:-1], 1e-2))
    monkeypatch.setattr(program, "_POLISH_STEPS", 0)
    assert ball(on_failure="mask")(a=[1, 2, 3], radius=1).status == (Status.FAILED,)


def test_a_badly_scaled_quadratic_form_is_solved_as_a_cost_and_refused_as_a_cone():
    x, a = cp.Variable(2, name="x"), cp.Parameter(2, name="a")
    form = cp.quad_form(x, np.diag([1.0, 1e-13]))
    layer = ProblemLayer(cp.Problem(cp.Minimize(form / 2 - a @ x), [x <= 1e8]), "cvxpylayers")
    assert_near(layer(a=[1, 1e-13])["x"], double([1.0, 1.0]))
    with pytest.raises(InputError, match="sum_squares"):
        ProblemLayer(cp.Problem(cp.Maximize(a @ x), [form <= 1]))


def test_a_grid_without_plants_has_empty_parameters_and_variables():
    grid = load_grid("case9")
    ours, highs = (Dispatch(grid, backend=backend)() for backend in ("cvxpylayers", "highs"))
    assert_near((ours["pg"], ours.prices, ours.flows), (highs["pg"], highs.prices, highs.flows), 1e-6)


def test_empty_batches_missing_parameters_and_other_modes():
    layer, a = ball(), double([3.0, 0.0, 4.0])
    assert layer(a=torch.zeros(0, 3), radius=1.0)["x"].shape == (0, 3)
    with torch.inference_mode():
        assert_near(layer(a=a, radius=1.0)["x"], a / 5)
    gradients = torch.func.vmap(torch.func.grad(lambda a: layer(a=a, radius=1.0)["x"] @ a))(
        torch.stack([a, -a])
    )
    assert_near(gradients, torch.stack([a, -a]) / 5)
    x = cp.Variable(name="x")
    assert ProblemLayer(cp.Problem(cp.Minimize(cp.abs(x))), "cvxpylayers")()["x"].abs() < 1e-9


def test_the_chain_gives_the_worked_values():
    grid, options = load_grid("ieee14"), {"commitment": [1, 1, 0, 0, 1], "backend": "cvxpylayers"}
    capacity = double(grid.renewables.capacity)
    forecast = (double([[0.6], [0.4]]) * capacity).requires_grad_()
    chain = DecisionChain(Dispatch(grid, **options), Redispatch(grid, **options))
    cost = chain(forecast, 0.5 * capacity, load=0.5 * grid.loads.demand, reduction="none")
    cost.sum().backward()
    assert_near(cost, double([641.28, 313.04]), 1e-7)
    assert_near(forecast.grad, double([[28.0] * 4, [-4.0] * 4]))


def stated_in_many_ways():
    rng = np.random.default_rng(0)
    M = rng.normal(size=(3, 3))
    x, Z, B = cp.Variable(3, name="x"), cp.Variable((2, 2), name="Z"), cp.Variable((2, 3, 3), name="B")
    a, A = cp.Parameter(3, name="a", value=rng.normal(size=3)), cp.Parameter((3, 3), name="A", value=M)
    g, Q, fit = cp.Parameter(name="g", pos=True, value=1.7), M @ M.T + np.eye(3), cp.sum_squares
    return {
        "weighted form": (g * cp.quad_form(x - 1, Q) + cp.quad_form(x - a, Q), [x.sum() == 1]),
        "ellipsoid": (a @ x + fit(x), [cp.quad_form(x - a, Q) <= g]),
        "matrix rows": (g * fit(Z - 1) + fit(x - a), [np.array([[0, 0.5], [2, 0.1]]) >= Z, A @ x <= -0.1]),
        "stacked matrices": (fit(B[0] - A) + fit(B[1] + A), [B >> 0]),
        "exact powers": (
            cp.sum(cp.power(x + 2, 1.7, approx=False)) + fit(x - a),
            [cp.pnorm(x, 2.6, approx=False) <= g / 9],
        ),
        "geometric mean": (fit(x - a) - g * cp.geo_mean(x, [1, 2, 3], approx=False), [x <= 0.9]),
        "logistic": (cp.sum(cp.logistic(A @ x)) + g * fit(x), [cp.NonPos(x - 0.1)]),
    }


@pytest.mark.parametrize("name", stated_in_many_ways())
def test_values_are_cvxpys_and_gradients_are_finite_differences(name):
    cost, constraints = stated_in_many_ways()[name]
    problem = cp.Problem(cp.Minimize(cost), constraints)
    layer = ProblemLayer(problem)

    def solved(step):
        solution = layer(**{p.name(): double(p.value) + step for p in problem.parameters()})
        parts = solution.objective, *solution.values(), *map(solution.dual, constraints)
        return torch.cat([part.ravel() for part in parts])

    parts = (
        problem.solve(cp.CLARABEL),
        *(v.value for v in problem.variables()),
        *(c.dual_value for c in constraints),
    )
    assert_near(solved(0.0), double(np.concatenate([np.ravel(part) for part in parts])), 1e-4)
    assert_near(torch.func.jacfwd(solved)(double(0.0)), (solved(1e-5) - solved(-1e-5)) / 2e-5, 1e-6)


@pytest.mark.parametrize("margin", [1e-5, 1e-7, 1e-9])
def test_costs_that_nearly_tie_are_told_apart(margin):
    x, demand = cp.Variable(4, name="x"), cp.Parameter(name="demand")
    cost = np.array([1, 1 + margin, 1 + 2 * margin, 1000]) @ x
    layer = ProblemLayer(cp.Problem(cp.Minimize(cost), [x.sum() == demand, x >= 0, x <= 10]), "cvxpylayers")
    assert_near(layer(demand=15.0)["x"], double([10, 5, 0, 0]))
