"""Writing a grid as a workbook that a person can edit and `read_workbook` reads back."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from openpyxl import Workbook
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Font
from openpyxl.worksheet.worksheet import Worksheet

from lapso_torch.grid.matpower.case import ISOLATED, REFERENCE
from lapso_torch.grid.model import FORMAT, Grid, stored_version
from lapso_torch.grid.tables import KINDS, Columns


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
    book.save(path)


def _fill(sheet: Worksheet, rows: Iterable[Iterable[object]]) -> None:
    for number, row in enumerate(rows, 1):
        for position, value in enumerate(row, 1):
            if isinstance(value, str):
                # Typed as text, so that a name which starts with "=" is no formula.
                sheet.cell(number, position, ILLEGAL_CHARACTERS_RE.sub(" ", value)).data_type = "s"
            elif value not in (np.inf, -np.inf):  # an unlimited figure is left blank
                sheet.cell(number, position, int(value) if isinstance(value, bool) else value)


def _sheets(grid: Grid) -> dict[str, Columns]:
    number = grid.buses.number
    bus = grid.buses.columns()
    kind = np.where(bus.pop("in_service"), np.where(bus.pop("reference"), REFERENCE, 1), ISOLATED)
    gen = grid.generators.columns() | {"bus": number[grid.generators.bus]}
    gencost = {name: gen.pop(name) for name in ("c2", "c1", "no_load", "startup", "shutdown")}
    ends = {"from_bus": number[grid.branches.from_bus], "to_bus": number[grid.branches.to_bus]}
    sheets = {
        "bus": {"number": number, "type": kind} | bus,
        "gen": gen,
        "branch": grid.branches.columns() | ends,
        "gencost": gencost,
    }
    if len(grid.segments):
        sheets["segments"] = grid.segments.columns() | {"generator": grid.segments.generator + 1}
    plants = grid.renewables.columns() | {"bus": number[grid.renewables.bus]}
    plants["position"] = np.arange(1, len(grid.renewables) + 1)
    kinds = plants.pop("kind")
    return sheets | {k: {name: values[kinds == k] for name, values in plants.items()} for k in KINDS}
