"""Dispatch on a perfect forecast, written for SciPy's HiGHS alone, to judge a testbed."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from lapso_torch.grid import assign_profiles


def perfect_dispatches(grid, step):
    """For every `step`th hour and the two extreme ones: does a line bind, and is anything shed or dumped?"""
    hourly, net = assign_profiles(grid), grid.network
    units, plants, loads = grid.generators, grid.renewables, grid.loads
    sizes = [len(units), len(plants), len(loads), len(units)]  # output, curtailment, shedding, dump
    sign = np.repeat([1, -1, 1, -1], sizes)
    to_flow = net.ptdf[:, np.concatenate([units.bus, plants.bus, loads.bus, units.bus])] * sign
    cost = np.concatenate(
        [units.c1, plants.c_curtail, loads.c_shed, np.full(len(units), 10 * loads.c_shed[0])]
    )
    lowest = np.concatenate([units.pmin, np.zeros(sum(sizes[1:]))])
    total = hourly.load.sum(axis=1)
    results = []
    for hour in [*range(0, len(total), step), total.argmax(), total.argmin()]:
        injection = net.fixed_injection + np.bincount(plants.bus, hourly.renewable[hour], len(grid.buses))
        injection[loads.bus] -= hourly.load[hour]
        flow = net.ptdf @ injection + net.flow_shift
        rows = [
            LinearConstraint(to_flow, net.flow_min - flow, net.flow_max - flow),
            LinearConstraint(sign, -injection.sum(), -injection.sum()),
        ]
        highest = np.concatenate([units.pmax, hourly.renewable[hour], hourly.load[hour], units.pmax])
        x = milp(cost, constraints=rows, bounds=Bounds(lowest, highest), options={"presolve": False}).x
        results.append(
            ((np.abs(flow + to_flow @ x) > net.flow_max - 1e-6).any(), x[sum(sizes[:2]) :].sum() > 1e-6)
        )
    return np.array(results).T
