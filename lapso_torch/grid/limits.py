"""Sizes past which a grid or its file is refused, before any time or memory is spent on it."""

from lapso_torch.errors import InputError

MAX_FILE_BYTES = 100_000_000
MAX_UNPACKED_BYTES = 500_000_000
MAX_RECIPE_BYTES = 2_000_000
MAX_ROWS = {
    "buses": 100_000,
    "branches": 200_000,
    "generators": 50_000,
    "segments": 1_000_000,
    "renewables": 50_000,
}
MAX_MATRIX_ENTRIES = 20_000_000
MAX_DRAWN_BUSES = 3_000
MAX_PTDF_ENTRIES = 250_000_000


def check_rows(table: str, rows: int) -> None:
    """Refuse a table with more rows than its limit."""
    if rows > MAX_ROWS[table]:
        raise InputError(f"{rows:,} {table} is past the limit of {MAX_ROWS[table]:,}. Reduce the grid first.")
