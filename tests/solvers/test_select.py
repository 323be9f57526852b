"""Which back end a problem goes to, and how a layer says so."""

import copy
import logging
import pickle
import subprocess
import sys

import cvxpy as cp
import pytest
import torch

from lapso_torch.errors import InputError
from lapso_torch.layers import ProblemLayer
from lapso_torch.solvers import select
from lapso_torch.solvers.interior import structure

CPU, CUDA = torch.device("cpu"), torch.device("cuda")


def problem(kind):
    x, a = cp.Variable(2, name="x"), cp.Parameter(2, name="a")
    objective, constraints = {
        "qp": (cp.sum_squares(x - a), [cp.sum(x) <= 1]),
        "cone": (cp.sum_squares(x - a), [cp.norm(x) <= 1]),
        "matrix": (cp.sum_squares(x), [a @ x >= 1]),
        "weights": (a[0] * 0 + cp.Parameter(name="w", nonneg=True) * cp.sum_squares(x), []),
    }[kind]
    return cp.Problem(cp.Minimize(objective), constraints)


@pytest.mark.parametrize(
    ("kind", "on_cpu", "on_gpu", "reason"),
    [
        ("qp", "active_set", "active_set", "LP or QP"),
        ("cone", "cvxpylayers", "cvxpylayers", "has cone constraints"),
        ("matrix", "active_set", "active_set", "LP or QP"),
        ("weights", "active_set", "active_set", "LP or QP"),
    ],
)
def test_auto_says_what_it_chose(kind, on_cpu, on_gpu, reason):
    layer = ProblemLayer(problem(kind))
    assert (layer.backend, layer._compiled.choice(CUDA)[0]) == (on_cpu, on_gpu)
    assert on_cpu in repr(layer)
    assert reason in repr(layer)


def test_the_choice_is_logged_once(caplog):
    layer = ProblemLayer(problem("cone"))
    with caplog.at_level(logging.INFO, "lapso_torch"):
        layer(a=[1, 2]), layer(a=[1, 2])
    assert caplog.messages == [
        "Inputs on cpu go to the cvxpylayers back end, as the problem has cone constraints, "
        "so it is no LP or QP."
    ]


def test_auto_solves_on_a_gpu_only_large_batches_that_the_compiled_solver_cannot_take(monkeypatch):
    monkeypatch.setattr(select, "widest_float", lambda device: torch.float64)
    assert not select.CompiledProblem(problem("qp"), "auto").solves_on(CUDA, 10**6)
    monkeypatch.setattr(select, "_MOST_EQUALITIES", -1)
    compiled = select.CompiledProblem(problem("qp"), "auto")
    assert (compiled.choice(CPU)[0], compiled.choice(CUDA)[0]) == ("highs", "torch")
    assert [compiled.solves_on(CUDA, samples) for samples in (63, 64)] == [False, True]
    assert not compiled.solves_on(torch.device("mps"), 64)
    for module, limit in ((select, "_LARGEST_GPU_BLOCK"), (structure, "_MOST_BYTES")):
        with monkeypatch.context() as patch:
            patch.setattr(module, limit, 1)
            assert not select.CompiledProblem(problem("qp"), "auto").solves_on(CUDA, 64)


@pytest.mark.parametrize("backend", ["active_set", "torch", "highs", "qpth"])
def test_a_named_back_end_refuses_a_cone_with_a_remedy(backend):
    with pytest.raises(InputError, match=r'cone constraints.*backend="auto"'):
        ProblemLayer(problem("cone"), backend)


def test_a_missing_package_comes_with_its_install_command(monkeypatch):
    monkeypatch.setattr(select, "find_spec", lambda name: None)
    with pytest.raises(InputError, match="pip install --no-deps qpth"):
        ProblemLayer(problem("qp"), "qpth")


def test_a_cone_is_solved_and_differentiated_without_the_optional_packages():
    code = """
import sys
sys.modules.update(diffcp=None, cvxpylayers=None, qpth=None)
import cvxpy as cp, torch, lapso_torch as lt
x, a, given = cp.Variable(2), cp.Parameter(2, name="a"), torch.tensor([3.0, 4.0], requires_grad=True)
lt.ProblemLayer(cp.Problem(cp.Maximize(a @ x), [cp.norm(x) <= 1]))(a=given).objective.backward()
print(given.grad)
"""
    assert b"[0.6000, 0.8000]" in subprocess.run([sys.executable, "-c", code], capture_output=True).stdout


@pytest.mark.parametrize(
    ("kind", "backend"), [("qp", "torch"), ("qp", "qpth"), ("qp", "cvxpylayers"), ("cone", "auto")]
)
def test_copies_work_after_a_first_call_in_inference_mode(kind, backend):
    if backend == "qpth":
        pytest.importorskip("qpth")
    layer, a = ProblemLayer(problem(kind), backend), torch.tensor([2.0, 2.0], requires_grad=True)
    with torch.inference_mode():
        layer(a=a)
    for twin in (layer, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        x = twin(a=a)["x"]
        value, slope = (0.5, 0.5) if kind == "qp" else (0.5**0.5, 0.25 * 0.5**0.5)
        assert x.tolist() == pytest.approx([value, value], abs=1e-5)
        assert torch.autograd.grad(x[0], a)[0].tolist() == pytest.approx([slope, -slope], abs=1e-4)
