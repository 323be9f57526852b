"""The layer as a torch citizen."""

import copy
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


def test_a_second_derivative_is_refused_rather_than_taken_for_zero(merit_order):
    layer = merit_order()
    with pytest.raises(lt.LapsoError, match="first derivatives only"):
        torch.autograd.functional.hessian(lambda demand: layer(demand=demand).objective, torch.tensor(3.0))


def test_a_model_with_a_layer_runs_under_torch_compile(merit_order):
    layer, linear = merit_order(), torch.nn.Linear(2, 1)

    def model(x):
        solution = layer(demand=20 * linear(x)[:, 0].sigmoid())
        return (solution.objective + solution["p"].square().sum(1)).mean()

    x = torch.randn(6, 2)
    losses = model(x), torch.compile(model, backend="aot_eager")(x)
    assert_close(*losses)
    assert_close(*(torch.autograd.grad(loss, linear.weight) for loss in losses))
