"""The cells of one worksheet as named columns, however its header is spelt and wherever it starts."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from lapso_torch.errors import InputError
from lapso_torch.formats.numbers import normalize_number, parse_number
from lapso_torch.formats.workbooks import Row
from lapso_torch.grid.tables import Columns, Floats

# Only units that need no conversion may be passed over: kW or ohms must stay an error.
_OUR_UNITS = r"mw|mwh|mw/h|mva|p\.?u\.?|deg|h|\S+/mwh"
_WORDS = {
    **{"yes": 1.0, "on": 1.0, "no": 0.0, "off": 0.0, "true": 1.0, "false": 0.0},
    **dict.fromkeys(("-", "nan", "n/a"), np.nan),
    **{sign + word: float(f"{sign}inf") for sign in ("", "+", "-") for word in ("inf", "infinity", "∞")},
}


def header_key(label: object) -> str:
    """Normalize a header's case, spaces, punctuation and unit: "Rate A (MW)" gives `ratea`."""
    text = re.sub(rf"[(\[]\s*({_OUR_UNITS})\s*[)\]]\s*$", "", str(label).casefold())
    return re.sub(r"[\W_]", "", text)


def is_blank(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def to_number(cell: object) -> float:
    """Parse a cell, NaN if blank. Anything that is not plainly one number raises ValueError."""
    if is_blank(cell):
        return np.nan
    if isinstance(cell, int | float):
        return float(cell)
    text = normalize_number(str(cell).strip())
    return _WORDS[text] if text in _WORDS else parse_number(text)


def _is_number(cell: object) -> bool:
    try:
        return not np.isnan(to_number(cell))
    except ValueError:
        return False


def _is_units(row: Row) -> bool:
    cells = (str(cell).casefold() for cell in row if not is_blank(cell))
    return all(re.fullmatch(rf"\s*[(\[]?({_OUR_UNITS}|mvar|kv|-)[)\]]?\s*", cell) for cell in cells)


def _unnamed(rows: list[tuple[int, Row]]) -> tuple[Row | None, dict[int, Row]]:
    """Find the header and the rows of a table in which no column has a known name."""
    # pandas labels the columns of a bare array 0, 1, 2, ..., and may add its index at the left.
    for skipped in (0, 1):
        labels = list(rows[0][1][skipped:]) if rows else []
        if len(labels) > 3 and labels == list(range(len(labels))):
            return None, {number: row[skipped:] for number, row in rows[1:]}
    if rows and not any(map(_is_number, rows[0][1])):
        return rows[0][1], dict(rows[1:])
    return None, dict(rows)


@dataclass
class Sheet:
    """A table: its header (None when the numbers come with none), and its rows by worksheet row number."""

    title: str
    header: Row | None
    rows: dict[int, Row]

    @classmethod
    def from_cells(cls, title: str, cells: list[Row], names: set[str]) -> "Sheet":
        """Take as header the row with the most of `names`, and skip titles above it and blank rows."""
        filled = {number: row for number, row in enumerate(cells, 1) if not all(map(is_blank, row))}
        width = max(map(len, filled.values()), default=0)
        margin = min(
            (next(i for i, c in enumerate(row) if not is_blank(c)) for row in filled.values()), default=0
        )
        rows = {number: (*row, *[None] * (width - len(row)))[margin:] for number, row in filled.items()}
        scores = {n: sum(header_key(cell) in names for cell in rows[n]) for n in list(rows)[:20]}
        best = max(scores, key=scores.__getitem__, default=None)
        if best is not None and scores[best]:
            below = [(number, row) for number, row in rows.items() if number > best]
            return cls(title, rows[best], dict(below[1:] if below and _is_units(below[0][1]) else below))
        return cls(title, *_unnamed(list(rows.items())))

    def where(self, row: int, position: int) -> str:
        label = self.header[position] if self.header else None
        return f"Sheet {self.title!r}, row {row}, column {position + 1 if is_blank(label) else repr(label)}"

    def numbers(self, position: int, required: bool = False) -> Floats:
        values = np.empty(len(self.rows))
        for at, (number, row) in enumerate(self.rows.items()):
            try:
                values[at] = to_number(row[position])
            except ValueError:
                raise InputError(
                    f"{self.where(number, position)} holds {row[position]!r}, which is not plainly a number. "
                    "Enter a number in MW, per unit or degrees, with no unit or thousands separator."
                ) from None
            if required and np.isnan(values[at]):
                raise InputError(f"{self.where(number, position)} is blank. Give it a number.")
        return values

    @property
    def width(self) -> int:
        return max(map(len, self.rows.values()), default=0)

    def matrix(self, positions: Iterable[int]) -> Floats:
        """Read the columns at `positions` as a matrix, with NaN for a blank."""
        columns = [self.numbers(position) for position in positions]
        return np.array(columns).reshape(len(columns), len(self.rows)).T

    def whole(self, fewest: int) -> Floats:
        """Read all of a sheet without a header, which needs `fewest` columns."""
        if self.rows and self.width < fewest:
            raise InputError(
                f"Sheet {self.title!r} needs a header, or {fewest} or more columns in MATPOWER's order."
            )
        return self.matrix(range(max(self.width, fewest)))

    def positions(self, spellings: dict[str, list[str]]) -> dict[str, int]:
        """Locate each named column. Of several spellings that are present, the first listed wins."""
        keys = ["" if is_blank(label) else header_key(label) for label in self.header or ()]
        found = {}
        for name, options in spellings.items():
            if key := next((key for key in options if key in keys), None):
                if keys.count(key) > 1:
                    raise InputError(f"Sheet {self.title!r} has two columns for {name}. Keep one.")
                found[name] = keys.index(key)
        return found

    def columns(self, spellings: dict[str, list[str]], required: tuple[str, ...]) -> Columns:
        found = self.positions(spellings)
        for name in (name for name in required if name not in found):
            labels = ", ".join(str(label) for label in self.header or () if not is_blank(label))
            raise InputError(
                f"Sheet {self.title!r} has no column for {name}. "
                f"Head one {' or '.join(spellings[name][:3])}. Its headers are: {labels or 'none'}."
            )
        return {
            name: self._texts(at) if name == "profile" else self.numbers(at, name in required)
            for name, at in found.items()
        }

    def _texts(self, position: int) -> np.ndarray:
        cells = (row[position] for row in self.rows.values())
        return np.array(["" if is_blank(cell) else str(cell).strip() for cell in cells], dtype=str)

    def unread(self, spellings: dict[str, list[str]], expected: set[str]) -> list[str]:
        """List the headers that are neither read nor `expected`."""
        known = expected.union(*spellings.values())
        labels = [str(label) for label in self.header or () if not is_blank(label)]
        return [label for label in labels if header_key(label) not in known]
