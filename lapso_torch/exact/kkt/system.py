"""The KKT conditions of a standard form, as one sparse linear system and a list of complementary pairs."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
import scipy.sparse as sp

from lapso_torch.program.elimination import eliminate, product_without_rounding
from lapso_torch.program.form import StandardForm
from lapso_torch.program.parallel import merge_parallel_rows
from lapso_torch.program.scaling import power_of_two, scaled


@dataclass(frozen=True)
class Columns:
    """Where each part lies among the system's unknowns."""

    t: slice  # the parameters, then the constant 1
    x: slice  # the variables that elimination keeps
    activity: slice  # rows·x
    net: slice  # y: for each target, its upper limits' multipliers less its lower limits'
    slack: slice  # one a limit
    multiplier: slice

    @property
    def count(self) -> int:
        return self.multiplier.stop


@dataclass(frozen=True, eq=False)
class KktSystem:
    """minimize ½ xᵀ·hessian·x + (cost·t)ᵀx, with limits on its *targets*: the entries of x, then of rows·x.

    Limit l reads  side[l]·(target − level[l]·t) ≤ 0.  An equality is two limits. With each slack and
    multiplier at least 0, and one of the two 0 for every limit, the KKT conditions are `matrix`·unknowns = 0.
    """

    hessian: sp.csr_array
    cost: sp.csr_array
    rows: sp.csr_array
    target: np.ndarray
    side: np.ndarray  # +1 for an upper limit, −1 for a lower one
    level: sp.csr_array
    equality: np.ndarray  # which limits come from equalities
    source: np.ndarray  # the standard form's row behind each limit ...
    slack_unit: np.ndarray  # ... whose slack and multiplier are the limit's times these
    multiplier_unit: np.ndarray
    recovery: sp.csr_array  # the standard form's variables from (t, x)
    eliminated: tuple[np.ndarray, np.ndarray]  # the form's equalities and the variables that they define
    all_duals: bool = False  # whether bounds must admit all optimal multipliers, and not just one vector

    @cached_property
    def columns(self) -> Columns:
        (k, n), limits = self.rows.shape, len(self.side)
        ends = accumulate((0, self.cost.shape[1], n, k, n + k, limits, limits))
        return Columns(*(slice(*pair) for pair in pairwise(ends)))

    @property
    def couplings(self) -> np.ndarray:
        """The columns of the rows' net multipliers. Once these are bounded, all the others follow."""
        return np.arange(self.columns.net.start + self.rows.shape[1], self.columns.net.stop)

    @cached_property
    def opposed(self) -> np.ndarray:
        """(2, pairs): an upper and a lower limit on one target, which may not both have a multiplier.

        Where both bind, adding the same amount to both multipliers changes nothing, so they have no bound.
        That only matters if the leader sees the multipliers, and otherwise there are no pairs.
        """
        limits = np.flatnonzero(np.full(len(self.side), self.all_duals))
        upper, lower = limits[self.side[limits] > 0], limits[self.side[limits] < 0]
        same_target = self.target[upper, None] == self.target[lower]
        first, second = np.nonzero(same_target & (self.source[upper, None] != self.source[lower]))
        return np.stack([upper[first], lower[second]])

    @cached_property
    def matrix(self) -> sp.csr_array:
        k, n = self.rows.shape
        limits = len(self.side)
        signed = sp.csr_array((self.side, (np.arange(limits), self.target)), (limits, n + k))
        none = sp.csr_array
        targets = sp.vstack([sp.eye_array(n), self.rows], format="csr")
        blocks = [
            # activity = rows·x
            [None, sp.hstack([self.rows, -sp.eye_array(k)]), None, None, None],
            # slack = side·(level·t − target)
            [-sp.diags_array(self.side) @ self.level, signed, None, sp.eye_array(limits), None],
            # stationarity: cost·t + hessian·x + targetsᵀ·y = 0
            [self.cost, sp.hstack([self.hessian, none((n, k))]), targets.T, None, None],
            # y = Σ side·multiplier, over each target's limits
            [None, None, -sp.eye_array(n + k), None, signed.T],
        ]
        matrix = sp.block_array(blocks, format="csr")
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def primal_matrix(self) -> sp.csr_array:
        """The rows of `matrix` that say x is feasible."""
        return self.matrix[: self.rows.shape[0] + len(self.side)]

    def box(self, lowest: np.ndarray, highest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What is known of the unknowns from the parameters' ranges alone, each (samples, unknowns)."""
        at = self.columns
        lower = np.full((len(lowest), at.count), -np.inf)
        upper = -lower
        lower[:, at.t], upper[:, at.t] = with_one(lowest), with_one(highest)
        lower[:, at.slack.start :] = 0
        upper[:, at.slack][:, self.equality] = 0
        # A row without variables only restricts the parameters, and needs no multiplier.
        empty = np.flatnonzero(np.diff(self.rows.indptr) == 0) + self.rows.shape[1]
        upper[:, at.multiplier][:, np.isin(self.target, empty)] = 0
        return lower, upper


def with_one(theta: np.ndarray) -> np.ndarray:
    """Append a 1 to each row of `theta`, which gives t = (θ, 1)."""
    return np.hstack([theta, np.ones((len(theta), 1))])


def kkt_system(form: StandardForm, price: float | None = None, all_duals: bool = False) -> KktSystem:
    """Substitute the variables that equalities define, and make one target of all parallel rows.

    `price` is the unit of the multipliers, by default the median cost.
    """
    elimination = eliminate(form)
    basis, others = elimination.basis, form.matrix[elimination.other_rows]
    defined = np.zeros((form.n_variables, form.n_parameters + 1))
    if elimination.factors is not None:
        defined[elimination.columns] = elimination.factors.solve(form.rhs[elimination.rows].toarray())
    origin = sp.csr_array(defined)

    rows, target, factor = merge_parallel_rows(product_without_rounding(others, basis))
    if not factor.all():
        target[factor == 0], factor[factor == 0] = sum(rows.shape), 1.0
        rows = sp.vstack([rows, sp.csr_array((1, rows.shape[1]))], format="csr")
    room = _sum_without_rounding(form.rhs[elimination.other_rows], -others, origin)
    equalities = form.equalities - len(elimination.rows)
    limit = np.concatenate([np.arange(len(factor)), np.arange(equalities)])
    side = np.sign(factor[limit]) * np.where(np.arange(len(limit)) < len(factor), 1.0, -1.0)

    hessian = product_without_rounding(basis.T, form.hessian @ basis)
    cost = product_without_rounding(basis.T, _sum_without_rounding(form.cost, form.hessian, origin))
    sizes = np.abs(np.concatenate([cost.data, hessian.data]))
    price = price or (float(power_of_two(np.median(sizes))) if len(sizes) else 1.0)
    return KktSystem(
        hessian=hessian / price,
        cost=cost / price,
        rows=rows,
        target=target[limit],
        side=side,
        level=scaled(room[limit], 1 / factor[limit], np.ones(room.shape[1])),
        equality=limit < equalities,
        source=elimination.other_rows[limit],
        slack_unit=np.abs(factor[limit]),
        multiplier_unit=price / np.abs(factor[limit]),
        recovery=sp.hstack([origin, basis], format="csr"),
        eliminated=(elimination.rows, elimination.columns),
        all_duals=all_duals,
    )


def _sum_without_rounding(first: sp.sparray, left: sp.sparray, right: sp.sparray) -> sp.csr_array:
    """Compute first + left·right, without the entries that rounding leaves of a cancellation."""
    return product_without_rounding(
        sp.hstack([sp.eye_array(first.shape[0]), left], format="csr"), sp.vstack([first, right], format="csr")
    )
