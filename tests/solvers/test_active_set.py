"""The compiled solver among threads, processes and caches, and on the programs that break simplex codes."""

import multiprocessing
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment

import lapso_torch as lt
from lapso_torch.solvers.native import launch, state
from tests.solvers.random_programs import random_program

CPU = torch.device("cpu")


@pytest.fixture(scope="module")
def tied():
    """A degenerate LP, where any dependence on history would change the answer."""
    program = random_program(1, "degenerate", False, samples=300, largest=30)
    layer = lt.ProblemLayer(program.problem(), backend="active_set")
    return layer, program.inputs(), layer(**program.inputs())["x"]


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def test_a_result_is_the_same_to_the_bit_in_any_batch_order_and_thread_count(tied, threads):
    layer, inputs, expected = tied
    order = torch.randperm(300, generator=torch.Generator().manual_seed(0))
    for count, rows in ((1, order), (3, order[:101]), (2, order[:1])):
        threads(count)
        assert torch.equal(
            layer(**{name: value[rows] for name, value in inputs.items()})["x"], expected[rows]
        )
        assert torch.get_num_threads() == count


def test_threads_of_our_own_serve_where_torch_has_no_openmp(tied, threads, monkeypatch):
    layer, inputs, expected = tied
    threads(2)
    monkeypatch.setattr(launch, "_openmp_parallel", lambda: None)
    assert torch.equal(layer(**inputs)["x"], expected)


def test_python_threads_can_share_a_layer(tied):
    layer, inputs, expected = tied
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda i: layer(**{k: v[i:] for k, v in inputs.items()})["x"], range(12)))
    assert all(torch.equal(result, expected[i:]) for i, result in enumerate(results))


class _Solved(torch.utils.data.Dataset):
    def __init__(self, layer, inputs):
        self.layer, self.inputs = layer, inputs

    def __len__(self):
        return 2

    def __getitem__(self, index):
        torch.set_num_threads(1 + index)
        return self.layer(**self.inputs)["x"].numpy()


@pytest.mark.parametrize(
    "start", [m for m in ("fork", "spawn") if m in multiprocessing.get_all_start_methods()]
)
def test_it_runs_in_dataloader_workers_after_running_in_the_parent(tied, threads, start):
    layer, inputs, expected = tied
    threads(2)
    layer(**inputs)
    loader = torch.utils.data.DataLoader(
        _Solved(layer, inputs), batch_size=None, num_workers=1, multiprocessing_context=start, timeout=300
    )
    assert [np.array_equal(result, expected) for result in loader] == [True, True]


def test_a_fresh_process_loads_the_compiled_code_from_the_cache(tied):
    code = (
        "import sys; from lapso_torch.solvers.native.kernel import kernel; "
        "print(kernel().cache_hits, 'numba.cpython.unicode' in sys.modules)"
    )
    process = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert (process.stdout, process.stderr) == ("1 False\n", "")


def solved_natively(problem):
    layer = lt.ProblemLayer(problem, backend="active_set")
    solution = layer()
    assert layer._compiled.backend(CPU).handed_on == 0
    return solution


def test_beales_cycling_example():
    x = cp.Variable(4, nonneg=True)
    rows = np.array([[1 / 4, -60, -1 / 25, 9], [1 / 2, -90, -1 / 50, 3], [0, 0, 1, 0]])
    problem = cp.Problem(cp.Minimize(np.array([-3 / 4, 150, -1 / 50, 6]) @ x), [rows @ x <= [0, 0, 1]])
    assert solved_natively(problem).objective.item() == pytest.approx(-1 / 20, rel=1e-12)


def test_a_klee_minty_cube():
    x, powers = cp.Variable(8, nonneg=True), np.arange(8)
    rows = np.tril(2.0 ** (powers[:, None] - powers + 1), -1) + np.eye(8)
    problem = cp.Problem(cp.Maximize(2.0 ** powers[::-1] @ x), [rows @ x <= 5.0 ** (powers + 1)])
    assert solved_natively(problem).objective.item() == pytest.approx(5.0**8, rel=1e-12)


def test_an_assignment_problem_that_takes_hundreds_of_degenerate_pivots():
    cost = np.random.default_rng(0).integers(0, 4, (60, 60)) + np.arange(60) * np.arange(60)[:, None] % 7
    x = cp.Variable((60, 60), nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(1.0 + cost, x))), [x.sum(0) == 1, x.sum(1) == 1])
    assert solved_natively(problem).objective.item() == pytest.approx(
        60 + cost[linear_sum_assignment(cost)].sum()
    )


def test_placeholder_bounds_cost_no_accuracy():
    x = cp.Variable(2, name="x")
    problem = cp.Problem(
        cp.Minimize(-x[0] - 2 * x[1]), [x >= 0, x <= 1e12, cp.sum(x) <= 0.3, x[1] - x[0] <= 0.1]
    )
    np.testing.assert_allclose(solved_natively(problem)["x"], [0.1, 0.2], rtol=1e-12)


def test_samples_that_outgrow_the_tableau_are_handed_on_with_their_gradients(monkeypatch):
    n = 30
    x, target = cp.Variable(n, name="x"), cp.Parameter(n, name="target")
    monkeypatch.setattr(state, "LARGEST_BASIS", 8)
    layer = lt.ProblemLayer(
        cp.Problem(cp.Minimize(cp.sum_squares(x) - 2 * target @ x), [x >= 0]), "active_set"
    )
    inside = torch.arange(n) < torch.tensor([[3], [n], [5], [20]])
    wanted = torch.where(inside, 1.0, -1.0).double().requires_grad_()
    solution = layer(target=wanted)["x"]
    solution.sum().backward()
    assert layer._compiled.backend(CPU).handed_on == 2
    torch.testing.assert_close(solution, inside.double())
    torch.testing.assert_close(wanted.grad, inside.double())
