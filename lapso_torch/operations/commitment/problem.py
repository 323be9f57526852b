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
from lapso_torch.grid import Grid
from lapso_torch.layers.inputs import as_double
from lapso_torch.operations.arguments import checked_flag, checked_grid
from lapso_torch.operations.commitment.inputs import (
    PARAMETER,
    DayFormulation,
    InitialState,
    check_range,
    checked_day,
    checked_state,
)
from lapso_torch.operations.commitment.schedule import SWITCHES, CommitmentProblem, Schedule
from lapso_torch.operations.commitment.switching import Switching
from lapso_torch.operations.component import Component, Formulation, summed
from lapso_torch.operations.components.assembly import all_components, checked_components
from lapso_torch.operations.components.generators import RampLimits, output_limits
from lapso_torch.operations.expressions import times
from lapso_torch.operations.redispatch import Redispatch


class UnitCommitment:
    """Decides which units run in each hour, and their output, at least cost. One unit is always on.

    Args:
        grid: from `load_grid`. Quadratic costs need a solver other than HiGHS.
        line_limits: whether line ratings hold.
        reserve: the unused capacity of running units must be at least this share of each hour's load.
        min_times: whether the generators' `min_up` and `min_down` hold.
        initial: the state before the first hour. By default every unit is on, with its output free.
        components: further parts of the model, as for `Dispatch`.

    Raises:
        InputError: for a reserve outside 0 to 1, or an initial state that the generators cannot be in.

    Examples:
        >>> import numpy as np
        >>> import lapso_torch as lt
        >>> grid = lt.load_grid("ieee14")
        >>> load = np.outer([0.5, 0.6], grid.loads.demand)
        >>> schedule = lt.UnitCommitment(grid).solve(np.zeros((2, 4)), load)
        >>> schedule.on.shape, schedule.report.status.value
        ((2, 5), 'optimal')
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
        self._history = checked_state(grid, initial)
        self.components = checked_components(components, self.line_limits)
        self._payments: dict[tuple[int, frozenset[str]], CommitmentProblem] = {}
        self._redispatches: dict[int, Redispatch] = {}

    def solve(
        self, renewable: Any, load: Any, settings: MilpSettings | None = None, **inputs: Any
    ) -> Schedule:
        """Find the cheapest schedule for a forecast.

        Args:
            renewable: the available output in MW, (hours, plants).
            load: the load in MW, (hours, loads).
            settings: the solver and its limits.
            **inputs: `spinning_reserve`, (hours,), and `renewable_min`, (hours, plants), in MW; and those
                that `Dispatch` takes, such as `availability`, `fuel_price` or `reserve_up`.

        Returns:
            The `Schedule`. At a time limit it is the best one found, and `.report.status` says so.

        Raises:
            InputError: for an input that is missing, unknown, out of range or of the wrong shape.
            MilpError: if the day is infeasible.
        """
        return self.formulate(renewable, load, **inputs).solve(settings)

    def formulate(self, renewable: Any, load: Any, **inputs: Any) -> CommitmentProblem:
        """State the problem that `solve` solves. Here the inputs may be cvxpy parameters too.

        Args:
            renewable: the available output in MW, (hours, plants).
            load: the load in MW, (hours, loads).
            **inputs: as for `solve`.

        Returns:
            An object with the cvxpy `problem`, its `variables` by name, the expressions `on` and
            `net_renewable`, and `schedule(report)`, which reads the `Schedule` after a solve.

        Raises:
            InputError: for an input that is missing, unknown, out of range or of the wrong shape.
        """
        renewable, load = checked_day(self.grid, renewable, load)
        given = {name: value for name, value in inputs.items() if value is not None}
        return self._formulate(load.shape[0], {"renewable": renewable, "load": load, **given})

    def realized_cost(self, schedule: Schedule, renewable: Any, load: Any = None, **inputs: Any) -> float:
        """Compute what a schedule costs once the actual values are known.

        Args:
            schedule: from `solve`.
            renewable: the actual output in MW, (hours, plants).
            load: the actual load in MW, (hours, loads); by default the schedule's.
            **inputs: other actual values, such as `availability`; by default those that the schedule had.

        Returns:
            The commitment cost and the other paid costs as scheduled, plus the cost of redispatch.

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
        grid, history = self.grid, self._history
        switching = Switching(grid.generators, hours, history, self.min_times)
        # These two are for components that limit ramps themselves, as `Reserves` does.
        state = {} if history.output is None else {"initial": history.output, "initially_on": history.on}
        parts = all_components(grid, switching.on, self.line_limits, self.components)
        day = DayFormulation(grid, hours, {**inputs, **state})
        day.state([part for part in parts if not isinstance(part, RampLimits)])
        commitment_cost = switching.state(day)
        _limit_curtailment(day)
        if self.reserve:
            _hold_unused_capacity(day, self.reserve)
        known = [name for name in day.inputs if name not in ("initial", "initially_on")]
        for name in inputs.keys() - known:
            raise InputError(unknown_name("input of unit commitment", name, known))
        return CommitmentProblem(
            grid,
            cp.Problem(cp.Minimize(summed(day.costs) + commitment_cost), day.constraints),
            {name: getattr(switching, name) for name in SWITCHES} | day.variables,
            commitment_cost,
            inputs["renewable"],
            inputs["load"],
            history.on,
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


def check_unit_commitment(uc: UnitCommitment) -> None:
    if not isinstance(uc, UnitCommitment):
        raise InputError(
            f"Expected a UnitCommitment, got {type(uc).__name__}. Make one with UnitCommitment(grid)."
        )


def _limit_curtailment(day: Formulation) -> None:
    least = day.optional_input("renewable_min", len(day.grid.renewables), bounds=(0, np.inf))
    if least is None or not least.size:
        return
    if not (least.parameters() or day["renewable"].parameters() or day["renewable"].variables()):
        check_range("renewable_min", least.value, (0, day["renewable"].value))
    day.require(day["net_renewable"] >= least)


def _hold_unused_capacity(day: Formulation, share: float) -> None:
    units = day.grid.generators
    unused = times(units.pmax, day.on) - day["pg"]
    if "availability" in day:
        unused = day.variable("unused", len(units), None, unused)
        day.require(day["pg"] + unused <= output_limits(day)[1][-1])
    day.require(cp.sum(unused, axis=1) >= share * cp.sum(day["load"], axis=1))
