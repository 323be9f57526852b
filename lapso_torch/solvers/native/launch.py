"""Compiling the entry point once, and running it on several threads."""

import ctypes
import hashlib
import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import numba
import torch

from lapso_torch.solvers import base, optimality
from lapso_torch.solvers.native.batch import work

_forked = False


def _note_fork() -> None:
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


@cache
def kernel() -> Any:
    """`batch.work` as a C function, from Numba's cache on disk if it is there."""
    # Numba notices only changes to the entry point's own file, so the name carries all the sources.
    sources = [*sorted(Path(__file__).parent.glob("*.py")), Path(base.__file__), Path(optimality.__file__)]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    work.__qualname__ = f"work_{digest[:12]}"
    try:
        return numba.cfunc("void(int64)", cache=True, error_model="numpy", _nrt=False)(work)
    except (RuntimeError, OSError):  # no folder to cache in
        return numba.cfunc("void(int64)", error_model="numpy", _nrt=False)(work)


@cache
def _openmp_parallel() -> Any:
    """The call that starts a team in torch's own OpenMP runtime, if it has one.

    That team is already awake and sized by `torch.set_num_threads`. Waking threads of our own would
    take as long as a small batch does, and they would compete with torch's for the cores.
    """
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel


def launch(job_address: int, threads: int) -> None:
    """Run the job to its end on `threads` threads, without the GIL."""
    entry = kernel()
    if threads == 1:
        entry.ctypes(job_address)
    elif not _forked and (parallel := _openmp_parallel()):  # an OpenMP team does not survive a fork
        parallel(entry.address, job_address, threads, 0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(entry.ctypes, [job_address] * threads))
