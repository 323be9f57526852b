"""The text summary of a grid."""

from typing import TYPE_CHECKING

import numpy as np

from lapso_torch.grid.costs import mean_marginal_cost
from lapso_torch.grid.defaults import DEFAULTS
from lapso_torch.grid.tables import ADDED_COLUMNS, KINDS, Links, StorageUnits

if TYPE_CHECKING:
    from lapso_torch.grid.model import Grid


def summarize(grid: "Grid") -> str:
    sections = {
        f"{grid.name} (base {grid.base_mva:g} MVA)": _overview(grid),
        "Operating figures, lowest to highest": _figures(grid),
    }
    for title, table in (("Storage units", grid.storage), ("Links", grid.links)):
        if table.in_service.any():
            sections[f"{title} in service, lowest to highest"] = _ranges(table)
    lines = []
    for title, rows in sections.items():
        widths = [max(len(row[at]) for row in rows) for at in (0, 1)]
        lines += [title, *(f"  {a:<{widths[0]}}  {b:<{widths[1]}}  {c}".rstrip() for a, b, c in rows), ""]
    if grid.notes:
        lines += ["Notes", *(f"  {note}" for note in grid.notes)]
    return "\n".join(lines).rstrip()


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value + 0:.4g}"


def _span(values: np.ndarray) -> str:
    ends = dict.fromkeys(map(_number, (values.min(), values.max()))) if values.size else ["none"]
    return " to ".join(ends)


def _overview(grid: "Grid") -> list[tuple[str, str, str]]:
    buses, branches, units, plants = grid.buses, grid.branches, grid.generators, grid.renewables
    demand = grid.loads.demand.sum()
    islands = len(np.unique(grid.network.island[buses.in_service]))
    limited = np.isfinite(grid.network.flow_min) | np.isfinite(grid.network.flow_max)
    shapes = {"quadratic": units.c2.any(), "piecewise-linear": len(grid.segments)}
    costs = " and ".join(shape for shape, present in shapes.items() if present) or "linear"

    def row(label: str, live: np.ndarray, remark: str) -> tuple[str, str, str]:
        idle = "" if live.all() else f"; {(~live).sum()} out of service"
        return label, str(len(live)), remark + idle

    rows = [
        row("buses", buses.in_service, f"{islands} island{'s' * (islands != 1)}"),
        row("branches", branches.in_service, f"{limited.sum()} with a limit"),
        row(
            "generators", units.in_service, f"{_number(units.pmax[units.in_service].sum())} MW, {costs} costs"
        ),
        ("loads", str(len(grid.loads)), f"{_number(demand)} MW"),
    ]
    for kind in KINDS:
        if (capacity := plants.capacity[plants.kind == kind]).size:
            share = f", {capacity.sum() / demand:.0%} of demand" if demand else ""
            rows.append((kind, str(len(capacity)), f"{_number(capacity.sum())} MW{share}"))
    storage, links = grid.storage, grid.links
    if len(storage):
        live = storage.in_service
        power, energy = (_number(values[live].sum()) for values in (storage.discharge_max, storage.capacity))
        size = "no limit on power" if power == "inf" else f"{power} MW"
        rows.append(row("storage", live, f"{size}, {energy} MWh, {storage.cyclic[live].sum()} cyclic"))
    if len(links):
        live = links.in_service
        both_ways = ((links.flow_min < 0) & (links.flow_max > 0))[live].sum()
        power = _number(np.maximum(links.flow_max, -links.flow_min)[live].sum())
        rows.append(row("links", live, f"{power} MW, {both_ways} two-way"))
    if grid.profiles is not None:
        rows.append(
            ("snapshots", str(len(grid.profiles)), f"from {grid.profiles.index[0]}, as the default profiles")
        )
    return rows


def _ranges(table: StorageUnits | Links) -> list[tuple[str, str, str]]:
    figures = {name: values[table.in_service] for name, values in table.columns().items()}
    if "cyclic" in figures:
        figures["initial_level"] = figures["initial_level"][~figures["cyclic"]]
    return [
        (name, _span(values), "") for name, values in figures.items() if values.dtype == float and values.size
    ]


def _figures(grid: "Grid") -> list[tuple[str, str, str]]:
    units, live = grid.generators.columns(), grid.generators.in_service
    figures = {"marginal cost": mean_marginal_cost(units, grid.segments.columns())[live]}
    hidden = ["bus", "in_service", *(name for name in ADDED_COLUMNS["generators"] if not units[name].any())]
    figures |= {name: values[live] for name, values in units.items() if name not in hidden}
    figures |= {"c_shed": grid.loads.c_shed, "c_curtail": grid.renewables.c_curtail}
    if grid.renewables.c1.any():
        figures["c1 of plants"] = grid.renewables.c1
    defaulted = DEFAULTS.keys() & set(grid.defaults)
    return [
        (name, _span(values), f"default: {DEFAULTS[name].words}" if name in defaulted else "")
        for name, values in figures.items()
        if values.size
    ] or [("none", "", "")]
