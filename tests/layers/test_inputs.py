"""Shapes, dtypes, bad inputs and failed samples."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import lapso_torch as lt


@pytest.fixture
def copier(backend):
    """X = M + v + s, so that any slip in order or broadcasting shows."""
    X, M = cp.Variable((2, 3), name="X"), cp.Parameter((2, 3), name="M")
    v, s = cp.Parameter(3, name="v"), cp.Parameter(name="s", nonneg=True)
    return lt.ProblemLayer(cp.Problem(cp.Minimize(cp.sum(X)), [M + cp.vstack([v, v]) + s <= X]), backend)


@pytest.mark.parametrize(
    "batches",
    [((), (), ()), ((3,), (), ()), ((), (2,), (2,)), ((1,), (1,), ()), ((1,), (9,), ()), ((0,), (), (0,))],
)
def test_any_mix_of_batched_and_unbatched_inputs(copier, batches):
    shapes = [(*batch, *shape) for batch, shape in zip(batches, [(2, 3), (3,), ()], strict=True)]
    M, v, s = inputs = [torch.rand(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]
    solution, expected = copier(M=M, v=v, s=s), M + v[..., None, :] + s[..., None, None]
    assert_close(solution["X"], expected)
    assert_close(solution.objective, expected.sum((-1, -2)))
    assert len(solution.status) == expected.numel() // 6
    weights = torch.randn_like(expected)
    assert_close(
        torch.autograd.grad(solution["X"], inputs, weights), torch.autograd.grad(expected, inputs, weights)
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"v": torch.tensor([[0, 0, 0], [0, torch.nan, 0]])}, r"sample 1: v\[1\] is nan.*shape \(3,\)"),
        ({"M": torch.full((2, 3), -torch.inf)}, r"M\[0, 0\] is -inf.*shape \(2, 3\)"),
        ({"s": -1.0}, "s is -1.*at least 0"),
        ({"M": torch.zeros(3, 2)}, r"M has shape \(3, 2\). Expected \(2, 3\) or \(batch, 2, 3\)"),
        ({"v": torch.zeros(4, 5, 3)}, r"v has shape \(4, 5, 3\)"),
        ({"v": torch.zeros(4, 3), "s": torch.zeros(5)}, "batch sizes differ"),
        ({"MM": 0}, "Unknown parameter 'MM'. Did you mean 'M'"),
        ({"v": None}, r"Missing input: v of shape \(3,\)"),
        ({"v": "abc"}, "v must be a tensor"),
        ({"v": torch.zeros(3, dtype=torch.complex64)}, "v must be real"),
    ],
)
def test_a_bad_input_is_named(copier, change, message):
    inputs = {"M": torch.zeros(2, 3), "v": torch.zeros(3), "s": 0.0} | change
    with pytest.raises(lt.LapsoError, match=message):
        copier(**{name: value for name, value in inputs.items() if value is not None})


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_results_and_gradients_have_the_inputs_dtype(merit_order, dtype):
    demand = torch.tensor([12.5], dtype=dtype, requires_grad=True)
    solution = merit_order()(demand=demand)
    solution.objective.backward()
    assert {solution["p"].dtype, solution.objective.dtype, solution.dual(0).dtype, demand.grad.dtype} == {
        dtype
    }
    assert (solution.objective.item(), demand.grad.item()) == (17.5, 3)


@pytest.mark.parametrize(
    "demand", [12, [12], np.array([12.0]), torch.tensor([12]), torch.tensor([12.0, 0]).double()[::2]]
)
def test_numbers_arrays_integers_and_strided_views_are_taken(merit_order, demand):
    objective = merit_order()(demand=demand).objective
    assert (objective.item(), objective.dtype) == (16, torch.float64)


@pytest.fixture
def fragile():
    """Infeasible if most < 0, and unbounded if price < 0."""
    x, price, most = cp.Variable(2, name="x"), cp.Parameter(name="price"), cp.Parameter(name="most")
    return cp.Problem(cp.Minimize(price * x[0] - x[1]), [x >= 0, x[1] <= most, x[1] - x[0] <= 5])


@pytest.mark.parametrize(("price", "most", "cause"), [(1.0, -1.0, "infeasible"), (-1.0, 1.0, "unbounded")])
def test_a_failed_sample_is_named_with_a_remedy(fragile, backend, price, most, cause):
    with pytest.raises(lt.LapsoError, match=f'sample 1 is {cause}.*on_failure="mask"'):
        lt.ProblemLayer(fragile, backend)(price=[1.0, price, 1.0], most=[1.0, most, 1.0])


def test_masked_samples_get_nan_and_no_gradient_and_leave_the_others_alone(fragile, backend):
    price = torch.tensor([2.0, 2, -1, 0.5], requires_grad=True)
    most = torch.tensor([1.0, -1, 1, 7], requires_grad=True)
    solution = lt.ProblemLayer(fragile, backend, on_failure="mask")(price=price, most=most)
    assert [status.name for status in solution.status] == ["OPTIMAL", "INFEASIBLE", "UNBOUNDED", "OPTIMAL"]
    assert_close(solution["x"], torch.tensor([[0, 1], [np.nan] * 2, [np.nan] * 2, [2, 7]]), equal_nan=True)
    assert solution.dual(1)[1:3].isnan().all()
    (solution["x"].square().sum() + solution.objective.sum()).backward()
    assert_close(most.grad, torch.tensor([1.0, 0, 0, 17.5]))
    assert_close(price.grad, torch.tensor([0.0, 0, 0, 2]))


@pytest.mark.parametrize(
    ("option", "message"),
    [({"backend": "hihgs"}, "'highs'"), ({"on_failure": "masks"}, "'mask'"), ({"smoothing": -1}, "positive")],
)
def test_a_bad_option_is_refused_at_once(fragile, option, message):
    with pytest.raises(lt.LapsoError, match=message):
        lt.ProblemLayer(fragile, **option)


def test_an_input_without_a_name_is_told_its_name(merit_order):
    with pytest.raises(lt.LapsoError, match=r"layer\(demand=\.\.\.\)"):
        merit_order()(torch.ones(3))
