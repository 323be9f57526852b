"""The arguments of a chain's call: the forecast, the actuals and the reduction."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lapso_torch.errors import InputError, unknown_name

_REDUCTIONS = ("mean", "sum", "none")


class Actuals(NamedTuple):
    """What happened, in MW: (batch, plants) and (batch, loads), or with a horizon (batch, hours, n)."""

    renewable: Tensor
    load: Tensor


def by_name(values: Any, name: str) -> dict[str, Any]:
    """The fields of a named tuple or a dict. Anything else is the input `name`."""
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
    if reduction not in _REDUCTIONS:
        raise InputError(unknown_name("reduction", reduction, _REDUCTIONS))
    return reduction


def reduced(cost: Tensor, reduction: str, masked: bool = True) -> Tensor:
    """Masked samples cost NaN and are left out. If all are, the mean is NaN and its gradients are 0."""
    if checked_reduction(reduction) == "none":
        return cost
    if not masked:
        return cost.mean() if reduction == "mean" else cost.sum()
    if reduction == "sum":
        return cost.nansum()
    count = (~cost.isnan()).sum()
    return (cost.nansum() / count.clamp(min=1)).masked_fill(count == 0, torch.nan)
