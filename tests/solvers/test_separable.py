"""Separable QPs, on which the active-set solver guesses its multipliers and factorizes in another order."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import lapso_torch as lt

MARKETS, UNITS = 2, 30


def markets(seed, spread, tied):
    """Balances with entries of both signs, flat and unbounded units, and a few rows that couple them."""
    rng = np.random.default_rng(seed)
    shape = MARKETS, UNITS
    curvature = 10 ** rng.uniform(-spread, 0, shape) * (np.arange(UNITS) < 24)
    entries = rng.choice([1.0, 1.0, -1.0], shape) * (1 if tied else rng.uniform(0.5, 2, shape))
    x, price = cp.Variable(shape, name="x"), cp.Parameter(shape, name="price")
    demand, room = cp.Parameter(MARKETS, name="demand"), cp.Parameter(shape, name="room")
    constraints = [
        cp.sum(cp.multiply(entries, x), axis=1) == demand,
        x >= 0,
        x[:, 1:] <= room[:, 1:],
        rng.normal(size=(4, x.size)) @ cp.vec(x, order="C") <= 12,
    ]
    cost = cp.sum(cp.multiply(price, x) + cp.multiply(curvature, cp.square(x)))
    draw = (
        (lambda *size: rng.integers(0, 4, size).astype(float))
        if tied
        else (lambda *size: 3 * rng.random(size))
    )
    inputs = {"price": draw(24, *shape) - 1, "demand": 4 * draw(24, MARKETS) - 3, "room": draw(24, *shape)}
    return cp.Problem(cp.Minimize(cost), constraints), {k: torch.tensor(v) for k, v in inputs.items()}


def solved(problem, backend, inputs):
    layer, inputs = (
        lt.ProblemLayer(problem, backend),
        {k: v.clone().requires_grad_() for k, v in inputs.items()},
    )
    solution = layer(**inputs)
    weights = torch.cos(torch.arange(float(MARKETS * UNITS))).view(MARKETS, UNITS)
    ((solution["x"] * weights).sum() + solution.dual(0).sum()).backward()
    return (
        solution,
        [value.grad for value in inputs.values()],
        layer._compiled.backend(weights.device),
    )


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize(("seed", "spread"), [(0, 1), (1, 3), (2, 6)])
def test_answers_and_gradients_are_those_of_the_library_solvers(seed, spread, tied):
    problem, inputs = markets(seed, spread, tied)
    ours, gradients, backend = solved(problem, "active_set", inputs)
    theirs, expected, _ = solved(problem, "highs", inputs)
    assert (backend.model.problem.n_guessed, backend.handed_on) == (MARKETS, 0)
    assert_close(ours.objective, theirs.objective, rtol=1e-9, atol=1e-8)
    if not tied:
        assert_close(ours["x"], theirs["x"], rtol=1e-6, atol=1e-6)
        assert_close(ours.dual(0), theirs.dual(0), rtol=1e-6, atol=1e-6)
        assert_close(gradients, expected, rtol=1e-5, atol=1e-6)


def test_a_demand_beyond_all_units_is_infeasible():
    x, demand = cp.Variable(UNITS, bounds=[0, 1]), cp.Parameter(name="demand")
    cost = cp.sum_squares(x) + np.arange(UNITS) @ x
    layer = lt.ProblemLayer(cp.Problem(cp.Minimize(cost), [cp.sum(x) == demand]), on_failure="mask")
    solution = layer(demand=torch.tensor([-1e-3, 0, UNITS, UNITS + 1e-3], dtype=torch.float64))
    assert [status.name for status in solution.status] == ["INFEASIBLE", "OPTIMAL", "OPTIMAL", "INFEASIBLE"]
    assert solution.objective[1:3].tolist() == pytest.approx([0, UNITS + sum(range(UNITS))])
