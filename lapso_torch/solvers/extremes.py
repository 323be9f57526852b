"""Guards for problems whose numbers span many orders of magnitude.

The KKT check is relative, so terms of 1e12 that cancel in a row, or in a price, can hide an error that
matters to everything else. Such answers are judged a second time, in the problem's own units.
"""

import numpy as np
import torch
from torch import Tensor

from lapso_torch.program.form import StandardForm
from lapso_torch.solvers.optimality import Residuals

LARGE = 1e7  # below this, what the compiled solver's check excuses is too small to matter
_FAR = 1e5
_PENALTY = 1e4  # times the ordinary prices


def has_large_constants(form: StandardForm) -> bool:
    """Whether every answer to this problem needs the second check, whatever its parameters."""
    return any(np.abs(part.data).max(initial=0.0) > LARGE for part in (form.rhs, form.cost))


def has_far_prices(form: StandardForm, cost: np.ndarray) -> bool:
    """Whether some costs are so far above the others that their rounding hides those."""
    sizes = np.abs(form.scales[1] * cost)[cost != 0]
    return bool(np.abs(cost).max() > LARGE and sizes.max() > LARGE * sizes.min())


def with_nearer_prices(form: StandardForm, cost: np.ndarray) -> np.ndarray:
    """The costs, with those beyond the widest gap between sizes brought down to mere penalties."""
    sizes = np.abs(form.scales[1] * cost)
    steps = np.unique(sizes[sizes > 0])
    highest = _PENALTY * steps[np.argmax(steps[1:] / steps[:-1])]
    return cost * highest / np.maximum(sizes, highest)


def doubt(residuals: Residuals) -> Tensor:
    """Each sample's largest KKT violation in the problem's own units, (samples,)."""
    return torch.maximum(residuals.absolute_error(), residuals.absolute_gap())


def far_limits(form: StandardForm, rhs: np.ndarray) -> np.ndarray:
    """`far_rows` for a standard form with the right-hand sides `rhs`."""
    return far_rows(form.scales[0] * rhs, rhs, np.arange(len(rhs)) >= form.equalities)


def far_rows(level: np.ndarray, rhs: np.ndarray, inequality: np.ndarray) -> np.ndarray:
    """Flags the inequalities that leave far more room than any row that keeps x from 0 asks for.

    `level` is `rhs` once the rows are equilibrated.
    """
    roomy = inequality & (level > 0)
    asked = np.abs(level[~roomy]).max(initial=0.0)
    steps = np.unique(np.append(level[roomy & (level > asked)], asked))
    beyond = steps[1:][steps[1:] > _FAR * np.where(steps[:-1] > 0, steps[:-1], 1.0)]
    # Beside a right-hand side that is only rounding, ordinary limits would look far too.
    return roomy & (rhs > _FAR) & (level >= beyond.min(initial=np.inf))
