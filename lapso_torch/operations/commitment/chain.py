"""`CommitmentChain`: the realized cost of a forecast under unit commitment (UC) and redispatch."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from torch import Tensor, nn

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.exact import MilpSettings, MilpStatus
from lapso_torch.grid.tables import Floats
from lapso_torch.layers import ProblemLayer
from lapso_torch.layers.devices import CPU, delivered, to_cpu
from lapso_torch.layers.inputs import as_double, result_type
from lapso_torch.modes import run_eagerly
from lapso_torch.operations.arguments import by_name, checked_reduction, reduced
from lapso_torch.operations.commitment.problem import UnitCommitment, check_unit_commitment
from lapso_torch.operations.commitment.schedule import SWITCHES, CommitmentProblem, with_switches
from lapso_torch.operations.component import Formulation
from lapso_torch.program.polynomial import Polynomial

_GRADIENTS = ("fixed", "relaxed")


class _Day(NamedTuple):
    """A day's problems for one set of inputs, which are parameters so that cvxpy compiles each once."""

    milp: CommitmentProblem
    fixed: ProblemLayer | None  # with the commitment as an input
    relaxed: ProblemLayer | None
    switching: Polynomial


class CommitmentChain(nn.Module):
    """Commits units for the forecast, redispatches for what happened, and pays both, switching included.

    It is called as a `DecisionChain` is, with tensors shaped (days, hours, n) or (hours, n). Each day takes
    one mixed-integer solve, and the cost is that of its whole-numbered commitment. To train on many days, use
    `relaxed()`, which takes none.

    Args:
        uc: The unit commitment problem.
        horizon: The hours in a day, at least 2.
        gradient: "fixed" holds the commitment, which is the true derivative wherever there is one, but is
            blind to a unit that a small change would start. "relaxed" is the derivative of the same chain
            with the commitment between 0 and 1, which includes that cost.
        settings: For the mixed-integer solves. If a limit stops one, its best schedule is paid, with a
            warning.
        reduction: "mean" or "sum" over the days, or "none" for each day's cost.

    Raises:
        InputError: If an argument is out of range.

    Examples:
        >>> import torch
        >>> import lapso_torch as lt
        >>> from lapso_torch.operations import CommitmentChain, UnitCommitment
        >>> grid = lt.load_grid("ieee14")
        >>> chain = CommitmentChain(UnitCommitment(grid, line_limits=False), horizon=2)
        >>> actual, forecast = torch.full((2, 4), 15.0), torch.full((2, 4), 20.0, requires_grad=True)
        >>> chain.relaxed()(forecast, actual).backward()
        >>> bool(forecast.grad.sum() > 0), bool(chain(forecast, actual) > chain(actual, actual))
        (True, True)
    """

    _is_relaxed = False

    def __init__(
        self,
        uc: UnitCommitment,
        horizon: int = 24,
        *,
        gradient: str = "fixed",
        settings: MilpSettings | None = None,
        reduction: str = "mean",
    ) -> None:
        super().__init__()
        check_unit_commitment(uc)
        if gradient not in _GRADIENTS:
            raise InputError(unknown_name("gradient", gradient, _GRADIENTS))
        if not isinstance(horizon, int | np.integer) or horizon < 2:
            raise InputError(
                f"Unit commitment needs a horizon of at least 2 hours, such as 24; got {horizon!r}."
            )
        self.uc, self.gradient, self.reduction = uc, gradient, checked_reduction(reduction)
        self.settings, self.redispatch = settings or MilpSettings(), uc._redispatch(horizon)
        plan = Formulation(uc.grid, (horizon,)).state(self.redispatch._all_components())
        self._redispatch_only = {*self.redispatch._input_names} - {*plan.inputs, *plan.decisions}
        self._days: dict[frozenset[str], _Day] = {}

    def relaxed(self) -> "CommitmentChain":
        """Make a quick, continuous approximation of this chain, to train on.

        Each day is planned by the linear relaxation of unit commitment, as a layer. A unit counts as fully on
        once its planned output reaches `pmin`, for its no-load cost and for redispatch. The result estimates
        the real cost and bounds it on neither side, so score forecasts with the chain itself.

        Returns:
            A chain that solves no mixed-integer program, and whose gradient is that of its own value.
        """
        chain = CommitmentChain(
            self.uc, self.redispatch.horizon, gradient="relaxed", reduction=self.reduction
        )
        chain._is_relaxed = True
        return chain

    @run_eagerly
    def forward(self, forecast: Any, y: Any, /, *, reduction: str | None = None, **known: Any) -> Tensor:
        """Compute the realized cost of the days.

        Args:
            forecast: Renewable output in MW, ([days,] hours, plants), or a mapping of forecast inputs by
                name.
            y: What happened: an `Actuals`, the renewable output alone, or a mapping by name.
            reduction: In place of the chain's own.
            **known: Inputs that both stages know, such as `load` or `availability`.

        Returns:
            The mean or the sum over the days, or each day's cost.

        Raises:
            InputError: If an input is missing, unknown, out of range or of the wrong shape.
            MilpError: If a day's commitment is infeasible.
        """
        predicted, happened = by_name(forecast, "renewable"), by_name(y, "renewable")
        known = {name: value for name, value in known.items() if value is not None}
        for name in known.keys() & happened.keys():
            raise InputError(f"{name} is given twice: by name, and through y. Keep one.")
        dtype, result_device = result_type([*predicted.values(), *happened.values(), *known.values()])
        (predicted, happened, known), device = to_cpu(predicted, happened, known), CPU
        demand = np.tile(self.uc.grid.loads.demand, (self.redispatch.horizon, 1))
        happened = {"load": demand} | happened | known
        # An input of redispatch alone is no part of the plan.
        names = predicted.keys() | (happened.keys() - self._redispatch_only)
        day = self._day(frozenset(names))
        formulation = day.milp.formulation
        for name in formulation.paid.prices & predicted.keys() - happened.keys():
            raise InputError(f"The plan is paid at the actual {name}, not the forecast one. Add it to y.")
        happened = {name: as_double(name, value, device) for name, value in happened.items()}
        self._checked(day, {name: happened[name] for name in happened.keys() & names})
        predicted = {name: formulation.clamped(name, value, device) for name, value in predicted.items()}
        planned, batch = self._checked(day, {name: (happened | predicted)[name] for name in names})
        if day.fixed is None:
            cost = self._paid(day, self._with_running_units(_relaxed_plan(day, planned)), planned, happened)
        else:
            switches = self._commit(day.milp, planned, batch)
            cost = self._paid(day, {**day.fixed(**planned, **switches), **switches}, planned, happened)
            if day.relaxed is not None and cost.requires_grad:
                cost = _with_value(self._paid(day, _relaxed_plan(day, planned), planned, happened), cost)
        return delivered(reduced(cost, reduction or self.reduction), dtype, result_device)

    def __getstate__(self) -> dict[str, Any]:
        # A copy of a compiled cvxpy problem has new ids but the old cache, and crashes the interpreter.
        return super().__getstate__() | {"_days": {}}

    def _day(self, names: frozenset[str]) -> _Day:
        if names not in self._days:
            milp = self.uc._with_parameters(self.redispatch.horizon, names)
            relaxed = ProblemLayer(_relaxation(milp)) if self.gradient == "relaxed" else None
            fixed = None if self._is_relaxed else ProblemLayer(with_switches(milp, cp.Parameter))
            self._days[names] = _Day(milp, fixed, relaxed, Polynomial(milp.commitment_cost))
        return self._days[names]

    def _checked(self, day: _Day, inputs: dict[str, Tensor]) -> tuple[dict[str, Tensor], tuple[int, ...]]:
        """The inputs in their full shapes, and the shape of the batch of days."""
        formulation, tensors, batches = day.milp.formulation, {}, set[tuple[int, ...]]()
        for name, value in inputs.items():
            shape, declared = formulation[name].shape, formulation.inputs[name]
            tensors[name] = (
                value.expand(shape) if declared.optional and value.shape == declared.shape else value
            )
            if shape not in (tensors[name].shape, tensors[name].shape[1:]):
                raise InputError(
                    f"{name} has shape {tuple(value.shape)}. Expected {shape}, after an optional axis "
                    "of days."
                )
            batches.add(tensors[name].shape[: tensors[name].ndim - len(shape)])
        if len(batches - {(), (1,)}) > 1:
            raise InputError("The inputs' numbers of days differ. Each must be the same, 1 or absent.")
        return tensors, np.broadcast_shapes(*batches)

    def _commit(
        self, day: CommitmentProblem, planned: dict[str, Tensor], batch: tuple[int, ...]
    ) -> dict[str, Tensor]:
        """Each day's on, start and stop, ([days,] hours, generators)."""
        values = {
            name: value.expand(*batch, *day.formulation[name].shape).numpy(force=True)
            for name, value in planned.items()
        }
        on = np.zeros((*batch, *day.on.shape))
        for index in np.ndindex(*batch):
            day.assign({name: value[index] for name, value in values.items()})
            on[index] = self._commitment(day)
        change = np.diff(on, axis=-2, prepend=np.broadcast_to(day.initially_on, on[..., :1, :].shape))
        switches = {"on": on, "start": change.clip(min=0), "stop": (-change).clip(min=0)}
        return {name: planned["load"].new_tensor(value) for name, value in switches.items()}

    def _commitment(self, day: CommitmentProblem) -> Floats:
        schedule = day.solve(self.settings)
        if schedule.report.status is not MilpStatus.OPTIMAL:
            warnings.warn(
                "A day's unit commitment stopped short of its gap, so the cost is that of the best schedule "
                "found by then. Raise the time_limit in settings.",
                stacklevel=1,
            )
        return schedule.on

    def _with_running_units(self, plan: dict[str, Tensor]) -> dict[str, Tensor]:
        """Raise each fractional commitment as far as the planned output allows.

        The relaxation commits just enough of a unit to carry its output. That would leave redispatch no room
        to raise it, and teach a forecaster to forecast too little.
        """
        pmin = plan["pg"].new_tensor(self.uc.grid.generators.pmin)
        by_output = (plan["pg"] / pmin.where(pmin > 0, 1.0)).clamp(0, 1)
        return plan | {"on": by_output.where(pmin > 0, plan["on"].ceil())}

    def _paid(
        self, day: _Day, plan: dict[str, Tensor], planned: dict[str, Tensor], happened: dict[str, Tensor]
    ) -> Tensor:
        """Each day's realized cost. The clamp takes the solver's rounding off an output at its limit."""
        units, on, pg = self.uc.grid.generators, plan["on"], plan["pg"]
        plan["pg"] = _with_value(pg, pg.clamp(on * on.new_tensor(units.pmin), on * on.new_tensor(units.pmax)))
        operating = self.uc._operating_cost(self.redispatch, planned, plan | planned, happened)
        return day.switching(plan, pg.device) + operating


def _relaxation(day: CommitmentProblem) -> cp.Problem:
    """The day with its binaries between 0 and 1."""
    problem, units, pg = (
        with_switches(day, partial(cp.Variable, bounds=[0, 1])),
        day.grid.generators,
        day.variables["pg"],
    )
    # The output's limits now hold a variable, so these bounds add nothing. But without any, presolve would
    # eliminate outputs, and the compiled solver would stall on a full day.
    lowest, highest = (np.broadcast_to(end, pg.shape) for end in (units.pmin.clip(max=0), units.pmax.clip(0)))
    return cp.Problem(problem.objective, [*problem.constraints, pg >= lowest, pg <= highest])


def _relaxed_plan(day: _Day, planned: dict[str, Tensor]) -> dict[str, Tensor]:
    """The relaxed day's variables, with the solver's rounding taken off the commitment."""
    assert day.relaxed is not None
    plan = dict(day.relaxed(**planned))
    return plan | {
        name: _with_value(plan[name], plan[name].round(decimals=12).clamp(0, 1)) for name in SWITCHES
    }


def _with_value(tensor: Tensor, value: Tensor) -> Tensor:
    """A tensor that equals `value` and has the gradient of `tensor`."""
    return value.detach() + (tensor - tensor.detach())
