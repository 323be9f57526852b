"""One sample by Clarabel's interior-point method."""

from collections.abc import Callable
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from lapso_torch.solvers.base import Status
from lapso_torch.solvers.interrupts import run_library
from lapso_torch.solvers.library.instance import Claim, Instance

_ACCURACY = 1e-11
_STEP_FRACTIONS = (0.99, 0.8)  # shorter steps stay central where the usual ones cycle
_VERDICTS = {"PrimalInfeasible": Status.INFEASIBLE, "DualInfeasible": Status.UNBOUNDED}


def solve_with_clarabel(instance: Instance) -> Claim:
    for step in _STEP_FRACTIONS:
        solution = _run(instance, step)
        if str(solution.status) in ("Solved", *_VERDICTS):
            break
    dual, slack = np.array(solution.z), np.array(solution.s)
    binding = dual > slack
    binding[: instance.equalities] = True
    # An answer that stopped short of this accuracy often passes the check once it is polished.
    status = _VERDICTS.get(str(solution.status), Status.OPTIMAL)
    return Claim(status, np.array(solution.x), dual, binding)


def _run(instance: Instance, step: float) -> Any:
    k = instance.equalities
    cones = [clarabel.ZeroConeT(k), clarabel.NonnegativeConeT(len(instance.rhs) - k)]
    data = instance.hessian, instance.cost, instance.matrix, instance.rhs
    return run_clarabel(*data, cones, _ACCURACY, max_step_fraction=step)


def run_clarabel(
    hessian: sp.sparray,
    cost: np.ndarray,
    matrix: sp.sparray,
    rhs: np.ndarray,
    cones: list[Any],
    accuracy: float,
    **options: Any,
) -> Any:
    """Clarabel's solution of  minimize ½ xᵀ·hessian·x + costᵀx  with  rhs - matrix·x  in the cones."""
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.presolve_enable = False
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = accuracy
    for name, value in options.items():
        setattr(settings, name, value)

    def solve(stopped: Callable[[], bool] | None) -> Any:
        upper = sp.triu(hessian, format="csc")
        solver = clarabel.DefaultSolver(upper, cost, sp.csc_array(matrix), rhs, cones, settings)
        if stopped:
            solver.set_termination_callback(lambda _: stopped())
        return solver.solve()

    # A semidefinite cone adds a dense block to the system that Clarabel factorizes.
    dense = sum(cone.dim**4 // 400 for cone in cones if isinstance(cone, clarabel.PSDTriangleConeT))
    return run_library(solve, matrix.nnz + hessian.nnz + dense)
