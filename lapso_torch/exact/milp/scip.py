"""SCIP, called directly: cvxpy's interface fails on several of its statuses, and swallows Ctrl-C."""

import math
import signal
import threading
from typing import Any

import numpy as np

from lapso_torch.errors import InputError
from lapso_torch.exact.milp.program import Answer, Program
from lapso_torch.exact.milp.report import MilpStatus
from lapso_torch.exact.milp.request import Request, at_limit

_STATUSES = {
    "optimal": MilpStatus.OPTIMAL,
    "gaplimit": MilpStatus.OPTIMAL,
    "infeasible": MilpStatus.INFEASIBLE,
    "unbounded": MilpStatus.UNBOUNDED,
    "inforunbd": MilpStatus.INFEASIBLE_OR_UNBOUNDED,
}


def run_scip(program: Program, ask: Request) -> Answer:
    model, columns = _model(program)
    if ask.verbose:
        model.redirectOutput()
    model.hideOutput(not ask.verbose)
    # SCIP holds on to the interpreter, so it has to take the signal itself.
    listens = threading.current_thread() is threading.main_thread()
    listens = listens and signal.getsignal(signal.SIGINT) is not signal.SIG_IGN
    for name, value in {"misc/catchctrlc": listens, **ask.named("limits/gap", "limits/time")}.items():
        try:
            model.setParam(name, value)
        except (LookupError, TypeError, ValueError, OverflowError):
            raise InputError(
                f"SCIP has no option {name!r} that takes {value!r}. See its list of parameters."
            ) from None
    try:
        model.optimize()
    except Exception:  # PySCIPOpt reports numerical trouble as a plain Exception
        return Answer(MilpStatus.FAILED)

    ending = model.getStatus()
    if ending == "userinterrupt":
        signal.raise_signal(signal.SIGINT)  # for a handler of the caller's own
        raise KeyboardInterrupt
    status = _STATUSES.get(ending) or at_limit(model.getNSols() > 0)
    if ending == "unknown" and not status.has_solution:
        status = MilpStatus.FAILED
    if not (status.has_solution or status is MilpStatus.NO_SOLUTION):
        return Answer(status)
    bound = -math.inf if model.isInfinity(abs(model.getDualbound())) else model.getDualbound()
    best = model.getBestSol() if status.has_solution else None
    return Answer(status, bound, None if best is None else np.array([best[x] for x in columns]))


def _model(program: Program) -> tuple[Any, list[Any]]:
    from pyscipopt import Model, quicksum

    model, matrix = Model(), program.matrix
    kinds = np.where(np.isin(np.arange(program.cost.size), program.whole), "I", "C").tolist()
    lower, upper = (end.clip(-model.infinity(), model.infinity()) for end in (program.lower, program.upper))
    columns = [
        model.addVar(vtype=kind, lb=low, ub=high, obj=cost)
        for kind, low, high, cost in zip(kinds, lower, upper, program.cost, strict=True)
    ]
    model.addObjoffset(program.offset)
    rhs = program.rhs.clip(-model.infinity(), model.infinity()).tolist()

    def activity(row: int) -> Any:
        span = slice(*matrix.indptr[row : row + 2])
        terms = zip(matrix.data[span].tolist(), matrix.indices[span], strict=True)
        return quicksum(value * columns[column] for value, column in terms)

    for row in range(program.linear):
        model.addCons(activity(row) == rhs[row] if row < program.equalities else activity(row) <= rhs[row])
    first = program.linear
    for size in program.cones:
        entries = [model.addVar(lb=None if k else 0) for k in range(size)]
        for row, entry in enumerate(entries, first):
            model.addCons(activity(row) + entry == rhs[row])
        model.addCons(quicksum(entry * entry for entry in entries[1:]) <= entries[0] * entries[0])
        first += size
    return model, columns
