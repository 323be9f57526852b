"""Unit commitment (UC): dispatch over a day, with the units' on and off states decided too."""

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import torch

from lapso_torch.errors import InputError
from lapso_torch.exact import MilpSettings
from lapso_torch.exact.milp.rounding import solve_from_rounding
from lapso_torch.exact.milp.settings import Clock
from lapso_torch.grid import Grid
from lapso_torch.grid.tables import Floats
from lapso_torch.operations.commitment.inputs import InitialState, checked_day, checked_state
from lapso_torch.operations.commitment.schedule import CommitmentProblem, Schedule
from lapso_torch.operations.figures import figures_of
from lapso_torch.operations.formulations import dispatch
from lapso_torch.operations.pieces import checked_flag, checked_grid, priced, ramp_limits, times
from lapso_torch.operations.redispatch import Redispatch


def switch_prices(grid: Grid) -> dict[str, Floats]:
    """What each of the binary variables costs, for a unit and an hour."""
    units = grid.generators
    return {"on": units.no_load, "start": units.startup, "stop": units.shutdown}


class UnitCommitment:
    """Decides which units run in each hour, and their output, at least cost. One unit is always on.

    Args:
        grid: from `load_grid`. Quadratic costs need a solver other than HiGHS.
        line_limits: whether line ratings hold.
        reserve: the unused capacity of running units must be at least this share of each hour's load.
        min_times: whether the generators' `min_up` and `min_down` hold.
        initial: the state before the first hour. By default every unit is on, with its output free.
    """

    def __init__(
        self,
        grid: Grid,
        line_limits: bool = True,
        *,
        reserve: float = 0.0,
        min_times: bool = False,
        initial: InitialState | None = None,
    ) -> None:
        checked_grid(grid)
        if not 0 <= reserve <= 1:
            raise InputError(f"reserve is a share of load from 0 to 1 (0.1 is 10%), not {reserve}.")
        self.grid, self.line_limits = grid, checked_flag("line_limits", line_limits)
        self.reserve, self.min_times = reserve, checked_flag("min_times", min_times)
        self._was_on, self._output, self._held = checked_state(grid, initial)

    def solve(self, renewable: Any, load: Any, settings: MilpSettings | None = None) -> Schedule:
        """The schedule for `renewable` (hours, plants) and `load` (hours, loads), in MW.

        At a time limit it is the best one found, and `.report.status` says so.
        """
        day = self.formulate(renewable, load)
        return day.schedule(solve_from_rounding(day.problem, day.on, Clock(settings)))

    def formulate(self, renewable: Any, load: Any) -> CommitmentProblem:
        """The problem that `solve` solves. Here `renewable` and `load` may be cvxpy parameters too."""
        grid, units = self.grid, self.grid.generators
        renewable, load = checked_day(grid, renewable, load)
        prices, shape = switch_prices(grid), (load.shape[0], len(units))
        switches = {name: cp.Variable(shape, boolean=True, name=name) for name in prices}
        on = switches["on"]
        plan = dispatch(grid, on, renewable, load, self.line_limits)
        pg = plan.variables["pg"]
        constraints = [
            *plan.constraints,
            *self._switching(**switches),
            on <= np.broadcast_to(units.in_service, on.shape).astype(float),
            cp.sum(on, axis=1) >= 1,
        ]
        if self._output is not None:
            constraints += ramp_limits(grid, self._output, pg[0], self._was_on, on[0])
        if self.reserve:
            constraints.append(
                cp.sum(times(units.pmax, on) - pg, axis=1) >= self.reserve * cp.sum(load, axis=1)
            )
        switching = cp.sum([priced(prices[name], switch) for name, switch in switches.items()])
        problem = cp.Problem(cp.Minimize(plan.cost + switching), constraints)
        variables = switches | plan.variables
        return CommitmentProblem(grid, problem, variables, switching, renewable, load, self._was_on)

    def realized_cost(self, schedule: Schedule, renewable: Any, load: Any = None) -> float:
        """Commitment and fuel as scheduled, plus redispatch for the actual output and load (hours, n)."""
        renewable, load = checked_day(self.grid, renewable, schedule.load if load is None else load)
        if len(load) != len(schedule.on):
            raise InputError(f"The schedule has {len(schedule.on)} hours, and the actual values {len(load)}.")
        on, pg = torch.tensor(schedule.on), torch.tensor(schedule.pg)
        mending = self._redispatch(
            renewable=torch.tensor(renewable), load=torch.tensor(load), pg=pg, commitment=on
        )
        fuel = figures_of(self.grid, pg.device).generation_cost(pg, on)
        return schedule.commitment_cost + float(fuel.sum() + mending.objective.sum())

    @cached_property
    def _redispatch(self) -> Redispatch:
        return Redispatch(self.grid, line_limits=self.line_limits)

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
