"""Reading a grid from a workbook with sheets bus, gen, branch, gencost, solar and wind."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from lapso_torch.errors import InputError
from lapso_torch.formats.limits import read_bytes
from lapso_torch.formats.versions import check_version
from lapso_torch.formats.workbooks import Row, opened_worksheets, worksheet_rows
from lapso_torch.grid.checks import refuse
from lapso_torch.grid.draft import Draft
from lapso_torch.grid.matpower.case import (
    FEWEST_COLUMNS,
    draft_from_sheets,
    named_columns,
    note,
    read_base_mva,
)
from lapso_torch.grid.matpower.gencost import POLYNOMIAL
from lapso_torch.grid.model import FORMAT_VERSION
from lapso_torch.grid.tables import KINDS, Columns, Floats
from lapso_torch.grid.workbook.names import AC_ONLY, COLUMNS, REQUIRED, SHEET_NAMES
from lapso_torch.grid.workbook.sheets import Sheet, header_key, is_blank


def read_workbook(path: Path) -> Draft:
    """The draft grid in an `.xlsx` file."""
    cells, other_sheets = _cells(read_bytes(path))
    if missing := [name for name in ("bus", "gen", "branch") if name not in cells]:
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
    if "basemva" not in info:
        notes.append("No base power is given in a sheet 'info', so 100 MVA is assumed.")
    sheets, gencost = _tables(cells, notes)
    name = str(info.get("name", [path.stem])[0])
    draft = draft_from_sheets(name, read_base_mva(info.get("basemva", [100])[0]), sheets, gencost)
    draft.notes[:0] = notes
    # The list was true when the workbook was saved, but a workbook is there to be edited.
    draft.defaults = draft.still_defaults(map(str, info.get("default", [])))
    _restore_plant_order(draft, sheets)
    return draft


def _cells(data: bytes) -> tuple[dict[str, list[Row]], list[str]]:
    """The values in each known sheet, and the titles of the other sheets."""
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
    """A sheet called baseMVA holds one number, and stands for that row of the sheet 'info'."""
    rows = list(worksheet_rows(worksheet))
    if header_key(worksheet.title) != "basemva":
        return rows
    return [("baseMVA", *[cell for row in rows for cell in row if not is_blank(cell)][-1:])]


def _info(rows: list[Row]) -> dict[str, list[object]]:
    """The values that follow each key, from rows of (key, value, ...)."""
    info: dict[str, list[object]] = {}
    for row in rows:
        filled = [cell for cell in row if not is_blank(cell)]
        if len(filled) > 1:
            info.setdefault(header_key(filled[0]), []).extend(filled[1:])
    return info


def _tables(cells: dict[str, list[Row]], notes: list[str]) -> tuple[dict[str, Columns], Floats | None]:
    sheets, gencost = {}, None
    for name, rows in cells.items():
        sheet = Sheet.of(name, rows, {key for keys in COLUMNS[name].values() for key in keys})
        if not sheet.rows and name not in FEWEST_COLUMNS.keys() - {"gencost"}:
            continue
        if name == "gencost" and (sheet.header is None or "ncost" in sheet.positions(COLUMNS[name])):
            gencost = _gencost(sheet)
        elif sheet.header is None and name in FEWEST_COLUMNS:
            sheets[name] = named_columns(name, _in_matpower_order(sheet))
        else:
            sheets[name] = sheet.columns(COLUMNS[name], REQUIRED[name])
            if unread := sheet.unread(COLUMNS[name], set(AC_ONLY.split())):
                notes.append(f"These columns of sheet {name!r} are not read: {', '.join(unread)}.")
    for kind in KINDS:
        if "in_service" in sheets.get(kind, ()) and (off := sheets[kind]["in_service"] <= 0).any():
            sheets[kind] = {name: values[~off] for name, values in sheets[kind].items()}
            notes.append(f"The {kind} plants that are out of service ({off.sum()}) are left out.")
    _join_costs(sheets, gencost, notes)
    return sheets, gencost


def _in_matpower_order(sheet: Sheet) -> Floats:
    fewest = FEWEST_COLUMNS[sheet.title]
    matrix = sheet.matrix() if sheet.rows else np.zeros((0, fewest))
    if matrix.shape[1] < fewest:
        raise InputError(
            f"Sheet {sheet.title!r} needs a header, or {fewest} or more columns in MATPOWER's order."
        )
    return matrix


def _gencost(sheet: Sheet) -> Floats:
    """MATPOWER's layout, in which the numbers after NCOST are read in order whatever their headers."""
    if sheet.header is None:
        return _in_matpower_order(sheet)
    at = sheet.positions(COLUMNS["gencost"])
    model, startup, shutdown = (
        sheet.numbers(at[name]) if name in at else np.full(len(sheet.rows), otherwise)
        for name, otherwise in (("model", POLYNOMIAL), ("startup", 0), ("shutdown", 0))
    )
    count, values = sheet.numbers(at["ncost"], required=True), sheet.matrix(at["ncost"] + 1)
    powers = [int(m[1]) for label in sheet.header if (m := re.fullmatch(r"c(?:ost)?(\d)", header_key(label)))]
    past_count = (np.arange(values.shape[1]) >= count[:, None]) & (np.nan_to_num(values) != 0)
    refuse(
        (model == POLYNOMIAL)
        & (past_count.any(axis=1) | (powers != sorted(powers, reverse=True)))
        & ("c1" in at),
        lambda row: f"Sheet 'gencost', row {list(sheet.rows)[row]}",
        "reads one way by NCOST and another by its headers. Delete the NCOST column to go by c2, c1 and c0.",
    )
    return np.column_stack([model, startup, shutdown, count, values])


def _join_costs(sheets: dict[str, Columns], gencost: Floats | None, notes: list[str]) -> None:
    """Bring costs that are given by name into the gen sheet, and count the segments' generators from 0."""
    units, costs = len(sheets["gen"]["bus"]), sheets.pop("gencost", {})
    if costs and len(costs["c1"]) != units:
        raise InputError(
            f"Sheet 'gencost' has {len(costs['c1'])} rows for {units} generators. Give each one."
        )
    if (costs.pop("model", np.array(POLYNOMIAL)) != POLYNOMIAL).any():
        raise InputError("Sheet 'gencost' has piecewise-linear costs, which need MATPOWER's NCOST column.")
    from_gencost = costs.keys() if gencost is None else {"c2", "c1", "no_load", "startup", "shutdown"}
    if twice := sorted(from_gencost & sheets["gen"].keys()):
        note(notes, f"Sheets gen and gencost both give {', '.join(twice)}. Those of gencost are used.")
    sheets["gen"] |= costs
    if segments := sheets.get("segments"):
        if gencost is not None:
            raise InputError(
                "Give piecewise-linear costs in sheet 'gencost' or in sheet 'segments', not both."
            )
        known = np.isin(segments["generator"], np.arange(1, units + 1))
        refuse(~known, lambda row: f"Segment {row + 1}", f"needs a generator's row, from 1 to {units}.")
        segments["generator"] = segments["generator"].astype(int) - 1


def _restore_plant_order(draft: Draft, sheets: dict[str, Columns]) -> None:
    """Solar comes before wind, unless a `position` column says otherwise. A blank position goes last."""
    plants = [sheets[kind] for kind in KINDS if kind in sheets]
    positions = [sheet.get("position", np.full(len(sheet["bus"]), np.nan)) for sheet in plants]
    order = np.argsort(np.concatenate([np.zeros(0), *positions]), kind="stable")
    draft.tables["renewables"] = {name: values[order] for name, values in draft.tables["renewables"].items()}
