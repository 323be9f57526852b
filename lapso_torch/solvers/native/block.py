"""Eight samples at once, one in each SIMD lane: all the work that is the same for every sample."""

import numpy as np

from lapso_torch.solvers.native.elimination import evaluate_data, factorize, reduce_data
from lapso_torch.solvers.native.functions import compiled
from lapso_torch.solvers.native.lanes import (
    WIDTH,
    if_equal,
    lanes_above,
    larger,
    magnitude,
    smaller,
    splat,
    transpose,
)
from lapso_torch.solvers.native.model import Model, SampleBlock
from lapso_torch.solvers.native.structs import Reals, Vectors, advanced, reals
from lapso_torch.solvers.native.tiles import evaluate


@compiled
def to_lanes(source: Reals, width: int, samples: int, target: Vectors) -> None:
    """Spread rows of `width` numbers over the lanes. Spare lanes repeat the first row."""
    if samples == WIDTH and width >= WIDTH:
        for first in range(0, width, WIDTH):
            at = min(first, width - WIDTH)
            transpose(reals(source, at), width, reals(target, at), WIDTH)
    else:
        for j in range(width):
            for lane in range(WIDTH):
                reals(target, j)[lane] = source[(lane if lane < samples else 0) * width + j]


@compiled
def from_lanes(source: Vectors, width: int, samples: int, target: Reals) -> None:
    if samples == WIDTH and width >= WIDTH:
        for first in range(0, width, WIDTH):
            at = min(first, width - WIDTH)
            transpose(reals(source, at), WIDTH, reals(target, at), width)
    else:
        for j in range(width):
            for lane in range(samples):
                target[lane * width + j] = reals(source, j)[lane]


@compiled
def run_tape(model: Model, slots: Vectors, start: int, stop: int) -> None:
    """Compute the slots from `start` to `stop`, but for the constant ones, which are filled in already."""
    for k in range(model.computed_before[start], model.computed_before[stop]):
        slots[model.computed[k]] = evaluate(model.tape, model.computed[k], slots)[0]


@compiled
def reverse_tape(block: SampleBlock, start: int, stop: int) -> None:
    model, tape, adjoint = block.model, block.model.tape, block.adjoint
    for k in range(model.computed_before[stop] - 1, model.computed_before[start] - 1, -1):
        i = model.computed[k]
        weight = adjoint[i]
        if lanes_above(if_equal(weight, 0.0, 0.0, 1.0), 0.0):
            for e in range(tape.start[i], tape.start[i + 1]):
                adjoint[tape.slot[e]] += tape.value[e] * weight


@compiled
def prepare(block: SampleBlock, validate: bool) -> int:
    """Compute the presolved bounds and costs. Returns a bit for each lane that cannot be solved here.

    Parameters that have been solved for before need no one to `validate` their matrices' signs.
    """
    model, slots = block.model, block.slots
    outside, size = splat(0.0), splat(model.influence[model.n_parameters])
    for k in range(model.n_parameters):
        clipped = smaller(larger(slots[k], model.lowest[k]), model.highest[k])
        outside = if_equal(clipped, slots[k], outside, 1.0)
        size = larger(magnitude(slots[k]) * model.influence[k], size)
    failed = lanes_above(outside, 0.0)
    if model.varying.size:
        failed |= factorize(block, validate)
        size = evaluate_data(block, slots)
        reduce_data(block, slots)
    else:
        run_tape(model, slots, model.n_parameters + 1, model.point)
    block.input_size[0] = size

    for t in range(model.problem.count):
        reach = 0.0 if model.n_kept <= t < model.problem.n else np.inf
        block.lower[t], block.upper[t] = splat(0.0 - reach), splat(reach)
    limits = advanced(slots, model.limits)
    for k in range(model.cost - model.limits):
        t = model.limit_target[k]
        if model.limit_side[k] > 0:
            block.lower[t] = larger(limits[k], block.lower[t])
        else:
            block.upper[t] = smaller(limits[k], block.upper[t])
    return failed


@compiled
def mark_binding_limits(block: SampleBlock) -> None:
    """Fill `binds`: of the limits on the side that holds, the first that is as tight as the bound."""
    model, limits = block.model, advanced(block.slots, block.model.limits)
    for k in range(model.cost - model.limits):
        t, side = model.limit_target[k], model.limit_side[k]
        bound = block.lower[t] if side > 0 else block.upper[t]
        binds = if_equal(limits[k], bound, if_equal(block.side[t], side, side, 0.0), 0.0)
        block.binds[k] = binds
        block.side[t] -= binds
