"""What every grid satisfies, whatever it was read from. Errors count rows from 1, as case files do."""

from collections.abc import Callable

import numpy as np

from lapso_torch.errors import InputError
from lapso_torch.grid.tables import KINDS, Branches, Buses, Flags, Generators, Renewables, Segments, Table

_MAY_BE_INFINITE = {"rating", "angle_min", "angle_max"}
_NOT_NEGATIVE = {
    *("c_shed", "profile_peak", "capacity", "c_curtail", "scale", "min_up", "min_down"),
    *("ramp_up", "ramp_down", "startup_ramp", "shutdown_ramp", "up_max", "down_max"),
    *("c_up", "c_down", "c_store"),
}


def refuse(wrong: Flags, label: Callable[[int], str], problem: str) -> None:
    """Raise for the first row at which `wrong` holds, named by `label`."""
    rows = np.flatnonzero(wrong)
    if rows.size:
        others = f" (and {rows.size - 1} more)" if rows.size > 1 else ""
        raise InputError(f"{label(int(rows[0]))}{others} {problem}")


def _check_numbers(table: Table, label: Callable[[int], str]) -> None:
    for name, values in table.columns().items():
        if values.dtype == np.float64:
            wrong = np.isnan(values) if name in _MAY_BE_INFINITE else ~np.isfinite(values)
            refuse(wrong, label, f"has a missing or infinite {name}. Give it a number.")
        if name in _NOT_NEGATIVE:
            refuse(values < 0, label, f"has a negative {name}. It must be 0 or more.")


def _check_positions(positions: np.ndarray, rows: int, noun: str, target: str) -> None:
    outside = (positions < 0) | (positions >= rows)
    refuse(outside, lambda row: f"{noun} row {row + 1}", f"points outside the {rows} {target}.")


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
    piecewise = np.isin(np.arange(len(generators)), segments.generator)
    refuse(
        piecewise & ((generators.c1 != 0) | (generators.c2 != 0)),
        label,
        "has a piecewise-linear cost, so its c1 and c2 must be 0. Make the costs linear first to set them.",
    )


def check_renewables(renewables: Renewables, buses: Buses) -> None:
    def label(row: int) -> str:
        return f"Plant row {row + 1} ({renewables.kind[row]} at bus {buses.number[renewables.bus[row]]})"

    _check_positions(renewables.bus, len(buses), "Plant", "buses")
    _check_numbers(renewables, label)
    refuse(~np.isin(renewables.kind, KINDS), label, "must be of kind 'solar' or 'wind'.")
    refuse(~buses.in_service[renewables.bus], label, "is at a bus out of service. Move or remove it.")
