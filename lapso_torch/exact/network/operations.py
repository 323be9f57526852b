"""What each supported torch operation does to a tensor that is affine in a network's atoms."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn
from torch.fx.node import map_aggregate

from lapso_torch.exact.network.graph import Affine, MaxLayer

Call = Callable[..., Any]


class Unsupported(Exception):
    """An operation with no exact encoding. The text says why; the tracer adds where."""


@dataclass
class Symbolic:
    """A tensor that depends on the network's input. `values` holds its entries in row-major order."""

    values: Affine
    shape: torch.Size

    def zeros(self) -> Tensor:
        return torch.zeros(self.shape, dtype=torch.float64)

    def positions(self) -> Tensor:
        return torch.arange(len(self.values), dtype=torch.float64).reshape(self.shape)


def symbolic_among(arguments: Any) -> list[Symbolic]:
    found: list[Symbolic] = []
    map_aggregate(arguments, lambda value: found.append(value) if isinstance(value, Symbolic) else None)
    return found


def call_with(call: Call, args: Any, kwargs: Any, tensors: list[Tensor]) -> Any:
    """`call` with `tensors` standing in for the symbolic arguments, in order."""
    queue = iter(tensors)
    args, kwargs = map_aggregate((args, kwargs), lambda x: next(queue) if isinstance(x, Symbolic) else x)
    return call(*args, **kwargs)


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Functions and methods go by name, without a trailing underscore; modules by the name of their class.
METADATA = _names("size dim numel getattr")
LINEAR_IN_ALL = _names("add sub subtract neg negative cat concat concatenate stack hstack vstack")
LINEAR_IN_ONE = _names(
    "mul multiply matmul mm linear conv1d conv2d conv3d conv_transpose1d conv_transpose2d "
    "Linear Conv1d Conv2d Conv3d ConvTranspose1d ConvTranspose2d"
)
LINEAR_IN_FIRST = _names(
    "truediv div divide sum mean pad batch_norm avg_pool1d avg_pool2d adaptive_avg_pool1d "
    "adaptive_avg_pool2d BatchNorm1d BatchNorm2d AvgPool1d AvgPool2d AdaptiveAvgPool1d AdaptiveAvgPool2d "
    "ConstantPad1d ConstantPad2d ReflectionPad1d ReflectionPad2d ReplicationPad1d ReplicationPad2d"
)
REARRANGING = _names(
    "getitem flatten unflatten reshape view squeeze unsqueeze permute transpose t movedim flip roll expand "
    "repeat narrow select index_select split chunk unbind contiguous clone detach Flatten Unflatten"
)
UNCHANGED = _names(
    "Identity Dropout Dropout1d Dropout2d AlphaDropout dropout dropout1d dropout2d float double"
)
RECTIFIERS = _names("relu leaky_relu prelu abs ReLU LeakyReLU PReLU")
CLAMPS = _names("clamp clip clamp_min clamp_max hardtanh relu6 Hardtanh")
MAX_POOLS = _names(
    "max_pool1d max_pool2d adaptive_max_pool1d adaptive_max_pool2d "
    "MaxPool1d MaxPool2d AdaptiveMaxPool1d AdaptiveMaxPool2d"
)
EXTREMES = _names("maximum minimum max min")
SUPPORTED = (
    METADATA | LINEAR_IN_ALL | LINEAR_IN_ONE | LINEAR_IN_FIRST | REARRANGING | UNCHANGED
    | RECTIFIERS | CLAMPS | MAX_POOLS | EXTREMES
)  # fmt: skip
_PROBE = 2.0**200  # so large that no bias costs a tiny weight its digits
_PROBE_ENTRIES = 2**22  # the most numbers held at once while reading off a matrix


class GraphBuilder:
    """Applies operations to symbolic tensors, and collects the stages of units that they create.

    Coefficients are read off torch's own operations, by calling them on unit vectors or on tensors of
    positions. So stride, padding, dilation, groups and broadcasting mean just what they mean in torch.
    """

    def __init__(self, inputs: int) -> None:
        self.size = inputs
        self.stages: list[MaxLayer] = []

    def apply(self, name: str, call: Call, args: Any, kwargs: Any) -> Any:
        operands = symbolic_among((args, kwargs))
        if name not in SUPPORTED or kwargs.get("rounding_mode") or "out" in kwargs:
            raise Unsupported("is not among the supported piecewise-linear operations")

        def run(*tensors: Tensor) -> Any:
            return call_with(call, args, kwargs, list(tensors))

        if name in LINEAR_IN_ALL:
            return _linear(run, operands)
        if name in EXTREMES:
            return self._extreme(name, args, kwargs)
        if len(operands) > 1:
            raise Unsupported("combines two tensors that both depend on the input, which is not linear")
        [x] = operands
        if name in LINEAR_IN_ONE:
            return _linear(run, operands)
        if x is not (args[0] if args else kwargs.get("input")):
            raise Unsupported("is not linear in an argument that depends on the input")
        if name in LINEAR_IN_FIRST:
            return _linear(run, operands)
        if name in UNCHANGED:
            return x
        if name in METADATA and not isinstance(answer := run(x.zeros()), Tensor):
            return answer
        if name in REARRANGING | METADATA:  # x.T arrives as an attribute
            moved = run(x.positions())
            return _pick(x, moved) if isinstance(moved, Tensor) else tuple(_pick(x, part) for part in moved)
        if name in RECTIFIERS:
            return self._rectifier(run, x)
        return self._clamp(run, x) if name in CLAMPS else self._max_pool(run, x)

    def _maximum(self, first: Affine, second: Affine) -> Affine:
        self.stages.append(MaxLayer(self.size, first, second))
        self.size += len(first)
        return self.stages[-1].atoms

    def _signed_maximum(self, first: Affine, second: Affine, sign: Any) -> Affine:
        """The maximum where sign is 1, and the minimum where it is −1."""
        return self._maximum(first.times(sign), second.times(sign)).times(sign)

    def _rectifier(self, run: Call, x: Symbolic) -> Symbolic:
        slope = -_flat(run(x.zeros() - 1))
        values = self._signed_maximum(x.values, x.values.times(slope), np.where(slope <= 1, 1.0, -1.0))
        return Symbolic(values, x.shape)

    def _clamp(self, run: Call, x: Symbolic) -> Symbolic:
        values = x.values
        for sign in (1.0, -1.0):
            limit = _flat(run(x.zeros() - sign * math.inf))
            if limit.size != len(values) or np.isfinite(limit).any() != np.isfinite(limit).all():
                raise Unsupported("has limits that are partly infinite, or larger in shape than its input")
            if np.isfinite(limit).all():
                values = self._signed_maximum(values, Affine.constant(limit), sign)
        return Symbolic(values, x.shape)

    def _extreme(self, name: str, args: Any, kwargs: Any) -> Symbolic:
        if kwargs or len(args) != 2 or not all(isinstance(x, Symbolic | Tensor) for x in args):
            raise Unsupported("is supported only between two tensors; use max pooling along an axis")
        pair = [x if isinstance(x, Symbolic) else Symbolic(Affine.constant(_flat(x)), x.shape) for x in args]
        shape = torch.broadcast_shapes(pair[0].shape, pair[1].shape)
        first, second = (_pick(x, x.positions().expand(shape)).values for x in pair)
        return Symbolic(self._signed_maximum(first, second, 1.0 if "max" in name else -1.0), shape)

    def _max_pool(self, run: Call, x: Symbolic) -> Symbolic:
        pooled = run(x.zeros())
        if not isinstance(pooled, Tensor):
            raise Unsupported("returns indices, which are not piecewise linear")
        # Pooling a unit vector gives 1 in exactly the windows that hold its entry.
        windows = _matrix_of(run, [x], pooled)
        values, entrants = x.values, np.split(windows.indices, windows.indptr[1:-1])
        while any(len(rivals) > 1 for rivals in entrants):
            pairs = [rivals[: len(rivals) // 2 * 2].reshape(-1, 2) for rivals in entrants]
            first, second = np.concatenate(pairs).T
            ends = len(values) + np.cumsum([len(pair) for pair in pairs])
            values = Affine.stack([values, self._maximum(values[first], values[second])])
            entrants = [
                np.append(np.arange(end - len(pair), end), rivals[2 * len(pair) :])
                for rivals, pair, end in zip(entrants, pairs, ends, strict=True)
            ]
        return Symbolic(values[np.concatenate(entrants)], pooled.shape)


def _flat(tensor: Tensor) -> Any:
    return tensor.double().reshape(-1).numpy().copy()


def _pick(x: Symbolic, positions: Tensor) -> Symbolic:
    return Symbolic(x.values[_flat(positions).astype(int)], positions.shape)


def _matrix_of(run: Call, operands: list[Symbolic], at_zero: Tensor) -> sp.csr_array:
    """Column j is the slope of `run` along entry j, with the operands laid end to end."""
    sizes = [len(x.values) for x in operands]

    def response(flat: Tensor) -> Tensor:
        tensors = [part.reshape(x.shape).clone() for part, x in zip(flat.split(sizes), operands, strict=True)]
        return (run(*tensors) - at_zero).reshape(-1) / _PROBE

    blocks = []
    for entries in torch.arange(sum(sizes)).split(1 + _PROBE_ENTRIES // max(sum(sizes), at_zero.numel())):
        probes = nn.functional.one_hot(entries, sum(sizes)).double() * _PROBE
        blocks.append(sp.csr_array(torch.stack([response(probe) for probe in probes]).numpy()))
    return sp.csr_array(sp.vstack(blocks).T)


def _linear(run: Call, operands: list[Symbolic]) -> Symbolic:
    at_zero = run(*(x.zeros() for x in operands))
    matrix, joined = _matrix_of(run, operands, at_zero), Affine.stack([x.values for x in operands])
    if not (at_zero.isfinite().all() and np.isfinite(matrix.data).all()):
        raise Unsupported("has weights that are NaN or infinite")
    values = Affine(sp.csr_array(matrix @ joined.matrix), matrix @ joined.offset + _flat(at_zero))
    return Symbolic(values, at_zero.shape)
