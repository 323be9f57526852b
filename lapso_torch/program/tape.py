"""Straight-line linear programs: chains of sparse products and triangular solves as one matrix."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU

from lapso_torch.program.parallel import merge_parallel_rows

_SHORT_ROW = 8


class Tape:
    """A list of slots, each an input or a linear combination of earlier slots.

    An *expression* is a sparse matrix with a column for each slot, so expressions combine by ordinary
    matrix algebra. Running the slots in order evaluates the tape, and in reverse its transpose.
    """

    def __init__(self, capacity: int) -> None:
        self.size = 0
        self._capacity = capacity
        self._definitions: list[sp.csr_array] = []

    def inputs(self, count: int) -> sp.csr_array:
        """New slots that the caller fills."""
        return self.store(self.zeros(count))

    def zeros(self, count: int) -> sp.csr_array:
        return sp.csr_array((count, self._capacity))

    def store(self, expression: sp.sparray) -> sp.csr_array:
        """New consecutive slots that hold the value of `expression`."""
        slots = self._next(expression.shape[0])
        self._definitions.append(sp.csr_array(expression))
        self.size += expression.shape[0]
        return slots

    def solve(self, factors: SuperLU | None, rhs: sp.sparray, *, transposed: bool = False) -> sp.csr_array:
        """The solution of a factorized system, kept as two sparse sweeps rather than a dense inverse."""
        rhs = sp.csr_array(rhs)
        if factors is None or not rhs.count_nonzero():
            return self.zeros(rhs.shape[0])
        lower, upper, before, after = factors.L, factors.U, factors.perm_r, factors.perm_c
        if transposed:
            lower, upper, before, after = upper.T, lower.T, after, before
        backwards = np.arange(len(before))[::-1]
        halfway = self._substitute(sp.csr_array(lower), rhs[np.argsort(before)])
        result = self._substitute(sp.csr_array(upper)[backwards][:, backwards], halfway[backwards])
        return result[backwards[after]]

    def share(self, expression: sp.sparray, constant: int) -> sp.csr_array:
        """The expression, with long rows that differ only by a factor and slot `constant` stored once."""
        expression = sp.csr_array(expression)
        long = np.diff(expression.indptr) > _SHORT_ROW
        varying = expression.copy()
        varying.data[~np.repeat(long, np.diff(varying.indptr)) | (varying.indices == constant)] = 0
        varying.eliminate_zeros()
        distinct, target, factor = merge_parallel_rows(varying)
        slots = sp.vstack([sp.eye_array(self._capacity), self.store(distinct)], format="csr")
        return sp.csr_array(expression - varying + sp.diags_array(factor) @ slots[target])

    def matrix(self) -> sp.csr_array:
        """Row i defines slot i. The rows of inputs are empty."""
        matrix = sp.vstack(self._definitions, format="csr")[:, : self.size]
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def _next(self, count: int) -> sp.csr_array:
        return sp.eye_array(count, self._capacity, k=self.size, format="csr")

    def _substitute(self, lower: sp.csr_array, rhs: sp.csr_array) -> sp.csr_array:
        earlier = sp.tril(lower, k=-1) @ self._next(rhs.shape[0])
        return self.store(sp.diags_array(1 / lower.diagonal()) @ (rhs - earlier))
