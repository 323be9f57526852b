"""Limits on every pair of two sets of values, such as each branch's flow after each outage.

There are too many to write out, so a problem states only the two sets. Solvers then generate the few pairs
that a sample violates.
"""

from dataclasses import dataclass
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from lapso_torch.errors import InputError

_CHUNK = 256


class PairedLimits(cp.Constraint):
    """A constraint on every pair of two sets of values.

    For every l and k, and in each hour if the expressions have an axis of hours:

        upper[l] + factors[l, k]·shifting[k] ≤ 0   and   lower[l] - factors[l, k]·shifting[k] ≤ 0.

    `typical` is the size of each shifting value, and affects only speed. `refusal` is the message for
    whatever needs the rows written out. The dual is shaped (2, ..., l), and summed over k.
    """

    def __init__(
        self, values: list[cp.Expression], factors: np.ndarray, typical: np.ndarray, refusal: str
    ) -> None:
        super().__init__(values)  # upper, lower and shifting
        self.factors, self.typical, self.refusal = factors, typical, refusal

    def get_data(self) -> Any:
        return [self.factors, self.typical, self.refusal]

    def name(self) -> str:
        return f"PairedLimits{self.factors.shape}"

    def is_dcp(self, dpp: bool = False) -> NoReturn:
        """Refuse, as cvxpy asks this before a solve, which would have to do without these limits."""
        raise InputError(self.refusal)

    def is_dgp(self, dpp: bool = False) -> bool:
        return False

    @property
    def residual(self) -> NoReturn:
        raise InputError(self.refusal)


@dataclass(frozen=True, eq=False)
class Pairs:
    """`PairedLimits` in a standard form, whose rows from `first` on are its upper, lower and shifting values.

    Those *carrier* rows are no constraints. A pair is a sum of two of them, so its multiplier is passed on to
    both, and stationarity and the objective's slope read as they do in any other form.
    """

    first: int
    hours: int
    factors: np.ndarray
    typical: np.ndarray

    @property
    def n_limited(self) -> int:
        """The upper and lower rows together."""
        return 2 * self.hours * len(self.factors)

    def worst(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the carriers' values, each upper and lower row's worst k, and the value of that pair."""
        limited = values[: self.n_limited].reshape(2, self.hours, -1)
        partner, worst = np.zeros(limited.shape, dtype=int), limited.copy()
        for hour, shifting in enumerate(values[self.n_limited :].reshape(self.hours, -1)):
            for start in range(0, len(self.factors), _CHUNK):
                span = slice(start, start + _CHUNK)
                shifts = self.factors[span] * shifting
                partner[:, hour, span] = shifts.argmax(1), shifts.argmin(1)
                worst[:, hour, span] += shifts.max(1), -shifts.min(1)
        return partner.ravel(), worst.ravel()

    def sums(self, limited: np.ndarray, partner: np.ndarray) -> sp.csr_array:
        """(pairs, rows of the form): each of these pairs as a sum of two carriers."""
        lines, outages = self.factors.shape
        side, hour, line = np.unravel_index(limited, (2, self.hours, lines))
        weights = np.concatenate([np.ones(len(line)), (1 - 2 * side) * self.factors[line, partner]])
        columns = self.first + np.concatenate([limited, self.n_limited + hour * outages + partner])
        shape = len(line), self.first + self.n_limited + self.hours * outages
        return sp.csr_array((weights, (np.tile(np.arange(len(line)), 2), columns)), shape)
