"""The `active_set` back end: the compiled dual active-set method, with library solvers behind it."""

import logging
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lapso_torch.program.form import StandardForm
from lapso_torch.program.presolve import Presolved
from lapso_torch.solvers.base import Answer, Backend, Status, check_range
from lapso_torch.solvers.extremes import LARGE, doubt, has_large_constants
from lapso_torch.solvers.library import library_backend
from lapso_torch.solvers.native.batch import DIFFERENTIATE, HANDED_ON, PUSH_FORWARD, SOLVE
from lapso_torch.solvers.native.launch import Runner
from lapso_torch.solvers.native.model import compiled_model
from lapso_torch.solvers.native.state import LARGEST_BASIS
from lapso_torch.solvers.optimality import ABSOLUTE_TOLERANCE, Optimality

_FREQUENT = 0.05  # of the samples so far
_FEW = 8
_MANY_BUSES = 2000

_log = logging.getLogger(__name__)


class ActiveSetBackend:
    """Runs the compiled solver on a batch, and hands the samples that it cannot finish to the libraries."""

    def __init__(self, form: StandardForm, presolved: Presolved) -> None:
        self._form, self.signature = form, form.signature
        self.model = compiled_model(form, presolved)
        self._memory_width = 1 + max(self.model.problem.count + self.model.pair_bytes, form.n_rows)
        self._runner = Runner([self.model])
        self.has_large_constants = has_large_constants(form)
        self.handed_on = 0  # samples so far that went to the library solvers
        self._samples = self._rescued = 0  # all of them, and those that the libraries found optimal
        self._warned = False

    @cached_property
    def _library(self) -> Backend:
        balances = max(1, self.model.problem.n_equalities)  # one for each hour and island
        return library_backend(self._form, large_network=self._form.equalities >= _MANY_BUSES * balances)

    @cached_property
    def _optimality(self) -> Optimality:
        return Optimality(self._form, torch.device("cpu"))

    def solve(self, theta: Tensor) -> Answer:
        model, batch = self.model, theta.shape[0]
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
        solved = self._run(SOLVE, theta, *answer, None, None)
        self._samples += batch
        if self._withdraw_doubtful(theta, answer) or not solved:
            check_range(self.signature, theta)
            failed = status.nonzero()[:, 0]
            self.handed_on += len(failed)
            *second_try, binding = self._library.solve(theta[failed])
            for part, rows in zip(answer, second_try, strict=False):
                part[failed] = rows
            answer.memory[failed, 0] = HANDED_ON
            answer.memory[failed, 1 : 1 + model.n_rows] = binding
            self._rescued += int((status[failed] == Status.OPTIMAL).sum())
            self._warn_if_frequent()
        return answer

    def pull_back(
        self, theta: Tensor, answer: Answer, primal_grad: Tensor | None, dual_grad: Tensor | None
    ) -> Tensor:
        theta, memory = theta.contiguous(), answer.memory.contiguous()
        grads = [None if grad is None else grad.contiguous() for grad in (primal_grad, dual_grad)]
        gradient, left = torch.empty_like(theta), memory.new_empty(theta.shape[0])
        if not self._run(DIFFERENTIATE, theta, *grads, None, gradient, left, memory, *self._optimum(answer)):
            rows = left.nonzero()[:, 0]
            subset = [None if grad is None else grad[rows] for grad in grads]
            gradient[rows] = self._library.pull_back(theta[rows], self._for_library(answer, rows), *subset)
        return gradient

    def push_forward(self, theta: Tensor, answer: Answer, tangent: Tensor) -> tuple[Tensor, Tensor]:
        theta, memory, tangent = theta.contiguous(), answer.memory.contiguous(), tangent.contiguous()
        primal, dual = (theta.new_empty(part.shape) for part in (answer.primal, answer.dual))
        left = memory.new_empty(theta.shape[0])
        if not self._run(
            PUSH_FORWARD, theta, primal, dual, None, tangent, left, memory, *self._optimum(answer)
        ):
            rows = left.nonzero()[:, 0]
            theirs = self._for_library(answer, rows)
            primal[rows], dual[rows] = self._library.push_forward(theta[rows], theirs, tangent[rows])
        return primal, dual

    def _optimum(self, answer: Answer) -> tuple[Tensor | None, Tensor | None]:
        """The primal and the dual, if the derivatives depend on them."""
        return (answer.primal.contiguous(), answer.dual.contiguous()) if self._form.varying else (None, None)

    def _for_library(self, answer: Answer, rows: Tensor) -> Answer:
        """The samples whose derivative the compiled code left undone, with flags for their binding rows."""
        left = Answer(*(part[rows] for part in answer))
        ours = (left.dual != 0) | (torch.arange(self.model.n_rows) < self._form.equalities)
        theirs = left.memory[:, 1 : 1 + self.model.n_rows] != 0
        return left._replace(memory=torch.where(left.memory[:, :1] == HANDED_ON, theirs, ours))

    def _warn_if_frequent(self) -> None:
        """Once for each problem. Only feasible samples count, as the libraries give every other verdict."""
        if not self._warned and self._rescued >= max(_FEW, _FREQUENT * self._samples):
            self._warned = True
            _log.warning(
                "%d of %d samples were beyond the compiled solver, and went to HiGHS or Clarabel. Their "
                "answers are checked as usual, but take far longer. The usual causes are coefficients or "
                "prices many orders of magnitude apart, and over %d free variables and binding rows.",
                *(self._rescued, self._samples, LARGEST_BASIS),
            )

    def _withdraw_doubtful(self, theta: Tensor, answer: Answer) -> bool:
        """Fail the answers that may owe their check to large numbers. Returns whether there were any."""
        values = theta.numpy(force=True)
        if not self.has_large_constants and max(values.max(initial=0), -values.min(initial=0)) <= LARGE:
            return False
        status = answer.status.numpy()
        large = (np.abs(values) > LARGE).any(1) | self.has_large_constants
        rows = np.flatnonzero(large & (status == Status.OPTIMAL))
        parts = (part.detach()[rows] for part in (theta, answer.primal, answer.dual))
        doubtful = rows[doubt(self._optimality.residuals(*parts)).numpy() > ABSOLUTE_TOLERANCE]
        status[doubtful] = Status.FAILED
        return len(doubtful) > 0

    def _run(self, task: int, theta: Tensor, *arrays: Tensor | None) -> bool:
        addresses = [0 if array is None else array.data_ptr() for array in (theta, *arrays)]
        return self._runner.run(theta.shape[0], task, 0, self._memory_width, *addresses)
