"""The stages of a source: `RawRows` of text, a `RawTable` of named columns, then timed `Readings`."""

import datetime as dt
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import chain, islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lapso_torch.errors import InputError
from lapso_torch.formats import limits

# A row's number in its file, and its cells.
NumberedRow = tuple[int, Sequence[str]]


@dataclass
class RawTable:
    """Named columns, indexed by their row numbers in the source. Text is trimmed, and "" where blank."""

    cells: pd.DataFrame
    units: dict[str, str] = field(default_factory=dict)
    separator: str = ","


@dataclass
class Readings:
    """Values by the start of their interval, with each row's number in the file and its length in seconds.

    `keys` names the source's columns that tell rows of the same time apart.
    """

    values: pd.DataFrame
    rows: np.ndarray
    duration: np.ndarray
    keys: Sequence[str] = ()

    def __getitem__(self, which: np.ndarray) -> "Readings":
        return Readings(self.values.iloc[which], self.rows[which], self.duration[which], self.keys)

    @property
    def seconds(self) -> np.ndarray:
        return self.values.index.as_unit("s").asi8


class RawRows:
    """The rows of a text file or worksheet that are not blank, header and all.

    Cells are kept in one Arrow array, as Python strings would take six times the memory.
    """

    def __init__(self, rows: Iterable[NumberedRow], separator: str) -> None:
        self.separator = separator
        numbers: list[int] = []
        lengths: list[int] = []
        chunks = []
        filled = _nonblank_rows(rows)
        while chunk := list(islice(filled, 256)):
            numbers += [number for number, _ in chunk]
            lengths += [len(cells) for _, cells in chunk]
            flat = pa.array(list(chain.from_iterable(cells for _, cells in chunk)), pa.large_string())
            chunks.append(pc.utf8_trim_whitespace(flat))
        if not numbers:
            raise InputError("it is empty. Export it again.")
        self.numbers, self.lengths = np.array(numbers), np.array(lengths)
        self._starts = np.cumsum(self.lengths) - self.lengths
        self._cells = pa.concat_arrays([*chunks, pa.array([""], pa.large_string())])

    def __len__(self) -> int:
        return len(self.numbers)

    def row(self, position: int) -> list[str]:
        return self._cells.slice(self._starts[position], self.lengths[position]).to_pylist()

    def column(self, position: int, rows: np.ndarray) -> pd.Series:
        blank = len(self._cells) - 1
        taken = self._cells.take(
            np.where(position < self.lengths[rows], self._starts[rows] + position, blank)
        )
        return pd.Series(pd.arrays.ArrowExtensionArray(taken), index=self.numbers[rows])


def _nonblank_rows(rows: Iterable[NumberedRow]) -> Iterable[NumberedRow]:
    width = count = 0
    for number, cells in rows:
        if any(map(str.strip, cells)):
            count += 1
            if len(cells) > width or count % 256 == 0:
                width = max(width, len(cells))
                limits.check_size(rows=count, columns=width)
            yield number, cells


def cell_text(value: object) -> str:
    """Write a typed cell as text that reads back the same under any decimal mark or date order."""
    if isinstance(value, str):
        return value.strip()
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, float | np.floating | Decimal):
        number = float(value)
        if math.isnan(number):
            return ""
        text = repr(number).removesuffix(".0")
        # With an exponent, 1.234 cannot be taken for a thousands group.
        return f"{text}e0" if "." in text and "e" not in text else text
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(value)


def as_texts(column: pd.Series) -> list[str]:
    if column.dtype.kind == "U":
        return pa.array(column).to_pylist()
    return [cell_text(value) for value in column.tolist()]


def distinct_names(names: Sequence[str]) -> list[str]:
    """Collapse the spaces in names, and add its position to a blank or repeated one."""
    # pandas calls a column without a name "Unnamed: 0".
    tidy = pd.Index([" ".join(re.sub(r"Unnamed: \d\w*", "", name).split()) for name in names])
    return [
        f"column {position}" if not name else f"{name} (column {position})" if repeated else name
        for position, (name, repeated) in enumerate(zip(tidy, tidy.duplicated(keep=False), strict=True), 1)
    ]
