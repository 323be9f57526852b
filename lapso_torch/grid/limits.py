"""Sizes past which a grid is refused, before any time or memory is spent on it."""

from lapso_torch.errors import InputError

MAX_ROWS = {
    "buses": 100_000,
    "branches": 200_000,
    "generators": 50_000,
    "segments": 1_000_000,
    "renewables": 50_000,
    "storage": 50_000,
    "links": 50_000,
}
MAX_MATRIX_ENTRIES = 20_000_000
MAX_DRAWN_BUSES = 3_000
MAX_PTDF_ENTRIES = 250_000_000


def check_rows(table: str, rows: int) -> None:
    """Refuse a table with more rows than its limit."""
    if rows > MAX_ROWS[table]:
        noun = "storage units" if table == "storage" else table
        raise InputError(f"{rows:,} {noun} is past the limit of {MAX_ROWS[table]:,}. Reduce the grid first.")
