"""The names that a workbook's sheets and columns may go by."""

from lapso_torch.grid.tables import KINDS, Generators
from lapso_torch.grid.workbook.sheets import header_key


def _spellings(*names: str, **others: str) -> dict[str, list[str]]:
    """Each column's own name, after any others that it goes by."""
    listed = dict.fromkeys(names, "") | others
    return {name: [header_key(word) for word in (*more.split(), name)] for name, more in listed.items()}


_AT_BUS = "gen_bus bus_i bus_idx bus_id bus_number"
_PLANT = _spellings(
    *("profile", "profile_peak", "scale", "position"),
    **{"bus": _AT_BUS, "capacity": "pmax", "c_curtail": "curtail", "in_service": "status"},
)
COLUMNS = {
    "bus": _spellings(
        *("c_shed", "profile", "profile_peak"),
        **{"number": "bus_i bus_idx bus_id bus_number bus", "type": "bus_type", "area": "bus_area"},
        **{"demand": "pd load", "shunt": "gs"},
    ),
    "gen": _spellings(
        *Generators.dtypes(), "ramp_10", "ramp_30", bus=_AT_BUS, in_service="gen_status status"
    ),
    "branch": _spellings(
        **{"from_bus": "f_bus f_bus_idx from", "to_bus": "t_bus t_bus_idx to", "reactance": "br_x x"},
        **{"rating": "rate_a", "tap": "ratio", "shift": "angle", "in_service": "br_status status"},
        **{"angle_min": "angmin", "angle_max": "angmax"},
    ),
    "gencost": _spellings("model", "startup", "shutdown", "c2", "c1", ncost="n", no_load="c0"),
    "segments": _spellings("generator", "slope", "intercept"),
    "solar": _PLANT,
    "wind": _PLANT,
}
REQUIRED = {
    "bus": ("number", "demand"),
    "gen": ("bus", "pmax"),
    "branch": ("from_bus", "to_bus", "reactance"),
    "gencost": ("c1",),
    "segments": ("generator", "slope", "intercept"),
    **dict.fromkeys(KINDS, ("bus", "capacity")),
}
# The rest of MATPOWER's columns, which a DC model has no use for.
AC_ONLY = (
    "qd bs vm va basekv zone vmax vmin lamp lamq muvmax muvmin pg qg qmax qmin vg mbase pc1 pc2 qc1min "
    "qc1max qc2min qc2max rampagc rampq apf mupmax mupmin muqmax muqmin r b brr brb rateb ratec pf qf pt qt "
    "musf must muangmin muangmax"
)
SHEET_NAMES = {
    **{name: name for name in (*COLUMNS, "info")},
    **{"buses": "bus", "gens": "gen", "generator": "gen", "generators": "gen", "branches": "branch"},
    **{"gencosts": "gencost", "pv": "solar", "basemva": "info"},
}
