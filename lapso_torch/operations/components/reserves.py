"""Operating reserves: capacity that dispatch holds, and that is all that redispatch may use."""

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from lapso_torch.errors import InputError
from lapso_torch.grid import Grid
from lapso_torch.operations.arguments import checked_prices, one_each
from lapso_torch.operations.component import Component, Formulation
from lapso_torch.operations.components.generators import output_limits, ramp_limits
from lapso_torch.operations.components.series import load_input
from lapso_torch.operations.expressions import Expression, selection


class Reserves(Component):
    """Upward and downward reserve by zone. Redispatch moves each unit by at most what it holds.

    Dispatch takes the requirements `reserve_up` and `reserve_down`, (..., zones) in MW, which a forecaster
    can set. Its solution has `held_up` and `held_down` for each generator, and `short_up` and `short_down`
    for each zone. In unit commitment, a unit's reserve must also be deliverable within its ramps.

    Args:
        zones: a label for each bus, such as `grid.buses.area`. The requirements' columns are the distinct
            labels in sorted order. By default there is one zone.
        price_up: what is paid for a MW that is held for an hour: a number, or one for each generator.
        price_down: likewise.
        shortfall: the plan's penalty for a MW of requirement that is not met: a number, or one for each zone.
            It is not paid.
        load_share: `(up, down)`, to require these shares of each zone's load in place of the two inputs.

    Raises:
        InputError: for a negative price; and when a stage is made, for a zone with no generator.

    Examples:
        >>> import torch
        >>> import lapso_torch as lt
        >>> grid, reserves = lt.load_grid("ieee14"), lt.Reserves(price_up=0.5, price_down=0.5, shortfall=50)
        >>> dispatch, load = lt.Dispatch(grid, components=[reserves]), 0.5 * grid.loads.demand
        >>> plan = dispatch(renewable=torch.zeros(4), load=load, reserve_up=[8.0], reserve_down=[0.0])
        >>> round(plan["held_up"].sum().item(), 3)
        8.0
    """

    def __init__(
        self,
        zones: ArrayLike | None = None,
        *,
        price_up: ArrayLike,
        price_down: ArrayLike,
        shortfall: ArrayLike,
        load_share: tuple[float, float] | None = None,
    ) -> None:
        self.zones = None if zones is None else np.array(zones)
        self.price_up = checked_prices("The reserve price_up", price_up)
        self.price_down = checked_prices("The reserve price_down", price_down)
        self.shortfall = checked_prices("The reserve shortfall price", shortfall)
        self.load_share = None if load_share is None else checked_prices("load_share", load_share)
        if self.load_share is not None and (self.load_share.shape != (2,) or self.load_share.max() > 1):
            raise InputError(f"load_share is (up, down), each from 0 to 1 (0.1 is 10%); got {load_share}.")

    def zone_of_bus(self, grid: Grid) -> np.ndarray:
        """Find each bus's zone.

        Args:
            grid: the grid.

        Returns:
            Each bus's column in the requirements, (buses,).

        Raises:
            InputError: if there is not one label for each bus, or a zone has no generator in service.
        """
        if self.zones is None:
            return np.zeros(len(grid.buses), dtype=int)
        if self.zones.shape != (len(grid.buses),) or self.zones.dtype.kind not in "biufU":
            raise InputError(
                f"zones needs a number or a name for each of the {len(grid.buses)} buses; got "
                f"{self.zones.dtype} values of shape {self.zones.shape}."
            )
        labels, zone = np.unique(self.zones, return_inverse=True)
        for empty in np.setdiff1d(zone, zone[grid.generators.bus[grid.generators.in_service]]):
            raise InputError(
                f"The reserve zone {labels[empty].item()!r} has no generator in service. "
                "Join it to another zone."
            )
        return zone

    def dispatch(self, stage: Formulation) -> None:
        """Hold reserve against the requirements, and pay for it.

        Args:
            stage: the problem of dispatch so far.
        """
        units, zone = stage.grid.generators, self.zone_of_bus(stage.grid)
        count = zone.max() + 1
        shortfall = one_each("The reserve shortfall price", self.shortfall, count, "zone")
        for way, reach, price in (
            ("up", units.up_max, self.price_up),
            ("down", units.down_max, self.price_down),
        ):
            required = self._requirement(stage, way, zone)
            held = stage.variable(f"held_{way}", len(units), 0, reach, passes_on=True)
            short = stage.variable(f"short_{way}", count, 0)
            stage.require(
                (held @ selection(zone[units.bus], count) + short >= required).set_label(f"reserve_{way}")
            )
            stage.cost(
                f"reserve_{way}", held, one_each(f"The reserve price_{way}", price, len(units), "generator")
            )
            stage.cost(f"short_{way}", short, shortfall, paid=False)
        highest, lowest = stage["pg"] + stage["held_up"], stage["pg"] - stage["held_down"]
        floors, ceilings = output_limits(stage)
        stage.require(*(highest <= ceiling for ceiling in ceilings), *(lowest >= floor for floor in floors))
        if isinstance(stage.on, cp.Variable):
            stage.require(*ramp_limits(stage, highest, lowest))

    def redispatch(self, stage: Formulation) -> None:
        """Limit each unit's moves to the reserve that it holds.

        Args:
            stage: the problem of redispatch so far.
        """
        for way in ("up", "down"):
            stage.require(stage[way] <= stage.planned(f"held_{way}", len(stage.grid.generators)))

    def _requirement(self, stage: Formulation, way: str, zone: np.ndarray) -> Expression:
        count, loads = zone.max() + 1, stage.grid.loads
        if self.load_share is None:
            return stage.input(f"reserve_{way}", count, clamp=(0, np.inf))
        share = self.load_share[("up", "down").index(way)]
        return share * (load_input(stage) @ selection(zone[loads.bus], count)) if len(loads) else 0.0
