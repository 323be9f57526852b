"""Decision-focused learning for power systems: train forecasters on what the grid then pays."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lapso_torch.diagnostics import gradient_alignment as gradient_alignment
    from lapso_torch.errors import InputError as InputError
    from lapso_torch.errors import LapsoError as LapsoError
    from lapso_torch.errors import SolveError as SolveError
    from lapso_torch.exact import form_kkt as form_kkt
    from lapso_torch.exact import form_milp as form_milp
    from lapso_torch.grid import Grid as Grid
    from lapso_torch.grid import load_grid as load_grid
    from lapso_torch.layers import ProblemLayer as ProblemLayer
    from lapso_torch.layers import Solution as Solution
    from lapso_torch.layers import Status as Status
    from lapso_torch.operations import Actuals as Actuals
    from lapso_torch.operations import Component as Component
    from lapso_torch.operations import Contingencies as Contingencies
    from lapso_torch.operations import DecisionChain as DecisionChain
    from lapso_torch.operations import Dispatch as Dispatch
    from lapso_torch.operations import Overload as Overload
    from lapso_torch.operations import Redispatch as Redispatch
    from lapso_torch.operations import Reserves as Reserves
    from lapso_torch.operations import Storage as Storage
    from lapso_torch.operations import UnitCommitment as UnitCommitment
    from lapso_torch.profiles import read_profiles as read_profiles
    from lapso_torch.stability import gscr as gscr

# Names load on first use, so that the command line answers before torch and cvxpy are imported.
_HOMES = {
    "Actuals": "operations",
    "Component": "operations",
    "Contingencies": "operations",
    "DecisionChain": "operations",
    "Dispatch": "operations",
    "Grid": "grid",
    "InputError": "errors",
    "LapsoError": "errors",
    "Overload": "operations",
    "ProblemLayer": "layers",
    "Redispatch": "operations",
    "Reserves": "operations",
    "Solution": "layers",
    "SolveError": "errors",
    "Status": "layers",
    "Storage": "operations",
    "UnitCommitment": "operations",
    "form_kkt": "exact",
    "form_milp": "exact",
    "gradient_alignment": "diagnostics",
    "gscr": "stability",
    "load_grid": "grid",
    "read_profiles": "profiles",
}
_FOLDERS = ("diagnostics", "exact", "grid", "operations", "profiles", "stability", "training")

__version__ = "0.1.0"
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _FOLDERS:
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
