"""Unit commitment (UC): dispatch over a day, with the units' on and off states decided too."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from numpy.typing import ArrayLike

from lapso_torch.errors import InputError
from lapso_torch.exact import MilpReport, MilpSettings
from lapso_torch.exact.milp_stages import Clock, solve_from_rounding
from lapso_torch.grid import Grid
from lapso_torch.grid.tables import Floats
from lapso_torch.operations.figures import Figures
from lapso_torch.operations.formulations import dispatch
from lapso_torch.operations.pieces import priced, ramp_limits, times
from lapso_torch.operations.stages import Redispatch

_IF_INFEASIBLE = (
    "Lower the reserve, check the initial state against ramps and minimum times, or ease any stability "
    "constraint. Fixed injections that the lines cannot carry are infeasible too."
)


@dataclass(frozen=True, eq=False)
class InitialState:
    """The hour before the first. Each field has an entry a generator.

    on: 0 or 1.
    output: MW, from which the first hour's ramps count. Without it the first hour is free.
    hours: how long each unit has been on, or off. Without it, long enough for any minimum time.
    """

    on: ArrayLike
    output: ArrayLike | None = None
    hours: ArrayLike | None = None


@dataclass(frozen=True, eq=False)
class Schedule:
    """A solved unit commitment. Arrays are (hours, n), in MW but for `on`.

    cost: the planned cost: commitment, fuel, shedding, curtailment and dump.
    commitment_cost: its no-load, start-up and shut-down part.
    report: the status, gap, time and binaries of the solve.
    """

    on: Floats
    pg: Floats
    dump: Floats
    shed: Floats
    curtail: Floats
    renewable: Floats
    load: Floats
    cost: float
    commitment_cost: float
    report: MilpReport

    @property
    def net_renewable(self) -> Floats:
        return self.renewable - self.curtail


@dataclass(frozen=True, eq=False)
class CommitmentProblem:
    """One day as a cvxpy problem, for adding constraints to. Its variables are named as in `Schedule`."""

    grid: Grid
    problem: cp.Problem
    variables: dict[str, cp.Variable]
    commitment_cost: cp.Expression
    renewable: Any  # as given: numbers, or a cvxpy expression
    load: Any

    @property
    def on(self) -> cp.Variable:
        return self.variables["on"]

    @property
    def net_renewable(self) -> cp.Expression:
        return self.renewable - self.variables["curtail"]

    def schedule(self, report: MilpReport) -> Schedule:
        """Read the variables, after a solve of this problem or of one built on it."""
        report.require_solution("Unit commitment", _IF_INFEASIBLE)
        units = self.grid.generators
        value = {name: _value(x) for name, x in self.variables.items()}
        renewable, load = _value(self.renewable), _value(self.load)
        # Clipping removes the solver's tolerance, so that later stages accept the schedule as it is.
        on = np.abs(np.round(value["on"]))
        return Schedule(
            on=on,
            pg=np.clip(value["pg"], on * units.pmin, on * units.pmax),
            dump=np.maximum(value["dump"], 0),
            shed=np.clip(value["shed"], 0, load),
            curtail=np.clip(value["curtail"], 0, renewable),
            renewable=renewable,
            load=load,
            cost=float(_value(self.problem.objective.expr)),
            commitment_cost=float(_value(self.commitment_cost)),
            report=report,
        )


def _value(values: Any) -> Floats:
    if not isinstance(values, cp.Expression):
        return values
    return np.array(values.value) if values.size else np.zeros(values.shape)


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
        if not isinstance(grid, Grid):
            raise InputError(f"Expected a Grid, got {type(grid).__name__}. Make one with load_grid(...).")
        if not 0 <= reserve <= 1:
            raise InputError(f"reserve is a share of load from 0 to 1 (0.1 is 10%), not {reserve}.")
        self.grid, self.line_limits, self.reserve, self.min_times = grid, line_limits, reserve, min_times
        self._was_on, self._output, self._held = _checked_state(grid, initial)

    def solve(self, renewable: Any, load: Any, settings: MilpSettings | None = None) -> Schedule:
        """The schedule for `renewable` (hours, plants) and `load` (hours, loads), in MW.

        At a time limit it is the best one found, and `.report.status` says so.
        """
        day = self.formulate(renewable, load)
        return day.schedule(solve_from_rounding(day.problem, day.on, Clock(settings or MilpSettings())))

    def formulate(self, renewable: Any, load: Any) -> CommitmentProblem:
        """The problem that `solve` solves. Here `renewable` and `load` may be cvxpy parameters too."""
        grid, units = self.grid, self.grid.generators
        renewable, load = _checked_day(grid, renewable, load)
        on, start, stop = (
            cp.Variable((load.shape[0], len(units)), boolean=True, name=name)
            for name in ("on", "start", "stop")
        )
        plan = dispatch(grid, on, renewable, load, self.line_limits)
        pg = plan.variables["pg"]
        constraints = [
            *plan.constraints,
            *self._switching(on, start, stop),
            on <= np.broadcast_to(units.in_service, on.shape).astype(float),
            cp.sum(on, axis=1) >= 1,
        ]
        if self._output is not None:
            constraints += ramp_limits(grid, self._output, pg[0], self._was_on, on[0])
        if self.reserve:
            constraints.append(
                cp.sum(times(units.pmax, on) - pg, axis=1) >= self.reserve * cp.sum(load, axis=1)
            )
        switching = priced(units.no_load, on) + priced(units.startup, start) + priced(units.shutdown, stop)
        problem = cp.Problem(cp.Minimize(plan.cost + switching), constraints)
        variables = {"on": on, "start": start, "stop": stop, **plan.variables}
        return CommitmentProblem(grid, problem, variables, switching, renewable, load)

    def realized_cost(self, schedule: Schedule, renewable: Any, load: Any = None) -> float:
        """Commitment and fuel as scheduled, plus redispatch for the actual output and load (hours, n)."""
        renewable, load = _checked_day(self.grid, renewable, schedule.load if load is None else load)
        if len(load) != len(schedule.on):
            raise InputError(f"The schedule has {len(schedule.on)} hours, and the actual values {len(load)}.")
        on, pg = torch.tensor(schedule.on), torch.tensor(schedule.pg)
        mending = self._redispatch(
            renewable=torch.tensor(renewable), load=torch.tensor(load), pg=pg, commitment=on
        )
        fuel = Figures(self.grid, pg.device).generation_cost(pg, on)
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


def _recent(events: cp.Variable, windows: Any) -> Any:
    """Each unit's events in its window of hours up to now."""
    hours = events.shape[0]
    return sum(
        (np.tri(hours) - np.tri(hours, k=-window)) @ times(windows == window, events)
        for window in np.unique(windows)
    )


def _numbers(name: str, values: Any) -> Floats:
    try:
        return np.array(values.detach().cpu().numpy() if torch.is_tensor(values) else values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}.") from None


def _checked_day(grid: Grid, renewable: Any, load: Any) -> tuple[Any, Any]:
    load = _checked_hours("load", load, None, len(grid.loads))
    renewable = np.zeros((load.shape[0], 0)) if renewable is None else renewable
    return _checked_hours("renewable", renewable, load.shape[0], len(grid.renewables)), load


def _checked_hours(name: str, values: Any, hours: int | None, width: int) -> Any:
    values = values if isinstance(values, cp.Expression) else _numbers(name, values)
    if values.ndim != 2 or values.shape != (hours or max(values.shape[0], 1), width):
        raise InputError(f"{name} must have shape ({hours or 'hours'}, {width}); got {values.shape}.")
    if isinstance(values, np.ndarray):
        for hour, column in np.argwhere(~(np.isfinite(values) & (values >= 0)))[:1]:
            raise InputError(
                f"{name}[{hour}, {column}] is {values[hour, column]}. Give finite MW, 0 or more."
            )
    return values


def _checked_state(grid: Grid, state: InitialState | None) -> tuple[Floats, Floats | None, Floats]:
    units = grid.generators
    state = state or InitialState(units.in_service)
    given = {name: _numbers(f"initial.{name}", x) for name, x in vars(state).items() if x is not None}
    for name, values in given.items():
        if values.shape != (len(units),) or np.isnan(values).any():
            raise InputError(f"initial.{name} must hold a number for each of {len(units)} generators.")
    if not np.isin(given["on"], (0, 1)).all():
        raise InputError("initial.on must hold only 0 and 1.")
    on, output = given["on"] * units.in_service, given.get("output")
    if output is not None:
        for unit in np.flatnonzero((output < on * units.pmin - 1e-6) | (output > on * units.pmax + 1e-6))[:1]:
            raise InputError(
                f"initial.output[{unit}] is {output[unit]:g} MW. With initial.on = {on[unit]:g} it must lie "
                f"from {on[unit] * units.pmin[unit]:g} to {on[unit] * units.pmax[unit]:g}."
            )
    return on, output, given.get("hours", np.full(len(units), np.inf))
