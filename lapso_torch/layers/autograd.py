"""The solve as an autograd function, differentiated implicitly through the KKT conditions."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function

from lapso_torch.errors import LapsoError
from lapso_torch.layers.failures import Solver
from lapso_torch.modes import in_torch_func
from lapso_torch.solvers.base import Answer


def solve(theta: Tensor, solver: Solver) -> tuple[Tensor, ...]:
    """The primal, dual, objective and status for each row of `theta`."""
    if in_torch_func():
        answer = Answer(*_TransformableSolve.apply(theta, solver))
    elif theta.requires_grad:
        return _Solve.apply(theta, solver)
    else:
        answer = solver.solve(theta)
    return answer.primal, answer.dual, answer.objective, answer.status


def _backward(solver: Solver, theta: Tensor, answer: Answer, *grads: Tensor | None) -> Tensor:
    if torch.is_grad_enabled() or in_torch_func():
        return _PullBack.apply(solver, theta, *answer, *grads)
    return solver.pull_back(theta, answer, *grads)


class _Solve(Function):
    """The everyday path. The form that torch.func needs costs more per call than a small batch does."""

    @staticmethod
    def forward(ctx: Any, theta: Tensor, solver: Solver) -> tuple[Tensor, ...]:
        answer = solver.solve(theta)
        ctx.solver = solver
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(theta, *answer)
        return answer.primal, answer.dual, answer.objective, answer.status

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor, None]:
        theta, *answer = ctx.saved_tensors
        return _backward(ctx.solver, theta, Answer(*answer), *grads[:3]), None


def _fold(tensor: Any, dim: int | None, count: int) -> Any:
    """Merge a vmapped axis into the batch axis."""
    if not isinstance(tensor, Tensor):
        return tensor
    stacked = tensor.expand(count, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
    return stacked.flatten(0, 1)


def _unfold(tensor: Tensor, count: int) -> Tensor:
    return tensor.unflatten(0, (count, len(tensor) // max(count, 1)))


class _TransformableSolve(Function):
    @staticmethod
    def forward(theta: Tensor, solver: Solver) -> tuple[Tensor, ...]:
        return tuple(solver.solve(theta.detach()))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        theta, ctx.solver = inputs
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*output[3:])
        ctx.save_for_backward(theta, *output)

    backward = staticmethod(_Solve.backward)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], theta: Tensor, solver: Solver) -> tuple[Any, Any]:
        answer = _TransformableSolve.apply(_fold(theta, in_dims[0], info.batch_size), solver)
        return tuple(_unfold(part, info.batch_size) for part in answer), (0,) * len(answer)


class _LastDerivative(Function):
    """Passes on a gradient that depends on `sources` in a way that autograd cannot follow."""

    @staticmethod
    def forward(gradient: Tensor, *sources: Any) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        """Nothing is needed later."""

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> None:
        raise LapsoError(
            "Optimization layers have first derivatives only. For the objective's second derivative by a "
            "right-hand side, differentiate that constraint's dual."
        )


refusing_second_derivatives = _LastDerivative.apply


class _PullBack(_LastDerivative):
    """The backward pass as a function of its own, so that it can be vmapped."""

    @staticmethod
    def forward(solver: Any, *tensors: Any) -> Tensor:
        detached: list[Any] = [part if part is None else part.detach() for part in tensors]
        theta, *answer, primal, dual, objective = detached
        return solver.pull_back(theta, Answer(*answer), primal, dual, objective)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> tuple[Tensor, int]:
        folded = (_fold(part, dim, info.batch_size) for part, dim in zip(inputs, in_dims, strict=True))
        return _unfold(_PullBack.apply(*folded), info.batch_size), 0
