"""`Dispatch`: the first layer of the operating chain."""

from collections.abc import Collection

from lapso_torch.operations.component import Formulation
from lapso_torch.operations.stage import Stage


class Dispatch(Stage):
    """Day-ahead economic dispatch (DP): the cheapest plan for a forecast, under a DC power flow.

    A call takes these inputs by name, each shaped (n,) or with a horizon (hours, n), after an optional batch
    axis. Components may add others.

    - `renewable`: the forecast for each plant, in MW. A grid without plants needs none.
    - `load`: the demand in MW at each bus that has some, in bus order; by default the grid's own.
    - `commitment`: optional, between 0 and 1, in place of the fixed one.
    - `availability`: optional, the share of each generator's pmax that it can give.
    - `fuel_price`: optional, each generator's cost per MWh in place of its `c1`.
    - `initial`: optional, (generators,): the MW in the hour before, from which ramps then count.

    The solution has `pg`, `dump`, `shed`, `curtail` and the components' variables, in MW. Its `.prices` are
    the nodal prices, and its `.flows` the MW on each branch.

    Args:
        grid: from `load_grid`.
        commitment: 0 or 1 for each generator, or for each hour and generator. All are on by default.
        line_limits: whether line ratings hold. Without them, each island only has to balance.
        horizon: the number of hours that are planned together, linked by ramp limits.
        components: further parts of the model, such as `Reserves`. The grid's storage and links need none.
        backend: as for `ProblemLayer`.
        on_failure: as for `ProblemLayer`.
        smoothing: as for `ProblemLayer`.

    Raises:
        InputError: if an argument does not fit the grid.

    Examples:
        >>> import torch
        >>> import lapso_torch as lt
        >>> grid = lt.load_grid("ieee14")
        >>> load = torch.tensor(grid.loads.demand) * torch.tensor([[0.4], [0.5]])
        >>> plan = lt.Dispatch(grid)(renewable=torch.zeros(4), load=load)
        >>> plan["pg"].shape, plan.prices.shape
        (torch.Size([2, 5]), torch.Size([2, 14]))
        >>> torch.allclose(plan["pg"].sum(1), load.sum(1))
        True
    """

    _hint = (
        "Negative output or load is infeasible, as are fixed injections or consuming units that the grid "
        "cannot serve, and a commitment or initial outputs that the ramp limits cannot follow."
    )

    def _formulate(self, given: Collection[str]) -> Formulation:
        return Formulation(self.grid, self._hour_axis, given).state(self._all_components())
