"""Solving a block whose parameters are in place, and differentiating it."""

from lapso_torch.solvers.native.adjoint import differentiate
from lapso_torch.solvers.native.block import (
    from_lanes,
    mark_binding_limits,
    prepare,
    reverse_tape,
    run_tape,
    to_lanes,
)
from lapso_torch.solvers.native.check import check
from lapso_torch.solvers.native.elimination import (
    is_ill_conditioned,
    load_matrices,
    recover_solution,
    reduce_data,
)
from lapso_torch.solvers.native.functions import compiled, inlined
from lapso_torch.solvers.native.lanes import WIDTH, larger, magnitude, splat
from lapso_torch.solvers.native.model import SampleBlock
from lapso_torch.solvers.native.sensitivity import (
    add_parameter_gradient,
    read_parameter_tangent,
    read_solution_gradient,
)
from lapso_torch.solvers.native.simplex import solve
from lapso_torch.solvers.native.state import FREE, State, worth_going_on
from lapso_torch.solvers.native.structs import Bytes, Reals, advanced, reals
from lapso_torch.solvers.native.tiles import copy, fill
from lapso_torch.solvers.native.transfer import (
    read_binding_set,
    read_bounds,
    read_values,
    write_optimum,
    write_values,
)
from lapso_torch.solvers.native.warm_start import estimate_optimum, pass_estimate

_ATTEMPTS = 3


@inlined
def by_sample(block: SampleBlock, array: int, lane: int) -> Reals:
    return reals(block.samples, (array * WIDTH + lane) * block.model.problem.count)


@inlined
def sides(block: SampleBlock, lane: int) -> Reals:
    """Which bound holds each index of one sample. With the next, all that differentiating it needs."""
    return by_sample(block, 2, lane)


@inlined
def binding_pairs(block: SampleBlock, lane: int) -> Bytes:
    return advanced(block.pairs, lane * block.model.pair_bytes)


@inlined
def _solve_or_retry(s: State, cost: Reals, input_size: float) -> bool:
    """A pooled QP now and then meets a singular block. With the rows found so far, it takes another path."""
    for _ in range(_ATTEMPTS):
        known = s.pool.size
        copy(cost, s.cost, s.problem.n)
        s.input_size = input_size
        if solve(s):
            return True
        if s.problem.linear or s.pool.size == known or not worth_going_on(s):
            break
    return False


@inlined
def _solve_from_estimate(s: State, cost: Reals, input_size: float) -> bool:
    """False unless all equalities end up binding, as one that depends on others cannot keep its guess."""
    s.warm = 1
    solved = _solve_or_retry(s, cost, input_size)
    s.warm = 0
    for k in range(s.problem.n_equalities):
        solved &= s.side[s.problem.equalities[k]] != FREE
    return solved


@compiled
def solve_block(block: SampleBlock, samples: int) -> int:
    """Fill the tape, the objective and its slope. Returns a bit for each sample without a checked optimum."""
    model, slots, s = block.model, block.slots, block.state
    n, count, kept = model.problem.n, model.problem.count, model.n_kept
    failed = prepare(block, True)
    for j in range(n):
        block.d[j] = slots[model.cost + j] if j < kept else splat(0.0)
    from_lanes(block.lower, count, WIDTH, by_sample(block, 0, 0))
    from_lanes(block.upper, count, WIDTH, by_sample(block, 1, 0))
    from_lanes(block.d, n, WIDTH, by_sample(block, 3, 0))
    warm = estimate_optimum(block) & ~failed if model.varying.warm_sweeps else 0

    for lane in range(samples):
        if model.varying.size:
            load_matrices(block, lane)
        fits = read_bounds(s, by_sample(block, 0, lane), by_sample(block, 1, lane))
        cost, input_size = reals(by_sample(block, 3, 0), lane * n), reals(block.input_size, 0)[lane]
        solved = False
        if warm >> lane & 1:
            pass_estimate(block, lane)
            solved = _solve_from_estimate(s, cost, input_size)
        if failed >> lane & 1 or not (solved or (fits and _solve_or_retry(s, cost, input_size))):
            failed |= 1 << lane
        if model.varying.squares_condition and is_ill_conditioned(s):
            failed |= 1 << lane
        copy(s.p, cost, n)
        write_optimum(s, by_sample(block, 1, lane), sides(block, lane), binding_pairs(block, lane))

    to_lanes(by_sample(block, 3, 0), n, WIDTH, block.p)
    to_lanes(by_sample(block, 1, 0), count, WIDTH, block.d)
    to_lanes(sides(block, 0), count, WIDTH, block.side)
    mark_binding_limits(block)
    for j in range(kept):
        slots[model.point + j] = block.p[j]
    for k in range(model.cost - model.limits):
        slots[model.multipliers + k] = larger(block.binds[k] * block.d[model.limit_target[k]], 0.0)
    if model.varying.size:
        recover_solution(block, slots)
    else:
        run_tape(model, slots, model.recovery, model.end)
    return (failed | check(block)) & ((1 << samples) - 1)


@inlined
def clear_adjoint(block: SampleBlock) -> None:
    fill(reals(block.adjoint, 0), 0, block.model.end * WIDTH, 0.0)


@compiled
def differentiate_block(block: SampleBlock, samples: int, skipped: int) -> int:
    """Carry `adjoint` from the primal and dual slots to the parameters'. Returns the samples left undone."""
    model = block.model
    if model.varying.size:
        read_solution_gradient(block)
        skipped = _solve_stated_system(block, samples, skipped)
        add_parameter_gradient(block)
        return skipped
    reverse_tape(block, model.recovery, model.end)
    skipped = _through_kkt(block, samples, skipped, True)
    reverse_tape(block, model.n_parameters + 1, model.point)
    return skipped


@inlined
def push_forward_block(block: SampleBlock, samples: int, skipped: int) -> int:
    """The transpose: carry tangents, which are kept in `adjoint`, from the parameters' slots onward."""
    model = block.model
    if model.varying.size:
        read_parameter_tangent(block)
        return _solve_stated_system(block, samples, skipped)
    run_tape(model, block.adjoint, model.n_parameters + 1, model.point)
    skipped = _through_kkt(block, samples, skipped, False)
    run_tape(model, block.adjoint, model.recovery, model.end)
    return skipped


@inlined
def _solve_stated_system(block: SampleBlock, samples: int, skipped: int) -> int:
    """Put -K⁻¹·data into the primal and dual slots of `adjoint`. See `sensitivity.py`."""
    reduce_data(block, block.adjoint)
    skipped = _through_kkt(block, samples, skipped, False)
    recover_solution(block, block.adjoint)
    return skipped


@compiled
def _through_kkt(block: SampleBlock, samples: int, skipped: int, backward: bool) -> int:
    """Solve each sample's linear system in `adjoint`. Returns the samples left undone.

    Going `backward`, gradients pass from the point and multipliers to the costs and limits. Otherwise
    tangents pass the other way.
    """
    model, s = block.model, block.state
    n, count, kept = model.problem.n, model.problem.count, model.n_kept
    point, cost = advanced(block.adjoint, model.point), advanced(block.adjoint, model.cost)
    multipliers, limits = advanced(block.adjoint, model.multipliers), advanced(block.adjoint, model.limits)
    source, target = (point, cost) if backward else (cost, point)
    for t in range(count):
        block.p[t], block.d[t] = source[t] if t < kept else splat(0.0), splat(0.0)
    for k in range(model.cost - model.limits):
        binds = block.binds[k]
        block.d[model.limit_target[k]] += binds * multipliers[k] if backward else magnitude(binds) * limits[k]
    from_lanes(block.p, n, WIDTH, by_sample(block, 3, 0))
    from_lanes(block.d, count, WIDTH, by_sample(block, 1, 0))

    for lane in range(samples):
        by_variable = reals(by_sample(block, 3, 0), lane * n)
        copy(by_variable, s.p, n)
        if skipped >> lane & 1 or not read_binding_set(s, sides(block, lane), binding_pairs(block, lane)):
            skipped |= 1 << lane
            continue
        if model.varying.size:
            load_matrices(block, lane)
        read_values(s, by_sample(block, 1, lane), s.d)
        if not differentiate(s):
            skipped |= 1 << lane
        write_values(s, s.p, by_sample(block, 0, lane))
        copy(s.cost, by_variable, n)

    to_lanes(by_sample(block, 0, 0), count, WIDTH, block.p)
    to_lanes(by_sample(block, 3, 0), n, WIDTH, block.d)
    for j in range(kept):
        target[j] = block.d[j]
    for k in range(model.cost - model.limits):
        if backward:
            limits[k] = magnitude(block.binds[k]) * block.p[model.limit_target[k]]
        else:
            multipliers[k] = block.binds[k] * block.p[model.limit_target[k]]
    return skipped
