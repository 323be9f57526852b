"""The torch back end, against known optima, closed forms, HiGHS and finite differences."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import torch

from lapso_torch.errors import InputError, SolveError
from lapso_torch.grid import assign_profiles, load_grid
from lapso_torch.layers import ProblemLayer, Status
from lapso_torch.operations import Actuals, DecisionChain, Dispatch, Redispatch
from lapso_torch.solvers.interior import batch, structure
from lapso_torch.solvers.interior.backend import TorchBackend
from lapso_torch.solvers.interior.blocks import lay_out, shared_rows
from lapso_torch.solvers.interior.newton import NewtonSystem
from tests.reference import ReferenceChain
from tests.solvers.random_programs import KINDS, random_program


def double(values, grad=False):
    return torch.tensor(values, dtype=torch.float64, requires_grad=grad)


def chain_on(grid, **options):
    return DecisionChain(
        Dispatch(grid, backend="torch", **options), Redispatch(grid, backend="torch", **options)
    )


def hours_of(grid, rows):
    profiles = assign_profiles(grid)
    return profiles.day_ahead[rows], profiles.renewable[rows], profiles.load[rows]


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_known_optima_are_found(kind, quadratic):
    for seed in range(2):
        program = random_program(seed, kind, quadratic)
        solution = ProblemLayer(program.problem(), "torch")(**program.inputs())
        error = np.abs(solution.objective.numpy() - program.objective(program.x)) / program.size()
        assert error.max() < 1e-8


def test_limits_that_leave_no_interior_are_solved():
    program = random_program(7, "rank_deficient", quadratic=True, largest=16)
    objective = ProblemLayer(program.problem(), "torch")(**program.inputs()).objective
    assert (np.abs(objective.numpy() - program.objective(program.x)) / program.size()).max() < 1e-8


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("seed", [0, 1, 3])  # those whose optima are unique
def test_primal_and_dual_gradients_match_finite_differences(seed, quadratic):
    program = random_program(seed, "generic", quadratic)
    layer, generator = ProblemLayer(program.problem(), "torch"), torch.Generator().manual_seed(seed)

    def noise(like):
        return torch.randn(like.shape, dtype=torch.float64, generator=generator)

    weights = noise(torch.tensor(np.hstack([program.x, program.z])))

    def loss(inputs):
        solution = layer(**inputs)
        return (torch.cat([solution["x"], solution.dual(0), solution.dual(1)], 1) * weights).sum(1)

    inputs = {name: value.requires_grad_() for name, value in program.inputs().items()}
    steps = {name: noise(value) for name, value in inputs.items()}
    loss(inputs).sum().backward()
    up, down = (
        loss({name: inputs[name].detach() + h * steps[name] for name in inputs}) for h in (1e-6, -1e-6)
    )
    along = sum((inputs[name].grad * steps[name]).sum(1) for name in inputs)
    torch.testing.assert_close(along, (up - down) / 2e-6, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "costs", "horizon"),
    [
        ("ieee14", None, 1),
        ("ieee14", None, 24),
        ("ieee118", None, 1),
        ("ieee118", "quadratic", 1),
        ("ieee300", None, 1),
    ],
)
def test_chains_match_an_independent_model(name, costs, horizon):
    grid = load_grid(name, costs=costs) if costs else load_grid(name)
    starts = np.array([2, 4212, 6010])
    forecast, actual, load = hours_of(grid, starts if horizon == 1 else starts[:, None] + np.arange(horizon))
    forecast = 0.9 * forecast + 0.01 * grid.renewables.capacity
    leaf, reference = double(forecast, grad=True), ReferenceChain(grid, hours=horizon)
    cost = chain_on(grid, horizon=horizon)(leaf, Actuals(double(actual), double(load)), reduction="none")
    cost.sum().backward()
    expected = [reference.cost(*sample) for sample in zip(forecast, actual, load, strict=True)]
    np.testing.assert_allclose(cost.detach(), expected, rtol=1e-8)
    step = 1e-3 * np.random.default_rng(0).normal(size=forecast[1].shape)
    up, down = (reference.cost(forecast[1] + h * step, actual[1], load[1]) for h in (1, -1))
    assert (leaf.grad[1].numpy() * step).sum() == pytest.approx((up - down) / 2, rel=2e-3)


@pytest.mark.parametrize("name", ["rts_gmlc", "case30pwl"])
def test_units_without_a_linear_cost(name):
    grid = load_grid(name)
    inputs = {"renewable": 0.3 * grid.renewables.capacity, "load": np.outer([0.5, 0.9], grid.loads.demand)}
    ours, highs = (Dispatch(grid, backend=backend)(**inputs).objective for backend in ("torch", "highs"))
    torch.testing.assert_close(ours, highs, rtol=1e-9, atol=0)


def test_an_unbounded_qp_is_not_called_optimal_far_along_its_ray():
    rng = np.random.default_rng(0)
    root, x, cost = rng.normal(size=(3, 6)), cp.Variable(6, name="x"), cp.Parameter(6, name="cost")
    objective = cp.quad_form(x, cp.psd_wrap(root.T @ root)) + cost @ x
    layer = ProblemLayer(cp.Problem(cp.Minimize(objective), [cp.sum(x) <= 1]), "torch", on_failure="mask")
    costs = root[0] + np.outer([0, 1e-3, 1], rng.normal(size=6))
    assert layer(cost=costs).status == (Status.OPTIMAL, Status.UNBOUNDED, Status.UNBOUNDED)


@pytest.mark.parametrize("size", [1e10, 1e18])
def test_vast_multipliers_on_dependent_rows_do_not_hide_a_ray(size):
    def vast(reduction, problems, careful):
        multiplier = size * (problems.upper.isfinite().double() - problems.lower.isfinite().double())
        return (batch.Point(torch.zeros_like(problems.cost), multiplier, -multiplier.sign()),)

    x, cost = cp.Variable(3, name="x"), cp.Parameter(3, name="cost")
    ring = cp.Problem(cp.Minimize(cost @ x), [x[0] <= x[1], x[1] <= x[2], x[2] <= x[0]])
    reduction = ProblemLayer(ring, "torch")._compiled._reduction(torch.device("cpu"))
    assert TorchBackend(reduction, vast).solve(double([[-1.0, 0.0, 0.0]])).status == Status.UNBOUNDED


def test_at_night_the_gradient_is_the_one_sided_derivative():
    grid = load_grid("ieee14")
    forecast, load = double(np.zeros(4), grad=True), 0.5 * grid.loads.demand
    chain_on(grid)(forecast, double(np.zeros(4)), load=double(load)).backward()
    reference = ReferenceChain(grid)
    costs = [reference.cost(step, np.zeros(4), load) for step in np.vstack([np.zeros(4), 1e-3 * np.eye(4)])]
    np.testing.assert_allclose(forecast.grad, (np.array(costs[1:]) - costs[0]) / 1e-3, rtol=1e-6)


def two_units(**options):
    p, demand, top = cp.Variable(2, name="p"), cp.Parameter(name="demand"), cp.Parameter(2, name="top")
    constraints = [cp.sum(p) == demand, p >= 0, p <= top]
    return ProblemLayer(cp.Problem(cp.Minimize(p[0] + 3 * p[1]), constraints), "torch", **options)


@pytest.mark.parametrize(("demand", "moves"), [(0.0, [1, 0]), (10.0, [0, 1]), (20.0, None)])
def test_at_a_kink_the_units_still_follow_demand(demand, moves):
    layer = two_units()
    jacobian = torch.autograd.functional.jacobian(
        lambda d: layer(demand=d, top=[10, 10])["p"], double(demand)
    )
    assert jacobian.sum().item() == pytest.approx(1)
    assert jacobian.min() > -1e-9
    if moves:
        assert jacobian.tolist() == pytest.approx(moves, abs=1e-9)


def test_limits_that_meet_send_the_gradient_to_the_one_that_binds():
    top = double([[0.0, 10.0], [10.0, 0.0]], grad=True)
    two_units()(demand=5.0, top=top)["p"].matmul(double([1.0, 3.0])).sum().backward()
    torch.testing.assert_close(top.grad, double([[-2.0, 0.0], [0.0, 0.0]]))


def test_dependent_equalities_have_the_gradient_of_independent_ones():
    x, b = cp.Variable(3, name="x"), cp.Parameter(2, name="b")
    rows = [x[0] + x[1] == b[0], x[1] + x[2] == b[1], x[0] + 2 * x[1] + x[2] == b[0] + b[1]]
    layer = ProblemLayer(cp.Problem(cp.Minimize(cp.sum_squares(x)), [*rows, x >= -5]), "torch")
    jacobian = torch.autograd.functional.jacobian(lambda b: layer(b=b)["x"], double([1.0, 2.0]))
    np.testing.assert_allclose(jacobian, np.linalg.pinv([[1, 1, 0], [0, 1, 1]]), atol=1e-9)


def test_tied_units_share_a_change_and_the_cost_gradient_stays_finite():
    p, demand, cost = cp.Variable(2, name="p"), cp.Parameter(name="demand"), cp.Parameter(2, name="cost")
    layer = ProblemLayer(cp.Problem(cp.Minimize(cost @ p), [cp.sum(p) == demand, p >= 0]), "torch")
    inputs = {"demand": double(4.0, grad=True), "cost": double([2.0, 2.0], grad=True)}
    layer(**inputs)["p"][0].backward()
    assert inputs["demand"].grad.item() == pytest.approx(0.5)
    assert inputs["cost"].grad.abs().max() < 1e-6


def failing_layer(**options):
    x, cost = cp.Variable(3, name="x"), cp.Parameter(3, name="cost")
    total, top, spare = (cp.Parameter(name=name) for name in ("total", "top", "spare"))
    limits = [x >= 0, x[:2] <= top, x[0] + x[1] >= total, x[0] - x[2] <= 1, 0 * x[0] <= spare]
    return ProblemLayer(cp.Problem(cp.Minimize(cost @ x), limits), "torch", **options)


def test_failed_samples_are_named_and_leave_the_others_alone():
    good = {"cost": [1.0, 2.0, 0.5], "total": 3.0, "top": 2.0, "spare": 1.0}
    cases = [
        ({}, Status.OPTIMAL),
        ({"total": 5.0}, Status.INFEASIBLE),
        ({"total": 4.0001}, Status.INFEASIBLE),
        ({"top": -1.0, "total": -9.0}, Status.INFEASIBLE),
        ({"spare": -1.0}, Status.INFEASIBLE),
        ({"cost": [1.0, 2.0, -0.5]}, Status.UNBOUNDED),
        ({"cost": [1.0, 2.0, -0.5], "total": 5.0}, Status.INFEASIBLE),
        ({"cost": [1e7, 2e-3, 1.0], "total": 3e6, "top": 2e6}, Status.OPTIMAL),
    ]
    inputs = {name: double([(good | change)[name] for change, _ in cases], grad=True) for name in good}
    solution = failing_layer(on_failure="mask")(**inputs)
    assert list(solution.status) == [status for _, status in cases]
    torch.testing.assert_close(solution["x"][0], double([2.0, 1.0, 1.0]), rtol=0, atol=1e-12)
    solution["x"].nansum().backward()
    assert inputs["total"].grad.tolist() == pytest.approx([1, 0, 0, 0, 0, 0, 0, 2])
    with pytest.raises(SolveError, match="sample 1 is infeasible"):
        failing_layer()(**inputs)


def test_an_answer_depends_neither_on_its_neighbours_nor_on_chunking(monkeypatch):
    grid = load_grid("ieee14")
    forecast, _, load = map(double, hours_of(grid, np.arange(4000, 4012)))
    load[::3] *= 2  # loads of one price are shed, so optima tie
    layer = Dispatch(grid, backend="torch")
    together, alone = layer(renewable=forecast, load=load), layer(renewable=forecast[3], load=load[3])
    assert alone["shed"].sum() > 1
    monkeypatch.setattr(batch, "_CPU_CHUNK_BYTES", 100_000)
    in_parts = layer(renewable=forecast, load=load)
    for name in together:
        torch.testing.assert_close(alone[name], together[name][3], rtol=0, atol=1e-6)
        torch.testing.assert_close(in_parts[name], together[name], rtol=0, atol=1e-6)


@pytest.mark.parametrize("far", [1e6, 1e12, 1e20])
def test_limits_that_stand_for_infinity_do_no_harm(far):
    x, demand = cp.Variable(3, name="x"), cp.Parameter(name="demand")
    limits = [
        cp.sum(x) == demand,
        x >= [0, 0, -far],
        x <= far,
        x[0] <= 1,
        x[1] - x[2] <= far,
        x[2] - x[1] <= 0,
        x[2] >= 0,
    ]
    layer = ProblemLayer(cp.Problem(cp.Minimize(x @ [1, 1e6, 2]), limits), "torch")
    torch.testing.assert_close(layer(demand=double(4.0))["x"], double([1.0, 1.5, 1.5]))


def test_problems_without_rows_variables_or_samples():
    x, a = cp.Variable(2, name="x"), cp.Parameter(2, name="a")
    for problem in (
        cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 - a @ x)),
        cp.Problem(cp.Minimize(0), [x == a]),
    ):
        layer, value = ProblemLayer(problem, "torch"), double([1.0, -2.0], grad=True)
        solution = layer(a=value)["x"]
        solution.sum().backward()
        torch.testing.assert_close((solution, value.grad), (value, torch.ones_like(value)))
        nothing = double(np.zeros((0, 2)), grad=True)
        layer(a=nothing)["x"].sum().backward()
        assert nothing.grad.shape == (0, 2)


def test_the_block_sweep_solves_the_newton_system():
    rng = np.random.default_rng(0)
    chain = sp.kron(sp.eye_array(30, 31) + sp.eye_array(30, 31, k=1), np.ones((20, 7)))
    matrix = sp.csr_array(sp.block_diag([chain, np.ones((3, 2))]))[rng.permutation(603)]
    matrix.data = rng.normal(size=matrix.nnz)
    layout = lay_out(matrix)
    assert len(layout.rows) > 3
    A = np.vstack([matrix.toarray(), np.zeros(matrix.shape[1])])[layout.rows.ravel()]
    (D, f), (E, g) = (rng.uniform(0.1, 2, (2, 1, size)) for size in A.shape[::-1])
    system = NewtonSystem(shared_rows(matrix, layout, torch.device("cpu")), double(np.hstack([D, E])))
    expected = np.linalg.solve(np.block([[np.diag(1 / D[0]), A.T], [A, -np.diag(E[0])]]), np.append(f, g))
    dv, dy = system.solve(double(np.hstack([D * f, g])))
    np.testing.assert_allclose(np.append(dv[0, : A.shape[1]], dy), expected, atol=1e-10)


def test_a_size_that_would_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr(structure, "_MOST_BYTES", 1000)
    with pytest.raises(InputError, match=r'GiB for each sample.*backend="highs"'):
        two_units()(demand=5.0, top=[10, 10])
