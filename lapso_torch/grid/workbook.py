"""Reading a grid from a workbook with sheets bus, gen, branch, gencost, solar and wind."""

import re
import zipfile
import zlib
from pathlib import Path
from xml.etree.ElementTree import ParseError

import numpy as np
from openpyxl import load_workbook
from openpyxl.utils.exceptions import InvalidFileException

from lapso_torch.errors import InputError
from lapso_torch.grid.case import FEWEST_COLUMNS, draft_from_sheets, named_columns, note, read_base_mva
from lapso_torch.grid.checks import refuse
from lapso_torch.grid.costs import POLYNOMIAL, Columns
from lapso_torch.grid.draft import Draft
from lapso_torch.grid.limits import MAX_MATRIX_ENTRIES, MAX_ROWS, MAX_UNPACKED_BYTES
from lapso_torch.grid.model import FORMAT_VERSION
from lapso_torch.grid.sheets import Row, Sheet, header_key, is_blank
from lapso_torch.grid.stored import check_version
from lapso_torch.grid.tables import KINDS, Floats, Generators


def _spellings(*names: str, **others: str) -> dict[str, list[str]]:
    """Each column's own name, after any others that it goes by."""
    listed = dict.fromkeys(names, "") | others
    return {name: [header_key(word) for word in (*more.split(), name)] for name, more in listed.items()}


_AT_BUS = "gen_bus bus_i bus_idx bus_id bus_number"
_PLANT = _spellings(
    *("profile", "profile_peak", "scale", "position"),
    **{"bus": _AT_BUS, "capacity": "pmax", "c_curtail": "curtail", "in_service": "status"},
)
_COLUMNS = {
    "bus": _spellings(
        *("c_shed", "profile", "profile_peak"),
        **{"number": "bus_i bus_idx bus_id bus_number bus", "type": "bus_type", "area": "bus_area"},
        **{"demand": "pd load", "shunt": "gs"},
    ),
    "gen": _spellings(
        *Generators.dtypes(), "ramp_10", "ramp_30", bus=_AT_BUS, in_service="gen_status status"
    ),
    "branch": _spellings(
        **{"from_bus": "f_bus f_bus_idx from", "to_bus": "t_bus t_bus_idx to", "reactance": "br_x x"},
        **{"rating": "rate_a", "tap": "ratio", "shift": "angle", "in_service": "br_status status"},
        **{"angle_min": "angmin", "angle_max": "angmax"},
    ),
    "gencost": _spellings("model", "startup", "shutdown", "c2", "c1", ncost="n", no_load="c0"),
    "segments": _spellings("generator", "slope", "intercept"),
    "solar": _PLANT,
    "wind": _PLANT,
}
_REQUIRED = {
    "bus": ("number", "demand"),
    "gen": ("bus", "pmax"),
    "branch": ("from_bus", "to_bus", "reactance"),
    "gencost": ("c1",),
    "segments": ("generator", "slope", "intercept"),
    **dict.fromkeys(KINDS, ("bus", "capacity")),
}
# The rest of MATPOWER's columns, which a DC model has no use for.
_AC_ONLY = (
    "qd bs vm va basekv zone vmax vmin lamp lamq muvmax muvmin pg qg qmax qmin vg mbase pc1 pc2 qc1min "
    "qc1max qc2min qc2max rampagc rampq apf mupmax mupmin muqmax muqmin r b brr brb rateb ratec pf qf pt qt "
    "musf must muangmin muangmax"
)
_SHEET_NAMES = {
    **{name: name for name in (*_COLUMNS, "info")},
    **{"buses": "bus", "gens": "gen", "generator": "gen", "generators": "gen", "branches": "branch"},
    **{"gencosts": "gencost", "pv": "solar", "basemva": "info"},
}


def read_workbook(path: Path) -> Draft:
    """The draft grid in an `.xlsx` file."""
    cells, other_sheets = _cells(path)
    if missing := [name for name in ("bus", "gen", "branch") if name not in cells]:
        found = ", ".join([*cells, *other_sheets])
        raise InputError(f"The workbook has no sheet {' or '.join(missing)}. Its sheets are: {found}.")
    info = _info(cells.pop("info", []))
    if "formatversion" in info:
        check_version(info["formatversion"][0], FORMAT_VERSION, "grid")
    notes = [str(text) for text in info.get("note", [])]
    if other_sheets:
        notes.append(f"These sheets are not read: {', '.join(other_sheets)}.")
    if "basemva" not in info:
        notes.append("No base power is given in a sheet 'info', so 100 MVA is assumed.")
    sheets, gencost = _tables(cells, notes)
    name = str(info.get("name", [path.stem])[0])
    draft = draft_from_sheets(name, read_base_mva(info.get("basemva", [100])[0]), sheets, gencost)
    draft.notes[:0] = notes
    draft.defaults = set(map(str, info.get("default", [])))
    _restore_plant_order(draft, sheets)
    return draft


def _cells(path: Path) -> tuple[dict[str, list[Row]], list[str]]:
    """The values in each known sheet, and the titles of the other sheets."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"The workbook unpacks to more than the limit of {MAX_UNPACKED_BYTES:,} bytes."
                )
        cells, others = _read_sheets(path, computed=False)
        formulas = [
            (name, number, position)
            for name, rows in cells.items()
            for number, row in enumerate(rows)
            for position, cell in enumerate(row)
            if isinstance(cell, str) and cell.startswith("=")
        ]
        if formulas:
            cells, others = _read_sheets(path, computed=True)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, InvalidFileException, ParseError, KeyError, ValueError) as error:
        raise InputError(f"This is not a readable workbook ({error}). Save it again as .xlsx.") from None
    for name, number, position in formulas:
        if cells[name][number][position] is None:
            raise InputError(
                f"Sheet {name!r}, row {number + 1}, column {position + 1} holds a formula with no stored "
                "result. Open the workbook in a spreadsheet program and save it, or enter the number."
            )
    return cells, others


def _read_sheets(path: Path, computed: bool) -> tuple[dict[str, list[Row]], list[str]]:
    cells: dict[str, list[Row]] = {}
    others = []
    with path.open("rb") as file:
        for sheet in load_workbook(file, read_only=True, data_only=computed).worksheets:
            name = _SHEET_NAMES.get(header_key(sheet.title))
            if name is None:
                others.append(sheet.title)
                continue
            if name in cells and name != "info":
                raise InputError(f"The workbook has two sheets for {name}. Keep one.")
            sheet.reset_dimensions()  # some programs state a wrong size, which would cut the table short
            rows, count = cells.setdefault(name, []), 0
            if header_key(sheet.title) == "basemva":
                values = [c for row in sheet.iter_rows(max_row=20, values_only=True) for c in row]
                rows.append(("baseMVA", *[cell for cell in values if not is_blank(cell)][-1:]))
                continue
            for row in sheet.iter_rows(values_only=True):
                count += len(row)
                if count > MAX_MATRIX_ENTRIES or len(rows) > 2 * MAX_ROWS["segments"]:
                    raise InputError(
                        f"Sheet {sheet.title!r} is past the limit of {MAX_MATRIX_ENTRIES:,} cells."
                    )
                rows.append(tuple(row))
    return cells, others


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
        sheet = Sheet.of(name, rows, {key for keys in _COLUMNS[name].values() for key in keys})
        if not sheet.rows and name not in FEWEST_COLUMNS.keys() - {"gencost"}:
            continue
        if name == "gencost" and (sheet.header is None or "ncost" in sheet.positions(_COLUMNS[name])):
            gencost = _gencost(sheet)
        elif sheet.header is None and name in FEWEST_COLUMNS:
            sheets[name] = named_columns(name, _in_matpower_order(sheet))
        else:
            sheets[name] = sheet.columns(_COLUMNS[name], _REQUIRED[name])
            if unread := sheet.unread(_COLUMNS[name], set(_AC_ONLY.split())):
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
    at = sheet.positions(_COLUMNS["gencost"])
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
