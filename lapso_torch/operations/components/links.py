"""Controllable links, such as HVDC lines, from the grid's table."""

import numpy as np

from lapso_torch.operations.component import Component, Formulation
from lapso_torch.operations.expressions import times


class Links(Component):
    """Links between buses. Each stage sets their flows afresh, so only those of redispatch are paid."""

    def dispatch(self, stage: Formulation) -> None:
        self._state(stage, paid=False)

    def redispatch(self, stage: Formulation) -> None:
        self._state(stage, paid=True)

    def _state(self, stage: Formulation, paid: bool) -> None:
        links = stage.grid.links
        lowest, highest = (np.where(links.in_service, end, 0) for end in (links.flow_min, links.flow_max))
        flow = stage.variable("link_flow", len(links), lowest, highest)
        fixed_loss = np.broadcast_to(links.fixed_loss * links.in_service, flow.shape)
        stage.inject(-flow, links.from_bus)
        stage.inject(times(links.efficiency, flow) - fixed_loss, links.to_bus)
        stage.cost("links", flow, links.c_flow, paid=paid)
