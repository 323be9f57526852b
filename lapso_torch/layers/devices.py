"""Moving a call's inputs from an accelerator to the CPU, and its results back, in as few copies as possible.

Each copy from a device waits for all the work that is queued there, so their number matters more than their
size.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from lapso_torch.modes import in_forward_mode, in_torch_func

CPU = torch.device("cpu")


def to_cpu(*groups: Mapping[Any, Any]) -> list[dict[Any, Any]]:
    """The same mappings with every tensor on the CPU, in its own dtype.

    All floating-point tensors on one device are joined for a single copy, and so are their gradients.
    """
    moved = [dict(group) for group in groups]
    joined: dict[torch.device, list[tuple[dict[Any, Any], Any]]] = {}
    for group in moved:
        for key, value in group.items():
            if not isinstance(value, Tensor) or value.is_cpu:
                continue
            if value.is_floating_point() and value.layout is torch.strided:
                joined.setdefault(value.device, []).append((group, key))
            else:
                group[key] = value.cpu()
    transformed = in_torch_func() or in_forward_mode()
    for places in joined.values():
        values = [group[key] for group, key in places]
        # The joined dtype holds each of the others exactly, so casting back loses nothing.
        parts = torch.cat([value.reshape(-1) for value in values]).cpu().split([v.numel() for v in values])
        for (group, key), value, part in zip(places, values, parts, strict=True):
            own = part if value.requires_grad or transformed else part.detach()
            group[key] = own.view(value.shape).to(value.dtype)
    return moved


def delivered(value: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`value` as the caller gets it. It is cast before it is moved, since the device may lack float64."""
    if value.dtype is not dtype:
        value = value.to(dtype)
    return value if value.device == device else value.to(device)
