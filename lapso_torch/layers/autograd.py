"""The solve as an autograd function, differentiated implicitly through the KKT conditions."""

from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.autograd import Function

from lapso_torch.errors import LapsoError
from lapso_torch.layers.failures import Solver
from lapso_torch.modes import in_forward_mode, in_torch_func, is_vectorized, vectorized_level
from lapso_torch.solvers.base import Answer


def solve(theta: Tensor, solver: Solver) -> tuple[Tensor, ...]:
    """The primal, dual, objective and status for each row of `theta`."""
    if in_torch_func() or in_forward_mode():
        answer = Answer(*_TransformableSolve.apply(theta, solver)[:-1])
    elif theta.requires_grad:
        return _Solve.apply(theta, solver)
    else:
        answer = solver.solve(theta)[1]
    return answer.primal, answer.dual, answer.objective, answer.status


class _Solve(Function):
    """The everyday path. The form that torch.func needs costs more per call than a small batch does."""

    @staticmethod
    def forward(ctx: Any, theta: Tensor, solver: Solver) -> tuple[Tensor, ...]:
        solved_at, answer = solver.solve(theta)
        ctx.solver = solver
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(theta, solved_at, *answer)
        return answer.primal, answer.dual, answer.objective, answer.status

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor, None]:
        saved, grads = ctx.saved_tensors, grads[:3]
        if any(map(is_vectorized, grads)):
            return _vectorized(_pull_back, ctx.solver, saved, grads)[0], None
        if torch.is_grad_enabled() or in_torch_func() or in_forward_mode():
            return _Derivative.apply(_pull_back, ctx.solver, *saved, *grads)[0], None
        return ctx.solver.pull_back(saved[1], Answer(*saved[2:]), *grads), None


class _TransformableSolve(Function):
    @staticmethod
    def forward(theta: Tensor, solver: Solver) -> tuple[Tensor, ...]:
        solved_at, answer = solver.solve(theta.detach())
        return *answer, solved_at.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        theta, ctx.solver = inputs
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*output[3:])
        ctx.save_for_backward(theta, output[-1], *output[:-1])
        ctx.save_for_forward(theta, output[-1], *output[:-1])

    backward = staticmethod(_Solve.backward)

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> tuple[Tensor | None, ...]:
        if is_vectorized(tangent):
            tangents = _vectorized(_push_forward, ctx.solver, ctx.saved_tensors, (tangent,))
        else:
            tangents = _Derivative.apply(_push_forward, ctx.solver, *ctx.saved_tensors, tangent)
        return *tangents, None, None, None, None

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], theta: Tensor, solver: Solver) -> tuple[Any, Any]:
        answer = _TransformableSolve.apply(_fold(theta, in_dims[0], info.batch_size), solver)
        return tuple(_unfold(part, info.batch_size) for part in answer), (0,) * len(answer)


def _pull_back(solver: Solver, theta: Tensor, *tensors: Any) -> tuple[Tensor, ...]:
    return (solver.pull_back(theta, Answer(*tensors[:-3]), *tensors[-3:]),)


def _push_forward(solver: Solver, theta: Tensor, *tensors: Any) -> tuple[Tensor, ...]:
    return solver.push_forward(theta, Answer(*tensors[:-1]), tensors[-1])


def _refuse(ctx: Any, *vectors: Any) -> NoReturn:
    raise LapsoError(
        "Optimization layers have first derivatives only. For the objective's second derivative by a "
        "right-hand side, differentiate that constraint's dual."
    )


class _LastDerivative(Function):
    """Passes on a gradient that depends on `sources` in a way that autograd cannot follow."""

    @staticmethod
    def forward(gradient: Any, *sources: Any) -> Any:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        """Nothing is needed later."""

    backward = jvp = staticmethod(_refuse)


refusing_second_derivatives = _LastDerivative.apply


class _Derivative(_LastDerivative):
    """`_pull_back` or `_push_forward` as a function of its own, so that it can be vmapped.

    The first tensor is θ as it was given, which only ties the result to it.
    """

    @staticmethod
    def forward(derivative: Any, *inputs: Any) -> tuple[Tensor, ...]:
        solver, _, *tensors = inputs
        return derivative(solver, *(part if part is None else part.detach() for part in tensors))

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> tuple[Any, Any]:
        folded = (_fold(part, dim, info.batch_size) for part, dim in zip(inputs, in_dims, strict=True))
        results = _Derivative.apply(*folded)
        return tuple(_unfold(part, info.batch_size) for part in results), (0,) * len(results)


def _vectorized(
    derivative: Callable[..., Any], solver: Solver, saved: tuple[Tensor, ...], vectors: tuple[Any, ...]
) -> tuple[Tensor, ...]:
    """`_Derivative.vmap` for the older vmap behind `vectorize=True`, which consults no rules."""
    level = vectorized_level()
    stacks = [v if v is None else torch._remove_batch_dim(v, level, 1, 0) for v in vectors]  # noqa: SLF001
    count = max(len(stack) for stack in stacks if stack is not None)
    stacks = [stack if stack is None else stack.expand(count, *stack.shape[1:]) for stack in stacks]
    folded = [_fold(part, None, count) for part in saved] + [_fold(stack, 0, count) for stack in stacks]
    results = _Derivative.apply(derivative, solver, *folded)
    return tuple(torch._add_batch_dim(_unfold(part, count), 0, level) for part in results)  # noqa: SLF001


def _fold(tensor: Any, dim: int | None, count: int) -> Any:
    """Merge a vmapped axis into the batch axis."""
    if not isinstance(tensor, Tensor):
        return tensor
    stacked = tensor.expand(count, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
    return stacked.flatten(0, 1)


def _unfold(tensor: Tensor, count: int) -> Tensor:
    return tensor.unflatten(0, (count, len(tensor) // max(count, 1)))
