"""`Dispatch` on converted networks beside pandapower's `rundcopp`.

`python -m tests.grid.pandapower_networks [NAME ...]` compares those of its networks, or else `NETWORKS`.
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

NETWORKS = """
case4gs case5 case6ww case9 case11_iwamoto case14 case24_ieee_rts case30 case_ieee30 case33bw case39 case57
case89pegase case118 case145 case_illinois200 case300 case1354pegase case1888rte case2848rte case2869pegase
case3120sp GBnetwork GBreducednetwork iceland example_simple example_multivoltage mv_oberrhein
create_cigre_network_hv create_cigre_network_mv create_cigre_network_lv simple_four_bus_system
"""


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
    for name in sys.argv[1:] or NETWORKS.split():
        print(f"{name:25}{verdict(getattr(pandapower.networks, name)())}", flush=True)
