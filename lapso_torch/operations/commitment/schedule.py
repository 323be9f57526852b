"""One day of unit commitment: its cvxpy problem, and the schedule that is read from it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from lapso_torch.exact import MilpReport, MilpSettings
from lapso_torch.exact.milp.outer import solve_schedule
from lapso_torch.exact.milp.search import Search
from lapso_torch.exact.milp.settings import Clock
from lapso_torch.grid import Grid
from lapso_torch.grid.tables import Floats
from lapso_torch.operations.commitment.inputs import check_range, checked_day
from lapso_torch.operations.component import Formulation

SWITCHES = ("on", "start", "stop")
_IF_INFEASIBLE = (
    "Lower the reserve, check the initial state against ramps and minimum times, or ease any stability "
    "constraint. Fixed injections that the lines cannot carry are infeasible too."
)


@dataclass(frozen=True, eq=False)
class Schedule:
    """A solved unit commitment.

    Attributes:
        on: the commitment, (hours, generators), as 0 or 1.
        pg: the generators' output in MW, (hours, generators).
        dump: the part of that output which is discarded, likewise.
        shed: the load that is shed in MW, (hours, loads).
        curtail: the renewable output that is curtailed in MW, (hours, plants).
        renewable: the available output that was given, (hours, plants).
        load: the load that was given, (hours, loads).
        cost: the planned cost: commitment, fuel, shedding, curtailment, dump and the components' costs.
        commitment_cost: its no-load, start-up and shut-down part.
        report: the status, gap, time and binaries of the solve.
        variables: every variable by name, with the components', such as `held_up` and `level`.
        inputs: those that were given besides `renewable` and `load`.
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
    variables: dict[str, Floats] = field(default_factory=dict)
    inputs: dict[str, Floats] = field(default_factory=dict)

    @property
    def net_renewable(self) -> Floats:
        """The renewable output after curtailment in MW, (hours, plants)."""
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
    formulation: Formulation
    given: tuple[str, ...]  # the names of the inputs that were given

    @property
    def on(self) -> cp.Variable:
        """The commitment, a boolean variable of shape (hours, generators)."""
        return self.variables["on"]

    @property
    def net_renewable(self) -> cp.Expression:
        """The renewable output after curtailment in MW, (hours, plants)."""
        return self.formulation["net_renewable"]

    def assign(self, values: dict[str, Floats]) -> None:
        """Set the inputs that are parameters."""
        checked_day(self.grid, values["renewable"], values["load"])
        for name, value in values.items():
            check_range(name, value, self.formulation.inputs[name].bounds)
            self.formulation[name].value = value

    def solve(self, settings: MilpSettings | None = None) -> Schedule:
        """Find the cheapest schedule, as `UnitCommitment.solve` does."""
        search = Search(self.problem, self.on, Clock(settings))
        return self.schedule(solve_schedule(search, bus_angles(self.problem)))

    def schedule(self, report: MilpReport) -> Schedule:
        """Read the variables, after a solve of this problem or of one built on it."""
        report.require_solution("Unit commitment", _IF_INFEASIBLE)
        units = self.grid.generators
        # Clipping removes the solver's tolerance, so that later stages accept the schedule as it is.
        value = {x.name(): _value(x) for x in self.problem.variables()}
        for name, (lower, upper) in self.formulation.limits.items():
            limits = (-np.inf if lower is None else _value(lower), np.inf if upper is None else _value(upper))
            value[name] = np.maximum(np.minimum(_value(self.variables[name]), limits[1]), limits[0])
        value |= {name: np.abs(np.round(value[name])) for name in SWITCHES}
        value["pg"] = np.clip(value["pg"], value["on"] * units.pmin, value["on"] * units.pmax)
        inputs = {name: _value(self.formulation[name]) for name in self.given}
        return Schedule(
            **{name: value[name] for name in ("on", "pg", "dump", "shed", "curtail")},
            renewable=inputs.pop("renewable"),
            load=inputs.pop("load"),
            cost=float(_value(self.problem.objective.expr)),
            commitment_cost=float(_value(self.commitment_cost)),
            report=report,
            variables=value,
            inputs=inputs,
        )


def bus_angles(problem: cp.Problem) -> list[cp.Variable]:
    """The problem's bus angles, if it has any. A search eliminates them, and adds line limits lazily."""
    return [variable for variable in problem.variables() if variable.name() == "angle"]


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
