"""The default forecaster."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Self

import torch
from torch import Tensor, nn

from lapso_torch.errors import InputError


class MLPForecaster(nn.Module):
    """A ReLU network from raw features, (..., features), to MW, (..., outputs).

    It computes `head(embed(x)) * output_scale`. The scaling of inputs and outputs is part of the module, so
    it is saved with the weights. The output is not clamped: `DecisionChain` does that.
    """

    input_mean: Tensor
    input_scale: Tensor
    output_scale: Tensor

    def __init__(self, features: int, outputs: int, hidden: Sequence[int] = (100, 10)) -> None:
        super().__init__()
        self.hidden = tuple(hidden)
        widths = [features, *hidden]
        self.body = nn.Sequential(
            *(part for pair in pairwise(widths) for part in (nn.Linear(*pair), nn.ReLU()))
        )
        self.head = nn.Linear(widths[-1], outputs)
        self.register_buffer("input_mean", torch.zeros(features))
        self.register_buffer("input_scale", torch.ones(features))
        self.register_buffer("output_scale", torch.ones(outputs))

    @property
    def first_layer(self) -> nn.Linear:
        return next(layer for layer in (*self.body, self.head) if isinstance(layer, nn.Linear))

    @torch.no_grad()
    def fit_scaling(self, x: Tensor, target: Tensor) -> Self:
        """Standardize by the training features `x`, and start from the mean of `target`, in MW."""
        x, target = x.flatten(end_dim=-2).double(), target.flatten(end_dim=-2).double()
        self.input_mean.copy_(x.mean(0))
        # A feature that never varied teaches nothing, and must not move the forecast when it later does.
        varies = x.amax(0) > x.amin(0)
        self.input_scale.copy_(torch.where(varies, x.std(0, correction=0), 1.0))
        self.first_layer.weight[:, ~varies] = 0
        peak = target.abs().amax(0)
        self.output_scale.copy_(torch.where(peak > 0, peak, 1.0))
        self.head.bias.copy_(target.mean(0) / self.output_scale)
        return self

    def embed(self, x: Tensor) -> Tensor:
        """The last hidden layer, (..., hidden[-1]), on which `head` is linear."""
        if x.shape[-1:] != self.input_mean.shape:
            raise InputError(f"x must be shaped (..., {len(self.input_mean)}), not {tuple(x.shape)}.")
        return self.body(((x - self.input_mean) / self.input_scale).to(self.head.weight.dtype))

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.embed(x)) * self.output_scale
