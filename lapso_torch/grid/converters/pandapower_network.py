"""A pandapower network as a draft grid, through pandapower's own converter, as `rundcopp` sees it."""

import copy
import json
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from lapso_torch.errors import InputError
from lapso_torch.grid.converters.optional import using
from lapso_torch.grid.draft import Draft, note
from lapso_torch.grid.matpower.case import draft_from_sheets, named_columns
from lapso_torch.grid.tables import Columns

_UNLIMITED = 1e9  # pandapower's MW for a limit that is not given
_SWITCH_RX_RATIO = 0.5  # as in rundcopp
_LEFT_OUT = ("tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc", "load_dc", "source_dc", "controller")
_TABLE_OPTIONS = ("orient", "dtype", "is_multiindex", "is_multicolumn", "index_name", "index_names")


def is_pandapower_json(content: Mapping[str, Any]) -> bool:
    return content.get("_class") == "pandapowerNet"


def read_pandapower_json(content: Mapping[str, Any], name: str) -> Draft:
    """Convert the parsed content of a file that `pandapower.to_json` wrote."""
    notes: list[str] = []
    with using("pandapower") as pandapower:
        try:
            plain = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet"}
            net = pandapower.from_json_string(
                json.dumps(plain | {"_object": _data_only(content, notes)}), convert=True
            )
        except (UserWarning, ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise InputError(
                f"pandapower cannot read this file ({error}). Write it with pandapower.to_json."
            ) from None
    draft = draft_from_pandapower(net, name)
    draft.notes[:0] = notes
    return draft


def _data_only(content: Mapping[str, Any], notes: list[str]) -> dict[str, Any]:
    """Keep the network's tables and plain values, and drop every stored object.

    pandapower's reader imports each module that a file names, and opens each path given for a table.
    """
    stored = content["_object"]
    entries = {}
    for key, value in (json.loads(stored) if isinstance(stored, str) else stored).items():
        if not (isinstance(value, dict) and value.get("_class") == "DataFrame"):
            if (plain := _without_objects(value)) is not None:
                entries[key] = plain
            continue
        table = json.loads(value["_object"])
        if "object" in table.get("columns", ()):
            if table.get("data") and key != "output_writer":
                note(notes, f"pandapower's table `{key}` holds Python objects, and is left out.")
            continue
        options = _without_objects({option: value[option] for option in _TABLE_OPTIONS if option in value})
        entries[key] = {"_module": "pandas.core.frame", "_class": "DataFrame", **options}
        entries[key]["_object"] = json.dumps(_without_objects(table))
    return entries


def _without_objects(value: Any) -> Any:
    if isinstance(value, list):
        return [_without_objects(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "_module" not in value:
        return {key: _without_objects(item) for key, item in value.items()}
    kind = str(value.get("_class")) if value["_module"] == "numpy" else ""
    if kind.startswith(("int", "uint", "float")):
        return (float if kind.startswith("float") else int)(value["_object"])
    return _without_objects(value.get("_object")) if value["_module"] in ("numpy", "builtins") else None


def draft_from_pandapower(given: Any, name: str = "pandapower") -> Draft:
    """Convert a `pandapowerNet`, which is not changed. `name` serves if it has none of its own."""
    if type(given).__name__ != "pandapowerNet":
        raise InputError(f"Expected a pandapowerNet, not a {type(given).__name__}.")
    notes: list[str] = []
    net = copy.deepcopy(given)
    _warn_of_differences(net, notes)
    _remove_dc_lines(net)
    with using("pandapower"):
        case = _converted(net)
    row_of = net["_pd2ppc_lookups"]["bus"]
    numbers = _bus_numbers(net.bus.index.to_numpy(), row_of, len(case["bus"]), notes)
    sheets = {sheet: named_columns(sheet, case[sheet].real) for sheet in ("bus", "gen", "branch")}
    for sheet in sheets.values():
        for column in sheet.keys() & {"number", "bus", "from_bus", "to_bus"}:
            sheet[column] = numbers[sheet[column].astype(int)]
    for limit in ("pmin", "pmax"):
        mw = sheets["gen"][limit]
        sheets["gen"][limit] = np.where(np.abs(mw) >= _UNLIMITED, np.copysign(np.inf, mw), mw)
    sheets["links"] = _links(given, row_of, numbers, notes)
    draft = draft_from_sheets(given.name or name, float(case["baseMVA"]), sheets, case["gencost"])
    draft.notes[:0] = notes
    return draft


def _warn_of_differences(net: Any, notes: list[str]) -> None:
    if tables := [
        f"`{key}`" for key in _LEFT_OUT if key in net and len(net[key]) and net[key]["in_service"].any()
    ]:
        note(notes, f"pandapower's {', '.join(tables)} have no counterpart in a grid, and are left out.")
    if net.poly_cost.empty and net.pwl_cost.empty:
        note(notes, "The network has no costs, so each MWh costs 1, as in pandapower's own OPF.")
    if net.storage["in_service"].any():
        note(
            notes,
            "As in pandapower's own OPF, its storage is a fixed demand, or if controllable a generator, with "
            "no level. For a unit with a level, take it out of service and use add_storage.",
        )


def _remove_dc_lines(net: Any) -> None:
    """Remove the DC lines, whose costs pandapower's converter would give to some generator."""
    for costs in (net.poly_cost, net.pwl_cost):
        # It passes over the cost of an element that does not exist. With no row left it would price all at 1.
        rows = costs["et"] == "dcline"
        costs.loc[rows, "element"] = net.gen.index.to_numpy().max(initial=0) + 1 + np.arange(rows.sum())
        costs.loc[rows, "et"] = "gen"
    net.dcline = net.dcline.iloc[:0]


def _converted(net: Any) -> dict[str, Any]:
    from pandapower.converter.pypower.to_ppc import to_ppc

    for table in ("gen", "sgen", "load", "storage"):
        # The converter insists on these columns, while rundcopp takes a missing limit as none.
        for limit in {"min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"} - set(net[table].columns):
            net[table][limit] = np.nan
    try:
        with warnings.catch_warnings():
            for category in (FutureWarning, DeprecationWarning):  # about pandapower's own code and formats
                warnings.simplefilter("ignore", category)
            case = to_ppc(net, switch_rx_ratio=_SWITCH_RX_RATIO, init="flat", mode="opf")
    except (UserWarning, ValueError, LookupError, TypeError, AttributeError, ArithmeticError) as error:
        raise InputError(
            f"pandapower cannot convert the network ({error}). Check it with rundcopp."
        ) from None
    if not len(case["bus"]):
        raise InputError("No bus of the network is supplied. Give it an ext_grid, or a gen that is a slack.")
    return case


def _bus_numbers(index: np.ndarray, row_of: np.ndarray, count: int, notes: list[str]) -> np.ndarray:
    """Return pandapower's index of each converted bus. The buses that it adds get higher numbers."""
    index = np.sort(index)
    rows = row_of[index]
    supplied = (rows >= 0) & (rows < count)
    own, first = np.unique(rows[supplied], return_index=True)
    numbers = np.full(count, -1)
    numbers[own] = index[supplied][first]
    added = numbers < 0
    numbers[added] = index.max() + 1 + np.arange(added.sum())
    changes = {
        "Buses that are out of service or not supplied are left out": (~supplied).sum(),
        "Buses joined by closed switches are merged into the one with the lowest index": supplied.sum()
        - len(own),
        "Buses are added for open switches, star points and wards, after the highest index": added.sum(),
    }
    notes += [f"{change} ({buses})." for change, buses in changes.items() if buses]
    return numbers


def _links(net: Any, row_of: np.ndarray, numbers: np.ndarray, notes: list[str]) -> Columns:
    """Convert the DC lines between supplied buses. Each runs only in the direction of its `p_mw`."""
    lines = net.dcline
    start, end = (row_of[lines[bus].to_numpy(int)] for bus in ("from_bus", "to_bus"))
    rating, loss = lines["max_p_mw"].fillna(_UNLIMITED).to_numpy(float), lines["loss_mw"].to_numpy(float)
    efficiency, forward = 1 / (1 + lines["loss_percent"].to_numpy(float) / 100), lines["p_mw"].to_numpy() > 0
    costs = net.poly_cost[net.poly_cost["et"] == "dcline"].set_index("element")
    if (net.pwl_cost["et"] == "dcline").any() or costs[["cp0_eur", "cp2_eur_per_mw2"]].to_numpy().any():
        note(notes, "Of the costs of pandapower's DC lines, all but cp1_eur_per_mw are left out.")
    # rundcopp holds (1 + loss_percent / 100) × received = sent − loss_mw, with both within the rating.
    links = {
        "in_service": lines["in_service"].to_numpy(float),
        "flow_min": np.where(forward, loss, np.maximum(-rating, loss - rating / efficiency)),
        "flow_max": np.where(forward, rating, 0),
        "efficiency": efficiency,
        "fixed_loss": efficiency * loss,
        "c_flow": costs["cp1_eur_per_mw"].reindex(lines.index).fillna(0).to_numpy(float),
    }
    kept = (np.minimum(start, end) >= 0) & (np.maximum(start, end) < len(numbers))
    live = lines["in_service"].to_numpy(bool)
    if (live & ~kept).any():
        note(notes, "DC lines to a part of the network that has no slack bus are left out, as that part is.")
    if net.sn_mva != 1 and loss[live & kept].any():
        note(notes, "The DC lines' loss_mw is read as MW. rundcopp multiplies it by sn_mva, and so differs.")
    ends = {"from_bus": numbers[start[kept]], "to_bus": numbers[end[kept]]}
    return ends | {column: values[kept] for column, values in links.items()}
