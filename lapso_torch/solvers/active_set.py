"""The `active_set` back end: the compiled dual active-set method, with library solvers behind it."""

import struct
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lapso_torch.program.form import StandardForm
from lapso_torch.program.presolve import Presolved
from lapso_torch.solvers.base import Answer, check_range
from lapso_torch.solvers.library import LibraryBackend
from lapso_torch.solvers.native.batch import FAILURES, HANDED_ON, Job
from lapso_torch.solvers.native.block import Model, compiled_model, new_block
from lapso_torch.solvers.native.lanes import WIDTH
from lapso_torch.solvers.native.launch import launch

_JOB = struct.Struct(f"{len(Job.numba_type.fields)}q")
_SMALL_WORK = 2000  # samples × indices, below which a second thread costs more than it saves


class _Crew:
    """The memory for one call at a time: a job, and a block for each thread."""

    def __init__(self, model: Model, size: int) -> None:
        self.blocks = [new_block(model) for _ in range(size)]
        self._addresses = np.array([block.address for block in self.blocks])
        self.blocks_address = self._addresses.ctypes.data
        self.job = np.zeros(len(Job.numba_type.fields), dtype=np.int64)
        self.job_address = self.job.ctypes.data


class ActiveSetBackend:
    def __init__(self, form: StandardForm, presolved: Presolved) -> None:
        self._form = form
        self._model = compiled_model(form, presolved)
        self._memory_width = 1 + max(self._model.problem.count, form.n_rows)
        self._idle: list[_Crew] = []
        self.handed_on = 0  # samples so far that went to the library solvers

    @cached_property
    def _library(self) -> LibraryBackend:
        return LibraryBackend(self._form)

    def solve(self, theta: Tensor) -> Answer:
        model, batch = self._model, theta.shape[0]
        theta = theta.contiguous()
        status = theta.new_empty(batch, dtype=torch.int8)
        answer = Answer(
            theta.new_empty(batch, model.n_variables),
            theta.new_empty(batch, model.n_rows),
            theta.new_empty(batch),
            torch.empty_like(theta),
            status,
            status.new_empty(batch, self._memory_width),
        )
        if self._run(False, batch, theta.data_ptr(), *[part.data_ptr() for part in answer]):
            check_range(self._form.signature, theta)
            failed = status.nonzero()[:, 0]
            self.handed_on += len(failed)
            *second_try, binding = self._library.solve(theta[failed])
            for part, rows in zip(answer, second_try, strict=False):
                part[failed] = rows
            answer.memory[failed, 0] = HANDED_ON
            answer.memory[failed, 1 : 1 + model.n_rows] = binding
        return answer

    def pull_back(
        self, theta: Tensor, answer: Answer, primal_grad: Tensor | None, dual_grad: Tensor | None
    ) -> Tensor:
        theta, memory = theta.contiguous(), answer.memory.contiguous()
        grads = [None if grad is None else grad.contiguous() for grad in (primal_grad, dual_grad)]
        gradient, left = torch.empty_like(theta), memory.new_empty(theta.shape[0])
        given = [0 if grad is None else grad.data_ptr() for grad in grads]
        outputs = gradient.data_ptr(), left.data_ptr(), memory.data_ptr()
        if self._run(True, theta.shape[0], theta.data_ptr(), *given, 0, *outputs):
            rows = left.nonzero()[:, 0]
            theirs = Answer(*(part[rows] for part in answer))
            handed_on = theirs.memory[:, :1] == HANDED_ON
            binding = torch.where(handed_on, theirs.memory[:, 1 : 1 + self._model.n_rows], theirs.dual != 0)
            binding[:, : self._form.equalities] |= ~handed_on
            subset = [None if grad is None else grad[rows] for grad in grads]
            gradient[rows] = self._library.pull_back(theta[rows], theirs._replace(memory=binding), *subset)
        return gradient

    def _run(self, backward: bool, batch: int, theta: int, primal: int, dual: int, *outputs: int) -> int:
        """Fill in a `Job`, field by field, and run it. Returns how many samples it left undone."""
        threads = (
            torch.get_num_threads() if batch > 1 and batch * self._model.problem.count > _SMALL_WORK else 1
        )
        chunk = max(1, min(WIDTH, -(-batch // threads)))
        needed = min(threads, -(-batch // chunk))
        try:
            crew = self._idle.pop()
        except IndexError:  # the first call, or another Python thread is in one
            crew = _Crew(self._model, needed)
        if len(crew.blocks) < needed:
            crew = _Crew(self._model, needed)
        sizes = crew.blocks_address, batch, chunk, self._memory_width, primal != 0, dual != 0
        _JOB.pack_into(crew.job.data, 0, 0, 0, 0, backward, *sizes, theta, primal, dual, *outputs)
        launch(crew.job_address, threads)
        failures = crew.job[FAILURES]
        self._idle.append(crew)
        return failures
