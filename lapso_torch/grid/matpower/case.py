"""MATPOWER's case format: from its tables, and the conventions in them, to a draft grid."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lapso_torch.errors import InputError
from lapso_torch.grid.checks import refuse
from lapso_torch.grid.draft import Draft, blank_columns, bus_rows, column_or, note, row_count, table_columns
from lapso_torch.grid.limits import check_rows
from lapso_torch.grid.matpower.fields import check_other_fields, is_given
from lapso_torch.grid.matpower.gencost import read_gencost
from lapso_torch.grid.matpower.storage_links import (
    apply_converters,
    dcline_as_links,
    link_columns,
    storage_columns,
)
from lapso_torch.grid.tables import KINDS, Columns, Floats, stacked

# The position in MATPOWER's tables of each column that a DC model reads.
POSITIONS = {
    "bus": {"number": 0, "type": 1, "demand": 2, "shunt": 4, "area": 6},
    "gen": {"bus": 0, "in_service": 7, "pmax": 8, "pmin": 9, "ramp_10": 17, "ramp_30": 18},
    "branch": {
        **{"from_bus": 0, "to_bus": 1, "reactance": 3, "rating": 5, "tap": 8, "shift": 9},
        **{"in_service": 10, "angle_min": 11, "angle_max": 12},
    },
    "dcline": {"from_bus": 0, "to_bus": 1, "in_service": 2, "pmin": 9, "pmax": 10, "loss0": 15, "loss1": 16},
    # PowerModels' extension of the format.
    "storage": {
        **{"bus": 0, "initial_level": 3, "capacity": 4, "charge_max": 5, "discharge_max": 6},
        **{"charge_efficiency": 7, "discharge_efficiency": 8, "thermal_rating": 9},
        **{"p_loss": 14, "in_service": 16},
    },
}
REQUIRED_TABLES = ("bus", "gen", "branch")
COST_TABLES = ("gencost", "dclinecost")
FEWEST_COLUMNS = {
    "bus": 7,
    "gen": 10,
    "branch": 11,
    "dcline": 17,
    "storage": 17,
    "gencost": 4,
    "dclinecost": 4,
}
REFERENCE, ISOLATED = 3, 4
ASSUMED_PRICE = 20.0


def draft_from_case(case: Mapping[str, Any], name: str) -> Draft:
    """Convert a PYPOWER dict, or the fields of a MATPOWER struct."""
    missing = [key for key in ("baseMVA", *REQUIRED_TABLES) if key not in case]
    if missing:
        raise InputError(f"A case needs baseMVA, bus, gen and branch; this one lacks {', '.join(missing)}.")
    optional = [key for key in ("dcline", "storage") if _is_table(case, key)]
    costs = ["gencost", "dclinecost"] if "dcline" in optional else ["gencost"]
    sheets = {sheet: named_columns(sheet, _matrix(case, sheet)) for sheet in (*REQUIRED_TABLES, *optional)}
    curves = {key: _matrix(case, key) for key in costs if is_given(case, key)}
    draft = draft_from_sheets(name, read_base_mva(case["baseMVA"]), sheets, **curves)
    check_other_fields(case, {"baseMVA", "time_elapsed", *sheets, *costs}, draft.notes)
    if "storage" in sheets and not np.array_equal(np.ravel(case.get("time_elapsed", 1)), [1]):
        note(
            draft.notes, "The case's `time_elapsed` is left out: a storage unit's level moves by whole hours."
        )
    return draft


def _is_table(case: Mapping[str, Any], key: str) -> bool:
    """Return whether an optional field has the layout that is read. Other tools reuse the names."""
    try:
        return is_given(case, key) and len(_matrix(case, key)) > 0
    except InputError:
        return False


def read_base_mva(given: Any) -> float:
    try:
        return float(np.asarray(given, dtype=float).item())
    except (TypeError, ValueError):
        raise InputError(f"baseMVA must be one number; got {given!r}.") from None


def _matrix(case: Mapping[str, Any], key: str) -> Floats:
    rows = case[key]
    try:
        if key in COST_TABLES and isinstance(rows, list) and np.ndim(rows[0]):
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
    """Name the columns of a table that is in MATPOWER's order."""
    columns = {name: matrix[:, at] for name, at in POSITIONS[sheet].items() if at < matrix.shape[1]}
    for name, values in columns.items():
        refuse(np.isnan(values), lambda row: f"Row {row + 1} of {sheet}", f"has no number for {name}.")
    return columns


def draft_from_sheets(
    name: str,
    base_mva: float,
    sheets: dict[str, Columns],
    gencost: Floats | None = None,
    dclinecost: Floats | None = None,
) -> Draft:
    """Convert named columns that hold bus numbers and follow MATPOWER's conventions."""
    for sheet, table in (("bus", "buses"), ("gen", "generators"), ("branch", "branches")):
        check_rows(table, row_count(sheets[sheet]))
    notes: list[str] = []
    buses = _buses(sheets["bus"])
    generators = _generators(sheets["gen"], buses, notes)
    segments = sheets.get("segments", blank_columns("segments", 0))
    if gencost is not None:
        costs, segments = read_gencost(gencost, generators["in_service"], notes)
        generators |= costs
    _fill_costs(generators, segments, notes)
    plants = [plant_columns(kind, sheets[kind], buses) for kind in KINDS if kind in sheets]
    storage = blank_columns("storage", 0)
    if "storage" in sheets:
        storage = storage_columns(sheets["storage"], buses)
        apply_converters(storage, sheets["storage"], buses, notes)
    links = [sheets["links"]] if "links" in sheets else []
    if "dcline" in sheets:
        reach = _unreachable_limit(generators["pmin"], generators["pmax"], buses)
        links.append(dcline_as_links(sheets["dcline"], dclinecost, reach, notes))
    tables = {
        "buses": buses,
        "branches": _branches(sheets["branch"], buses),
        "generators": generators,
        "segments": segments,
        "renewables": stacked([blank_columns("renewables", 0), *plants]),
        "storage": storage,
        "links": stacked([blank_columns("links", 0), *(link_columns(sheet, buses) for sheet in links)]),
    }
    return Draft(name, base_mva, tables, notes)


def _buses(sheet: Columns) -> Columns:
    kind = column_or(sheet, "type", 1)
    refuse(~np.isin(kind, (1, 2, 3, 4)), lambda row: f"Bus row {row + 1}", "needs a type from 1 to 4.")
    figures = {
        name: column_or(sheet, name, value) for name, value in (("demand", 0), ("shunt", 0), ("area", 1))
    }
    return (
        table_columns("buses", sheet)
        | figures
        | {"in_service": kind != ISOLATED, "reference": kind == REFERENCE}
    )


def _branches(sheet: Columns, buses: Columns) -> Columns:
    tap, rating = column_or(sheet, "tap", 0), column_or(sheet, "rating", 0)
    # As in MATPOWER, 0 is a limit like any other unless the other side is 0 too, or is blank.
    free = (column_or(sheet, "angle_min", 0) == 0) & (column_or(sheet, "angle_max", 0) == 0)
    low, high = column_or(sheet, "angle_min", -np.inf), column_or(sheet, "angle_max", np.inf)
    return table_columns("branches", sheet) | {
        "from_bus": bus_rows(sheet["from_bus"], buses, "Branch"),
        "to_bus": bus_rows(sheet["to_bus"], buses, "Branch"),
        "in_service": column_or(sheet, "in_service", 1) > 0,
        "tap": np.where(tap == 0, 1, tap),
        "shift": column_or(sheet, "shift", 0),
        "rating": np.where((rating == 0) | (rating >= 1e10), np.inf, rating),
        "angle_min": np.where(free | (low <= -360), -np.inf, low),
        "angle_max": np.where(free | (high >= 360), np.inf, high),
    }


def _generators(sheet: Columns, buses: Columns, notes: list[str]) -> Columns:
    columns = table_columns("generators", sheet)
    columns["bus"] = bus_rows(sheet["bus"], buses, "Generator")
    live = columns["in_service"] = (column_or(sheet, "in_service", 1) > 0) & buses["in_service"][
        columns["bus"]
    ]
    pmin, pmax = _finite_limits(column_or(sheet, "pmin", 0), sheet["pmax"], buses, notes)
    columns["pmin"], columns["pmax"] = np.where(live, pmin, np.minimum(pmin, pmax)), pmax
    # MATPOWER gives the MW that a unit can move in 10 and in 30 minutes, or 0 for "not known".
    ramps = [("ramp_10", 1, ("up_max", "down_max")), ("ramp_30", 2, ("ramp_up", "ramp_down"))]
    for source, times, targets in ramps:
        ramp = column_or(sheet, source, 0)
        ramp = np.where(ramp > 0, np.minimum(times * ramp, pmax - np.minimum(pmin, 0)), np.nan)
        for target in targets:
            columns[target] = np.where(np.isnan(columns[target]), ramp, columns[target])
    return columns


def _finite_limits(pmin: Floats, pmax: Floats, buses: Columns, notes: list[str]) -> tuple[Floats, Floats]:
    """Replace an infinite limit by one that the rest of the grid cannot reach."""
    if not np.isinf([pmin, pmax]).any():
        return pmin, pmax
    reach = _unreachable_limit(pmin, pmax, buses)
    notes.append(f"Infinite generator limits are read as {reach:,.6g} MW: all demand and all finite limits.")
    return np.where(pmin == -np.inf, -reach, pmin), np.where(pmax == np.inf, reach, pmax)


def _unreachable_limit(pmin: Floats, pmax: Floats, buses: Columns) -> float:
    figures = np.concatenate([pmin, pmax, buses["demand"], buses["shunt"]])
    return float(np.abs(figures[np.isfinite(figures)]).sum())


def _fill_costs(generators: Columns, segments: Columns, notes: list[str]) -> None:
    unpriced = np.isnan(generators["c1"]) & np.isnan(generators["c2"])
    unpriced[segments["generator"]] = False
    if unpriced.any():
        count = f"{unpriced.sum()} of {len(unpriced)}"
        note(notes, f"No cost is given for {count} generators, so c1 = {ASSUMED_PRICE:g} per MWh is assumed.")
        generators["c1"] = np.where(unpriced, ASSUMED_PRICE, generators["c1"])
    for name in ("c1", "c2", "no_load", "startup", "shutdown"):
        generators[name] = column_or(generators, name, 0)


def plant_columns(kind: str, sheet: Columns, buses: Columns) -> Columns:
    """Make rows of the renewables table from columns that hold bus numbers."""
    rows = bus_rows(sheet["bus"], buses, kind.capitalize())
    return table_columns("renewables", sheet) | {"bus": rows, "kind": np.full(len(rows), kind)}
