"""Parsing columns of text as numbers, with the decimal mark that the file uses."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lapso_torch.formats.numbers import EXPONENT, NUMBER_PATTERNS, is_number, normalize_number
from lapso_torch.profiles.reader.errors import RowError, Warn, quoted
from lapso_torch.profiles.reader.options import Options, as_list
from lapso_torch.profiles.reader.tables import RawTable

UNIT = (
    r"[kmg]?(?:w[hp]?|va|var|v)|%|°\s?[cf]?|deg(?:rees?)? ?[cf]?|[cfk]|p\.?u\.?|[hk]?pa|mbar|mm|[-€$£]"
    r"|[a-z€$£]{1,3}/(?:[kmg]?wh?|m\^?[2²3³]|[sh])"
)
_BLANKS = [
    *("", "-", "--", "–", "—", "?", ".", "na", "n/a", "n.a.", "n/e", "nan", "null", "none", "<na>"),
    *("#n/a", "#nv", "#value!", "#div/0!", "#ref!", "#num!", "#name?"),
]
_USUAL_MARKERS = (-999, -999.9, -9999, -9999.9, -99999)

# Typed cells are written so (see `cell_text`). They say nothing about the marks of the text around them.
_SCIENTIFIC = r"[-+]?\d+\.\d+[eE][-+]?\d+"


def _matches(texts: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(texts, f"^(?:{pattern})$").to_numpy(zero_copy_only=False)


class _TextColumn:
    """One column of text: where it is blank, and where it is a number under each decimal mark."""

    def __init__(self, cells: pd.Series, markers: list[str]) -> None:
        texts = pa.chunked_array(pa.array(cells)).combine_chunks()
        blanks = pa.array(_BLANKS + [marker.lower() for marker in markers])
        blank = pc.is_in(pc.utf8_lower(texts), blanks).to_numpy(zero_copy_only=False)
        if (odd := ~blank & ~_matches(texts, rf"[-+]?[\d.,]+{EXPONENT}")).any():
            codes, spellings = pd.factorize(cells[odd])
            plain = pa.array([normalize_number(cell) for cell in spellings], texts.type).take(codes)
            texts = pc.replace_with_mask(texts, pa.array(odd), plain)
        self.cells, self.texts, self.blank = cells, texts, blank
        self.scientific = _matches(texts, _SCIENTIFIC)
        self.fits = {m: (_matches(texts, NUMBER_PATTERNS[m]) | self.scientific) & ~blank for m in ".,"}

    def votes(self) -> dict[str, int]:
        """Count, for each decimal mark, the cells that are numbers under that mark alone."""
        point, comma = self.fits["."], self.fits[","]
        return {".": int((point & ~comma).sum()), ",": int((comma & ~point).sum())}

    def holds_no_numbers(self) -> bool:
        """Return whether the cells are words. Numbers with a unit are not, so `values` reports them."""
        if self.blank.all() or self.fits["."].any() or self.fits[","].any():
            return False
        return not _matches(self.texts, rf"(?i)[€$£]? ?[-+]?[\d.,]+ ?(?:{UNIT})?|-?inf").any()

    def values(self, mark: str) -> np.ndarray:
        if (bad := ~self.fits[mark] & ~self.blank).any():
            cell = quoted(self.cells.iloc[bad.argmax()])
            raise RowError(
                self.cells.index[bad.argmax()],
                f"column {self.cells.name!r} holds {cell}, which is not a number"
                + (f" with decimal={mark!r}" if is_number(self.cells.iloc[bad.argmax()]) else "")
                + f". Correct it, set missing_values=[{cell}] if it marks a missing value, or leave the "
                "column out with `columns`.",
            )
        plain = pc.replace_substring(self.texts, "," if mark == "." else ".", "")
        if mark == ",":
            plain = pc.if_else(self.scientific, self.texts, pc.replace_substring(plain, ",", "."))
        return pc.if_else(self.blank, None, plain).cast(pa.float64()).to_numpy(zero_copy_only=False)


def read_numbers(table: RawTable, names: list[str], options: Options, warn: Warn) -> pd.DataFrame:
    """Parse the columns `names` as floats, NaN where blank. Columns of words are left out."""
    markers = as_list(options.missing_values)
    texts = {
        name: _TextColumn(table.cells[name], markers) for name in names if table.cells[name].dtype.kind == "U"
    }
    words = [name for name in names if table.cells[name].dtype.kind == "M"]
    words += [name for name, parsed in texts.items() if parsed.holds_no_numbers()]
    if words and options.columns is not None:
        cell = table.cells[words[0]]
        raise RowError(cell.index[0], f"column {words[0]!r} holds {quoted(cell.iloc[0])} and no numbers.")
    if words:
        warn(f"the columns {words} hold no numbers and were left out. Choose with `columns` to confirm it.")

    shown = {mark for parsed in texts.values() for mark, votes in parsed.votes().items() if votes}
    values = {}
    for name in (name for name in names if name not in words):
        if name in texts:
            mark = options.decimal or _decimal_mark(texts[name], shown, table.separator, warn)
            column = pd.Series(texts[name].values(mark), table.cells.index, name=name)
        else:
            column = table.cells[name]
        values[name] = _without_markers(column, options)
    return pd.DataFrame(values, index=table.cells.index)


def _decimal_mark(parsed: _TextColumn, shown: set[str], separator: str, warn: Warn) -> str:
    """Infer the decimal mark from the column, or else from the rest of the file."""
    votes = parsed.votes()
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if len(shown) == 1:
        return next(iter(shown))
    either = parsed.fits["."] & ~parsed.scientific
    for pattern, point_is_usual in ((".*,.*", False), (r".*\..*", separator != ";")):
        if (doubtful := either & _matches(parsed.texts, pattern)).any():
            row, cell = parsed.cells.index[doubtful.argmax()], quoted(parsed.cells.iloc[doubtful.argmax()])
            doubt = f"the mark in {cell}, column {parsed.cells.name!r}, could set off decimals or thousands."
            if not point_is_usual:
                raise RowError(row, f"{doubt} Set decimal='.' or decimal=','.")
            if separator != ",":
                warn(f"row {row}: {doubt} It was read as a decimal point; set `decimal` to settle it.")
                shown.add(".")
    return "."


def _without_markers(column: pd.Series, options: Options) -> pd.Series:
    """Replace the user's `missing_values` by NaN, and refuse infinities and likely markers."""
    marked = pd.to_numeric(pd.Series(as_list(options.missing_values), dtype=object), errors="coerce")
    column = column.mask(column.isin(marked)) if len(marked) else column
    if (infinite := np.isinf(column)).any():
        raise RowError(
            infinite.idxmax(),
            f"column {column.name!r} is infinite. Correct it, or set missing_values=['inf', '-inf'].",
        )
    lowest = column.min()
    isolated = lowest in _USUAL_MARKERS and not (column[column > lowest] < lowest / 2).any()
    if isolated and options.missing_values is None:
        raise RowError(
            column.idxmin(),
            f"column {column.name!r} holds {lowest:g}, far below its other values, which looks like a marker "
            f"for a missing value. Set missing_values=[{lowest:g}] if it is, or missing_values=[] if not.",
        )
    return column
