"""What all samples of a problem share, worked out once on the host."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsqr

from lapso_torch.errors import InputError
from lapso_torch.program.form import StandardForm
from lapso_torch.program.presolve import Presolved
from lapso_torch.solvers.interior.staircase import lay_out

_MOST_BYTES = 2**32  # for one sample with all of its rows
_RANK = 1e-13  # eigenvalues below this share of the largest are rounding


class TooLarge(InputError):
    """A problem whose dense blocks would not fit in memory."""


class Structure:
    """The presolved problem with a diagonal Hessian, its rows in blocks and its limits in layers.

    The Hessian is split into diag(curvature) + FᵀF. The rows of F join the matrix as *springs*: rows
    that cost half their squared value.
    """

    def __init__(self, form: StandardForm, presolved: Presolved) -> None:
        self.form, self.presolved = form, presolved
        rows, variables = presolved.matrix.shape
        self.n = max(variables, 1)  # presolve may leave none, and then an idle one stands in
        curvature, springs = _split(presolved.hessian)
        self.curvature = np.pad(curvature, (0, self.n - variables))
        self.matrix = sp.vstack([presolved.matrix, springs], format="csr")
        self.matrix.resize(self.matrix.shape[0], self.n)
        self.layout = lay_out(self.matrix)

        order = self.layout.rows.ravel()
        self.springs = np.concatenate([np.zeros(self.n, dtype=bool), order >= rows])
        place = np.concatenate([np.arange(variables), self.n + np.argsort(order)[(order < 0).sum() :]])
        self.lean = np.zeros(len(self.springs))
        self.lean[place[variables : variables + rows]] = _consistent_lean(presolved)
        limits = presolved.limits
        self.target = place[limits.target]
        self.layer = 2 * _rank_among_equals(2 * self.target + (limits.side < 0)) + (limits.side < 0)
        self.layers = 2 * (int(self.layer.max(initial=0)) // 2 + 1)
        check_size(self.bytes_per_sample(self.layout.rows.shape[1], self.layers))

    def bytes_per_sample(self, height: int, layers: int = 2) -> int:
        """The working memory of a sample with `height` rows of each block."""
        targets = self.n + len(self.layout.rows) * height
        return self.layout.bytes_per_sample(height) + 8 * 30 * layers * targets


def check_size(needed: int) -> None:
    if needed > _MOST_BYTES:
        raise TooLarge(
            f"The dense blocks of this problem could take {needed / 2**30:.1f} GiB for each sample, and the "
            f"interior-point method allows {_MOST_BYTES / 2**30:.0f}. Shorten the horizon, or use "
            'backend="highs" without smoothing, whose memory follows the nonzeros.'
        )


def _split(hessian: sp.csr_array) -> tuple[np.ndarray, sp.csr_array]:
    n = hessian.shape[0]
    curvature, springs = hessian.diagonal().clip(0), [sp.csr_array((0, n))]
    group = connected_components(sp.csr_matrix(hessian), directed=False)[1]
    for label in np.flatnonzero(np.bincount(group) > 1):
        members = np.flatnonzero(group == label)
        check_size(8 * 5 * len(members) ** 2)
        unit = np.sqrt(np.where(curvature[members] > 0, curvature[members], 1.0))
        values, vectors = np.linalg.eigh(hessian[members][:, members].toarray() / np.outer(unit, unit))
        least = values[0] if values[0] > _RANK * values[-1] else 0.0
        kept = values - least > _RANK * values[-1]
        curvature[members] *= least
        factor = np.sqrt(values[kept] - least)[:, None] * vectors.T[kept] * unit
        springs.append(sp.csr_array(factor) @ sp.eye_array(n, format="csr")[members])
    return curvature, sp.vstack(springs, format="csr")


def _consistent_lean(presolved: Presolved) -> np.ndarray:
    """The way the equalities move for one more unit of each, as far as dependent ones can all follow."""
    lean = presolved.leans.copy()
    if lean.any():
        equalities = presolved.matrix[lean != 0]
        lean[lean != 0] = equalities @ lsqr(equalities, lean[lean != 0], atol=1e-12, btol=1e-12)[0]
    return lean


def _rank_among_equals(keys: np.ndarray) -> np.ndarray:
    order = np.argsort(keys, kind="stable")
    rank = np.empty(len(keys), dtype=int)
    rank[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return rank
