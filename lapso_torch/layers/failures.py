"""What a layer does about samples that have no optimum: name them in an error, or mask them."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lapso_torch.errors import InputError, SolveError
from lapso_torch.layers.inputs import precision_of
from lapso_torch.solvers.base import Answer, Backend, OutOfRange, Status
from lapso_torch.solvers.interior.smoothing import Smoothed
from lapso_torch.solvers.rounding import nearest_semidefinite
from lapso_torch.solvers.select import CompiledProblem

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
    compiled: CompiledProblem
    dtypes: Mapping[str, Any]  # of the inputs, by name

    def solve(self, theta: Tensor) -> tuple[Tensor, Answer]:
        """The parameters that were solved for, and the answer."""
        if not self.inherited:
            return self._solve(theta, range(theta.shape[0]))
        live = ~torch.cat([theta[:, columns] for columns in self.inherited], 1).isnan().any(1)
        solved_at, solved = self._solve(theta[live], live.nonzero()[:, 0].tolist())
        blanks = torch.nan, torch.nan, torch.nan, torch.nan, int(Status.FAILED), 0
        parts = (_spread(part, live, blank) for part, blank in zip(solved, blanks, strict=True))
        return _spread(solved_at, live, torch.nan), Answer(*parts)

    def pull_back(self, theta: Tensor, answer: Answer, *grads: Tensor | None) -> Tensor:
        """The gradient with respect to `theta`, from those for the primal, the dual and the objective."""
        primal_grad, dual_grad, _ = grads
        checked = self.smoothed is not None or primal_grad is not None or dual_grad is not None
        return self._differentiate(self._pull_back, checked, theta, answer, grads)[0]

    def push_forward(self, theta: Tensor, answer: Answer, tangent: Tensor) -> tuple[Tensor, ...]:
        """The tangents of the primal, the dual and the objective."""
        return self._differentiate(self._push_forward, True, theta, answer, (tangent,))

    def _solve(self, theta: Tensor, rows: Sequence[int]) -> tuple[Tensor, Answer]:
        try:
            answer = self.backend.solve(theta)
        except OutOfRange as fault:
            raise InputError(f"{self.label}, {self._place(rows[fault.row])}: {fault.fault}") from None
        if not answer.status.any():
            return theta, answer
        theta = self._retry_within_rounding(theta, answer)
        if not self.mask and answer.status.any():
            statuses = zip(rows, answer.status.tolist(), strict=True)
            raise SolveError(self._report({row: Status(code) for row, code in statuses if code}))
        return theta, answer

    def _retry_within_rounding(self, theta: Tensor, answer: Answer) -> Tensor:
        """Fill in the answers that only the inputs' rounding stood against. Returns the parameters used."""
        precision = precision_of(self.compiled.signature, self.dtypes)
        if not precision.any():
            return theta
        theta, rows = theta.detach().clone(), []
        for row in (answer.status != Status.OPTIMAL).nonzero()[:, 0].tolist():
            given = theta[row].numpy(force=True)
            convex = nearest_semidefinite(self.compiled.signature, given, precision)
            moved = self.compiled.nearest_feasible(convex, precision)
            moved = convex if moved is None else moved
            if (moved != given).any():
                theta[row] = theta.new_tensor(moved)
                rows.append(row)
        if rows:
            for part, again in zip(answer, self.backend.solve(theta[rows]), strict=True):
                part[rows] = again
        return theta

    def _differentiate(
        self,
        derivative: Callable[..., tuple[Tensor, ...]],
        checked: bool,
        theta: Tensor,
        answer: Answer,
        vectors: tuple[Tensor | None, ...],
    ) -> tuple[Tensor, ...]:
        """Apply `derivative` to the solved samples. The others get zeros."""
        if not (self.mask or self.inherited) or not answer.status.any():
            results = derivative(theta, answer, *vectors)
        else:
            solved = answer.status == Status.OPTIMAL
            theirs = (None if vector is None else vector[solved] for vector in vectors)
            results = derivative(theta[solved], Answer(*(part[solved] for part in answer)), *theirs)
            results = tuple(_spread(part, solved, 0.0) for part in results)
        if checked and results[0].sum().isnan():
            return self._without_unchecked(results, vectors)
        return results

    def _without_unchecked(
        self, results: tuple[Tensor, ...], vectors: tuple[Tensor | None, ...]
    ) -> tuple[Tensor, ...]:
        """Name or mask the derivatives that failed their check. NaN that an overflow sent in stays."""
        failed = results[0].isnan().any(1)
        for vector in vectors:
            if vector is not None:
                failed &= vector.isfinite().reshape(len(failed), -1).all(1)
        if not failed.any():
            return results
        message = (
            f"{self.label}: the derivative of {self._place(int(failed.nonzero()[0]))} failed its residual "
            "check, as its KKT system is too ill-conditioned. Bring the problem's coefficients closer in "
            "size, remove constraints that nearly repeat others, or try another back end."
        )
        if not self.mask:
            raise SolveError(message)
        warnings.warn(f"{message} Such samples get zero gradients.", RuntimeWarning, stacklevel=2)
        return tuple(_spread(part[~failed], ~failed, 0.0) for part in results)

    def _pull_back(self, theta: Tensor, answer: Answer, *grads: Tensor | None) -> tuple[Tensor]:
        primal_grad, dual_grad, objective_grad = grads
        if self.smoothed:
            return (self.smoothed.pull_back(theta, *grads),)
        if primal_grad is None and dual_grad is None:
            return (
                torch.zeros_like(theta) if objective_grad is None else answer.slope * objective_grad[:, None],
            )
        gradient = self.backend.pull_back(theta, answer, primal_grad, dual_grad)
        return (
            gradient if objective_grad is None else gradient.addcmul(answer.slope, objective_grad[:, None]),
        )

    def _push_forward(self, theta: Tensor, answer: Answer, tangent: Tensor) -> tuple[Tensor, ...]:
        if self.smoothed:
            return self.smoothed.push_forward(theta, tangent)
        return *self.backend.push_forward(theta, answer, tangent), (answer.slope * tangent).sum(1)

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
