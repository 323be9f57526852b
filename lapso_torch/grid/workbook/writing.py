"""Writing a grid as a workbook that a person can edit and `read_workbook` reads back."""

from collections.abc import Iterable
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np
from openpyxl import Workbook
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Font
from openpyxl.worksheet.worksheet import Worksheet
from openpyxl.writer.excel import ExcelWriter

from lapso_torch.grid.matpower.case import ISOLATED, REFERENCE
from lapso_torch.grid.model import FORMAT, Grid, stored_version
from lapso_torch.grid.tables import ADDED_COLUMNS, KINDS, Branches, Columns, Table


def write_workbook(grid: Grid, path: Path) -> None:
    book = Workbook()
    book.remove(book.active)
    for title, columns in _sheets(grid).items():
        sheet = book.create_sheet(title)
        _fill(sheet, [list(columns), *zip(*(values.tolist() for values in columns.values()), strict=True)])
        sheet.freeze_panes = "A2"
        for cell in sheet[1]:
            cell.font = Font(bold=True)
            sheet.column_dimensions[cell.column_letter].width = max(len(cell.value) + 3, 12)
    info = [("format", FORMAT), ("format_version", stored_version(grid)), ("name", grid.name)]
    notes = [("note", text) for text in grid.notes]
    _fill(
        book.create_sheet("info"), [*info, ("base_mva", grid.base_mva), ("default", *grid.defaults), *notes]
    )
    # On a full disk, `book.save` would leave the archive open, to fail again when it is collected.
    with ZipFile(path, "w", ZIP_DEFLATED) as archive:
        ExcelWriter(book, archive).save()


def _fill(sheet: Worksheet, rows: Iterable[Iterable[object]]) -> None:
    for number, row in enumerate(rows, 1):
        for position, value in enumerate(row, 1):
            if isinstance(value, str):
                # Typed as text, so that a name which starts with "=" is no formula.
                sheet.cell(number, position, ILLEGAL_CHARACTERS_RE.sub(" ", value)).data_type = "s"
            elif value not in (np.inf, -np.inf):  # an unlimited figure is left blank
                sheet.cell(number, position, int(value) if isinstance(value, bool) else value)


def _sheets(grid: Grid) -> dict[str, Columns]:
    bus = grid.buses.columns()
    kind = np.where(bus.pop("in_service"), np.where(bus.pop("reference"), REFERENCE, 1), ISOLATED)
    gen = _numbered(grid, grid.generators)
    if stored_version(grid) == 1:
        gen = {name: values for name, values in gen.items() if name not in ADDED_COLUMNS["generators"]}
    gencost = {name: gen.pop(name) for name in ("c2", "c1", "no_load", "startup", "shutdown")}
    sheets = {
        "bus": {"number": grid.buses.number, "type": kind} | bus,
        "gen": gen,
        "branch": _numbered(grid, grid.branches) | _angle_limits(grid.branches),
        "gencost": gencost,
    }
    if len(grid.segments):
        sheets["segments"] = grid.segments.columns() | {"generator": grid.segments.generator + 1}
    plants = _numbered(grid, grid.renewables)
    plants["position"] = np.arange(1, len(grid.renewables) + 1)
    kinds = plants.pop("kind")
    sheets |= {k: {name: values[kinds == k] for name, values in plants.items()} for k in KINDS}
    storage = _numbered(grid, grid.storage)
    for name in ("charge_max", "discharge_max"):  # here a blank would take the default, which is finite
        storage[name] = np.array(
            ["inf" if mw == np.inf else mw for mw in storage[name].tolist()], dtype=object
        )
    return sheets | {"storage": storage, "links": _numbered(grid, grid.links)}


def _numbered(grid: Grid, table: Table) -> Columns:
    """Return a table's columns with bus numbers in place of row positions."""
    columns = table.columns()
    return columns | {name: grid.buses.number[rows] for name, rows in columns.items() if name.endswith("bus")}


def _angle_limits(branches: Branches) -> Columns:
    """Write the angle limits so that a true 0 is not read back as no limit."""
    low, high = branches.angle_min, branches.angle_max
    return {
        "angle_min": np.where(high == 0, np.maximum(low, -360), low),
        "angle_max": np.where(low == 0, np.clip(high, 1e-300, 360), high),
    }
