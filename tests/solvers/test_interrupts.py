"""Ctrl-C raises KeyboardInterrupt out of each continuous solver, and ends its work."""

import signal
import threading
from contextlib import contextmanager

import cvxpy as cp
import highspy
import numpy as np
import pytest
import scipy.sparse as sp
import torch

import lapso_torch as lt
from lapso_torch.solvers import interrupts
from lapso_torch.solvers.library import clarabel, highs
from lapso_torch.solvers.library.instance import Instance
from lapso_torch.solvers.native import launch
from lapso_torch.solvers.native.kernel import kernel


@contextmanager
def ctrl_c_while_waiting(monkeypatch):
    """Sends the signal once a solver's threads are under way. Yields their futures."""
    started, wait = [], interrupts.wait

    def waiting(futures, timeout):
        if not started:
            started.extend(futures)
            while not (futures[0].running() or futures[0].done()):
                threading.Event().wait(0.001)
            signal.raise_signal(signal.SIGINT)
        return wait(futures, None)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(interrupts, "wait", waiting)
        yield started
    signal.signal(signal.SIGINT, previous)


def dense_lp(n):
    rng = np.random.default_rng(0)
    matrix = sp.csr_array(np.vstack([rng.random((n, n)), -np.eye(n)]))
    return Instance(sp.csr_array((n, n)), -1 - rng.random(n) / 99, matrix, np.repeat([1.0, 0.0], n), 0)


def test_a_long_compiled_batch_is_left_undone_and_the_layer_still_works(monkeypatch):
    lp, x, scale = dense_lp(150), cp.Variable(150, name="x"), cp.Parameter(name="scale")
    layer = lt.ProblemLayer(cp.Problem(cp.Minimize(lp.cost @ x), [lp.matrix @ x <= scale * lp.rhs]))
    kernel()
    crews, interrupt = [], launch._Crew.interrupt
    monkeypatch.setattr(launch._Crew, "interrupt", lambda crew: crews.append(crew) or interrupt(crew))
    expected = layer(scale=1.0).objective
    with ctrl_c_while_waiting(monkeypatch) as futures:
        layer(scale=torch.ones(20_000, dtype=torch.float64))
    assert crews and all(future.done() for future in futures)
    assert crews[0].job[launch.NEXT_CHUNK] > 20_000
    assert layer(scale=1.0).objective == expected


def test_clarabel_is_stopped(monkeypatch):
    with ctrl_c_while_waiting(monkeypatch) as futures:
        clarabel.solve_with_clarabel(dense_lp(400))
    assert str(futures[0].result().status) == "CallbackTerminated"


def test_highs_is_stopped(monkeypatch):
    monkeypatch.setitem(highs._STATUSES, highspy.HighsModelStatus.kInterrupt, "interrupted")
    with ctrl_c_while_waiting(monkeypatch) as futures:
        highs.solve_with_highs(dense_lp(400))
    assert futures[0].result().status == "interrupted"


def test_qpth_cannot_swallow_it(monkeypatch):
    pdipm = pytest.importorskip("qpth.solvers.pdipm.batch")
    x, a, calls = cp.Variable(2), cp.Parameter(2, name="a"), []
    layer = lt.ProblemLayer(cp.Problem(cp.Minimize(cp.sum_squares(x - a)), [x.sum() <= 1, x >= 0]), "qpth")
    factor = pdipm.factor_kkt

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 3:  # inside qpth's bare `except`
            signal.raise_signal(signal.SIGINT)
        return factor(*arguments)

    monkeypatch.setattr(pdipm, "factor_kkt", interrupted)
    with ctrl_c_while_waiting(monkeypatch):
        layer(a=[2.0, 1.0])
