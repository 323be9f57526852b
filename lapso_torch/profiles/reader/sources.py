"""Listing and opening sources. A file's format is told by its content, whatever its name ends in."""

import glob
import gzip
import io
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.formats import limits
from lapso_torch.formats.numbers import is_number
from lapso_torch.formats.workbooks import checked_zip, opened_worksheets, worksheet_rows
from lapso_torch.profiles.reader.delimited import read_delimited
from lapso_torch.profiles.reader.errors import Warn
from lapso_torch.profiles.reader.layout import PROBED_ROWS
from lapso_torch.profiles.reader.options import Options
from lapso_torch.profiles.reader.tables import (
    NumberedRow,
    RawRows,
    RawTable,
    as_texts,
    cell_text,
    distinct_names,
)

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one locked with a password",
    b"\xfd7zXZ": "an xz archive",
    b"BZh91AY": "a bzip2 archive",
    b"%PDF": "a PDF document",
    b"\x89HDF": "an HDF5 or NetCDF file",
    b"<!DOCTYPE": "a web page, perhaps from a failed download",
    b"<html": "a web page, perhaps from a failed download",
    b"<?xml": "an XML file",
}


def list_sources(sources: Any, shared: Mapping[str, Any]) -> list[tuple[Source, dict[str, Any]]]:
    """List each file, pattern or DataFrame, with its own options laid over the `shared` ones."""
    found, several = [], isinstance(sources, list | tuple)
    for entry in sources if several else [sources]:
        own = dict(entry) if isinstance(entry, Mapping) and "file" in entry else {"file": entry}
        source = own.pop("file")
        if not isinstance(source, str | os.PathLike | pd.DataFrame | pd.Series):
            raise InputError(
                "read_profiles takes a path or a DataFrame, a dict with one under 'file' beside its options, "
                f"or a list of these, not a {'list of ' * several}{type(source).__name__}."
            )
        if isinstance(own.get("reading"), Mapping):  # as a grid recipe has them
            own |= own.pop("reading")
        for name, value in own.items():
            if isinstance(value, Mapping) and isinstance(shared.get(name), Mapping):
                own[name] = {**shared[name], **value}
        found.append((source, {**shared, **own}))
    if not found:
        raise InputError("The list of time-series files is empty. Name at least one.")
    return found


def expand_pattern(source: Source) -> list[Source]:
    """List the files that a pattern with * or ? matches, by name. Other sources stay as they are."""
    if not isinstance(source, str | os.PathLike):
        return [source]
    path = Path(source).expanduser()
    if not set("*?") & set(str(path)) or os.path.lexists(path):
        return [source]
    # Brackets are common in exports' names, so they stand for themselves. Excel's lock files begin with ~$.
    found = map(Path, glob.glob(str(path).replace("[", "[[]"), recursive=True))  # noqa: PTH207
    if not (files := sorted(file for file in found if file.is_file() and not file.name.startswith("~$"))):
        raise InputError(f"No file matches {source}. Check the pattern.")
    return [*files]


def open_source(source: Source, options: Options, warn: Warn) -> RawRows | RawTable:
    if isinstance(source, pd.DataFrame | pd.Series):
        return _frame_table(pd.DataFrame(source))
    data = limits.read_bytes(Path(source).expanduser())
    try:
        data = _unpacked(data)
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError) as error:
        raise InputError(f"it cannot be unpacked ({error}). Download or export it again.") from None
    if data.startswith(b"PK\x03\x04"):
        return _read_workbook(data, options.sheet)
    if data.startswith(b"PAR1\x15"):
        return _parquet_table(data)
    for mark, kind in _OTHER_FORMATS.items():
        if data.startswith(mark):
            raise InputError(f"it is {kind}. Save the table as CSV, xlsx or Parquet.")
    return read_delimited(data, options, warn)


def _unpacked(data: bytes) -> bytes:
    """Unpack a gzip file, or a zip archive of one file. A workbook stays packed."""
    if data.startswith(b"\x1f\x8b"):
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limits.MAX_BYTES + 1)
        limits.check_bytes(len(data), unpacked=True)
    if not data.startswith(b"PK\x03\x04"):
        return data
    archive = checked_zip(data)
    if "[Content_Types].xml" in archive.namelist():
        return data
    members = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
    if len(members) != 1:
        raise InputError(
            f"it is a zip archive of {len(members)} files, and no xlsx workbook. "
            "Unpack the file you want, or save the table as CSV or xlsx."
        )
    with archive.open(members[0]) as member:
        return member.read(limits.MAX_BYTES)


def _read_workbook(data: bytes, wanted: str | None) -> RawRows:
    with opened_worksheets(data) as worksheets:
        # Text cells in a workbook can have either decimal mark, as in a file with semicolons.
        return RawRows(_text_rows(_chosen_worksheet(worksheets, wanted)), separator=";")


def _chosen_worksheet(worksheets: list[Any], wanted: str | None) -> Any:
    if wanted is not None:
        for worksheet in worksheets:
            if worksheet.title.strip().lower() == wanted.strip().lower():
                return worksheet
        raise InputError(unknown_name("sheet", wanted, [worksheet.title for worksheet in worksheets]))
    filled = [sheet for sheet in worksheets if sheet.sheet_state == "visible" and _has_a_table(sheet)]
    if len(filled) > 1:
        titles = [worksheet.title for worksheet in filled]
        raise InputError(f"it has tables on the sheets {titles}. Choose one, as in sheet={titles[0]!r}.")
    return (filled or worksheets)[0]


def _has_a_table(worksheet: Any) -> bool:
    """Return whether some row has a number beside another cell, which a sheet of notes lacks."""
    top = islice(_text_rows(worksheet), PROBED_ROWS)
    return any(sum(map(bool, cells)) > 1 and any(map(is_number, filter(None, cells))) for _, cells in top)


def _text_rows(worksheet: Any) -> Iterator[NumberedRow]:
    for number, values in enumerate(worksheet_rows(worksheet), 1):
        yield number, [cell_text(value) for value in values]


def _parquet_table(data: bytes) -> RawTable:
    import pyarrow.parquet as pq

    try:
        about = pq.read_metadata(io.BytesIO(data))
        limits.check_size(rows=about.num_rows, columns=about.num_columns)
        unpacked = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
        limits.check_bytes(unpacked, unpacked=True)
        # A repeated text is stored once, so it is kept so until its full size is known.
        table = pq.ParquetFile(
            io.BytesIO(data), read_dictionary=range(about.num_columns), page_checksum_verification=True
        ).read()
        limits.check_bytes(sum(map(_decoded_size, table.columns)), unpacked=True)
        frame = table.to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"it is not a readable Parquet file ({error}). Export it again.") from None
    return _frame_table(frame)


def _decoded_size(column: pa.ChunkedArray) -> int:
    if not pa.types.is_dictionary(column.type) or pa.types.is_primitive(column.type.value_type):
        return 0
    lengths = (pc.binary_length(chunk.dictionary).take(chunk.indices) for chunk in column.chunks)
    return sum(pc.sum(length).as_py() or 0 for length in lengths)


def _frame_table(frame: pd.DataFrame) -> RawTable:
    """Number the rows as `iloc` does, and make columns of the index unless it only counts them."""
    limits.check_size(rows=len(frame), columns=frame.shape[1])
    if frame.empty:
        raise InputError("it has no rows or no columns.")
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    columns = [level for level in levels if level.name is not None or level.dtype.kind not in "iu"]
    columns += [frame.iloc[:, position] for position in range(frame.shape[1])]
    labels = (column.name if isinstance(column.name, tuple) else [column.name] for column in columns)
    names = distinct_names([" ".join(str(part) for part in label if part is not None) for label in labels])
    plain = [_plain_column(pd.Series(column.array)) for column in columns]
    return RawTable(pd.DataFrame(dict(zip(names, plain, strict=True))))


def _plain_column(column: pd.Series) -> pd.Series:
    """Convert a column to floats, times or text."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.start_time
    if column.dtype.kind in "biuf":
        return pd.Series(column.to_numpy(float, na_value=np.nan))
    if column.dtype.kind == "M" and not isinstance(column.dtype, pd.ArrowDtype):
        return column
    return pd.Series(as_texts(column), dtype=pd.ArrowDtype(pa.large_string()))
