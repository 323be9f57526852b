"""`Redispatch`: the second layer of the operating chain."""

import cvxpy as cp
import torch
from torch import Tensor

from lapso_torch.errors import InputError
from lapso_torch.layers.inputs import Inputs, as_double
from lapso_torch.operations.figures import figures_of
from lapso_torch.operations.formulations import redispatch
from lapso_torch.operations.stage import Stage, units_on


class Redispatch(Stage):
    """The cheapest way to mend a plan for what happened (RD). Its objective is the cost on top of the plan's.

    The arguments are those of `Dispatch`. Hours are independent, so `.problem` is one hour's.

    Inputs: `renewable` (the actual output), `load`, `pg` (the plan) and optionally `commitment`.
    The solution has `up`, `down`, `store`, `shed` and `curtail`, and `.prices` and `.flows`.
    """

    _required = ("renewable", "load", "pg")
    _hours_are_independent = True
    _hint = (
        "pg must lie within the committed units' limits, and renewable output and load must not be negative."
    )

    def _formulate(self, given: tuple[str, ...]) -> cp.Problem:
        grid, units = self.grid, self.grid.generators
        if ((units.c2 > 0) & (units.c_up + units.c_down < 0)).any():
            raise InputError(
                "c_up + c_down is negative for a generator, which would pay it to move both ways."
            )
        hourly = ("commitment",) if self.commitment.ndim == 2 else given
        on, renewable, load = self._parameters_for(hourly, ())
        pg = cp.Parameter(len(units), name="pg")
        planned_fuel = cp.Parameter(name="planned_fuel") if len(grid.segments) else 0.0
        return redispatch(grid, on, renewable, load, pg, planned_fuel, self.line_limits).problem()

    def _complete(self, inputs: Inputs, device: torch.device) -> None:
        if self.commitment.ndim == 2 and "commitment" not in inputs:
            inputs["commitment"] = units_on(self, inputs, device)
        super()._complete(inputs, device)
        plan = inputs.get("pg")
        rounded = isinstance(plan, Tensor) and plan.is_floating_point() and plan.dtype is not torch.float64
        precision = torch.finfo(inputs["pg"].dtype).eps if rounded else 0.0
        if rounded or len(self.grid.segments):
            self._complete_plan(inputs, device, precision)

    def _complete_plan(self, inputs: Inputs, device: torch.device, precision: float) -> None:
        figures = figures_of(self.grid, device)
        shapes = {name: (*self._hours, len(self.grid.generators)) for name in ("pg", "commitment")}
        given = {name: as_double(name, inputs[name], device) for name in shapes if name in inputs}
        if "pg" not in given or not _fit_together(given, shapes["pg"]):
            if len(self.grid.segments):
                inputs["planned_fuel"] = figures.c1.new_zeros(self._hours)
            return  # the layer says what is wrong
        plan, on = given["pg"], units_on(self, given, device)
        if precision:  # a plan at a limit, rounded to float32, may lie just beyond it
            excess = (plan - plan.clamp(on * figures.pmin, on * figures.pmax)).detach()
            inputs["pg"] = plan = plan - torch.where(excess.abs() <= precision * plan.abs(), excess, 0.0)
        if len(self.grid.segments):
            inputs["planned_fuel"] = figures.piecewise_cost(plan, on).nan_to_num(0.0, 0.0, 0.0)


def _fit_together(tensors: dict[str, Tensor], shape: tuple[int, ...]) -> bool:
    batches = {len(tensor) for tensor in tensors.values() if tensor.shape != shape and tensor.ndim} - {1}
    return len(batches) < 2 and all(shape in (tensor.shape, tensor.shape[1:]) for tensor in tensors.values())
