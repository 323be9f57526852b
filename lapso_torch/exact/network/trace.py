"""Turn a torch module into a `NetworkGraph` with torch.fx, and check the result against the module."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx, nn

from lapso_torch.errors import InputError
from lapso_torch.exact.network.graph import Affine, Floats, NetworkGraph
from lapso_torch.exact.network.hooks import HookTracer, plain_copy
from lapso_torch.exact.network.operations import (
    SUPPORTED,
    GraphBuilder,
    Symbolic,
    Unsupported,
    symbolic_among,
)

_REMEDY = (
    "Build the network from linear, convolution, pooling, batch-norm, ReLU-like and reshaping layers, and "
    "leave off a final sigmoid or softmax."
)
_CHECKED_POINTS = 8


@torch.inference_mode(False)
def trace_network(network: nn.Module, lower: Floats, upper: Floats) -> tuple[NetworkGraph, tuple[int, ...]]:
    """The graph of `network` on inputs shaped like the bounds, and the shape of its output."""
    if not isinstance(network, nn.Module):
        raise InputError(f"The network must be a torch.nn.Module, not a {type(network).__name__}.")
    # A copy in float64 keeps the weights exact and the user's module untouched. The wrapper lets a single
    # layer be traced as a layer.
    module = nn.Sequential(plain_copy(network))
    tracer = HookTracer(module)
    traced = _traced(tracer, network)
    _refuse_training_mode(traced)
    with torch.no_grad(), torch.autocast("cpu", enabled=False):
        shape, batch_added = _calling_shape(traced, lower.shape)
        for end in (lower, upper):  # shows which hooks change values
            module(torch.tensor(end).reshape(shape))
        if tracer.changing:
            traced = _traced(tracer, network)
        interpreter = _Interpreter(traced, lower.size)
        output = interpreter.run(Symbolic(Affine.atoms(0, lower.size), torch.Size(shape)))
        if not isinstance(output, Symbolic):
            raise InputError("The network's output does not depend on its input.")
        graph = NetworkGraph(lower.size, tuple(interpreter.builder.stages), output.values)
        _check_against(module, graph, lower.reshape(shape), upper.reshape(shape))
    return graph, tuple(output.shape[1:] if batch_added and output.shape[:1] == (1,) else output.shape)


def _traced(tracer: HookTracer, network: nn.Module) -> fx.GraphModule:
    try:
        return tracer.traced()
    except Exception as error:
        hooked = ", ".join(repr(name[2:] or "the network") for name in tracer.changing.values())
        raise InputError(
            f"torch.fx cannot trace {type(network).__name__}{f' with the hooks of {hooked}' * bool(hooked)}: "
            f"{error}. Its forward must take one tensor and must not branch on it."
        ) from error


def _describe(traced: fx.GraphModule, node: fx.Node) -> str:
    if node.op != "call_module":
        return f"The operation {getattr(node.target, '__name__', node.target)!r}"
    kind, path = type(traced.get_submodule(str(node.target))).__name__, str(node.target)[2:]
    return f"Layer {path!r} ({kind})" if path else f"The layer {kind}"


def _operation_name(traced: fx.GraphModule, node: fx.Node) -> str:
    if node.op == "call_module":
        kinds = [kind.__name__ for kind in type(traced.get_submodule(str(node.target))).__mro__]
        return next((kind for kind in kinds if kind in SUPPORTED), kinds[0])
    return str(getattr(node.target, "__name__", node.target)).removesuffix("_")


def _refuse_training_mode(traced: fx.GraphModule) -> None:
    for node in traced.graph.nodes:
        name = _operation_name(traced, node).lower().replace("_", "")
        if not node.op.startswith("call") or not ("dropout" in name or "batchnorm" in name):
            continue
        layer = traced.get_submodule(node.target) if node.op == "call_module" else None
        if node.kwargs.get("training", True) if layer is None else layer.training:
            raise InputError(f"{_describe(traced, node)} is in training mode. Call network.eval() first.")
        if getattr(layer, "running_mean", 0) is None:
            raise InputError(
                f"{_describe(traced, node)} normalizes by each batch. Train it with track_running_stats=True."
            )


def _calling_shape(traced: fx.GraphModule, shape: tuple[int, ...]) -> tuple[tuple[int, ...], bool]:
    """The shape to call the network with, and whether it has a batch axis that the bounds lack.

    A leading axis of length 1 is first taken for the batch axis. A reading fits if the network runs and
    returns a batch of one.
    """
    readings = [((1, *shape), True), (shape, False)]
    if len(shape) > 1 and shape[0] == 1:
        readings.reverse()
    running, failures = [], []
    for reading in readings:
        try:
            output = traced(torch.zeros(reading[0], dtype=torch.float64))
        except (RuntimeError, ValueError, IndexError) as error:
            failures.append(error)
            continue
        if not isinstance(output, Tensor):
            raise InputError(f"The network must return one tensor, not a {type(output).__name__}.")
        if output.shape[:1] == (1,):
            return reading
        running.append(reading)
    if not running:
        raise InputError(
            f"The network does not run on a float64 input of shape {shape}: {failures[0]}. "
            "Give bounds with the shape of one sample."
        )
    return min(running, key=lambda reading: reading[1])


class _Interpreter(fx.Interpreter):
    """Runs the traced network on symbolic tensors."""

    def __init__(self, traced: fx.GraphModule, inputs: int) -> None:
        super().__init__(traced)
        self.extra_traceback = False
        self.traced, self.builder = traced, GraphBuilder(inputs)

    def run_node(self, node: fx.Node) -> Any:
        args, kwargs = self.fetch_args_kwargs_from_env(node)
        name = _operation_name(self.traced, node)
        picks_from_tuple = name == "getitem" and isinstance(args[0], tuple | list)
        if not node.op.startswith("call") or picks_from_tuple or not symbolic_among((args, kwargs)):
            return super().run_node(node)

        def call(*args: Any, **kwargs: Any) -> Any:
            return getattr(self, node.op)(node.target, args, kwargs)

        try:
            result = self.builder.apply(name, call, args, kwargs)
        except Unsupported as reason:
            raise InputError(f"{_describe(self.traced, node)} {reason}. {_REMEDY}") from None
        if self._in_place(node) and isinstance(args[0], Symbolic):
            args[0].values = result.values
            return args[0]
        return result

    def _in_place(self, node: fx.Node) -> bool:
        if node.op == "call_module":
            return getattr(self.traced.get_submodule(str(node.target)), "inplace", False)
        return (
            bool(node.kwargs.get("inplace")) or getattr(node.target, "__name__", str(node.target))[-1] == "_"
        )


def _check_against(module: nn.Module, graph: NetworkGraph, lower: Floats, upper: Floats) -> None:
    """Catch what tracing cannot see, such as changes in place that reach a tensor through a view."""
    shares = np.random.default_rng(0).uniform(size=(_CHECKED_POINTS, *lower.shape))
    points = np.array([lower, upper, *(lower + shares * (upper - lower))])
    expected = np.array([module(torch.tensor(point)).reshape(-1).numpy() for point in points])
    atoms = graph.atoms_at(points.reshape(len(points), -1))
    found = graph.output.at(atoms)
    error = np.abs(found - expected) if found.shape == expected.shape else np.array(math.inf)
    # Relative to the terms of each output, since its unit may be tiny.
    size = Affine(abs(graph.output.matrix), np.abs(graph.output.offset)).at(np.abs(atoms).max(0))
    if not (error <= 1e-6 * size + 1e-12 * size.max()).all():
        raise InputError(
            f"The traced network differs from the module by {error.max():.3g}. Remove forward hooks, "
            "randomness, and operations in place (such as +=) on tensors that are used again."
        )
