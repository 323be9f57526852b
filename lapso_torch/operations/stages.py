"""The two layers of the operating chain."""

from typing import Any

import cvxpy as cp
import torch
from torch import Tensor

from lapso_torch.errors import InputError
from lapso_torch.layers.inputs import as_double
from lapso_torch.operations.formulations import dispatch, redispatch
from lapso_torch.operations.pieces import ramp_limits
from lapso_torch.operations.stage import GridSolution, Stage


class Dispatch(Stage):
    """The cheapest plan for a forecast (DP).

    Args:
        grid: from `load_grid`.
        commitment: 0 or 1 for each generator, or for each hour and generator. All are on by default.
        line_limits: whether line ratings hold.
        horizon: hours planned together, linked by ramp limits.
        backend, on_failure, smoothing: as for `ProblemLayer`.

    Inputs, in MW, shaped (n,) or with a horizon (hours, n), after an optional batch axis:
        renewable: the forecast for each plant. A grid without plants needs none.
        load: the demand of each load; by default the grid's own.
        commitment: optional, between 0 and 1, in place of the fixed one.
        initial: optional, (generators,): the outputs in the hour before, from which ramps then count.

    The solution has `pg`, `dump`, `shed` and `curtail`, and `.prices` and `.flows`.
    """

    _optional = ("commitment", "initial")
    _hint = (
        "Negative output or load is infeasible, as are fixed injections or consuming units that the grid "
        "cannot serve, and a commitment or initial outputs that the ramp limits cannot follow."
    )

    def _formulate(self, given: tuple[str, ...]) -> cp.Problem:
        on, renewable, load = self._parameters_for(given, self._hours)
        plan = dispatch(self.grid, on, renewable, load, self.line_limits)
        if "initial" in given:
            initial, pg = cp.Parameter(len(self.grid.generators), name="initial"), plan.variables["pg"]
            was_on = cp.Parameter(initial.shape, name="initially_on")
            first, first_on = (pg[0], on[0]) if self._hours else (pg, on)
            plan.constraints.extend(ramp_limits(self.grid, initial, first, was_on, first_on))
        return plan.problem()

    def _complete(self, inputs: dict[str, Any], device: torch.device) -> None:
        super()._complete(inputs, device)
        if "initial" in inputs:
            initial = as_double("initial", inputs["initial"], device)
            if initial.shape[-1:] == (len(self.grid.generators),):  # otherwise the layer says what is wrong
                inputs["initially_on"] = ((initial != 0) | (self._figures(device).pmin <= 0)).double()
            else:
                inputs["initially_on"] = self._figures(device).in_service

    def _generation(self, solution: GridSolution) -> Tensor:
        return solution._value("pg") - solution._value("dump")


class Redispatch(Stage):
    """The cheapest way to mend a plan for what happened (RD). Its objective is the cost on top of the plan's.

    The arguments are those of `Dispatch`. Hours are independent, so `.problem` is one hour's.

    Inputs: `renewable` (the actual output), `load`, `pg` (the plan) and optionally `commitment`.
    The solution has `up`, `down`, `store`, `shed` and `curtail`, and `.prices` and `.flows`.
    """

    _required = ("renewable", "load", "pg")
    _hint = (
        "pg must lie within the committed units' limits, and renewable output and load must not be negative."
    )

    def _formulate(self, given: tuple[str, ...]) -> cp.Problem:
        grid, units = self.grid, self.grid.generators
        if ((units.c2 > 0) & (units.c_up + units.c_down < 0)).any():
            raise InputError(
                "c_up + c_down is negative for a generator, which would pay it to move both ways."
            )
        self._periods = self._hours
        hourly = ("commitment",) if self.commitment.ndim == 2 else given
        on, renewable, load = self._parameters_for(hourly, ())
        pg = cp.Parameter(len(units), name="pg")
        planned_fuel = cp.Parameter(name="planned_fuel") if len(grid.segments) else 0.0
        return redispatch(grid, on, renewable, load, pg, planned_fuel, self.line_limits).problem()

    def _complete(self, inputs: dict[str, Any], device: torch.device) -> None:
        if self.commitment.ndim == 2:
            inputs.setdefault("commitment", self._fixed_commitment(device))
        super()._complete(inputs, device)
        plan = inputs.get("pg")
        rounded = isinstance(plan, Tensor) and plan.is_floating_point() and plan.dtype is not torch.float64
        if rounded or len(self.grid.segments):
            self._complete_plan(inputs, device, torch.finfo(plan.dtype).eps if rounded else 0.0)  # type: ignore[union-attr]

    def _complete_plan(self, inputs: dict[str, Any], device: torch.device, precision: float) -> None:
        figures = self._figures(device)
        shapes = {name: (*self._hours, len(self.grid.generators)) for name in ("pg", "commitment")}
        given = {name: as_double(name, inputs[name], device) for name in shapes if name in inputs}
        if "pg" not in given or not _fit_together(given, shapes["pg"]):
            if len(self.grid.segments):
                inputs["planned_fuel"] = figures.c1.new_zeros(self._hours)
            return  # the layer says what is wrong
        plan = given["pg"]
        on = (
            given["commitment"] * figures.in_service
            if "commitment" in given
            else self._fixed_commitment(device)
        )
        if precision:  # a plan at a limit, rounded to float32, may lie just beyond it
            excess = (plan - plan.clamp(on * figures.pmin, on * figures.pmax)).detach()
            inputs["pg"] = plan = plan - torch.where(excess.abs() <= precision * plan.abs(), excess, 0.0)
        if len(self.grid.segments):
            inputs["planned_fuel"] = figures.piecewise_cost(plan, on).nan_to_num(0.0, 0.0, 0.0)

    def _generation(self, solution: GridSolution) -> Tensor:
        value = solution._value
        return value("pg") + value("up") - value("down") - value("store")


def _fit_together(tensors: dict[str, Tensor], shape: tuple[int, ...]) -> bool:
    batches = {len(tensor) for tensor in tensors.values() if tensor.shape != shape and tensor.ndim} - {1}
    return len(batches) < 2 and all(shape in (tensor.shape, tensor.shape[1:]) for tensor in tensors.values())
