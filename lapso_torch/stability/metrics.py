"""The paper's optimization-aware rates, and the usual predictive ones. All are shares from 0 to 1."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lapso_torch.errors import InputError
from lapso_torch.grid.tables import Flags


class OperatingRates(NamedTuple):
    """A rate with nothing to count, such as SR when no hour was unstable, is NaN."""

    unstable_days: float  # UR: days with an unstable hour
    unstable_hours: float
    stabilized: float  # SR: of the hours unstable without the constraint, those now stable
    destabilized: float  # DR: of the hours stable without the constraint, those now unstable
    overreaction: float  # OR: of the hours stable without the constraint, those the assessor rejects


class PredictiveRates(NamedTuple):
    """Unstable is the positive class."""

    accuracy: float
    true_positive: float  # of the unstable points, those caught
    false_positive: float  # of the stable points, those rejected


def operating_rates(
    unstable_before: ArrayLike, unstable_after: ArrayLike, rejected_before: ArrayLike
) -> OperatingRates:
    """Compare schedules made without and with a stability constraint, by the paper's rates.

    Args:
        unstable_before: flags, (days, hours): the true criterion on the schedules made without it.
        unstable_after: the same on those made with it.
        rejected_before: whether the assessor rejects each hour of the schedules made without it.

    Returns:
        The shares `unstable_days` and `unstable_hours` (UR), `stabilized` (SR), `destabilized` (DR) and
        `overreaction` (OR). One with nothing to count is NaN.

    Raises:
        InputError: unless the arguments are flags of one shape.
    """
    before, after, rejected = _flags(unstable_before, unstable_after, rejected_before)
    days = np.atleast_2d(after).any(axis=-1)
    return OperatingRates(
        _share(days), _share(after), _share(~after[before]), _share(after[~before]), _share(rejected[~before])
    )


def predictive_rates(unstable: ArrayLike, rejected: ArrayLike) -> PredictiveRates:
    """Rate an assessor as a classifier, with unstable as the positive class.

    Args:
        unstable: flags of any shape, from the true criterion.
        rejected: the assessor's flags for the same points.

    Returns:
        The shares `accuracy`, `true_positive` and `false_positive`.

    Raises:
        InputError: unless the arguments are flags of one shape.
    """
    truth, predicted = _flags(unstable, rejected)
    return PredictiveRates(_share(truth == predicted), _share(predicted[truth]), _share(predicted[~truth]))


def _flags(*arrays: Any) -> list[Flags]:
    flags = [np.asarray(array) for array in arrays]
    if len({x.shape for x in flags}) > 1 or not all(np.isin(x, (0, 1)).all() for x in flags):
        raise InputError(
            "Give true-or-false arrays of one shape, such as gscr < limit; these have shapes "
            f"{[x.shape for x in flags]} and types {[str(x.dtype) for x in flags]}."
        )
    return [x.astype(bool) for x in flags]


def _share(flags: Any) -> float:
    return float(flags.mean()) if flags.size else math.nan
