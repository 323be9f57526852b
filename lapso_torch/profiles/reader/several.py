"""Several files as one table: appended where their periods differ, and joined on time where columns do."""

import glob
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lapso_torch.errors import InputError
from lapso_torch.profiles.names import column_key
from lapso_torch.profiles.reader.cells import Readings
from lapso_torch.profiles.reader.dates import HOUR
from lapso_torch.profiles.reader.faults import Flaw, Note, counted
from lapso_torch.profiles.reader.flaws import settle_gaps
from lapso_torch.profiles.reader.options import Options
from lapso_torch.profiles.reader.sources import Source


class Piece(NamedTuple):
    """One file as an hourly table, with its name and the options that it was read with."""

    origin: str
    table: pd.DataFrame
    options: Options


def entries(sources: Any, shared: Mapping[str, Any]) -> list[tuple[Source, dict[str, Any]]]:
    """Each file, pattern or DataFrame of `sources`, with its own options laid over the `shared` ones."""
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


def matching(source: Source) -> list[Source]:
    """The files that a pattern with * or ? matches, in the order of their names; or else `source` itself."""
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


def combined(pieces: list[Piece], options: Options, note: Note) -> pd.DataFrame:
    """The hours that every column covers; under missing="keep", those that any does."""
    zoned = [piece for piece in pieces if piece.table.index.tz is not None]
    if zoned and (bare := [piece for piece in pieces if piece.table.index.tz is None]):
        raise InputError(
            f"The times of {zoned[0].origin} have a zone and those of {bare[0].origin} have none, so they "
            "cannot be matched. Name that file's zone, as in timezone='Europe/Berlin'."
        )
    by_key: dict[str, list[Piece]] = {}
    for origin, table, own in pieces:
        table = table.tz_convert(options.zone or zoned[0].table.index.tz) if zoned else table
        # Files may spell a name differently, but two columns of one file are never the same.
        keys = table.columns.map(column_key)
        for name, key in zip(table, keys.where(~keys.duplicated(keep=False), table.columns), strict=True):
            by_key.setdefault(key, []).append(Piece(origin, table[[name]], own))
    if not by_key:
        raise InputError("No column is read from any of the files. Name some with `columns`.")
    columns = [_appended(parts, note) for parts in by_key.values()]
    joined = pd.concat(columns, axis=1, sort=True).rename_axis("time")
    shortest = min(columns, key=len)
    common = np.logical_and.reduce([joined.index.isin(column.index) for column in columns])
    if options.missing != "keep" and not common.all():
        first, last = shortest.index[[0, -1]]
        cover = f"{', '.join(shortest)} has {counted(len(shortest), 'hour')} from {first} to {last}"
        if not common.any():
            raise InputError(
                f"The files' columns have no hour in common: {cover}. If files continue each other, give "
                "their columns the same names with `rename`; otherwise check each file's period and `label`."
            )
        note(
            f"{counted((~common).sum(), 'hour')} that some columns lack, from {joined.index[~common][0]}, "
            f"left out: {cover}. Set missing='keep' to keep them."
        )
        joined = joined[common]
    return joined.set_axis(pd.DatetimeIndex(joined.index, freq=None))


def _appended(parts: list[Piece], note: Note) -> pd.DataFrame:
    """One column from all the files that have it. They may overlap where they agree."""
    name, options = parts[0].table.columns[0], parts[-1].options
    if len(parts) == 1:
        return parts[0].table
    values = pd.concat([part.table.iloc[:, 0].rename(name) for part in parts])
    hours = values.groupby(level=0)
    lowest, highest = hours.min(), hours.max()
    if len(differing := lowest.index[~np.isclose(lowest, highest, rtol=1e-9, atol=0, equal_nan=True)]):
        origins = " and ".join(part.origin for part in parts if differing[0] in part.table.index)
        clash = f"{origins} differ on {name!r} in {counted(len(differing), 'hour')}, from {differing[0]}."
        if options.duplicates == "error":
            raise InputError(
                f"{clash} If they hold different series, such as actuals and forecasts, give each file its "
                "own `rename` or `columns`. If one corrects the other, set duplicates='first' or 'last'."
            )
        note(f"{clash} This was settled by duplicates={options.duplicates!r}.")
    column = hours.agg("first" if options.duplicates == "error" else options.duplicates).to_frame()

    # Each file's own gaps are settled already, so they are blanked in, to leave only those between files.
    spans = [pd.date_range(*part.table.index[[0, -1]], freq="h", unit="us") for part in parts]
    spanned = column.reindex(column.index.union(spans[0].append(spans[1:]).unique()))
    readings = Readings(spanned, np.arange(len(spanned)), np.full(len(spanned), HOUR))
    try:
        filled = settle_gaps(readings, options, lambda text: note(f"Between files, {name!r} has {text}"))
    except Flaw as flaw:
        after = next(part.origin for part in parts if spanned.index[flaw.row] in part.table.index)
        raise InputError(f"Column {name!r} breaks off before {after}: {flaw.problem}") from None
    return filled.drop(spanned.index.difference(column.index))
