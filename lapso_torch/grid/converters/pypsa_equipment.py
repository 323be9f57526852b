"""PyPSA's generators, storage, links and branches as the tables of a grid. Series are (snapshots, rows)."""

import re
from typing import Any

import numpy as np

from lapso_torch.errors import InputError
from lapso_torch.grid.converters.optional import using
from lapso_torch.grid.converters.pypsa_tables import ComponentTable, scaled, varies
from lapso_torch.grid.defaults import filled_links, filled_storage
from lapso_torch.grid.draft import table_columns
from lapso_torch.grid.tables import Columns, Flags, Floats, stacked

BASE_MVA = 100.0  # PyPSA's own per-unit figures are on 1 MVA
_KINDS = {"solar": r"solar|photovolta|(?<![a-z])pv(?![a-z])", "wind": "wind"}
_RAMPS = {"up": "start_up", "down": "shut_down"}
_NEGLIGIBLE_REACTANCE = 1e-6  # times the median
# What PyPSA's own `calculate_dependent_values` makes the effective impedances from.
_IMPEDANCE_DATA = ("x", "r", "g", "b", "num_parallel", "model", "tap_ratio", "tap_side", "tap_position")


def generation(given: ComponentTable) -> tuple[Columns, Columns, dict[str, Floats]]:
    """Return the generators, the plants, and the series `renewable`, `availability` and `fuel_price`."""
    size, *limits = given.power_limits()
    sign = given.column("sign")  # the bus receives sign × p, so it can turn a unit round or give it in kW
    given.refuse(sign == 0, "have a sign of 0. Make it 1")
    given.ignore("efficiency")  # only global constraints use it
    sign = np.where(sign == 0, 1, sign)
    low, high = np.sort(np.stack(limits) * sign, axis=0)
    price = given.series("marginal_cost") / sign
    units, availability = _output_range(given, low, high)
    units |= {"bus": given.bus(), "in_service": given.active}
    units["c1"] = np.where(varies(price), price.mean(axis=0), price[0])
    units["c2"] = given.constant("marginal_cost_quadratic") / sign**2
    committable = given.column("committable", bool)
    units |= _commitment(given, committable)
    ramps, ramped = _ramps(given, size * np.abs(sign), units, committable, availability)

    kind = _plant_kinds(given)
    is_plant = (kind != "") & given.active & (size > 0) & (size < np.inf) & (sign > 0)
    unlike_a_plant = low.any(axis=0) | varies(price) | (units["c2"] != 0) | ramped | committable
    given.warn(
        is_plant & unlike_a_plant,
        "have a minimum output, a ramp limit, a commitment, or a cost that is not one number, so they "
        "become generators with an availability and not solar or wind plants",
    )
    is_plant &= ~unlike_a_plant
    plants = {"bus": units["bus"], "kind": kind, "capacity": np.maximum(size * sign, units["pmax"])}
    plants |= {"c1": units["c1"], "c_curtail": np.zeros(len(given))}
    series = {"availability": availability[:, ~is_plant], "fuel_price": price[:, ~is_plant]}
    return (
        _rows("generators", units | ramps, ~is_plant),
        _rows("renewables", plants, is_plant),
        series | {"renewable": high[:, is_plant]},
    )


def _rows(table: str, columns: Columns, chosen: Flags) -> Columns:
    return table_columns(table, {name: values[chosen] for name, values in columns.items()})


def _plant_kinds(given: ComponentTable) -> np.ndarray:
    """Tell each generator's kind of plant, or "", by its carrier, or by its name if it has none."""
    labels = [str(carrier or name).casefold() for name, carrier in given.static["carrier"].items()]
    kinds = [next((kind for kind, words in _KINDS.items() if re.search(words, text)), "") for text in labels]
    return np.array(kinds, dtype=str)


def _output_range(given: ComponentTable, low: Floats, high: Floats) -> tuple[Columns, Floats]:
    """Return constant limits, and the availability that narrows them to `low` and `high`."""
    out = (low == 0) & (high == 0)
    pmin = np.where(out.all(axis=0), 0, np.where(out, np.inf, low).min(axis=0))
    pmax = np.where(out.all(axis=0), 0, np.where(out, -np.inf, high).max(axis=0))
    reached, largest = np.where(pmax > 0, high, low), np.where(pmax > 0, pmax, pmin)
    availability = np.divide(reached, largest, out=np.ones_like(low), where=reached != largest).clip(0, 1)
    # Availability shrinks both ends towards 0, and at 0 turns the unit off.
    floor = np.where((pmin < 0) | (availability == 0), scaled(availability, pmin), pmin)
    ceiling = np.where((pmax > 0) | (availability == 0), scaled(availability, pmax), pmax)
    exact = np.isclose(floor, low, rtol=1e-9, atol=0) & np.isclose(ceiling, high, rtol=1e-9, atol=0)
    given.warn(
        ~exact.all(axis=0),
        "have a p_min_pu or p_set that varies in time, and of their limits only the upper one follows it",
    )
    return {"pmin": pmin, "pmax": pmax}, availability


def _commitment(given: ComponentTable, committable: Flags) -> Columns:
    """Convert the data of unit commitment, which in PyPSA hold only for a committable unit."""
    given.warn(
        committable,
        "are committable, and Dispatch keeps them on. UnitCommitment decides, but from its own initial state",
    )
    costs = {"no_load": "stand_by_cost", "startup": "start_up_cost", "shutdown": "shut_down_cost"}
    columns = {
        ours: given.constant(theirs, given.series(theirs) * committable) for ours, theirs in costs.items()
    }
    for way in _RAMPS:
        columns[f"min_{way}"] = np.maximum(given.column(f"min_{way}_time") * committable, 1)
    return columns


def _ramps(
    given: ComponentTable, size: Floats, units: Columns, committable: Flags, availability: Floats
) -> tuple[Columns, Flags]:
    """Return the four ramp columns, and which units have a limit. Others can cross their range."""
    whole = np.maximum(units["pmax"], 0) - np.minimum(units["pmin"], 0)
    columns, limited = {}, np.zeros(len(given), dtype=bool)
    for way, switching in _RAMPS.items():
        hourly, at_switch = given.series(f"ramp_limit_{way}"), given.column(f"ramp_limit_{switching}")
        free = np.isnan(hourly) & np.isnan(at_switch)
        megawatts = np.where(free, whole, np.minimum(scaled(np.nan_to_num(hourly, nan=1), size), whole))
        ramp = columns[f"ramp_{way}"] = given.constant(f"ramp_limit_{way}", megawatts)
        own = np.minimum(scaled(np.nan_to_num(at_switch, nan=1), size), whole)
        columns[f"{switching.replace('_', '')}_ramp"] = np.where(committable, own, ramp)
        limited |= ~free.all(axis=0)
    first = ~np.isnan(given.column("p_init"))
    given.warn(limited & first, "ramp from a p_init, which is left out. Give it to Dispatch as `initial`")
    switches = (units["pmin"] < 0) & (availability == 0).any(axis=0)
    given.warn(
        switches & (columns["ramp_up"] != columns["ramp_down"]),
        "can consume and are out in some snapshots, around which the looser of their two ramp limits holds",
    )
    return columns, limited


def storage(units: ComponentTable, stores: ComponentTable, hours: float) -> tuple[Columns, Floats]:
    """Return the storage table, with the stores after the storage units, and the series `inflow`."""
    parts = [_levels(units, *_storage_units(units), hours), _levels(stores, *_stores(stores), hours)]
    return stacked([table for table, _ in parts]), np.hstack([inflow for _, inflow in parts])


def _storage_units(given: ComponentTable) -> tuple[Columns, Floats]:
    size = given.size("p_nom")
    columns = {
        "capacity": scaled(given.column("max_hours"), size),
        "level_min": np.zeros(len(given)),
        "initial_level": given.column("state_of_charge_initial"),
        "cyclic": given.column("cyclic_state_of_charge", bool),
        "standing_loss": given.constant("standing_loss"),
        "c_cycle": given.within("marginal_cost", given.constant("marginal_cost"), 0, None, "a negative"),
    }
    ways = (
        ("charge", "p_min_pu", -1, "efficiency_store"),
        ("discharge", "p_max_pu", 1, "efficiency_dispatch"),
    )
    for way, limit, sign, share in ways:
        most, efficiency = scaled(sign * given.constant(limit), size), given.constant(share)
        given.refuse(most < 0, f"have a {limit} of the wrong sign. Make it 0")
        used = (most > 0) & given.active
        given.refuse(
            used & ((efficiency <= 0) | (efficiency > 1)), f"need an {share} in (0, 1], or a {limit} of 0"
        )
        valid = (efficiency > 0) & (efficiency <= 1)
        columns |= {f"{way}_max": most.clip(0), f"{way}_efficiency": np.where(valid, efficiency, 1)}
    return columns, given.within("inflow", given.series("inflow"), 0, None, "a negative")


def _stores(given: ComponentTable) -> tuple[Columns, Floats]:
    size, cyclic, loss = given.size("e_nom"), given.column("e_cyclic", bool), given.constant("standing_loss")
    low, high = (scaled(given.constant(f"e_{end}_pu"), size) for end in ("min", "max"))
    # Without a standing loss only differences of the level matter, so a negative range can be moved up.
    offset = np.where((loss == 0) & np.isfinite(low), np.maximum(-low, 0), 0)
    price = given.series("marginal_cost")
    cancels = cyclic & (loss == 0) & ~varies(price)  # PyPSA pays it back for each MWh charged
    given.warn(price.any(axis=0) & ~cancels, "have a marginal_cost on their net output, which is left out")
    columns = {
        "capacity": high + offset,
        "level_min": given.within("e_min_pu", low + offset, 0, None, "a negative"),
        "initial_level": given.column("e_initial") + offset,
        "cyclic": cyclic,
        "standing_loss": loss,
        **dict.fromkeys(("charge_max", "discharge_max"), np.full(len(given), np.inf)),
    }
    return columns, np.zeros_like(price)


def _levels(given: ComponentTable, columns: Columns, inflow: Floats, hours: float) -> tuple[Columns, Floats]:
    """Complete a storage table in which a snapshot of `hours` hours is one step."""
    low, high, start = (columns[name] / hours for name in ("level_min", "capacity", "initial_level"))
    kept, cyclic = (1 - columns["standing_loss"]) ** hours, columns["cyclic"]
    # PyPSA spares the initial level the first standing loss, so here the level starts that much higher.
    wanted = np.where(cyclic, low, start / np.where(kept > 0, kept, 1))
    initial = np.clip(wanted, low, high)
    given.warn(wanted < low, "start below their lowest level, and here start at it")
    surplus = np.where(cyclic | (kept > 0) & (wanted <= high), 0, np.maximum(start - kept * initial, 0))
    given.warn(
        surplus > 0, "start with more than they can hold before a standing loss. The rest is a first inflow"
    )
    inflow = np.vstack([inflow[:1] + surplus, inflow[1:]])
    columns |= {"level_min": low, "capacity": high, "initial_level": initial, "standing_loss": 1 - kept}
    columns |= {"bus": given.bus(), "in_service": given.active}
    columns["inflow"] = np.where(varies(inflow), inflow.mean(axis=0), inflow[0])
    return filled_storage(table_columns("storage", columns)), inflow


def links(given: ComponentTable) -> Columns:
    _, low, high = given.power_limits()
    efficiency = given.constant("efficiency")
    valid = (efficiency > 0) & (efficiency <= 1)
    given.refuse(
        ~valid, "have an efficiency outside (0, 1], which a link of a power grid cannot have. Remove them"
    )
    for port in given.static.filter(regex=r"^bus([2-9]|\d\d+)$"):
        given.ignore(port.replace("bus", "efficiency"))
        given.warn(given.static[port].fillna("").to_numpy() != "", f"have a {port}, whose flow is left out")
        given.ignore(port)
    columns = {
        **{"from_bus": given.bus("bus0"), "to_bus": given.bus("bus1"), "in_service": given.active},
        "flow_min": given.constant("p_min_pu or p_set", low),
        "flow_max": given.constant("p_max_pu or p_set", high),
        "efficiency": np.where(valid, efficiency, 1),
        "c_flow": given.within("marginal_cost", given.constant("marginal_cost"), 0, None, "a negative"),
    }
    return filled_links(table_columns("links", columns))


def branches(network: Any, lines: ComponentTable, transformers: ComponentTable) -> tuple[Columns, Columns]:
    """Return the lines and then the transformers as branches, and the links that replace some."""
    ends = [{"from_bus": part.bus("bus0"), "to_bus": part.bus("bus1")} for part in (lines, transformers)]
    derived = _with_impedances(network, lines.size("s_nom"), transformers.size("s_nom"))
    subnetworks = derived.components["sub_networks"].static
    is_ac = derived.components["buses"].static["sub_network"].map(subnetworks["carrier"]).to_numpy() == "AC"
    parts = []
    for name, given, columns in zip(("lines", "transformers"), (lines, transformers), ends, strict=True):
        static = derived.components[name].static
        x, r, size = (static[column].to_numpy(float) for column in ("x_pu_eff", "r_pu_eff", "s_nom"))
        # In a DC subnetwork, resistance shares out the flows as reactance does in an AC one.
        reactance = BASE_MVA * np.where(is_ac[columns["from_bus"]], x, r)
        rating = scaled(given.constant("s_max_pu"), size)
        angle, shift = given.column("v_ang_max"), np.zeros(len(given))
        if given is lines:
            capped = (static["carrier"] == "AC").to_numpy() & (x != 0)
            rating = np.minimum(
                rating, np.divide(np.deg2rad(angle), x, out=np.full(len(x), np.inf), where=capped)
            )
            angle = np.full(len(given), np.inf)
        else:
            typed, series = (static["type"] != "").to_numpy(), given.series("phase_shift")
            from_type = typed & ~given.static.index.isin(network.components[name].dynamic["phase_shift"])
            shift = given.constant(
                "phase_shift", np.where(from_type, static["phase_shift"].to_numpy(float), series)
            )
        given.ignore(*_IMPEDANCE_DATA)
        live = given.active & np.isfinite(reactance)  # a transformer of no size has an infinite one
        columns |= {"in_service": live, "reactance": np.where(live, reactance, 1), "shift": shift}
        # A grid's ratings are positive, so a flow is held at 0 by the angles.
        closed = rating == 0
        columns |= {"angle_min": np.where(closed, shift, -angle), "angle_max": np.where(closed, shift, angle)}
        parts.append(columns | {"rating": rating, "tap": np.ones(len(given))})
    table = stacked(parts)
    island = derived.components["buses"].static["sub_network"].to_numpy(str)[table["from_bus"]]
    links = _replace_zero_reactances(table, island, lines, transformers)
    return table | {"rating": np.where(table["rating"] == 0, np.inf, table["rating"])}, links


def _with_impedances(network: Any, line_sizes: Floats, transformer_sizes: Floats) -> Any:
    """Copy the passive network, and let PyPSA apply the types and find the subnetworks."""
    with using("pypsa") as pypsa:
        copy = pypsa.Network()
        for name in ("buses", "line_types", "transformer_types", "lines", "transformers"):
            copy.components[name].static = network.components[name].static.copy()
        copy.components["lines"].static["s_nom"] = line_sizes
        copy.components["transformers"].static["s_nom"] = transformer_sizes
        try:
            copy.calculate_dependent_values()
            copy.determine_network_topology()
        except ValueError as error:
            raise InputError(f"PyPSA cannot work out the network's impedances: {error}.") from None
    return copy


def _replace_zero_reactances(
    table: Columns, island: np.ndarray, lines: ComponentTable, transformers: ComponentTable
) -> Columns:
    """Give branches without an impedance a negligible one, or links where their whole subnetwork has none.

    PyPSA leaves the flows of such a subnetwork free. Returns the links.
    """
    live = table["in_service"]
    zero = live & (table["reactance"] == 0)
    free = zero & ~np.isin(island, island[live & ~zero])
    for given, rows in ((lines, slice(len(lines))), (transformers, slice(len(lines), None))):
        given.warn(
            free[rows], "have no impedance, so they become links and their branches are out of service"
        )
        given.warn((zero & ~free)[rows], "have no impedance, and get a negligible one")
    if (zero & ~free).any():
        typical = np.median(np.abs(table["reactance"][live & ~zero]))
        table["reactance"] = np.where(zero, _NEGLIGIBLE_REACTANCE * typical, table["reactance"])
    table["in_service"] = live & ~free
    ends = {"from_bus": table["from_bus"], "to_bus": table["to_bus"]}
    return filled_links(
        _rows("links", ends | {"flow_min": -table["rating"], "flow_max": table["rating"]}, free)
    )
