"""Dispatch and redispatch as cvxpy expressions. `docs/model.md` states them as equations."""

from typing import Any

import cvxpy as cp
import numpy as np

from lapso_torch.grid import Grid
from lapso_torch.operations.pieces import (
    Formulation,
    between,
    discard_limits,
    dump_price,
    hourly_ramps,
    output_limits,
    piecewise_fuel,
    priced,
    squares,
    supply_and_demand,
    times,
)


def dispatch(grid: Grid, on: Any, renewable: Any, load: Any, line_limits: bool) -> Formulation:
    """The plan for a forecast, over one hour or several, the first of them free."""
    units = grid.generators
    pg, dump = cp.Variable(on.shape, name="pg"), cp.Variable(on.shape, name="dump")
    fuel, fuel_constraints = piecewise_fuel(grid, pg, on)
    system = supply_and_demand(grid, pg - dump, renewable, load, line_limits)
    constraints = [
        *output_limits(grid, pg, on),
        *discard_limits(grid, dump, pg),
        *system.constraints,
        *fuel_constraints,
        *hourly_ramps(grid, pg, on),
    ]
    cost = priced(units.c1, pg) + squares(units.c2, pg) + fuel + system.cost + dump_price(grid) * cp.sum(dump)
    return Formulation({"pg": pg, "dump": dump, **system.variables}, constraints, cost)


def redispatch(
    grid: Grid, on: Any, renewable: Any, load: Any, pg: Any, planned_fuel: Any, line_limits: bool
) -> Formulation:
    """Mending the plan `pg` for what happened. `planned_fuel` is the plan's piecewise-linear cost."""
    units = grid.generators
    up, down, store = (cp.Variable(on.shape, name=name) for name in ("up", "down", "store"))
    output = pg + up - down
    fuel, fuel_constraints = piecewise_fuel(grid, output, on)
    system = supply_and_demand(grid, output - store, renewable, load, line_limits)
    constraints = [
        up <= times(units.pmax, on) - pg,
        down <= pg - times(units.pmin, on),
        *between(0, up, np.broadcast_to(units.up_max, on.shape)),
        *between(0, down, np.broadcast_to(units.down_max, on.shape)),
        *discard_limits(grid, store, output),
        *system.constraints,
        *fuel_constraints,
    ]
    fuel_change = priced(units.c1, up - down) + fuel - planned_fuel
    if units.c2.any():
        # No optimum moves a unit both ways, so (up - down)² is up² + down², which keeps the Hessian diagonal.
        slope = times(2 * units.c2, pg)
        fuel_change += cp.sum(cp.multiply(slope, up - down)) + squares(units.c2, up) + squares(units.c2, down)
    moves = priced(units.c_up, up) + priced(units.c_down, down) + priced(units.c_store, store)
    variables = {"up": up, "down": down, "store": store, **system.variables}
    return Formulation(variables, constraints, fuel_change + moves + system.cost)
