"""A search's linear relaxation, kept in one HiGHS model so that each solve starts from the last basis."""

import math
from functools import partial
from typing import Any

import cvxpy as cp
import highspy
import numpy as np

from lapso_torch.exact.milp.highs import dropped_terms_matter, load_program
from lapso_torch.exact.milp.lazy import LazyProgram, Rows
from lapso_torch.exact.milp.problems import Values, constrained
from lapso_torch.exact.milp.program import Program, columns_of, solution_at
from lapso_torch.exact.milp.report import MilpStatus
from lapso_torch.exact.milp.search import Point, Search
from lapso_torch.exact.milp.solve import compile_problem
from lapso_torch.exact.milp.units import in_units, noted_units

INTEGRALITY = 1e-6
_DEVEX = 1  # steepest-edge weights would be computed anew whenever rows are added
_SOLVE_OVERHEAD = 50  # what starting a solve costs, in simplex iterations
_STATUS = highspy.HighsModelStatus

Basis = tuple[highspy.HighsBasis, int]  # with the number of rows that it covers


class Undecided(Exception):
    """The relaxation proved nothing: time ran out, it is unbounded, or HiGHS had numerical trouble."""


class Relaxation:
    """The LP of a search whose switches are a boolean variable. It takes in the search's new cuts by itself.

    Args:
        search: the search that it serves.
        dependent: variables that equalities determine. Inequalities in them are added only once broken.

    Attributes:
        lower: the problem's own lower bounds on the switches.
        upper: its upper bounds on them.
        weight: the largest coefficient of each switch, as a measure of how much it decides.
        work: the effort so far, in simplex iterations, which are the same on every machine.
        may_time_out: whether the time limit ends a solve.
    """

    def __init__(self, search: Search, dependent: list[cp.Variable]) -> None:
        self._search, self._loaded_cuts = search, len(search.cuts)
        levels = [] if search.levels is None else [cp.Variable(search.levels.shape)]
        self._problem = constrained(search.problem, [copy == search.levels for copy in levels])
        self._compiled = data, chain, inverse = compile_problem(self._problem, "highs")
        program, self._units = in_units(Program.of(data, inverse), noted_units(self._problem, data, chain))
        spans: dict[Any, slice] = columns_of([search.switches, *levels, *dependent], data, chain)

        def columns(variable: cp.Expression) -> np.ndarray:
            return np.arange(len(program.cost))[spans[variable]].reshape(variable.shape, order="F")

        eliminated = [columns(variable).ravel() for variable in dependent if variable in spans]
        self._lazy = LazyProgram(program, np.concatenate([np.zeros(0, dtype=int), *eliminated]))
        self._core = core = self._lazy.core
        watched = np.hstack([columns(variable) for variable in (search.switches, *levels)])
        self._watched = np.searchsorted(self._lazy.kept, watched).astype(np.int32)
        self._watched_units = self._units.columns[watched]
        self._switches, self._levels = np.hsplit(self._watched, [search.switches.shape[1]])
        self.lower, self.upper = core.lower[self._switches], core.upper[self._switches]
        self.weight = np.ones(len(core.cost))
        np.maximum.at(self.weight, core.matrix.indices, np.abs(core.matrix.data))
        self.weight = self.weight[self._switches]
        self.highs = load_program(core)
        self.highs.setOptionValue("simplex_dual_edge_weight_strategy", _DEVEX)
        self.work, self.may_time_out = 0, False
        self._solution = np.zeros(0)

    def solve(
        self, lower: np.ndarray, upper: np.ndarray, cutoff: float, *, complete: bool = True
    ) -> Point | None:
        """Find the cheapest point with the switches between the bounds.

        Args:
            lower: the least value of each switch.
            upper: the greatest.
            cutoff: a cost at which to give up.
            complete: False to leave out the lazy rows that are not yet in the model. The cost is then a
                weaker bound.

        Returns:
            The point, or None if there is none that costs less than `cutoff`.

        Raises:
            Undecided: if the solve proves neither.
        """
        self._set_bounds(self._switches, lower, upper)
        for cuts in self._search.cuts[self._loaded_cuts :]:
            scaled = cuts._replace(normal=cuts.normal * self._watched_units[cuts.period])
            self._add(Rows(scaled.matrix(self._watched, len(self._core.cost)), cuts.upper))
        self._loaded_cuts = len(self._search.cuts)
        while (cost := self._run(cutoff)) < cutoff:
            self._solution = solution = np.array(self.highs.getSolution().col_value)
            if not (complete and (broken := self._lazy.broken_rows(solution))):
                switches, levels = np.hsplit(solution[self._watched] * self._watched_units, [lower.shape[1]])
                return Point(cost, switches.clip(lower, upper), levels, partial(self._values, solution))
            self._add(broken)
        return None

    def solve_fixed(self, switches: np.ndarray, ceiling: np.ndarray | None, cutoff: float) -> Point | None:
        """As `solve`, for an integer solution with these switches and with levels of at most `ceiling`."""
        lowest, highest = self._core.lower[self._levels], self._core.upper[self._levels]
        if (switches < self.lower).any() or (switches > self.upper).any():
            return None
        if ceiling is not None:
            units = self._watched_units[:, switches.shape[1] :]
            self._set_bounds(self._levels, lowest, np.minimum(highest, ceiling / units))
        try:
            point = self.solve(switches, switches, cutoff)
        finally:
            self._set_bounds(self._levels, lowest, highest)
        if point is None:
            return None
        integers = self._solution[self._core.whole]
        # The tolerance is far below a solver's own, so that no big M is opened by a binary that is nearly 0.
        if np.abs(integers - integers.round()).max() > 1e-9:
            raise Undecided  # the switches do not settle the problem's other integers
        if dropped_terms_matter(self._core.matrix, self._solution):
            raise Undecided
        return point

    @property
    def integers(self) -> int:
        """The number of integer variables in the problem."""
        return len(self._core.whole)

    def basis(self) -> Basis:
        """Return the basis of the last solve."""
        return self.highs.getBasis(), self.highs.getNumRow()

    def start_from(self, saved: Basis) -> None:
        """Start the next solve from an earlier basis. Rows that were added since are slack in it."""
        basis, rows = saved
        if missing := self.highs.getNumRow() - rows:
            earlier, basis = basis, highspy.HighsBasis()
            basis.col_status, basis.valid, basis.alien = earlier.col_status, True, False
            basis.row_status = earlier.row_status + [highspy.HighsBasisStatus.kBasic] * missing
        self.highs.setBasis(basis)

    def _run(self, cutoff: float) -> float:
        """The optimal cost, or infinity if it is proved to be at least `cutoff`."""
        highs, left = self.highs, self._search.clock.left if self.may_time_out else math.inf
        if left <= 0:
            raise Undecided
        highs.setOptionValue("time_limit", highs.getRunTime() + left)
        highs.setOptionValue("objective_bound", cutoff / self._units.cost - self._core.offset)
        for _ in range(2):
            highs.run()
            status, info = highs.getModelStatus(), highs.getInfo()
            self.work += _SOLVE_OVERHEAD + max(info.simplex_iteration_count, 0)
            if status == _STATUS.kOptimal:
                return self._units.cost * (info.objective_function_value + self._core.offset)
            if status in (_STATUS.kInfeasible, _STATUS.kObjectiveBound):
                return math.inf
            if status in (_STATUS.kTimeLimit, _STATUS.kInterrupt):
                break
            highs.clearSolver()  # a solve that fails from an old basis often succeeds from none
        raise Undecided

    def _add(self, rows: Rows) -> None:
        matrix, count = rows.matrix, len(rows.upper)
        entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        status = self.highs.addRows(count, np.full(count, -np.inf), rows.upper, *entries)
        if status == highspy.HighsStatus.kError:
            raise Undecided

    def _set_bounds(self, columns: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self.highs.changeColsBounds(columns.size, columns.ravel(), lower.ravel(), upper.ravel())

    def _values(self, solution: np.ndarray) -> Values:
        solution = solution.copy()
        solution[self._core.whole] = solution[self._core.whole].round()
        full = self._units.columns * self._lazy.expanded(solution)
        found = solution_at(full, MilpStatus.BEST_FOUND, self._problem, *self._compiled).primal_vars
        return {variable: found.get(variable.id) for variable in self._search.problem.variables()}
