"""HiGHS, called directly: cvxpy's interface takes no start, and measures the gap without the constant."""

import math
import threading
from collections.abc import Callable

import highspy
import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from lapso_torch.errors import InputError
from lapso_torch.exact.milp.program import Answer, Program
from lapso_torch.exact.milp.report import MilpStatus
from lapso_torch.exact.milp.request import Request, at_limit
from lapso_torch.solvers.interrupts import run_on_threads


def load_highs(
    matrix: sp.sparray,
    rows: tuple[NDArray[np.float64], NDArray[np.float64]],
    columns: tuple[NDArray[np.float64], NDArray[np.float64]],
) -> highspy.Highs:
    """A silent HiGHS holding rows[0] ≤ matrix·x ≤ rows[1] and columns[0] ≤ x ≤ columns[1], with no cost."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    by_row = sp.csr_array(matrix)
    statuses = (
        highs.addVars(by_row.shape[1], *columns),
        highs.addRows(by_row.shape[0], *rows, by_row.nnz, by_row.indptr[:-1], by_row.indices, by_row.data),
    )
    if highspy.HighsStatus.kError in statuses:
        raise InputError("HiGHS refused the problem's numbers. Look for NaN and for coefficients above 1e15.")
    return highs


_STATUSES = {
    "kOptimal": MilpStatus.OPTIMAL,
    "kInfeasible": MilpStatus.INFEASIBLE,
    "kUnbounded": MilpStatus.UNBOUNDED,
    "kUnboundedOrInfeasible": MilpStatus.INFEASIBLE_OR_UNBOUNDED,
}
_HIGHS_LIMITS = ("Limit", "Interrupt", "kObjectiveBound", "kObjectiveTarget")
_PATIENCE = 2.0  # seconds after Ctrl-C. In presolve or a heuristic, HiGHS does not ask whether to stop.
_DROPPED = 1e-9  # HiGHS takes a smaller coefficient for 0


def load_program(program: Program) -> highspy.Highs:
    """A silent HiGHS that holds the program's linear relaxation, without the objective's constant."""
    left = np.where(np.arange(program.rhs.size) < program.equalities, program.rhs, -np.inf)
    highs = load_highs(program.matrix, (left, program.rhs), (program.lower, program.upper))
    highs.changeColsCost(program.cost.size, np.arange(program.cost.size, dtype=np.int32), program.cost)
    return highs


def run_highs(program: Program, ask: Request) -> Answer:
    """Solve a mixed-integer linear program with HiGHS's own search."""
    highs = load_program(program)
    highs.changeColsIntegrality(
        program.whole.size, program.whole, np.ones(program.whole.size, dtype=np.uint8)
    )
    highs.changeObjectiveOffset(program.offset)
    for name, value in {"output_flag": ask.verbose, **ask.named("mip_rel_gap", "time_limit")}.items():
        if highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise InputError(f"HiGHS has no option {name!r} that takes {value!r}. See its list of options.")
    if ask.start is not None:
        given = np.flatnonzero(np.isfinite(ask.start)).astype(np.int32)
        highs.setSolution(given.size, given, ask.start[given])
    run_interruptibly(highs, highs.run)

    info, ending = highs.getInfo(), highs.getModelStatus().name
    status = _STATUSES.get(ending, MilpStatus.FAILED)
    if ending.endswith(_HIGHS_LIMITS):
        status = at_limit(info.primal_solution_status == highspy.kSolutionStatusFeasible)
    # Stopped before its search has begun, HiGHS leaves a 0 here, which bounds nothing.
    searched = program.whole.size and not ask.options.get("solve_relaxation")
    searched = searched and (info.mip_dual_bound != 0 or status is MilpStatus.OPTIMAL)
    bound = info.mip_dual_bound if searched else math.nan
    if not status.has_solution:
        return Answer(status, bound if status is MilpStatus.NO_SOLUTION else math.nan)
    point = np.array(highs.getSolution().col_value)
    if dropped_terms_matter(program.matrix, point):
        return Answer(MilpStatus.FAILED)
    return Answer(status, bound, point)


def run_interruptibly(highs: highspy.Highs, work: Callable[[], object]) -> None:
    """Run `work`, which solves with `highs`, on a thread of its own.

    The calling thread then stays free for Ctrl-C, which interrupts every further solve. A new thread is also
    needed because HiGHS fixes its `threads` option at the first solve that a thread makes.
    """
    stopped = threading.Event()
    for callback in (highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt):
        callback.subscribe(lambda event: event.interrupt() if stopped.is_set() else None)

    def run() -> None:
        try:
            work()
        finally:
            # This ends HiGHS's workers, which can hang Windows when the thread exits.
            highspy.Highs.resetThreadScheduler(False)

    run_on_threads([run], stopped.set, patience=_PATIENCE)


def dropped_terms_matter(matrix: sp.sparray, point: NDArray[np.float64]) -> bool:
    """Whether the tiny coefficients that HiGHS takes for 0 would move a row at this point."""
    dropped = matrix.copy()
    dropped.data[np.abs(dropped.data) > _DROPPED] = 0
    return bool((np.abs(dropped @ point) > 1e-4).any())
