"""Inputs of less than double precision are judged at their own."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import lapso_torch as lt

OPTIMAL, INFEASIBLE = lt.Status.OPTIMAL, lt.Status.INFEASIBLE
BACKENDS = ["active_set", "highs", "torch", "cvxpylayers"]


def two_units(backend="auto", **options):
    p, demand = cp.Variable(2, name="p"), cp.Parameter(name="demand")
    rows = [p.sum() == demand, p >= 0, p <= np.array([10, 10.1])]
    return lt.ProblemLayer(
        cp.Problem(cp.Minimize(p[0] + 3 * p[1]), rows), backend, on_failure="mask", **options
    )


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_float32_demand_that_equals_the_capacity_is_met(backend):
    demand = torch.tensor([20.1, 20.1001, 5.0], requires_grad=True)
    assert demand[0].item() > 20.1
    solution = two_units(backend)(demand=demand)
    solution["p"].nansum().backward()
    assert solution.status == (OPTIMAL, INFEASIBLE, OPTIMAL)
    assert solution.objective[0].item() == pytest.approx(40.3)
    assert demand.grad.tolist() == pytest.approx([1, 0, 1], abs=1e-5)


def test_each_dtype_is_allowed_its_own_rounding_and_no_more():
    layer, rounded = two_units(), np.float32([20.1])
    assert layer(demand=rounded).status == (OPTIMAL,)
    assert layer(demand=rounded.astype(float)).status == (INFEASIBLE,)
    assert layer(demand=torch.tensor([20.1, 20.25], dtype=torch.bfloat16)).status == (OPTIMAL, INFEASIBLE)


def test_smoothing_and_transforms_work_at_such_a_limit():
    layer = two_units(smoothing=0.1)
    slope = torch.func.grad(lambda demand: layer(demand=demand)["p"].sum())
    assert slope(torch.tensor(20.1)).item() == pytest.approx(
        slope(torch.tensor(20.1, dtype=torch.float64)).item(), abs=1e-3
    )


@pytest.mark.parametrize("backend", BACKENDS)
def test_float32_distributions_can_be_transported(backend):
    plan, a, b = cp.Variable((4, 5), name="plan"), cp.Parameter(4, name="a"), cp.Parameter(5, name="b")
    cost, generator = np.random.default_rng(0).random((4, 5)), torch.Generator().manual_seed(0)
    rows = [plan.sum(1) == a, plan.sum(0) == b, plan >= 0]
    layer = lt.ProblemLayer(cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, plan))), rows), backend)
    a, b = (torch.randn(4, size, generator=generator).softmax(1) for size in plan.shape)
    sums = np.vstack([np.kron(np.eye(4), np.ones(5)), np.tile(np.eye(5), 4)])
    expected = [
        linprog(cost.ravel(), A_eq=sums[:-1], b_eq=row[:-1]).fun for row in torch.cat([a, b], 1).numpy()
    ]
    assert layer(a=a, b=b).objective.tolist() == pytest.approx(expected, abs=1e-6)
