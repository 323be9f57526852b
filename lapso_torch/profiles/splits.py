"""Dividing a series into training, validation and test rows."""

from collections.abc import Sequence
from numbers import Integral
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lapso_torch.errors import InputError, unknown_name


class Split(NamedTuple):
    """The ascending row positions of each part of a split.

    Attributes:
        train: The rows to fit on.
        validation: The rows by which a model is selected.
        test: The rows that are held out.
    """

    train: NDArray[np.intp]
    validation: NDArray[np.intp]
    test: NDArray[np.intp]


def split_blocks(
    rows: int,
    *,
    block: int = 168,
    pattern: Sequence[str] = ("train", "train", "train", "validation", "test"),
) -> Split:
    """Split consecutive rows into training, validation and test blocks.

    Whole blocks keep neighbouring hours, which are nearly copies of each other, on one side of the split,
    while every part still sees every season.

    Args:
        rows: The number of rows.
        block: The rows in a block; 168 hours are a week. The last block may be short.
        pattern: The parts that successive blocks go to, repeated to the end.

    Returns:
        The row positions of each part.

    Raises:
        InputError: If a part would be empty.

    Examples:
        >>> from lapso_torch.profiles import split_blocks
        >>> split_blocks(10, block=1).test.tolist()
        [4, 9]
    """
    if not isinstance(block, Integral) or block < 1:
        raise InputError(f"block must be a positive whole number of rows, not {block!r}.")
    for part in pattern:
        if part not in Split._fields:
            raise InputError(unknown_name("part of a split", part, Split._fields))
    if set(pattern) != set(Split._fields):
        raise InputError(f"pattern must name each of {', '.join(Split._fields)}, but is {list(pattern)}.")
    blocks_before_last_part = max(pattern.index(part) for part in Split._fields)
    if rows <= blocks_before_last_part * block:
        smaller = rows // (blocks_before_last_part + 1)
        raise InputError(
            f"{rows} rows are too few to split in blocks of {block}: it takes more than "
            f"{blocks_before_last_part * block} to reach every part. Give more data"
            + (f", or a block of at most {smaller}." if smaller else ".")
        )
    part_of_row = np.asarray(pattern)[np.arange(rows) // block % len(pattern)]
    return Split(*(np.flatnonzero(part_of_row == part) for part in Split._fields))
