"""The solver that cvxpylayers calls, in place of its diffcp interface.

That interface drops Clarabel's status, so it returns numbers for infeasible samples, and its iterative
derivative does not converge on a network of a hundred buses.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict
from cvxpylayers.interfaces.base import SolverInterface

from lapso_torch.program.form import NO_LIMIT
from lapso_torch.solvers.base import Status
from lapso_torch.solvers.conic.program import ConeProgram


@dataclass
class Call:
    """One call of the layer, and what it learns about its samples.

    Without `known` points it solves, and its backward pass gives the optimal values' gradient whatever
    it is sent. With them it only replays those solutions, and differentiates them.
    """

    known: Iterator[np.ndarray] | None = None
    statuses: list[Status] = field(default_factory=list)
    objectives: list[float] = field(default_factory=list)
    points: list[np.ndarray] = field(default_factory=list)


class CheckedClarabel(SolverInterface):
    canon_solver = "DIFFCP"

    def setup(self, ctx: Any) -> None:
        if ctx.cone_dims.p3d or ctx.cone_dims.pnd:
            raise NotImplementedError("Power cones have no derivative here.")
        self._rows, starts, self._shape = ctx.reduced_A.problem_data_index
        self._columns = np.repeat(np.arange(self._shape[1]), np.diff(starts))

    def solve_numpy(
        self, P: Any, q: np.ndarray, A: np.ndarray, dims: Any, solver_args: dict[str, Any], needs_grad: bool
    ) -> tuple[np.ndarray, np.ndarray, Any]:
        """cvxpy's data is q = (c, offset) and the entries of the matrix (-A, b)."""
        call = solver_args["call"]
        stacked = sp.csr_array((A, (self._rows, self._columns)), self._shape)
        b = stacked[:, [-1]].toarray()[:, 0]
        unlimited = b >= NO_LIMIT  # such an inequality becomes 0 ≤ 1
        unlimited[: dims.zero] = unlimited[dims.zero + dims.nonneg :] = False
        b[unlimited], stacked.data[np.repeat(unlimited, np.diff(stacked.indptr))] = 1.0, 0.0
        stacked.eliminate_zeros()
        program = ConeProgram(-stacked[:, :-1], b, q[:-1], dims_to_solver_dict(dims))
        status, point = program.solve() if call.known is None else (Status.OPTIMAL, next(call.known))
        x, y, _ = program.unpack(point)
        call.statuses.append(status)
        call.objectives.append(program.c @ x + q[-1] if status == Status.OPTIMAL else np.nan)
        call.points.append(point)
        return x, y, (np.append(x, 1.0), y, None if call.known is None else (program, point))

    def derivative_numpy(
        self, dprimal: np.ndarray, ddual: np.ndarray, saved_state: Any
    ) -> tuple[None, np.ndarray, np.ndarray]:
        t, y, replayed = saved_state
        if replayed is None:  # the envelope theorem, for t = (x, 1) and the Lagrangian qᵀt - yᵀ(-A, b)·t
            return None, t, -y[self._rows] * t[self._columns]
        program, point = replayed
        by_c, by_b = program.pull_back(point, dprimal, ddual)
        by_q = np.append(by_c, 0.0)
        return None, by_q, by_b[self._rows] * t[self._columns] - y[self._rows] * by_q[self._columns]
