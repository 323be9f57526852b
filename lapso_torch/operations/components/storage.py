"""Storage units, from the grid's table."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from lapso_torch.errors import InputError
from lapso_torch.operations.arguments import checked_flag
from lapso_torch.operations.component import Component, Formulation
from lapso_torch.operations.components.series import last_resort_price
from lapso_torch.operations.expressions import Expression, selection, times


class Storage(Component):
    """How the units of `grid.storage` are operated. A grid that has some gets `Storage()` by default.

    The plan has `charge`, `discharge` and `spill` in MW, and `level`, the MWh at the end of each hour. It
    takes the inputs `inflow`, (..., units) in MW, and `initial_level`, in MWh with no axis of hours.
    Both default to the table.

    Args:
        reoptimize: False makes redispatch keep the plan's schedule, wherever the grid can serve it.
            True lets it choose a new one from the same starting level, over the whole horizon. It then knows
            the later hours' outcomes, so its cost is lower than an operator could reach.

    Raises:
        InputError: when a stage is made on a grid that has no storage.

    Examples:
        >>> import torch
        >>> import lapso_torch as lt
        >>> grid = lt.load_grid("ieee14").add_storage(bus=3, capacity=80, charge_max=20)
        >>> dispatch = lt.Dispatch(grid, horizon=6, components=[lt.Storage(reoptimize=True)])
        >>> dispatch(renewable=torch.zeros(6, 4))["level"].shape
        torch.Size([6, 1])
    """

    def __init__(self, reoptimize: bool = False) -> None:
        self.couples_hours = self.reoptimize = checked_flag("reoptimize", reoptimize)

    def dispatch(self, stage: Formulation) -> None:
        """Schedule the units, with their energy balance from hour to hour.

        Args:
            stage: the problem of dispatch so far.
        """
        units = stage.grid.storage
        if not len(units):
            raise InputError(
                f"{stage.grid.name} has no storage to operate. Add some with grid.add_storage(...)."
            )
        level = self._operate(stage, keeps_schedule=not self.reoptimize, paid=not self.reoptimize)
        given = stage.input(
            "initial_level", len(units), default=units.initial_level, bounds=(0, units.capacity), hourly=False
        )
        start = times(units.cyclic, _last(stage, level)) + times(~units.cyclic & units.in_service, given)
        self._balance(stage, start)
        if self.reoptimize:
            stage.require(stage.variable("start_level", len(units), hourly=False, passes_on=True) == start)

    def redispatch(self, stage: Formulation) -> None:
        """Carry out the schedule as far as the grid allows, or with `reoptimize` choose a new one.

        Args:
            stage: the problem of redispatch so far.
        """
        units = stage.grid.storage
        if not self.reoptimize:
            for name, sign in (("charge", -1), ("discharge", 1)):
                scheduled = stage.planned(name, len(units))
                # A unit behind a full line cannot charge from a plant whose output failed to come.
                missed = stage.variable(f"missed_{name}", len(units), 0, scheduled)
                stage.inject(sign * (scheduled - missed), units.bus)
                stage.cost("missed_storage", missed, last_resort_price(stage.grid))
            return
        level = self._operate(stage, keeps_schedule=False, paid=True)
        start = stage.planned("start_level", len(units), hourly=False)
        self._balance(stage, start)
        if units.cyclic.any():
            stage.require(
                selection(np.flatnonzero(units.cyclic), len(units)) @ (_last(stage, level) - start) == 0
            )

    def _operate(self, stage: Formulation, keeps_schedule: bool, paid: bool) -> cp.Variable:
        """State the powers, their injection and their cost. Returns the level."""
        units, count = stage.grid.storage, len(stage.grid.storage)
        charge, discharge = (
            stage.variable(name, count, 0, np.where(units.in_service, most, 0), passes_on=keeps_schedule)
            for name, most in (("charge", units.charge_max), ("discharge", units.discharge_max))
        )
        stage.inject(discharge - charge, units.bus)
        stage.cost("cycling", discharge, units.c_cycle, paid=paid)
        return stage.variable(
            "level", count, units.level_min * units.in_service, units.capacity * units.in_service
        )

    def _balance(self, stage: Formulation, start: Expression) -> None:
        """Each hour's level follows from the one before, and the first from `start`."""
        units, level = stage.grid.storage, stage["level"]
        inflow = times(
            units.in_service, stage.input("inflow", len(units), default=units.inflow, bounds=(0, np.inf))
        )
        spill = stage.variable("spill", len(units), 0, inflow)
        before = start
        if stage.hours:
            (hours,) = stage.hours
            first = np.eye(hours, 1) @ cp.reshape(start, (1, len(units)), order="C")
            before = sp.csr_array(np.eye(hours, k=-1)) @ level + first
        stored = times(units.charge_efficiency, stage["charge"]) - times(
            1 / units.discharge_efficiency, stage["discharge"]
        )
        stage.require(
            (level == times(1 - units.standing_loss, before) + stored + inflow - spill).set_label("level")
        )


def _last(stage: Formulation, level: cp.Variable) -> cp.Expression:
    return level[-1] if stage.hours else level
