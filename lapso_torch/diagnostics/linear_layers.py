"""Inner products of a linear layer's gradients, without forming the gradients.

With input rows aₜ and gradients dₜ at the output, the weight's gradient is Σₜ dₜaₜᵀ and the bias's Σₜ dₜ. For
two losses with output gradients d and e, the inner product is therefore Σₜₛ (dₜ·eₛ)(aₜ·aₛ + 1), which needs
no (out, in) matrix.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import torch
from torch import Tensor, nn


class LinearCall(NamedTuple):
    """A call of a linear layer that is the only use of its chosen parameters.

    Attributes:
        probe: zeros like one sample's output. It is added to that output, to read the gradient there.
        weight: whether the layer's weight is among the chosen parameters.
        bias: whether its bias is.
    """

    layer: nn.Linear
    probe: Tensor
    weight: bool
    bias: bool

    def products(self, inputs: Tensor, grad_outputs: Sequence[Tensor]) -> Tensor:
        """Return the inner products, (samples, losses, losses), from each loss's gradient at the output."""
        rows = inputs.reshape(len(inputs), -1, inputs.shape[-1]).double()
        overlap = self.weight * (rows @ rows.mT) + self.bias  # aₜ·aₛ + 1
        stacked = torch.stack([grad.reshape(*rows.shape[:2], -1) for grad in grad_outputs], 1).double()
        return (overlap[:, None] @ stacked).flatten(2) @ stacked.flatten(2).mT


def split_weights(
    model: nn.Module, weights: dict[str, Tensor], run_one_sample: Callable[[], list[Tensor]]
) -> tuple[list[LinearCall], dict[str, Tensor]]:
    """Run one sample, and return the linear calls that allow the short cut, and the other weights."""
    calls: list[tuple[nn.Linear, Tensor]] = []

    def detach_weights(layer: nn.Linear, inputs: Tensor, output: Tensor) -> Tensor:
        calls.append((layer, output))
        bias = None if layer.bias is None else layer.bias.detach()
        return nn.functional.linear(inputs, layer.weight.detach(), bias)

    chosen = set(weights.values())
    with replaced_outputs((layer for layer in model.modules() if _is_plain(layer)), detach_weights):
        outputs = [part.sum() for part in run_one_sample() if part.requires_grad]
    uses: Counter[Tensor] = Counter(tensor for layer, _ in calls for tensor in layer.parameters())
    if outputs:  # whatever still reaches the prediction is used in some other way too
        reached = torch.autograd.grad(outputs, list(weights.values()), allow_unused=True)
        uses.update(p for p, gradient in zip(weights.values(), reached, strict=True) if gradient is not None)
    linear = []
    for layer, output in calls:
        own = chosen.intersection(layer.parameters())
        few_rows = output[..., 0].numel() ** 2 <= layer.weight.numel()
        if own and few_rows and all(uses[tensor] == 1 for tensor in own):
            linear.append(LinearCall(layer, torch.zeros_like(output), layer.weight in own, layer.bias in own))
            chosen -= own
    return linear, {name: tensor for name, tensor in weights.items() if tensor in chosen}


@contextmanager
def replaced_outputs(
    layers: Iterable[nn.Module], replace: Callable[[nn.Linear, Tensor, Tensor], Tensor]
) -> Iterator[None]:
    """Replace each layer's output by `replace(layer, input, output)`."""

    def hook(layer: nn.Linear, args: tuple[Tensor, ...], kwargs: dict[str, Tensor], output: Tensor) -> Tensor:
        return replace(layer, args[0] if args else kwargs["input"], output)

    with ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(layer.register_forward_hook(hook, prepend=True, with_kwargs=True))
        yield


def _is_plain(layer: nn.Module) -> bool:
    if type(layer) is not nn.Linear or "forward" in vars(layer) or layer.weight.is_complex():
        return False
    return set(layer.parameters()) == {layer.weight, layer.bias} - {None}  # pruning computes them from others
