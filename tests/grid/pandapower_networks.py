"""`Dispatch` on converted networks beside pandapower's `rundcopp`."""

import contextlib
import copy

import pandapower as pp

from lapso_torch.operations import Dispatch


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
