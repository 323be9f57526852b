"""Columns that are sums of others. Each part is read as a column of its own, and added up at the end."""

import pandas as pd

from lapso_torch.errors import InputError
from lapso_torch.profiles.names import column_key
from lapso_torch.profiles.reader.options import Options, as_list, as_mapping

# For each sum, the names that its parts are read under.
Sums = dict[str, list[str]]


def split_sums(options: Options) -> tuple[Options, Sums]:
    """Options in which `rename` and `columns` name one column at a time, and the sums to make of those."""
    rename, sums = _split(options.rename or {}, {})
    changes: dict[str, object] = {"rename": rename}
    if options.columns:
        changes["columns"], sums = _split(as_mapping(options.columns), sums)
    for option in ("scale", "aggregate"):
        if isinstance(settings := getattr(options, option), dict):
            changes[option] = {part: value for name, value in settings.items() for part in _parts(name, sums)}
    return options.model_copy(update=changes), sums


def _parts(name: str, sums: Sums) -> list[str]:
    return next((parts for total, parts in sums.items() if column_key(total) == column_key(name)), [name])


def _split(named: dict[str, str | list[str]], earlier: Sums) -> tuple[dict[str, str], Sums]:
    single: dict[str, str] = {}
    sums: Sums = {}
    for new, old in named.items():
        parts = [part for name in as_list(old) for part in _parts(name, earlier)]
        if not 0 < len(parts) == len(set(parts)):
            raise InputError(f"The sum {new!r} must list each of its columns once, not {old}.")
        if len(parts) > 1:
            sums[new] = [f"{new} (part {number})" for number in range(1, len(parts) + 1)]
        single |= dict(zip(sums.get(new, [new]), parts, strict=True))
    return single, sums


def added_up(table: pd.DataFrame, sums: Sums) -> pd.DataFrame:
    """`table` with each sum in place of its parts, if it has them all. A blank part makes the sum blank."""
    for total, parts in sums.items():
        if set(parts) <= set(table.columns):
            if column_key(total) in map(column_key, table.columns):
                raise InputError(f"the sum {total!r} has the name of another column. Rename one of them.")
            table = table.assign(**{parts[0]: table[parts].sum(axis=1, skipna=False)})
            table = table.drop(columns=parts[1:]).rename(columns={parts[0]: total})
    return table
