"""A PyPSA network as a draft grid that has the same operating optimum, with the network's time series."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lapso_torch.errors import InputError
from lapso_torch.formats.limits import check_bytes, check_size
from lapso_torch.grid.converters.optional import using
from lapso_torch.grid.converters.pypsa_equipment import BASE_MVA, branches, generation, links, storage
from lapso_torch.grid.converters.pypsa_tables import ComponentTable, varies
from lapso_torch.grid.costs import highest_marginal_cost
from lapso_torch.grid.defaults import SHED_MARKUP
from lapso_torch.grid.draft import Draft, blank_columns, note, row_count, table_columns
from lapso_torch.grid.tables import Columns, Floats, numbered_repeats, stacked

_CARRIED = ("loads", "generators", "storage_units", "stores", "links", "lines", "transformers")
# PyPSA's optimization has no use for shunt impedances, and the others hold no equipment.
_IMMATERIAL = (
    "buses",
    "carriers",
    "line_types",
    "transformer_types",
    "shunt_impedances",
    "shapes",
    "sub_networks",
)
_EXPANSION_LIMITS = (
    "transmission_volume_expansion_limit|transmission_expansion_cost_limit|tech_capacity_expansion_limit"
)


def read_netcdf(path: Path) -> Draft:
    """Read a file that PyPSA's `export_to_netcdf` wrote."""
    check_bytes(path.stat().st_size)
    # Left to itself, PyPSA asks the internet for a newer release whenever it opens an older file.
    with using("pypsa") as pypsa, pypsa.option_context("general.allow_network_requests", False):
        import xarray

        try:
            with warnings.catch_warnings(), xarray.open_dataset(path, create_default_indexes=False) as stored:
                warnings.simplefilter("ignore", FutureWarning)  # about PyPSA's own defaults
                check_size(cells=sum(variable.size for variable in stored.variables.values()))
                if "buses_i" not in stored.variables:
                    raise InputError(
                        "This netCDF file holds no PyPSA network. Write one with export_to_netcdf."
                    )
                network = pypsa.Network(path.resolve())
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
            reason = str(error).partition("\n")[0][:100]
            raise InputError(
                f"PyPSA cannot read this file ({reason}). Write it with export_to_netcdf."
            ) from None
    return draft_from_pypsa(network, path.stem)


def draft_from_pypsa(network: Any, name: str = "pypsa") -> Draft:
    """Convert a `pypsa.Network`, which is not changed. `name` serves if it has none of its own."""
    notes: list[str] = []
    _check_scope(network, notes)
    hours = _hours_per_snapshot(network, notes)
    parts = {list_name: ComponentTable(network, list_name, notes) for list_name in _CARRIED}
    buses, load = _buses(network, parts["loads"], notes)
    units, plants, series = generation(parts["generators"])
    stores, series["inflow"] = storage(parts["storage_units"], parts["stores"], hours)
    lines, uncoupled = branches(network, parts["lines"], parts["transformers"])
    tables = {
        "buses": buses,
        "branches": lines,
        "generators": units,
        "segments": blank_columns("segments", 0),
        "renewables": plants,
        "storage": stores,
        "links": stacked([links(parts["links"]), uncoupled]),
    }
    for equipment in parts.values():
        equipment.warn_of_unread_inputs()
    _replace_infinite_limits(tables, len(load) * hours, notes)
    _price_shedding(tables, series["fuel_price"])
    profiles = pd.DataFrame(_profile_columns(tables, load, series), index=network.snapshots.copy())
    own_name = network.name not in ("", "Unnamed Network")
    return Draft(network.name if own_name else name, BASE_MVA, tables, notes, profiles=profiles)


def _check_scope(network: Any, notes: list[str]) -> None:
    if not hasattr(network, "has_scenarios"):
        raise InputError(f"Expected a Network of PyPSA 1.0 or later, not a {type(network).__name__}.")
    if network.has_scenarios:
        raise InputError(
            "The network has scenarios, and a grid is one of them. Take network.get_scenario(name)."
        )
    if isinstance(network.snapshots, pd.MultiIndex):
        raise InputError(
            "The network has investment periods, and a grid is one of them. Give a network of one period."
        )
    for component in network.components.values():
        rows = component.static
        if component.list_name == "global_constraints":
            if names := ", ".join(map(repr, rows.index[~rows["type"].str.fullmatch(_EXPANSION_LIMITS)])):
                note(notes, f"PyPSA's global constraints {names} are left out.")
        elif component.list_name not in (*_CARRIED, *_IMMATERIAL) and np.any(rows.get("active", len(rows))):
            raise InputError(
                f"PyPSA's {component.list_name} ({rows.index[0]!r}, ...) have no counterpart in a grid. "
                "Remove them, or state them as links."
            )


def _hours_per_snapshot(network: Any, notes: list[str]) -> float:
    """Return the hours by which a snapshot moves a storage level."""
    weights = network.snapshot_weightings[["objective", "stores"]].to_numpy(float)
    if not weights.size:
        raise InputError("The network has no snapshots. Give it some with set_snapshots.")
    if varies(weights).any():
        note(
            notes,
            "PyPSA's snapshot_weightings differ between snapshots, which is left out: all count the same.",
        )
    cost, hours = weights.mean(axis=0)
    if not hours > 0:
        raise InputError("PyPSA's snapshot_weightings for stores must be positive: they are hours.")
    if not cost == hours == 1:
        note(
            notes,
            "PyPSA's snapshot_weightings are not 1, and a snapshot is read as one hour. So costs are "
            f"PyPSA's divided by {cost:g}, and storage levels are PyPSA's divided by {hours:g}.",
        )
    return float(hours)


def _buses(network: Any, loads: ComponentTable, notes: list[str]) -> tuple[Columns, Floats]:
    """Return the bus table, and the load at each bus, (snapshots, buses)."""
    names = network.components["buses"].static.index.astype(str)
    if names.str.fullmatch(r"0|[1-9][0-9]{0,14}").all():
        numbers = names.to_numpy().astype(int)
    else:
        numbers = np.arange(1, len(names) + 1)
        notes.append("The buses are numbered from 1, in PyPSA's order.")
    drawn = np.zeros((len(network.snapshots), len(names)))
    each = -loads.column("sign") * loads.series("p_set") * loads.active
    np.add.at(drawn.T, loads.bus(), each.T)
    # A load cannot be negative, so its lowest value becomes a fixed injection and the rest lies above that.
    lowest = drawn.min(axis=0, initial=0)
    if lowest.any():
        notes.append(
            "At a bus whose load can be negative, the lowest load is its shunt, and the rest its load."
        )
    load = drawn - lowest
    buses = {"number": numbers, "demand": load.max(axis=0), "shunt": lowest}
    flags = {"in_service": True, "reference": False, "area": 1}
    return table_columns(
        "buses", buses | {key: np.full(len(names), flag) for key, flag in flags.items()}
    ), load


def _replace_infinite_limits(tables: dict[str, Columns], hours: float, notes: list[str]) -> None:
    """Replace each infinite limit, which a grid cannot hold, by ten times all that is finite."""
    limits = {
        "buses": ("demand", "shunt"),
        "generators": ("pmin", "pmax", "ramp_up", "ramp_down", "startup_ramp", "shutdown_ramp"),
        "links": ("flow_min", "flow_max"),
        "storage": ("capacity",),
    }
    figures = np.abs(np.concatenate([tables[table][name] for table in limits for name in limits[table][:2]]))
    reach = 10 * figures[np.isfinite(figures)].sum()
    for table, names in limits.items():
        most = reach * max(hours, 1) if table == "storage" else reach
        for name in names:
            tables[table][name] = np.nan_to_num(tables[table][name], nan=np.nan, posinf=most, neginf=-most)
    if np.isinf(figures).any():
        notes.append(
            f"Infinite limits are read as {reach:,.6g} MW: ten times all demand and all finite limits."
        )


def _price_shedding(tables: dict[str, Columns], fuel_price: Floats) -> None:
    """Raise the price of shedding if some cost exceeds the generators', on which the default rests."""
    others = [
        fuel_price.ravel(),
        tables["renewables"]["c1"],
        tables["storage"]["c_cycle"],
        tables["links"]["c_flow"],
    ]
    highest = np.abs(np.concatenate(others)).max(initial=0)
    if highest > highest_marginal_cost(tables["generators"], tables["segments"]):
        tables["buses"]["c_shed"] = np.full(row_count(tables["buses"]), SHED_MARKUP * highest)


def _profile_columns(tables: dict[str, Columns], load: Floats, series: dict[str, Floats]) -> Columns:
    """Build the columns of `grid.profiles`, and tie each load and plant in `tables` to its own."""
    buses, plants = tables["buses"], tables["renewables"]
    sites = zip(plants["kind"], buses["number"][plants["bus"]], strict=True)
    plants["profile"] = np.array(
        numbered_repeats([f"pypsa_{kind}_{number}" for kind, number in sites]), dtype=str
    )
    loaded = buses["demand"] > 0
    buses["profile"] = np.where(loaded, [f"pypsa_load_{number}" for number in buses["number"]], "")
    buses["profile_peak"], plants["profile_peak"] = buses["demand"], plants["capacity"]
    columns = dict(zip(buses["profile"][loaded].tolist(), load.T[loaded], strict=True))
    columns |= dict(zip(plants["profile"].tolist(), series["renewable"].T, strict=True))
    for name in ("availability", "fuel_price", "inflow"):
        columns |= {f"{name}_{row + 1}": series[name][:, row] for row in np.flatnonzero(varies(series[name]))}
    return columns
