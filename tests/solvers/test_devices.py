"""The torch back end and the chain around it keep to their inputs' device."""

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

from lapso_torch.grid import assign_profiles, load_grid
from lapso_torch.layers import ProblemLayer, Status
from lapso_torch.layers.inputs import flatten
from lapso_torch.operations import Actuals, DecisionChain, Dispatch, Redispatch
from tests.operation_counts import OperationCounts
from tests.solvers.random_programs import KINDS, random_program

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


class Strict(TorchFunctionMode):
    """Under a default device of "meta": fails on a tensor made there, and on floats read by the host."""

    READS = frozenset({"numpy", "cpu", "tolist", "item", "__float__", "__array__"})

    def __init__(self):
        super().__init__()
        self.calls = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.calls += 1
        name = getattr(function, "__name__", "")
        assert not (name in self.READS and args[0].is_floating_point()), f"{name} copies data to the host"
        result = function(*args, **(kwargs or {}))
        for part in result if isinstance(result, tuple | list) else [result]:
            assert not getattr(part, "is_meta", False), f"{name} made a tensor on the default device"
        return result


def chain_inputs(grid, rows, device="cpu"):
    profiles = assign_profiles(grid)
    forecast, actual, load = (
        torch.tensor(part[rows], device=device)
        for part in (profiles.day_ahead, profiles.renewable, profiles.load)
    )
    return forecast.requires_grad_(), Actuals(actual, load)


def test_the_guard_catches_both_faults():
    values = torch.ones(2)
    for fault in (lambda: torch.zeros(2), values.tolist):
        with torch.device("meta"), Strict(), pytest.raises(AssertionError):
            fault()


@pytest.mark.parametrize(("horizon", "smoothing"), [(1, 0.0), (24, 0.0), (1, 0.1)])
def test_a_chain_uses_neither_the_default_device_nor_the_host(horizon, smoothing):
    grid, starts = load_grid("ieee14"), np.array([4010, 4020, 4030])
    options = {"backend": "torch", "on_failure": "mask", "horizon": horizon, "smoothing": smoothing}
    chain = DecisionChain(Dispatch(grid, **options), Redispatch(grid, **options))
    forecast, y = chain_inputs(grid, starts if horizon == 1 else starts[:, None] + np.arange(horizon))
    y.renewable[2] = -1.0
    with torch.device("meta"), Strict():
        result = chain.solve(forecast, y)
        (result.cost.nansum() + result.first.prices.sum() + result.second.flows.nansum()).backward()
    assert result.second.status == (Status.OPTIMAL, Status.OPTIMAL, Status.INFEASIBLE)
    assert forecast.grad[:2].isfinite().all()
    assert forecast.grad[:2].any()


@pytest.mark.parametrize(("smoothing", "varying"), [(0.0, False), (0.1, False), (0.0, True)])
def test_the_solver_and_its_backward_pass_are_clean_on_a_dense_qp(smoothing, varying):
    """Torch lifts function modes inside `backward()`, so the backward pass is called directly here."""
    program, cpu = random_program(1, "rank_deficient", quadratic=True), torch.device("cpu")
    problem, inputs = (
        program.with_matrix_parameters(True) if varying else (program.problem(), program.inputs())
    )
    compiled = ProblemLayer(problem, "torch")._compiled
    theta = flatten(compiled.signature, inputs, (), cpu)[0]
    matrix = None if varying else torch.tensor(compiled.form.matrix.toarray())
    with torch.device("meta"), Strict():
        answer = compiled.backend(cpu).solve(theta)
        grads = answer.primal, None if varying else answer.primal @ matrix.T  # defined despite dependent rows
        if smoothing:
            gradient = compiled.smoothed(cpu, smoothing).pull_back(theta, *grads, answer.objective)
        else:
            gradient = compiled.backend(cpu).pull_back(theta, answer, *grads)
    assert gradient.isfinite().all()


def test_the_counter_sees_operations_views_waits_and_uploads():
    values = torch.ones(3)
    with OperationCounts() as counts:
        positive = (values + torch.as_tensor(np.ones(3))).unsqueeze(0) > 0
        assert positive.any()
        values[positive[0]]
    assert (counts.operations, counts.views, counts.waits, counts.uploads) == (8, 3, 2, 1)


def test_a_step_on_a_small_grid_takes_few_operations_and_waits():
    grid = load_grid("ieee14")
    chain = DecisionChain(Dispatch(grid, backend="torch"), Redispatch(grid, backend="torch"))
    forecast, y = chain_inputs(grid, np.arange(168) * 51)
    chain(forecast, y).backward()
    with OperationCounts() as counts:
        chain(forecast, y).backward()
    assert counts.operations <= 4000
    assert counts.waits <= 30


def test_the_number_of_operations_does_not_grow_with_the_batch():
    grid = load_grid("ieee14")
    layer, counts = Dispatch(grid, backend="torch"), []
    for copies in (1, 1, 50):
        forecast, y = chain_inputs(grid, np.tile([4010, 4020], copies))
        with Strict() as guard:
            layer(renewable=forecast, load=y.load)
        counts.append(guard.calls)
    assert counts[2] <= 1.2 * counts[1]


@needs_gpu
@pytest.mark.parametrize(
    ("name", "horizon", "smoothing"), [("ieee118", 1, 0.0), ("ieee14", 24, 0.0), ("ieee14", 1, 0.1)]
)
def test_a_chain_on_the_gpu_matches_the_cpu(name, horizon, smoothing):
    grid, starts, results = load_grid(name), np.arange(4008, 4016), []
    options = {"horizon": horizon, "smoothing": smoothing, "backend": "torch"}
    chain = DecisionChain(Dispatch(grid, **options), Redispatch(grid, **options))
    for device in ("cpu", "cuda"):
        forecast, y = chain_inputs(
            grid, starts if horizon == 1 else starts[:, None] + np.arange(horizon), device
        )
        cost = chain(forecast, y, reduction="none")
        cost.sum().backward()
        assert cost.device.type == forecast.grad.device.type == device
        results.append((cost.cpu(), forecast.grad.cpu()))
    torch.testing.assert_close(*results, rtol=1e-6, atol=1e-6)


@needs_gpu
@pytest.mark.parametrize("backend", ["auto", "torch", "highs", "cvxpylayers"])
@pytest.mark.parametrize("kind", KINDS[:3])
def test_known_optima_are_found_on_the_gpu(kind, backend):
    program = random_program(1, kind, quadratic=True)
    inputs = {name: value.cuda() for name, value in program.inputs().items()}
    objective = ProblemLayer(program.problem(), backend)(**inputs).objective
    assert objective.is_cuda
    assert (np.abs(objective.cpu().numpy() - program.objective(program.x)) < 1e-6 * program.size()).all()
