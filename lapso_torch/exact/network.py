"""`form_milp`: a trained torch network as exact mixed-integer linear constraints."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.exact.network_bounds import NetworkBounds, bound_network
from lapso_torch.exact.network_graph import Affine, Floats, NetworkGraph
from lapso_torch.exact.network_trace import trace_network

_OUTPUT_USES = {"any": (True, True), "upper_bounded": (True, False), "lower_bounded": (False, True)}
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class NetworkEncoding:
    """Constraints under which `output` is the network's value at `input`.

    input: a variable with the shape of the bounds, and held within them.
    output: an expression with the shape of the network's output.
    binaries: how many binary variables the constraints hold.
    """

    constraints: list[cp.Constraint]
    input: cp.Variable
    output: cp.Expression
    binaries: int


def form_milp(
    network: nn.Module,
    bounds: tuple[Any, Any],
    *,
    tighten: str = "auto",
    output_use: str = "any",
    batched: bool = False,
) -> NetworkEncoding:
    """Encode `network` exactly, for inputs between `bounds = (lower, upper)`.

    bounds: finite arrays or tensors shaped like one sample, with or without a batch axis of length 1.
    tighten: how units are bounded. "interval" propagates intervals, "linear" adds a linear relaxation,
        "lp" adds two LPs a unit, and "auto" is "lp" up to 200 units and "linear" above. All are exact.
    output_use: "upper_bounded" promises that the output is only held down (output ≤ c, or minimized).
        Units that can only raise it then need no binary, so an input-convex network needs none at all, and
        `.output` may lie above the network's value but never below. "lower_bounded" is the mirror image.
    batched: the first axis of the bounds counts independent samples, each encoded with its own bounds.
    """
    if output_use not in _OUTPUT_USES:
        raise InputError(unknown_name("output_use", output_use, _OUTPUT_USES))
    lower, upper = _checked(bounds, batched)
    copies = len(lower) if batched else 1
    hull = (lower.min(axis=0), upper.max(axis=0)) if batched else (lower, upper)
    graph, output_shape = trace_network(network, *hull)
    graph = graph.repeated(copies)
    box = bound_network(
        graph, lower.reshape(copies, -1).T.ravel(), upper.reshape(copies, -1).T.ravel(), tighten
    )

    point = cp.Variable(lower.shape)
    # Constraints and not attributes hold the input, so that it stays bounded whatever else is added.
    atoms = cp.vec(cp.reshape(point, (copies, lower.size // copies), order="C"), order="F")
    constraints: list[cp.Constraint] = [
        atoms >= box.lower[: graph.inputs],
        atoms <= box.upper[: graph.inputs],
    ]
    if graph.stages:
        hidden = slice(graph.inputs, None)
        units = cp.Variable(graph.size - graph.inputs, bounds=[box.lower[hidden], box.upper[hidden]])
        atoms = cp.hstack([atoms, units])
    encoded, binaries = _unit_constraints(graph, box, atoms, _capped_units(graph, box, output_use))
    by_copy = cp.reshape(_expression(graph.output, atoms), (copies, len(graph.output) // copies), order="F")
    output = cp.reshape(by_copy, (copies, *output_shape) if batched else output_shape, order="C")
    return NetworkEncoding(constraints + encoded, point, output, binaries)


def _checked(bounds: tuple[Any, Any], batched: bool) -> tuple[Floats, Floats]:
    try:
        lower, upper = np.broadcast_arrays(
            *(np.asarray(x.detach().cpu().double() if torch.is_tensor(x) else x, dtype=float) for x in bounds)
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"bounds must be a pair (lower, upper) of arrays of one shape: {error}") from error
    if lower.ndim < 1 + batched or lower.size == 0:
        shape = "(samples, ...)" if batched else "one sample"
        raise InputError(f"Give bounds with the shape of {shape}; these have shape {lower.shape}.")
    for faulty, fault in (
        (~np.isfinite(lower) | ~np.isfinite(upper), "is unbounded. An exact encoding needs finite bounds"),
        (lower > upper, "has its lower bound above its upper bound. Give (lower, upper)"),
    ):
        if faulty.any():
            entry = tuple(np.argwhere(faulty)[0].tolist())
            raise InputError(f"Input {list(entry)}, from {lower[entry]} to {upper[entry]}, {fault}.")
    return lower, upper


def _capped_units(graph: NetworkGraph, box: NetworkBounds, output_use: str) -> Mask:
    """The atoms that a solver could gain from overstating. Only these need unit ≤ max(first, second)."""
    wanted_low, wanted_high = np.zeros(graph.size, bool), np.zeros(graph.size, bool)

    def pass_back(values: Affine, low: Mask, high: Mask) -> None:
        raising, lowering = values.matrix.maximum(0).T, -values.matrix.minimum(0).T
        wanted_low[: values.width] |= raising @ low + lowering @ high > 0
        wanted_high[: values.width] |= raising @ high + lowering @ low > 0

    pass_back(graph.output, *(np.full(len(graph.output), wanted) for wanted in _OUTPUT_USES[output_use]))
    for stage, (least, most) in reversed(list(zip(graph.stages, box.leads, strict=True))):
        low, high = wanted_low[stage.units], wanted_high[stage.units]
        for values, can_win in ((stage.first, (most > 0) | (least >= 0)), (stage.second, least < 0)):
            pass_back(values, low & can_win, high & can_win)
    return wanted_high


def _unit_constraints(
    graph: NetworkGraph, box: NetworkBounds, atoms: cp.Expression, capped: Mask
) -> tuple[list[cp.Constraint], int]:
    if not graph.stages:
        return [], 0
    over_first = Affine.stack([stage.atoms - stage.first for stage in graph.stages])
    over_second = Affine.stack([stage.atoms - stage.second for stage in graph.stages])
    least, most = (np.concatenate(side) for side in zip(*box.leads, strict=True))
    open_sign = (least < 0) & (most > 0)
    switched = open_sign & capped[graph.inputs :]

    constraints: list[cp.Constraint] = []
    if not open_sign.all():
        known = Affine.stack([over_first[least >= 0], over_second[(least < 0) & ~open_sign]])
        constraints.append(_expression(known, atoms) == 0)
    if open_sign.any():
        constraints.append(
            _expression(Affine.stack([over_first[open_sign], over_second[open_sign]]), atoms) >= 0
        )
    if switched.any():
        first_wins = cp.Variable(int(switched.sum()), boolean=True)
        constraints += [
            _expression(over_first[switched], atoms) <= cp.multiply(-least[switched], 1 - first_wins),
            _expression(over_second[switched], atoms) <= cp.multiply(most[switched], first_wins),
        ]
    return constraints, int(switched.sum())


def _expression(values: Affine, atoms: cp.Expression) -> cp.Expression:
    return values.padded(atoms.size) @ atoms + values.offset
