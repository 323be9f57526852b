"""Reading a grid from a workbook with sheets bus, gen, branch, gencost, solar, wind, storage and links."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from lapso_torch.errors import InputError
from lapso_torch.formats.limits import read_bytes
from lapso_torch.formats.versions import check_version
from lapso_torch.formats.workbooks import Row, opened_worksheets, worksheet_rows
from lapso_torch.grid.converters.other_formats import refuse_known_workbook
from lapso_torch.grid.draft import Draft, note
from lapso_torch.grid.matpower.case import (
    COST_TABLES,
    FEWEST_COLUMNS,
    REQUIRED_TABLES,
    draft_from_sheets,
    named_columns,
    read_base_mva,
)
from lapso_torch.grid.matpower.fields import LEFT_OUT
from lapso_torch.grid.model import FORMAT_VERSION
from lapso_torch.grid.tables import KINDS, Columns, Floats
from lapso_torch.grid.workbook.costs import costs_by_position, has_matpower_layout, join_costs
from lapso_torch.grid.workbook.names import AC_ONLY, COLUMNS, OPTIONAL_SHEETS, REQUIRED, SHEET_NAMES, hint_for
from lapso_torch.grid.workbook.sheets import Sheet, header_key, is_blank

_EQUIPMENT_SHEETS = {header_key(field): meaning for field, meaning in LEFT_OUT.items()}


def read_workbook(path: Path) -> Draft:
    """Read an `.xlsx` file as a draft grid."""
    cells, other_sheets = _cells(read_bytes(path))
    if missing := [name for name in REQUIRED_TABLES if name not in cells]:
        refuse_known_workbook(set(other_sheets))
        raise InputError(
            f"A grid's workbook needs the sheets bus, gen and branch, and this one has no sheet "
            f"{' or '.join(missing)}. Its sheets are: {', '.join([*cells, *other_sheets])}."
        )
    info = _info(cells.pop("info", []))
    if "formatversion" in info:
        check_version(info["formatversion"][0], FORMAT_VERSION, "The grid")
    notes = [str(text) for text in info.get("note", [])]
    if other_sheets:
        notes.append(f"These sheets are not read: {', '.join(other_sheets)}.")
    for title in other_sheets:
        if meaning := _EQUIPMENT_SHEETS.get(header_key(title)):
            warnings.warn(f"The {meaning} in sheet {title!r} are left out.", stacklevel=2)
    if "basemva" not in info:
        notes.append("No base power is given in a sheet 'info', so 100 MVA is assumed.")
    sheets, curves = _tables(cells, notes)
    name = str(info.get("name", [path.stem])[0])
    draft = draft_from_sheets(name, read_base_mva(info.get("basemva", [100])[0]), sheets, **curves)
    draft.notes[:0] = notes
    # The list was true when the workbook was saved, but a workbook is there to be edited.
    draft.defaults = draft.still_defaults(map(str, info.get("default", [])))
    _restore_plant_order(draft, sheets)
    return draft


def _cells(data: bytes) -> tuple[dict[str, list[Row]], list[str]]:
    """Return the values in each known sheet, and the titles of the other sheets."""
    cells, others = _read_sheets(data, formulas=True)
    formulas = [
        (name, number, position)
        for name, rows in cells.items()
        for number, row in enumerate(rows)
        for position, cell in enumerate(row)
        if isinstance(cell, str) and cell.startswith("=")
    ]
    if formulas:
        cells, others = _read_sheets(data, formulas=False)
    for name, number, position in formulas:
        if cells[name][number][position] is None:
            raise InputError(
                f"Sheet {name!r}, row {number + 1}, column {position + 1} holds a formula with no stored "
                "result. Open the workbook in a spreadsheet program and save it, or enter the number."
            )
    return cells, others


def _read_sheets(data: bytes, formulas: bool) -> tuple[dict[str, list[Row]], list[str]]:
    cells: dict[str, list[Row]] = {}
    others = []
    with opened_worksheets(data, formulas=formulas) as worksheets:
        for sheet in worksheets:
            name = SHEET_NAMES.get(header_key(sheet.title))
            if name is None:
                others.append(sheet.title)
            elif name in cells and name != "info":
                raise InputError(f"The workbook has two sheets for {name}. Keep one.")
            else:
                cells.setdefault(name, []).extend(_rows(sheet))
    return cells, others


def _rows(worksheet: Any) -> list[Row]:
    """List a sheet's rows. A sheet called baseMVA stands for that row of the sheet 'info'."""
    rows = list(worksheet_rows(worksheet))
    if header_key(worksheet.title) != "basemva":
        return rows
    return [("baseMVA", *[cell for row in rows for cell in row if not is_blank(cell)][-1:])]


def _info(rows: list[Row]) -> dict[str, list[object]]:
    """Collect the values that follow each key, from rows of (key, value, ...)."""
    info: dict[str, list[object]] = {}
    for row in rows:
        filled = [cell for cell in row if not is_blank(cell)]
        if len(filled) > 1:
            info.setdefault(header_key(filled[0]), []).extend(filled[1:])
    return info


def _tables(cells: dict[str, list[Row]], notes: list[str]) -> tuple[dict[str, Columns], dict[str, Floats]]:
    """Return the sheets as named columns, and apart from them the cost tables in MATPOWER's layout."""
    sheets, curves = {}, {}
    for name, rows in cells.items():
        sheet = Sheet.from_cells(name, rows, {key for keys in COLUMNS[name].values() for key in keys})
        if not sheet.rows and name not in REQUIRED_TABLES:
            continue
        found = sheet.positions(COLUMNS[name])
        if name in OPTIONAL_SHEETS and not _has_layout(sheet):
            note(notes, f"Sheet {name!r} is not read: it needs the columns {', '.join(REQUIRED[name])}.")
        elif name in COST_TABLES and has_matpower_layout(sheet):
            curves[name], sheets[name] = costs_by_position(sheet)
        elif sheet.header is None and name in FEWEST_COLUMNS:
            sheets[name] = named_columns(name, sheet.whole(FEWEST_COLUMNS[name]))
        else:
            by_ratio = "capacity_ratio" in found and "capacity" not in found
            sheets[name] = sheet.columns(
                COLUMNS[name], ("bus", "capacity_ratio") if by_ratio else REQUIRED[name]
            )
            _report_unread(sheet, notes)
    for kind in (kind for kind in KINDS if kind in sheets):
        _apply_capacity_ratio(kind, sheets[kind], sheets["bus"]["demand"], notes)
        if "in_service" in sheets[kind] and (off := sheets[kind]["in_service"] <= 0).any():
            sheets[kind] = {name: values[~off] for name, values in sheets[kind].items()}
            notes.append(f"The {kind} plants that are out of service ({off.sum()}) are left out.")
    if "dclinecost" in curves and "dcline" not in sheets:
        note(notes, "Sheet 'dclinecost' is not read, as there is no sheet 'dcline'.")
    join_costs(sheets, curves.get("gencost"), notes)
    return sheets, curves


def _has_layout(sheet: Sheet) -> bool:
    if sheet.header is None:
        return sheet.width >= FEWEST_COLUMNS.get(sheet.title, np.inf)
    return sheet.positions(COLUMNS[sheet.title]).keys() >= set(REQUIRED[sheet.title])


def _report_unread(sheet: Sheet, notes: list[str]) -> None:
    """List the unknown headers for the summary, and warn of those that look like a slip of the pen."""
    if unread := sheet.unread(COLUMNS[sheet.title], set(AC_ONLY.split())):
        notes.append(f"These columns of sheet {sheet.title!r} are not read: {', '.join(unread)}.")
    for label in unread:
        if hint := hint_for(sheet.title, label):
            warnings.warn(f"Column {label!r} of sheet {sheet.title!r} is not read. {hint}", stacklevel=2)


def _apply_capacity_ratio(kind: str, plants: Columns, demand: Floats, notes: list[str]) -> None:
    """`capacity_ratio` is a plant's capacity over the peak load, which is the sum of the buses' demand."""
    if "capacity_ratio" not in plants:
        return
    peak = demand[demand > 0].sum()
    implied = plants.pop("capacity_ratio") * peak
    if (np.abs(plants.setdefault("capacity", implied) - implied) > 0.01 * implied).any():
        note(
            notes,
            f"In sheet {kind!r}, capacity is not capacity_ratio times the buses' demand of {peak:,.6g} MW. "
            "The capacity is used: check that the demand is the peak load.",
        )


def _restore_plant_order(draft: Draft, sheets: dict[str, Columns]) -> None:
    """Sort the plants by their `position`. Those without one go last, solar before wind."""
    plants = [sheets[kind] for kind in KINDS if kind in sheets]
    positions = [sheet.get("position", np.full(len(sheet["bus"]), np.nan)) for sheet in plants]
    order = np.argsort(np.concatenate([np.zeros(0), *positions]), kind="stable")
    draft.tables["renewables"] = {name: values[order] for name, values in draft.tables["renewables"].items()}
