"""The checks that every grid passes, whatever its source. Errors count rows from 1, as case files do."""

import warnings
from collections.abc import Callable

import numpy as np

from lapso_torch.errors import InputError
from lapso_torch.grid.tables import (
    KINDS,
    Branches,
    Buses,
    Flags,
    Generators,
    Links,
    Renewables,
    Segments,
    StorageUnits,
    Table,
)

_MAY_BE_INFINITE = {"rating", "angle_min", "angle_max", "charge_max", "discharge_max"}
_NOT_NEGATIVE = {
    *("c_shed", "profile_peak", "capacity", "c_curtail", "scale", "min_up", "min_down"),
    *("warm_after", "cold_after"),
    *("ramp_up", "ramp_down", "startup_ramp", "shutdown_ramp", "up_max", "down_max"),
    *("c_up", "c_down", "c_store"),
    *("charge_max", "discharge_max", "level_min", "initial_level", "inflow", "c_cycle"),
    *("fixed_loss", "c_flow"),
}


def refuse(wrong: Flags, label: Callable[[int], str], problem: str) -> None:
    """Raise for the first row at which `wrong` holds, named by `label`."""
    if np.any(wrong):
        raise InputError(f"{describe_rows(wrong, label)} {problem}")


def describe_rows(chosen: Flags, label: Callable[[int], str]) -> str:
    """Name the first chosen row, and say how many others there are."""
    rows = np.flatnonzero(chosen)
    return label(int(rows[0])) + (f" (and {rows.size - 1} more)" if rows.size > 1 else "")


def _check_numbers(table: Table, label: Callable[[int], str]) -> None:
    for name, values in table.columns().items():
        if values.dtype == np.float64:
            wrong = np.isnan(values) if name in _MAY_BE_INFINITE else ~np.isfinite(values)
            refuse(wrong, label, f"has a missing or infinite {name}. Give it a number.")
        if name in _NOT_NEGATIVE:
            refuse(values < 0, label, f"has a negative {name}. It must be 0 or more.")
        if name.endswith("efficiency"):
            remedy = "Give the share of the energy that is kept, such as 0.95."
            refuse((values <= 0) | (values > 1), label, f"has its {name} outside (0, 1]. {remedy}")


def _check_positions(positions: np.ndarray, rows: int, noun: str, target: str) -> None:
    outside = (positions < 0) | (positions >= rows)
    refuse(
        outside,
        lambda row: f"{noun} row {row + 1}",
        f"points outside the {rows} {target}. Give a row position from 0 to {rows - 1}, not a label.",
    )


def check_buses(buses: Buses) -> None:
    def label(row: int) -> str:
        return f"Bus row {row + 1} (bus {buses.number[row]})"

    if not buses.in_service.any():
        raise InputError("The grid has no bus in service.")
    repeated = np.ones(len(buses), dtype=bool)
    repeated[np.unique(buses.number, return_index=True)[1]] = False
    refuse(repeated, label, "repeats an earlier bus number. Give each bus its own.")
    _check_numbers(buses, label)


def check_branches(branches: Branches, buses: Buses) -> None:
    def label(row: int) -> str:
        ends = buses.number[[branches.from_bus[row], branches.to_bus[row]]]
        return f"Branch row {row + 1} (bus {ends[0]} to {ends[1]})"

    _check_positions(branches.from_bus, len(buses), "Branch", "buses")
    _check_positions(branches.to_bus, len(buses), "Branch", "buses")
    _check_numbers(branches, label)
    live = branches.in_service
    connected = buses.in_service[branches.from_bus] & buses.in_service[branches.to_bus]
    refuse(live & ~connected, label, "is in service, but ends at a bus that is not.")
    refuse(
        live & (branches.reactance == 0),
        label,
        "has zero reactance, which a DC power flow cannot use. "
        "Give it a small one, such as 1e-4, or merge its two buses.",
    )
    refuse(live & (branches.tap <= 0), label, "has a tap ratio that is not positive. A line has 1.")
    refuse(live & (branches.rating <= 0), label, "has a rating that is not positive. Unlimited is inf.")
    refuse(live & (branches.angle_min > branches.angle_max), label, "has angle_min above angle_max.")


def check_generators(generators: Generators, segments: Segments, buses: Buses) -> None:
    def label(row: int) -> str:
        return f"Generator row {row + 1} (at bus {buses.number[generators.bus[row]]})"

    _check_positions(generators.bus, len(buses), "Generator", "buses")
    _check_positions(segments.generator, len(generators), "Cost segment", "generators")
    _check_numbers(generators, label)
    _check_numbers(segments, lambda row: f"Cost segment row {row + 1}")
    stranded = generators.in_service & ~buses.in_service[generators.bus]
    refuse(stranded, label, "is in service, but its bus is not.")
    refuse(generators.pmin > generators.pmax, label, "has pmin above pmax.")
    refuse(generators.c2 < 0, label, "has a concave cost (c2 < 0). Dispatch needs convex costs.")
    refuse(generators.xd <= 0, label, "has an xd that is not positive.")
    _check_start_costs(generators, label)
    piecewise = np.isin(np.arange(len(generators)), segments.generator)
    refuse(
        piecewise & ((generators.c1 != 0) | (generators.c2 != 0)),
        label,
        "has a piecewise-linear cost, so its c1 and c2 must be 0. Make the costs linear first to set them.",
    )


def _check_start_costs(units: Generators, label: Callable[[int], str]) -> None:
    cheaper = units.startup
    for kind, after, cost in (
        ("warm", units.warm_after, units.warm_startup),
        ("cold", units.cold_after, units.cold_startup),
    ):
        refuse(
            (after == 0) & (cost != 0), label, f"has a {kind}_startup but no {kind}_after. Give the hours."
        )
        refuse(
            (after > 0) & (cost < cheaper),
            label,
            f"has a {kind}_startup below the cost of an earlier start. Give the whole cost of such a start.",
        )
        cheaper = np.where(after > 0, cost, cheaper)
    late = (units.cold_after > 0) & (units.cold_after <= units.warm_after)
    refuse(late, label, "has a cold_after that is not above its warm_after. Both are hours offline.")


def check_renewables(renewables: Renewables, buses: Buses) -> None:
    def label(row: int) -> str:
        return f"Plant row {row + 1} ({renewables.kind[row]} at bus {buses.number[renewables.bus[row]]})"

    _check_positions(renewables.bus, len(buses), "Plant", "buses")
    _check_numbers(renewables, label)
    refuse(~np.isin(renewables.kind, KINDS), label, "must be of kind 'solar' or 'wind'.")
    refuse(~buses.in_service[renewables.bus], label, "is at a bus out of service. Move or remove it.")


def check_storage(storage: StorageUnits, buses: Buses) -> None:
    def label(row: int) -> str:
        return f"Storage row {row + 1} (at bus {buses.number[storage.bus[row]]})"

    _check_positions(storage.bus, len(buses), "Storage", "buses")
    _check_numbers(storage, label)
    stranded = storage.in_service & ~buses.in_service[storage.bus]
    refuse(stranded, label, "is in service, but its bus is not. Move it, or set its in_service to False.")
    refuse(
        (storage.standing_loss < 0) | (storage.standing_loss > 1),
        label,
        "has a standing_loss outside [0, 1]. Give the share of the level that is lost in an hour.",
    )
    too_high = "above its capacity. Both are in MWh: lower the level, or raise the capacity."
    refuse(storage.level_min > storage.capacity, label, f"has a level_min {too_high}")
    given = ~storage.cyclic
    refuse(given & (storage.initial_level > storage.capacity), label, f"has an initial_level {too_high}")
    refuse(
        given & (storage.initial_level < storage.level_min),
        label,
        "has an initial_level below its level_min. Raise the initial_level, or make the unit cyclic.",
    )
    refill = storage.charge_efficiency * storage.charge_max + storage.inflow
    refuse(
        storage.in_service & storage.cyclic & (storage.standing_loss * storage.level_min > refill),
        label,
        "loses more at its level_min than it can take in. Lower the level_min, or raise the charge_max.",
    )


def check_links(links: Links, buses: Buses) -> None:
    def label(row: int) -> str:
        ends = buses.number[[links.from_bus[row], links.to_bus[row]]]
        return f"Link row {row + 1} (bus {ends[0]} to {ends[1]})"

    _check_positions(links.from_bus, len(buses), "Link", "buses")
    _check_positions(links.to_bus, len(buses), "Link", "buses")
    _check_numbers(links, label)
    live = links.in_service
    refuse(
        live & ~(buses.in_service[links.from_bus] & buses.in_service[links.to_bus]),
        label,
        "is in service, but ends at a bus that is not. Move it, or set its in_service to False.",
    )
    refuse(live & (links.from_bus == links.to_bus), label, "ends where it starts. Give it two buses.")
    refuse(links.flow_min > links.flow_max, label, "has flow_min above flow_max. Lower the flow_min.")
    gains = {
        "has losses, and so gains energy": links.efficiency < 1,
        "has a cost, and so earns money": links.c_flow > 0,
    }
    for gain, applies in gains.items():
        if (wrong := live & applies & (links.flow_min < 0)).any():
            warnings.warn(
                f"{describe_rows(wrong, label)} {gain} when it runs in reverse, which its negative flow_min "
                "allows. Use two one-way links instead, each with a flow_min of 0.",
                stacklevel=2,
            )
