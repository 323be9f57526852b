"""Loads and renewable plants: the equipment that follows a time series."""

import numpy as np

from lapso_torch.grid import Grid
from lapso_torch.operations.component import Component, Formulation
from lapso_torch.operations.expressions import Expression

_LAST_RESORT_MARKUP = 10


def forecast_limits(grid: Grid) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """What a forecast is clamped to: output within [0, capacity], and load not negative."""
    highest = {"renewable": grid.renewables.capacity, "load": np.full(len(grid.loads), np.inf)}
    return {name: (np.zeros(len(end)), end) for name, end in highest.items()}


def last_resort_price(grid: Grid) -> float:
    """The cost per MWh of a slack that only keeps a problem feasible: well above shedding and curtailment."""
    others = np.concatenate([grid.loads.c_shed, grid.renewables.c_curtail])
    return _LAST_RESORT_MARKUP * (others if len(others) else grid.buses.c_shed).max()


def load_input(stage: Formulation) -> Expression:
    """State the input `load`, which several components share."""
    loads = stage.grid.loads
    return stage.input("load", len(loads), default=loads.demand, clamp=forecast_limits(stage.grid)["load"])


class Loads(Component):
    """Demand, which can be shed. What the plan sheds is never carried out, so only redispatch pays."""

    def dispatch(self, stage: Formulation) -> None:
        self._state(stage, paid=False)

    def redispatch(self, stage: Formulation) -> None:
        self._state(stage, paid=True)

    def _state(self, stage: Formulation, paid: bool) -> None:
        loads = stage.grid.loads
        load = load_input(stage)
        shed = stage.variable("shed", len(loads), 0, load)
        stage.inject(shed - load, loads.bus)
        stage.cost("shed", shed, loads.c_shed, paid=paid)


class Renewables(Component):
    """Solar and wind output, which can be curtailed. As with shedding, only redispatch pays."""

    def dispatch(self, stage: Formulation) -> None:
        self._state(stage, paid=False)

    def redispatch(self, stage: Formulation) -> None:
        self._state(stage, paid=True)

    def _state(self, stage: Formulation, paid: bool) -> None:
        plants, limits = stage.grid.renewables, forecast_limits(stage.grid)["renewable"]
        available = stage.input("renewable", len(plants), default=None if len(plants) else [], clamp=limits)
        curtail = stage.variable("curtail", len(plants), 0, available)
        stage.define("net_renewable", available - curtail)
        stage.inject(stage["net_renewable"], plants.bus)
        stage.cost("curtail", curtail, plants.c_curtail, paid=paid)
        if plants.c1.any():
            stage.cost("renewable_output", stage["net_renewable"], plants.c1, paid=paid)
