"""Writing a time-indexed table as CSV."""

import re
from pathlib import Path

import pandas as pd

from lapso_torch.errors import InputError
from lapso_torch.files import written_atomically
from lapso_torch.profiles.reader.dates import month_number, parse_timestamp


def write_profiles(table: pd.DataFrame, path: str | Path, *, overwrite: bool = False) -> None:
    """Write a table as CSV, from which `read_profiles` gets the same times and values.

    Times are ISO 8601, with their UTC offset if they have a zone. A name that a spreadsheet would run as a
    formula, or turn into a date or number, gets a leading apostrophe, which `read_profiles` removes. To get
    the table back as it was, pass `keep_names=True, gaps="keep", missing="keep"` and its `timezone`.

    Args:
        table: Numeric columns with a `DatetimeIndex`.
        path: A name that ends in .csv or .csv.gz. The file is written atomically.
        overwrite: Whether to replace an existing file.

    Raises:
        InputError: If the table or the path is not of that kind, or the file exists.
    """
    if not Path(path).name.lower().endswith((".csv", ".csv.gz")):
        raise InputError(
            f"Cannot write {path}: profiles are written as CSV, so end the name in .csv or .csv.gz."
        )
    if not isinstance(table.index, pd.DatetimeIndex) or table.index.hasnans:
        raise InputError(f"Cannot write {path}: the table needs a time for each row, as a DatetimeIndex.")
    names = [" ".join(str(name).split()) for name in table.columns]
    header = pd.Index(["time", *names])
    if header.has_duplicates or "" in names:
        raise InputError(f"Cannot write {path}: each column needs a name of its own, other than 'time'.")
    if words := [name for name, dtype in zip(names, table.dtypes, strict=True) if dtype.kind not in "biuf"]:
        raise InputError(f"Cannot write {path}: the columns {words} do not hold numbers. Leave them out.")

    # Excel takes a file for UTF-8 only if it has a byte-order mark, which other tools stumble over.
    encoding = "utf-8" if "".join(names).isascii() else "utf-8-sig"
    times = pd.Index([time.isoformat(sep=" ") for time in table.index], name="time")
    plain = table.astype(float).set_axis([_as_text(name) for name in names], axis=1).set_axis(times)
    try:
        with written_atomically(path, overwrite=overwrite) as scratch:
            plain.to_csv(scratch, encoding=encoding, lineterminator="\n")
    except OSError as error:
        raise InputError(f"Cannot write {path} ({error.strerror}). Choose another place.") from None


def _as_text(name: str) -> str:
    # Where the list separator is a semicolon, a spreadsheet begins a new cell after each one.
    name = re.sub(r""";(?=[ "]*['=+\-@])""", ";'", name)
    word = re.fullmatch(r"([^\W\d]+)[ -]?\d{1,4}", name)
    converted = re.fullmatch(r"[\d .,:/%eE+-]*\d%?", name) and not re.fullmatch(r"0|[1-9]\d{0,10}", name)
    dated = parse_timestamp(name) or (word and month_number(word[1]))
    return f"'{name}" if name[0] in "'=+-@＝＋－＠" or converted or dated else name
