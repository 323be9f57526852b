"""The DP-RD chain on other differentiable layers, each given the sparse bus-angle form."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch

from lapso_torch.solvers.tensors import sparse_tensor


class PeerChain:
    """The realized cost of each sample, from a function that turns matrices into a layer (q, b) -> x."""

    def __init__(self, make_layer, reference, device):
        self._reference = reference
        self._stages = [_Stage(make_layer, m, device) for m in (reference.dispatch, reference.redispatch)]
        self._c1, self._c2 = (torch.tensor(reference.units[name], device=device) for name in ("c1", "c2"))
        self._capacity = torch.tensor(reference.grid.renewables.capacity, device=device)

    def __call__(self, forecast, y):
        batch, hours, units = len(forecast), self._reference.hours, len(self._c1)
        dispatch, redispatch = self._stages
        forecast = forecast.clamp(torch.zeros_like(self._capacity), self._capacity)
        pg = dispatch.solve(forecast.flatten(1), y.load.flatten(1))[0][:, : hours * units].reshape(-1, units)
        # Redispatch's hours are independent, so they go into the batch.
        x, q = redispatch.solve(y.renewable.reshape(len(pg), -1), y.load.reshape(len(pg), -1), pg)
        hourly = pg @ self._c1 + pg.square() @ self._c2 + (x * (q + _apply(redispatch.P, x) / 2)).sum(1)
        return hourly.view(batch, hours).sum(1)


class _Stage:
    def __init__(self, make_layer, matrices, device):
        self._layer, matrices = make_layer(matrices, device)
        self.P, self._Q, self._B = (sparse_tensor(m, device) for m in (matrices.P, matrices.Q, matrices.B))
        self._priced_by_inputs = matrices.Q[:, :-1].nnz > 0

    def solve(self, *inputs):
        t = torch.cat([*inputs, inputs[0].new_ones(len(inputs[0]), 1)], 1)
        q = _apply(self._Q, t if self._priced_by_inputs else t.detach())
        return self._layer(q, _apply(self._B, t)), q


def _apply(matrix, rows):
    return (matrix @ rows.T).T.contiguous()


def moreau_layer(matrices, device, direct_cones=False):
    import moreau
    from moreau.torch import Solver

    m = matrices if direct_cones else matrices.with_signs_as_rows()
    P, A = m.P.sorted_indices(), m.A.sorted_indices()
    cones = moreau.Cones(
        num_zero_cones=m.equalities,
        num_nonneg_cones=A.shape[0] - m.equalities,
        dir_cones=[moreau.DirectConeSpec(kind="nonneg", indices=m.signed.tolist())] if direct_cones else [],
    )
    patterns = [torch.tensor(a, dtype=torch.int64) for a in (P.indptr, P.indices, A.indptr, A.indices)]
    values, solvers = [torch.tensor(a.data, device=device) for a in (P, A)], {}

    def layer(q, b):
        if len(b) not in solvers:
            settings = moreau.Settings(solver="ipm", device=device.type, batch_size=len(b), enable_grad=True)
            solvers[len(b)] = Solver(A.shape[1], A.shape[0], *patterns, cones, settings)
        return solvers[len(b)].solve(*values, q, b).x

    return layer, m


def cvxpylayers_layer(matrices, device):
    from cvxpylayers.torch import CvxpyLayer

    m, k = matrices.with_signs_as_rows(), matrices.equalities
    x, q, b = cp.Variable(m.A.shape[1]), cp.Parameter(m.A.shape[1]), cp.Parameter(m.A.shape[0])
    cost = q @ x
    if m.P.nnz:
        # The Hessian is 2·c2 on pg, or on up - down, so its rows with a nonzero diagonal give its root.
        leading = np.flatnonzero((m.P.diagonal() > 0) & (np.diff(sp.tril(m.P, -1, format="csr").indptr) == 0))
        cost += cp.sum_squares(sp.diags_array(m.P.diagonal()[leading] ** -0.5) @ m.P[leading] @ x) / 2
    problem = cp.Problem(cp.Minimize(cost), [m.A[:k] @ x == b[:k], m.A[k:] @ x <= b[k:]])
    solve = CvxpyLayer(problem, parameters=[q, b], variables=[x])
    return lambda q, b: solve(q, b, solver_args={"solve_method": "Clarabel"})[0], m


def qpth_layer(matrices, device):
    from qpth.qp import QPFunction

    m, k = matrices.with_signs_as_rows(), matrices.equalities
    P = torch.tensor(m.P.toarray() + 1e-6 * np.eye(m.P.shape[0]), device=device)  # it needs a definite one
    A = torch.tensor(m.A.toarray(), device=device)
    solve = QPFunction(verbose=-1, check_Q_spd=False)
    return lambda q, b: solve(P, q, A[k:], b[:, k:], A[:k], b[:, :k]), m
