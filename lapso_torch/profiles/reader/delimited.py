"""Decoding a delimited text file and splitting it into rows."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice

from lapso_torch.errors import InputError
from lapso_torch.formats import limits
from lapso_torch.formats.numbers import is_number
from lapso_torch.formats.text import FALLBACK_ENCODING, marked_encoding, without_file_marks
from lapso_torch.profiles.reader.dates import parse_timestamp
from lapso_torch.profiles.reader.errors import RowError, Warn
from lapso_torch.profiles.reader.layout import PROBED_ROWS
from lapso_torch.profiles.reader.options import Options
from lapso_torch.profiles.reader.tables import NumberedRow, RawRows

# The comma comes last, as it also splits the decimals of files with another separator.
_SEPARATORS = "\t;|,"
_END = "end of the file"


def read_delimited(data: bytes, options: Options, warn: Warn) -> RawRows:
    limits.check_size(rows=max(data.count(b"\n"), data.count(b"\r")))
    text = without_file_marks(_decoded(data, options.encoding, warn))
    if "\0" in text:
        raise InputError("it is not text. Save the table as CSV, xlsx or Parquet, or name its `encoding`.")
    separator = {"tab": "\t", r"\t": "\t"}.get(options.separator or "", options.separator)
    separator = separator or _likeliest_separator(text)
    limits.check_size(cells=text.count(separator))
    return RawRows(_rows(text, separator), separator)


def _decoded(data: bytes, encoding: str | None, warn: Warn) -> str:
    encoding = encoding or marked_encoding(data)
    if encoding is None:
        with suppress(UnicodeDecodeError):
            return data.decode("utf-8")
    try:
        text = data.decode(encoding or FALLBACK_ENCODING)
    except LookupError:
        raise InputError(f"encoding={encoding!r} is not known. Give one like 'utf-8' or 'cp1251'.") from None
    except UnicodeDecodeError as error:
        raise RowError(
            data.count(b"\n", 0, error.start) + 1,
            f"this is not {encoding or 'UTF-8 or Windows-1252'} text. Name the file's encoding, as in "
            "encoding='cp1251'.",
        ) from None
    if encoding is None and "\0" not in text:
        warn("it is not UTF-8, and was read as Windows-1252. If its names look wrong, set `encoding`.")
    return text


def _likeliest_separator(text: str) -> str:
    """Pick the first separator that sets numbers or times apart on about as many lines as any."""
    if declared := re.match(r'"?sep=(.)"?[\r\n]', text, re.IGNORECASE):
        return declared[1]
    lines = list(islice(filter(str.strip, re.split(r"[\r\n]+", text[: 2**20])), PROBED_ROWS))

    def evidence(line: str, separator: str) -> int:
        """A time counts for more than a number, which the details above a table have too."""
        split = next(csv.reader([line[:2000]], delimiter=separator, skipinitialspace=True))
        cells = [cell.strip() for cell in split[:12]] if len(split) > 1 else []
        return 3 if any(map(parse_timestamp, cells)) else any(map(is_number, cells))

    scores = {mark: sum(evidence(line, mark) for line in lines) for mark in _SEPARATORS}
    best = max(scores.values())
    return next((mark for mark, score in scores.items() if score > best / 2), ",")


def _rows(text: str, separator: str) -> Iterator[NumberedRow]:
    # StringIO would hold four bytes a character.
    lines = io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), encoding="utf-8", newline="")
    reader = csv.reader(chain(lines, [_END]), delimiter=separator, skipinitialspace=True)
    end = next(csv.reader([_END], delimiter=separator))
    number = 1
    try:
        for cells in reader:
            if cells == end:
                return
            if cells and cells[-1].endswith(_END):
                break
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise RowError(number, f"{error}. Look for a quotation mark that is never closed.") from None
    raise RowError(number, "a quotation mark opens a cell and is never closed. Close or remove it.")
