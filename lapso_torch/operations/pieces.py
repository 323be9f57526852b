"""The named pieces that dispatch, redispatch and unit commitment are composed of.

Every expression has the shape (n,) for one hour or (hours, n), and may be numbers, parameters or
variables. `on` is the commitment.
"""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from lapso_torch.errors import InputError
from lapso_torch.grid import Grid

BALANCE = "balance"  # the label of the constraint whose duals are prices
_DUMP_MARKUP = 10


@dataclass(frozen=True)
class Formulation:
    """A stage's decisions by name, its constraints and its cost."""

    variables: dict[str, cp.Variable]
    constraints: list[cp.Constraint]
    cost: cp.Expression

    def problem(self) -> cp.Problem:
        return cp.Problem(cp.Minimize(self.cost), self.constraints)


def checked_grid(grid: Any) -> Grid:
    if not isinstance(grid, Grid):
        raise InputError(f"Expected a Grid, got {type(grid).__name__}. Make one with load_grid(...).")
    return grid


def checked_flag(name: str, value: Any) -> bool:
    """Python would take a misplaced commitment, a horizon or the text "false" for True."""
    if not (isinstance(value, int | np.integer | np.bool_) and value in (0, 1)):
        raise InputError(f"{name} must be True or False; got {value!r}. Pass other options by name.")
    return bool(value)


def times(weights: np.ndarray, amounts: Any) -> Any:
    """Each column of `amounts` times its weight."""
    weights = np.broadcast_to(weights, amounts.shape).astype(float)
    return cp.multiply(weights, amounts) if isinstance(amounts, cp.Expression) else weights * amounts


def priced(prices: np.ndarray, amounts: Any) -> cp.Expression:
    return cp.sum(times(prices, amounts)) if amounts.size else cp.Constant(0.0)


def squares(weights: np.ndarray, amounts: cp.Variable) -> cp.Expression:
    return priced(weights, cp.square(amounts)) if weights.any() else cp.Constant(0.0)


def between(lowest: Any, amount: cp.Expression, highest: Any) -> list[cp.Constraint]:
    return [amount >= lowest, amount <= highest]


def selection(rows: np.ndarray, count: int) -> sp.csr_array:
    """(len(rows), count): sends column k of what it multiplies to column rows[k]."""
    return sp.csr_array((np.ones(len(rows)), (np.arange(len(rows)), rows)), shape=(len(rows), count))


def piecewise_fuel(grid: Grid, output: cp.Expression, on: Any) -> tuple[cp.Expression, list[cp.Constraint]]:
    """The cost of the units with piecewise-linear curves, and the constraints that define it."""
    segments, units = grid.segments, grid.generators
    if not len(segments):
        return cp.Constant(0.0), []
    owners, owner = np.unique(segments.generator, return_inverse=True)
    fuel = cp.Variable((*output.shape[:-1], len(owners)), name="fuel")
    pick = selection(segments.generator, len(units)).T
    lines = times(segments.slope, output @ pick) + times(segments.intercept, on @ pick)
    # A floor that never binds gives the dual simplex a bound to start from.
    reach = np.maximum(np.abs(units.pmin), np.abs(units.pmax))[segments.generator]
    floor = np.zeros(len(owners))
    np.maximum.at(floor, owner, np.abs(segments.slope) * reach + np.abs(segments.intercept) + 1)
    above = [fuel @ selection(owner, len(owners)).T >= lines, fuel >= np.broadcast_to(-floor, fuel.shape)]
    return cp.sum(fuel), above


def output_limits(grid: Grid, output: cp.Expression, on: Any) -> list[cp.Constraint]:
    return between(times(grid.generators.pmin, on), output, times(grid.generators.pmax, on))


def discard_limits(grid: Grid, discarded: cp.Variable, output: cp.Expression) -> list[cp.Constraint]:
    """What is dumped or stored comes out of a unit's output. A unit that can consume has none."""
    return between(0, discarded, times(grid.generators.pmin >= 0, output))


def dump_price(grid: Grid) -> float:
    """Dear enough to be the last resort."""
    others = np.concatenate([grid.loads.c_shed, grid.renewables.c_curtail])
    return _DUMP_MARKUP * (others if len(others) else grid.buses.c_shed).max()


def ramp_limits(grid: Grid, before: Any, after: Any, was_on: Any, on: Any) -> list[cp.Constraint]:
    """From outputs `before` to those an hour later. A unit that starts or stops has its own ramps."""
    units = grid.generators
    rise = times(units.ramp_up, was_on) + times(units.startup_ramp, 1 - was_on)
    fall = times(units.ramp_down, on) + times(units.shutdown_ramp, 1 - on)
    if (consumes := units.pmin < 0).any():  # such a unit may fall as it starts, and rise as it stops
        rise = rise + times(consumes * np.maximum(units.shutdown_ramp - units.ramp_up, 0), 1 - on)
        fall = fall + times(consumes * np.maximum(units.startup_ramp - units.ramp_down, 0), 1 - was_on)
    return [after - before <= rise, before - after <= fall]


def hourly_ramps(grid: Grid, output: cp.Expression, on: Any) -> list[cp.Constraint]:
    """The ramp limits between the hours of a plan, if it has several."""
    if output.ndim < 2 or output.shape[0] < 2:
        return []
    return ramp_limits(grid, output[:-1], output[1:], on[:-1], on[1:])


def injection_maps(grid: Grid) -> tuple[sp.csr_array, sp.csr_array, sp.csr_array]:
    """From generators, plants and loads to their buses."""
    buses = len(grid.buses)
    generators, plants, loads = (
        selection(t.bus, buses) for t in (grid.generators, grid.renewables, grid.loads)
    )
    return generators, plants, loads


def supply_and_demand(
    grid: Grid, generation: cp.Expression, renewable: Any, load: Any, line_limits: bool
) -> Formulation:
    """Shedding, curtailment, and the network that carries what is left."""
    shed, curtail = cp.Variable(load.shape, name="shed"), cp.Variable(renewable.shape, name="curtail")
    from_generators, from_plants, from_loads = injection_maps(grid)
    injection = generation @ from_generators
    if renewable.size:
        injection += (renewable - curtail) @ from_plants
    if load.size:
        injection -= (load - shed) @ from_loads
    return Formulation(
        {"shed": shed, "curtail": curtail},
        [*between(0, shed, load), *between(0, curtail, renewable), *power_flow(grid, injection, line_limits)],
        priced(grid.loads.c_shed, shed) + priced(grid.renewables.c_curtail, curtail),
    )


def power_flow(grid: Grid, injection: cp.Expression, line_limits: bool) -> list[cp.Constraint]:
    """The DC power flow, in bus angles. Where no line can bind, each island only has to balance."""
    network, hours = grid.network, injection.shape[:-1]

    def hourly(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, (*hours, len(values)))

    floored, capped = (
        np.flatnonzero(np.isfinite(network.flow_min)),
        np.flatnonzero(np.isfinite(network.flow_max)),
    )
    # Supply stands on the left and demand on the right, so a kink is priced for one more MW of demand.
    if not (line_limits and len(floored) + len(capped)):
        islands = selection(network.island, len(network.references))
        return [(injection @ islands == hourly(-network.fixed_injection @ islands)).set_label(BALANCE)]
    angle = cp.Variable(injection.shape, name="angle")
    constraints = [
        (injection - angle @ network.bbus.T == hourly(-network.fixed_injection)).set_label(BALANCE),
        angle[..., network.references] == 0,
    ]
    if len(floored):
        constraints.append(
            angle @ network.bf[floored].T >= hourly((network.flow_min - network.flow_shift)[floored])
        )
    if len(capped):
        constraints.append(
            angle @ network.bf[capped].T <= hourly((network.flow_max - network.flow_shift)[capped])
        )
    return constraints
