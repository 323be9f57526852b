"""Calling users' models and losses with gradients, and leaving them as they were."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from lightning_utilities import apply_to_collection
from torch import Tensor, nn

from lapso_torch.errors import InputError
from lapso_torch.training.batches import Samples
from lapso_torch.training.submodules import check_model


@contextmanager
def eval_with_grad(model: nn.Module) -> Iterator[None]:
    """Put the model in eval mode with autograd on, even under `no_grad` or `inference_mode`."""
    check_model(model)
    if any(map(nn.parameter.is_lazy, [*model.parameters(), *model.buffers()])):
        raise InputError(
            "The model has lazy layers with no weights yet. Call it once on x, or train it, first."
        )
    # Layers such as weight_norm keep a tensor of their last call, which must not be one of vmap's.
    before = [(module, module.training, dict(vars(module))) for module in model.modules()]
    # cuDNN has no backward pass for recurrent layers in eval mode.
    cudnn, torch.backends.cudnn.enabled = torch.backends.cudnn.enabled, False
    try:
        model.eval()
        with torch.inference_mode(False), torch.enable_grad():
            yield
    finally:
        torch.backends.cudnn.enabled = cudnn
        for module, training, attributes in before:
            vars(module).clear()
            vars(module).update(attributes)
            if module.training != training:
                module.training = training


def as_samples(x: Any, y: Any) -> Samples:
    """Return `x` and `y` as tensors that carry no graph and that autograd may save."""
    with torch.inference_mode(False):
        return Samples(*apply_to_collection((x, y), (Tensor, np.ndarray), _plain))


def _plain(values: Tensor | np.ndarray) -> Tensor:
    if isinstance(values, np.ndarray):
        return torch.from_numpy(values.copy())
    return values.clone() if values.is_inference() else values.detach()
