"""The compiled entry point: threads take blocks of a batch until none is left."""

from lapso_torch.solvers.base import Status
from lapso_torch.solvers.native.adjoint import differentiate
from lapso_torch.solvers.native.block import (
    Block,
    from_lanes,
    mark_binding_limits,
    prepare,
    reverse_tape,
    run_tape,
    to_lanes,
)
from lapso_torch.solvers.native.check import check
from lapso_torch.solvers.native.lanes import WIDTH, larger, magnitude, splat
from lapso_torch.solvers.native.simplex import solve
from lapso_torch.solvers.native.structs import (
    Bytes,
    Integers,
    Reals,
    Struct,
    caster,
    compiled,
    inlined,
    reals,
    take_ticket,
    vectors,
)
from lapso_torch.solvers.native.tiles import copy, fill

_OPTIMAL, _FAILED = int(Status.OPTIMAL), int(Status.FAILED)

# The counters that open a job.
NEXT_CHUNK, NEXT_BLOCK, FAILURES = 0, 1, 2
# The first byte of a sample's memory says whose it is.
OURS, HANDED_ON = 0, 1


class Job(Struct):
    """One call. Backward, `primal` and `dual` hold gradients, and `slope` receives the one by θ."""

    next_chunk: int
    next_block: int
    failures: int
    backward: int
    blocks: Integers  # addresses, one a thread
    batch: int
    chunk: int  # samples a block
    memory_width: int
    has_primal: int
    has_dual: int
    theta: Reals
    primal: Reals
    dual: Reals
    objective: Reals
    slope: Reals
    status: Bytes
    memory: Bytes


_as_job, _as_block = caster(Job), caster(Block)


def work(address: int) -> None:
    job = _as_job(address)
    first = take_ticket(job, NEXT_CHUNK) * job.chunk
    if first >= job.batch:
        return
    block = _as_block(job.blocks[take_ticket(job, NEXT_BLOCK)])
    while first < job.batch:
        samples = min(job.chunk, job.batch - first)
        if job.backward:
            _backward(job, block, first, samples)
        else:
            _forward(job, block, first, samples)
        first = take_ticket(job, NEXT_CHUNK) * job.chunk


@inlined
def _by_sample(block: Block, array: int, lane: int) -> Reals:
    return reals(block.samples, (array * WIDTH + lane) * block.model.problem.count)


@inlined
def _memory(job: Job, sample: int) -> int:
    return sample * job.memory_width


@compiled
def _forward(job: Job, block: Block, first: int, samples: int) -> None:
    model, slots, s = block.model, block.slots, block.state
    n, count, kept = model.problem.n, model.problem.count, model.n_kept
    failed = prepare(block, reals(job.theta, first * model.n_parameters), samples)
    for j in range(n):
        block.d[j] = slots[model.cost + j] if j < kept else splat(0.0)
    from_lanes(block.lower, count, WIDTH, _by_sample(block, 0, 0))
    from_lanes(block.upper, count, WIDTH, _by_sample(block, 1, 0))
    from_lanes(block.d, count, WIDTH, _by_sample(block, 2, 0))

    for lane in range(samples):
        copy(_by_sample(block, 0, lane), s.lower, count)
        copy(_by_sample(block, 1, lane), s.upper, count)
        copy(_by_sample(block, 2, lane), s.cost, n)
        s.input_size = reals(block.input_size, 0)[lane]
        if failed >> lane & 1 or not solve(s):
            failed |= 1 << lane
        copy(s.p, _by_sample(block, 0, lane), count)
        copy(s.d, _by_sample(block, 1, lane), count)
        copy(s.side, _by_sample(block, 2, lane), count)
        at = _memory(job, first + lane)
        job.memory[at] = OURS
        for t in range(count):
            job.memory[at + 1 + t] = int(s.side[t])

    to_lanes(_by_sample(block, 0, 0), count, WIDTH, block.p)
    to_lanes(_by_sample(block, 1, 0), count, WIDTH, block.d)
    to_lanes(_by_sample(block, 2, 0), count, WIDTH, block.side)
    mark_binding_limits(block)
    for j in range(kept):
        slots[model.point + j] = block.p[j]
    for k in range(model.cost - model.limits):
        slots[model.multipliers + k] = larger(block.binds[k] * block.d[model.limit_target[k]], 0.0)
    run_tape(block, model.recovery, model.end)
    failed |= check(block)

    from_lanes(
        vectors(slots, model.primal), model.n_variables, samples, reals(job.primal, first * model.n_variables)
    )
    from_lanes(vectors(slots, model.dual), model.n_rows, samples, reals(job.dual, first * model.n_rows))
    from_lanes(block.adjoint, model.n_parameters, samples, reals(job.slope, first * model.n_parameters))
    for lane in range(samples):
        job.objective[first + lane] = reals(block.objective, 0)[lane]
        job.status[first + lane] = _FAILED if failed >> lane & 1 else _OPTIMAL
        if failed >> lane & 1:
            take_ticket(job, FAILURES)


@compiled
def _backward(job: Job, block: Block, first: int, samples: int) -> None:
    model, adjoint, s = block.model, block.adjoint, block.state
    n, count, kept = model.problem.n, model.problem.count, model.n_kept
    prepare(block, reals(job.theta, first * model.n_parameters), samples)
    for lane in range(samples):
        at, side = _memory(job, first + lane) + 1, _by_sample(block, 2, lane)
        for t in range(count):
            side[t] = job.memory[at + t]
    to_lanes(_by_sample(block, 2, 0), count, WIDTH, block.side)
    mark_binding_limits(block)

    fill(reals(adjoint, 0), 0, model.end * WIDTH, 0.0)
    if job.has_primal:
        to_lanes(
            reals(job.primal, first * model.n_variables),
            model.n_variables,
            samples,
            vectors(adjoint, model.primal),
        )
    if job.has_dual:
        to_lanes(reals(job.dual, first * model.n_rows), model.n_rows, samples, vectors(adjoint, model.dual))
    reverse_tape(block, model.recovery, model.end)
    for t in range(count):
        block.p[t], block.d[t] = adjoint[model.point + t] if t < kept else splat(0.0), splat(0.0)
    for k in range(model.cost - model.limits):
        block.d[model.limit_target[k]] += block.binds[k] * adjoint[model.multipliers + k]
    from_lanes(block.p, count, WIDTH, _by_sample(block, 0, 0))
    from_lanes(block.d, count, WIDTH, _by_sample(block, 1, 0))

    for lane in range(samples):
        copy(_by_sample(block, 0, lane), s.p, n)
        copy(_by_sample(block, 1, lane), s.d, count)
        copy(_by_sample(block, 2, lane), s.side, count)
        done = job.memory[_memory(job, first + lane)] == OURS and differentiate(s)
        job.status[first + lane] = _OPTIMAL if done else _FAILED
        if not done:
            take_ticket(job, FAILURES)
        copy(s.p, _by_sample(block, 0, lane), count)
        copy(s.cost, _by_sample(block, 1, lane), n)

    to_lanes(_by_sample(block, 0, 0), count, WIDTH, block.p)
    to_lanes(_by_sample(block, 1, 0), count, WIDTH, block.d)
    for j in range(kept):
        adjoint[model.cost + j] = block.d[j]
    for k in range(model.cost - model.limits):
        adjoint[model.limits + k] = magnitude(block.binds[k]) * block.p[model.limit_target[k]]
    reverse_tape(block, model.n_parameters + 1, model.point)
    from_lanes(adjoint, model.n_parameters, samples, reals(job.slope, first * model.n_parameters))
