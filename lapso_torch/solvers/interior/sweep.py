"""Running a presolve tape on a device."""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lapso_torch.solvers.tensors import sparse_tensor

_SMALL_PRODUCT = 10_000  # entries; a sparse product with fewer costs little more than its launch


class Sweep:
    """Solves values = seeds + definitions·values, where no slot depends on itself.

    Slots whose terms are all known form a level, which takes one sparse product. Consecutive levels share a
    product as long as substituting one into the other keeps it small.
    """

    def __init__(self, definitions: sp.sparray, device: torch.device) -> None:
        definitions = sp.csr_array(definitions)
        users = sp.csr_array(definitions.T)
        waiting = np.diff(definitions.indptr)
        ready = np.flatnonzero(waiting == 0)
        groups: list[tuple[np.ndarray, sp.csr_array]] = []
        while True:
            served, counts = np.unique(users[ready].indices, return_counts=True)
            waiting[served] -= counts
            ready = served[waiting[served] == 0]
            if not len(ready):
                break
            groups.append((ready, definitions[ready]))
            if len(groups) > 1 and groups[-2][1].nnz + groups[-1][1].nnz <= _SMALL_PRODUCT:
                (earlier, their_terms), (_, terms) = groups[-2:]
                merged = sp.vstack([their_terms, terms + terms[:, earlier] @ their_terms], format="csr")
                if merged.nnz <= _SMALL_PRODUCT:
                    groups[-2:] = [(np.concatenate([earlier, ready]), merged)]
        self._groups = [
            (torch.as_tensor(slots, dtype=torch.int64, device=device), sparse_tensor(terms, device))
            for slots, terms in groups
        ]

    def run(self, values: Tensor) -> Tensor:
        """Complete the seeds, (slots, batch), in place."""
        for slots, terms in self._groups:
            values.index_add_(0, slots, terms @ values)
        return values
