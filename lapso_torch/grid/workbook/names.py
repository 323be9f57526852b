"""The names that a workbook's sheets and columns may go by."""

import re
from difflib import get_close_matches

from lapso_torch.grid.tables import KINDS, Generators, Links, StorageUnits
from lapso_torch.grid.workbook.sheets import header_key


def _spellings(*names: str, **others: str) -> dict[str, list[str]]:
    """List the accepted headers of each column, with its own name last."""
    listed = dict.fromkeys(names, "") | others
    return {name: [header_key(word) for word in (*more.split(), name)] for name, more in listed.items()}


_AT_BUS = "gen_bus bus_i bus_idx bus_id bus_number"
_ENDS = {"from_bus": "f_bus f_bus_idx from", "to_bus": "t_bus t_bus_idx to"}
_PLANT = _spellings(
    *("profile", "profile_peak", "scale", "position", "capacity_ratio", "c1"),
    **{"bus": _AT_BUS, "capacity": "pmax", "c_curtail": "curtail", "in_service": "status"},
)
REDISPATCH_PRICES = ("c_up", "c_down", "c_store")
_OWN_NAMES = {
    "bus": _spellings(
        *("c_shed", "profile", "profile_peak"),
        **{"number": "bus_i bus_idx bus_id bus_number bus", "type": "bus_type", "area": "bus_area"},
        **{"demand": "pd load", "shunt": "gs"},
    ),
    "gen": _spellings(
        *Generators.dtypes(), "ramp_10", "ramp_30", bus=_AT_BUS, in_service="gen_status status"
    ),
    "branch": _spellings(
        **_ENDS,
        reactance="br_x x",
        **{"rating": "rate_a", "tap": "ratio", "shift": "angle", "in_service": "br_status status"},
        **{"angle_min": "angmin", "angle_max": "angmax"},
    ),
    "gencost": _spellings(
        "model", "startup", "shutdown", "c2", "c1", *REDISPATCH_PRICES, ncost="n", no_load="c0"
    ),
    "dclinecost": _spellings("model", "startup", "shutdown", "c2", "c1", ncost="n", no_load="c0"),
    "segments": _spellings("generator", "slope", "intercept"),
    "solar": _PLANT,
    "wind": _PLANT,
    "storage": _spellings(
        *(*StorageUnits.dtypes(), "thermal_rating", "p_loss"),
        **{"bus": f"storage_bus {_AT_BUS}", "in_service": "status", "initial_level": "energy"},
        **{"capacity": "energy_rating", "charge_max": "charge_rating", "discharge_max": "discharge_rating"},
    ),
    "links": _spellings(*Links.dtypes(), **_ENDS, in_service="status"),
    "dcline": _spellings("pmin", "pmax", "loss0", "loss1", **_ENDS, in_service="br_status status"),
}
# The headers in the workbooks of the LAPSO paper's authors. Each yields to the names above.
_AUTHORS_NAMES = {
    "bus": {"c_shed": "LOAD_SHED"},
    "gen": {
        **{"startup_ramp": "RAMP_STARTUP", "shutdown_ramp": "RAMP_SHUTDOWN"},
        **{"up_max": "RAMP_UP_RD", "down_max": "RAMP_DOWN_RD"},
        **{"min_up": "MIN_ON_TIME", "min_down": "MIN_OFF_TIME"},
    },
    "gencost": {
        **{"ncost": "ORDER", "c2": "SECOND", "c1": "FIRST", "no_load": "ZERO"},
        **{"c_store": "STORAGE", "c_up": "RD_UP", "c_down": "RD_DOWN"},
    },
    **{kind: {"bus": "INDEX"} for kind in KINDS},
}
COLUMNS = {
    sheet: columns
    | {name: [*columns[name], header_key(theirs)] for name, theirs in _AUTHORS_NAMES.get(sheet, {}).items()}
    for sheet, columns in _OWN_NAMES.items()
}
REQUIRED = {
    "bus": ("number", "demand"),
    "gen": ("bus", "pmax"),
    "branch": ("from_bus", "to_bus", "reactance"),
    "gencost": ("c1",),
    "segments": ("generator", "slope", "intercept"),
    **dict.fromkeys((*KINDS, "storage"), ("bus", "capacity")),
    "links": ("from_bus", "to_bus", "flow_max"),
    "dcline": ("from_bus", "to_bus", "pmax"),
    "dclinecost": ("ncost",),
}
# A sheet with one of these titles may be about something else, so one in another layout is only warned of.
OPTIONAL_SHEETS = ("storage", "links", "dcline", "dclinecost")
# The rest of MATPOWER's columns, which a DC model has no use for.
AC_ONLY = (
    "qd bs vm va basekv zone vmax vmin lamp lamq muvmax muvmin pg qg qmax qmin vg mbase pc1 pc2 qc1min "
    "qc1max qc2min qc2max rampagc rampq apf mupmax mupmin muqmax muqmin r b brr brb rateb ratec pf qf pt qt "
    "musf must muangmin muangmax vf vt qminf qmaxf qmint qmaxt muqminf muqmaxf muqmint muqmaxt qloss"
)
SHEET_NAMES = {
    **{name: name for name in (*COLUMNS, "info")},
    **{"buses": "bus", "gens": "gen", "generator": "gen", "generators": "gen", "branches": "branch"},
    **{"gencosts": "gencost", "pv": "solar", "basemva": "info"},
    **{"storageunits": "storage", "batteries": "storage", "link": "links", "dclines": "dcline"},
}
# The words that show what a header measures, and the columns that measure it.
_QUANTITIES = {
    "cost|price": r"c[12]|c_\w+|no_load|startup|shutdown",
    "ramp": r"\w*ramp\w*|up_max|down_max",
    "time|hours|duration": "min_up|min_down",
}


def hint_for(sheet: str, label: str) -> str:
    """Suggest what an unknown header may have meant, or return "". A ramp is never offered a cost."""
    key, names = header_key(label), list(COLUMNS[sheet])
    words = next((words for words in _QUANTITIES if re.search(words, key)), None)
    if words:
        names = [name for name in names if re.fullmatch(_QUANTITIES[words], name)]
    else:
        # `startup` and `shutdown` are costs, but with a further word they may be anything.
        names = [name for name in names if name not in ("startup", "shutdown") or len(key) <= len(name) + 1]
    known = {spelling: name for name in names for spelling in COLUMNS[sheet][name]}
    if close := get_close_matches(key, known, n=1, cutoff=0.7 if words else 0.75):
        return f"Did you mean {known[close[0]]!r}?"
    return f"The ramp columns are {', '.join(names)}." if words == "ramp" and names else ""
