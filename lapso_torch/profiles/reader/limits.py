"""The largest input that is read. Each limit is checked before the work that it guards."""

from lapso_torch.errors import InputError

MAX_BYTES = 256 * 2**20
MAX_ROWS = 5_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 50_000_000

_REMEDY = "Split it into several files, or save fewer columns or hourly means."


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
