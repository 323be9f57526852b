"""Running the compiled entry point on several threads."""

import ctypes
import os
import struct
from functools import cache, partial
from time import perf_counter
from typing import Any

import numpy as np
import torch

from lapso_torch.progress import show_progress
from lapso_torch.solvers.interrupts import run_on_threads
from lapso_torch.solvers.native.batch import FAILURES, NEXT_BLOCK, NEXT_CHUNK, Job
from lapso_torch.solvers.native.kernel import kernel
from lapso_torch.solvers.native.lanes import WIDTH
from lapso_torch.solvers.native.model import Model, new_block

_JOB = struct.Struct(f"{len(Job.numba_type.fields)}q")
_BATCH, _CHUNK = map(list(Job.numba_type.fields).index, ("batch", "chunk"))
_SMALL_WORK = 2000  # samples × indices, below which a second thread costs more than it saves
_QUICK_SECONDS = 0.2  # a longer call can afford new threads, which leave this one free for Ctrl-C

_forked = False


def _note_fork() -> None:
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


@cache
def _openmp_parallel() -> Any:
    """The call that starts a team in torch's own OpenMP runtime, if it has one.

    That team is already awake and sized by `torch.set_num_threads`. Waking threads of our own would
    take as long as a small batch does, and they would compete with torch's for the cores.
    """
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel  # noqa: SLF001
    except (OSError, AttributeError):
        return None
    parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel


def _launch(crew: "_Crew", threads: int, quick: bool) -> None:
    """Run the crew's job to its end, without the GIL. Unless it is `quick`, Ctrl-C can end it sooner."""
    entry = kernel()
    if quick and threads == 1:
        entry.ctypes(crew.job_address)
    elif quick and not _forked and (parallel := _openmp_parallel()):  # a team does not survive a fork
        parallel(entry.address, crew.job_address, threads, 0)
    else:
        with show_progress("Solving", crew.batch, crew.progress):
            run_on_threads(
                [partial(entry.ctypes, crew.job_address)] * min(threads, crew.size), crew.interrupt
            )


class _Crew:
    """The memory for one call at a time: a job, and for each thread a block of each model."""

    def __init__(self, models: list[Model], linked: int, size: int) -> None:
        self.size, self.blocks = size, [new_block(model, linked) for _ in range(size) for model in models]
        self._addresses = np.array([block.address for block in self.blocks])
        self.blocks_address = self._addresses.ctypes.data
        self.job = np.zeros(len(Job.numba_type.fields), dtype=np.int64)
        self.job_address = self.job.ctypes.data

    @property
    def batch(self) -> int:
        return int(self.job[_BATCH])

    def progress(self) -> int:
        """The samples that are done: each thread has taken one chunk more than it has finished."""
        return min(self.batch, int(max(0, self.job[NEXT_CHUNK] - self.job[NEXT_BLOCK]) * self.job[_CHUNK]))

    def interrupt(self) -> None:
        """Leave no chunk to take, and end the samples under way. The crew is of no further use."""
        self.job[NEXT_CHUNK] = 2**48
        for block in self.blocks:
            block.state.store("interrupted", 1)


class Runner:
    """Runs jobs on one or two models. Any number of Python threads may call it at once."""

    def __init__(self, models: list[Model], linked: int = 0) -> None:
        self._models, self._linked = models, linked
        self._indices = sum(model.problem.count for model in models)
        self._idle: list[_Crew] = []
        self._pace: dict[int, float] = {}  # by task: seconds a sample in the last call

    def run(self, batch: int, *fields: int) -> bool:
        """Run the `Job` whose fields from `task` on are given. False if it left some sample undone."""
        threads = torch.get_num_threads() if batch > 1 and batch * self._indices > _SMALL_WORK else 1
        chunk = max(1, min(WIDTH, -(-batch // threads)))
        needed = min(threads, -(-batch // chunk))
        try:
            crew = self._idle.pop()
        except IndexError:
            crew = _Crew(self._models, self._linked, needed)
        if crew.size < needed:
            crew = _Crew(self._models, self._linked, needed)
        _JOB.pack_into(crew.job.data, 0, 0, 0, 0, crew.blocks_address, batch, chunk, *fields)
        pace, start = self._pace.get(fields[0]), perf_counter()
        _launch(crew, threads, pace is not None and pace * batch < _QUICK_SECONDS)
        if batch:
            self._pace[fields[0]] = (perf_counter() - start) / batch
        complete = not crew.job[FAILURES]
        self._idle.append(crew)
        return complete
