"""What a layer does about samples that have no optimum: name them in an error, or mask them."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from lapso_torch.errors import InputError, SolveError
from lapso_torch.solvers.base import Answer, Backend, OutOfRange, Status
from lapso_torch.solvers.interior.smoothing import Smoothed

_LISTED = 10


@dataclass(slots=True)
class Solver:
    """A back end under a layer's policy."""

    backend: Backend
    smoothed: Smoothed | None  # gives the gradients in its place
    mask: bool
    label: str  # the layer's name in messages
    hint: str  # what else makes this layer fail
    periods: int  # rows a sample
    inherited: Sequence[slice]  # columns in which NaN marks a sample that an earlier layer masked

    def solve(self, theta: Tensor) -> Answer:
        if not self.inherited:
            return self._solve(theta, range(theta.shape[0]))
        live = ~torch.cat([theta[:, columns] for columns in self.inherited], 1).isnan().any(1)
        solved = self._solve(theta[live], live.nonzero()[:, 0].tolist())
        blanks = torch.nan, torch.nan, torch.nan, torch.nan, int(Status.FAILED), 0
        return Answer(*(_spread(part, live, blank) for part, blank in zip(solved, blanks, strict=True)))

    def pull_back(
        self,
        theta: Tensor,
        answer: Answer,
        primal_grad: Tensor | None,
        dual_grad: Tensor | None,
        objective_grad: Tensor | None,
    ) -> Tensor:
        grads = primal_grad, dual_grad, objective_grad
        if not (self.mask or self.inherited) or not answer.status.any():
            return self._pull_back(theta, answer, *grads)
        solved = answer.status == Status.OPTIMAL
        theirs = (None if grad is None else grad[solved] for grad in grads)
        return _spread(
            self._pull_back(theta[solved], Answer(*(p[solved] for p in answer)), *theirs), solved, 0.0
        )

    def _solve(self, theta: Tensor, rows: Sequence[int]) -> Answer:
        try:
            answer = self.backend.solve(theta)
        except OutOfRange as fault:
            raise InputError(f"{self.label}, {self._place(rows[fault.row])}: {fault.fault}") from None
        if not self.mask and answer.status.any():
            statuses = zip(rows, answer.status.tolist(), strict=True)
            raise SolveError(self._report({row: Status(code) for row, code in statuses if code}))
        return answer

    def _pull_back(
        self,
        theta: Tensor,
        answer: Answer,
        primal_grad: Tensor | None,
        dual_grad: Tensor | None,
        objective_grad: Tensor | None,
    ) -> Tensor:
        if self.smoothed:
            return self.smoothed.pull_back(theta, primal_grad, dual_grad, objective_grad)
        if primal_grad is None and dual_grad is None:
            return (
                torch.zeros_like(theta)
                if objective_grad is None
                else answer.slope * objective_grad.unsqueeze(1)
            )
        gradient = self.backend.pull_back(theta, answer, primal_grad, dual_grad)
        return (
            gradient
            if objective_grad is None
            else gradient.addcmul(answer.slope, objective_grad.unsqueeze(1))
        )

    def _place(self, row: int) -> str:
        sample, period = divmod(row, self.periods)
        return f"sample {sample}, hour {period}" if self.periods > 1 else f"sample {sample}"

    def _report(self, failures: dict[int, Status]) -> str:
        row, status = next(iter(failures.items()))
        others = sorted({row // self.periods for row in failures})[1:]
        more = f" and {len(others) - _LISTED} more" if len(others) > _LISTED else ""
        verdict = "failed" if status == Status.FAILED else f"is {status.name.lower()}"
        sentences = [
            f"{self.label}: {self._place(row)} {verdict}.",
            status.advice,
            self.hint,
            f"Other failed samples: {', '.join(map(str, others[:_LISTED]))}{more}." if others else "",
            'With on_failure="mask" such samples get NaN values and zero gradients instead.',
        ]
        return " ".join(filter(None, sentences))


def _spread(rows: Tensor, chosen: Tensor, blank: float) -> Tensor:
    result = rows.new_full((len(chosen), *rows.shape[1:]), blank)
    result[chosen] = rows
    return result
