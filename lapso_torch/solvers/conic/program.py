"""One cone program: scaled, solved by Clarabel, polished, checked and differentiated.

With v = y - s split as in `cones.py`, the KKT conditions are the equations

    hessian·x + matrixᵀy + cost = 0        matrix·x + s - rhs = 0
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from lapso_torch.program.cone_form import Cones
from lapso_torch.program.elimination import product_without_rounding
from lapso_torch.program.scaling import equilibrate, power_of_two, scaled, typical
from lapso_torch.solvers.base import Status
from lapso_torch.solvers.coinciding import CoincidingLimits
from lapso_torch.solvers.conic.cones import Split, for_clarabel, split
from lapso_torch.solvers.extremes import far_rows
from lapso_torch.solvers.kkt import KKTSystem
from lapso_torch.solvers.library.clarabel import run_clarabel
from lapso_torch.solvers.library.highs import solve_with_highs
from lapso_torch.solvers.library.instance import Instance
from lapso_torch.solvers.optimality import ABSOLUTE_TOLERANCE, TOLERANCE, Residuals

_ACCURACY = 1e-11
_POLISH_STEPS = 10
_EXACT = 1e-12
_GOOD = 1e-10  # not worth another attempt
_LEAST_SIZE = 1e-3  # of the data's, since the optimum may be all zeros
_BOOSTS = (2.0**10, 2.0**20, 2.0**30, 2.0**-10)
_SLIDING = 1e-6  # a row that moves less, beside the direction, is taken to stand still
_BINDING = 1e-100  # the v of a row that binds without a price


@dataclass(frozen=True, eq=False)
class ConeProgram:
    """minimize ½ xᵀ·hessian·x + costᵀx  subject to  matrix·x + s = rhs,  with s in the cones."""

    hessian: sp.csr_array
    cost: np.ndarray
    matrix: sp.csr_array
    rhs: np.ndarray
    cones: Cones

    def solve(self) -> tuple[Status, "Optimum | None"]:
        """The best answer that passes the check, of attempts in several scalings."""
        claims, best, least = set(), None, np.inf
        for claim, error, optimum in self.attempts():
            claims.add(claim)
            if error <= TOLERANCE and error < least:
                best, least = optimum, error
            if error <= _GOOD:
                break
        if best:
            return Status.OPTIMAL, best
        # A ray proves unboundedness only beside a feasible point, and a steep cost can feign infeasibility.
        feasible = self.is_feasible()
        if feasible and "DualInfeasible" in claims:
            return Status.UNBOUNDED, None
        return Status.INFEASIBLE if feasible is False else Status.FAILED, None

    def is_feasible(self) -> bool | None:
        """None if no solver can tell. HiGHS judges the linear rows, as it sees a far smaller shortfall."""
        bare = replace(self, hessian=sp.csr_array(self.hessian.shape), cost=0 * self.cost)
        scaling, rows = Scaled(bare, np.ones(len(self.cones.second_order))), slice(self.cones.linear)
        linear = Instance(bare.hessian, bare.cost, scaling.matrix[rows], scaling.rhs[rows], self.cones.zero)
        if solve_with_highs(linear).status == Status.INFEASIBLE:
            return False
        claims = set()
        for claim, error, _ in bare.attempts():
            if error <= TOLERANCE:
                return True
            claims.add(claim)
        return False if "PrimalInfeasible" in claims else None

    def attempts(self) -> Iterator[tuple[str, float, "Optimum | None"]]:
        """Clarabel's claim, the error and the answer in one scaling after another."""
        plain = Scaled(self, np.ones(len(self.cones.second_order)))
        if plain.far.any():
            yield plain.attempt(relaxed=True)
        yield from self._with_balancing(plain)
        yield plain.attempt(equilibrate_enable=False, max_step_fraction=0.8)
        yield Scaled(self, plain.boosts, as_stated=True).attempt()
        if self._constant_sides.any():
            for boost in _BOOSTS:
                yield from self._with_balancing(Scaled(self, boost**self._constant_sides))

    def _with_balancing(self, scaling: "Scaled") -> Iterator[tuple[str, float, "Optimum | None"]]:
        """An attempt, and more in the scaling that its answer suggests.

        A lopsided cone hides errors. So such an answer is a last resort, and none if a boost made it so.
        """
        for _ in range(4):
            claim, error, optimum = scaling.attempt()
            change = 1.0 if optimum is None else optimum.imbalance() ** np.abs(self._constant_sides)
            if np.all(change == 1):
                yield claim, error, optimum
                return
            sense, boosts = np.log2(scaling.boosts), scaling.boosts * change
            yield claim, np.inf if (sense * np.log2(change) < 0).any() else max(error, TOLERANCE), optimum
            scaling = Scaled(self, np.where(sense * np.log2(boosts) < 0, 1.0, boosts))

    @cached_property
    def _constant_sides(self) -> np.ndarray:
        """For each second-order cone, 1 if s₀ + s₁ is constant, -1 if s₀ - s₁ is, and else 0."""
        if not self.cones.second_order:
            return np.zeros(0)
        first, second = (self.matrix[rows] for rows in _boosted_rows(self.cones))
        way = 1.0 * (abs(first + second).sum(1) == 0) - (abs(first - second).sum(1) == 0)
        return way * (np.array(self.cones.second_order) > 2)


class Scaled:
    """A program in units where its numbers are near 1:  x = columns·x̂·unit  and  y = rowsᵀ·ŷ·price.

    cvxpy states |z|² ≤ t as the second-order cone (t + 1, t - 1, 2z), which is nearly flat once t is
    large. A *boost* multiplies s₀ + s₁ and divides s₀ - s₁ by one factor, which maps the cone to itself.
    """

    def __init__(self, program: ConeProgram, boosts: np.ndarray, as_stated: bool = False) -> None:
        self.boosts, self.as_stated, self.cones = boosts, as_stated, program.cones
        matrix, rhs = self._boosted(program.matrix), self._boosted(program.rhs)
        rows, columns = _equilibrate(matrix, self.cones)
        inequality = np.zeros(len(rhs), dtype=bool)
        inequality[self.cones.zero : self.cones.linear] = True
        self.far = far_rows(rows * rhs, rhs, inequality)

        curvature, cost = program.hessian.diagonal() * columns**2, columns * program.cost
        levels = (rows * rhs)[~self.far]
        self.unit = (
            typical(levels)
            if levels.any()
            else typical(cost) / typical(curvature)
            if curvature.any()
            else 1.0
        )
        self.price = typical(np.append(cost, curvature * self.unit))
        self._rows, self.columns = rows, columns
        self.hessian = scaled(program.hessian, columns, columns * (self.unit / self.price))
        self.cost, self.matrix, self.rhs = (
            cost / self.price,
            scaled(matrix, rows, columns),
            rows * rhs / self.unit,
        )

    def rows(self, values: Any) -> Any:
        """A vector or sparse matrix with a row for each constraint, in the scaled rows' units."""
        values = self._boosted(values)
        return sp.diags_array(self._rows) @ values if sp.issparse(values) else self._rows * values

    def rows_transposed(self, values: np.ndarray) -> np.ndarray:
        return self._boosted(self._rows * values)

    def attempt(self, **options: Any) -> tuple[str, float, "Optimum | None"]:
        """Clarabel's claim, and the error of its polished answer."""
        claim, x, v = self.by_clarabel(**options)
        if "Infeasible" in claim or not np.isfinite(x.sum() + v.sum()):
            return claim, np.inf, None
        best = Optimum(self, x, self._resolved(v)).polished()
        if ((v := self._resolved(best.v)) != best.v).any():
            best = Optimum(self, best.x, v)
        # Far limits, or a point that ran off along a ray, can make any residual look small beside its terms.
        if self.far.any() or "Solved" not in claim:
            price = max(np.abs(self.cost).max(), 1.0)
            if best.residuals.absolute_error(price_unit=price).item() > ABSOLUTE_TOLERANCE:
                return claim, np.inf, best
        return claim, best.error, best

    def by_clarabel(self, relaxed: bool = False, **options: Any) -> tuple[str, np.ndarray, np.ndarray]:
        """Its status, x and v. A `relaxed` solve leaves out the far limits."""
        shown = ~(self.far & relaxed)
        rows, columns, unit, price = 1.0 * shown, np.ones(len(self.cost)), 1.0, 1.0
        if self.as_stated:
            rows, columns, unit, price = rows / self._rows, 1 / self.columns, 1 / self.unit, 1 / self.price
        solution = run_clarabel(
            scaled(self.hessian, columns, columns * (unit / price)),
            columns * self.cost / price,
            scaled(self.matrix, rows, columns),
            np.where(shown, rows * self.rhs / unit, 1.0),
            for_clarabel(self.cones),
            _ACCURACY,
            **options,
        )
        x = columns * solution.x * unit
        s = np.where(
            shown, np.multiply(solution.s, unit) / np.where(shown, rows, 1.0), self.rhs - self.matrix @ x
        )
        return str(solution.status), x, rows * solution.z * price - s

    @cached_property
    def stiffness(self) -> float:
        """For `Residuals`. With far limits among its equalities, the allowance would be too large."""
        return 0.0 if self.far.any() else float(self.hessian.diagonal().max())

    @cached_property
    def magnitudes(self) -> tuple[sp.csr_array, sp.csr_array]:
        return abs(self.hessian), abs(self.matrix)

    @cached_property
    def _coinciding(self) -> CoincidingLimits:
        return CoincidingLimits(self.matrix[: self.cones.linear], self.cones.zero)

    def _resolved(self, v: np.ndarray) -> np.ndarray:
        """v, with the multiplier of limits that coincide on the one row that is to get it."""
        zero, linear = self.cones.zero, self.cones.linear
        before = (v[:linear] > 0) | (np.arange(linear) < zero)
        dual = np.append(v[:zero], v[zero:linear].clip(0))
        shared, after = self._coinciding.resolve(self.rhs[:linear], dual, before)
        changed = np.flatnonzero((shared != dual) | (after != before))
        v = v.copy()
        v[changed] = np.where(after & (shared == 0), _BINDING, shared)[changed]
        return v

    def _boosted(self, values: Any) -> Any:
        if (self.boosts == 1).all():
            return values
        (first, second), count = _boosted_rows(self.cones), values.shape[0]
        diagonal, factors = np.ones(count), np.ones(count)
        diagonal[second], factors[first], factors[second] = -1.0, self.boosts / 2, 0.5 / self.boosts
        swap = sp.csr_array((np.ones(len(first)), (first, second)), (count, count))
        sums = sp.diags_array(diagonal) + swap + swap.T
        return sums @ (sp.diags_array(factors) @ (sums @ values))


@dataclass(frozen=True, eq=False)
class Optimum:
    """A candidate (x, v) of a scaled program."""

    program: Scaled
    x: np.ndarray
    v: np.ndarray

    @cached_property
    def error(self) -> float:
        return self.residuals.error().item()

    @cached_property
    def residuals(self) -> Residuals:
        """With its slack, every row is an equality. The cones and complementarity hold by construction."""
        program, x, (y, s, *_) = self.program, self.x, self._split
        hessian_terms, matrix_terms = program.magnitudes
        curvature = program.hessian @ x
        columns = {
            "x": x,
            "z": y,
            "rhs": program.rhs,
            "excess": program.matrix @ x + s - program.rhs,
            "excess_terms": matrix_terms @ np.abs(x) + np.abs(program.rhs),
            "cost": program.cost,
            "cost_terms": np.abs(program.cost),
            "curvature": curvature,
            "gradient": curvature + program.cost + y @ program.matrix,
            "gradient_terms": hessian_terms @ np.abs(x) + np.abs(program.cost) + np.abs(y) @ matrix_terms,
            "row_scale": np.ones(len(y)),
            "column_scale": np.ones(len(x)),
        }
        tensors = {name: torch.from_numpy(column[:, None]) for name, column in columns.items()}
        return Residuals(equalities=len(y), stiffness=program.stiffness, least_size=_LEAST_SIZE, **tensors)

    def stated(self) -> tuple[np.ndarray, np.ndarray]:
        """The primal x and the dual y, in the stated units."""
        return self._stated(self.x, self._split.y)

    def respond(self, force: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How x and y move as -cost grows by `force` and rhs by `shift`, all in the stated units.

        The map is symmetric, so it also carries gradients back. NaN if it fails the residual check.
        """
        program, frame = self.program, self._split.frame
        rhs = np.append(program.columns * force / program.price, program.rows(shift) @ frame / program.unit)
        dx, w = np.split(self._system.solve_checked(rhs), [len(self.x)])
        return self._stated(dx, frame @ w)

    def polished(self) -> "Optimum":
        """Newton's method. On a curved cone, an interior point has only the root of its gap's accuracy."""
        best = trial = self
        for step in range(_POLISH_STEPS):
            with np.errstate(all="ignore"):
                trial = trial._newton_step()
            if not np.isfinite(trial.x.sum() + trial.v.sum()):
                break
            improved = trial.error < best.error / 2
            if trial.error <= max(best.error, _EXACT):
                best = trial
            if trial.error <= _EXACT or (step and not improved and best.error <= _GOOD):
                break
        return best

    def imbalance(self) -> np.ndarray:
        """The further boosts under which s₀ + s₁ and s₀ - s₁ would be of one size."""
        (y, s, *_), (first, second) = self._split, _boosted_rows(self.program.cones)
        with np.errstate(all="ignore"):
            change = np.sqrt(np.abs((s[first] - s[second]) / (s[first] + s[second])))
        change = np.nan_to_num(change, nan=1.0).clip(2.0**-12, 2.0**12)
        lopsided = (np.abs(np.log2(change)) > 4) & ((y[first] > 0) | (self.program.boosts != 1))
        return np.where(lopsided, power_of_two(change), 1.0)

    def _newton_step(self) -> "Optimum":
        program, frame = self.program, self._split.frame
        gradient, excess = (part.numpy()[:, 0] for part in (self.residuals.gradient, self.residuals.excess))
        rhs, n = -np.append(gradient, excess @ frame), len(self.x)
        step = self._system.solve(rhs)
        ds = -excess - program.matrix @ step[:n]
        ds[: program.cones.zero] = 0.0
        moved = Optimum(program, self.x + step[:n], self.v + frame @ step[n:] - ds)
        return moved._slid(self._system.drift(rhs, step)[:n])

    def _slid(self, descent: np.ndarray) -> "Optimum":
        """Go along a direction without curvature until a limit binds, as the simplex method would.

        An interior point lies between two vertices whose costs nearly tie.
        """
        cones, approach = self.program.cones, self.program.matrix @ descent
        rows = np.arange(cones.zero, cones.linear)
        rows = rows[(self.v[rows] <= 0) & (approach[rows] > _SLIDING * np.abs(descent).max())]
        if not len(rows) or np.abs(descent).max() < _EXACT:
            return self
        first = rows[np.argmin(-self.v[rows] / approach[rows])]
        length = -self.v[first] / approach[first]
        v = self.v + length * approach * (np.abs(approach) > _SLIDING * np.abs(descent).max())
        v[first] = _BINDING
        return Optimum(self.program, self.x + length * descent, v)

    def _stated(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        program = self.program
        return program.columns * x * program.unit, program.rows_transposed(y) * program.price

    @cached_property
    def _split(self) -> Split:
        return split(self.v, self.program.cones)

    @cached_property
    def _system(self) -> KKTSystem:
        *_, frame, compliance = self._split
        rows = product_without_rounding(frame.T, self.program.matrix)
        cones = self.program.cones
        limits = frame[cones.zero : cones.linear].sum(0) > 0
        return KKTSystem(self.program.hessian, rows, compliance, limits, np.ones(len(self.x) + len(limits)))


def _boosted_rows(cones: Cones) -> tuple[np.ndarray, np.ndarray]:
    """The first two rows of each second-order cone."""
    sizes = np.array(cones.second_order, dtype=int)
    first = cones.linear + np.cumsum(sizes) - sizes
    return first, first + (sizes > 1)


def _equilibrate(matrix: sp.csr_array, cones: Cones) -> tuple[np.ndarray, np.ndarray]:
    """Row and column factors. The rows of a curved cone must share theirs, so they count as one row."""
    sizes = np.array([1] * cones.linear + cones.curved_sizes)
    cone, entries = np.repeat(np.arange(len(sizes)), sizes), sp.coo_array(matrix)
    squares = sp.csr_array((entries.data**2, (cone[entries.row], entries.col)), (len(sizes), matrix.shape[1]))
    rows, columns = equilibrate(squares.sqrt())
    return rows[cone], columns
