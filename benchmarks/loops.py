"""What an expert might write in place of a layer: a warm-started LP solver, with a NumPy backward.

The LP is the PTDF form, as  lower ≤ (x, A·x) ≤ upper. Each sample changes only the bounds, and starts from
the basis of the one before. Nothing is checked. The classes are stages for `peers.PeerChain`.
"""

import highspy
import numpy as np
import scipy.sparse as sp
import torch

from lapso_torch.program.parallel import merge_parallel_rows


class _Loop:
    """A subclass gives `_solve`, from bounds to x and the duals, which are positive at a lower bound."""

    def __init__(self, matrices):
        m = matrices.with_signs_as_rows()
        rows, target, factor = merge_parallel_rows(m.A)
        self._A, self._cost = rows.toarray(), m.Q[:, [-1]].toarray()[:, 0]
        self._count, used = sum(rows.shape), np.flatnonzero(factor)
        limits = m.B.toarray() / np.where(factor, factor, 1)[:, None]
        # Each side of each index has at most a few limits, affine in t. Layer k holds the k-th.
        self._layers = []
        for sign in (-1, 1):
            layers, depth = [], np.zeros(self._count, dtype=int)
            for i in used[(sign * factor[used] > 0) | (used < m.equalities)]:
                if depth[target[i]] == len(layers):
                    layers.append(np.zeros((self._count, limits.shape[1])))
                    layers[-1][:, -1] = sign * 1e30
                layers[depth[target[i]]][target[i]] = limits[i]
                depth[target[i]] += 1
            self._layers.append(np.array(layers))
        self._equalities = target[: m.equalities]

    def solution(self, t):
        return _Differentiated.apply(self, t, False)

    def value(self, t):
        return _Differentiated.apply(self, t, True)

    def forward(self, t):
        below, above = (t @ layers.transpose(0, 2, 1) for layers in self._layers)
        lower, upper = below.max(0), above.min(0)
        x, dual = self._solve(lower, np.maximum(lower, upper))  # rounding in the plan may cross them
        # The limits that hold with a multiplier. Of equal ones, the first.
        tight = [
            (limits == bound) & side
            for limits, bound, side in ((below, lower, dual > 0), (above, upper, dual < 0))
        ]
        for flags in tight:
            for k in range(1, len(flags)):
                flags[k] &= ~flags[:k].any(0)
        return x, x @ self._cost, dual, tight

    def through_basis(self, dual, grad_x):
        """The gradient with respect to the bounds: one batched solve with each sample's binding rows."""
        n = len(self._cost)
        binds, free = dual[:, n:] != 0, dual[:, :n] == 0
        order = np.argsort(~binds, axis=1, kind="stable")[:, : binds.sum(1).max()]
        rows = self._A[order] * np.take_along_axis(binds, order, 1)[:, :, None]
        basis = rows * free[:, None]
        normal = basis @ basis.transpose(0, 2, 1) + 1e-12 * np.eye(order.shape[1])
        weights = np.linalg.solve(normal, basis @ grad_x[:, :, None])
        gradient = np.zeros_like(dual)
        gradient[:, :n] = grad_x - (rows.transpose(0, 2, 1) @ weights)[:, :, 0]
        np.put_along_axis(gradient[:, n:], order, weights[:, :, 0], 1)
        return gradient

    def through_bounds(self, tight, gradient):
        return sum(
            ((flags * gradient) @ layers).sum(0) for flags, layers in zip(tight, self._layers, strict=True)
        )


class _Differentiated(torch.autograd.Function):
    @staticmethod
    def forward(ctx, loop, t, only_value):
        x, value, ctx.dual, ctx.tight = loop.forward(t.detach().numpy())
        ctx.loop, ctx.only_value = loop, only_value
        return torch.from_numpy(value if only_value else x)

    @staticmethod
    def backward(ctx, grad):
        loop, grad = ctx.loop, grad.numpy()
        gradient = grad[:, None] * ctx.dual if ctx.only_value else loop.through_basis(ctx.dual, grad)
        return None, torch.from_numpy(loop.through_bounds(ctx.tight, gradient)), None


class DaqpLoop(_Loop):
    """DAQP solves an LP by proximal steps. With `ridge`·I as the Hessian it needs only one."""

    def __init__(self, matrices, device, ridge=0.0):
        import daqp

        super().__init__(matrices)
        self._model, self._ready = daqp.Model(), False
        self._hessian = ridge * np.eye(len(self._cost))

    def _solve(self, lower, upper):
        model, x, dual = self._model, np.empty((len(lower), len(self._cost))), np.empty(lower.shape)
        if not self._ready:
            sense = np.zeros(self._count, dtype=np.intc)
            sense[self._equalities] = 5
            model.setup(self._hessian, self._cost, self._A, upper[0], lower[0], sense)
            self._ready = True
        for i in range(len(lower)):
            model.update(bupper=upper[i], blower=lower[i])
            x[i], _, _, info = model.solve()
            dual[i] = info["lam"]
        return x, -dual


class HighsLoop(_Loop):
    def __init__(self, matrices, device):
        super().__init__(matrices)
        (m, n), rows, self._highs = self._A.shape, sp.csr_array(self._A), highspy.Highs()
        for name, value in {"output_flag": False, "presolve": "off", "solver": "simplex"}.items():
            self._highs.setOptionValue(name, value)
        self._columns, self._rows = np.arange(n, dtype=np.int32), np.arange(m, dtype=np.int32)
        self._highs.addVars(n, np.zeros(n), np.zeros(n))
        self._highs.changeColsCost(n, self._columns, self._cost)
        self._highs.addRows(m, np.zeros(m), np.zeros(m), rows.nnz, rows.indptr[:-1], rows.indices, rows.data)

    def _solve(self, lower, upper):
        highs, (m, n) = self._highs, self._A.shape
        x, dual = np.empty((len(lower), n)), np.empty(lower.shape)
        for i in range(len(lower)):
            highs.changeColsBounds(n, self._columns, lower[i, :n], upper[i, :n])
            highs.changeRowsBounds(m, self._rows, lower[i, n:], upper[i, n:])
            highs.run()
            solution = highs.getSolution()
            x[i], dual[i, :n], dual[i, n:] = solution.col_value, solution.col_dual, solution.row_dual
        return x, dual
