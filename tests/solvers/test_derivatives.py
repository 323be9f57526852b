"""Derivatives on every back end: ill-conditioned, where limits coincide, and when their check fails."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import lapso_torch as lt
from lapso_torch.solvers import kkt
from lapso_torch.solvers.interior import newton, polish
from lapso_torch.solvers.library import binding


@pytest.fixture(params=["active_set", "torch", "highs", "cvxpylayers", "qpth"])
def backend(request):
    if request.param == "qpth":
        pytest.importorskip("qpth")
    return request.param


def leaf(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def ill_conditioned(condition):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(rows, 4)))[0] for rows in (6, 4))
    return left * np.geomspace(1, 1 / condition, 4) @ right


def assert_fits(fit, matrix, tolerance):
    """For no data, data that is met exactly, and data that leaves a residual."""
    data = leaf(np.stack([np.zeros(6), matrix.sum(1), np.arange(6.0)]))
    inverse, x = torch.tensor(np.linalg.pinv(matrix)), fit(data)
    x[:, 0].sum().backward()
    for ours, expected in zip((*x[1:], *data.grad), (*data[1:] @ inverse.T, *[inverse[0]] * 3), strict=True):
        assert_close(ours, expected, rtol=0, atol=tolerance * expected.abs().max().item())


@pytest.mark.filterwarnings("ignore:.*squares the least-squares")
@pytest.mark.parametrize("condition", [1e2, 1e4, 1e6])
def test_an_ill_conditioned_fit(backend, condition):
    x, b, matrix = cp.Variable(4, name="x"), cp.Parameter(6, name="b"), ill_conditioned(condition)
    layer = lt.ProblemLayer(cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - b))), backend)
    assert_fits(lambda data: layer(b=data)["x"], matrix, 1e-15 * condition**2)


@pytest.mark.parametrize("condition", [1e4, 1e8])
def test_an_ill_conditioned_matrix_parameter(condition):
    x, A, b = cp.Variable(4, name="x"), cp.Parameter((6, 4), name="A"), cp.Parameter(6, name="b")
    layer, matrix = (
        lt.ProblemLayer(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)))),
        ill_conditioned(condition),
    )
    assert_fits(lambda data: layer(A=matrix, b=data)["x"], matrix, 1e-14 * condition)


def test_a_mean_is_found_at_any_size(backend):
    x, b = cp.Variable(name="x"), cp.Parameter(2, name="b")
    layer = lt.ProblemLayer(cp.Problem(cp.Minimize(cp.sum_squares(x - b))), backend)
    data = leaf([[1e-9, 3e-9], [1e7, 3e7], [1e14, 2e14]])
    assert_close(layer(b=data)["x"], data.mean(1), rtol=1e-12, atol=0)


@pytest.mark.parametrize("quadratic", [False, True])
def test_of_limits_that_coincide_the_first_that_is_pressed_gets_the_gradient(backend, quadratic):
    x, price, limits = cp.Variable(name="x"), cp.Parameter(name="price"), cp.Parameter(3, name="limits")
    rows = [x >= limits[0], x <= limits[1], 2 * x >= 2 * limits[2]]
    layer = lt.ProblemLayer(cp.Problem(cp.Minimize(price * x + quadratic * cp.square(x - 1)), rows), backend)
    given, expected = leaf(np.ones((2, 3))), torch.eye(2, 3, dtype=torch.float64)
    solution = layer(price=[3.0, -3.0], limits=given)
    assert_close(torch.autograd.grad(solution["x"].sum(), given, retain_graph=True)[0], expected)
    assert_close(torch.autograd.grad(solution.objective.sum(), given)[0], leaf([[3], [-3]]) * expected)
    assert_close(torch.stack([solution.dual(k) for k in range(3)], 1), 3 * expected)


@pytest.mark.parametrize("backend", ["active_set", "highs", "cvxpylayers"])
def test_at_full_capacity_the_output_still_follows_the_demand(backend):
    x, demand = cp.Variable(2, name="x"), cp.Parameter(name="demand")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + x[1]), [x.sum() == demand, x >= 0, x <= 10])
    given = leaf(20.0)
    lt.ProblemLayer(problem, backend)(demand=given)["x"].sum().backward()
    assert given.grad.item() == pytest.approx(1, rel=1e-5)


def projection(backend, **options):
    x, target = cp.Variable(3, name="x"), cp.Parameter(3, name="target")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) - 2 * target @ x), [x.sum() == 1, x >= 0])
    target = leaf([0.9, 0.5, -1.0])
    return lt.ProblemLayer(problem, backend, **options)(target=target)["x"][0], target


@pytest.mark.parametrize(("backend", "smoothing"), [("highs", 0), ("cvxpylayers", 0), ("active_set", 0.1)])
def test_a_derivative_that_fails_its_check_is_never_returned(monkeypatch, backend, smoothing):
    raising, masking = (projection(backend, smoothing=smoothing, on_failure=way) for way in ("raise", "mask"))
    refined, solve = kkt._refined, newton.NewtonSystem.solve_checked

    def with_a_poor_factor(system, *rhs):
        system._factors = [1e3 * factor for factor in system._factors]
        return solve(system, *rhs)

    monkeypatch.setattr(kkt, "_refined", lambda *arguments: refined(*arguments) * (1 + 1e-6))
    monkeypatch.setattr(newton.NewtonSystem, "solve_checked", with_a_poor_factor)
    with pytest.raises(lt.SolveError, match="derivative of sample 0 failed its residual check"):
        raising[0].backward()
    with pytest.warns(RuntimeWarning, match="zero gradients"):
        assert not torch.autograd.grad(*masking)[0].any()


def test_the_host_takes_over_where_the_torch_back_ends_steps_fall_short(monkeypatch):
    first, target = projection("torch")
    monkeypatch.setattr(polish, "_COMPLIANCE", 10.0)
    assert_close(torch.autograd.grad(first, target)[0], leaf([0.5, -0.5, 0]))


def test_the_compiled_check_catches_a_wrong_inverse(monkeypatch):
    """The inverse is built from the matrix's columns, and the residual from its rows."""
    x, target = cp.Variable(3, name="x"), cp.Parameter(3, name="target")
    hessian = np.eye(3) + 0.5
    layer = lt.ProblemLayer(
        cp.Problem(cp.Minimize(cp.quad_form(x, hessian) / 2 - target @ x), [x.sum() == 1, x >= -9])
    )
    given, calls, pull_back = leaf([0.9, 0.5, -1.0]), [], binding.BindingSystem.pull_back
    first = layer(target=given)["x"][0]
    monkeypatch.setattr(binding.BindingSystem, "pull_back", lambda *a: calls.append(1) or pull_back(*a))
    expected = torch.autograd.grad(first, given, retain_graph=True)[0]
    assert not calls
    layer._compiled.backend(torch.device("cpu")).model.problem.bottom.value *= -0.3
    assert_close(torch.autograd.grad(first, given)[0], expected)
    assert calls


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("condition", [1e4, 1e8, 1e9])
def test_least_squares_that_presolve_would_spoil_goes_to_the_library_solvers(condition, seed):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=shape))[0] for shape in ((7, 4), (4, 4)))
    matrix = left @ np.diag(np.geomspace(1, 1 / condition, 4)) @ right
    x, b = cp.Variable(4, name="x"), cp.Parameter(7, name="b")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - b)))
    layer, given = lt.ProblemLayer(problem), torch.tensor(matrix.sum(1), requires_grad=True)
    layer(b=given)["x"][0].backward()
    expected = np.linalg.pinv(matrix)[0]
    np.testing.assert_allclose(given.grad, expected, atol=1e-4 * np.abs(expected).max())
    assert layer.backend == ("active_set" if condition < 1e6 else "highs")
    if condition > 1e6:
        with pytest.warns(UserWarning, match="squares the least-squares matrix's condition number"):
            lt.ProblemLayer(problem, "active_set", on_failure="mask")(b=given)
