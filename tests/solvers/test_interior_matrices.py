"""Parameters in A, G and P on the torch back end, against planted optima, Clarabel and finite differences."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

from lapso_torch.layers import ProblemLayer, Status
from lapso_torch.solvers.interior import batch, polish
from tests.solvers.random_programs import KINDS, random_program


def leaves(**values):
    return {name: torch.tensor(v, dtype=torch.float64, requires_grad=True) for name, v in values.items()}


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_planted_optima_are_found(kind, quadratic):
    for seed in range(2):
        program = random_program(seed, kind, quadratic)
        problem, inputs = program.with_matrix_parameters(as_quad_form=seed == 1)
        objective = ProblemLayer(problem, "torch")(**inputs).objective.detach().numpy()
        assert (np.abs(objective - program.objective(program.x)) / program.size()).max() < 1e-8


def schedule(rng):
    """A diagonal Hessian for each sample."""
    x, c2, c1 = cp.Variable(6, name="x"), cp.Parameter(6, nonneg=True, name="c2"), cp.Parameter(6, name="c1")
    problem = cp.Problem(cp.Minimize(c2 @ cp.square(x) - c1 @ x), [cp.abs(cp.diff(x)) <= 0.4, x >= 0])
    return problem, leaves(c2=rng.uniform(0.5, 2, (3, 6)), c1=rng.uniform(-1, 4, (3, 6)))


def portfolio(rng):
    """Dense Hessians of two sizes: one for each sample and of low rank, and one for all."""
    x, mean = cp.Variable(7, name="x"), cp.Parameter(7, name="mean")
    own, shared = cp.Parameter((4, 4), PSD=True, name="own"), cp.Parameter((3, 3), PSD=True, name="shared")
    risk = cp.quad_form(x[:4], own) + cp.quad_form(x[4:], shared) + 0.1 * cp.sum_squares(x[2:])
    problem = cp.Problem(cp.Minimize(risk - mean @ x), [x.sum() == 1, x >= 0, x <= 0.5])
    a, b = rng.normal(size=(3, 4, 3)), rng.normal(size=(3, 5))
    return problem, leaves(
        own=a @ a.transpose(0, 2, 1) + 1e-3 * np.eye(4), shared=b @ b.T, mean=rng.random((3, 7))
    )


def battery(rng, hours=6):
    """An efficiency for all samples in the equalities, and one for each in a limit on a single variable."""
    x, out, level = (cp.Variable(hours, name=name) for name in ("x", "out", "level"))
    price, gain, rate = (
        cp.Parameter(hours, name="price"),
        cp.Parameter(name="gain"),
        cp.Parameter(name="rate"),
    )
    rows = [level == cp.hstack([0.3, level[:-1]]) + gain * x - out, level >= 0, level <= 1.1]
    rows += [x >= 0, rate * x <= 1, out >= 0, out <= 0.63]
    inputs = leaves(price=rng.uniform(1, 3, (3, hours)), gain=0.9, rate=rng.uniform(1.5, 2.5, 3))
    return cp.Problem(cp.Minimize(price @ (x - out)), rows), inputs


def network(rng):
    """Susceptances on a ring with congestion, whose rows are too many to be taken all at once."""
    buses = 30
    incidence = np.eye(buses) - np.roll(np.eye(buses), 1, 1)
    x, angle, b = cp.Variable(buses, name="x"), cp.Variable(buses), cp.Parameter(buses, name="b")
    flow, load = cp.multiply(b, incidence @ angle), cp.Parameter(buses, name="load")
    rows = [x - load == incidence.T @ flow, flow <= 1, flow >= -1, angle[0] == 0, x >= 0, x <= 3]
    problem = cp.Problem(cp.Minimize(rng.uniform(1, 5, buses) @ x), rows)
    return problem, leaves(b=rng.uniform(5, 15, buses), load=rng.uniform(0.5, 1.5, (3, buses)))


def long_battery(rng):
    """Several blocks."""
    return battery(rng, hours=220)


MODELS = [schedule, portfolio, battery, network, long_battery]


@pytest.mark.parametrize("model", MODELS)
def test_solutions_match_clarabel(model):
    problem, inputs = model(np.random.default_rng(0))
    solution = ProblemLayer(problem, "torch")(**inputs)
    for sample in range(3):
        for parameter in problem.parameters():
            value = inputs[parameter.name()].detach().numpy()
            parameter.value = value[sample] if value.ndim > parameter.ndim else value
        problem.solve(cp.CLARABEL, ignore_dpp=True, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        assert solution.objective[sample].item() == pytest.approx(problem.value, rel=1e-8)
        np.testing.assert_allclose(solution["x"][sample].detach(), problem.var_dict["x"].value, atol=1e-5)


def directions(inputs):
    generator = torch.Generator().manual_seed(0)
    steps = {name: torch.randn(v.shape, dtype=v.dtype, generator=generator) for name, v in inputs.items()}
    return {name: s + s.mT if name in ("own", "shared") else s for name, s in steps.items()}


def outputs(layer, inputs):
    solution = layer(**inputs)
    return torch.cat(
        [solution["x"].view(3, -1), solution.dual(0).view(3, -1), solution.objective[:, None]], 1
    )


def assert_derivatives(layer, inputs, expected):
    """Along one direction, the forward derivative is `expected`, and the backward one its transpose."""
    steps = directions(inputs)
    plain = {name: value.detach() for name, value in inputs.items()}
    forward = torch.func.jvp(lambda given: outputs(layer, given), (plain,), (steps,))[1]
    assert_close(forward, expected, rtol=1e-4, atol=1e-5)
    weights = directions({"weights": expected})["weights"]
    grads = torch.autograd.grad((outputs(layer, inputs) * weights).sum(), list(inputs.values()))
    backward = sum((grad * step).sum() for grad, step in zip(grads, steps.values(), strict=True))
    assert backward.item() == pytest.approx((forward * weights).sum().item(), rel=1e-6)


def finite_difference(function, inputs, h=1e-6):
    steps = directions(inputs)
    up, down = (function({name: inputs[name].detach() + t * steps[name] for name in inputs}) for t in (h, -h))
    return (up - down) / (2 * h)


@pytest.mark.parametrize("model", MODELS)
def test_derivatives_match_finite_differences(model):
    problem, inputs = model(np.random.default_rng(0))
    layer = ProblemLayer(problem, "torch")
    assert_derivatives(layer, inputs, finite_difference(lambda given: outputs(layer, given), inputs))


def test_chunks_and_the_hosts_derivative_give_the_same(monkeypatch):
    problem, inputs = battery(np.random.default_rng(0))
    layer = ProblemLayer(problem, "torch")
    expected = finite_difference(lambda given: outputs(layer, given), inputs)
    monkeypatch.setattr(batch, "_CPU_CHUNK_BYTES", 30_000)
    monkeypatch.setattr(polish, "derivative_holds", lambda residual, rhs, terms: residual < 0)
    assert_derivatives(layer, inputs, expected)


def test_smoothed_derivatives_are_those_of_the_barrier_problem():
    x, weight = cp.Variable(name="x"), 0.3
    curvature, slope = cp.Parameter(nonneg=True, name="curvature"), cp.Parameter(name="slope")
    problem = cp.Problem(cp.Minimize(curvature * cp.square(x) - 2 * x), [slope * x <= 1])

    def centre(given):
        """The root of (2·c·x - 2)·(1 - s·x) + weight·s = 0 that has s·x < 1."""
        c, s = given["curvature"], given["slope"]
        x = (c + s - ((c - s) ** 2 + 2 * c * s**2 * weight).sqrt()) / (2 * c * s)
        return torch.stack([x, weight / (1 - s * x), c * x**2 - 2 * x], 1)

    layer = ProblemLayer(problem, "torch", smoothing=weight)
    inputs = leaves(curvature=[0.5, 1.0, 3.0], slope=[2.0, 1.1, 0.4])
    assert_derivatives(layer, inputs, finite_difference(centre, inputs))


def test_an_entry_may_vanish_or_change_its_sign():
    x, a, b = cp.Variable(name="x"), cp.Parameter(name="a"), cp.Parameter(name="b")
    layer = ProblemLayer(cp.Problem(cp.Maximize(x), [a * x <= b, x >= 0]), "torch", on_failure="mask")
    solution = layer(a=[2.0, 1e-9, 0.0, 0.0, -1.0, 1.0], b=[1.0, 1.0, 1.0, -1.0, 1.0, -1.0])
    optimal, infeasible, unbounded = Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED
    assert solution.status == (optimal, optimal, unbounded, infeasible, unbounded, infeasible)
    assert solution["x"][:2].tolist() == pytest.approx([0.5, 1e9])
