"""What all samples of a problem share, worked out once on the host."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsqr

from lapso_torch.errors import InputError
from lapso_torch.program.form import StandardForm
from lapso_torch.program.presolve import Limits, Presolved
from lapso_torch.solvers.interior.blocks import lay_out

_MOST_BYTES = 2**32  # for one sample with all of its rows
RANK_TOLERANCE = 1e-13  # eigenvalues below this share of the largest are rounding


class TooLarge(InputError):
    """A problem whose dense blocks would not fit in memory."""


class Structure:
    """The presolved problem with a diagonal Hessian, its rows in blocks and its limits in layers.

    The Hessian is split into diag(curvature) + FᵀF. The rows of F join the matrix as penalty rows, which cost
    half their squared value.

    Attributes:
        tape: the linear maps to and from this problem, whose vectors begin at `slots`. See `presolve`.
        n: the number of variables. If presolve leaves none, one that does nothing takes their place.
        penalties: flags for the targets that are penalty rows.
        tie_direction: for each target, how it moves for one more unit of every equality.
        target: for each limit, its target.
        layer: for each limit, its layer.
    """

    def __init__(self, form: StandardForm, presolved: Presolved) -> None:
        self.form, self.tape, self.slots = form, presolved.tape, presolved.slots
        self.cost_scale, self.quadratic = presolved.cost_scale, bool(presolved.hessian.nnz)
        curvature, factor = _split(presolved.hessian)
        self._arrange(presolved.matrix, factor, presolved.limits, presolved.tie_direction)
        self.curvature = np.pad(curvature, (0, self.n - len(curvature)))

    def bytes_per_sample(self, height: int | None = None, layers: int = 2) -> int:
        """The working memory of a sample with `height` rows of each block, or with all of them."""
        height = height or self.layout.rows.shape[1]
        targets = self.n + len(self.layout.rows) * height
        return self.layout.bytes_per_sample(height) + 8 * 30 * layers * targets

    def _arrange(self, matrix: sp.csr_array, factor: sp.csr_array, limits: Limits, rise: np.ndarray) -> None:
        rows, self.variables = matrix.shape
        self.n, self.limits = max(self.variables, 1), limits
        self.matrix = sp.vstack([matrix, factor], format="csr")
        self.matrix.resize(self.matrix.shape[0], self.n)
        self.layout = lay_out(self.matrix)

        order = self.layout.rows.ravel()
        self.penalties = np.concatenate([np.zeros(self.n, dtype=bool), order >= rows])
        self.row_places = np.argsort(order)[(order < 0).sum() :]  # of the rows of `matrix`, in the blocks
        place = np.concatenate([np.arange(self.variables), self.n + self.row_places])
        self.tie_direction = np.zeros(len(self.penalties))
        self.tie_direction[self.n + self.row_places[:rows]] = _attainable(matrix, rise)
        self.target = place[limits.target]
        self.layer = 2 * _rank_among_equals(2 * self.target + (limits.side < 0)) + (limits.side < 0)
        self.layers = 2 * (int(self.layer.max(initial=0)) // 2 + 1)
        check_size(self.bytes_per_sample(layers=self.layers))


def check_size(needed: int) -> None:
    """Raise `TooLarge` if one sample would need too many bytes."""
    if needed > _MOST_BYTES:
        raise TooLarge(
            f"The dense blocks of this problem could take {needed / 2**30:.1f} GiB for each sample, and the "
            f"interior-point method allows {_MOST_BYTES / 2**30:.0f}. Shorten the horizon, or use "
            'backend="highs" without smoothing, whose memory follows the nonzeros.'
        )


def coupled_variables(hessian: sp.csr_array) -> list[np.ndarray]:
    """The groups of several variables that `hessian` couples."""
    labels = connected_components(sp.csr_matrix(hessian), directed=False)[1]
    groups = [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)]
    check_size(8 * 5 * max(map(len, groups), default=0) ** 2)
    return groups


def _split(hessian: sp.csr_array) -> tuple[np.ndarray, sp.csr_array]:
    """The curvature and F. Scaled to a unit diagonal, a group keeps its least eigenvalue on the diagonal."""
    n = hessian.shape[0]
    curvature, factors = hessian.diagonal().clip(0), [sp.csr_array((0, n))]
    for group in coupled_variables(hessian):
        unit = np.sqrt(np.where(curvature[group] > 0, curvature[group], 1.0))
        values, vectors = np.linalg.eigh(hessian[group][:, group].toarray() / np.outer(unit, unit))
        least = values[0] if values[0] > RANK_TOLERANCE * values[-1] else 0.0
        kept = values - least > RANK_TOLERANCE * values[-1]
        curvature[group] *= least
        factor = np.sqrt(values[kept] - least)[:, None] * vectors.T[kept] * unit
        factors.append(sp.csr_array(factor) @ sp.eye_array(n, format="csr")[group])
    return curvature, sp.vstack(factors, format="csr")


def _attainable(matrix: sp.csr_array, rise: np.ndarray) -> np.ndarray:
    """The nearest change of the equalities to `rise` that dependent ones can all follow."""
    rise = rise.copy()
    if rise.any():
        equalities = matrix[rise != 0]
        rise[rise != 0] = equalities @ lsqr(equalities, rise[rise != 0], atol=1e-12, btol=1e-12)[0]
    return rise


def _rank_among_equals(keys: np.ndarray) -> np.ndarray:
    order = np.argsort(keys, kind="stable")
    rank = np.empty(len(keys), dtype=int)
    rank[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return rank
