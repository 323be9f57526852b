"""The fields of a case that are not read. Each is refused, named in a warning, or known to be harmless."""

import re
import warnings
from collections.abc import Container, Mapping
from typing import Any

import numpy as np

from lapso_torch.errors import InputError
from lapso_torch.grid.draft import note

# These change the optimum of MATPOWER's and PYPOWER's DC OPF, and have no counterpart here.
_UNSUPPORTED = {"A": "extra constraints", "N": "extra costs", "userfcn": "callback functions"}
LEFT_OUT = {
    "dcline": "DC lines",
    "reserves": "reserve requirements",
    "if": "interface limits",
    "storage": "storage units",
    "branchdc": "DC grids",
    "dcbranch": "DC grids",
    "switch": "switches",
}
_REMEDIES = {
    "switch": "Give each closed switch as a branch with a small reactance, such as 1e-4.",
    "dcline": "They are read from a table of numbers with MATPOWER's 17 columns.",
    "storage": "They are read from a table of numbers with the 17 columns of PowerModels.",
}
# Labels, places, lists of units by fuel, and what a solve adds to a case.
_HARMLESS = re.compile(
    r"areas|gentype|genfuel|(\w+_)?(names?|coords?|geo)|i(wind|solar|hydro|coal|ng|oil|nuke|syncgen)"
    r"|order|om|raw|x|mu|g|dg|var|lin|nln|nle|nli|qdc|nlc|cost|__\w+__"
)


def check_other_fields(case: Mapping[str, Any], read: Container[str], notes: list[str]) -> None:
    """Refuse the case, or warn, for each table that is not among `read` and may change the optimum."""
    others = [str(key) for key in case if key not in read and is_given(case, key)]
    for key in (key for key in others if key in _UNSUPPORTED):
        raise InputError(
            f"The case has {_UNSUPPORTED[key]} (`{key}`), which are not supported. Remove that field."
        )
    for key in (key for key in LEFT_OUT if key in others):
        sentence = f"The case's {LEFT_OUT[key]} (`{key}`) are left out, as in MATPOWER's plain DC OPF."
        note(notes, f"{sentence} {_REMEDIES.get(key, '')}".strip())
    unknown = [key for key in others if key not in LEFT_OUT and not _HARMLESS.fullmatch(key)]
    if tables := ", ".join(f"`{key}`" for key in unknown if not _is_label(case[key])):
        warnings.warn(
            f"These tables of the case are not read, and may change the network: {tables}.", stacklevel=2
        )


def is_given(case: Mapping[str, Any], key: str) -> bool:
    value = case.get(key)
    if isinstance(value, list | tuple | Mapping):
        return len(value) > 0
    return value is not None and 0 not in getattr(value, "shape", ())


def _is_label(value: Any) -> bool:
    """Return whether a field is text or one number, which cannot describe equipment."""
    if isinstance(value, list | tuple | np.ndarray):
        items = value.ravel() if isinstance(value, np.ndarray) else value
        return all(isinstance(item, str) for item in items)
    return isinstance(value, str | int | float | np.generic)
