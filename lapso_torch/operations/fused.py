"""A chain's cost and gradient from one compiled call.

On a small grid, passing a batch through two layers and autograd takes longer than solving it. This does
the same arithmetic without them, for any two layers on the `active_set` back end. It declines whatever is
unusual, a failed sample included, and the chain then takes its ordinary path.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import Function

from lapso_torch.layers import ProblemLayer
from lapso_torch.layers.autograd import refusing_second_derivatives
from lapso_torch.operations.arguments import reduced
from lapso_torch.operations.dispatch import Dispatch
from lapso_torch.operations.redispatch import Redispatch
from lapso_torch.program.form import Block
from lapso_torch.program.signature import consecutive_blocks
from lapso_torch.solvers.active_set import ActiveSetBackend
from lapso_torch.solvers.extremes import LARGE
from lapso_torch.solvers.linked import LinkedProblems, Wiring

_PLAIN_LAYERS = (ProblemLayer, Dispatch, Redispatch)  # a subclass may do more than solve its problem


@dataclass
class Terms:
    """What a chain adds to its two problems, by name."""

    clamps: dict[str, tuple[Any, Any]] = field(default_factory=dict)  # on the first stage's inputs
    defaults: tuple[dict[str, Any], ...] = ({}, {})  # for each stage's inputs
    # The linear and the quadratic prices of first-stage variables.
    prices: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)


def fuse(
    layers: tuple[ProblemLayer, ProblemLayer],
    routes: Sequence[dict[str, int]],
    count: int,
    decisions: dict[str, str],
    terms: Terms,
) -> "FusedChain | None":
    """`routes` gives each layer's parameters a position among the `count` inputs of a call."""
    backends = [backend for layer in layers if (backend := _native_backend(layer))]
    if len(backends) < 2 or backends[1].signature.maximize or layers[0]._periods:
        return None
    (first, second), periods = backends, layers[1]._periods
    variables = first.signature.variables
    passed = {parameter: variables[variable] for parameter, variable in decisions.items()}
    shapes: dict[int, tuple[int, ...]] = {}
    for backend, route, defaults, decided, leading in zip(
        backends, routes, terms.defaults, ({}, passed), ((), periods), strict=True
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
    wirings = (
        Wiring(before, {}, terms.defaults[0], terms.clamps),
        Wiring(after, passed, terms.defaults[1], {}, prod(periods)),
    )
    prices = np.zeros((2, first.model.n_variables))
    for name, pair in terms.prices.items():
        prices[:, variables[name].span] = [
            np.broadcast_to(part, variables[name].shape).ravel() for part in pair
        ]
    problems = LinkedProblems((first, second), wirings, inputs[-1].span.stop, *prices)
    # A grid's inputs are MW. Those of other problems may be far limits or penalties.
    return FusedChain(problems, inputs, any(type(layer) is ProblemLayer for layer in layers))


def _native_backend(layer: ProblemLayer) -> ActiveSetBackend | None:
    """The layer's back end, if the compiled solver alone does all that the layer would."""
    if type(layer) not in _PLAIN_LAYERS or layer._smoothing:
        return None
    backend = layer._compiled.backend(torch.device("cpu"))
    return backend if isinstance(backend, ActiveSetBackend) and not backend.has_large_constants else None


class FusedChain:
    def __init__(self, problems: LinkedProblems, inputs: Sequence[Block], may_be_large: bool) -> None:
        self._problems, self.inputs, self._may_be_large = problems, inputs, may_be_large

    def __call__(self, values: Sequence[Any], reduction: str) -> Tensor | None:
        """The cost for `values`, one batched CPU tensor for each input; None if this way does not serve."""
        batch, differentiate, rows = 0, False, []
        for value, block in zip(values, self.inputs, strict=True):
            if type(value) is not Tensor or not (value.is_cpu and value.is_floating_point()):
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

    def evaluate(self, rows: Sequence[Tensor], reduction: str, differentiate: bool) -> tuple[Tensor, Any]:
        inputs = torch.cat(tuple(rows), 1)
        if self._may_be_large and (inputs.abs() > LARGE).any():
            raise _Declined
        dtype = inputs.dtype
        result = self._problems.run(inputs if dtype is torch.float64 else inputs.double(), differentiate)
        if result is None:
            raise _Declined
        cost, gradient = result
        cost = reduced(cost, reduction, masked=False)
        return cost if dtype is torch.float64 else cost.to(dtype), gradient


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
            weight = weight.double() / gradient.shape[0]
        if torch.is_grad_enabled():
            gradient = refusing_second_derivatives(gradient, *ctx.saved_tensors)
        wanted = zip(inputs, ctx.needs_input_grad[2:], strict=True)
        return (
            None,
            None,
            *[
                gradient.narrow(1, block.start, block.size) * weight if needed else None
                for block, needed in wanted
            ],
        )
