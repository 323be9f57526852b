"""`Redispatch`: the second layer of the operating chain."""

from collections.abc import Collection
from typing import TypeVar

import torch
from torch import Tensor

from lapso_torch.layers.inputs import Inputs, as_double
from lapso_torch.operations.component import Formulation, JointRedispatch
from lapso_torch.operations.stage import Stage
from lapso_torch.solvers.select import CompiledProblem

_Kind = TypeVar("_Kind", bound=Formulation)


class Redispatch(Stage):
    """The cheapest way to adjust a plan to what happened (RD). Its objective is the added cost.

    The arguments are those of `Dispatch`. Unless a component couples the hours, each is solved by itself, and
    `.problem` is one hour's.

    Inputs: `renewable` (the actual output), `load`, and the plan's `pg` and other decisions that pass on; and
    optionally `commitment`, `availability` and `fuel_price`. The solution has `up`, `down`, `store`, `shed`,
    `curtail` and the components' variables, and `.prices` and `.flows`.
    """

    _hint = (
        "pg must lie within the committed units' limits, and renewable output and load must not be negative."
    )

    def _formulate(self, given: Collection[str]) -> Formulation:
        return self._stated_in(Formulation, given)

    def _formulate_jointly(self, given: Collection[str]) -> JointRedispatch:
        return self._stated_in(JointRedispatch, given)

    def _stated_in(self, kind: type[_Kind], given: Collection[str]) -> _Kind:
        components = self._all_components()
        hours = self._hours if any(part.couples_hours for part in components) else ()
        return kind(self.grid, hours, given).state(components, redispatch=True)

    def _prepare(self, inputs: Inputs, device: torch.device) -> tuple[CompiledProblem, Inputs]:
        compiled, inputs = super()._prepare(inputs, device)
        plan = inputs.get("pg")
        if isinstance(plan, Tensor) and plan.is_floating_point() and plan.dtype is not torch.float64:
            on = as_double("commitment", inputs.get("commitment", self.commitment), device)
            inputs["pg"] = self._within_limits(plan, on)
        return compiled, inputs

    def _within_limits(self, rounded: Tensor, on: Tensor) -> Tensor:
        """A plan at a limit, rounded to float32, may lie just beyond it."""
        units, plan = self.grid.generators, rounded.to(on)
        try:
            nearest = plan.clamp(on * on.new_tensor(units.pmin), on * on.new_tensor(units.pmax))
        except RuntimeError:  # the layer says which shape is wrong
            return rounded
        if plan.shape[-1:] != nearest.shape[-1:] or plan.ndim <= len(self._hours):
            return rounded
        excess = (plan - nearest).detach()
        return plan - torch.where(excess.abs() <= torch.finfo(rounded.dtype).eps * plan.abs(), excess, 0.0)
