"""A chain's cost and gradient from one compiled call.

On a small grid, passing a batch through two layers and autograd takes longer than solving it. This does
the same arithmetic without them, for any two layers on the `active_set` back end. It declines whatever is
unusual, a failed sample included, and the chain then takes its ordinary path.
"""

from collections.abc import Collection, Sequence
from math import prod
from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function

from lapso_torch.layers import ProblemLayer
from lapso_torch.layers.autograd import refusing_second_derivatives
from lapso_torch.layers.devices import delivered, to_cpu
from lapso_torch.layers.inputs import result_type
from lapso_torch.operations.arguments import reduced
from lapso_torch.operations.component import Formulation
from lapso_torch.operations.stage import Stage, StageProblem
from lapso_torch.program.form import Block
from lapso_torch.program.polynomial import Polynomial
from lapso_torch.program.signature import consecutive_blocks
from lapso_torch.solvers.active_set import ActiveSetBackend
from lapso_torch.solvers.extremes import LARGE
from lapso_torch.solvers.linked import LinkedProblems, Wiring
from lapso_torch.solvers.tensors import widest_float

_IN_MW = {"renewable", "load", "reserve_up", "reserve_down"}


def fuse(
    layers: tuple[ProblemLayer, ProblemLayer],
    routes: Sequence[dict[str, int]],
    count: int,
    decisions: dict[str, str],
    predicted: Collection[str],
    pays_plan: bool,
) -> "FusedChain | None":
    """The compiled call for one set of input names, or None if it would not do all that the layers do.

    `routes` gives each layer's parameters a position among the `count` inputs of a call. With `pays_plan`,
    the layers are a dispatch and a redispatch.
    """
    backends, formulations = [], []
    for layer, route in zip(layers, routes, strict=True):
        compiled = layer._variant(route) if isinstance(layer, Stage) else layer._compiled
        backend = None if layer._smoothing else compiled.backend(torch.device("cpu"))
        if not isinstance(backend, ActiveSetBackend) or backend.has_large_constants:
            return None
        backends.append(backend)
        formulations.append(compiled.formulation if isinstance(compiled, StageProblem) else None)
    (first, second), periods = backends, layers[1]._periods
    if second.signature.maximize or layers[0]._periods:
        return None
    constants = [_defaults(formulation) for formulation in formulations]
    paid, clamps, refunds = Polynomial(0.0), {}, {}
    if pays_plan and (plan := formulations[0]) and (redispatch := formulations[1]):
        paid, refunds = plan.paid, redispatch.refunds
        clamps = {
            name: known.clamp for name, known in plan.inputs.items() if name in predicted and known.clamp
        }
        # What is paid and then taken off again can be left out on both sides.
        constants[1] |= dict.fromkeys(refunds, 0.0)
    computed = {
        name for stage in filter(None, formulations) for name, _ in stage.derived if name in stage.inputs
    }
    if computed - refunds.keys() or paid.prices & {*predicted}:
        return None
    passed = {parameter: first.signature.variables[variable] for parameter, variable in decisions.items()}
    shapes: dict[int, tuple[int, ...]] = {}
    for backend, route, defaults, decided, leading in zip(
        backends, routes, constants, ({}, passed), ((), periods), strict=True
    ):
        wanted = {name: leading + block.shape for name, block in backend.signature.parameters.items()}
        if not route.keys() <= wanted.keys() <= {*route, *defaults, *decided}:
            return None
        given = {name: shapes.setdefault(position, wanted[name]) for name, position in route.items()}
        given |= {name: block.shape for name, block in decided.items()}
        if any(shape != wanted[name] for name, shape in given.items()):
            return None
    if len(shapes) < count or not count:
        return None

    inputs = consecutive_blocks(shapes[position] for position in range(count))
    before, after = ({name: inputs[position] for name, position in route.items()} for route in routes)
    wirings = Wiring(before, {}, constants[0], clamps), Wiring(after, passed, constants[1], {}, prod(periods))
    problems = LinkedProblems((first, second), wirings, inputs[-1].span.stop, paid, refunds.values())
    # Inputs other than a grid's MW may be far limits or penalties.
    return FusedChain(problems, inputs, not (all(formulations) and {*before, *after} <= _IN_MW))


def _defaults(formulation: Formulation | None) -> dict[str, Any]:
    inputs = formulation.inputs if formulation else {}
    return {name: known.default for name, known in inputs.items() if known.default is not None}


class FusedChain:
    """A chain's compiled call, for one set of input names."""

    def __init__(self, problems: LinkedProblems, inputs: Sequence[Block], may_be_large: bool) -> None:
        self._problems, self.inputs, self._may_be_large = problems, inputs, may_be_large

    def __call__(self, values: Sequence[Any], reduction: str) -> Tensor | None:
        """The cost for one batched tensor of each input, or None if the ordinary path must take the call."""
        batch, differentiate, rows = 0, False, []
        for value, block in zip(values, self.inputs, strict=True):
            # The compiled code reads CPU memory directly, which a subclass of Tensor may not have.
            plain = type(value) is Tensor or (isinstance(value, Tensor) and not value.is_cpu)
            if not (plain and value.is_floating_point()):
                return None
            shape = value.shape
            if not shape or shape[1:] != block.shape or not shape[0] or (batch and shape[0] != batch):
                return None
            batch, differentiate = shape[0], differentiate or value.requires_grad
            rows.append(value if len(shape) == 2 else value.reshape(batch, block.size))
        differentiate = differentiate and torch.is_grad_enabled()
        try:
            if differentiate:
                return _Cost.apply(self, reduction, *rows)
            return self.evaluate(rows, reduction, differentiate)[0]
        except _Declined:
            return None

    def evaluate(
        self, rows: Sequence[Tensor], reduction: str, differentiate: bool
    ) -> tuple[Tensor, Tensor | None]:
        """The reduced cost, and each sample's gradient if asked for, on the device of `rows`."""
        if all(row.is_cpu for row in rows):
            inputs = torch.cat(tuple(rows), 1)
            cost, gradient = self._solve(inputs, reduction, differentiate)
            return cost if inputs.dtype is torch.float64 else cost.to(inputs.dtype), gradient
        dtype, device = result_type(rows)
        inputs = torch.cat(tuple(to_cpu(dict(enumerate(rows)))[0].values()), 1)
        cost, gradient = self._solve(inputs, reduction, differentiate)
        if gradient is None:
            return delivered(cost, dtype, device), None
        # The gradient travels with the cost, so that the backward pass copies nothing.
        both = delivered(torch.cat([cost.view(-1), gradient.view(-1)]), widest_float(device), device)
        return both[: cost.numel()].view(cost.shape).to(dtype, copy=True), both[cost.numel() :].view_as(
            gradient
        )

    def _solve(self, inputs: Tensor, reduction: str, differentiate: bool) -> tuple[Tensor, Tensor | None]:
        if self._may_be_large and (inputs.abs() > LARGE).any():
            raise _Declined
        result = self._problems.run(
            inputs if inputs.dtype is torch.float64 else inputs.double(), differentiate
        )
        if result is None:
            raise _Declined
        cost, gradient = result
        return reduced(cost, reduction, masked=False), gradient


class _Declined(Exception):
    """Some sample needs the library solvers, or an error of its own."""


class _Cost(Function):
    @staticmethod
    def forward(ctx: Any, chain: FusedChain, reduction: str, *rows: Tensor) -> Tensor:
        cost, gradient = chain.evaluate(rows, reduction, True)
        ctx.parts = chain.inputs, reduction, gradient
        ctx.save_for_backward(*rows)
        return cost

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        inputs, reduction, gradient = ctx.parts
        if reduction == "none":
            weight = weight.unsqueeze(1)
        elif reduction == "mean":
            weight = weight.to(gradient.dtype) / gradient.shape[0]
        if torch.is_grad_enabled():
            gradient = refusing_second_derivatives(gradient, *ctx.saved_tensors)
        wanted = zip(inputs, ctx.needs_input_grad[2:], strict=True)
        grads = [
            gradient.narrow(1, block.start, block.size) * weight if needed else None
            for block, needed in wanted
        ]
        if not gradient.is_cpu:  # some inputs may have been on the CPU all the same
            rows = ctx.saved_tensors
            grads = [
                grad if grad is None else grad.to(row.device) for grad, row in zip(grads, rows, strict=True)
            ]
        return None, None, *grads
