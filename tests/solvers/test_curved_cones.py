"""Exponential, power and second-order cones at any scale, and geometric programs, against closed forms."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import lapso_torch as lt
from lapso_torch.program.cone_form import Cones
from lapso_torch.solvers import interrupts
from lapso_torch.solvers.conic.cones import split

CONES = Cones(2, 3, second_order=(2, 4, 4, 4), semidefinite=(1, 3), exponential=40)
ROWS = CONES.linear + sum(CONES.curved_sizes)


def assert_matches(layer, exact, tolerance=1e-8, **inputs):
    """The variable x equals `exact`, and so do its derivatives in both modes."""
    values = tuple(torch.tensor(value, dtype=torch.float64) for value in inputs.values())
    generator, results = torch.Generator().manual_seed(0), []
    tangents = tuple(value * torch.rand(value.shape, generator=generator) for value in values)
    for function in (lambda *given: layer(**dict(zip(inputs, given, strict=True)))["x"], exact):
        x, pull_back = torch.func.vjp(function, *values)
        weights = torch.arange(x.numel()).cos().view_as(x).double()
        results.append([x, *pull_back(weights), torch.func.jvp(function, values, tangents)[1]])
    for ours, expected in zip(*results, strict=True):
        torch.testing.assert_close(ours, expected, rtol=0, atol=tolerance * expected.abs().max() + 1e-14)


@pytest.mark.parametrize("spread", [0, 2, 8])
def test_a_split_is_moreaus_decomposition(spread):
    rng = np.random.default_rng(spread)
    v = rng.normal(size=ROWS) * 10 ** rng.uniform(-spread, spread, ROWS) * (rng.random(ROWS) < 0.9)
    y, s, *_ = split(v, CONES)
    sizes = np.array([1] * CONES.linear + CONES.curved_sizes)
    starts = np.cumsum(sizes) - sizes
    scale = np.repeat(np.maximum.reduceat(np.abs(v), starts), sizes).clip(1e-300)
    assert np.abs((y - s - v) / scale).max() < 1e-13
    assert np.abs(np.add.reduceat(y / scale * s / scale, starts)).max() < 1e-13
    (a, b, c), (p, q, r) = ((part / scale)[-120:].reshape(-1, 3).T for part in (s, y))
    assert min(b.min(), c.min(), -p.max(), r.min()) >= 0
    assert (b * np.exp(a / b.clip(1e-300)) <= c + 1e-13)[b > 0].all()
    assert (-p * np.exp(q / p.clip(max=-1e-300) - 1) <= r + 1e-13)[p < 0].all()


@pytest.mark.parametrize("spread", [0, 2, 8])
@pytest.mark.parametrize("side", [2, 4])
def test_so_is_the_split_of_a_power_cone(side, spread):
    rng, shape = np.random.default_rng(spread), (300, side + 1)
    alpha = rng.dirichlet(np.full(side, 3), 300)
    v = rng.normal(size=shape) * 10 ** rng.uniform(-spread, spread, shape) * (rng.random(shape) < 0.9)
    y, s, frame, _ = split(v.ravel(), Cones(0, 0, power=tuple(map(tuple, alpha))))
    y, s, v = (part.reshape(shape) / np.abs(v).max(1, keepdims=True).clip(1e-300) for part in (y, s, v))
    assert max(np.abs(y - s - v).max(), np.abs((y * s).sum(1)).max()) < 1e-13
    assert (np.prod(s[:, :-1] ** alpha, 1) >= np.abs(s[:, -1]) - 1e-13).all()
    assert (np.prod((y[:, :-1] / alpha) ** alpha, 1) >= np.abs(y[:, -1]) - 1e-13).all()
    assert np.isfinite(frame.data).all()


@pytest.mark.parametrize("budget", [1e-3, 1, 1e4])
@pytest.mark.parametrize("shares", [[0.3, 0.7], [0.1, 0.2, 0.3, 0.4]])
def test_a_cobb_douglas_consumer_spends_fixed_shares(shares, budget):
    x, utility, shares = cp.Variable(len(shares), name="x"), cp.Variable(), np.array(shares)
    price, income = cp.Parameter(len(shares), name="price"), cp.Parameter(name="income")
    cone = cp.PowCone3D(x[0], x[1], utility, shares[0]) if x.size == 2 else cp.PowConeND(x, utility, shares)
    layer = lt.ProblemLayer(cp.Problem(cp.Maximize(utility), [cone, price @ x <= income]))
    exact = lambda price, income: income * torch.tensor(shares) / price  # noqa: E731
    assert_matches(layer, exact, price=[2, 0.5, 30, 1][: x.size], income=budget)


def test_a_geometric_program_has_cvxpys_values_and_exact_derivatives():
    x, weight = cp.Variable(2, name="x", pos=True), cp.Parameter(2, name="weight", pos=True)
    budget, k = cp.Parameter(name="budget", pos=True), cp.Parameter(name="k")
    problem = cp.Problem(cp.Maximize(x[0] ** k * x[1]), [weight @ x <= budget, x <= 100])
    layer, given = lt.ProblemLayer(problem, gp=True), {"weight": [2.0, 0.5], "budget": 3.0, "k": 1.5}
    assert_matches(
        layer, lambda weight, budget, k: torch.stack([k, k**0]) / (1 + k) * budget / weight, **given
    )
    for name, value in given.items():
        problem.param_dict[name].value = np.array(value)
    budgets = torch.tensor([3.0, 6.0], dtype=torch.float64, requires_grad=True)
    solution = layer(**given | {"budget": budgets})
    assert solution.objective[0].item() == pytest.approx(problem.solve(cp.CLARABEL, gp=True), 1e-6)
    assert solution.dual(0)[0].item() == pytest.approx(problem.constraints[0].dual_value, 1e-4)
    solution.objective.sum().backward()
    torch.testing.assert_close(budgets.grad, 2.5 * solution.objective / budgets)
    with pytest.raises(lt.InputError, match=r"weight\[1\] is 0"):
        layer(**given | {"weight": [1, 0]})
    with pytest.raises(lt.InputError, match="Pass gp=True"):
        lt.ProblemLayer(problem)
    with pytest.raises(lt.InputError, match="DGP rules"):
        lt.ProblemLayer(cp.Problem(cp.Minimize(x[0] - x[1])), gp=True)


def test_threads_change_no_result(monkeypatch):
    x, A = cp.Variable(50, name="x"), cp.Parameter((100, 50), name="A")
    layer, results = lt.ProblemLayer(cp.Problem(cp.Minimize(cp.norm(A @ x - 1)))), []
    map_on_threads, calls = interrupts.map_on_threads, []
    monkeypatch.setattr(interrupts, "map_on_threads", lambda *a: calls.append(a[2]) or map_on_threads(*a))
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        given = torch.tensor(np.random.default_rng(0).normal(size=(4, 100, 50)), requires_grad=True)
        solved = layer(A=given)["x"]
        results.append([solved, *torch.autograd.grad(solved.sum(), given)])
    assert calls == [3, 3] and all(map(torch.equal, *results))


@pytest.mark.parametrize("seed", range(3))
def test_the_frame_describes_finite_differences_of_the_split(seed):
    cones = CONES._replace(power=((0.3, 0.7),) * 15 + ((0.2, 0.3, 0.5),) * 15)
    v, step = np.random.default_rng(seed).normal(size=(2, ROWS + 105))
    ahead, behind, (_, _, frame, compliance) = (
        split(v + length * step, cones) for length in (1e-6, -1e-6, 0)
    )
    frame = frame.toarray()
    w = np.linalg.lstsq(frame.T @ frame + np.diag(compliance), step @ frame)[0]  # from ds = dy - dv
    np.testing.assert_allclose(frame @ w, (ahead.y - behind.y) / 2e-6, atol=1e-6)


@pytest.mark.parametrize("scale", [1, 10, 1000])
def test_softmax_and_log_sum_exp(scale):
    x, t, z = cp.Variable(20, name="x"), cp.Variable(name="x"), cp.Parameter(20, name="z")
    logits = scale * np.random.default_rng(0).normal(size=(2, 20))
    softmax = lt.ProblemLayer(cp.Problem(cp.Maximize(z @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1]))
    assert_matches(softmax, lambda z: z.softmax(1), z=logits)
    bound = lt.ProblemLayer(cp.Problem(cp.Minimize(t), [cp.log_sum_exp(z) <= t]))
    assert_matches(bound, lambda z: z.logsumexp(1), z=logits)


def test_entropic_transport_equals_sinkhorn():
    x, cost, rng = cp.Variable((3, 4), name="x"), cp.Parameter((3, 4), name="cost"), np.random.default_rng(0)
    a, b = (torch.tensor(rng.dirichlet(np.ones(size))) for size in x.shape)
    objective = cp.Minimize(cp.sum(cp.multiply(cost, x) - 0.1 * cp.entr(x)))
    layer = lt.ProblemLayer(cp.Problem(objective, [x.sum(1) == a.numpy(), x.sum(0) == b.numpy()]))

    def sinkhorn(cost):
        plan = (-cost / 0.1).exp()
        for _ in range(300):
            plan = plan * (a / plan.sum(1))[:, None]
            plan = plan * (b / plan.sum(0))
        return plan

    assert_matches(layer, sinkhorn, cost=rng.random((3, 4)))


@pytest.mark.parametrize("scale", [1e-4, 1, 1e6])
def test_water_filling(scale):
    x, floor, water = cp.Variable(8, name="x"), cp.Parameter(8, name="floor"), cp.Parameter(name="water")
    layer = lt.ProblemLayer(cp.Problem(cp.Maximize(cp.sum(cp.log(floor + x))), [x >= 0, x.sum() == water]))

    def filled(floor, water):
        level = ((water + floor.sort()[0].cumsum(0)) / torch.arange(1, 9)).min()
        return (level - floor).clamp(min=0)

    assert_matches(layer, filled, floor=scale * np.random.default_rng(0).random(8), water=0.7 * scale)


@pytest.mark.parametrize("demand", [1.0, 5e3, 5e9])
@pytest.mark.parametrize("as_cone", [False, True])
def test_a_learned_quadratic_cost_at_any_size(demand, as_cone):
    x, c2, d = cp.Variable(3, name="x"), cp.Parameter(3, name="c2", nonneg=True), cp.Parameter(name="d")
    fuel, rows = c2 @ cp.square(x), [x.sum() == d, x >= 0]
    if as_cone:
        rows.append(fuel <= (fuel := cp.Variable()))
    layer = lt.ProblemLayer(cp.Problem(cp.Minimize(fuel + 20 * x.sum()), rows))
    assert_matches(layer, lambda c2, d: d / c2 / (1 / c2).sum(), 1e-7, c2=[0.01, 0.02, 0.007], d=demand)


def test_the_gradient_of_a_300_bus_power_flow_with_a_learned_cost():
    grid = lt.load_grid("ieee300", costs="quadratic")
    units, network, rng = grid.generators, grid.network, np.random.default_rng(0)
    pg, angle = cp.Variable(len(units), name="pg"), cp.Variable(len(grid.buses))
    c2, share = cp.Parameter(len(units), name="c2", nonneg=True), cp.Parameter(name="share")
    injection = np.eye(len(grid.buses))[:, units.bus] @ pg - share * grid.buses.demand.clip(0)
    flow = network.bf @ angle
    rows = [network.bbus @ angle == injection, angle[0] == 0, pg >= 0, pg <= units.pmax]
    rows += [flow >= network.flow_min, flow <= network.flow_max]
    learned = lt.ProblemLayer(cp.Problem(cp.Minimize(c2 @ cp.square(pg) + units.c1 @ pg), rows))
    weights, direction = torch.tensor(rng.normal(size=(2, len(units))))

    def by_the_compiled_solver(step):
        cost = (units.c2 * (1 + step * direction.numpy())) @ cp.square(pg) + units.c1 @ pg
        return lt.ProblemLayer(cp.Problem(cp.Minimize(cost), rows))(share=0.8 + step / 10)["pg"] @ weights

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    solution = learned(c2=torch.tensor(units.c2) * (1 + step * direction), share=0.8 + step / 10)
    (solution["pg"] @ weights).backward()
    assert solution.dual(4).any() or solution.dual(5).any()  # some line is congested
    slope = (by_the_compiled_solver(1e-5) - by_the_compiled_solver(-1e-5)) / 2e-5
    assert step.grad.item() == pytest.approx(slope.item(), rel=1e-6)


def test_an_objective_too_steep_to_solve_is_not_called_infeasible():
    x, low = cp.Variable(name="x"), cp.Parameter(name="low")
    layer = lt.ProblemLayer(cp.Problem(cp.Minimize(cp.exp(x)), [x >= low, x <= 100]), on_failure="mask")
    assert layer(low=[10.0, 80.0, 101.0]).status == (
        lt.Status.OPTIMAL,
        lt.Status.FAILED,
        lt.Status.INFEASIBLE,
    )


def test_rescaling_a_cone_excuses_no_infeasibility():
    x, centre, most = cp.Variable(2, name="x"), cp.Parameter(2, name="centre"), cp.Parameter(name="most")
    problem = cp.Problem(cp.Minimize(x[0]), [cp.sum_squares(x - centre) <= most, x[1] == 1])
    solution = lt.ProblemLayer(problem, on_failure="mask")(centre=[0, 0], most=[-1, 0.99, 2, 1e12 + 1])
    assert solution.status == (lt.Status.INFEASIBLE,) * 2 + (lt.Status.OPTIMAL,) * 2
    assert solution.objective[2:].tolist() == pytest.approx([-1, -1e6])
