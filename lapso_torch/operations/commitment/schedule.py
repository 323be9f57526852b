"""One day of unit commitment: its cvxpy problem, and the schedule that is read from it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from lapso_torch.exact import MilpReport
from lapso_torch.grid import Grid
from lapso_torch.grid.tables import Floats

SWITCHES = ("on", "start", "stop")
_IF_INFEASIBLE = (
    "Lower the reserve, check the initial state against ramps and minimum times, or ease any stability "
    "constraint. Fixed injections that the lines cannot carry are infeasible too."
)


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
    initially_on: Floats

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


def with_switches(day: CommitmentProblem, kind: Callable[..., Any]) -> cp.Problem:
    """The day's problem with `kind(shape, name=name)`, such as a parameter, in place of each binary array."""
    replaced = {id(day.variables[name]): kind(day.on.shape, name=name) for name in SWITCHES}
    objective, *constraints = (
        part.tree_copy(replaced) for part in (day.problem.objective, *day.problem.constraints)
    )
    return cp.Problem(objective, constraints)


def _value(values: Any) -> Floats:
    if not isinstance(values, cp.Expression):
        return values
    return np.array(values.value) if values.size else np.zeros(values.shape)
