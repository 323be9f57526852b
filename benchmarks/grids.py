"""How closely `Dispatch` agrees with other tools on their networks, and how congested the built-in grids are.

python -m benchmarks.grids pypower | pypsa [FILE.nc ...] | pandapower | congestion
"""

import logging
import sys
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch

from benchmarks.pages import publish
from lapso_torch.errors import LapsoError
from lapso_torch.formats.tables import format_table
from lapso_torch.grid import assign_profiles, load_grid
from lapso_torch.grid.sources import BUILT_IN, PYPOWER_CASES
from lapso_torch.operations import Dispatch

MOST_BUSES = 1354
PANDAPOWER_NETWORKS = """
case4gs case5 case6ww case9 case11_iwamoto case14 case24_ieee_rts case30 case_ieee30 case33bw case39 case57
case89pegase case118 case145 case_illinois200 case300 case1354pegase case1888rte case2848rte case2869pegase
case3120sp GBnetwork GBreducednetwork iceland example_simple example_multivoltage mv_oberrhein
create_cigre_network_hv create_cigre_network_mv create_cigre_network_lv simple_four_bus_system
"""


def relative_error(ours, theirs):
    return abs(ours - theirs) / max(abs(theirs), 1)


def error_table(outcomes, *measures):
    """From pairs of an outcome and its errors, a row for each outcome with the largest of each error."""
    groups = defaultdict(list)
    for outcome, errors in outcomes:
        print(outcome, *(f"{error:.1e}" for error in errors), file=sys.stderr, flush=True)
        groups[outcome].append(errors)
    rows = []
    for outcome, errors in groups.items():
        largest = [f"{error:.0e}" for error in np.max(errors, axis=0)] or [""] * len(measures)
        rows.append([outcome, str(len(errors)), *largest])
    return format_table(["Networks", "Number", *(f"Largest {name} error" for name in measures)], rows)


def pypower():
    from tests.grid import dc_opf

    files = [path for path in sorted(dc_opf.public_files().values()) if path.stat().st_size < 1e6]
    cases = (case for case in [*PYPOWER_CASES, *files] if len(dc_opf.tables_of(case)["bus"]) <= MOST_BUSES)
    return error_table(map(compare_with_pypower, cases), "cost", "price")


def compare_with_pypower(case):
    from tests.grid import dc_opf

    tables, grid = dc_opf.tables_of(case), dc_opf.without_links(load_grid(case))
    outcome, theirs = "PYPOWER converges", dc_opf.reference(tables)
    if theirs is None:
        outcome, theirs = "Only Clarabel converges", dc_opf.reference_by_clarabel(tables)
    try:
        ours, _ = dc_opf.dispatched(grid)
    except LapsoError:
        if theirs is not None:
            raise
        return "Infeasible; Dispatch raises an error", []
    if theirs is None:
        return "Infeasible; Dispatch sheds or dumps", []
    errors, both = dc_opf.price_errors(ours, theirs), np.column_stack([ours.prices, theirs.prices])
    for bus in np.flatnonzero(errors > 1e-5):
        if dc_opf.are_prices(grid, bus, both[bus], ours.cost):  # The price there is not unique.
            errors[bus] = 0
    return outcome, [relative_error(ours.cost, theirs.cost), errors.max()]


def pypsa(*files):
    from tests.grid import pypsa_networks as networks

    def compare(name, network):
        if (theirs := networks.optimum(network)) is None:
            return f"{name}, infeasible in PyPSA", []
        return name, [relative_error(networks.dispatched(network), theirs)]

    def outcomes():
        for file in files:
            yield compare(Path(file).stem, networks.without_what_is_left_out(networks.pypsa.Network(file)))
        for seed in range(20):
            yield compare("Random", networks.random_network(seed))

    return error_table(outcomes(), "cost")


def pandapower():
    from pandapower import networks

    from tests.grid.pandapower_networks import dispatched, optimum

    def compare(name):
        if (theirs := optimum(net := getattr(networks, name)())) is None:
            return "rundcopp does not converge", []
        return "rundcopp converges", [relative_error(dispatched(load_grid(net))[0], theirs)]

    return error_table(map(compare, PANDAPOWER_NETWORKS.split()), "cost")


def congestion():
    rows = []
    for name in BUILT_IN:
        shares, unserved = [], 0
        for costs in ("linear", "quadratic"):
            grid = load_grid(name, costs=costs)
            hourly = assign_profiles(grid)
            plan = Dispatch(grid)(renewable=hourly.renewable[::5], load=hourly.load[::5])
            binding = (plan.flows.abs() > torch.tensor(grid.network.flow_max) - 1e-6).any(dim=1)
            shares.append(f"{binding.double().mean():.0%}")
            unserved += int((plan["shed"].sum(dim=1) + plan["dump"].sum(dim=1) > 1e-6).sum())
        rows.append([name, *shares, str(unserved)])
    return format_table(["Grid", "Linear costs", "Quadratic costs", "Hours that shed or dump"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (pypower, pypsa, pandapower, congestion)}
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        raise SystemExit(__doc__)
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    publish("grids", sys.argv[1], parts[sys.argv[1]](*sys.argv[2:]))
