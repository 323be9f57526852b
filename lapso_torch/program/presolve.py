"""Presolve, done once: a smaller, scaled, bounded problem and the linear maps to and from it."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from lapso_torch.program.conditioning import least_squares_condition
from lapso_torch.program.elimination import Elimination, Substitution, eliminate, product_without_rounding
from lapso_torch.program.form import StandardForm
from lapso_torch.program.reduced_rows import ReducedRows, reduce_rows
from lapso_torch.program.scaling import power_of_two, scaled
from lapso_torch.program.tape import Tape


@dataclass(frozen=True, eq=False)
class Limits:
    """One-sided limits, one from each inequality and two from each equality or carrier of pairs.

    A limit's target is a variable j, or `variables + i` for row i. Of several limits on one side of a
    target the tightest counts, sample by sample, and the first among equals.
    """

    target: np.ndarray
    side: np.ndarray  # +1 for a lower limit, -1 for an upper one
    source: np.ndarray  # the position in `Elimination.other_rows` that it comes from
    factor: np.ndarray  # that row is factor·target


@dataclass(frozen=True)
class Slots:
    """Where each vector starts on the tape, in the tape's order. It begins with t = (θ, 1)."""

    limits: int  # computed from t ...
    cost: int
    point: int  # ... then the solver's answer, as inputs ...
    multipliers: int  # one a limit, never negative
    recovery: int  # ... then computed from all of these
    primal: int
    dual: int
    end: int


@dataclass(frozen=True, eq=False)
class Presolved:
    """minimize ½ xᵀ·hessian·x + costᵀx, with limits on x and on its rows. Its scale is near 1."""

    hessian: sp.csr_array
    rows: ReducedRows
    limits: Limits
    # For each row that is an equality, the way (±1) it moves as the stated right-hand sides rise; else 0.
    tie_direction: np.ndarray
    cost_scale: float  # this objective over the stated one
    tape: sp.csr_array
    slots: Slots
    condition: float  # see `least_squares_condition`

    @property
    def matrix(self) -> sp.csr_array:
        """The rows' coefficients, (rows, variables), of a problem that was presolved explicitly."""
        assert not self.rows.factored
        return self.rows.matrix


def presolve(form: StandardForm, *, explicit: bool = True) -> Presolved:
    """Presolve a form with constant matrices.

    Unless they must be `explicit`, rows that would be many and dense are left in factored form.
    """
    elimination = eliminate(form, explicit=explicit)
    equalities, n = form.equalities - len(elimination.rows), len(elimination.kept)
    rows, column_scale, target, factor = reduce_rows(form, elimination)
    hessian = product_without_rounding(elimination.basis.T, form.hessian @ elimination.basis)
    hessian = scaled((hessian + hessian.T) / 2, column_scale, column_scale)
    cost_scale = 1 / float(power_of_two(abs(hessian).max())) if hessian.nnz else 1.0

    limits = one_sided_limits(target, factor, equalities, form.n_constraints - len(elimination.rows))
    tape, slots = _record(form, elimination, limits, column_scale, cost_scale)
    tie_direction = tie_directions(form, elimination, target, factor, n + rows.matrix.shape[0])
    condition = least_squares_condition(form, elimination)
    return Presolved(
        hessian * cost_scale, rows, limits, tie_direction[n:], cost_scale, tape, slots, condition
    )


def one_sided_limits(target: np.ndarray, factor: np.ndarray, equalities: int, constraints: int) -> Limits:
    """The limits of the rows factor·target: `equalities` first, and carriers from `constraints` on."""
    used = np.flatnonzero(factor)
    twice = used[(used < equalities) | (used >= constraints)]
    source = np.concatenate([twice, used])
    side = np.concatenate([np.sign(factor[twice]), -np.sign(factor[used])])
    return Limits(target[source], side, source, factor[source])


def tie_directions(
    form: StandardForm, substitution: Substitution | None, target: np.ndarray, factor: np.ndarray, count: int
) -> np.ndarray:
    """The way (±1) that each of `count` targets moves as the stated equalities rise; 0 if none fixes it."""
    rise, eliminated = np.ones(len(target)), 0
    if substitution and substitution.factors is not None:
        eliminated = len(substitution.rows)
        shift = substitution.factors.solve(np.ones(eliminated))
        rise -= form.matrix[substitution.other_rows][:, substitution.columns] @ shift
    direction, equalities = np.zeros(count), np.flatnonzero(factor[: form.equalities - eliminated])
    direction[target[equalities]] = np.where(rise[equalities] * factor[equalities] < 0, -1, 1)
    return direction


def _record(
    form: StandardForm, elimination: Elimination, limits: Limits, column_scale: np.ndarray, cost_scale: float
) -> tuple[sp.csr_array, Slots]:
    """Write both maps. R and O are the defining and other rows, F and K the defined and kept variables."""
    R, F, K, factors = elimination.rows, elimination.columns, elimination.kept, elimination.factors
    A_O, A_RK, P = form.matrix[elimination.other_rows], sp.csr_array(elimination.coupling), form.hessian
    tape = Tape(form.n_parameters + 1 + 12 * form.n_variables + 6 * form.n_rows)
    starts = []

    def section(expression: sp.sparray) -> sp.csr_array:
        starts.append(tape.size)
        return tape.store(expression)

    t = tape.inputs(form.n_parameters + 1)
    rhs, cost = form.rhs @ t, form.cost @ t
    # With x_K = 0:  x_F = A_RF⁻¹·rhs_R,  and the gradient g there reduces to  g_K - A_RKᵀ·A_RF⁻ᵀ·g_F.
    origin = tape.solve(factors, rhs[R])
    gradient = sp.csr_array(cost + P[:, F] @ origin)
    reduced_cost = gradient[K] - A_RK.T @ tape.solve(factors, gradient[F], transposed=True)
    room = tape.share(rhs[elimination.other_rows] - A_O[:, F] @ origin, form.n_parameters)
    section(sp.diags_array(1 / limits.factor) @ room[limits.source])
    section(sp.diags_array(cost_scale * column_scale) @ reduced_cost)

    x_K = sp.diags_array(column_scale) @ section(tape.zeros(len(K)))
    multipliers = section(tape.zeros(len(limits.side)))
    starts.append(tape.size)
    weights = -limits.side / (limits.factor * cost_scale)
    to_rows = sp.csr_array((weights, (limits.source, np.arange(len(weights)))), (A_O.shape[0], len(weights)))
    z_O = to_rows @ multipliers
    x = section(_interleave(tape.solve(factors, rhs[R] - A_RK @ x_K), F, x_K, K))
    # Stationarity in x_F:  z_R = -A_RF⁻ᵀ·(P·x + cost + A_Oᵀ·z_O)_F.
    z_R = -tape.solve(factors, P[F] @ x + cost[F] + A_O[:, F].T @ z_O, transposed=True)
    section(_interleave(z_R, R, z_O, elimination.other_rows))
    return tape.matrix(), Slots(*[*starts, tape.size])


def _interleave(a: sp.sparray, a_rows: np.ndarray, b: sp.sparray, b_rows: np.ndarray) -> sp.csr_array:
    return sp.vstack([a, b], format="csr")[np.argsort(np.concatenate([a_rows, b_rows]))]
