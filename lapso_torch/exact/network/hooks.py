"""Copying and tracing networks with hooks, which pruning and some other reparametrizations use."""

# ruff: noqa: SLF001 (torch has no public way to list hooks, or to see a change in place)

import copy
from functools import partial
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm
from torch.utils._pytree import tree_leaves

from lapso_torch.errors import InputError


def copy_of(network: nn.Module) -> nn.Module:
    """`copy.deepcopy`, which by itself refuses a weight that a hook has computed, as pruning's does."""
    tensors = [
        value for part in network.modules() for value in vars(part).values() if isinstance(value, Tensor)
    ]
    try:
        return copy.deepcopy(network, {id(x): x.detach().clone() for x in tensors if not x.is_leaf})
    except (RuntimeError, TypeError) as error:
        raise InputError(
            f"{type(network).__name__} cannot be copied: {error}. Remove attributes that keep results."
        ) from error


def plain_copy(network: nn.Module) -> nn.Module:
    """A float64 copy on the CPU, in which each layer's `weight` is the one that it computes with."""
    module = copy_of(network).to("cpu", torch.float64)
    for name, part in module.named_modules():
        hooks = dict(part._forward_pre_hooks)
        normalizes = any(isinstance(hook, SpectralNorm) for hook in hooks.values())
        if part.training and (normalizes or type(part).__name__ == "_SpectralNorm"):
            raise InputError(
                f"Layer {name!r} updates its spectral norm in training mode. Call network.eval() first."
            )
        for key, hook in hooks.items():
            if isinstance(hook, BasePruningMethod | WeightNorm | SpectralNorm):
                with torch.no_grad():
                    hook(part, ())
                del part._forward_pre_hooks[key]
    return module


class HookTracer(fx.Tracer):
    """Traces through the forward hooks that have been seen to change a value, and passes over the others.

    Attributes:
        changing: by module, its name. Running the module on tensors fills it.
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.changing: dict[nn.Module, str] = {}
        self._watched = module
        for name, part in module.named_modules():
            for hooks in (part._forward_pre_hooks, part._forward_hooks):
                hooks.update({key: partial(self._watch, hook, name) for key, hook in hooks.items()})

    def traced(self) -> fx.GraphModule:
        return fx.GraphModule(self._watched, self.trace(self._watched))

    def is_leaf_module(self, m: nn.Module, module_qualified_name: str) -> bool:
        return m not in self.changing and super().is_leaf_module(m, module_qualified_name)

    def _watch(self, hook: Any, name: str, part: nn.Module, *arguments: Any) -> Any:
        leaves = tree_leaves(arguments)
        if any(isinstance(leaf, fx.Proxy) for leaf in leaves):
            return hook(part, *arguments) if part in self.changing else None
        given = [leaf for leaf in leaves if isinstance(leaf, Tensor)]
        versions, result = [tensor._version for tensor in given], hook(part, *arguments)
        if result is not None or versions != [tensor._version for tensor in given]:
            self.changing[part] = name
        return result


@torch.inference_mode(False)
def changes_values(network: nn.Module, inputs: int) -> bool:
    """Whether a hook changes a value in a network that takes (batch, inputs)."""
    module = plain_copy(network)
    tracer = HookTracer(module)
    module(torch.ones(1, inputs, dtype=torch.float64))
    return bool(tracer.changing)
