"""Which of several limits that coincide gets the multiplier, and with it the gradient.

Presolve settles this for the back ends that use it. The others follow the same rule here.
"""

import numpy as np
import scipy.sparse as sp

from lapso_torch.program.parallel import merge_parallel_rows

_SAME_LEVEL = 1e-13
_NO_PRICE = 1e-9  # of the multipliers that cancel


class CoincidingLimits:
    """For the rows  matrix·x ≤ rhs,  of which the first `equalities` hold with equality.

    Limits that meet always bind, unless the binding rows are a `simplex` basis, which has room for no more.
    """

    def __init__(self, matrix: sp.csr_array, equalities: int, simplex: bool = False) -> None:
        self._simplex = simplex
        _, target, factor = merge_parallel_rows(matrix)
        self._rows = np.flatnonzero(factor)
        self._target, self._factor, self._equalities = target[self._rows], factor[self._rows], equalities

    def resolve(
        self, rhs: np.ndarray, dual: np.ndarray, binding: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`dual` and `binding`, with one binding row left of each set that pins a quantity at one level.

        That is an equality if there is one, and else the first limit on the side that the net multiplier
        presses against: the lower side if it is zero.
        """
        rows, factor = self._rows, self._factor
        if not len(rows):
            return dual, binding
        level = rhs[rows] / factor
        order = np.lexsort((level, self._target))
        apart = np.diff(level[order]) > _SAME_LEVEL * np.abs(level[order][1:])
        group = np.empty(len(rows), dtype=int)
        group[order] = np.append(0, np.cumsum(apart | (np.diff(self._target[order]) != 0)))

        force = factor * dual[rows] * binding[rows]
        net, total = np.bincount(group, force), np.bincount(group, np.abs(force))
        side = np.where(net > _NO_PRICE * total, 1.0, -1.0)
        count = np.bincount(group)
        meeting = (np.abs(np.bincount(group, np.sign(factor))) < count) & (not self._simplex)
        shared = (count > 1) & (meeting | (np.bincount(group, binding[rows]) > 0))
        equality = rows < self._equalities
        eligible = np.flatnonzero(shared[group] & (equality | (factor * side[group] > 0)))
        settled, first = np.unique(group[eligible], return_index=True)
        chosen, others = eligible[first], rows[np.isin(group, settled)]

        dual, binding = dual.copy(), binding.copy()
        dual[others], binding[others] = 0.0, False
        share = net[settled] / factor[chosen]
        dual[rows[chosen]], binding[rows[chosen]] = np.where(equality[chosen], share, share.clip(0)), True
        return dual, binding
