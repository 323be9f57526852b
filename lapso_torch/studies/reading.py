"""Reading time series on a command's behalf."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from lapso_torch.errors import InputError
from lapso_torch.profiles import read_profiles
from lapso_torch.profiles.names import column_key
from lapso_torch.profiles.reader.options import Options

_NAMES_AN_OPTION = re.compile(rf"\b({'|'.join(Options.model_fields)})=")


def read_table(path: str | Path, options: Mapping[str, Any], spelling: str) -> pd.DataFrame:
    """`read_profiles`, whose advice to set an option also says how: `spelling` followed by `name=value`."""
    try:
        return read_profiles(path, **options)
    except InputError as error:
        if names := dict.fromkeys(_NAMES_AN_OPTION.findall(str(error))):
            examples = ", ".join(f"`{spelling}{name}=VALUE`" for name in names)
            raise InputError(f"{error} Here an option is set as {examples}.") from None
        raise


def narrowed(options: Mapping[str, Any], columns: list[str]) -> dict[str, Any]:
    """The options that read a whole table, changed to read a file that may hold only `columns` of it."""
    wanted = set(map(column_key, columns))
    result = {**options, "columns": columns or None}
    for name in ("columns", "rename", "scale", "aggregate"):
        if isinstance(by_column := options.get(name), dict):
            result[name] = {
                key: value for key, value in by_column.items() if column_key(key) in wanted
            } or None
    return result
