"""What a user sees and waits for when samples go to the library solvers, or take long."""

import io
import logging
import sys
import threading
import time

import cvxpy as cp
import pytest
import torch

import lapso_torch as lt
from lapso_torch import progress
from lapso_torch.solvers import active_set
from lapso_torch.solvers.library import backend
from lapso_torch.solvers.native import state


def projection(name="active_set"):
    x, target = cp.Variable(30, name="x"), cp.Parameter(30, name="target")
    return lt.ProblemLayer(cp.Problem(cp.Minimize(cp.sum_squares(x) - 2 * target @ x), [x >= 0]), name)


def test_one_warning_comes_once_many_samples_were_handed_on(monkeypatch, caplog):
    monkeypatch.setattr(state, "LARGEST_BASIS", 8)
    layer, counts = projection(), []
    with caplog.at_level(logging.WARNING, "lapso_torch.solvers.active_set"):
        for sign, batch in ((-1, 190), (1, 9), (1, 3), (1, 3)):  # only positive targets outgrow the tableau
            layer(target=sign * torch.ones(batch, 30))
            counts.append(caplog.text.count("beyond the compiled solver"))
    assert counts == [0, 0, 1, 1] and "12 of 202 samples" in caplog.text


def test_library_samples_share_the_threads_and_keep_their_results_and_errors(monkeypatch):
    layer, target = projection("highs"), torch.randn(6, 30, generator=torch.Generator().manual_seed(0))
    expected, solve, both = (
        layer(target=target)["x"],
        backend.LibraryBackend._solve_sample,
        threading.Barrier(2),
    )

    def side_by_side(self, t):
        both.wait(timeout=30)
        return solve(self, t)

    monkeypatch.setattr(backend, "QUICK_ENTRIES", 0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(backend.LibraryBackend, "_solve_sample", side_by_side)
    assert torch.equal(layer(target=target)["x"], expected)
    monkeypatch.setattr(backend.LibraryBackend, "_solve_sample", lambda self, t: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        layer(target=target)


@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_step_shows_its_progress_only_on_a_terminal(terminal, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    with progress.show_progress("Quick"):
        pass
    monkeypatch.setattr(progress, "_DELAY", 0.01)
    monkeypatch.setattr(progress, "_REFRESH", 0.01)
    with progress.show_progress("Solving", 8, lambda: 3):
        for _ in range(1000 if terminal else 20):
            if "3/8" not in screen.getvalue():
                time.sleep(0.01)
    assert ("Solving" in screen.getvalue() and "3/8" in screen.getvalue()) == terminal
    assert "Quick" not in screen.getvalue()


@pytest.mark.parametrize(("buses", "first"), [(100, "solve_with_clarabel"), (2000, "solve_with_highs")])
def test_a_large_network_goes_to_clarabel_first_and_is_solved_once(buses, first, monkeypatch):
    grid, calls = lt.load_grid("ieee300"), []
    expected = lt.Dispatch(grid)(renewable=torch.zeros(60).double()).objective
    monkeypatch.setattr(state, "LARGEST_BASIS", 1)
    monkeypatch.setattr(active_set, "_MANY_BUSES", buses)
    monkeypatch.setattr(backend, "QUICK_ENTRIES", 0)
    for name in ("solve_with_clarabel", "solve_with_highs"):
        solve = getattr(backend, name)
        monkeypatch.setattr(backend, name, lambda x, name=name, solve=solve: calls.append(name) or solve(x))
    torch.testing.assert_close(lt.Dispatch(grid)(renewable=torch.zeros(60).double()).objective, expected)
    assert calls == [first]
