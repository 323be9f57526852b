"""Letting Ctrl-C through. Python handles a signal only between bytecodes, and only on its main thread."""

import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import torch

from lapso_torch.progress import show_progress

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_POLL_SECONDS = 0.1  # on Windows, a wait without a timeout cannot be interrupted
QUICK_ENTRIES = 5000  # a library solves a problem with fewer nonzeros well within a second

_worker = threading.local()


def run_on_threads(
    calls: Sequence[Callable[[], _Result]], stop: Callable[[], None], patience: float | None = None
) -> list[_Result]:
    """Run calls that release the GIL on a thread each, while this thread stays free to take signals.

    On an exception here, `stop` tells them to end. It is raised once they have, or after `patience` seconds.
    """
    futures: list[Future[_Result]] = [Future() for _ in calls]
    try:
        for call, future in zip(calls, futures, strict=True):
            threading.Thread(target=_fulfil, args=(call, future), daemon=True).start()
        while wait(futures, _POLL_SECONDS).not_done:
            pass
    except BaseException:
        while True:
            with suppress(KeyboardInterrupt):  # they may still be writing to the caller's memory
                stop()
                wait([future for future in futures if not future.cancel()], patience)
                break
        raise
    return [future.result() for future in futures]


def _fulfil(call: Callable[[], _Result], future: "Future[_Result]") -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)


def run_library(solve: Callable[[Callable[[], bool] | None], _Result], entries: int) -> _Result:
    """Run a library solver on a problem with `entries` nonzeros, so that Ctrl-C ends the wait for it.

    Where that may take long, `solve` gets a function for its callback, which says whether to stop.
    """
    if hasattr(_worker, "stopped"):
        return solve(_worker.stopped)
    if entries < QUICK_ENTRIES:
        return solve(None)
    stopped = threading.Event()
    return run_on_threads([lambda: solve(stopped.is_set)], stopped.set, patience=2.0)[0]


def map_samples(
    solve: Callable[[_Item], _Result], samples: Sequence[_Item], threaded: bool, label: str
) -> list[_Result]:
    """solve(sample) for each, with its progress shown under `label`, and on torch's threads if `threaded`."""
    threads, results = min(torch.get_num_threads(), len(samples)), dict[int, _Result]()
    with show_progress(label, len(samples), results.__len__):
        if threaded and threads > 1:
            map_on_threads(solve, samples, threads, results)
        else:
            for i, sample in enumerate(samples):
                results[i] = solve(sample)
    return [results[i] for i in range(len(samples))]


def map_on_threads(
    function: Callable[[_Item], _Result], items: Sequence[_Item], threads: int, results: dict[int, _Result]
) -> None:
    """Fill `results` by position. Ctrl-C, or an error for one item, stops the solvers on all threads."""
    stopped, waiting = threading.Event(), deque(range(len(items)))

    def work() -> None:
        _worker.stopped = stopped.is_set
        try:
            while not stopped.is_set():
                try:
                    i = waiting.popleft()
                except IndexError:
                    return
                results[i] = function(items[i])
        except BaseException:
            stopped.set()
            raise

    run_on_threads([work] * threads, stopped.set, patience=2.0)


@contextmanager
def reraising_interrupts() -> Iterator[None]:
    """For code with a bare `except`: what the SIGINT handler raises inside is raised again at the end."""
    handler, raised = signal.getsignal(signal.SIGINT), []
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def noting(*arguments: Any) -> None:
        try:
            handler(*arguments)
        except BaseException as error:
            raised.append(error)
            raise

    signal.signal(signal.SIGINT, noting)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if raised:
            raise raised[0]
