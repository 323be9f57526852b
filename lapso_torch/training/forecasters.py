"""The default forecaster."""

import copy
from collections.abc import Sequence
from itertools import pairwise
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad

from lapso_torch.errors import InputError

# A correction of 1 is this many times the existing forecast's root-mean-square error.
_CORRECTION_RANGE = 3.0


class MLPForecaster(nn.Module):
    """A ReLU network from raw features, (..., features), to MW, (..., outputs).

    It computes `head(embed(x)) * output_scale`, plus the existing forecast if it corrects one. The scaling of
    inputs and outputs is part of the module, so it is saved with the weights. The output is not clamped:
    `DecisionChain` does that.

    Args:
        features: the number of inputs.
        outputs: the number of forecast values.
        hidden: the widths of the ReLU layers.
        existing: (outputs, features), such that `x @ existing.T` is a forecast in MW. The network then learns
            a correction to that forecast, which `fit_scaling` starts at zero.

    Raises:
        InputError: if `existing` has another shape.

    Examples:
        >>> import torch
        >>> from lapso_torch.training import MLPForecaster
        >>> x, actual = torch.randn(100, 8), 20 * torch.rand(100, 4)
        >>> MLPForecaster(8, 4).fit_scaling(x, actual)(x).shape
        torch.Size([100, 4])
    """

    input_mean: Tensor
    input_scale: Tensor
    output_scale: Tensor
    existing: Tensor | None

    def __init__(
        self, features: int, outputs: int, hidden: Sequence[int] = (100, 10), existing: Tensor | None = None
    ) -> None:
        super().__init__()
        if existing is not None and existing.shape != (outputs, features):
            raise InputError(f"existing must be shaped {(outputs, features)}, not {tuple(existing.shape)}.")
        self.hidden = tuple(hidden)
        widths = [features, *hidden]
        self.body = nn.Sequential(
            *(part for pair in pairwise(widths) for part in (nn.Linear(*pair), nn.ReLU()))
        )
        self.head = nn.Linear(widths[-1], outputs)
        self.register_buffer("input_mean", torch.zeros(features))
        self.register_buffer("input_scale", torch.ones(features))
        self.register_buffer("output_scale", torch.ones(outputs))
        self.register_buffer(
            "existing", None if existing is None else existing.to(self.head.weight, copy=True)
        )

    @property
    def first_layer(self) -> nn.Linear:
        """The linear layer that reads the standardized features."""
        return next(layer for layer in (*self.body, self.head) if isinstance(layer, nn.Linear))

    @torch.no_grad()
    def fit_scaling(self, x: Tensor, target: Tensor) -> Self:
        """Set the scaling from training data, and start from the existing forecast or the mean target.

        Args:
            x: the raw features, (..., features).
            target: the actual values in MW, (..., outputs).

        Returns:
            This network, changed in place.
        """
        x, target = x.flatten(end_dim=-2).double(), target.flatten(end_dim=-2).double()
        self.input_mean.copy_(x.mean(0))
        # A feature that never varied teaches nothing, and must not move the forecast when it later does.
        varies = x.amax(0) > x.amin(0)
        self.input_scale.copy_(torch.where(varies, x.std(0, correction=0), 1.0))
        self.first_layer.weight[:, ~varies] = 0
        if self.existing is None:
            scale, start = target.abs().amax(0), target.mean(0)
        else:
            scale = _CORRECTION_RANGE * (target - x @ self.existing.double().T).square().mean(0).sqrt()
            start = torch.zeros_like(scale)
            self.head.weight.zero_()
        self.output_scale.copy_(torch.where(scale > 0, scale, 1.0))
        self.head.bias.copy_(start / self.output_scale)
        return self

    @torch.no_grad()
    def with_constants(self, megawatts: Tensor) -> Self:
        """Add outputs that are constant until they are trained, such as reserve requirements.

        Args:
            megawatts: the value of each new output, (new outputs,).

        Returns:
            A copy of this network, with the new outputs after its own.
        """
        model, more = copy.deepcopy(self), len(megawatts)
        scale = torch.where(megawatts > 0, megawatts, 1.0).to(self.output_scale)
        model.head.weight = nn.Parameter(pad(self.head.weight, (0, 0, 0, more)))
        model.head.bias = nn.Parameter(torch.cat([self.head.bias, megawatts.to(scale) / scale]))
        model.head.out_features += more
        model.output_scale = torch.cat([self.output_scale, scale])
        if self.existing is not None:
            model.existing = pad(self.existing, (0, 0, 0, more))
        return model

    def embed(self, x: Tensor) -> Tensor:
        """Compute the last hidden layer, on which `head` is linear.

        Args:
            x: the raw features, (..., features).

        Returns:
            The activations, (..., hidden[-1]).

        Raises:
            InputError: if `x` has another number of features.
        """
        if x.shape[-1:] != self.input_mean.shape:
            raise InputError(f"x must be shaped (..., {len(self.input_mean)}), not {tuple(x.shape)}.")
        return self.body(((x - self.input_mean) / self.input_scale).to(self.head.weight.dtype))

    def forward(self, x: Tensor) -> Tensor:
        """Forecast from raw features.

        Args:
            x: the raw features, (..., features).

        Returns:
            The forecast in MW, (..., outputs), not clamped.
        """
        output = self.head(self.embed(x)) * self.output_scale
        return output if self.existing is None else output + linear(x.to(self.existing), self.existing)
