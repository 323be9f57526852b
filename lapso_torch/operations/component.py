"""`Component`, the base of every part of the operating model, and the `Formulation` that it writes into."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import cvxpy as cp
import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.grid import Grid
from lapso_torch.layers.inputs import as_double
from lapso_torch.operations.expressions import Expression, as_polynomial, at_least, at_most, selection, total
from lapso_torch.program.polynomial import Polynomial, Values

Limits = tuple[ArrayLike, ArrayLike]


class Component:
    """One part of the operating model: what it adds to dispatch, and what to redispatch.

    Override either method or both, and give the same instance to both stages through `components=`. The
    realized cost and its breakdown, flows, prices, unit commitment and the exact fits all follow from them.
    The methods may be called many times, for different horizons, so they should keep nothing on `self`.

    Attributes:
        couples_hours: set it to True if `redispatch` links one hour to another. Redispatch is then stated
            over the whole horizon, and so knows the later hours. Otherwise it is stated for one hour.

    Examples:
        >>> import torch
        >>> import lapso_torch as lt
        >>> class Imports(lt.Component):
        ...     def dispatch(self, stage):
        ...         bought = stage.variable("bought", 1, lower=0, upper=10, passes_on=True)
        ...         stage.inject(bought, buses=[2])
        ...         stage.cost("imports", bought, price=0.5)
        ...
        ...     def redispatch(self, stage):
        ...         stage.inject(stage.planned("bought", 1), buses=[2])
        >>> grid, parts = lt.load_grid("ieee14"), [Imports()]
        >>> stages = [stage(grid, components=parts) for stage in (lt.Dispatch, lt.Redispatch)]
        >>> result = lt.DecisionChain(*stages).solve(torch.zeros(4), torch.zeros(4))
        >>> round(result.breakdown["imports"].item(), 3)
        5.0
    """

    couples_hours = False

    def dispatch(self, stage: "Formulation") -> None:
        """State the component's inputs, variables, constraints, injections and costs in the plan.

        Args:
            stage: the problem of dispatch so far.
        """

    def redispatch(self, stage: "Formulation") -> None:
        """State the component's part of redispatch.

        Args:
            stage: the problem of redispatch so far. Its `planned` gives the decisions that the plan passed
                on.
        """


@dataclass(frozen=True, eq=False)
class Input:
    """The declaration of an input. See `Formulation.input`. `shape` has no axis of hours."""

    name: str
    shape: tuple[int, ...]
    hourly: bool = True
    default: np.ndarray | None = None
    bounds: Limits | None = None
    clamp: Limits | None = None
    optional: bool = False


@dataclass(frozen=True, eq=False)
class Cost:
    """A named term of the objective. See `Formulation.cost`."""

    name: str
    expression: cp.Expression
    paid: bool


class Formulation:
    """One stage's problem, as the components state it one after another.

    A stage makes its own, and hands it to each `Component`. An array with `size` entries has the shape
    `(*hours, size)`, or `hours` alone if it has no size. So sum over `axis=-1`, or multiply by a matrix from
    the right, to keep the hours apart. Units are MW and hours.

    `stage[name]` is any input or variable that has been stated so far. `stage["output"]` is each generator's
    output, which is `pg` in dispatch and `pg + up - down` in redispatch.

    Args:
        grid: the `Grid`, which is kept as an attribute.
        hours: `(horizon,)`, or `()` for a single hour; likewise kept.
        given: the names of the optional inputs that this problem takes.

    Attributes:
        on: the commitment, `(*hours, generators)`. It is numbers or an input, or in unit commitment a
            variable.
    """

    plan_is_fixed = True  # otherwise the plan is decided together with its redispatch
    has_network = True

    def __init__(self, grid: Grid, hours: tuple[int, ...], given: Collection[str] = ()) -> None:
        self.grid, self.hours = grid, hours
        self.on: Expression = None
        self.components: Sequence[Component] = ()
        self.inputs: dict[str, Input] = {}
        self.variables: dict[str, cp.Variable] = {}
        self.limits: dict[str, tuple[Expression, Expression]] = {}  # of the variables
        self.decisions: list[str] = []  # those that pass from dispatch to redispatch
        self.constraints: list[cp.Constraint] = []
        self.costs: list[Cost] = []
        self.injection: Expression = np.zeros((*hours, len(grid.buses)))
        # Arrays that torch computes, in this order: inputs from other inputs, or a variable's tight value.
        self.derived: list[tuple[str, Callable[[Values], Tensor]]] = []
        self.refunds: dict[str, str] = {}  # derived inputs that take a paid variable of the plan off again
        self.restated: set[str] = set()  # the plan's costs that this redispatch states in full
        self._given, self._named = given, dict[str, Expression]()
        self._is_redispatch = False

    def input(
        self,
        name: str,
        size: int | None = None,
        *,
        default: ArrayLike | None = None,
        bounds: Limits | None = None,
        clamp: Limits | None = None,
        hourly: bool = True,
    ) -> Expression:
        """State a differentiable input, which calls give by name and a forecaster can set.

        Args:
            name: the keyword in calls. Components that state the same name share the input.
            size: its entries in an hour, or None for one number.
            default: the value for calls that leave it out. Without one it is required.
            bounds: `(lowest, highest)`. A value outside them is an error.
            clamp: `(lowest, highest)` that a chain clamps a forecast of it to; by default `bounds`.
            hourly: False for one value over the whole horizon.

        Returns:
            A cvxpy parameter, or in unit commitment the numbers given. Use it as cvxpy's DPP rules allow.

        Raises:
            InputError: if the name is taken by something else.
        """
        values = None if default is None else np.asarray(default, dtype=float)
        return self._take(Input(name, _shape(size), hourly, values, bounds, clamp or bounds))

    def optional_input(
        self, name: str, size: int | None = None, *, bounds: Limits | None = None, hourly: bool = True
    ) -> Expression | None:
        """State an input that calls may leave out, and then solve a smaller problem.

        Args:
            name: the keyword in calls.
            size: its entries in an hour, or None for one number.
            bounds: `(lowest, highest)`. A value outside them is an error.
            hourly: False for one value over the whole horizon.

        Returns:
            What `input` returns, or None in the problem for calls that leave it out.
        """
        declared = Input(name, _shape(size), hourly, None, bounds, bounds, optional=True)
        if name in self._given:
            return self._take(declared)
        self.inputs.setdefault(name, declared)
        return None

    def variable(
        self,
        name: str,
        size: int | None = None,
        lower: Expression | None = None,
        upper: Expression | None = None,
        *,
        hourly: bool = True,
        passes_on: bool = False,
    ) -> cp.Variable:
        """State a decision, which the solution has under `name`.

        Args:
            name: one that the stage does not have yet.
            size: its entries in an hour, or None for one number.
            lower: numbers, or an expression of the variable's shape; None for no limit.
            upper: likewise.
            hourly: False for one value over the whole horizon.
            passes_on: in dispatch, whether redispatch is told its value. See `planned`.

        Returns:
            The cvxpy variable.

        Raises:
            InputError: if the name is taken.
        """
        variable = self._new_variable(name, self._full_shape(_shape(size), hourly))
        self.define(name, variable)
        self.variables[name], self.limits[name] = variable, (lower, upper)
        self.require(*at_least(variable, lower), *at_most(variable, upper))
        if passes_on:
            self.decisions.append(name)
        return variable

    def planned(self, name: str, size: int | None = None, *, hourly: bool = True) -> cp.Expression:
        """In redispatch, get the value of a variable that dispatch stated with `passes_on=True`.

        A `Redispatch` that is called outside a chain takes it as an input.

        Args:
            name: the variable's name in dispatch.
            size: its entries in an hour, or None for one number.
            hourly: False for one value over the whole horizon.

        Returns:
            A cvxpy parameter, or an expression in variables where both stages are decided together.

        Raises:
            InputError: if this is not redispatch.
        """
        if not self._is_redispatch:
            raise InputError(f"Only redispatch can ask for the planned {name}. In dispatch, use stage[name].")
        if name not in self.decisions:
            self.decisions.append(name)
            declared = Input(name, _shape(size), hourly)
            self.define(name, self._new_decision(declared))
            self.inputs[name] = declared
        return self[name]

    def require(self, *constraints: cp.Constraint) -> None:
        """Add constraints to the problem.

        Args:
            *constraints: cvxpy constraints. `solution.dual` finds one by the label that `set_label` gave it.

        Raises:
            InputError: if one is no cvxpy constraint.
        """
        for constraint in constraints:
            if not isinstance(constraint, cp.Constraint):
                raise InputError(
                    f"require takes cvxpy constraints, one an argument; got {type(constraint).__name__}."
                )
        self.constraints += constraints

    def inject(self, power: Expression, buses: ArrayLike) -> None:
        """Feed power into the grid. Each stage states its own injections.

        Args:
            power: (*hours, n) in MW. A negative value is a demand.
            buses: n rows of `grid.buses`, counted from 0.

        Raises:
            InputError: if the shapes differ, or a bus is not in the grid.
        """
        rows, count = np.asarray(buses), len(self.grid.buses)
        if rows.ndim != 1 or np.shape(power) != (*self.hours, len(rows)):
            raise InputError(
                f"An injection at {rows.size} buses needs a list of them, and power shaped "
                f"{(*self.hours, rows.size)}; got {np.shape(power)}."
            )
        if not rows.size:
            return
        if rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= count:
            raise InputError(
                f"Give an injection's buses as row positions, from 0 to {count - 1}; got {rows}."
            )
        self.injection = power @ selection(rows, count) + self.injection

    def cost(self, name: str, amount: Expression, price: Expression = 1.0, *, paid: bool = True) -> None:
        """Add the sum of price × amount to the objective.

        Args:
            name: its key in the breakdown. Costs of one name add up, over both stages.
            amount: a convex expression of any shape.
            price: numbers that broadcast to `amount`, or an input of its shape.
            paid: False for a cost that only steers the plan, and is no part of the realized cost.

        Raises:
            InputError: if the cost is not convex, or is in redispatch and not paid.
        """
        expression = total(price, amount)
        if self._is_redispatch and not paid:
            raise InputError(f"The cost {name!r} is in redispatch, which is carried out, so it must be paid.")
        if not expression.is_convex():
            raise InputError(f"The cost {name!r} is not convex by cvxpy's rules. Check its price's sign.")
        if paid:
            stage = "redispatch" if self._is_redispatch else "dispatch"
            expression, epigraphs = as_polynomial(expression, f"{stage}_epigraph_{len(self.costs)}")
            self.require(*epigraphs)
        self.costs.append(Cost(name, expression, paid))

    def define(self, name: str, expression: Expression) -> None:
        """Let later components find an expression as `stage[name]`.

        Args:
            name: one that the stage does not have yet.
            expression: a cvxpy expression, or numbers.

        Raises:
            InputError: if the name is taken.
        """
        if name in self._named:
            raise InputError(
                f"Two parts of the model are named {name!r}. Rename one, or list each component only once."
            )
        self._named[name] = expression

    @property
    def flows(self) -> cp.Expression:
        """The MW on each branch from its from-bus, (*hours, branches)."""
        if not self.has_network:
            raise InputError("A stochastic plan has no flows of its own. Limit them in redispatch instead.")
        if "angle" not in self:
            self.variable("angle", len(self.grid.buses))
        network = self.grid.network
        shift = np.broadcast_to(network.flow_shift, (*self.hours, len(network.flow_shift)))
        return self["angle"] @ network.bf.T + shift

    def __getitem__(self, name: str) -> Expression:
        if name not in self._named:
            raise InputError(
                f"{unknown_name('part of this stage', name, self._named)} "
                "List a component after those that it uses."
            )
        return self._named[name]

    def __contains__(self, name: str) -> bool:
        return name in self._named

    def state(self, components: Sequence[Component], *, redispatch: bool = False) -> Self:
        """Have each component write its part. The stages call this, and components do not.

        Args:
            components: in the order in which they are stated.
            redispatch: whether to call their `redispatch` rather than their `dispatch`.

        Returns:
            This formulation.
        """
        self.components, self._is_redispatch = components, redispatch
        for component in components:
            (component.redispatch if redispatch else component.dispatch)(self)
        return self

    def problem(self) -> cp.Problem:
        """Build the cvxpy problem.

        Returns:
            The problem to minimize all costs, paid or not, under all constraints.
        """
        return cp.Problem(cp.Minimize(summed(self.costs)), self.constraints)

    @cached_property
    def paid(self) -> Polynomial:
        """The sum of the costs that are paid."""
        return Polynomial(summed([cost for cost in self.costs if cost.paid]))

    @cached_property
    def breakdown(self) -> dict[str, Polynomial]:
        """The costs that are paid, by name."""
        paid = [cost for cost in self.costs if cost.paid]
        names = dict.fromkeys(cost.name for cost in paid)
        return {name: Polynomial(summed([cost for cost in paid if cost.name == name])) for name in names}

    @cached_property
    def transfers(self) -> Polynomial:
        """The flows where the problem has angles, and otherwise the injections that they follow from."""
        return Polynomial(self.flows if "angle" in self else self.injection)

    def evaluate(
        self, polynomial: Polynomial, solved: Values, instead: Mapping[str, Tensor] | None = None
    ) -> Tensor:
        """Evaluate an expression of this stage at a solution.

        Args:
            polynomial: the expression, such as `paid`.
            solved: the solution's variables and parameters by name.
            instead: values that replace some of those, such as actual prices.

        Returns:
            The value in float64, after the solution's batch axes.
        """
        tight = {name: rule for name, rule in self.derived if name in self.variables}
        values = {name: tight[name](solved) if name in tight else solved[name] for name in polynomial.blocks}
        return polynomial({**values, **(instead or {})}, solved["pg"].device)

    def clamped(self, name: str, forecast: ArrayLike | Tensor, device: torch.device) -> Tensor:
        """Clamp a forecast to its input's `clamp` range.

        Clamping would broadcast a wrong shape and hide an infinite value, so those pass, for the layer to
        refuse.

        Args:
            name: the input that is forecast.
            forecast: its values.
            device: where the result goes.

        Returns:
            The forecast in float64.
        """
        forecast, declared = as_double(name, forecast, device), self.inputs.get(name)
        if (
            not (declared and declared.clamp)
            or forecast.shape[forecast.ndim - len(declared.shape) :] != declared.shape
        ):
            return forecast
        lowest, highest = (forecast.new_tensor(end) for end in declared.clamp)
        return torch.where(forecast.isinf(), forecast, forecast.clamp(lowest, highest))

    def check_passes_on(self, redispatch: "Formulation") -> None:
        """Check that redispatch takes just the decisions that this plan passes on.

        Args:
            redispatch: the formulation of redispatch.

        Raises:
            InputError: if it takes other decisions.
        """
        for name in sorted({*self.decisions} ^ {*redispatch.decisions}):
            fault = (
                f"Dispatch passes {name!r} on, but Redispatch does not take it"
                if name in self.decisions
                else f"Redispatch needs the planned {name!r}, but Dispatch has no such variable "
                "with passes_on=True"
            )
            raise InputError(f"{fault}. Give both stages the same components.")

    def check_hourly(self, reason: str) -> None:
        """Check that no component couples the hours of this redispatch.

        Args:
            reason: what needs the hours apart, as the start of the error's sentence.

        Raises:
            InputError: if one does.
        """
        for part in self.components:
            if part.couples_hours and self.hours:
                raise InputError(
                    f"{reason}, but {type(part).__name__} couples the hours in redispatch. Leave that "
                    "component or its option out."
                )

    def _take(self, declared: Input) -> Expression:
        name, earlier = declared.name, self.inputs.get(declared.name)
        if name in self and earlier and (earlier.shape, earlier.hourly) == (declared.shape, declared.hourly):
            return self[name]
        self.define(name, self._new_input(declared))
        self.inputs[name] = replace(declared, optional=True) if earlier and earlier.optional else declared
        return self[name]

    def _full_shape(self, shape: tuple[int, ...], hourly: bool) -> tuple[int, ...]:
        return (*self.hours, *shape) if hourly else shape

    def _new_input(self, declared: Input) -> Expression:
        shape = self._full_shape(declared.shape, declared.hourly)
        if declared.bounds is None or 0 in shape:
            return cp.Parameter(shape, name=declared.name)
        bounds = [np.array(np.broadcast_to(end, shape), dtype=float) for end in declared.bounds]
        return cp.Parameter(shape, name=declared.name, bounds=bounds if shape else list(map(float, bounds)))

    def _new_decision(self, declared: Input) -> cp.Expression:
        return self._new_input(declared)

    def _new_variable(self, name: str, shape: tuple[int, ...]) -> cp.Variable:
        return cp.Variable(shape, name=name)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Formulation":
        return self  # copies of a layer share its compiled problem, which holds these same variables


class JointRedispatch(Formulation):
    """Redispatch with the plan's decisions as variables, so that its costs are convex in both together."""

    plan_is_fixed = False

    def _new_decision(self, declared: Input) -> cp.Expression:
        return cp.Variable(self._full_shape(declared.shape, declared.hourly), name=declared.name)

    def left_to_pay(self, plan: Formulation) -> cp.Expression:
        """The plan's paid costs, less those that this redispatch states in full."""
        return summed([cost for cost in plan.costs if cost.paid and cost.name not in self.restated])


def summed(costs: Sequence[Cost]) -> cp.Expression:
    """The sum of some costs, which is 0 for none."""
    return cp.sum([cost.expression for cost in costs]) if costs else cp.Constant(0.0)


def _shape(size: int | None) -> tuple[int, ...]:
    if size is not None and not (isinstance(size, int | np.integer) and size >= 0):
        raise InputError(f"size is the number of entries in one hour, or None for one number; got {size!r}.")
    return () if size is None else (int(size),)
