"""Smoothed gradients, against closed forms and a barrier problem solved by Newton's method in numpy."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import torch

from lapso_torch.errors import InputError
from lapso_torch.grid import assign_profiles, load_grid
from lapso_torch.layers import ProblemLayer
from lapso_torch.operations import Actuals, DecisionChain, Dispatch, Redispatch


def double(values, grad=False):
    return torch.tensor(values, dtype=torch.float64, requires_grad=grad)


def centre(P, q, A, b, G, h, weight, x):
    """The barrier problem's x, multipliers and objective, by damped Newton steps from the interior x."""
    x, N = x + np.linalg.pinv(A) @ (b - A @ x), scipy.linalg.null_space(A)
    for _ in range(2000):
        z = weight / (h - G @ x)
        gradient, hessian = N.T @ (P @ x + q + G.T @ z), N.T @ (P + G.T * (z**2 / weight) @ G) @ N
        step = np.linalg.solve(hessian, -gradient)
        decrement = np.sqrt(abs(gradient @ step) / weight)
        x = x + N @ step / (1 + decrement)
        if decrement < 1e-11:
            return x, np.linalg.lstsq(A.T, -(P @ x + q + G.T @ z))[0], z, x @ P @ x / 2 + q @ x
    raise AssertionError("Newton's method did not converge")


@pytest.mark.parametrize("weight", [0.02, 3.0])
@pytest.mark.parametrize("curvature", ["none", "diagonal", "dense"])
def test_gradients_are_those_of_the_barrier_problem(curvature, weight):
    rng, n = np.random.default_rng(len(curvature)), 5
    root = {
        "none": np.zeros((1, n)),
        "diagonal": 3 * np.diag([0, 0, 1, 2, 3]),
        "dense": rng.normal(size=(3, n)),
    }
    P, A, rows = root[curvature].T @ root[curvature], rng.normal(size=(2, n)), rng.normal(size=(4, n))
    # x[0] has no bound, so presolve removes it; one row and one bound are stated twice.
    G = np.vstack([rows, -rows[:2], 2 * rows[:1], np.eye(n)[1:], -np.eye(n)[1:], 3 * np.eye(n)[1:2]])
    inside = rng.normal(size=n)
    data = {"q": 5 * rng.normal(size=n), "b": A @ inside, "h": G @ inside + rng.uniform(1, 3, len(G))}
    x, (q, b, h) = cp.Variable(n, name="x"), (cp.Parameter(len(v), name=name) for name, v in data.items())
    cost = q @ x + (cp.quad_form(x, cp.psd_wrap(P)) / 2 if P.any() else 0) + 7 * b[0]
    layer = ProblemLayer(cp.Problem(cp.Minimize(cost), [A @ x == b, G @ x <= h]), "highs", smoothing=weight)

    inputs = {name: double(value, grad=True) for name, value in data.items()}
    solution, steps = layer(**inputs), {name: rng.normal(size=len(value)) for name, value in data.items()}
    ends = []
    for size in (1e-5, -1e-5):
        q, b, h = (data[name] + size * steps[name] for name in data)
        *arrays, objective = centre(P, q, A, b, G, h, weight, inside)
        ends.append([*arrays, np.array(objective + 7 * b[0])])
    outputs = solution["x"], solution.dual(0), solution.dual(1), solution.objective
    for output, up, down in zip(outputs, *ends, strict=True):
        weights = rng.normal(size=up.shape)
        grads = torch.autograd.grad(output, list(inputs.values()), double(weights), retain_graph=True)
        along = sum(grad.numpy() @ step for grad, step in zip(grads, steps.values(), strict=True))
        assert along == pytest.approx(np.sum(weights * (up - down)) / 2e-5, rel=2e-5, abs=1e-6)


def merit_order(backend="highs", **options):
    p, cost = cp.Variable(3, name="p"), cp.Parameter(3, name="cost")
    return ProblemLayer(
        cp.Problem(cp.Minimize(cost @ p), [cp.sum(p) == 15, p >= 0, p <= 10]), backend, **options
    )


@pytest.mark.parametrize("backend", ["highs", "torch"])
def test_a_cost_parameter_trains_only_with_smoothing(backend):
    observed, plans = double([0.0, 10.0, 5.0]), []
    for smoothing in (0.0, 2.0):
        layer, cost = merit_order(backend, smoothing=smoothing), double([1.0, 2.0, 3.0], grad=True)
        assert layer(cost=cost)["p"].tolist() == pytest.approx([10, 5, 0], abs=1e-10)
        optimizer = torch.optim.SGD([cost], lr=0.01)
        for _ in range(15):
            optimizer.zero_grad()
            (layer(cost=cost)["p"] - observed).square().sum().backward()
            optimizer.step()
        plans.append(layer(cost=cost)["p"].tolist())
    assert plans[0] == pytest.approx([10, 5, 0], abs=1e-9)
    assert plans[1] == pytest.approx(observed.tolist(), abs=1e-9)


def test_a_kink_gets_the_mean_of_its_slopes():
    x, miss = cp.Variable(2, name="x"), cp.Parameter(name="miss")
    problem = cp.Problem(cp.Minimize(24 * x[0] + 4 * x[1]), [x[0] - x[1] == miss, x >= 0])
    misses = double([-1e3, 0.0, 1e3], grad=True)
    ProblemLayer(problem, "highs", smoothing=0.5)(miss=misses).objective.sum().backward()
    assert misses.grad.tolist() == pytest.approx([-4, 10, 24], abs=1e-4)


def test_a_chain_with_nights_and_idle_units_nears_its_exact_gradient():
    grid = load_grid("ieee14")
    profiles, rows = assign_profiles(grid), np.arange(4000, 4024, 3)
    y, grads = Actuals(double(profiles.renewable[rows]), double(profiles.load[rows])), []
    for smoothing in (0.0, 1e-4, 10.0):
        options = {"commitment": [1, 1, 0, 0, 1], "backend": "torch", "smoothing": smoothing}
        forecast = double(0.8 * profiles.day_ahead[rows] + 0.7, grad=True)
        DecisionChain(Dispatch(grid, **options), Redispatch(grid, **options))(
            forecast, y, reduction="sum"
        ).backward()
        grads.append(forecast.grad)
    torch.testing.assert_close(grads[1], grads[0], rtol=1e-2, atol=1e-2)
    assert 0.1 < (grads[2] - grads[0]).abs().max() < grid.loads.c_shed.max()


def test_smoothing_is_refused_where_there_is_no_central_path_to_use():
    x, a = cp.Variable(2, name="x"), cp.Parameter(2, name="a")
    with pytest.raises(InputError, match=r"Smoothing needs an LP or QP.*cone constraints"):
        layer = ProblemLayer(cp.Problem(cp.Minimize(a @ x), [cp.norm(x) <= 1]), smoothing=1.0)
        layer(a=double([1.0, 2.0], grad=True))["x"].sum().backward()
    with pytest.raises(InputError, match="positive number"):
        merit_order()._compiled.smoothed(torch.device("cpu"), float("nan"))
