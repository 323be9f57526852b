"""LPs and QPs with parameters in A, G and P, against planted optima, Clarabel and finite differences."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import lapso_torch as lt
from tests.solvers.random_programs import KINDS, random_program

CPU = torch.device("cpu")
COSTS = ("linear", "square", "sum_squares", "quad_form")


def handed_on(layer):
    return layer._compiled.backend(CPU).handed_on


def tensors(**arrays):
    return {name: torch.tensor(np.asarray(array, dtype=float)) for name, array in arrays.items()}


def learned_program(seed, kind, cost, samples):
    """A planted program in which each sample has units of its own, and so matrices of its own.

    Every entry of the matrices is a parameter, but with an even seed the bounds keep constant coefficients.
    """
    p = random_program(2 * seed + (cost != "square"), kind, cost != "linear", samples)
    (m, n), k, rng = p.A.shape, p.equalities, np.random.default_rng(seed)
    by_row, by_column = rng.uniform(0.5, 2, (samples, m)), rng.uniform(0.5, 2, (samples, n))
    bounds = (np.count_nonzero(p.A, axis=1) == 1) & (seed % 2 == 0) & (np.arange(m) > k)
    by_row[:, bounds] = 1 / by_column[:, np.abs(p.A[bounds]).argmax(1)]
    root = (p.root if len(p.root) else np.zeros((1, n))) * by_column[:, None]
    inputs = {"A": (by_row[..., None] * p.A * by_column[:, None])[:, ~bounds], "b": by_row * p.b}
    x, q, b = cp.Variable(n, name="x"), cp.Parameter(n, name="q"), cp.Parameter(m, name="b")
    A, objective = cp.Parameter(inputs["A"].shape[1:], name="A"), q @ x
    if cost == "square":
        objective += cp.Parameter(n, name="c2", nonneg=True) @ cp.square(x)
        inputs["c2"] = (root**2).sum(1) / 2
    elif cost == "sum_squares":
        objective += cp.sum_squares(cp.Parameter(root.shape[1:], name="root") @ x) / 2
        inputs["root"] = root
    elif cost == "quad_form":
        objective += cp.quad_form(x, cp.Parameter((n, n), name="P", PSD=True)) / 2
        inputs["P"] = root.mT @ root
    rows = [A[k:] @ x <= b[np.flatnonzero(~bounds)[k:]]]
    rows += [A[:k] @ x == b[:k]] if k else []
    rows += [p.A[bounds] @ x <= b[np.flatnonzero(bounds)]] if bounds.any() else []
    return p, cp.Problem(cp.Minimize(objective), rows), tensors(q=p.q * by_column, **inputs), by_column


def by_clarabel(problem, inputs, sample):
    for name, value in inputs.items():
        parameter = problem.param_dict[name]
        parameter.value = (value[sample] if value.ndim > parameter.ndim else value).detach().numpy()
    return problem.solve(cp.CLARABEL, tol_feas=1e-11, tol_gap_abs=1e-11, tol_gap_rel=1e-11)


def assert_derivatives(layer, inputs, with_duals=True, step=1e-6):
    """Both modes against central differences, with each parameter's entries moved by shares of their size."""
    generator = torch.Generator().manual_seed(0)
    shares = {name: torch.randn(v.shape, generator=generator, dtype=v.dtype) for name, v in inputs.items()}
    if "P" in shares:  # D·P·D stays semidefinite
        shares["P"] = shares["P"][..., :1] + shares["P"][..., :1].mT

    def outputs(length):
        moved = {name: value * (length * shares[name]).exp() for name, value in inputs.items()}
        s = layer(**moved)
        duals = [s.dual(0).reshape(len(s.objective), -1)] * with_duals
        return torch.cat([s["x"], s.objective[:, None], *duals], 1)

    zero = torch.zeros((), dtype=torch.float64, requires_grad=True)
    expected = (outputs(zero + step) - outputs(zero - step)).detach() / (2 * step)
    tolerance = 1e-5 * (1 + expected.abs().max().item())
    tangent = torch.func.jvp(outputs, (zero.detach(),), (torch.ones_like(zero),))[1]
    assert_close(tangent, expected, rtol=0, atol=tolerance)
    weights = torch.randn(expected.shape, generator=generator, dtype=torch.float64)
    (gradient,) = torch.autograd.grad((outputs(zero) * weights).sum(), zero)
    assert_close(gradient, (tangent * weights).sum(), rtol=1e-7, atol=1e-3 * tolerance)


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize("kind", KINDS)
def test_every_sample_reaches_its_planted_optimum(kind, cost):
    for seed in range(2):
        planted, problem, inputs, units = learned_program(seed, kind, cost, samples=5)
        layer = lt.ProblemLayer(problem)
        solution = layer(**{name: value.requires_grad_() for name, value in inputs.items()})
        best = planted.objective(planted.x)
        for value in (
            solution.objective.detach().numpy(),
            planted.objective(solution["x"].detach().numpy() * units),
        ):
            assert (np.abs(value - best) < 1e-7 * planted.size()).all()
        (solution["x"].sum() + solution.objective.sum()).backward()
        assert all(value.grad.isfinite().all() for value in inputs.values())
        assert layer.backend == "active_set"
        if kind == "generic":
            assert by_clarabel(problem, inputs, 0) == pytest.approx(best[0], abs=1e-6 * planted.size()[0])
            assert handed_on(layer) == 0


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize("backend", ["active_set", "highs"])
def test_gradients_and_tangents_equal_finite_differences(backend, cost):
    compared, wanted = 0, 3 if backend == "active_set" else 1
    for seed in range(20):
        p = random_program(2 * seed + (cost != "square"), "generic", cost != "linear", 2)
        binding = [np.vstack([p.root, p.A[z != 0]]) for z in p.z]
        if compared < wanted and all(
            np.linalg.matrix_rank(rows, tol=0.05) == p.A.shape[1] for rows in binding
        ):
            _, problem, inputs, _ = learned_program(seed, "generic", cost, samples=2)
            assert_derivatives(lt.ProblemLayer(problem, backend), inputs)
            compared += 1
    assert compared == wanted


def power_flow(with_flows, samples, rng):
    """A ring of 30 buses with chords, in which the lines' susceptances are parameters."""
    buses = np.eye(30)
    ends = np.hstack([buses - np.roll(buses, 1, 0), (buses - np.roll(buses, 7, 0))[:, ::3]])
    x, angle, flow = cp.Variable(10, name="x"), cp.Variable(30), cp.Variable(40)
    demand, susceptance = cp.Parameter(30, name="demand"), cp.Parameter(40, name="susceptance")
    induced = cp.multiply(susceptance, ends.T @ angle)
    flow, rows = (flow, [flow == induced]) if with_flows else (induced, [])
    rows += [buses[:, ::3] @ x - demand == ends @ flow, angle[0] == 0, flow <= 2, flow >= -2, x >= 0, x <= 9]
    problem = cp.Problem(cp.Minimize(0.05 * cp.sum_squares(x) + rng.uniform(1, 3, 10) @ x), rows)
    given = {
        "demand": rng.uniform(0.3, 0.8, (samples, 30)),
        "susceptance": 10 ** rng.uniform(0, 2, (samples, 40)),
    }
    return problem, tensors(**given)


def battery(samples, rng):
    x, discharge, level = cp.Variable(8, name="x"), cp.Variable(8), cp.Variable(8)
    price, efficiency = cp.Parameter(8, name="price"), cp.Parameter(name="efficiency")
    rows = [level == cp.hstack([0.5, level[:-1]]) + efficiency * x - discharge]
    rows += [x >= 0, x <= 0.47, discharge >= 0, discharge <= 0.23, level >= 0, level <= 1]
    wear = 0.1 * cp.sum_squares(level - 0.5) + 0.05 * cp.sum_squares(cp.hstack([x, discharge]))
    inputs = tensors(price=rng.uniform(0.3, 0.9, (samples, 8)), efficiency=rng.uniform(0.8, 1, samples))
    return cp.Problem(cp.Minimize(price @ (x - discharge) + wear), rows), inputs


def portfolio(samples, rng):
    """The budget is stated twice, so one equality cannot keep a multiplier."""
    x, mean, P = (
        cp.Variable(9, name="x"),
        cp.Parameter(9, name="mean"),
        cp.Parameter((9, 9), name="P", PSD=True),
    )
    factors, halves = rng.normal(size=(samples, 9, 12)), [x[:4].sum() == 0.5, x[4:].sum() == 0.5]
    problem = cp.Problem(
        cp.Maximize(mean @ x - cp.quad_form(x - mean / 9, P)), [x >= 0, x.sum() == 1, *halves]
    )
    return problem, tensors(mean=rng.normal(size=(samples, 9)), P=factors @ factors.mT / 12)


def control(samples, rng):
    """The dynamics have zero entries, so they must not become pivots."""
    states, x = cp.Variable((2, 13)), cp.Variable(12, name="x")
    A, start = cp.Parameter((2, 2), name="A"), cp.Parameter(2, name="start")
    rows = [
        states[:, 1:] == A @ states[:, :-1] + cp.vstack([0 * x, x]),
        states[:, 0] == start,
        cp.abs(x) <= 1,
    ]
    inputs = tensors(A=np.triu(rng.uniform(0.5, 1, (samples, 2, 2))), start=3 * rng.normal(size=(samples, 2)))
    return cp.Problem(cp.Minimize(cp.sum_squares(states) + cp.sum_squares(x)), rows), inputs


def least_squares(samples, rng):
    x, A, b = cp.Variable(4, name="x"), cp.Parameter((7, 4), name="A"), cp.Parameter(7, name="b")
    inputs = tensors(A=rng.normal(size=(samples, 7, 4)), b=rng.normal(size=(samples, 7)))
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [x >= -0.2]), inputs


MODELS = {
    "angles": lambda *given: power_flow(False, *given),
    "flows": lambda *given: power_flow(True, *given),
    "battery": battery,
    "portfolio": portfolio,
    "control": control,
    "least squares": least_squares,
}


@pytest.mark.parametrize("name", MODELS)
def test_models_agree_with_clarabel_and_no_result_depends_on_the_batch(name):
    problem, inputs = MODELS[name](11, np.random.default_rng(0))
    layer = lt.ProblemLayer(problem)
    learned = next(key for key in ("susceptance", "efficiency", "P", "A") if key in inputs)

    def results(**given):
        given = {key: value.clone().requires_grad_() for key, value in given.items()}
        x = layer(**given)["x"]
        (x * torch.arange(x.shape[-1])).sum().backward()
        return x.detach(), given[learned].grad

    x, gradient = results(**inputs)
    assert gradient.any()
    for sample in (0, 10):
        assert layer(**inputs).objective[sample] == pytest.approx(by_clarabel(problem, inputs, sample), 1e-7)
        np.testing.assert_allclose(x[sample], problem.var_dict["x"].value, atol=1e-5)
        alone = results(**{key: value[sample] for key, value in inputs.items()})
        assert torch.equal(alone[0], x[sample]) and torch.equal(alone[1], gradient[sample])
    shared = results(**inputs | {learned: inputs[learned][3]})
    repeated = results(**inputs | {learned: inputs[learned][[3] * 10 + [4]]})
    assert torch.equal(shared[0][:10], repeated[0][:10]) and torch.equal(shared[0][3], x[3])
    assert_close(shared[1], results(**inputs | {learned: inputs[learned][[3] * 11]})[1].sum(0))
    assert_derivatives(layer, inputs, with_duals=name != "battery")
    assert handed_on(layer) == 0
    assert len(layer._compiled.presolved.plan.pivot_rows) >= {"angles": 30, "flows": 30}.get(name, 0)


def test_a_sample_whose_pivot_vanishes_is_still_solved():
    problem, inputs = power_flow(False, 3, np.random.default_rng(1))
    inputs["susceptance"][1, [3, 2, 31, 36]] = 0  # no line is left at bus 3, which has a generator
    inputs["susceptance"][2, 3] = 0
    layer = lt.ProblemLayer(problem)
    objective = layer(**inputs).objective
    assert objective.tolist() == pytest.approx([by_clarabel(problem, inputs, i) for i in range(3)], 1e-7)
    assert handed_on(layer) == 1


@pytest.mark.parametrize("condition", [1e2, 1e5, 1e9])
def test_an_ill_conditioned_fit_keeps_an_accurate_gradient(condition):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=shape))[0] for shape in ((7, 4), (4, 4)))
    matrix = left @ np.diag(np.geomspace(1, 1 / condition, 4)) @ right
    layer = lt.ProblemLayer(cp.Problem(least_squares(1, rng)[0].objective))
    b, expected = torch.tensor(matrix.sum(1), requires_grad=True), np.linalg.pinv(matrix)[0]
    layer(A=matrix, b=b)["x"][0].backward()
    np.testing.assert_allclose(b.grad, expected, atol=1e-4 * np.abs(expected).max())
    assert handed_on(layer) == (condition > 1e3)


def test_a_coefficient_may_change_its_sign_or_vanish():
    x, a = cp.Variable(name="x"), cp.Parameter(name="a")
    layer = lt.ProblemLayer(cp.Problem(cp.Minimize(x), [a * x >= 1, x <= 5]), on_failure="mask")
    given = torch.tensor([2.0, 0.0, -1.0, 0.1], requires_grad=True)
    solution = layer(a=given)
    assert [status.name for status in solution.status] == ["OPTIMAL", "INFEASIBLE", "UNBOUNDED", "INFEASIBLE"]
    solution["x"].nansum().backward()
    assert given.grad.tolist() == [-0.25, 0, 0, 0]


def test_jacobians_agree_with_the_closed_form():
    x, P = cp.Variable(3, name="x"), cp.Parameter((3, 3), name="P", PSD=True)
    layer = lt.ProblemLayer(cp.Problem(cp.Minimize(cp.quad_form(x, P) / 2 - cp.sum(x))))
    root = torch.eye(3, dtype=torch.float64) + torch.arange(9).view(3, 3) / 9
    expected = torch.func.jacrev(lambda L: (L @ L.T).inverse().sum(1))(root)
    for jacobian in (torch.func.jacfwd, torch.func.jacrev):
        assert_close(jacobian(lambda L: layer(P=L @ L.T)["x"])(root), expected)


@pytest.mark.parametrize("backend", ["active_set", "highs"])
@pytest.mark.parametrize("wrong", [[[1, 0], [0, -1e-3]], [[1, 2], [2, 1]], [[1, 0.1], [0, 1]]])
def test_a_matrix_that_is_not_psd_is_refused_although_it_has_a_kkt_point(wrong, backend):
    x, P = cp.Variable(2, name="x"), cp.Parameter((2, 2), name="P", PSD=True)
    layer = lt.ProblemLayer(cp.Problem(cp.Minimize(cp.quad_form(x, P) + cp.sum(x)), [x >= 0]), backend)
    assert layer(P=[np.ones((2, 2)), np.zeros((2, 2))]).objective.tolist() == [0, 0]
    for _ in range(2):  # the second time, from what the solver has kept
        with pytest.raises(lt.InputError, match="sample 1: Parameter 'P' is declared PSD"):
            layer(P=[np.eye(2), wrong])


def test_statements_that_cannot_be_checked_for_each_sample_are_refused():
    x, P, plain = cp.Variable(2), cp.Parameter((2, 2), PSD=True, value=np.eye(2)), cp.Parameter((2, 2))
    weight, saddle = cp.Parameter(nonneg=True), cp.psd_wrap(np.diag([1.0, -1.0]))
    for cost, rows, cause in [
        (cp.quad_form(x, plain, assume_PSD=True), [], "PSD=True"),
        (cp.maximum(cp.quad_form(x, P), 1), [], "root"),
        (cp.sum(x), [cp.quad_form(x, P) <= 1], "root"),
        (weight * cp.quad_form(x, P), [], "products"),
        (weight * cp.quad_form(x, saddle) + 5 * cp.sum_squares(x), [], "not convex"),
        (plain[0] @ cp.square(x), [], "nonneg=True"),
    ]:
        with pytest.raises(lt.InputError, match=cause):
            lt.ProblemLayer(cp.Problem(cp.Minimize(cost), rows))


def test_the_compiled_check_reads_the_stated_matrices():
    problem, inputs = least_squares(3, np.random.default_rng(0))
    layer, spoiled = lt.ProblemLayer(problem), lt.ProblemLayer(problem)
    spoiled._compiled.backend(CPU).model.varying.system.values.value[0] *= 1 + 1e-5
    assert_close(spoiled(**inputs)["x"], layer(**inputs)["x"])
    assert handed_on(spoiled) == 3


def test_a_chain_gives_the_gradient_of_its_two_layers():
    x, c2, promised = (
        cp.Variable(3, name="x"),
        cp.Parameter(3, name="c2", nonneg=True),
        cp.Parameter(3, name="p"),
    )
    first = lt.ProblemLayer(cp.Problem(cp.Minimize(c2 @ cp.square(x)), [cp.sum(x) == 1]))
    second = lt.ProblemLayer(cp.Problem(cp.Minimize(c2 @ cp.square(x)), [x >= promised]))
    chain = lt.DecisionChain(first, second, forecast="c2", decisions={"p": "x"}, reduction="sum")
    forecast, actual = 0.5 + torch.rand(2, 9, 3, dtype=torch.float64, generator=torch.manual_seed(0))
    forecast.requires_grad_()
    expected = (actual * (1 / forecast / (1 / forecast).sum(1, keepdim=True)) ** 2).sum()
    assert_close(*(torch.autograd.grad(cost, forecast)[0] for cost in (chain(forecast, actual), expected)))


def test_a_float32_covariance_of_low_rank_is_solved_although_rounding_makes_it_indefinite(monkeypatch):
    x, P = cp.Variable(50, name="x"), cp.Parameter((50, 50), name="P", PSD=True)
    layer = lt.ProblemLayer(
        cp.Problem(cp.Minimize(cp.quad_form(x, P) - x[::2].sum()), [x >= 0, x.sum() == 1])
    )
    factors = torch.tensor(np.random.default_rng(0).normal(size=(2, 50, 5)))
    exact, backend, shown = factors @ factors.mT, layer._compiled.backend(CPU), []
    expected, solve = layer(P=exact).objective, backend.solve

    def only_if_convex(theta):
        """Few such samples fail, and which ones depends on the processor."""
        answer = solve(theta)
        shown.append(torch.linalg.eigvalsh(theta.view(-1, 50, 50))[:, 0])
        answer.status[shown[-1] < 0] = lt.Status.FAILED
        return answer

    monkeypatch.setattr(backend, "solve", only_if_convex)
    assert_close(layer(P=exact.float()).objective, expected.float())
    assert (shown[0] < 0).all() and len(shown) == 2
