"""The `highs` back end for a problem with parameters in its matrices."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from lapso_torch.program.form import StandardForm
from lapso_torch.solvers.base import Answer, check_range
from lapso_torch.solvers.library.backend import LibraryBackend
from lapso_torch.solvers.library.binding import pull_back, push_forward
from lapso_torch.solvers.optimality import Optimality


class VaryingBackend:
    """Samples with the same matrices are solved together, as one problem with constant matrices."""

    def __init__(self, form: StandardForm) -> None:
        assert form.varying
        self._form, self._optimality = form, Optimality(form, torch.device("cpu"))
        used = np.union1d(form.varying.hessian.values.indices, form.varying.matrix.values.indices)
        self._in_matrices = used[used < form.n_parameters]

    def solve(self, theta: Tensor) -> Answer:
        form, values = self._form, theta.numpy(force=True)
        check_range(form.signature, theta)
        primal, dual = (theta.new_empty(len(theta), size) for size in (form.n_variables, form.n_rows))
        status, binding = (torch.empty(shape, dtype=torch.int8) for shape in (len(theta), dual.shape))
        groups: dict[bytes, list[int]] = {}
        for i, row in enumerate(values):
            groups.setdefault(row[self._in_matrices].tobytes(), []).append(i)
        for rows in groups.values():
            own = LibraryBackend(form.at(np.append(values[rows[0]], 1.0))).solve(theta[rows])
            primal[rows], dual[rows], _, _, status[rows], binding[rows] = own
        return self._optimality.answer(theta, primal, dual, status, binding)

    def pull_back(
        self, theta: Tensor, answer: Answer, primal_grad: Tensor | None, dual_grad: Tensor | None
    ) -> Tensor:
        gradient = torch.empty_like(theta)
        for i, form in self._linearized(theta, answer):
            grads = [None if grad is None else grad[i] for grad in (primal_grad, dual_grad)]
            gradient[i] = pull_back(form, answer.memory[i], *grads)
        return gradient

    def push_forward(self, theta: Tensor, answer: Answer, tangent: Tensor) -> tuple[Tensor, Tensor]:
        primal, dual = torch.empty_like(answer.primal), torch.empty_like(answer.dual)
        for i, form in self._linearized(theta, answer):
            primal[i], dual[i] = push_forward(form, answer.memory[i], tangent[i])
        return primal, dual

    def _linearized(self, theta: Tensor, answer: Answer) -> Iterator[tuple[slice, StandardForm]]:
        """Each sample's place in the batch, and the form that has its derivatives."""
        samples = zip(*(part.numpy(force=True) for part in (theta, answer.primal, answer.dual)), strict=True)
        for i, (row, x, z) in enumerate(samples):
            yield slice(i, i + 1), self._form.linearized(np.append(row, 1.0), x, z)
