"""Unit commitment (UC): dispatch over a day, with the units' on and off states decided too."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.exact import MilpSettings
from lapso_torch.exact.milp.rounding import solve_from_rounding
from lapso_torch.exact.milp.settings import Clock
from lapso_torch.grid import Grid
from lapso_torch.layers.inputs import as_double
from lapso_torch.operations.arguments import checked_flag, checked_grid
from lapso_torch.operations.commitment.inputs import (
    PARAMETER,
    DayFormulation,
    InitialState,
    checked_day,
    checked_state,
)
from lapso_torch.operations.commitment.schedule import SWITCHES, CommitmentProblem, Schedule
from lapso_torch.operations.component import Component, summed
from lapso_torch.operations.components.assembly import all_components, checked_components
from lapso_torch.operations.components.generators import output_limits
from lapso_torch.operations.expressions import times, total
from lapso_torch.operations.redispatch import Redispatch

_FROM_STATE = ("initial", "initially_on")  # inputs that `InitialState` sets


class UnitCommitment:
    """Decides which units run in each hour, and their output, at least cost. One unit is always on.

    Args:
        grid: from `load_grid`. Quadratic costs need a solver other than HiGHS.
        line_limits: whether line ratings hold.
        reserve: the unused capacity of running units must be at least this share of each hour's load.
        min_times: whether the generators' `min_up` and `min_down` hold.
        initial: the state before the first hour. By default every unit is on, with its output free.
        components: further parts of the model, as for `Dispatch`.
    """

    def __init__(
        self,
        grid: Grid,
        line_limits: bool = True,
        *,
        reserve: float = 0.0,
        min_times: bool = False,
        initial: InitialState | None = None,
        components: Iterable[Component] | None = None,
    ) -> None:
        checked_grid(grid)
        if not 0 <= reserve <= 1:
            raise InputError(f"reserve is a share of load from 0 to 1 (0.1 is 10%), not {reserve}.")
        self.grid, self.line_limits = grid, checked_flag("line_limits", line_limits)
        self.reserve, self.min_times = reserve, checked_flag("min_times", min_times)
        self._was_on, self._output, self._held = checked_state(grid, initial)
        self.components = checked_components(components, self.line_limits)
        self._payments: dict[tuple[int, frozenset[str]], CommitmentProblem] = {}
        self._redispatches: dict[int, Redispatch] = {}

    def solve(
        self, renewable: Any, load: Any, settings: MilpSettings | None = None, **inputs: Any
    ) -> Schedule:
        """The cheapest schedule for a forecast.

        Args:
            renewable: (hours, plants), in MW.
            load: (hours, loads), in MW.
            settings: of the mixed-integer solve.
            **inputs: others that `Dispatch` takes, such as `availability`, `fuel_price` or `reserve_up`.

        Returns:
            The `Schedule`. At a time limit it is the best one found, and `.report.status` says so.

        Raises:
            InputError: for an input that is missing, unknown, out of range or of the wrong shape.
            MilpError: if the day is infeasible.
        """
        day = self.formulate(renewable, load, **inputs)
        return day.schedule(solve_from_rounding(day.problem, day.on, Clock(settings)))

    def formulate(self, renewable: Any, load: Any, **inputs: Any) -> CommitmentProblem:
        """The problem that `solve` solves. Here the inputs may be cvxpy parameters too."""
        renewable, load = checked_day(self.grid, renewable, load)
        given = {name: value for name, value in inputs.items() if value is not None}
        return self._formulate(load.shape[0], {"renewable": renewable, "load": load, **given})

    def realized_cost(self, schedule: Schedule, renewable: Any, load: Any = None, **inputs: Any) -> float:
        """What a schedule costs: commitment and the other paid costs as scheduled, plus redispatch.

        Args:
            schedule: from `solve`.
            renewable: the actual output, (hours, plants), in MW.
            load: the actual load, (hours, loads), in MW; by default the schedule's.
            **inputs: other actual values, such as `availability`; by default those that the schedule had.

        Raises:
            InputError: for an input of the wrong shape or name.
        """
        renewable, load = checked_day(self.grid, renewable, schedule.load if load is None else load)
        if len(load) != len(schedule.on):
            raise InputError(f"The schedule has {len(schedule.on)} hours, and the actual values {len(load)}.")
        series = {"renewable": schedule.renewable, "load": schedule.load} | schedule.inputs
        plan: dict[str, Any] = schedule.variables | {"on": schedule.on, "pg": schedule.pg} | series
        actual = {"renewable": renewable, "load": load} | {k: v for k, v in inputs.items() if v is not None}
        plan, actual = (
            {k: as_double(k, v, torch.device("cpu")) for k, v in part.items()} for part in (plan, actual)
        )
        return schedule.commitment_cost + float(
            self._operating_cost(self._redispatch(len(load)), series, plan, actual)
        )

    def _formulate(self, hours: int, inputs: Mapping[str, Any]) -> CommitmentProblem:
        grid, units = self.grid, self.grid.generators
        switches = {name: cp.Variable((hours, len(units)), boolean=True, name=name) for name in SWITCHES}
        on = switches["on"]
        state = (
            {} if self._output is None else dict(zip(_FROM_STATE, (self._output, self._was_on), strict=True))
        )
        day = DayFormulation(grid, hours, {**inputs, **state})
        day.state(all_components(grid, on, self.line_limits, self.components))
        known = [name for name in day.inputs if name not in _FROM_STATE]
        for name in inputs.keys() - known:
            raise InputError(unknown_name("input of unit commitment", name, known))
        day.require(*self._switching(**switches))
        day.require(on <= np.broadcast_to(units.in_service, on.shape).astype(float), cp.sum(on, axis=1) >= 1)
        if self.reserve:
            unused = times(units.pmax, on) - day["pg"]
            if "availability" in day:
                unused = day.variable("unused", len(units), None, unused)
                day.require(day["pg"] + unused <= output_limits(day)[1][-1])
            day.require(cp.sum(unused, axis=1) >= self.reserve * cp.sum(day["load"], axis=1))
        prices = units.no_load, units.startup, units.shutdown
        switching = cp.sum(
            [total(price, switch) for price, switch in zip(prices, switches.values(), strict=True)]
        )
        problem = cp.Problem(cp.Minimize(summed(day.costs) + switching), day.constraints)
        variables = switches | day.variables
        return CommitmentProblem(
            grid,
            problem,
            variables,
            switching,
            inputs["renewable"],
            inputs["load"],
            self._was_on,
            day,
            tuple(inputs),
        )

    def _with_parameters(self, hours: int, names: Collection[str]) -> CommitmentProblem:
        """A new problem in which each of the inputs `names` is a parameter of that name."""
        day = self._formulate(hours, dict.fromkeys(["renewable", "load", *sorted(names)], PARAMETER))
        return replace(day, renewable=day.formulation["renewable"], load=day.formulation["load"])

    def _operating_cost(
        self,
        redispatch: Redispatch,
        names: Collection[str],
        plan: dict[str, Tensor],
        actual: dict[str, Tensor],
    ) -> Tensor:
        """Each day's paid costs but for switching. `plan` has the variables, and the inputs `names`."""
        hours = redispatch.horizon
        key = (
            hours,
            frozenset(names) | (actual.keys() & {"fuel_price"}),
        )  # the plan is paid at an actual price
        if key not in self._payments:
            self._payments[key] = self._with_parameters(*key)
        formulation = self._payments[key].formulation
        formulation.check_passes_on(redispatch._base)
        known = {*redispatch._input_names, *formulation.inputs} - {"commitment", *formulation.decisions}
        for name in actual.keys() - known:
            raise InputError(unknown_name("input", name, sorted(known)))
        paid = formulation.paid
        prices = {name: actual[name] for name in paid.prices & actual.keys()}
        prices = {
            name: price.expand(hours, -1) if price.ndim < len(paid.blocks[name].shape) else price
            for name, price in prices.items()
        }
        inputs = (
            {name: plan[name] for name in (*names, *formulation.decisions)}
            | actual
            | {"commitment": plan["on"]}
        )
        outcome = redispatch(**{name: inputs[name] for name in inputs.keys() & redispatch._input_names})
        return formulation.evaluate(paid, plan | prices) + outcome.objective

    def _redispatch(self, hours: int) -> Redispatch:
        if hours not in self._redispatches:
            self._redispatches[hours] = Redispatch(
                self.grid, None, self.line_limits, horizon=hours, components=self.components
            )
        return self._redispatches[hours]

    def _switching(self, on: cp.Variable, start: cp.Variable, stop: cp.Variable) -> list[cp.Constraint]:
        """A unit that started within its minimum up time is on; one that stopped likewise is off."""
        units, hours = self.grid.generators, on.shape[0]
        up, down = (np.maximum(least * self.min_times, 1) for least in (units.min_up, units.min_down))
        owed = np.arange(hours)[:, None] < np.where(self._was_on, up, down) - np.maximum(self._held, 1)
        before = np.eye(hours, k=-1) @ on + np.eye(hours, 1) * self._was_on
        return [
            on - before == start - stop,
            _recent(start, up) + owed * self._was_on <= on,
            _recent(stop, down) + owed * (1 - self._was_on) <= 1 - on,
        ]


def check_unit_commitment(uc: UnitCommitment) -> None:
    if not isinstance(uc, UnitCommitment):
        raise InputError(
            f"Expected a UnitCommitment, got {type(uc).__name__}. Make one with UnitCommitment(grid)."
        )


def _recent(events: cp.Variable, windows: Any) -> Any:
    """Each unit's events in its window of hours up to now."""
    hours = events.shape[0]
    return sum(
        (np.tri(hours) - np.tri(hours, k=-window)) @ times(windows == window, events)
        for window in np.unique(windows)
    )
