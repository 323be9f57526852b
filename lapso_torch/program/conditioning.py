"""Finding the least-squares problems that would lose their accuracy in the normal equations of presolve."""

import numpy as np
import scipy.sparse as sp

from lapso_torch.program.elimination import Elimination
from lapso_torch.program.form import StandardForm

MOST_CONDITION = 1e6  # its square leaves a derivative about four digits
_RANK_DEFICIENT = 1e13  # a direction that much flatter than the steepest is only rounding
_MOST_WORK = 4e9  # operations of the singular value decomposition


def least_squares_condition(form: StandardForm, elimination: Elimination) -> float:
    """The condition number of the A, with unit columns, for which the reduced Hessian is AᵀA.

    It is 1 where no variable with a quadratic cost is substituted, or where A is too large to decompose.
    """
    curvature = form.hessian.diagonal()
    if not curvature[elimination.columns].any():
        return 1.0
    curved = np.flatnonzero(curvature > 0)
    root = sp.csc_array(sp.diags_array(np.sqrt(curvature[curved])) @ elimination.basis[curved])
    norms = np.sqrt(root.power(2).sum(0))
    used = np.flatnonzero(norms)
    if not 0 < len(curved) * len(used) * min(len(curved), len(used)) <= _MOST_WORK:
        return 1.0
    singular = np.linalg.svd(root[:, used].toarray() / norms[used], compute_uv=False)
    return float(singular[0] / singular[singular > singular[0] / _RANK_DEFICIENT][-1])
