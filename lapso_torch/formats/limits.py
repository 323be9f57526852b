"""The largest input that is read. Each limit is checked before the work that it guards."""

from pathlib import Path

from lapso_torch.errors import InputError

MAX_BYTES = 256 * 2**20
MAX_ROWS = 5_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 50_000_000

_REMEDY = "Save only the rows and columns that are needed."


def check_bytes(size: int, *, unpacked: bool = False) -> None:
    if size > MAX_BYTES:
        verb = "unpacks to" if unpacked else "holds"
        raise InputError(f"it {verb} more than the limit of {MAX_BYTES / 2**20:g} MiB. {_REMEDY}")


def check_size(*, rows: int = 0, columns: int = 0, cells: int = 0) -> None:
    for count, limit, unit in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (max(cells, rows * columns), MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(f"it has more than the limit of {limit:,} {unit}. {_REMEDY}")


def read_bytes(path: Path) -> bytes:
    """Read a file, unless it is past the limit."""
    try:
        check_bytes(path.stat().st_size)
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"it cannot be opened ({error.strerror}). Check the path.") from None
    check_bytes(len(data))  # A pipe has no size until it is read.
    return data
