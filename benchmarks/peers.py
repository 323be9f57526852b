"""The DP-RD chain on other differentiable layers.

Each class is one stage for a batch of t = (inputs, 1). Dispatch needs its `solution`, and redispatch only its
`value`, whose gradient is read off the multipliers wherever the package gives them.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch

from lapso_torch.solvers.tensors import sparse_tensor
from tests.reference import Matrices


class PeerChain:
    """The realized cost of each sample, from a function that turns matrices into a stage."""

    def __init__(self, make_stage, reference, device, ptdf=False):
        self._reference, stated = reference, (reference.dispatch, reference.redispatch)
        if ptdf:
            angles = len(reference.grid.buses) - 1
            stated = without_angles(stated[0], reference.hours * angles), without_angles(stated[1], angles)
        self._dispatch, self._redispatch = (make_stage(matrices, device) for matrices in stated)
        self._c1, self._c2 = (torch.tensor(reference.units[name], device=device) for name in ("c1", "c2"))
        self._capacity = torch.tensor(reference.grid.renewables.capacity, device=device)

    def __call__(self, forecast, y):
        batch, hours, units = len(forecast), self._reference.hours, len(self._c1)
        forecast = forecast.clamp(torch.zeros_like(self._capacity), self._capacity)
        plan = self._dispatch.solution(_with_one(forecast.flatten(1), y.load.flatten(1)))
        pg = plan[:, : hours * units].reshape(-1, units)
        # Redispatch's hours are independent, so they go into the batch.
        t = _with_one(y.renewable.reshape(len(pg), -1), y.load.reshape(len(pg), -1), pg)
        hourly = pg @ self._c1 + pg.square() @ self._c2 + self._redispatch.value(t)
        return hourly.view(batch, hours).sum(1)


def without_angles(m, angles):
    """The PTDF form. The angles are the last variables, and each hour keeps the sum of its balances."""
    n, k, hours = m.A.shape[1] - angles, m.equalities, m.equalities - angles
    rows = sp.hstack([m.A, m.B]).toarray()
    defining = np.flatnonzero(np.arange(k) % (k // hours))
    block = rows[np.ix_(defining, np.arange(n, n + angles))]
    others = np.delete(rows, defining, axis=0)
    others -= others[:, n : n + angles] @ np.linalg.solve(block, rows[defining])
    others[np.abs(others) < 1e-11] = 0
    A, B = sp.csr_array(others[:, :n]), sp.csr_array(others[:, n + angles :])
    return Matrices(m.P[:n, :n], m.Q[:n], A, B, hours, m.signed)


def _with_one(*inputs):
    return torch.cat([*inputs, inputs[0].new_ones(len(inputs[0]), 1)], 1)


def _apply(matrix, rows):
    return (matrix @ rows.T).T.contiguous()


class _Stage:
    """A subclass gives `_solve`, from the costs q and right-hand sides b to x."""

    def __init__(self, m, device):
        self._P, self._Q, self._B = (sparse_tensor(part, device) for part in (m.P, m.Q, m.B))
        self._priced_by_inputs = m.Q[:, :-1].nnz > 0

    def solution(self, t):
        return self._solve(*self._data(t))

    def value(self, t):
        q, b = self._data(t)
        return self._objective(self._solve(q, b), q)

    def _data(self, t):
        return _apply(self._Q, t if self._priced_by_inputs else t.detach()), _apply(self._B, t)

    def _objective(self, x, q):
        return (x * (q + _apply(self._P, x) / 2)).sum(1)


class Moreau(_Stage):
    """Its active-set solver needs a definite Hessian, so it gets `ridge`·I more."""

    def __init__(self, matrices, device, direct_cones=False, ridge=0.0):
        import moreau

        m = matrices if direct_cones else matrices.with_signs_as_rows()
        super().__init__(m, device)
        P = sp.csr_array(m.P + ridge * sp.eye_array(m.P.shape[0])) if ridge else m.P
        P, A = P.sorted_indices(), m.A.sorted_indices()
        signs = [moreau.DirectConeSpec(kind="nonneg", indices=m.signed.tolist())] if direct_cones else []
        cones = moreau.Cones(
            num_zero_cones=m.equalities, num_nonneg_cones=A.shape[0] - m.equalities, dir_cones=signs
        )
        patterns = [torch.tensor(a, dtype=torch.int64) for a in (P.indptr, P.indices, A.indptr, A.indices)]
        self._shape, self._solvers = (A.shape[1], A.shape[0], *patterns, cones), {}
        self._values = [torch.tensor(a.data, device=device) for a in (P, A)]
        self._settings = {"solver": "active_set" if ridge else "ipm", "device": device.type}

    def value(self, t):
        q, b = self._data(t)
        with torch.no_grad():
            result = self._run(q.detach(), b.detach(), differentiable=False)
        return self._objective(result.x, q) + (result.z * (b.detach() - b)).sum(1)

    def _solve(self, q, b):
        return self._run(q, b, differentiable=True).x

    def _run(self, q, b, differentiable):
        import moreau.torch

        if len(b) not in self._solvers:
            settings = moreau.Settings(batch_size=len(b), enable_grad=differentiable, **self._settings)
            self._solvers[len(b)] = moreau.torch.Solver(*self._shape, settings)
        return self._solvers[len(b)].solve(*self._values, q, b)


def _problem(m, x, q, b, as_squares=True):
    cost, k = q @ x, m.equalities
    if m.P.nnz and not as_squares:  # DiffAPQP refuses the variables that cvxpy adds for squares
        cost += cp.quad_form(x, sp.csc_array(m.P), assume_PSD=True) / 2
    elif m.P.nnz:
        # The Hessian is 2·c2 on pg, or on up - down, so its rows with a nonzero diagonal give its root.
        leading = np.flatnonzero((m.P.diagonal() > 0) & (np.diff(sp.tril(m.P, -1, format="csr").indptr) == 0))
        cost += cp.sum_squares(sp.diags_array(m.P.diagonal()[leading] ** -0.5) @ m.P[leading] @ x) / 2
    return cp.Problem(cp.Minimize(cost), [m.A[:k] @ x == b[:k], m.A[k:] @ x <= b[k:]])


class Cvxpylayers(_Stage):
    def __init__(self, matrices, device):
        from cvxpylayers.torch import CvxpyLayer

        m = matrices.with_signs_as_rows()
        super().__init__(m, device)
        x, q, b = cp.Variable(m.A.shape[1]), cp.Parameter(m.A.shape[1]), cp.Parameter(m.A.shape[0])
        self._layer = CvxpyLayer(_problem(m, x, q, b), parameters=[q, b], variables=[x])

    def _solve(self, q, b):
        return self._layer(q, b, solver_args={"solve_method": "Clarabel"})[0]


class DiffAPQP:
    """Its solution-map layer with the reduced KKT system, and its value-function layer."""

    def __init__(self, matrices, device, solver="CLARABEL"):
        import diffapqp

        m, self._solver = matrices.with_signs_as_rows(), solver
        x, t = cp.Variable(m.A.shape[1], name="x"), cp.Parameter(m.B.shape[1] - 1, name="t")
        q, b = (part[:, :-1] @ t + part[:, [-1]].toarray()[:, 0] for part in (m.Q, m.B))
        q = q if m.Q[:, :-1].nnz else m.Q[:, [-1]].toarray()[:, 0]
        kinds = diffapqp.SolMapLayer, diffapqp.ValueFuncLayer
        self._solution, self._value = (kind(_problem(m, x, q, b, False), max_n_cores=1) for kind in kinds)

    def solution(self, t):
        return self._solution({"t": t[:, :-1]}, solver=self._solver, reduced_kkt=True)[0]["x"]

    def value(self, t):
        return self._value({"t": t[:, :-1]}, solver=self._solver)[0]


class Qpth(_Stage):
    def __init__(self, matrices, device):
        from qpth.qp import QPFunction

        m, self._equalities = matrices.with_signs_as_rows(), matrices.equalities
        super().__init__(m, device)
        self._definite = torch.tensor(m.P.toarray() + 1e-6 * np.eye(m.P.shape[0]), device=device)
        self._A = torch.tensor(m.A.toarray(), device=device)
        self._function = QPFunction(verbose=-1, check_Q_spd=False)

    def _solve(self, q, b):
        k, A = self._equalities, self._A
        return self._function(self._definite, q, A[k:], b[:, k:], A[:k], b[:, :k])
