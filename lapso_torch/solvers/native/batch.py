"""The compiled entry point: threads take blocks of a batch until none is left."""

from lapso_torch.solvers.base import Status
from lapso_torch.solvers.native.block import from_lanes, mark_binding_limits, prepare, to_lanes
from lapso_torch.solvers.native.functions import inlined
from lapso_torch.solvers.native.lanes import WIDTH
from lapso_torch.solvers.native.linked import Link, run_linked
from lapso_torch.solvers.native.model import SampleBlock
from lapso_torch.solvers.native.steps import (
    binding_pairs,
    clear_adjoint,
    differentiate_block,
    push_forward_block,
    sides,
    solve_block,
)
from lapso_torch.solvers.native.structs import (
    Bytes,
    Integers,
    Reals,
    Struct,
    Vectors,
    advanced,
    caster,
    is_null,
    reals,
    take_ticket,
)

_OPTIMAL, _FAILED = int(Status.OPTIMAL), int(Status.FAILED)

SOLVE, DIFFERENTIATE, RUN_LINKED, PUSH_FORWARD = 0, 1, 2, 3
# The counters that open a job.
NEXT_CHUNK, NEXT_BLOCK, FAILURES = 0, 1, 2
# The first byte of a sample's memory says whose it is.
OURS, HANDED_ON = 0, 1


class Job(Struct):
    """One call. An array that a task does without is a null pointer.

    DIFFERENTIATE reads gradients from `primal` and `dual`, and writes the one for θ to `slope`.
    PUSH_FORWARD reads a tangent of θ from `slope`, and writes those of `primal` and `dual`.
    """

    next_chunk: int
    next_block: int
    failures: int
    blocks: Integers  # addresses: for each thread, one a problem
    batch: int
    chunk: int  # samples a block
    task: int
    link: Link
    memory_width: int
    theta: Reals
    primal: Reals
    dual: Reals
    objective: Reals
    slope: Reals
    status: Bytes
    memory: Bytes
    solved_primal: Reals  # the optimum, on which the derivatives for a matrix's parameters depend
    solved_dual: Reals


_as_job, _as_block = caster(Job), caster(SampleBlock)


def work(address: int) -> None:
    job = _as_job(address)
    first = take_ticket(job, NEXT_CHUNK) * job.chunk
    if first >= job.batch:
        return
    thread = take_ticket(job, NEXT_BLOCK)
    while first < job.batch:
        samples = min(job.chunk, job.batch - first)
        if job.task == SOLVE:
            _solve(job, _as_block(job.blocks[thread]), first, samples)
        elif job.task != RUN_LINKED:
            _differentiate(job, _as_block(job.blocks[thread]), first, samples)
        else:
            _run_linked(
                job, _as_block(job.blocks[2 * thread]), _as_block(job.blocks[2 * thread + 1]), first, samples
            )
        first = take_ticket(job, NEXT_CHUNK) * job.chunk


@inlined
def _read(rows: Reals, width: int, first: int, samples: int, target: Vectors) -> None:
    if not is_null(rows):
        to_lanes(reals(rows, first * width), width, samples, target)


@inlined
def _write(source: Vectors, width: int, first: int, samples: int, rows: Reals) -> None:
    if not is_null(rows):
        from_lanes(source, width, samples, reals(rows, first * width))


@inlined
def _report(job: Job, first: int, samples: int, failed: int) -> None:
    for lane in range(samples):
        job.status[first + lane] = _FAILED if failed >> lane & 1 else _OPTIMAL
    if failed:
        take_ticket(job, FAILURES)


@inlined
def _solve(job: Job, block: SampleBlock, first: int, samples: int) -> None:
    model = block.model
    _read(job.theta, model.n_parameters, first, samples, block.slots)
    _report(job, first, samples, solve_block(block, samples))
    _write(advanced(block.slots, model.primal), model.n_variables, first, samples, job.primal)
    _write(advanced(block.slots, model.dual), model.n_rows, first, samples, job.dual)
    _write(block.adjoint, model.n_parameters, first, samples, job.slope)
    _write(block.objective, 1, first, samples, job.objective)
    for lane in range(samples):
        at, side = (first + lane) * job.memory_width, sides(block, lane)
        job.memory[at] = OURS
        for t in range(model.problem.count):
            job.memory[at + 1 + t] = int(side[t])
        for k in range(model.pair_bytes):
            job.memory[at + 1 + model.problem.count + k] = binding_pairs(block, lane)[k]


@inlined
def _differentiate(job: Job, block: SampleBlock, first: int, samples: int) -> None:
    model, skipped = block.model, 0
    for lane in range(samples):
        at, side = (first + lane) * job.memory_width, sides(block, lane)
        skipped |= (job.memory[at] != OURS) << lane
        for t in range(model.problem.count):
            side[t] = job.memory[at + 1 + t]
        for k in range(model.pair_bytes):
            binding_pairs(block, lane)[k] = job.memory[at + 1 + model.problem.count + k]
    _read(job.theta, model.n_parameters, first, samples, block.slots)
    if model.varying.size:
        _read(job.solved_primal, model.n_variables, first, samples, advanced(block.slots, model.primal))
        _read(job.solved_dual, model.n_rows, first, samples, advanced(block.slots, model.dual))
    skipped |= prepare(block, False)
    to_lanes(sides(block, 0), model.problem.count, WIDTH, block.side)
    mark_binding_limits(block)
    clear_adjoint(block)
    if job.task == PUSH_FORWARD:
        _read(job.slope, model.n_parameters, first, samples, block.adjoint)
        _report(job, first, samples, push_forward_block(block, samples, skipped))
        _write(advanced(block.adjoint, model.primal), model.n_variables, first, samples, job.primal)
        _write(advanced(block.adjoint, model.dual), model.n_rows, first, samples, job.dual)
        return
    _read(job.primal, model.n_variables, first, samples, advanced(block.adjoint, model.primal))
    _read(job.dual, model.n_rows, first, samples, advanced(block.adjoint, model.dual))
    _report(job, first, samples, differentiate_block(block, samples, skipped))
    _write(block.adjoint, model.n_parameters, first, samples, job.slope)


@inlined
def _run_linked(job: Job, one: SampleBlock, two: SampleBlock, first: int, samples: int) -> None:
    _read(job.theta, job.link.n_inputs, first, samples, one.linked)
    if not run_linked(job.link, one, two, samples, not is_null(job.slope)):
        take_ticket(job, FAILURES)
    _write(two.objective, 1, first, samples, job.objective)
    _write(two.linked, job.link.n_inputs, first, samples, job.slope)
