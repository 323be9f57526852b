"""The JSON form of a grid, which is `Grid.to_dict()` written out."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.formats.limits import read_bytes
from lapso_torch.formats.text import source_text
from lapso_torch.formats.versions import check_version
from lapso_torch.grid.model import FORMAT, FORMAT_VERSION, STORED_TABLES, Grid
from lapso_torch.grid.tables import ADDED_COLUMNS, TABLES, Table


def grid_from_dict(stored: Mapping[str, Any]) -> Grid:
    """Restore a grid from what `Grid.to_dict` returned."""
    if stored.get("format") != FORMAT:
        raise InputError(f"This is not a saved grid: its format is {stored.get('format')!r}, not {FORMAT!r}.")
    check_version(stored.get("version"), FORMAT_VERSION, "The grid")
    required = STORED_TABLES[int(float(stored["version"]))]
    try:
        names = [name for name in TABLES if name in required or name in stored]
        tables: dict[str, Any] = {name: _table(name, stored[name]) for name in names}
        defaults, notes = (tuple(map(str, stored[key])) for key in ("defaults", "notes"))
        name, base_mva = str(stored["name"]), float(stored["base_mva"])
    except KeyError as error:
        raise InputError(f"The saved grid lacks {error}. Save it again from its source.") from None
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"The saved grid is damaged ({error}). Save it again from its source.") from None
    return Grid(name, base_mva, **tables, defaults=defaults, notes=notes)


def _table(name: str, columns: Mapping[str, Any]) -> Table:
    known = TABLES[name].dtypes()
    for column in set(columns) - set(known):
        raise InputError(unknown_name(f"column of {name}", column, known))
    columns = {**dict.fromkeys(ADDED_COLUMNS.get(name, ()), 0), **columns}
    return TABLES[name](**{column: columns[column] for column in known})


def read_json(path: Path) -> dict[str, Any]:
    """Read the object in a JSON file: a saved grid, a PYPOWER case or a pandapower network."""
    text = source_text(read_bytes(path))
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"This is not valid JSON: {error}.") from None
    if not isinstance(content, dict):
        raise InputError("The JSON must be an object, as `save_grid` writes it.")
    return content


def write_json(grid: Grid, path: Path) -> None:
    """Write one column a line, so that a change to a grid makes a short diff."""

    def formatted(value: Any, indent: str) -> str:
        if not isinstance(value, dict):
            return json.dumps(value, allow_nan=False)
        lines = [f'{indent} "{key}": {formatted(item, indent + " ")}' for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"

    path.write_text(formatted(grid.to_dict(), "") + "\n", encoding="utf-8")
