"""Ways in which users write, feed and keep their own models."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch
from cvxpy.lin_ops.lin_utils import ID_COUNTER

import lapso_torch as lt
from lapso_torch.errors import InputError


def projection(**declared):
    x, target = cp.Variable(2, name="x"), cp.Parameter(2, name="target", **declared)
    return lt.ProblemLayer(cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x <= 1]))


def test_a_quadratic_form_may_track_a_parameter():
    x, target = cp.Variable(2, name="x"), cp.Parameter(2, name="target")
    cost = cp.quad_form(x - target, np.array([[2.0, 1], [1, 2]]))
    layer = lt.ProblemLayer(cp.Problem(cp.Minimize(cost), [x[0] <= 0]))
    value = torch.tensor([2.0, 1.0], dtype=torch.float64, requires_grad=True)
    solution = layer(target=value)
    solution["x"][1].backward()
    assert layer.backend == "active_set" and list(solution) == ["x"]
    assert [*solution["x"].tolist(), solution.objective.item()] == pytest.approx([0, 2, 6])
    assert value.grad.tolist() == pytest.approx([0.5, 1])


def test_a_quadratic_form_in_a_constraint_may_track_a_parameter():
    x, centre = cp.Variable(2, name="x"), cp.Parameter(2, name="centre")
    layer = lt.ProblemLayer(cp.Problem(cp.Minimize(x[0]), [cp.quad_form(x - centre, 4 * np.eye(2)) <= 1]))
    assert layer(centre=[3, 1])["x"].tolist() == pytest.approx([2.5, 1])


@pytest.mark.parametrize("matrix", [[[1.0, 0], [0, -1]], [[1.0, 2], [2, 1]], [[0.0, 1], [1, 0]]])
def test_a_wrapped_matrix_that_is_not_convex_is_refused(matrix):
    x = cp.Variable(2, name="x")
    cost = cp.quad_form(x, cp.psd_wrap(np.array(matrix)))
    with pytest.raises(InputError, match="not convex"):
        lt.ProblemLayer(cp.Problem(cp.Minimize(cost), [cp.abs(x) <= 1]))


def test_nan_in_a_cone_problem_is_refused():
    x = cp.Variable(2, name="x")
    with pytest.raises(InputError, match="constants hold NaN"):
        lt.ProblemLayer(cp.Problem(cp.Minimize(cp.norm(x)), [x <= np.array([np.nan, 1])]))


def test_a_pickled_layer_keeps_its_variables_apart_from_those_of_a_new_process():
    start = ID_COUNTER.count
    x, a = cp.Variable(2, name="x"), cp.Parameter(2, name="a")
    saved = pickle.dumps(lt.ProblemLayer(cp.Problem(cp.Maximize(a @ x), [cp.norm(x) <= 1])))
    end, ID_COUNTER.count = ID_COUNTER.count, start
    try:
        assert pickle.loads(saved)(a=[3, 4])["x"].tolist() == pytest.approx([0.6, 0.8])
    finally:
        ID_COUNTER.count = max(ID_COUNTER.count, end)


def test_float32_inputs_may_lie_on_their_declared_bounds():
    target = torch.tensor([-0.1, 0.1])
    torch.testing.assert_close(projection(bounds=[-0.1, 0.1])(target=target)["x"], target)


def test_a_masked_entry_is_missing_and_a_sparse_tensor_is_read():
    layer = projection()
    assert layer(target=torch.tensor([0.0, 3.0]).to_sparse())["x"].tolist() == pytest.approx([0, 1])
    with pytest.raises(InputError, match=r"target\[1\] is nan"):
        layer(target=np.ma.array([0.0, 3.0], mask=[False, True]))


def test_arguments_of_the_wrong_type_are_named():
    layer = projection()
    with pytest.raises(InputError, match="smoothing must be"):
        lt.ProblemLayer(layer.problem, smoothing=None)
    with pytest.raises(InputError, match="Name a constraint"):
        layer(target=[0, 0]).dual(None)
    with pytest.raises(InputError, match="cost returned a float"):
        lt.DecisionChain(layer, layer, forecast="target", decisions=[], cost=lambda a, b: 1.0)([0, 0], [0, 0])
