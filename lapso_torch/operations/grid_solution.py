"""A stage's `Solution`, with the state of the network."""

import torch
from torch import Tensor

from lapso_torch.layers import Solution
from lapso_torch.layers.raw_solution import RawSolution
from lapso_torch.operations.component import Formulation
from lapso_torch.operations.components.network import BALANCE


class GridSolution(Solution):
    """The solution of dispatch or redispatch, which also has nodal prices and branch flows."""

    def __init__(
        self, raw: RawSolution, dtype: torch.dtype, device: torch.device, formulation: Formulation
    ) -> None:
        super().__init__(raw, dtype, device)
        self._formulation = formulation

    @property
    def prices(self) -> Tensor:
        """The cost of one more MW of demand at each bus, (..., buses)."""
        prices = -self._dual(BALANCE)
        if "angle" not in self._raw:  # one balance an island
            prices = prices[..., torch.as_tensor(self._formulation.grid.network.island, device=prices.device)]
        return self._cast(prices)

    @property
    def flows(self) -> Tensor:
        """The MW on each branch, from its from-bus to its to-bus, (..., branches)."""
        transfers = self._formulation.transfers(self._raw, self._raw.primal.device)
        if "angle" in self._raw:
            return self._cast(transfers)
        network, tensor = self._formulation.grid.network, transfers.new_tensor
        injection = transfers + tensor(network.fixed_injection)
        return self._cast(injection @ tensor(network.ptdf).T + tensor(network.flow_shift))
