"""What every back end takes and gives."""

from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from lapso_torch.program.form import Signature

# How far from symmetric and semidefinite a matrix may be, beside its largest entry, after float32 arithmetic.
MATRIX_ROUNDING = 1e-6


class Status(IntEnum):
    """How one sample ended. Only an answer that passed the KKT check is `OPTIMAL`.

    Attributes:
        OPTIMAL: The answer passed the check.
        INFEASIBLE: No point meets all the constraints.
        UNBOUNDED: The objective improves without limit.
        FAILED: No solver gave an answer that passed the check, or an earlier layer masked the sample.
    """

    OPTIMAL = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    FAILED = 3

    @property
    def advice(self) -> str:
        """The likely causes, and what to try."""
        return _ADVICE[self]


_ADVICE = {
    Status.OPTIMAL: "The answer passed the KKT check.",
    Status.INFEASIBLE: (
        "No point meets all constraints. Check that sample's inputs for sign and units, "
        "or add a priced slack to the constraint that cannot be met."
    ),
    Status.UNBOUNDED: "The objective improves without limit. Check the costs' signs, or bound the variables.",
    Status.FAILED: (
        "No answer passed the KKT check. The problem may be badly scaled or barely feasible: "
        "bring its coefficients closer in size, or try another back end."
    ),
}


class OutOfRange(Exception):
    """A row of parameters that no solver may be given. The layer says which sample it is."""

    def __init__(self, row: int, fault: str) -> None:
        super().__init__(row, fault)
        self.row, self.fault = row, fault


class Answer(NamedTuple):
    """A batch of solutions, batch axis first. Rows that are not optimal hold NaN."""

    primal: Tensor  # (batch, variables)
    dual: Tensor  # (batch, rows)
    objective: Tensor  # (batch,)
    slope: Tensor  # (batch, parameters): the objective's derivative
    status: Tensor  # (batch,) int8 values of `Status`
    memory: Tensor  # (batch, ...): what the back end wants to see again in `pull_back`


class Backend(Protocol):
    """Solves one problem for batches of flat float64 parameters, keeping no state between samples."""

    def solve(self, theta: Tensor) -> Answer:
        """Solve each row of `theta`, (batch, parameters). Rows outside the declared range raise."""
        ...

    def pull_back(
        self, theta: Tensor, answer: Answer, primal_grad: Tensor | None, dual_grad: Tensor | None
    ) -> Tensor:
        """The gradient with respect to `theta`, from those with respect to the solution.

        Every row is optimal. A row whose linear system fails the residual check gets NaN.
        """
        ...

    def push_forward(self, theta: Tensor, answer: Answer, tangent: Tensor) -> tuple[Tensor, Tensor]:
        """The transpose of `pull_back`: how the primal and the dual move as `theta` moves by `tangent`."""
        ...


class ViaHost:
    """A CPU back end inside a chain that stays on its accelerator, for a hook or for its other layer."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def solve(self, theta: Tensor) -> Answer:
        return Answer(*(part.to(theta.device) for part in self._backend.solve(theta.cpu())))

    def pull_back(
        self, theta: Tensor, answer: Answer, primal_grad: Tensor | None, dual_grad: Tensor | None
    ) -> Tensor:
        grads = [None if grad is None else grad.cpu() for grad in (primal_grad, dual_grad)]
        return self._backend.pull_back(theta.cpu(), Answer(*(p.cpu() for p in answer)), *grads).to(
            theta.device
        )

    def push_forward(self, theta: Tensor, answer: Answer, tangent: Tensor) -> tuple[Tensor, Tensor]:
        on_host = Answer(*(part.cpu() for part in answer))
        primal, dual = self._backend.push_forward(theta.cpu(), on_host, tangent.cpu())
        return primal.to(theta.device), dual.to(theta.device)


def check_range(signature: Signature, theta: Tensor) -> None:
    """Raise `OutOfRange` for the first parameter that is not finite or breaks its declaration."""
    lowest, highest = (
        torch.as_tensor(end, device=theta.device) for end in (signature.lowest, signature.highest)
    )
    outside = ~((theta >= lowest) & (theta <= highest))
    if not outside.any():
        _check_symmetric(signature, theta)
        return
    sample, position = outside.nonzero()[0].tolist()
    value = theta[sample, position].item()
    name, block = next(item for item in signature.parameters.items() if position < item[1].span.stop)
    entry = [int(i) for i in np.unravel_index(position - block.start, block.shape)]
    expected = "finite"
    if value < signature.lowest[position] and np.isfinite(value):
        expected = f"at least {signature.lowest[position]:g}"
    elif np.isfinite(value):
        expected = f"at most {signature.highest[position]:g}"
    raise OutOfRange(
        sample,
        f"{name}{entry or ''} is {value:g}. Parameter {name!r} takes values that are {expected}, "
        f"in shape {block.shape}.",
    )


def _check_symmetric(signature: Signature, theta: Tensor) -> None:
    """Only the symmetric part of such a parameter is read, and its sign makes the problem convex."""
    for name, sign in signature.symmetric.items():
        block = signature.parameters[name]
        side = block.shape[-1]
        matrices = theta.detach()[:, block.span].reshape(len(theta), block.size // side**2, side, side)
        slack = MATRIX_ROUNDING * matrices.abs().amax((2, 3), keepdim=True)
        wrong = ((matrices - matrices.mT).abs() > 2 * slack).any(3).any(2)
        if sign:
            # Errors of that size in all entries move an eigenvalue by about √side times as much.
            shift = (side**0.5 * slack + 1e-300) * torch.eye(side, dtype=theta.dtype, device=theta.device)
            wrong |= torch.linalg.cholesky_ex(sign * (matrices + matrices.mT) / 2 + shift).info != 0
        if wrong.any():
            kind = ("symmetric", "PSD", "NSD")[sign]
            raise OutOfRange(
                int(wrong.any(1).nonzero()[0]),
                f"Parameter {name!r} is declared {kind}, and its value is not. "
                "A product such as L @ L.mT is always symmetric and PSD.",
            )
