"""`Dispatch`: the first layer of the operating chain."""

from collections.abc import Collection

from lapso_torch.operations.component import Formulation
from lapso_torch.operations.stage import Stage


class Dispatch(Stage):
    """The cheapest plan for a forecast (DP).

    Args:
        grid: from `load_grid`.
        commitment: 0 or 1 for each generator, or for each hour and generator. All are on by default.
        line_limits: whether line ratings hold.
        horizon: hours planned together, linked by ramp limits.
        components: further parts of the model, such as `Reserves`. The grid's storage and links need none.
        backend, on_failure, smoothing: as for `ProblemLayer`.

    Inputs, shaped (n,) or with a horizon (hours, n), after an optional batch axis:
        renewable: the forecast for each plant, in MW. A grid without plants needs none.
        load: the demand of each load, in MW; by default the grid's own.
        commitment: optional, between 0 and 1, in place of the fixed one.
        availability: optional, the share of each generator's pmax that it can give.
        fuel_price: optional, each generator's cost per MWh in place of its `c1`.
        initial: optional, (generators,): the MW in the hour before, from which ramps then count.
        Any others that the components state.

    The solution has `pg`, `dump`, `shed`, `curtail` and the components' variables; also `.prices` and
    `.flows`.
    """

    _hint = (
        "Negative output or load is infeasible, as are fixed injections or consuming units that the grid "
        "cannot serve, and a commitment or initial outputs that the ramp limits cannot follow."
    )

    def _formulate(self, given: Collection[str]) -> Formulation:
        return Formulation(self.grid, self._hours, given).state(self._all_components())
