"""A follower's multipliers as variables of the leader, in the user's units and cvxpy's signs."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from lapso_torch.exact.kkt.bounds import KktBounds
from lapso_torch.exact.kkt.follower import Follower
from lapso_torch.exact.kkt.propagation import ZERO
from lapso_torch.exact.kkt.system import KktSystem
from lapso_torch.exact.kkt.units import FollowerUnits
from lapso_torch.exact.milp.units import link, with_unit
from lapso_torch.program.form import StandardForm


class Duals:
    """Variables for all multipliers, which stay the same when an encoding is rebuilt with larger bounds.

    Args:
        form: The follower in the user's units.
        scaled: The follower in the units that it is encoded in.
        units: The ratios of the two.
        bounds: Bounds on the scaled follower that no growth widens.
        fixed: (samples, parameters + 1): the fixed parameters, 0 for those that vary, and then 1.
    """

    def __init__(
        self,
        form: StandardForm,
        scaled: StandardForm,
        units: FollowerUnits,
        bounds: KktBounds,
        fixed: np.ndarray,
    ) -> None:
        self._form, self._units, self._fixed = form, units, fixed
        self.recovery = _dual_recovery(scaled, bounds.system)
        may_be_nonzero = np.maximum(-bounds.lower, bounds.upper) > ZERO
        self._may_bind = may_be_nonzero @ abs(self.recovery).T > 0
        self.values = with_unit(cp.Variable((len(fixed), form.n_rows)), units.multipliers)
        self._primal = with_unit(cp.Variable((len(fixed), form.n_variables)), units.variables)

    def links(self, follower: Follower) -> list[cp.Constraint]:
        """The constraints that tie these variables to an encoding's own."""
        parts = (
            (self.values, follower.unknowns @ self.recovery.T, self._units.multipliers),
            (self._primal, follower.primal, self._units.variables),
        )
        return [link(own, inner, np.broadcast_to(unit, own.shape)) for own, inner, unit in parts if own.size]

    def revenue(self) -> cp.Expression:
        """For each sample, θᵀ(costᵀx + rhsᵀz) over the parameters θ that vary.

        Multiplying stationarity by x, with complementarity, gives strong duality:

            xᵀ·hessian·x + (cost·t)ᵀx + (rhs·t)ᵀz = 0.

        So the products with the varying parameters equal minus the other terms, in which nothing is bilinear.
        """
        form, primal = self._form, self._primal
        others = cp.sum(cp.multiply(self._fixed @ form.cost.T, primal), axis=1)
        if form.n_rows:  # a huge limit that never binds must not become a huge coefficient
            others += cp.sum(cp.multiply(self._may_bind * (self._fixed @ form.rhs.T), self.values), axis=1)
        if form.hessian.nnz:
            curved = np.flatnonzero(form.hessian.diagonal())
            curvatures, directions = np.linalg.eigh(form.hessian[curved][:, curved].toarray())
            root = sp.csr_array(directions * np.sqrt(curvatures.clip(0)))
            others += cp.sum(cp.square(primal[:, curved] @ root), axis=1)
        return -others


def _dual_recovery(form: StandardForm, system: KktSystem) -> sp.csr_array:
    """The matrix that maps the system's unknowns to the multipliers z of the form's rows."""
    at, limits = system.columns, len(system.side)
    # An equality is two limits. Its multiplier is the first one's less the second's, which comes last.
    sign = np.where(np.arange(limits) < limits - system.equality.sum() // 2, 1.0, -1.0)
    places = system.source, at.multiplier.start + np.arange(limits)
    recovery = sp.csr_array((sign * system.multiplier_unit, places), (form.n_rows, at.count))
    rows, columns = system.eliminated
    if not len(rows):
        return recovery
    # The eliminated equalities' multipliers follow from stationarity in the variables that they define:
    #     matrix[rows, columns]ᵀ·z[rows] = −(hessian·x + cost·t + matrixᵀ·z[the other rows])[columns].
    unknowns = sp.eye_array(at.count, format="csr")
    gradient = form.hessian @ system.recovery @ unknowns[: at.x.stop] + form.cost @ unknowns[at.t]
    known = sp.csr_array(gradient + form.matrix.T @ recovery)[columns]
    solved = -splu(sp.csc_array(form.matrix[rows][:, columns].T)).solve(known.toarray())
    solved[np.abs(solved) < 1e-14 * np.abs(solved).max(0)] = 0
    return sp.csr_array(recovery + sp.eye_array(form.n_rows, format="csc")[:, rows] @ sp.csr_array(solved))
