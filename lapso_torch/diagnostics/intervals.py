"""Intervals for the mean of a series whose neighbouring samples are alike, such as hourly costs."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike, NDArray
from scipy import special
from torch import Tensor

from lapso_torch.errors import InputError

_ROUNDS, _RESAMPLES_A_ROUND = 20, 100
# With fewer, even the whole range of the blocks' means misses the truth too often.
_MIN_BLOCKS = 5


class Estimate(NamedTuple):
    """A mean with its confidence interval. `f"{estimate:.1f}"` formats all three numbers.

    Attributes:
        mean: the mean of the values that are not NaN.
        low: the interval's lower end, or NaN if there are too few values.
        high: its upper end.
        samples: the number of values in the mean.
    """

    mean: float
    low: float
    high: float
    samples: int

    def __format__(self, spec: str) -> str:
        mean, low, high = (
            format(value, spec or ".4g") if math.isfinite(value) else "n/a" for value in self[:3]
        )
        return f"{mean} [{low}, {high}]" if math.isfinite(self.low) else mean


def cost_difference(
    cost: Tensor | ArrayLike,
    baseline: Tensor | ArrayLike,
    *,
    level: float = 0.95,
    block: int | None = None,
    seed: int = 0,
) -> Estimate:
    """Estimate the mean of `cost - baseline`, by a paired bootstrap in circular blocks.

    Args:
        cost: (samples,), in time order.
        baseline: (samples,), for the same samples. A pair with a NaN is left out.
        level: the confidence level.
        block: how many neighbouring samples are drawn together; by default about the root of their number.
        seed: the seed of the bootstrap.

    Returns:
        The mean difference, negative if `cost` is lower. With fewer than five blocks, its interval is NaN.

    Raises:
        InputError: if the lengths differ, or a value is infinite.

    Examples:
        >>> import numpy as np
        >>> from lapso_torch.diagnostics import cost_difference
        >>> baseline = np.linspace(100, 200, 50)
        >>> f"{cost_difference(baseline - 5, baseline):.1f}"
        '-5.0 [-5.0, -5.0]'
    """
    first, second = _series(cost), _series(baseline)
    if first.shape != second.shape:
        raise InputError(
            f"Costs are compared sample by sample, but there are {len(first)} and {len(second)}. "
            "Score both on the same samples."
        )
    return block_mean(first - second, level=level, block=block, seed=seed)


def block_mean(
    values: Tensor | ArrayLike, *, level: float = 0.95, block: int | None = None, seed: int = 0
) -> Estimate:
    """Estimate the mean of the values that are not NaN, by a circular block bootstrap.

    The interval's ends are NaN where the values fill fewer than five blocks.
    """
    series = _series(values)
    _check_level(level)
    if block is None:
        block = max(1, min(math.isqrt(len(series)), len(series) // _MIN_BLOCKS))
    elif block < 1:
        raise InputError(f"block must be at least 1 sample, not {block}.")
    present = ~np.isnan(series)
    mean = float(series[present].mean()) if present.any() else math.nan
    filled = len(np.unique(np.flatnonzero(present) // block))
    if filled < _MIN_BLOCKS:
        return Estimate(mean, math.nan, math.nan, int(present.sum()))

    totals, counts = (_block_sums(part, block) for part in (np.nan_to_num(series - mean), present))
    random, blocks = np.random.default_rng(seed), math.ceil(len(series) / block)
    draws = (random.integers(len(series), size=(_RESAMPLES_A_ROUND, blocks)) for _ in range(_ROUNDS))
    total, count = np.hstack([(totals[starts].sum(1), counts[starts].sum(1)) for starts in draws])
    # Plain percentiles are too narrow on few blocks, so they are widened as Student's t widens a normal.
    tail = special.ndtr(special.stdtrit(filled - 1, (1 - level) / 2) * math.sqrt(filled / (filled - 1)))
    low, high = mean + np.quantile(total[count > 0] / count[count > 0], [tail, 1 - tail])
    return Estimate(mean, float(low), float(high), int(present.sum()))


def weekly_mean(values: Tensor | ArrayLike, time: pd.DatetimeIndex, *, level: float = 0.95) -> Estimate:
    """Estimate a mean, with an interval that treats whole weeks as independent.

    It is Student's t interval with a standard error that is clustered by week. Weeks are counted from the
    first hour.

    Args:
        values: (samples,), such as one forecast's cost less another's. NaN is left out.
        time: each sample's hour, or every hour of every sample.
        level: the confidence level.

    Returns:
        The mean. Its interval is NaN if the values lie in fewer than five weeks.

    Raises:
        InputError: if `time` does not match the samples, or a value is infinite.
    """
    series = _series(values)
    _check_level(level)
    week = weeks_of(time, len(series))[~np.isnan(series)]
    series = series[~np.isnan(series)]
    mean, weeks = float(series.mean()) if len(series) else math.nan, len(np.unique(week))
    if weeks < _MIN_BLOCKS:
        return Estimate(mean, math.nan, math.nan, len(series))
    error = np.linalg.norm(np.bincount(week, series - mean)) * math.sqrt(weeks / (weeks - 1)) / len(series)
    margin = float(special.stdtrit(weeks - 1, (1 + level) / 2) * error)
    return Estimate(mean, mean - margin, mean + margin, len(series))


def weeks_of(time: pd.DatetimeIndex, samples: int) -> NDArray[np.intp]:
    """Return the week in which each sample starts, counted from the first of `time`."""
    if not samples or not len(time) or len(time) % samples:
        raise InputError(f"Give an hour, or every hour, for each of the {samples} samples; not {len(time)}.")
    starts = time[:: len(time) // samples]
    return np.asarray((starts - starts.min()) // pd.Timedelta(weeks=1))


def _check_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level}.")


def _block_sums(values: NDArray[np.generic], block: int) -> NDArray[np.float64]:
    """Sum the block that starts at each position, wrapping round the end."""
    running = np.concatenate([[0.0], values, values[: block - 1]]).cumsum()
    return running[block:] - running[:-block]


def _series(values: Tensor | ArrayLike) -> NDArray[np.float64]:
    if isinstance(values, Tensor):
        values = values.detach().to("cpu", torch.float64).numpy()
    series = np.asarray(values, dtype=np.float64)
    if series.ndim != 1:
        raise InputError(f'Expected one value a sample, not shape {series.shape}. Use reduction="none".')
    if np.isinf(series).any():
        raise InputError(
            f"Sample {np.isinf(series).argmax()} is infinite. Make it NaN to leave it out of the mean."
        )
    return series
