"""What unit commitment is given: a day's output and load, and the state before it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from lapso_torch.errors import InputError
from lapso_torch.exact.ranges import as_array
from lapso_torch.grid import Grid
from lapso_torch.grid.tables import Floats
from lapso_torch.operations.commitment.switching import History
from lapso_torch.operations.component import Formulation, Input, Limits
from lapso_torch.operations.expressions import Expression

PARAMETER = object()  # in place of an input's value: state it as a parameter of its own name


@dataclass(frozen=True, eq=False)
class InitialState:
    """The hour before the first. Each field has an entry for each generator.

    Attributes:
        on: 0 or 1.
        output: MW, from which the first hour's ramps count. Without it the first hour is free.
        hours: how long each unit has been on, or off. Without it, longer than any minimum or cooling time.
    """

    on: ArrayLike
    output: ArrayLike | None = None
    hours: ArrayLike | None = None


class DayFormulation(Formulation):
    """Dispatch over a day whose inputs are given: as numbers, as cvxpy expressions, or as `PARAMETER`."""

    def __init__(self, grid: Grid, hours: int, values: Mapping[str, Any]) -> None:
        super().__init__(grid, (hours,), values)
        self._values = values

    def _new_input(self, declared: Input) -> Expression:
        name, shape = declared.name, self._full_shape(declared.shape, declared.hourly)
        values = self._values.get(name)
        if values is PARAMETER:
            return super()._new_input(declared)
        if values is None and declared.default is None:
            raise InputError(
                f"Missing input: {name} of shape {shape}. Pass it to unit commitment by its name."
            )
        values = np.broadcast_to(declared.default, shape) if values is None else values  # type: ignore[arg-type]
        if not isinstance(values, cp.Expression):
            values = as_array(name, values)
            if declared.optional and values.shape == declared.shape:
                values = np.broadcast_to(values, shape)
        if values.shape != shape:
            raise InputError(f"{name} must have shape {shape}; got {values.shape}.")
        if isinstance(values, cp.Expression):
            return values
        check_range(name, values, declared.bounds)
        return cp.Constant(np.array(values)) if values.size else values


def checked_day(grid: Grid, renewable: Any, load: Any) -> tuple[Any, Any]:
    load = _checked_hours("load", load, None, len(grid.loads))
    renewable = np.zeros((load.shape[0], 0)) if renewable is None else renewable
    return _checked_hours("renewable", renewable, load.shape[0], len(grid.renewables)), load


def _checked_hours(name: str, values: Any, hours: int | None, width: int) -> Any:
    values = values if isinstance(values, cp.Expression) else as_array(name, values).copy()
    if values.ndim != 2 or values.shape != (hours or max(values.shape[0], 1), width):
        raise InputError(f"{name} must have shape ({hours or 'hours'}, {width}); got {values.shape}.")
    if isinstance(values, np.ndarray):
        for hour, column in np.argwhere(~(np.isfinite(values) & (values >= 0)))[:1]:
            raise InputError(
                f"{name}[{hour}, {column}] is {values[hour, column]}. Give finite MW, 0 or more."
            )
    return values


def check_range(name: str, values: Floats, bounds: Limits | None) -> None:
    low, high = (np.broadcast_to(end, values.shape) for end in bounds or (-np.inf, np.inf))
    for entry in map(tuple, np.argwhere(~(np.isfinite(values) & (values >= low) & (values <= high)))):
        raise InputError(
            f"{name}{list(map(int, entry))} is {values[entry]:g}. It must be finite, and lie from "
            f"{low[entry]:g} to {high[entry]:g}."
        )


def checked_state(grid: Grid, state: InitialState | None) -> History:
    units = grid.generators
    state = state or InitialState(units.in_service)
    given = {name: as_array(f"initial.{name}", x).copy() for name, x in vars(state).items() if x is not None}
    for name, values in given.items():
        if values.shape != (len(units),) or np.isnan(values).any():
            raise InputError(f"initial.{name} must hold a number for each of {len(units)} generators.")
    if not np.isin(given["on"], (0, 1)).all():
        raise InputError("initial.on must hold only 0 and 1.")
    on, output = given["on"] * units.in_service, given.get("output")
    if output is not None:
        for unit in np.flatnonzero((output < on * units.pmin - 1e-6) | (output > on * units.pmax + 1e-6))[:1]:
            raise InputError(
                f"initial.output[{unit}] is {output[unit]:g} MW. With initial.on = {on[unit]:g} it must lie "
                f"from {on[unit] * units.pmin[unit]:g} to {on[unit] * units.pmax[unit]:g}."
            )
        output = output.clip(on * units.pmin, on * units.pmax)
    return History(on, output, given.get("hours", np.full(len(units), np.inf)))
