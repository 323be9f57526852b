"""The `highs` back end for a problem with paired limits: each sample is solved until it violates no pair."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lapso_torch.program.form import StandardForm
from lapso_torch.solvers.base import Answer, Status, check_range
from lapso_torch.solvers.library.backend import LibraryBackend, for_each_sample

_TOLERANCE = 1e-9


class _Solved(NamedTuple):
    backend: LibraryBackend  # of the problem with the pairs that the sample needed
    rows: sp.csr_array  # its rows as sums of the stated ones
    answer: Answer


class GeneratingBackend:
    """A sample's pairs depend on nothing else. They are not kept, so a derivative solves it once more."""

    def __init__(self, form: StandardForm) -> None:
        assert form.pairs is not None
        self._form, self._pairs = form, form.pairs

    def solve(self, theta: Tensor) -> Answer:
        check_range(self._form.signature, theta)
        primal, dual = (
            theta.new_empty(len(theta), size) for size in (self._form.n_variables, self._form.n_rows)
        )
        status, unused = (
            theta.new_empty(len(theta), dtype=torch.int8),
            torch.zeros_like(dual, dtype=torch.int8),
        )
        answer = Answer(primal, dual, theta.new_empty(len(theta)), torch.empty_like(theta), status, unused)
        for i, (_, rows, own) in enumerate(self._solve_each(theta)):
            own = own._replace(dual=_times(own.dual, rows))
            for part, value in zip(answer[:-1], own, strict=False):
                part[i] = value[0]
        answer.dual[status != Status.OPTIMAL] = np.nan
        status[status == Status.UNBOUNDED] = Status.FAILED  # a pair that is left out may stop the ray
        return answer

    def pull_back(
        self, theta: Tensor, answer: Answer, primal_grad: Tensor | None, dual_grad: Tensor | None
    ) -> Tensor:
        gradient = torch.empty_like(theta)
        for i, (backend, rows, own) in enumerate(self._solve_each(theta)):
            primal = None if primal_grad is None else primal_grad[[i]]
            dual = None if dual_grad is None else _times(dual_grad[[i]], rows.T)
            gradient[i] = backend.pull_back(theta[[i]], own, primal, dual)[0]
        return gradient

    def push_forward(self, theta: Tensor, answer: Answer, tangent: Tensor) -> tuple[Tensor, Tensor]:
        primal, dual = torch.empty_like(answer.primal), torch.empty_like(answer.dual)
        for i, (backend, rows, own) in enumerate(self._solve_each(theta)):
            own_primal, own_dual = backend.push_forward(theta[[i]], own, tangent[[i]])
            primal[i], dual[i] = own_primal[0], _times(own_dual, rows)[0]
        return primal, dual

    def _solve_each(self, theta: Tensor) -> list[_Solved]:
        return for_each_sample(self._solve_sample, theta, self._form)

    def _solve_sample(self, t: np.ndarray) -> _Solved:
        form, pairs = self._form, self._pairs
        rows, known = sp.eye_array(pairs.first, form.n_rows, format="csr"), np.zeros(0, dtype=int)
        carriers, levels = form.matrix[pairs.first :], form.rhs[pairs.first :] @ t
        while True:
            matrix, rhs = sp.csr_array(rows @ form.matrix), sp.csr_array(rows @ form.rhs)
            backend = LibraryBackend(replace(form, matrix=matrix, rhs=rhs, pairs=None))
            answer = backend.solve(torch.from_numpy(t[None, :-1]))
            x = answer.primal[0].numpy()
            partner, worst = pairs.worst(carriers @ x - levels)
            terms = (abs(carriers) @ np.abs(x) + np.abs(levels))[: len(worst)]
            keys = partner * len(worst) + np.arange(len(worst))
            violated = np.flatnonzero((worst > _TOLERANCE * terms) & ~np.isin(keys, known))
            if answer.status[0] != Status.OPTIMAL or not len(violated):
                return _Solved(backend, rows, answer)
            rows = sp.vstack([rows, pairs.sums(violated, partner[violated])], format="csr")
            known = np.append(known, keys[violated])


def _times(values: Tensor, matrix: sp.sparray) -> Tensor:
    return torch.from_numpy(values.numpy(force=True) @ matrix)
