"""Running a presolve tape on a device."""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lapso_torch.solvers.tensors import sparse_tensor


class Sweep:
    """Solves values = seeds + definitions·values, where no slot depends on itself.

    Slots whose terms are all known are computed together, so a sparse product is spent on each level of
    dependence rather than on each slot.
    """

    def __init__(self, definitions: sp.sparray, device: torch.device) -> None:
        definitions = sp.csr_array(definitions)
        users = sp.csr_array(definitions.T)
        waiting = np.diff(definitions.indptr)
        ready = np.flatnonzero(waiting == 0)
        self._levels: list[tuple[Tensor, Tensor]] = []
        while True:
            served, counts = np.unique(users[ready].indices, return_counts=True)
            waiting[served] -= counts
            ready = served[waiting[served] == 0]
            if not len(ready):
                break
            slots = torch.as_tensor(ready, dtype=torch.int64, device=device)
            self._levels.append((slots, sparse_tensor(definitions[ready], device)))

    def run(self, values: Tensor) -> Tensor:
        """Complete the seeds, (slots, batch), in place."""
        for slots, terms in self._levels:
            values.index_add_(0, slots, terms @ values)
        return values
