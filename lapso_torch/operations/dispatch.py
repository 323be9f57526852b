"""`Dispatch`: the first layer of the operating chain."""

import cvxpy as cp
import torch

from lapso_torch.layers.inputs import Inputs, as_double
from lapso_torch.operations.figures import figures_of
from lapso_torch.operations.formulations import dispatch
from lapso_torch.operations.pieces import ramp_limits
from lapso_torch.operations.stage import Stage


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

    def _complete(self, inputs: Inputs, device: torch.device) -> None:
        super()._complete(inputs, device)
        if "initial" in inputs:
            initial = as_double("initial", inputs["initial"], device)
            if initial.shape[-1:] == (len(self.grid.generators),):  # otherwise the layer says what is wrong
                inputs["initially_on"] = ((initial != 0) | (figures_of(self.grid, device).pmin <= 0)).double()
            else:
                inputs["initially_on"] = figures_of(self.grid, device).in_service
