"""Inner products of several losses' parameter gradients, sample by sample.

Each loss is differentiated once for a whole chunk, as far as the prediction. Only the model's own backward
pass then runs per sample, under vmap. What vmap cannot run exactly goes through a plain loop.
"""

import warnings
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vjp, vmap

# Private, but it is how vmap itself takes nested outputs apart. The alignment tests cover each use.
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_unflatten

from lapso_torch.diagnostics.linear_layers import LinearCall, replaced_outputs, split_weights
from lapso_torch.diagnostics.model_calls import eval_with_grad
from lapso_torch.errors import InputError, LapsoError
from lapso_torch.training.batches import SCORING_BATCH, Loss, Samples, each_loss

# Gradient entries held at a time: 64 MB in float32.
_MAX_ENTRIES = 2**24


class _NeedsLoop(Exception):
    """The batched route would not give what a loop over the samples gives."""


def gradient_products(
    model: nn.Module, weights: dict[str, Tensor], losses: Sequence[Loss], samples: Samples, chunk: int | None
) -> Tensor:
    """Return the inner products, (samples, losses, losses), in float64 on the CPU.

    A loss that is not finite has NaN on the diagonal.
    """
    if chunk is not None and chunk < 1:
        raise InputError(f"chunk_size must be at least 1 sample, not {chunk}.")
    products: list[Tensor] = []
    done = 0
    try:
        with eval_with_grad(model):
            linear, rest = split_weights(model, weights, lambda: tree_leaves(model(samples[:1][0])))
            entries = sum(tensor.numel() for tensor in [*rest.values(), *(call.probe for call in linear)])
            size = chunk or max(1, min(SCORING_BATCH, _MAX_ENTRIES // (len(losses) * entries)))
            for pair in samples.chunks(size):
                products.append(_vmap_products(model, weights, linear, rest, losses, Samples(*pair)))
                done += len(products[-1])
    except LapsoError as error:
        if done:
            error.add_note(f"Samples are counted here from row {done} of x.")
        raise
    except Exception:  # vmap refuses in many ways; an error of the model's own comes up again in the loop
        pass
    if done < len(samples):
        with eval_with_grad(model):
            products += [
                _one_sample_products(model, weights, losses, *samples[row : row + 1])
                for row in range(done, len(samples))
            ]
    return torch.cat(products).cpu()


def _vmap_products(
    model: nn.Module,
    weights: dict[str, Tensor],
    linear: list[LinearCall],
    rest: dict[str, Tensor],
    losses: Sequence[Loss],
    chunk: Samples,
) -> Tensor:
    with torch.no_grad():
        outputs, structure = tree_flatten(model(chunk.x))
    outputs = [output.detach().requires_grad_() for output in outputs]
    values, grad_outputs = [], []
    for loss in losses:
        # A copy, since a loss may change its argument in place.
        prediction = tree_unflatten([output.clone() for output in outputs], structure)
        values.append(each_loss(loss, prediction, chunk.y, len(chunk)))
        gradients = _gradients(values[-1], [*outputs, *weights.values()])
        if any(gradient is not None for gradient in gradients[len(outputs) :]):
            raise _NeedsLoop  # the loss reads the weights itself, as a penalty does
        grad_outputs.append(_zeros_for_none(gradients, outputs))

    with torch.no_grad(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")
        unbatched, inputs, grads_per_loss = vmap(partial(_sample_vjp, model, linear, rest))(
            chunk.x, grad_outputs
        )
        if not all(map(_equal_up_to_rounding, unbatched, outputs)):
            raise _NeedsLoop  # a prediction depends on the rest of its batch
        total = _products(([gradients[name] for gradients, _ in grads_per_loss] for name in rest), values)
        for place, call in enumerate(linear):
            total += call.products(inputs[place], [at_outputs[place] for _, at_outputs in grads_per_loss])
        return total


def _sample_vjp(
    model: nn.Module,
    linear: list[LinearCall],
    rest: dict[str, Tensor],
    x: Any,
    grad_outputs: list[list[Tensor]],
) -> tuple[list[Tensor], list[Tensor], list[Any]]:
    """Compute one sample's vector-Jacobian products.

    Returns:
        Its prediction, the inputs of its linear layers, and each loss's gradients with respect to `rest` and
        to the probes.
    """

    def predict(rest: dict[str, Tensor], probes: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        probe_of, inputs = {call.layer: probe for call, probe in zip(linear, probes, strict=True)}, {}

        def probed(layer: nn.Linear, given: Tensor, output: Tensor) -> Tensor:
            inputs[layer] = given.clone()
            return output + probe_of.pop(layer)

        with replaced_outputs(list(probe_of), probed):
            prediction = functional_call(model, rest, (tree_map(lambda part: part[None], x),))
        parts = zip(tree_leaves(prediction), grad_outputs[0], strict=True)
        return [part.reshape(like.shape) for part, like in parts], [inputs[call.layer] for call in linear]

    unbatched, backward, *inputs = vjp(predict, rest, [call.probe for call in linear], has_aux=True)
    return unbatched, inputs[0], [backward(grad_output) for grad_output in grad_outputs]


def _one_sample_products(
    model: nn.Module, weights: dict[str, Tensor], losses: Sequence[Loss], x: Any, y: Any
) -> Tensor:
    prediction, tensors = model(x), list(weights.values())
    values, grads_per_loss = [], []
    for loss in losses:
        copy = tree_map(lambda part: part.clone() if isinstance(part, Tensor) else part, prediction)
        values.append(each_loss(loss, copy, y, 1))
        grads_per_loss.append(_zeros_for_none(_gradients(values[-1], tensors), tensors))
    return _products(zip(*grads_per_loss, strict=True), values)


def _gradients(values: Tensor, sources: list[Tensor]) -> Sequence[Tensor | None]:
    if not values.requires_grad:
        raise InputError(
            "A loss has no gradient: it does not depend on the prediction, or detaches it. "
            "Compute it from the prediction with torch operations."
        )
    return torch.autograd.grad(values.sum(), sources, allow_unused=True, retain_graph=True)


def _zeros_for_none(gradients: Sequence[Tensor | None], sources: list[Tensor]) -> list[Tensor]:
    return [
        torch.zeros_like(source) if gradient is None else gradient.to_dense()
        for gradient, source in zip(gradients, sources, strict=False)
    ]


def _products(grads_per_weight: Iterable[Sequence[Tensor]], values: list[Tensor]) -> Tensor:
    """Sum the inner products over the weights. Each weight has one gradient a loss, (samples, ...)."""
    failed = ~torch.stack([value.isfinite() for value in values], 1)
    total = torch.diag_embed(torch.where(failed, torch.nan, 0.0)).double()
    for gradients in grads_per_weight:
        flat = torch.stack([gradient.reshape(len(failed), -1) for gradient in gradients], 1)
        flat = (torch.view_as_real(flat).flatten(2) if flat.is_complex() else flat).double()
        total += flat @ flat.mT
    return total


def _equal_up_to_rounding(first: Tensor, second: Tensor) -> bool:
    rounding = 100 * torch.finfo(second.dtype).eps * float(second.nan_to_num(0, 0, 0).abs().max())
    return torch.allclose(first, second, rtol=0, atol=rounding, equal_nan=True)
