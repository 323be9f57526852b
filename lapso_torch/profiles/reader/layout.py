"""Finding the table in a sheet, among titles, units, repeated headers and footers."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from lapso_torch.errors import InputError
from lapso_torch.formats import limits
from lapso_torch.formats.numbers import is_number
from lapso_torch.profiles.reader.dates import parse_timestamp
from lapso_torch.profiles.reader.errors import RowError, Warn, counted, quoted
from lapso_torch.profiles.reader.numbers import UNIT
from lapso_torch.profiles.reader.options import Options
from lapso_torch.profiles.reader.tables import RawRows, RawTable, distinct_names
from lapso_torch.profiles.reader.time_columns import is_time_name

PROBED_ROWS = 200
_SUMMARY = re.compile(
    r"(grand )?(totals?|totale|totaal|sum|summe|suma|somme|gesamt|mean|average|avg|mittelwert|moyenne|"
    r"min|max|minimum|maximum|count)\b",
    re.IGNORECASE,
)
_WORD = re.compile(r"(?i)(?<![#\w])(?!nan\b|null\b|none\b)[^\W\d_]{3}|^\*+$")

Row = list[str]


class _Anchor(NamedTuple):
    """The column that tells data from the text around it: it holds a date, or else a number, on most rows."""

    position: int
    dated: bool

    def cell(self, row: Row) -> str:
        return row[self.position] if self.position < len(row) else ""

    def others(self, row: Row) -> Row:
        return _filled(row[: self.position] + row[self.position + 1 :])

    def marks_data(self, row: Row) -> bool:
        return parse_timestamp(self.cell(row)) is not None or (not self.dated and is_number(self.cell(row)))


def find_table(sheet: RawRows, options: Options, warn: Warn) -> RawTable:
    """Return the data rows as named columns."""
    skipped = int(np.searchsorted(sheet.numbers, options.header_row or 0))
    top = [sheet.row(position) for position in range(skipped, min(len(sheet), skipped + PROBED_ROWS))]
    if options.header_row and options.header_row not in sheet.numbers:
        raise InputError(f"header_row={options.header_row} is blank or past the end. Rows count from 1.")
    anchor = _find_anchor(top)
    if options.header_row == 0:
        names, units, start = [""] * int(sheet.lengths.max()), [], 0
    elif options.header_row:
        names = top[0]
        if anchor.dated and anchor.marks_data(names):
            raise RowError(options.header_row, "this is data, not names. `header_row` counts rows from 1.")
        units = top[1] if len(top) > 1 and _is_units_row(top[1], anchor) else []
        start = skipped + 1 + bool(units)
    else:
        names, units, start = _header(top, anchor, sheet.numbers, warn)

    rows = np.arange(start, _end_of_data(sheet, start, anchor, options.footer_rows, warn))
    rows = _without_repeated_headers(sheet, rows, top[: start - skipped], anchor)
    if not len(rows):
        raise InputError("it has a header but no rows of data. Export it again.")
    limits.check_size(rows=len(rows), columns=len(names))
    names = _without_remarks(sheet, rows, names, options, warn)
    # A leading apostrophe is how spreadsheets, and `write_profiles`, mark a name as text.
    labels = distinct_names([name.removeprefix("'").replace(";'", ";") for name in names])
    cells = pd.DataFrame({label: sheet.column(position, rows) for position, label in enumerate(labels)})
    return RawTable(cells, dict(zip(labels, units, strict=False)), sheet.separator)


def _filled(row: Row) -> list[str]:
    return [cell for cell in row if cell]


def _find_anchor(top: list[Row]) -> _Anchor:
    rows = [row for row in top if len(_filled(row)) > 1]
    if not rows:
        raise InputError(
            "no table was found: it takes a column of times and one of numbers. If the columns are parted "
            "by something other than commas, semicolons, tabs or bars, set `separator`."
        )
    # Wide tables have their times at one side or the other.
    sample = [(at, cell) for row in rows for at, cell in enumerate(row) if min(at, len(row) - at) <= 12]
    numbers = Counter(at for at, cell in sample if is_number(cell))
    dates = Counter(at for at, cell in sample if not is_number(cell) and parse_timestamp(cell))
    counts = dates if 2 * max(dates.values(), default=0) >= max(numbers.values(), default=0) else numbers
    if not counts:
        raise InputError("it has no rows with a time and a number. Check the export, and `separator`.")
    position = min(at for at, count in counts.items() if count > max(counts.values()) / 2)
    return _Anchor(position, dated=counts is dates)


def _header(top: list[Row], anchor: _Anchor, numbers: np.ndarray, warn: Warn) -> tuple[Row, Row, int]:
    """Return the names, the units if there are any, and the position of the first row of data."""
    width = Counter(len(anchor.others(row)) for row in top if anchor.marks_data(row)).most_common(1)[0][0]
    if not (block := _header_block(top, anchor, width)):
        raise RowError(
            numbers[0],
            "no row of column names was found above the data. Add one, point to it with `header_row`, or "
            "set header_row=0 to call the columns 'column 1', 'column 2' and so on.",
        )

    def rank(position: int) -> tuple[int, ...]:
        row, cells = top[position], anchor.others(top[position])
        timed = is_time_name(anchor.cell(row))
        return not _is_units_row(row, anchor), len(cells) >= width, timed, len(set(cells)), position

    main = max(block, key=rank)
    units = next((top[at] for at in block if at > main and _is_units_row(top[at], anchor)), [])
    others = [at for at in reversed(block) if at != main and top[at] is not units]
    names = _joined_names(top[main], [top[at] for at in others])
    for at in others:
        if at > main and names == top[main]:
            warn(f"row {numbers[at]}, {quoted(' '.join(top[at]))}, was left out as part of the header.")
    return names, units, block[-1] + 1


def _header_block(top: list[Row], anchor: _Anchor, width: int) -> list[int]:
    """Find the last run of rows without data above the first with data.

    A row with a bad time must not pass for part of it, or that row would be lost.
    """
    block: list[int] = []
    for position, row in enumerate(top):
        cells, continues = _filled(row), position - 1 in block
        if anchor.marks_data(row):
            is_detail = not any(map(is_number, anchor.others(row))) and any(
                is_time_name(anchor.cell(later)) for later in top[position + 1 : position + 10]
            )  # Such as "From,2021-01-13", above the header.
            if block and len(cells) > 1 and not is_detail:
                return block
        elif any(map(is_number, cells)):
            # Columns can be numbered, beside a named time or the unnamed index that pandas writes.
            numbered = not (anchor.cell(row) or continues) and all(cell.isdigit() for cell in cells)
            if (numbered or is_time_name(anchor.cell(row))) and len(set(anchor.others(row))) >= width:
                block = [position]
        elif not continues:
            if len(cells) > 1 or (width == 1 and anchor.others(row)):
                block = [position]
        elif not row[0][:1].isdigit():
            block.append(position)
    return []


def _is_units_row(row: Row, anchor: _Anchor) -> bool:
    cells = anchor.others(row)
    units = [cell for cell in cells if re.fullmatch(rf"[\[(].*[\])]|{UNIT}", cell, re.IGNORECASE)]
    return len(units) > len(cells) / 2 and not any(map(is_number, cells))


def _joined_names(main: Row, others: list[Row]) -> Row:
    """Complete the blank and repeated names in `main` from the header's other rows."""
    names = list(main)
    for other in others:
        names += [""] * (len(other) - len(names))
        cells = other + [""] * (len(names) - len(other))
        # A merged cell has its text in its first column only.
        groups = pd.Series([cell or None for cell in cells], dtype="string").ffill().fillna("")
        repeats = Counter(names)
        names = [
            cell if not name else f"{group} {name}".strip() if repeats[name] > 1 else name
            for name, cell, group in zip(names, cells, groups, strict=True)
        ]
    return names


def _end_of_data(sheet: RawRows, start: int, anchor: _Anchor, footer_rows: int | None, warn: Warn) -> int:
    if footer_rows is not None:
        return len(sheet) - footer_rows
    end = len(sheet)
    while end > max(start, len(sheet) - PROBED_ROWS) and _is_footer(sheet.row(end - 1), anchor):
        end -= 1
    if start < end < len(sheet):
        warn(
            f"{counted(len(sheet) - end, 'row')} from row {sheet.numbers[end]}, "
            f"{quoted(_filled(sheet.row(end))[0])}, left out as a footer. Set footer_rows={len(sheet) - end} "
            "to confirm it."
        )
    return end


def _is_footer(row: Row, anchor: _Anchor) -> bool:
    """Return whether a row is a remark or totals. A last row that was cut short is neither."""
    cells = _filled(row)
    if any(_SUMMARY.match(cell) for cell in row[: anchor.position + 1]) and not anchor.marks_data(row):
        return True
    if cells[0][0].isdigit() or anchor.marks_data(row):
        return False
    return not any(map(is_number, cells)) or re.match(r"[#*©] |[^\W\d][^:]*:(\s|$)", cells[0]) is not None


def _without_repeated_headers(
    sheet: RawRows, rows: np.ndarray, header: list[Row], anchor: _Anchor
) -> np.ndarray:
    """Drop the rows that repeat the header, as they do where files were joined end to end."""
    alike = sheet.column(anchor.position, rows).isin([anchor.cell(row) for row in header]).to_numpy(bool)
    return np.setdiff1d(rows, [position for position in rows[alike] if sheet.row(position) in header])


def _without_remarks(sheet: RawRows, rows: np.ndarray, names: Row, options: Options, warn: Warn) -> Row:
    """Trim the names to the last one. Cells beyond it must be remarks, not displaced values."""
    width = max((position for position, name in enumerate(names, 1) if name), default=len(names))
    numbers, lengths = sheet.numbers[rows], sheet.lengths[rows]
    extra = np.full(len(rows), "", object)  # Each row's first cell beyond the names.
    for position in reversed(range(width, int(lengths.max()))):
        cells = sheet.column(position, rows).to_numpy(object)
        extra = np.where(cells != "", cells, extra)
    remark = np.zeros(len(rows), bool)
    if (filled := extra != "").any():
        # Words can have been pushed out only from a last column of words.
        last = set(sheet.column(width - 1, rows[~filled][:PROBED_ROWS]))
        apart = (lengths <= len(names)) | (sheet.separator != ",") | any(map(is_number, last))
        remark[filled] = [bool(_WORD.search(cell)) and cell not in last for cell in extra[filled]]
        remark = (remark & apart) | (filled & (lengths <= len(names)) & (options.columns is not None))
    usual = max(len(names), np.bincount(lengths).argmax())
    if sheet.separator == "," and (longer := (lengths > usual) & ~remark).any():
        raise RowError(
            numbers[longer.argmax()],
            "this row has more cells than the header and the other rows. Put quotes around cells that hold "
            "a comma, or remove the extra one.",
        )
    if (stray := filled & ~remark).any():
        raise RowError(
            numbers[stray.argmax()],
            f"{quoted(extra[stray][0])} stands to the right of the {width} named columns. Name its column, "
            "put quotes around numbers that hold the separator, or set `separator` or `header_row`.",
        )
    if remark.any() and options.columns is None:
        warn(
            f"{counted(remark.sum(), 'remark')} beside the table, from row {numbers[remark][0]}, "
            f"{quoted(extra[remark][0])}, left out. Choose with `columns` to confirm it."
        )
    return names[:width]
