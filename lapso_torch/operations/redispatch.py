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
    """Real-time redispatch (RD): the cheapest way to adjust a plan to what happened.

    Its objective is the added cost. Unless a component couples the hours, each is solved by itself, and
    `.problem` is one hour's. With piecewise-linear costs that problem has one more parameter, `planned_fuel`,
    which the layer computes.

    A call takes `renewable` (the actual output), `load`, and the plan's `pg` and other decisions that pass
    on. It may also take `commitment`, `availability` and `fuel_price`. All are shaped as for `Dispatch`.

    The solution has `up`, `down`, `store`, `shed`, `curtail` and the components' variables, in MW, and also
    `.prices` and `.flows`.

    Args:
        grid: from `load_grid`.
        commitment: 0 or 1 for each generator, or for each hour and generator. All are on by default.
        line_limits: whether line ratings hold. Without them, each island only has to balance.
        horizon: the number of hours in a sample.
        components: further parts of the model, such as `Reserves`. The grid's storage and links need none.
        backend: as for `ProblemLayer`.
        on_failure: as for `ProblemLayer`.
        smoothing: as for `ProblemLayer`.

    Raises:
        InputError: if an argument does not fit the grid.

    Examples:
        Each of four plants gives 1 MW less than was planned for.

        >>> import torch
        >>> import lapso_torch as lt
        >>> grid = lt.load_grid("ieee14")
        >>> load = 0.5 * torch.tensor(grid.loads.demand)
        >>> plan = lt.Dispatch(grid)(renewable=torch.ones(4), load=load)
        >>> outcome = lt.Redispatch(grid)(renewable=torch.zeros(4), load=load, pg=plan["pg"])
        >>> round((outcome["up"] - outcome["down"]).sum().item(), 6)
        4.0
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
        hours = self._hour_axis if any(part.couples_hours for part in components) else ()
        return kind(self.grid, hours, given).state(components, redispatch=True)

    def _prepare(self, inputs: Inputs, device: torch.device) -> tuple[CompiledProblem, Inputs]:
        compiled, inputs = super()._prepare(inputs, device)
        plan = inputs.get("pg")
        if isinstance(plan, Tensor) and plan.is_floating_point() and plan.dtype is not torch.float64:
            on = as_double("commitment", inputs.get("commitment", self.commitment), device)
            inputs["pg"] = self._within_limits(plan, on)
        return compiled, inputs

    def _within_limits(self, rounded: Tensor, on: Tensor) -> Tensor:
        """Move a plan back onto a limit that it passes only by its rounding to a shorter dtype."""
        units, plan = self.grid.generators, rounded.to(on)
        try:
            nearest = plan.clamp(on * on.new_tensor(units.pmin), on * on.new_tensor(units.pmax))
        except RuntimeError:  # the layer says which shape is wrong
            return rounded
        if plan.shape[-1:] != nearest.shape[-1:] or plan.ndim <= len(self._hour_axis):
            return rounded
        excess = (plan - nearest).detach()
        return plan - torch.where(excess.abs() <= torch.finfo(rounded.dtype).eps * plan.abs(), excess, 0.0)
