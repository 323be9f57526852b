"""Dispatchable units: their limits, ramps, outages and fuel."""

from functools import partial

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from lapso_torch.errors import InputError
from lapso_torch.grid import Grid, tables
from lapso_torch.operations.component import Component, Formulation
from lapso_torch.operations.components.series import last_resort_price
from lapso_torch.operations.expressions import Expression, at_most, selection, times
from lapso_torch.program.polynomial import Polynomial, Values

_LEAST_AVAILABILITY = 1e-4  # below it, unit commitment cannot turn a unit on
_NO_OUTPUT = 1e-7  # MW


class Generators(Component):
    """The dispatchable units, with their limits and fuel costs.

    Args:
        commitment: numbers, (generators,) or (hours, generators), or unit commitment's variable.
    """

    def __init__(self, commitment: Expression) -> None:
        self._commitment = commitment

    def dispatch(self, stage: Formulation) -> None:
        grid, units = stage.grid, stage.grid.generators
        self._commit(stage)
        if "availability" in stage and "commitment" in stage:
            stage.derived.append(("commitment", partial(_running, units)))
        pg = stage.variable("pg", len(units), passes_on=True)
        stage.define("output", pg)
        floors, ceilings = output_limits(stage)
        stage.require(*(pg >= floor for floor in floors), *(pg <= ceiling for ceiling in ceilings))
        _fuel_cost(stage, "generation", pg)
        if len(grid.segments):
            stage.derived.append(("fuel", _CostCurves(stage, pg)))
        if stage.has_network:
            stage.cost("dump", _feed_in(stage, "dump", pg), last_resort_price(grid), paid=False)

    def redispatch(self, stage: Formulation) -> None:
        units = stage.grid.generators
        if ((units.c2 > 0) & (units.c_up + units.c_down < 0)).any():
            raise InputError(
                "c_up + c_down is negative for a generator, which would pay it to move both ways."
            )
        self._commit(stage)
        pg = start = stage.planned("pg", len(units))
        up, down = (stage.variable(name, len(units)) for name in ("up", "down"))
        change = up - down
        if stage.plan_is_fixed and "availability" in stage:
            # A variable stands for the input, which could not be multiplied by a fuel price.
            outage = stage.input("outage", len(units))
            lost = stage.variable("lost", len(units), outage, outage)
            start, change = pg - outage, change - lost
        floors, ceilings = output_limits(stage)
        stage.require(*(up <= end - start for end in ceilings), *(down <= start - end for end in floors))
        stage.require(up >= 0, *at_most(up, units.up_max), down >= 0, *at_most(down, units.down_max))
        stage.define("output", pg + change)
        store = _feed_in(stage, "store", pg + change)
        if stage.plan_is_fixed:
            _fuel_change(stage, pg, change)
        else:
            _fuel_cost(stage, "generation", pg + change)
            stage.restated.add("generation")
        stage.cost("up", up, units.c_up)
        stage.cost("down", down, units.c_down)
        stage.cost("store", store, units.c_store)

    def _commit(self, stage: Formulation) -> None:
        """Set `stage.on`. It is an input wherever one hour's problem cannot hold it as a constant."""
        units, fixed = stage.grid.generators, self._commitment
        availability = stage.optional_input("availability", len(units), bounds=(0, 1))
        if isinstance(fixed, cp.Expression):
            stage.on = fixed
            if availability is not None:
                stage.require(fixed <= availability / _LEAST_AVAILABILITY)
            return
        given = stage.optional_input("commitment", len(units), bounds=(0, 1))
        if given is None and (availability is not None or fixed.shape[:-1] not in ((), stage.hours)):
            given = stage.input("commitment", len(units), default=fixed, bounds=(0, 1))
        shape = (*stage.hours, len(units))
        stage.on = np.broadcast_to(fixed, shape) if given is None else times(units.in_service, given)


class RampLimits(Component):
    """The plan's ramps from hour to hour, and from the outputs `initial` where those are given."""

    def dispatch(self, stage: Formulation) -> None:
        stage.require(*ramp_limits(stage, stage["pg"], stage["pg"]))


def output_limits(stage: Formulation) -> tuple[list[Expression], list[Expression]]:
    """The floors and the ceilings on each unit's output. Two of each avoid a product of two inputs."""
    units = stage.grid.generators
    floors, ceilings = [times(units.pmin, stage.on)], [times(units.pmax, stage.on)]
    if "availability" in stage:
        floors.append(times(np.minimum(units.pmin, 0), stage["availability"]))
        ceilings.append(times(np.maximum(units.pmax, 0), stage["availability"]))
    return floors, ceilings


def ramp_limits(stage: Formulation, highest: cp.Expression, lowest: cp.Expression) -> list[cp.Constraint]:
    """The constraints that keep `highest` and `lowest` within a ramp of the planned output an hour before."""
    units, pg, on = stage.grid.generators, stage["pg"], stage.on
    steps: list[tuple[Expression, ...]] = []
    if stage.hours and stage.hours[0] > 1:
        steps.append((pg[:-1], on[:-1], highest[1:], lowest[1:], on[1:]))
    initial = stage.optional_input("initial", len(units), hourly=False)
    if initial is not None:
        if "initially_on" not in stage:
            stage.derived.append(("initially_on", partial(_initially_on, units)))
        first = (part[0] if stage.hours else part for part in (highest, lowest, on))
        steps.append((initial, stage.input("initially_on", len(units), hourly=False), *first))
    constraints = []
    for before, was_on, high, low, is_on in steps:
        # A unit that starts or stops has its own ramps.
        rise = times(units.ramp_up, was_on) + times(units.startup_ramp, 1 - was_on)
        fall = times(units.ramp_down, is_on) + times(units.shutdown_ramp, 1 - is_on)
        if (consumes := units.pmin < 0).any():  # such a unit may fall as it starts, and rise as it stops
            rise = rise + times(consumes * np.maximum(units.shutdown_ramp - units.ramp_up, 0), 1 - is_on)
            fall = fall + times(consumes * np.maximum(units.startup_ramp - units.ramp_down, 0), 1 - was_on)
        constraints += [high - before <= rise, before - low <= fall]
    return constraints


def _feed_in(stage: Formulation, name: str, output: cp.Expression) -> cp.Variable:
    """Inject `output`, less a part that is discarded under `name`. A unit that can consume has none."""
    units = stage.grid.generators
    discarded = stage.variable(name, len(units), 0, times(units.pmin >= 0, output))
    stage.inject(output - discarded, units.bus)
    return discarded


def _fuel_cost(stage: Formulation, name: str, output: cp.Expression) -> None:
    """State the fuel cost C(output), with its linear, quadratic and piecewise-linear parts."""
    stage.cost(name, output, _fuel_price(stage))
    if stage.grid.generators.c2.any():
        stage.cost(name, cp.square(output), stage.grid.generators.c2)
    if len(stage.grid.segments):
        stage.cost(name, _CostCurves(stage, output).epigraph(stage))


def _fuel_change(stage: Formulation, pg: cp.Expression, change: cp.Expression) -> None:
    """State C(pg + change) − C(pg), expanded around the plan because a parameter cannot be squared."""
    grid, units, trips = stage.grid, stage.grid.generators, "lost" in stage
    stage.cost("fuel_change", change, _fuel_price(stage))
    if units.c2.any():
        stage.cost("fuel_change", change, times(2 * units.c2, pg))
        # No optimum moves a unit both ways, so (up - down)² is up² + down², which keeps the Hessian diagonal.
        for move in [change] if trips else [stage["up"], stage["down"]]:
            stage.cost("fuel_change", cp.square(move), units.c2)
    if trips:
        stage.derived.append(("commitment", partial(_scheduled, units)))
    if len(grid.segments):
        stage.cost("fuel_change", _CostCurves(stage, pg + change).epigraph(stage))
        stage.cost("fuel_change", stage.input("planned_fuel"), -1.0)
        stage.derived.append(("planned_fuel", _CostCurves(stage, pg).total))
        stage.refunds["planned_fuel"] = "fuel"
    if trips:
        stage.derived += [("commitment", partial(_running, units)), ("outage", partial(_outage, units))]


def _fuel_price(stage: Formulation) -> Expression:
    units = stage.grid.generators
    price = stage.optional_input("fuel_price", len(units))
    return units.c1 if price is None else price


class _CostCurves:
    """The piecewise-linear costs of `output`: for each unit that has a curve, the highest of its lines."""

    def __init__(self, stage: Formulation, output: cp.Expression) -> None:
        segments = stage.grid.segments
        pick = selection(segments.generator, len(stage.grid.generators)).T
        self._lines = times(segments.slope, output @ pick) + times(segments.intercept, stage.on @ pick)
        self._evaluate_lines = Polynomial(self._lines)
        self._owner = np.unique(segments.generator, return_inverse=True)[1]
        # Each unit's segments in a row, the short rows filled up with their last.
        owned = [np.flatnonzero(self._owner == unit) for unit in range(self._owner.max() + 1)]
        longest = max(map(len, owned))
        self._table = np.array([np.pad(row, (0, longest - len(row)), mode="edge") for row in owned])

    def epigraph(self, stage: Formulation) -> cp.Variable:
        """State the variable `fuel`, which a solver brings down to the curves."""
        fuel = stage.variable("fuel", len(self._table))
        if stage.has_network:  # a stochastic plan's fuel is paid in its scenarios
            above = fuel @ selection(self._owner, len(self._table)).T >= self._lines
            stage.require(above, fuel >= np.broadcast_to(self._floor(stage.grid), fuel.shape))
        return fuel

    def __call__(self, values: Values) -> Tensor:
        device = values["pg"].device
        return self._evaluate_lines(values, device)[..., torch.tensor(self._table, device=device)].amax(-1)

    def total(self, values: Values) -> Tensor:
        """The sum over the units. A masked plan gives 0, as the layer refuses NaN in other inputs."""
        return self(values).sum(-1).nan_to_num(0.0, 0.0, 0.0)

    def _floor(self, grid: Grid) -> np.ndarray:
        """A floor under `fuel` that never binds. It gives the dual simplex a bound to start from."""
        units, segments = grid.generators, grid.segments
        reach = np.maximum(np.abs(units.pmin), np.abs(units.pmax))[segments.generator]
        return -(np.abs(segments.slope) * reach + np.abs(segments.intercept) + 1)[self._table].max(1)


def _initially_on(units: tables.Generators, values: Values) -> Tensor:
    initial = values["initial"]
    return ((initial != 0) | (initial.new_tensor(units.pmin) <= 0)).double()


def _available_range(units: tables.Generators, availability: Tensor) -> tuple[Tensor, Tensor]:
    pmin, pmax = availability.new_tensor(units.pmin), availability.new_tensor(units.pmax)
    return pmin.maximum(availability * pmin.clamp(max=0)), pmax.minimum(availability * pmax.clamp(min=0))


def _can_run(units: tables.Generators, availability: Tensor) -> Tensor:
    lowest, highest = _available_range(units, availability)
    return (availability > 0) & (lowest <= highest)


def _running(units: tables.Generators, values: Values) -> Tensor:
    """The commitment, without the units that are out or cannot reach their minimum output."""
    return values["commitment"] * _can_run(units, values["availability"])


def _scheduled(units: tables.Generators, values: Values) -> Tensor:
    """The commitment, without the units that the plan evidently took to be out."""
    pg = values["pg"]
    must_produce = (pg.new_tensor(units.pmin) > 0) | ~_can_run(units, values["availability"])
    return values["commitment"] * ~((pg.abs() <= _NO_OUTPUT) & must_produce)


def _outage(units: tables.Generators, values: Values) -> Tensor:
    """The planned MW that the units can no longer give."""
    pg, availability = values["pg"], values["availability"]
    lowest = availability * pg.new_tensor(np.minimum(units.pmin, 0))
    highest = availability * pg.new_tensor(np.maximum(units.pmax, 0))
    # Rounding must not pass for an outage, nor take the gradient of a plan that is at its limit.
    kept = torch.where(pg > highest + _NO_OUTPUT, highest, torch.where(pg < lowest - _NO_OUTPUT, lowest, pg))
    return (pg - kept * _can_run(units, availability)).nan_to_num(0.0)
