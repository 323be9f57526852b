"""The tables `storage` and `links` of a grid, from PowerModels' `storage` and MATPOWER's `dcline`."""

import numpy as np

from lapso_torch.errors import InputError
from lapso_torch.grid.checks import describe_rows, refuse
from lapso_torch.grid.costs import linear_costs
from lapso_torch.grid.defaults import filled_storage
from lapso_torch.grid.draft import bus_rows, column_or, note, row_count, table_columns
from lapso_torch.grid.matpower.gencost import read_gencost
from lapso_torch.grid.tables import Columns, Floats


def storage_columns(sheet: Columns, buses: Columns) -> Columns:
    """Make rows of the storage table from columns that hold bus numbers."""
    return table_columns("storage", sheet) | {"bus": bus_rows(sheet["bus"], buses, "Storage")}


def link_columns(sheet: Columns, buses: Columns) -> Columns:
    """Make rows of the links table from columns that hold bus numbers."""
    ends = {end: bus_rows(sheet[end], buses, "Link") for end in ("from_bus", "to_bus")}
    return table_columns("links", sheet) | ends


def apply_converters(storage: Columns, sheet: Columns, buses: Columns, notes: list[str]) -> None:
    """Carry over PowerModels' converter, which always draws `p_loss` and passes `thermal_rating` at most."""
    if not sheet.keys() & {"p_loss", "thermal_rating"}:
        return
    rating, loss = column_or(sheet, "thermal_rating", np.inf), column_or(sheet, "p_loss", 0)
    filled = filled_storage(storage)
    storage["charge_max"] = np.minimum(filled["charge_max"], rating - loss)
    storage["discharge_max"] = np.minimum(filled["discharge_max"], rating + loss)
    if (loss := np.where(filled["in_service"] > 0, loss, 0)).any():
        buses["shunt"] = buses["shunt"] + np.bincount(storage["bus"], loss, row_count(buses))
        notes.append(f"The storage units' p_loss, {loss.sum():g} MW in all, is added to their buses' shunt.")


def dcline_as_links(dcline: Columns, costs: Floats | None, reach: float, notes: list[str]) -> Columns:
    """Convert `dcline` and `dclinecost` to columns of `links`, as MATPOWER's `toggle_dcline` reads them.

    An infinite limit becomes `reach` MW, which the rest of the grid cannot attain.
    """
    live = column_or(dcline, "in_service", 1) > 0
    efficiency, fixed_loss = 1 - column_or(dcline, "loss1", 0), column_or(dcline, "loss0", 0)
    refuse(
        (efficiency <= 0) | (efficiency > 1),
        lambda row: f"Row {row + 1} of dcline",
        "has a LOSS1 outside [0, 1). Give the share of the flow that is lost, such as 0.03.",
    )
    limits = np.stack([column_or(dcline, "pmin", 0), dcline["pmax"]])
    # A negative limit holds at the "to" end, where the power then enters the line.
    limits = np.where(limits < 0, (limits + fixed_loss) / efficiency, limits)
    if np.isinf(limits).any():
        notes.append(f"Infinite limits of DC lines are read as {reach:,.6g} MW, which no flow can reach.")
    low, high = np.where(np.isinf(limits), np.copysign(reach, limits), limits)
    links = {"from_bus": dcline["from_bus"], "to_bus": dcline["to_bus"], "in_service": live}
    links |= {"flow_min": np.where(live, low, np.minimum(low, high)), "flow_max": high}
    links |= {"efficiency": efficiency, "fixed_loss": fixed_loss}
    return links if costs is None else links | {"c_flow": _flow_prices(costs, links, notes)}


def _flow_prices(dclinecost: Floats, links: Columns, notes: list[str]) -> Floats:
    """Compute the slope of each link's cost curve along the chord from flow_min to flow_max."""
    live = links["in_service"]
    if len(dclinecost) != len(live):
        raise InputError(f"dclinecost has {len(dclinecost)} rows for {len(live)} DC lines. Give each one.")
    curves, segments = read_gencost(dclinecost, live, notes, noun="DC line", table="dclinecost")
    line = linear_costs(curves | {"pmin": links["flow_min"], "pmax": links["flow_max"]}, segments)
    curved = curves["c2"] != 0
    curved[segments["generator"][~np.isclose(segments["slope"], line["c1"][segments["generator"]])]] = True
    changes = {
        "is not linear, and is read as its mean slope between the line's limits": curved,
        "has a constant part, which is left out": ~curved & ~np.isclose(line["no_load"], 0),
    }
    for change, rows in changes.items():
        if (rows & live).any():
            note(notes, f"{describe_rows(rows & live, lambda row: f'Row {row + 1} of dclinecost')} {change}.")
    return line["c1"]
