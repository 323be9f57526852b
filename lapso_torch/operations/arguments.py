"""The checks of what callers give: a stage's settings, and a call's forecast, actuals and reduction."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.grid import Grid

_REDUCTIONS = ("mean", "sum", "none")


class Actuals(NamedTuple):
    """What happened, in MW. With a horizon, each tensor has an axis of hours after the batch axis.

    Attributes:
        renewable: each plant's available output, (batch, plants).
        load: each load's demand, (batch, loads).
    """

    renewable: Tensor
    load: Tensor


def checked_grid(grid: Any) -> Grid:
    """Return `grid`, or raise `InputError` if it is no `Grid`."""
    if not isinstance(grid, Grid):
        raise InputError(f"Expected a Grid, got {type(grid).__name__}. Make one with load_grid(...).")
    return grid


def checked_flag(name: str, value: Any) -> bool:
    """Return `value` as a bool, and refuse anything else that Python would take for one, such as "false"."""
    if not (isinstance(value, int | np.integer | np.bool_) and value in (0, 1)):
        raise InputError(f"{name} must be True or False; got {value!r}. Pass other options by name.")
    return bool(value)


def checked_prices(what: str, prices: ArrayLike) -> np.ndarray:
    """Return a copy of one price or of a list of them. They must be finite and not negative."""
    if isinstance(prices, Tensor) and prices.requires_grad:
        raise InputError(f"{what} is a constant, so it gets no gradient. Detach it, or state it as an input.")
    try:
        values = np.array(prices.cpu().tolist() if isinstance(prices, Tensor) else prices, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a number or a list of numbers; got {prices!r}.") from None
    for position in np.flatnonzero(~((values >= 0) & np.isfinite(values))):
        where = f" at position {position}" if values.ndim else ""
        raise InputError(f"{what} is {values.flat[position]:g}{where}. It must be finite and not negative.")
    return values


def one_each(what: str, values: np.ndarray, count: int, noun: str) -> np.ndarray:
    """Return `values` if they are one number or `count` numbers, and otherwise raise `InputError`."""
    if values.shape not in ((), (count,)):
        raise InputError(
            f"{what} has shape {values.shape}. Give one number, or one for each {noun}: {count}."
        )
    return values


def by_name(values: Any, name: str) -> dict[str, Any]:
    """Return the fields of a named tuple or a dict. Anything else is taken as the input `name`."""
    if isinstance(values, Tensor):
        return {name: values}
    if type(values) is Actuals and values.renewable is not None and values.load is not None:
        return {"renewable": values.renewable, "load": values.load}
    fields = values._asdict() if hasattr(values, "_asdict") else values
    if isinstance(fields, tuple | list) and any(isinstance(part, Tensor) and part.ndim for part in fields):
        raise InputError(
            "A plain tuple does not say which tensor is which. Pass Actuals(renewable, load) or a dict."
        )
    if not isinstance(fields, Mapping):
        return {name: values}
    return {key: value for key, value in fields.items() if value is not None}


def checked_reduction(reduction: str) -> str:
    """Return `reduction`, or raise `InputError` if it is unknown."""
    if reduction not in _REDUCTIONS:
        raise InputError(unknown_name("reduction", reduction, _REDUCTIONS))
    return reduction


def reduced(cost: Tensor, reduction: str, masked: bool = True) -> Tensor:
    """Reduce the samples' costs to their mean or their sum, or leave them as they are.

    Masked samples cost NaN and are left out. If all are, the mean is NaN and its gradients are 0.
    """
    if checked_reduction(reduction) == "none":
        return cost
    if not masked:
        return cost.mean() if reduction == "mean" else cost.sum()
    if reduction == "sum":
        return cost.nansum()
    count = (~cost.isnan()).sum()
    return (cost.nansum() / count.clamp(min=1)).masked_fill(count == 0, torch.nan)
