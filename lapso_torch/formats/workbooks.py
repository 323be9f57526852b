"""Opening an xlsx workbook, within the limits."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lapso_torch.errors import InputError
from lapso_torch.formats import limits

Row = tuple[Any, ...]


def checked_zip(data: bytes) -> zipfile.ZipFile:
    """Open a zip archive within the limit. zipfile reads no member past its declared size."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    limits.check_bytes(sum(member.file_size for member in archive.infolist()), unpacked=True)
    return archive


@contextmanager
def opened_worksheets(data: bytes, *, formulas: bool = False) -> Iterator[list[Any]]:
    """Yield the worksheets. A formula gives its saved result, or with `formulas` its own text."""
    from openpyxl import load_workbook

    try:
        checked_zip(data)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # They concern styles and extensions.
            book = load_workbook(io.BytesIO(data), read_only=True, data_only=not formulas, keep_links=False)
            yield book.worksheets
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error type of its own for a damaged file.
        raise InputError(f"it is not a readable xlsx workbook ({error}). Save it again as xlsx.") from None


def worksheet_rows(worksheet: Any) -> Iterator[Row]:
    """Yield the values of every row from the first, blank rows included."""
    worksheet.reset_dimensions()  # Many programs declare a wrong extent, which would cut the table short.
    cells = characters = 0
    for number, values in enumerate(worksheet.iter_rows(values_only=True), 1):
        # Blank cells take no room in the file, and a text that many cells share is stored once.
        cells += len(values)
        characters += sum(len(value) for value in values if isinstance(value, str))
        limits.check_size(rows=number, cells=cells)
        limits.check_bytes(characters, unpacked=True)
        yield tuple(values)
