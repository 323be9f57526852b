"""`Dispatch` on converted networks beside pandapower's `rundcopp`.

`python -m tests.grid.pandapower_networks [NAME ...]` compares those of its networks, or else all its cases.
"""

import contextlib
import copy
import logging
import sys
import warnings

import pandapower as pp
import pandapower.networks

from lapso_torch.errors import LapsoError
from lapso_torch.grid import load_grid
from lapso_torch.operations import Dispatch

OTHERS = [
    "GBnetwork",
    "GBreducednetwork",
    "iceland",
    "example_simple",
    "example_multivoltage",
    "mv_oberrhein",
]


def optimum(net):
    """The cost that `rundcopp` finds, or None if it does not converge."""
    for tolerance in (1e-9, 1e-6):  # the second is its default
        with contextlib.suppress(pp.OPFNotConverged):
            solved = copy.deepcopy(net)
            pp.rundcopp(solved, PDIPM_GRADTOL=tolerance, PDIPM_COMPTOL=tolerance, PDIPM_COSTTOL=tolerance)
            return float(solved.res_cost)
    return None


def dispatched(grid):
    """The product's optimum with no-load costs added, and the MW that it sheds or dumps."""
    plan = Dispatch(grid)(load=grid.loads.demand)
    cost = plan.objective.item() + grid.generators.no_load @ grid.generators.in_service
    return cost, (plan["shed"].sum() + plan["dump"].sum()).item()


def verdict(net):
    theirs = optimum(net)
    try:
        ours, unserved = dispatched(load_grid(net))
    except LapsoError as error:
        return f"rundcopp gives {theirs}; {error}"
    if theirs is None:
        return f"rundcopp does not converge; Dispatch sheds or dumps {unserved:.4g} MW"
    return f"cost {theirs:.10g}, error {abs(ours - theirs) / max(abs(theirs), 1):.1e}"


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    cases = [name for name in dir(pandapower.networks) if name.startswith("case")]
    for name in sys.argv[1:] or [*cases, *OTHERS]:
        print(f"{name:22}{verdict(getattr(pandapower.networks, name)())}", flush=True)
