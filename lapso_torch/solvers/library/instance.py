"""One sample's numbers, as the library solvers take and return them."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from lapso_torch.solvers.base import Status

MANY_ROWS = 20_000  # from here on, one solve takes seconds


@dataclass(frozen=True, eq=False)
class Instance:
    """minimize ½ xᵀ·hessian·x + costᵀx with matrix·x = rhs in the first rows and ≤ rhs in the others."""

    hessian: sp.csr_array
    cost: np.ndarray
    matrix: sp.csr_array
    rhs: np.ndarray
    equalities: int


@dataclass(frozen=True, eq=False)
class Claim:
    """What a solver claims. It has not been checked."""

    status: Status
    primal: np.ndarray
    dual: np.ndarray
    binding: np.ndarray  # a flag for each row
