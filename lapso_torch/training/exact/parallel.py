"""Solving many small programs at once."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed

from lapso_torch.errors import InputError

Result = TypeVar("Result")


def checked_jobs(jobs: int | None) -> int:
    """Check a number of processes, and return it as joblib takes it."""
    if jobs is not None and not (isinstance(jobs, int | np.integer) and jobs >= 1):
        raise InputError(f"jobs is a number of processes, or None for one a core; got {jobs!r}.")
    return -1 if jobs is None else int(jobs)


def in_parallel(task: Callable[..., Result], arguments: Iterable[tuple[Any, ...]], jobs: int) -> list[Result]:
    """Run the task for each tuple of arguments. It uses processes, as cvxpy is not safe for threads."""
    return list(Parallel(jobs)(delayed(task)(*each) for each in arguments))
