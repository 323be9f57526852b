"""One sample by HiGHS."""

from collections.abc import Callable
from functools import partial
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from lapso_torch.solvers.base import Status
from lapso_torch.solvers.interrupts import run_library
from lapso_torch.solvers.library.instance import MANY_ROWS, Claim, Instance

_LEAN = 1e-6
_OPTIONS = {
    "output_flag": False,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
    "qp_regularization_value": 0.0,
}
_STATUSES = {
    highspy.HighsModelStatus.kOptimal: Status.OPTIMAL,
    highspy.HighsModelStatus.kInfeasible: Status.INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: Status.UNBOUNDED,
}


def solve_with_highs(instance: Instance) -> Claim:
    return run_library(partial(_solve, instance), instance.matrix.nnz + instance.hessian.nnz)


def _solve(instance: Instance, stopped: Callable[[], bool] | None) -> Claim:
    m, n = instance.matrix.shape
    highs: Any = highspy.Highs()  # its stubs lack changeRowsBounds
    for name, value in (_OPTIONS | {"qp_iteration_limit": 1000 + 10 * (m + n)}).items():
        highs.setOptionValue(name, value)
    if stopped:
        highs.cbSimplexInterrupt.subscribe(lambda event: event.interrupt(stopped()))
    highs.passModel(_model(instance))
    if instance.equalities and not instance.hessian.nnz:
        # At a kink several bases are optimal. Coming from raised equalities picks the one that prices
        # one more unit of their right-hand sides, as the active-set solver does.
        rows, level = np.arange(instance.equalities), instance.rhs[: instance.equalities]
        highs.changeRowsBounds(len(rows), rows, level + _LEAN, level + _LEAN)
        highs.run()
        highs.changeRowsBounds(len(rows), rows, level, level)
        if m > MANY_ROWS:
            _resume_with_devex(highs)
    highs.run()

    status = _STATUSES.get(highs.getModelStatus(), Status.FAILED)
    if status != Status.OPTIMAL:
        return Claim(status, np.zeros(n), np.zeros(m), np.zeros(m, dtype=bool))
    solution, basis = highs.getSolution(), highs.getBasis()
    dual = -np.array(solution.row_dual)
    binding = dual != 0
    if basis.valid:
        held = (highspy.HighsBasisStatus.kLower, highspy.HighsBasisStatus.kUpper)
        binding |= np.array([row in held for row in basis.row_status], dtype=bool)
    return Claim(status, np.array(solution.col_value), dual, binding)


def _resume_with_devex(highs: Any) -> None:
    """From a basis, HiGHS's default pricing first solves once for each row, which can take many minutes."""
    if (basis := highs.getBasis()).valid:
        highs.clearSolver()  # the pricing rule is read only at a fresh start
        highs.setOptionValue("simplex_dual_edge_weight_strategy", 1)
        highs.setBasis(basis)


def _model(instance: Instance) -> highspy.HighsModel:
    model = highspy.HighsModel()
    lp = model.lp_
    lp.num_row_, lp.num_col_ = instance.matrix.shape
    lp.col_cost_ = instance.cost
    lp.col_lower_, lp.col_upper_ = np.full(lp.num_col_, -np.inf), np.full(lp.num_col_, np.inf)
    lp.row_lower_ = np.where(np.arange(lp.num_row_) < instance.equalities, instance.rhs, -np.inf)
    lp.row_upper_ = instance.rhs
    lp.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
    _fill(lp.a_matrix_, instance.matrix)
    if instance.hessian.nnz:
        model.hessian_.dim_ = lp.num_col_
        _fill(model.hessian_, sp.tril(instance.hessian, format="csc"))
    return model


def _fill(target: highspy.HighsSparseMatrix | highspy.HighsHessian, matrix: sp.sparray) -> None:
    target.start_, target.index_, target.value_ = matrix.indptr, matrix.indices, matrix.data
