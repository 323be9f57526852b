"""The DC power flow with its line ratings, hard or soft."""

import numpy as np
from numpy.typing import ArrayLike

from lapso_torch.operations.arguments import checked_prices, one_each
from lapso_torch.operations.component import Component, Formulation
from lapso_torch.operations.expressions import at_least, at_most, selection

BALANCE = "balance"  # the label of the constraint whose duals are prices


class Network(Component):
    """The DC power flow, in bus angles. Where nothing depends on a flow, each island only has to balance."""

    def __init__(self, line_limits: bool) -> None:
        self._line_limits = line_limits

    def dispatch(self, stage: Formulation) -> None:
        network, (lowest, highest) = stage.grid.network, hard_flow_limits(stage)
        limited = self._line_limits and np.isfinite([lowest, highest]).any()
        demand = np.broadcast_to(-network.fixed_injection, stage.injection.shape)
        # Supply stands on the left and demand on the right, so a kink is priced for one more MW of demand.
        if not (limited or "angle" in stage):
            islands = selection(network.island, len(network.references))
            stage.require((stage.injection @ islands == demand @ islands).set_label(BALANCE))
            return
        flows, angle = stage.flows, stage["angle"]
        stage.require((stage.injection - angle @ network.bbus.T == demand).set_label(BALANCE))
        stage.require(angle[..., network.references] == 0)
        if limited:
            stage.require(*at_least(flows, lowest), *at_most(flows, highest))

    redispatch = dispatch


class Overload(Component):
    """Soft ratings: a branch may exceed its rating at a price. Limits on angle differences stay hard.

    Both stages get the variable `overload`, in MW for each branch. Redispatch pays for its own.

    Args:
        price: the cost of a MW of overload for an hour: a number, or one for each branch.

    Raises:
        InputError: if a price is negative or not finite.

    Examples:
        >>> import torch
        >>> import lapso_torch as lt
        >>> dispatch = lt.Dispatch(lt.load_grid("ieee14"), components=[lt.Overload(price=500)])
        >>> dispatch(renewable=torch.zeros(4))["overload"].shape
        torch.Size([20])
    """

    def __init__(self, price: ArrayLike) -> None:
        self.price = checked_prices("Overload's price", price)

    def dispatch(self, stage: Formulation) -> None:
        """State the soft ratings. The plan does not pay for its overload.

        Args:
            stage: the problem of dispatch so far.
        """
        self._state(stage, paid=False)

    def redispatch(self, stage: Formulation) -> None:
        """State the soft ratings, and pay for any overload.

        Args:
            stage: the problem of redispatch so far.
        """
        self._state(stage, paid=True)

    def _state(self, stage: Formulation, paid: bool) -> None:
        rating = stage.grid.network.rating
        overload = stage.variable("overload", len(rating), 0, np.where(np.isfinite(rating), np.inf, 0))
        stage.require(*at_least(stage.flows + overload, -rating), *at_most(stage.flows - overload, rating))
        stage.cost(
            "overload", overload, one_each("Overload's price", self.price, len(rating), "branch"), paid=paid
        )


def hard_flow_limits(stage: Formulation) -> tuple[np.ndarray, np.ndarray]:
    """The MW that each branch's flow lies between whatever the cost, before any outage."""
    network = stage.grid.network
    if any(isinstance(part, Overload) for part in stage.components):
        return network.angle_flow_limits
    return network.flow_min, network.flow_max
