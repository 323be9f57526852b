"""MATPOWER's case format: from its tables, and the conventions in them, to a draft grid."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from lapso_torch.errors import InputError
from lapso_torch.grid.checks import refuse
from lapso_torch.grid.draft import Draft, blank_columns
from lapso_torch.grid.limits import check_rows
from lapso_torch.grid.matpower.gencost import read_gencost
from lapso_torch.grid.tables import KINDS, Columns, Floats, stacked

# The position in MATPOWER's tables of each column that a DC model reads.
POSITIONS = {
    "bus": {"number": 0, "type": 1, "demand": 2, "shunt": 4, "area": 6},
    "gen": {"bus": 0, "in_service": 7, "pmax": 8, "pmin": 9, "ramp_10": 17, "ramp_30": 18},
    "branch": {
        **{"from_bus": 0, "to_bus": 1, "reactance": 3, "rating": 5, "tap": 8, "shift": 9},
        **{"in_service": 10, "angle_min": 11, "angle_max": 12},
    },
}
FEWEST_COLUMNS = {"bus": 7, "gen": 10, "branch": 11, "gencost": 4}
# Fields that change the optimum of MATPOWER's and PYPOWER's DC OPF, and have no counterpart here.
UNSUPPORTED = {"A": "extra constraints", "N": "extra costs", "userfcn": "callback functions"}
LEFT_OUT = {
    "dcline": "DC lines",
    "reserves": "reserve requirements",
    "if": "interface limits",
    "storage": "storage units",
    "branchdc": "DC grids",
    "dcbranch": "DC grids",
}
REFERENCE, ISOLATED = 3, 4
ASSUMED_PRICE = 20.0


def draft_from_case(case: Mapping[str, Any], name: str) -> Draft:
    """From a PYPOWER dict, or the fields of a MATPOWER struct."""
    missing = [key for key in ("baseMVA", "bus", "gen", "branch") if key not in case]
    if missing:
        raise InputError(f"A case needs baseMVA, bus, gen and branch; this one lacks {', '.join(missing)}.")
    for key, meaning in UNSUPPORTED.items():
        if _is_given(case, key):
            raise InputError(f"The case has {meaning} (`{key}`), which are not supported. Remove that field.")
    sheets = {sheet: named_columns(sheet, _matrix(case, sheet)) for sheet in POSITIONS}
    gencost = _matrix(case, "gencost") if _is_given(case, "gencost") else None
    draft = draft_from_sheets(name, read_base_mva(case["baseMVA"]), sheets, gencost)
    for key, meaning in LEFT_OUT.items():
        if _is_given(case, key):
            note(draft.notes, f"The case's {meaning} (`{key}`) are left out, as in MATPOWER's plain DC OPF.")
    return draft


def note(notes: list[str], sentence: str) -> None:
    """Record an assumption for the summary, and warn of it now."""
    notes.append(sentence)
    warnings.warn(sentence, stacklevel=2)


def read_base_mva(given: Any) -> float:
    try:
        return float(np.asarray(given, dtype=float).item())
    except (TypeError, ValueError):
        raise InputError(f"baseMVA must be one number; got {given!r}.") from None


def _is_given(case: Mapping[str, Any], key: str) -> bool:
    value = case.get(key)
    if isinstance(value, list | tuple | Mapping):
        return len(value) > 0
    return value is not None and 0 not in getattr(value, "shape", ())


def _matrix(case: Mapping[str, Any], key: str) -> Floats:
    rows = case[key]
    try:
        if key == "gencost" and isinstance(rows, list) and np.ndim(rows[0]):
            width = max(map(len, rows))
            rows = [[*row, *[np.nan] * (width - len(row))] for row in rows]
        matrix = np.array(rows, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        raise InputError(f"The case's {key} must be a table of numbers with rows of equal length.") from None
    if not matrix.size:
        return np.zeros((0, FEWEST_COLUMNS[key]))
    if matrix.ndim > 2 or matrix.shape[1] < FEWEST_COLUMNS[key]:
        raise InputError(
            f"The case's {key} has shape {matrix.shape}; it needs {FEWEST_COLUMNS[key]} or more columns."
        )
    return matrix


def named_columns(sheet: str, matrix: Floats) -> Columns:
    """The columns of a table in MATPOWER's order, by name."""
    columns = {name: matrix[:, at] for name, at in POSITIONS[sheet].items() if at < matrix.shape[1]}
    for name, values in columns.items():
        refuse(np.isnan(values), lambda row: f"Row {row + 1} of {sheet}", f"has no number for {name}.")
    return columns


def draft_from_sheets(
    name: str, base_mva: float, sheets: dict[str, Columns], gencost: Floats | None
) -> Draft:
    """From named columns that hold bus numbers and follow MATPOWER's conventions (0 for unlimited, ...)."""
    for sheet, table in (("bus", "buses"), ("gen", "generators"), ("branch", "branches")):
        check_rows(table, _length(sheets[sheet]))
    notes: list[str] = []
    buses = _buses(sheets["bus"])
    generators = _generators(sheets["gen"], buses, notes)
    segments = sheets.get("segments", blank_columns("segments", 0))
    if gencost is not None:
        costs, segments = read_gencost(gencost, generators["in_service"], notes)
        generators |= costs
    _fill_costs(generators, segments, notes)
    plants = [plant_columns(kind, sheets[kind], buses) for kind in KINDS if kind in sheets]
    tables = {
        "buses": buses,
        "branches": _branches(sheets["branch"], buses),
        "generators": generators,
        "segments": segments,
        "renewables": stacked([blank_columns("renewables", 0), *plants]),
        "storage": blank_columns("storage", 0),
        "links": blank_columns("links", 0),
    }
    return Draft(name, base_mva, tables, notes)


def _length(sheet: Columns) -> int:
    return len(next(iter(sheet.values())))


def _stated(sheet: Columns, name: str, otherwise: float) -> Floats:
    values = sheet.get(name, np.full(_length(sheet), np.nan))
    return np.where(np.isnan(values), otherwise, values)


def _taken(table: str, sheet: Columns) -> Columns:
    blank = blank_columns(table, _length(sheet))
    columns = {name: sheet.get(name, values) for name, values in blank.items()}
    neutral = {"profile_peak": 0, "scale": 1}
    return columns | {name: _stated(sheet, name, value) for name, value in neutral.items() if name in blank}


def bus_rows(numbers: np.ndarray, buses: Columns, noun: str) -> np.ndarray:
    """The row of each bus number."""
    rows = {number: row for row, number in enumerate(buses["number"].tolist())}
    found = np.array([rows.get(number, -1) for number in numbers.tolist()], dtype=int)
    refuse(
        found < 0,
        lambda row: f"{noun} row {row + 1} names bus {numbers[row]:.15g}",
        f"but the bus table has no such number. {_some_of(buses['number'])}",
    )
    return found


def _some_of(numbers: np.ndarray) -> str:
    listed = ", ".join(f"{number:.15g}" for number in numbers[:8]) or "no rows"
    return f"It has {listed}{', ...' if len(numbers) > 8 else '.'}"


def _buses(sheet: Columns) -> Columns:
    kind = _stated(sheet, "type", 1)
    refuse(~np.isin(kind, (1, 2, 3, 4)), lambda row: f"Bus row {row + 1}", "needs a type from 1 to 4.")
    stated = {name: _stated(sheet, name, value) for name, value in (("demand", 0), ("shunt", 0), ("area", 1))}
    return _taken("buses", sheet) | stated | {"in_service": kind != ISOLATED, "reference": kind == REFERENCE}


def _branches(sheet: Columns, buses: Columns) -> Columns:
    tap, rating = _stated(sheet, "tap", 0), _stated(sheet, "rating", 0)
    low, high = _stated(sheet, "angle_min", 0), _stated(sheet, "angle_max", 0)
    return _taken("branches", sheet) | {
        "from_bus": bus_rows(sheet["from_bus"], buses, "Branch"),
        "to_bus": bus_rows(sheet["to_bus"], buses, "Branch"),
        "in_service": _stated(sheet, "in_service", 1) > 0,
        "tap": np.where(tap == 0, 1, tap),
        "shift": _stated(sheet, "shift", 0),
        "rating": np.where((rating == 0) | (rating >= 1e10), np.inf, rating),
        "angle_min": np.where((low == 0) | (low <= -360), -np.inf, low),
        "angle_max": np.where((high == 0) | (high >= 360), np.inf, high),
    }


def _generators(sheet: Columns, buses: Columns, notes: list[str]) -> Columns:
    columns = _taken("generators", sheet)
    columns["bus"] = bus_rows(sheet["bus"], buses, "Generator")
    live = columns["in_service"] = (_stated(sheet, "in_service", 1) > 0) & buses["in_service"][columns["bus"]]
    pmin, pmax = _finite_limits(_stated(sheet, "pmin", 0), sheet["pmax"], buses, notes)
    columns["pmin"], columns["pmax"] = np.where(live, pmin, np.minimum(pmin, pmax)), pmax
    # MATPOWER gives the MW that a unit can move in 10 and in 30 minutes, or 0 for "not known".
    ramps = [("ramp_10", 1, ("up_max", "down_max")), ("ramp_30", 2, ("ramp_up", "ramp_down"))]
    for source, times, targets in ramps:
        ramp = _stated(sheet, source, 0)
        ramp = np.where(ramp > 0, np.minimum(times * ramp, pmax - np.minimum(pmin, 0)), np.nan)
        for target in targets:
            columns[target] = np.where(np.isnan(columns[target]), ramp, columns[target])
    return columns


def _finite_limits(pmin: Floats, pmax: Floats, buses: Columns, notes: list[str]) -> tuple[Floats, Floats]:
    """Replace an infinite limit by one that the rest of the grid cannot reach."""
    limits = np.concatenate([pmin, pmax])
    if not np.isinf(limits).any():
        return pmin, pmax
    figures = np.concatenate([limits, buses["demand"], buses["shunt"]])
    reach = float(np.abs(figures[np.isfinite(figures)]).sum())
    notes.append(f"Infinite generator limits are read as {reach:,.6g} MW: all demand and all finite limits.")
    return np.where(pmin == -np.inf, -reach, pmin), np.where(pmax == np.inf, reach, pmax)


def _fill_costs(generators: Columns, segments: Columns, notes: list[str]) -> None:
    unpriced = np.isnan(generators["c1"]) & np.isnan(generators["c2"])
    unpriced[segments["generator"]] = False
    if unpriced.any():
        count = f"{unpriced.sum()} of {len(unpriced)}"
        note(notes, f"No cost is given for {count} generators, so c1 = {ASSUMED_PRICE:g} per MWh is assumed.")
        generators["c1"] = np.where(unpriced, ASSUMED_PRICE, generators["c1"])
    for name in ("c1", "c2", "no_load", "startup", "shutdown"):
        generators[name] = _stated(generators, name, 0)


def plant_columns(kind: str, sheet: Columns, buses: Columns) -> Columns:
    """Rows of the renewables table, from columns that hold bus numbers."""
    rows = bus_rows(sheet["bus"], buses, kind.capitalize())
    return _taken("renewables", sheet) | {"bus": rows, "kind": np.full(len(rows), kind)}
