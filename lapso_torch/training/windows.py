"""From hours to samples: windows of consecutive hours, and their division into parts."""

import math
from collections.abc import Sequence
from datetime import date

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lapso_torch.errors import InputError
from lapso_torch.profiles import Split, split_blocks

_DAY, _WEEK = 24, 168


def sample_rows(time: pd.DatetimeIndex, horizon: int) -> NDArray[np.intp]:
    """Return the rows of `time` in each sample: (samples,) for a horizon of 1, else (samples, horizon).

    Windows do not overlap or cross a gap or a clock change, and those of 24 hours start at midnight.
    """
    if horizon == 1:
        return np.arange(len(time))
    # In elapsed time and on the wall clock, or every window after a clock change would start an hour off.
    jumps = [clock[1:] - clock[:-1] != pd.Timedelta(hours=1) for clock in (time, time.tz_localize(None))]
    gaps = np.flatnonzero(np.any(jumps, axis=0)) + 1
    may_start = np.asarray(time.hour) % math.gcd(horizon, _DAY) == 0
    starts: list[int] = []
    for run in np.split(np.arange(len(time)), gaps):
        for first in run[may_start[run]][:1]:
            starts += range(first, run[-1] + 2 - horizon, horizon)
    if not starts:
        raise InputError(
            f"The {len(time)} hours given hold no whole window of {horizon} consecutive hours (a day starts "
            "at midnight). Give a longer series or a shorter horizon."
        )
    return np.add.outer(starts, np.arange(horizon))


def split_samples(
    starts: pd.DatetimeIndex,
    horizon: int = 1,
    *,
    block: int | None = None,
    pattern: Sequence[str] = ("train", "train", "train", "validation", "test"),
    validation_from: date | None = None,
    test_from: date | None = None,
) -> Split:
    """Divide the samples that begin at `starts`: by two dates, or else in blocks of `block` hours.

    The default block is a week, or less where the series is too short to fill `pattern` with weeks.
    """
    if validation_from is not None or test_from is not None:
        if validation_from is None or test_from is None or block is not None:
            raise InputError("To split by dates, give both validation_from and test_from, and no block.")
        return _split_at(starts, validation_from, test_from)
    if block is None:
        if len(starts) < len(pattern):
            raise InputError(
                f"{len(starts)} samples of {horizon} h are too few to train, validate and test on: it takes "
                f"at least {len(pattern)}, and weeks of data to learn much. Give a longer series."
            )
        hours = min(_WEEK, len(starts) // max(len(pattern), 1) * horizon)
        block = max(1, (hours // _DAY * _DAY or hours) // horizon) * horizon
    if block % horizon:
        raise InputError(
            f"A block of {block} hours would cut windows of {horizon}. Make it a multiple of that."
        )
    if horizon > 1:
        split_blocks(len(starts) * horizon, block=block, pattern=pattern)  # so that a refusal counts in hours
    return split_blocks(len(starts), block=block // horizon, pattern=pattern)


def _split_at(starts: pd.DatetimeIndex, validation_from: date, test_from: date) -> Split:
    local = starts.tz_localize(None)
    validating, testing = local >= pd.Timestamp(validation_from), local >= pd.Timestamp(test_from)
    split = Split(*map(np.flatnonzero, (~validating, validating & ~testing, testing)))
    if not all(map(len, split)):
        raise InputError(
            f"validation_from ({validation_from}) and test_from ({test_from}) must follow each other and "
            f"leave data on every side, but the series runs from {local[0]:%Y-%m-%d} to {local[-1]:%Y-%m-%d}."
        )
    return split
