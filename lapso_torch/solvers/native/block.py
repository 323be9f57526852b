"""Eight samples at once, one in each SIMD lane: all the work that is the same for every sample."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve_triangular

from lapso_torch.program.form import StandardForm
from lapso_torch.program.parallel import merge_parallel_rows
from lapso_torch.program.presolve import Presolved, Slots
from lapso_torch.solvers.native.functions import compiled, inlined
from lapso_torch.solvers.native.lanes import (
    WIDTH,
    Lanes,
    if_equal,
    lanes_above,
    larger,
    magnitude,
    smaller,
    splat,
    transpose,
)
from lapso_torch.solvers.native.state import Problem, State, compiled_problem, new_state
from lapso_torch.solvers.native.structs import Indices, Integers, Reals, Struct, Vectors, reals, vectors


class Rows(Struct):
    """A sparse matrix whose columns are tape slots."""

    start: Integers
    slot: Indices
    value: Reals


class Stated(Struct):
    """The problem before presolve. Row i reads  factor·slots[target] + constant ≤ 0, or = 0.

    A target is a parameter, a variable, or one of the distinct `sums` of them, which follow the tape.
    """

    n_sums: int
    sums: Rows
    target: Indices
    factor: Reals
    constant: Reals
    hessian: Rows
    cost: Rows
    offset: Reals
    row_unit: Reals
    column_scale: Reals


class Model(Struct):
    """What all threads share. The tape's sections are those of `program.presolve.Slots`."""

    problem: Problem
    n_parameters: int
    n_variables: int
    n_rows: int
    n_equalities: int
    n_kept: int
    lowest: Reals
    highest: Reals
    influence: Reals  # of each of (θ, 1) on the levels of the equalities
    tape: Rows
    limits: int
    cost: int
    point: int
    multipliers: int
    recovery: int
    primal: int
    dual: int
    end: int
    limit_target: Indices
    limit_side: Reals
    stated: Stated


class Block(Struct):
    """One thread's memory."""

    model: Model
    state: State
    slots: Vectors
    adjoint: Vectors
    terms: Vectors  # the summed sizes of the terms of `slots`, in the check
    adjoint_terms: Vectors
    # By index of the presolved problem.
    lower: Vectors
    upper: Vectors
    side: Vectors
    p: Vectors
    d: Vectors
    binds: Vectors  # by limit: its side where it is the one that binds, else 0
    samples: Reals  # four arrays of (lane, index), for the solver that takes a sample at a time
    input_size: Vectors
    objective: Vectors
    linked: Vectors  # see `linked.Link`


def compiled_model(form: StandardForm, presolved: Presolved) -> Model:
    problem, slots, limits = compiled_problem(presolved), presolved.slots, presolved.limits
    kept = presolved.matrix.shape[1]
    return Model(
        problem=problem,
        n_parameters=form.n_parameters,
        n_variables=form.n_variables,
        n_rows=form.n_rows,
        n_equalities=form.equalities,
        n_kept=kept,
        lowest=form.signature.lowest,
        highest=form.signature.highest,
        influence=_influence(presolved)[: form.n_parameters + 1],
        tape=_rows(presolved.tape, np.arange(slots.end)),
        limit_target=np.where(limits.target < kept, limits.target, limits.target - kept + problem.n),
        limit_side=limits.side,
        stated=_stated(form, slots),
        **vars(slots),
    )


def new_block(model: Model, linked: int) -> Block:
    count = model.problem.count
    return Block(
        model=model,
        state=new_state(model.problem),
        **dict.fromkeys(("slots", "adjoint", "terms", "adjoint_terms"), model.end + model.stated.n_sums),
        binds=model.cost - model.limits,
        samples=4 * WIDTH * count,
        input_size=1,
        objective=1,
        linked=linked,
        **dict.fromkeys(("lower", "upper", "side", "p", "d"), count),
    )


def _stated(form: StandardForm, slots: Slots) -> Stated:
    p, variables = form.n_parameters, slots.primal + np.arange(form.n_variables)
    sums, target, factor = merge_parallel_rows(sp.hstack([form.matrix, -form.rhs[:, :p]], format="csr"))
    places = np.concatenate([variables, np.arange(p), slots.end + np.arange(sums.shape[0])])
    return Stated(
        n_sums=sums.shape[0],
        sums=_rows(sums, places),
        target=places[target],
        factor=factor,
        constant=-form.rhs[:, [p]].toarray(),
        hessian=_rows(form.hessian, variables),
        cost=_rows(form.cost, np.arange(p + 1)),
        offset=form.offset,
        row_unit=1 / form.scales[0],
        column_scale=form.scales[1],
    )


def _influence(presolved: Presolved) -> np.ndarray:
    limits, slots = presolved.limits, presolved.slots
    leans = np.concatenate([np.zeros(presolved.matrix.shape[1]), presolved.leans])[limits.target]
    seed = np.zeros(slots.cost)
    seed[slots.limits :] = leans * (limits.side > 0)
    system = sp.eye_array(slots.cost) - presolved.tape[: slots.cost, : slots.cost].T
    return np.abs(spsolve_triangular(sp.csr_array(system), seed, lower=False))


def _rows(matrix: sp.csr_array, places: np.ndarray) -> Rows:
    return Rows(start=matrix.indptr, slot=places[matrix.indices], value=matrix.data)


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


@inlined
def evaluate(rows: Rows, i: int, slots: Vectors) -> Lanes:
    value, other = splat(0.0), splat(0.0)
    e, stop = rows.start[i], rows.start[i + 1]
    while e + 1 < stop:  # two sums, so that a long row does not wait on one
        value += rows.value[e] * slots[rows.slot[e]]
        other += rows.value[e + 1] * slots[rows.slot[e + 1]]
        e += 2
    if e < stop:
        value += rows.value[e] * slots[rows.slot[e]]
    return value + other


@compiled
def run_tape(block: Block, start: int, stop: int) -> None:
    for i in range(start, stop):
        block.slots[i] = evaluate(block.model.tape, i, block.slots)


@compiled
def reverse_tape(block: Block, start: int, stop: int) -> None:
    tape, adjoint = block.model.tape, block.adjoint
    for i in range(stop - 1, start - 1, -1):
        weight = adjoint[i]
        if lanes_above(if_equal(weight, 0.0, 0.0, 1.0), 0.0):
            for e in range(tape.start[i], tape.start[i + 1]):
                adjoint[tape.slot[e]] += tape.value[e] * weight


@compiled
def prepare(block: Block) -> int:
    """From parameters to the presolved bounds and costs. Returns a bit for each lane that is out of range."""
    model, slots = block.model, block.slots
    slots[model.n_parameters] = splat(1.0)
    outside, size = splat(0.0), splat(model.influence[model.n_parameters])
    for k in range(model.n_parameters):
        clipped = smaller(larger(slots[k], model.lowest[k]), model.highest[k])
        outside = if_equal(clipped, slots[k], outside, 1.0)
        size = larger(magnitude(slots[k]) * model.influence[k], size)
    block.input_size[0] = size
    run_tape(block, model.n_parameters + 1, model.point)

    for t in range(model.problem.count):
        reach = 0.0 if model.n_kept <= t < model.problem.n else np.inf
        block.lower[t], block.upper[t] = splat(0.0 - reach), splat(reach)
    limits = vectors(slots, model.limits)
    for k in range(model.cost - model.limits):
        t = model.limit_target[k]
        if model.limit_side[k] > 0:
            block.lower[t] = larger(limits[k], block.lower[t])
        else:
            block.upper[t] = smaller(limits[k], block.upper[t])
    return lanes_above(magnitude(outside), 0.0)


@compiled
def mark_binding_limits(block: Block) -> None:
    """Fill `binds`: of the limits on the side that holds, the first that is as tight as the bound."""
    model, limits = block.model, vectors(block.slots, block.model.limits)
    for k in range(model.cost - model.limits):
        t, side = model.limit_target[k], model.limit_side[k]
        bound = block.lower[t] if side > 0 else block.upper[t]
        binds = if_equal(limits[k], bound, if_equal(block.side[t], side, side, 0.0), 0.0)
        block.binds[k] = binds
        block.side[t] -= binds
