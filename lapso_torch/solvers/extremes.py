"""Guards for problems whose numbers span many orders of magnitude.

The KKT check is relative, so terms of 1e12 that cancel in a row, or in a price, can hide an error that
matters to everything else. Such answers are judged a second time, in the problem's own units.
"""

import numpy as np

from lapso_torch.program.form import StandardForm
from lapso_torch.solvers.optimality import ROUNDING

LARGE = 1e7  # below this, what the compiled solver's check excuses is too small to matter
DOUBTFUL = 1e-6
_FAR = 1e5


def has_large_constants(form: StandardForm) -> bool:
    return any(np.abs(part.data).max(initial=0.0) > LARGE for part in (form.rhs, form.cost))


def has_far_prices(form: StandardForm, cost: np.ndarray) -> bool:
    sizes = np.abs(form.scales[1] * cost)[cost != 0]
    return bool(np.abs(cost).max() > LARGE and sizes.max() > LARGE * sizes.min())


def doubt(form: StandardForm, t: np.ndarray, x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Each sample's largest KKT violation beside 1 and its own row's or column's data, (samples,).

    t = (θ, 1), x and z have a column a sample. What cancellation may hide counts as a violation.
    """
    rhs, cost, curve, sizes = form.rhs @ t, form.cost @ t, form.hessian @ x, abs(form.matrix)
    excess, k = form.matrix @ x - rhs, form.equalities
    violation = np.vstack([np.abs(excess[:k]), excess[k:]]) + ROUNDING * (sizes @ np.abs(x))
    gradient = np.abs(curve + cost + form.matrix.T @ z) + ROUNDING * (sizes.T @ np.abs(z))
    paid = x * (cost + curve / 2)
    gap = np.abs(z * excess).sum(0) + ROUNDING * np.abs(paid).sum(0)
    shares = violation / (1 + np.abs(rhs)), gradient / (1 + np.abs(cost) + np.abs(curve))
    return np.vstack([*shares, gap / (1 + np.abs(paid.sum(0)))]).max(0)


def far_limits(form: StandardForm, rhs: np.ndarray) -> np.ndarray:
    """Flags the inequalities that leave far more room than any row that keeps x from 0 asks for."""
    level = form.scales[0] * rhs
    roomy = (np.arange(len(rhs)) >= form.equalities) & (level > 0)
    asked = np.abs(level[~roomy]).max(initial=0.0)
    steps = np.unique(np.append(level[roomy & (level > asked)], asked))
    beyond = steps[1:][steps[1:] > _FAR * np.where(steps[:-1] > 0, steps[:-1], 1.0)]
    # Beside a right-hand side that is only rounding, ordinary limits would look far too.
    return roomy & (rhs > _FAR) & (level >= beyond.min(initial=np.inf))
