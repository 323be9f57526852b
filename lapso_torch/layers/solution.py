"""What a layer returns."""

from collections.abc import Iterator, Mapping

import cvxpy as cp
import torch
from torch import Tensor

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.layers.devices import delivered
from lapso_torch.layers.raw_solution import RawSolution
from lapso_torch.program.signature import constraint_position
from lapso_torch.solvers.base import Status


class _UnknownVariable(InputError, KeyError):
    __str__ = InputError.__str__


class Solution(Mapping[str, Tensor]):
    """The optimal variables by name, with the objective, duals and statuses. All tensors are differentiable.

    A layer returns it. It is a mapping, so `dict(solution)` has all the variables. Shapes are the problem's
    own, after a batch axis if any input had one.

    Args:
        raw: The solved batch, in the solver's layout.
        dtype: The dtype of the tensors that it gives.
        device: Their device.
    """

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __init__(self, raw: RawSolution, dtype: torch.dtype, device: torch.device) -> None:
        self._raw, self._dtype, self._device = raw, dtype, device
        self._copied: dict[bool, Tensor] = {}  # all variables on `device`, with and without gradients

    def __getitem__(self, name: str) -> Tensor:
        variables = self._raw.compiled.signature.variables
        if name not in variables:
            raise _UnknownVariable(unknown_name("variable", name, variables))
        raw, tracked = self._raw, torch.is_grad_enabled()
        if raw.primal.device == self._device:
            return self._cast(raw[name])
        if tracked not in self._copied:
            self._copied[tracked] = self._cast(raw.primal)
        return raw.take(self._copied[tracked], variables[name]).clone()

    def __iter__(self) -> Iterator[str]:
        return iter(self._raw.compiled.signature.variables)

    def __len__(self) -> int:
        return len(self._raw.compiled.signature.variables)

    @property
    def objective(self) -> Tensor:
        """The optimal value, (batch,)."""
        value = self._raw.minimum()
        return self._cast(-value if self._raw.compiled.signature.maximize else value)

    @property
    def status(self) -> tuple[Status, ...]:
        """The `Status` of each sample. Inputs without a batch axis count as one sample."""
        raw = self._raw
        codes = raw.status.view(-1, *raw.periods).amax(-1) if raw.periods else raw.status
        return tuple(map(Status, codes.tolist()))

    def dual(self, constraint: cp.Constraint | int | str) -> Tensor:
        """A constraint's multipliers, in cvxpy's signs: what its `dual_value` would hold.

        Args:
            constraint: The constraint itself, its position in `problem.constraints`, or its cvxpy label.

        Returns:
            The multipliers, in the constraint's shape after any batch axis.

        Raises:
            InputError: No constraint, or more than one, answers to that.
        """
        return self._cast(self._dual(constraint))

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name}: {tuple(value.shape)}" for name, value in self.items())
        status = self.status
        return f"{type(self).__name__}({shapes}; {status.count(Status.OPTIMAL)} of {len(status)} optimal)"

    def _dual(self, constraint: cp.Constraint | int | str) -> Tensor:
        compiled = self._raw.compiled
        position = constraint_position(compiled.problem, constraint)
        return self._raw.take(self._raw.dual, compiled.signature.constraints[position])

    def _cast(self, value: Tensor) -> Tensor:
        return delivered(value, self._dtype, self._device)
