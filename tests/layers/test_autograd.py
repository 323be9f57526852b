"""The layer as a torch citizen."""

import copy
import itertools
import pickle

import cvxpy as cp
import pytest
import torch
from torch.testing import assert_close

import lapso_torch as lt


@pytest.fixture
def projection(backend):
    """Onto the simplex. At the point below the first two entries are positive."""
    x, target = cp.Variable(3, name="x"), cp.Parameter(3, name="target")
    layer = lt.ProblemLayer(
        cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [cp.sum(x) == 1, x >= 0]), backend
    )
    return lambda point: layer(target=point)["x"]


POINT = torch.tensor([0.9, 0.5, -1.0], dtype=torch.float64)
PROJECTED = torch.tensor([0.7, 0.3, 0], dtype=torch.float64)
JACOBIAN = torch.tensor([[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]], dtype=torch.float64)


def test_two_calls_before_backward_and_backward_twice(merit_order, backend):
    layer, demand = merit_order(backend), torch.tensor([4.0], requires_grad=True)
    loss = layer(demand=demand)["p"][0, 0] + 10 * layer(demand=3 * demand)["p"][0, 1]
    loss.backward(retain_graph=True)
    loss.backward()
    assert demand.grad.item() == pytest.approx(2 * 31)
    with pytest.raises(RuntimeError, match="second time"):
        loss.backward()


def test_an_input_changed_in_place_does_not_change_the_gradient(merit_order, backend):
    leaf = torch.tensor([4.0], dtype=torch.float64, requires_grad=True)
    demand = leaf.clone()
    solution = merit_order(backend)(demand=demand)
    demand += 11
    solution["p"][0, 0].backward()
    assert leaf.grad.item() == pytest.approx(1)


def _used_under(context):
    def prepare(layer):
        with context():
            assert layer(demand=torch.tensor([12.0], requires_grad=True)).objective.item() == 16
        return layer

    return prepare


def _after_cvxpy_solved_it(layer):
    layer.problem.param_dict["demand"].value = 1
    layer.problem.solve(solver=cp.CLARABEL)
    return pickle.loads(pickle.dumps(layer))


@pytest.mark.parametrize(
    "treat",
    [
        copy.deepcopy,
        lambda layer: pickle.loads(pickle.dumps(_used_under(torch.enable_grad)(layer))),
        _after_cvxpy_solved_it,
        torch.nn.Module.float,
        torch.nn.Module.double,
        _used_under(torch.no_grad),
        _used_under(torch.inference_mode),
        _used_under(lambda: torch.autocast("cpu")),
    ],
    ids=["deepcopy", "pickle", "solved", "float", "double", "no_grad", "inference_mode", "autocast"],
)
def test_copies_casts_and_modes_change_nothing(merit_order, backend, treat):
    layer, demand = treat(merit_order(backend)), torch.tensor([12.1], dtype=torch.float64, requires_grad=True)
    solution = layer(demand=demand)
    solution["p"][0, 1].backward()
    assert_close(solution["p"], demand.new_tensor([[10, 2.1]]), rtol=1e-12, atol=0)
    assert demand.grad.item() == pytest.approx(1)
    assert solution.dual(layer.problem.constraints[0]).item() == pytest.approx(-3)
    assert not layer.state_dict()


def test_torch_func_transforms(projection):
    from torch.func import grad, jacrev, vmap

    points = POINT + torch.arange(4.0)[:, None]
    assert_close(grad(lambda point: projection(point)[0])(POINT), JACOBIAN[0])
    assert_close(jacrev(projection)(POINT), JACOBIAN)
    assert_close(vmap(projection, in_dims=1)(points.T), PROJECTED.expand(4, 3))
    assert_close(vmap(projection)(points.view(2, 2, 3)), PROJECTED.expand(2, 2, 3))
    assert_close(vmap(jacrev(projection))(points), JACOBIAN.expand(4, 3, 3))
    assert_close(grad(lambda batch: vmap(projection)(batch)[:, 1].sum())(points), JACOBIAN[1].expand(4, 3))


def test_forward_mode_in_each_of_its_forms(projection):
    from torch.autograd import forward_ad
    from torch.autograd.functional import jacobian

    tangent = torch.tensor([1.0, 3.0, 5.0], dtype=torch.float64)
    with forward_ad.dual_level():
        moved = forward_ad.unpack_dual(projection(forward_ad.make_dual(POINT, tangent))).tangent
        assert_close(projection(POINT), PROJECTED)
    assert_close(moved, JACOBIAN @ tangent)
    assert_close(torch.func.jvp(projection, (POINT,), (tangent,)), (PROJECTED, moved))
    assert_close(torch.func.vmap(torch.func.jacfwd(projection))(POINT.expand(2, 3)), JACOBIAN.expand(2, 3, 3))
    for strategy in ("forward-mode", "reverse-mode"):
        assert_close(jacobian(projection, POINT, strategy=strategy, vectorize=True), JACOBIAN)


@pytest.mark.parametrize(("smoothing", "costs"), [(0.0, "linear"), (0.0, "quadratic"), (0.1, "linear")])
def test_forward_and_reverse_mode_agree_on_a_chain(backend, smoothing, costs):
    grid, options = lt.load_grid("ieee14", costs=costs), {"backend": backend, "smoothing": smoothing}
    chain = lt.DecisionChain(lt.Dispatch(grid, **options), lt.Redispatch(grid, **options))
    capacity = torch.tensor(grid.renewables.capacity)

    def results(forecast):
        result = chain.solve(forecast, 0.5 * capacity, load=0.7 * grid.loads.demand)
        return torch.cat([result.cost[None], result.first.prices[:2], result.first["pg"][:2]])

    forward, reverse = (mode(results)(0.6 * capacity) for mode in (torch.func.jacfwd, torch.func.jacrev))
    assert reverse[0].abs().min() > 1
    assert_close(forward, reverse, rtol=1e-6, atol=1e-6)


def test_a_masked_sample_has_a_zero_tangent(merit_order):
    layer, demand = merit_order(on_failure="mask"), torch.tensor([12.0, 50.0])
    tangent = torch.func.jvp(lambda demand: layer(demand=demand).objective, (demand,), (torch.ones(2),))[1]
    assert tangent.tolist() == [3, 0]


def test_a_gradient_that_overflowed_passes_through_for_the_scaler_to_see(merit_order, backend):
    demand = torch.tensor([12.0, 12.0], requires_grad=True)
    (merit_order(backend)(demand=demand)["p"][:, 1] * torch.tensor([1, torch.inf])).sum().backward()
    assert demand.grad[0].item() == pytest.approx(1) and not demand.grad[1].isfinite()


def test_a_second_derivative_is_refused_rather_than_taken_for_zero(merit_order):
    layer = merit_order()

    def cost(demand):
        return layer(demand=demand).objective

    with pytest.raises(lt.LapsoError, match="first derivatives only"):
        torch.autograd.functional.hessian(cost, torch.tensor(3.0))
    for outer, inner in itertools.product((torch.func.jacfwd, torch.func.jacrev), repeat=2):
        with pytest.raises(lt.LapsoError, match="first derivatives only"):
            outer(inner(cost))(torch.tensor(3.0))


def test_a_model_with_a_layer_runs_under_torch_compile(merit_order):
    layer, linear = merit_order(), torch.nn.Linear(2, 1)

    def model(x):
        solution = layer(demand=20 * linear(x)[:, 0].sigmoid())
        return (solution.objective + solution["p"].square().sum(1)).mean()

    x = torch.randn(6, 2)
    losses = model(x), torch.compile(model, backend="aot_eager")(x)
    assert_close(*losses)
    assert_close(*(torch.autograd.grad(loss, linear.weight) for loss in losses))
