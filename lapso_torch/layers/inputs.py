"""From named inputs, batched or not, to one flat float64 row a sample."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.program.form import Signature
from lapso_torch.solvers.tensors import widest_float

Inputs = dict[str, Any]

_CPU = torch.device("cpu")
# Four roundings for float32, in which inputs are computed. One for the types that only store them.
_PRECISION = {"float32": 4 * 2.0**-24, "float16": 2.0**-11, "bfloat16": 2.0**-8}


def result_type(values: Iterable[Any]) -> tuple[torch.dtype, torch.device]:
    """The dtype and the device of a call's results.

    The dtype is the one that the floating-point tensors promote to, or float64 if there is none. On a device
    without float64, float32 takes its place. An accelerator takes precedence over the CPU.
    """
    dtype, device = None, None
    for value in values:
        if isinstance(value, Tensor):
            if value.dtype is not dtype and value.is_floating_point():
                dtype = value.dtype if dtype is None else torch.promote_types(dtype, value.dtype)
            if device is None or (device == _CPU and value.device != _CPU):
                device = value.device
    device = device or _CPU
    return widest_float(device) if dtype in (None, torch.float64) else dtype, device


def as_double(name: str, value: Any, device: torch.device) -> Tensor:
    """The input `name` as a dense float64 tensor on `device`."""
    if not isinstance(value, Tensor):
        try:
            numbers = np.asanyarray(value).astype(float, casting="same_kind")
            return torch.tensor(np.ma.filled(numbers, np.nan), device=device)
        except (TypeError, ValueError, RuntimeError):
            raise InputError(
                f"{name} must be a tensor of real numbers; got {type(value).__name__}."
            ) from None
    if value.layout is not torch.strided:
        value = value.to_dense()
    if value.dtype is torch.float64 and value.device == device:
        return value
    if value.is_complex():
        raise InputError(f"{name} must be real; got {value.dtype}.")
    return value.to(device).to(torch.float64)  # in this order, as the value's own device may lack float64


def flatten(
    signature: Signature, inputs: Mapping[str, Any], periods: tuple[int, ...], device: torch.device
) -> tuple[Tensor, tuple[int, ...]]:
    """θ, (samples × periods, parameters), and the batch shape: () or (samples,). θ is always a copy."""
    if inputs.keys() != signature.parameters.keys():
        _refuse_names(signature, inputs)
    batch: tuple[int, ...] = ()
    parts, sizes = [], {}
    for name, block in signature.parameters.items():
        value = as_double(name, inputs[name], device)
        shape, wanted = value.shape, periods + block.shape
        if shape != wanted:
            if shape[1:] != wanted:
                batched = ", ".join(["batch", *map(str, wanted)])
                raise InputError(f"{name} has shape {tuple(shape)}. Expected {wanted} or ({batched}).")
            sizes[name] = shape[0]
            if not batch or batch == (1,):
                batch = (shape[0],)
            elif shape[0] not in (1, batch[0]):
                raise InputError(
                    f"The inputs' batch sizes differ: {sizes}. Each must be the same, 1 or absent."
                )
        parts.append(value)

    rows = (batch[0] if batch else 1) * (periods[0] if periods else 1)
    for k, block in enumerate(signature.parameters.values()):
        if parts[k].shape != (rows, block.size) or periods:
            parts[k] = parts[k].expand(batch + periods + block.shape).reshape(rows, block.size)
    return torch.cat(parts, 1) if parts else torch.zeros(rows, 0, dtype=torch.float64, device=device), batch


def precision_of(signature: Signature, dtypes: Mapping[str, Any]) -> np.ndarray:
    """For each entry of θ, the relative error that its input's torch or NumPy dtype may account for."""
    precision = np.zeros(len(signature.lowest))
    for name, block in signature.parameters.items():
        precision[block.span] = _PRECISION.get(str(dtypes[name]).removeprefix("torch."), 0.0)
    return precision


def _refuse_names(signature: Signature, inputs: Mapping[str, Any]) -> None:
    for name in inputs:
        if name not in signature.parameters:
            raise InputError(unknown_name("parameter", name, signature.parameters))
    missing = [
        f"{name} of shape {block.shape}" for name, block in signature.parameters.items() if name not in inputs
    ]
    raise InputError(f"Missing input: {', '.join(missing)}. Pass every parameter by its name.")
