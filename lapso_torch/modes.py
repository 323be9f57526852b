"""Working under torch's modes: torch.compile, torch.func, forward mode, inference mode and module hooks.

The private interfaces of torch that tell these modes apart are used here.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch.autograd import forward_ad
from torch.nn.modules import module as torch_module

_Method = TypeVar("_Method", bound=Callable[..., Any])

in_torch_func = torch._C._are_functorch_transforms_active  # noqa: SLF001


def in_forward_mode() -> bool:
    """Whether tensors may carry tangents of `torch.autograd.forward_ad`."""
    return forward_ad._current_level >= 0  # noqa: SLF001


def is_vectorized(tensor: torch.Tensor | None) -> bool:
    """Whether `tensor` hides an axis of the older vmap, which `jacobian(vectorize=True)` still uses."""
    return tensor is not None and torch._C._functorch.is_legacy_batchedtensor(tensor)  # noqa: SLF001


def vectorized_level() -> int:
    """How deeply calls of that vmap are nested."""
    torch._C._vmapmode_increment_nesting()  # noqa: SLF001
    return torch._C._vmapmode_decrement_nesting()  # noqa: SLF001


def has_hooks(module: torch.nn.Module) -> bool:
    """Whether calling `module` runs a hook: one of its own, or one on all modules."""
    own, shared = module.__dict__, torch_module.__dict__
    return bool(
        own["_forward_hooks"]
        or own["_forward_pre_hooks"]
        or own["_backward_hooks"]
        or own["_backward_pre_hooks"]
        or shared["_global_forward_hooks"]
        or shared["_global_forward_pre_hooks"]
        or shared["_global_backward_hooks"]
        or shared["_global_backward_pre_hooks"]
    )


def run_eagerly(method: _Method) -> _Method:
    """Have torch.compile call `method` as it is. Unlike `torch.compiler.disable`, this imports nothing."""

    @wraps(method)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(method)(*args, **kwargs)
        return method(*args, **kwargs)

    return cast(_Method, wrapper)


@contextmanager
def lasting_tensors() -> Iterator[None]:
    """Make tensors that are kept for later calls, outside this call's inference mode or transform."""
    with torch.inference_mode(False), torch.no_grad(), torch._C._DisableFuncTorch():  # noqa: SLF001
        yield
