"""A stage's `Solution`, with the state of the network."""

import torch
from torch import Tensor

from lapso_torch.grid import Grid
from lapso_torch.layers import Solution
from lapso_torch.layers.flat import Flat
from lapso_torch.operations.figures import figures_of
from lapso_torch.operations.pieces import BALANCE

Solved = Flat | dict[str, Tensor]  # a stage's variables and inputs by name


class GridSolution(Solution):
    def __init__(self, flat: Flat, dtype: torch.dtype, grid: Grid) -> None:
        super().__init__(flat, dtype)
        self._grid = grid

    @property
    def prices(self) -> Tensor:
        """The cost of one more MW of demand at each bus, (..., buses)."""
        prices = -self._dual(BALANCE)
        if "angle" not in self:  # one balance an island
            prices = prices[..., torch.as_tensor(self._grid.network.island, device=prices.device)]
        return self._cast(prices)

    @property
    def flows(self) -> Tensor:
        """The MW on each branch, from its from-bus to its to-bus, (..., branches)."""
        solved, flows = self._solved(), figures_of(self._grid, self._flat.primal.device).flows
        fed_in = solved["pg"] - solved["dump"] if "dump" in self else final_output(solved) - solved["store"]
        return self._cast(flows(fed_in, net_renewable(solved), solved["load"] - solved["shed"]))

    def _solved(self) -> Solved:
        return self._flat


def final_output(solved: Solved) -> Tensor:
    """The generators' output after redispatch."""
    return solved["pg"] + solved["up"] - solved["down"]


def net_renewable(solved: Solved) -> Tensor:
    return solved["renewable"] - solved["curtail"]
