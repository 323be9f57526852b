"""A workbook's costs, which are given by name or in MATPOWER's layout."""

import re

import numpy as np

from lapso_torch.errors import InputError
from lapso_torch.grid.checks import refuse
from lapso_torch.grid.draft import column_or, note, row_count
from lapso_torch.grid.matpower.case import FEWEST_COLUMNS
from lapso_torch.grid.matpower.gencost import POLYNOMIAL
from lapso_torch.grid.tables import Columns, Floats
from lapso_torch.grid.workbook.names import COLUMNS, REDISPATCH_PRICES
from lapso_torch.grid.workbook.sheets import Sheet, header_key

_AMBIGUOUS = "reads one way by {0} and another by its headers. Delete the {0} column to go by the headers."


def has_matpower_layout(sheet: Sheet) -> bool:
    """Return whether costs go by position. The paper's authors give an ORDER, but name each term."""
    if sheet.header is None or sheet.title != "gencost":
        return True
    at = sheet.positions(COLUMNS["gencost"])
    return "ncost" in at and not ("c1" in at and header_key(sheet.header[at["ncost"]]) == "order")


def costs_by_position(sheet: Sheet) -> tuple[Floats, Columns]:
    """Return MATPOWER's cost table, with the numbers after NCOST in order, and any redispatch prices."""
    if sheet.header is None:
        return sheet.whole(FEWEST_COLUMNS[sheet.title]), {}
    at = sheet.positions(COLUMNS[sheet.title])
    model, startup, shutdown = (
        sheet.numbers(at[name]) if name in at else np.full(len(sheet.rows), otherwise)
        for name, otherwise in (("model", POLYNOMIAL), ("startup", 0), ("shutdown", 0))
    )
    prices = {name: at[name] for name in REDISPATCH_PRICES if name in at}
    count = sheet.numbers(at["ncost"], required=True)
    values = sheet.matrix(i for i in range(at["ncost"] + 1, sheet.width) if i not in prices.values())
    powers = [int(m[1]) for label in sheet.header if (m := re.fullmatch(r"c(?:ost)?(\d)", header_key(label)))]
    past_count = (np.arange(values.shape[1]) >= count[:, None]) & (np.nan_to_num(values) != 0)
    refuse(
        (model == POLYNOMIAL)
        & (past_count.any(axis=1) | (powers != sorted(powers, reverse=True)))
        & ("c1" in at),
        lambda row: f"Sheet {sheet.title!r}, row {list(sheet.rows)[row]}",
        _AMBIGUOUS.format("NCOST"),
    )
    table = np.column_stack([model, startup, shutdown, count, values])
    return table, {name: sheet.numbers(position) for name, position in prices.items()}


def join_costs(sheets: dict[str, Columns], gencost: Floats | None, notes: list[str]) -> None:
    """Bring costs that are given by name into the gen sheet, and count the segments' generators from 0."""
    units, costs = row_count(sheets["gen"]), sheets.pop("gencost", {})
    if costs and row_count(costs) != units:
        raise InputError(
            f"Sheet 'gencost' has {row_count(costs)} rows for {units} generators. Give each one."
        )
    if (costs.pop("model", np.array(POLYNOMIAL)) != POLYNOMIAL).any():
        raise InputError("Sheet 'gencost' has piecewise-linear costs, which need MATPOWER's NCOST column.")
    if "ncost" in costs:
        terms = costs.pop("ncost")
        needed = np.where(column_or(costs, "c2", 0) != 0, 3, 2 * (costs["c1"] != 0))
        refuse(
            (terms > 3) | (terms < needed),
            lambda row: f"In sheet 'gencost', generator {row + 1}",
            _AMBIGUOUS.format("ORDER"),
        )
    from_gencost = {*costs, *(() if gencost is None else ("c2", "c1", "no_load", "startup", "shutdown"))}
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
