"""Gradient alignment: the cosines between several objectives' per-sample gradients."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import torch
from torch import Tensor, nn

from lapso_torch.diagnostics.intervals import Estimate, block_mean
from lapso_torch.diagnostics.model_calls import as_samples
from lapso_torch.diagnostics.sample_gradients import gradient_products
from lapso_torch.errors import InputError, unknown_name
from lapso_torch.formats.tables import format_table
from lapso_torch.training.batches import Loss
from lapso_torch.training.submodules import check_model, submodule

# "all", "last", names of submodules or parameters, or the parameters themselves.
Layers = str | Iterable[str | Tensor]


@dataclass(frozen=True, eq=False, repr=False)
class Alignment:
    """The cosine between two losses' gradients, for each sample.

    Attributes:
        cosine: (samples,), in float64; NaN where it is undefined, and those samples enter no statistic.
        zero: (samples,), true where either gradient is zero, as at night.
        failed: (samples,), true where either loss or gradient is not finite, as a masked failure is.
    """

    cosine: Tensor
    zero: Tensor
    failed: Tensor

    @property
    def count(self) -> int:
        """How many samples have a cosine."""
        return int((~self.cosine.isnan()).sum())

    @property
    def mean(self) -> float:
        """The mean cosine, or NaN if no sample has one."""
        return float(self.cosine.nanmean())

    @property
    def share_positive(self) -> float:
        """The share of the cosines that lie above zero."""
        return int((self.cosine > 0).sum()) / self.count if self.count else math.nan

    def interval(self, level: float = 0.95, *, block: int | None = None, seed: int = 0) -> Estimate:
        """Estimate the mean cosine by a block bootstrap. The samples must be in time order.

        Args:
            level: the confidence level.
            block: how many neighbouring samples are drawn together; by default about the root of their
                number.
            seed: the seed of the bootstrap.

        Returns:
            The mean and its interval.
        """
        return block_mean(self.cosine, level=level, block=block, seed=seed)

    def summary(self) -> dict[str, float]:
        """Collect the statistics as plain numbers.

        Returns:
            `mean`, its 95% interval from `low` to `high`, `share_positive`, and the numbers of samples
            `count`, `zero` and `failed`.
        """
        mean, low, high, count = self.interval()
        counts = {"count": count, "zero": int(self.zero.sum()), "failed": int(self.failed.sum())}
        return {"mean": mean, "low": low, "high": high, "share_positive": self.share_positive, **counts}

    def __repr__(self) -> str:
        return (
            f"Alignment(mean={self.mean:.3f}, share_positive={self.share_positive:.3f}, count={self.count}, "
            f"zero={int(self.zero.sum())}, failed={int(self.failed.sum())})"
        )


@dataclass(frozen=True, eq=False, repr=False)
class AlignmentMatrix:
    """Alignment between every two of several objectives: `matrix["abf", "obf"]` is an `Alignment`.

    Attributes:
        names: the objectives' names.
        products: (samples, objectives, objectives), the inner products of the gradients.
    """

    names: tuple[str, ...]
    products: Tensor

    def __getitem__(self, pair: tuple[str, str]) -> Alignment:
        for name in pair:
            if name not in self.names:
                raise InputError(unknown_name("objective", name, self.names))
        a, b = map(self.names.index, pair)
        norms = self.products[:, [a, b], [a, b]].sqrt()
        failed = ~norms.isfinite().all(1)
        zero = (norms == 0).any(1) & ~failed
        cosine = (self.products[:, a, b] / norms[:, 0] / norms[:, 1]).clamp(-1, 1)
        return Alignment(cosine.masked_fill(zero | failed, torch.nan), zero, failed)

    @property
    def mean(self) -> Tensor:
        """Each pair's mean cosine over the samples on which it has one, (objectives, objectives)."""
        return torch.tensor([[self[a, b].mean for b in self.names] for a in self.names], dtype=torch.float64)

    def pairs(self) -> dict[tuple[str, str], Alignment]:
        """List each pair of different objectives once.

        Returns:
            Their alignment, by their two names.
        """
        return {(a, b): self[a, b] for a, b in combinations(self.names, 2)}

    def __repr__(self) -> str:
        header = ["Objectives", "Mean cosine [95%]", "Above zero", "Samples", "Zero gradient", "Failed"]
        rows = [
            [
                f"{a} vs {b}",
                f"{pair.interval():z.3f}",
                f"{pair.share_positive:.0%}" if pair.count else "n/a",
                *(f"{int(count):,}" for count in (pair.count, pair.zero.sum(), pair.failed.sum())),
            ]
            for (a, b), pair in self.pairs().items()
        ]
        return format_table(header, rows)


def gradient_alignment(
    model: nn.Module,
    loss_a: Loss,
    loss_b: Loss,
    x: Any,
    y: Any,
    *,
    layers: Layers = "all",
    chunk_size: int | None = None,
) -> Alignment:
    """Compute, for each sample, the cosine between two losses' gradients in the model's parameters.

    The model is run in eval mode, and its modes, buffers and `.grad` are left as they were. A sample's loss
    must not depend on the other samples.

    The result is that of an autograd loop over the samples, but the model's backward pass runs under `vmap`.
    Models that `vmap` cannot run (torch's recurrent layers, branches on data), models that mix samples, and
    losses that read the weights go through the loop itself, at its speed.

    Args:
        model: any network from `x` to a prediction, which may be a tuple or dict of tensors.
        loss_a: maps `(prediction, y)` to one loss a sample, (batch,); or a `DecisionChain`.
        loss_b: the loss to compare it with.
        x: the inputs: a tensor, or a tuple or dict of tensors, with samples on the first axis.
        y: the outcomes, in the same form.
        layers: "all", "last" (the last submodule with parameters), names of submodules or parameters, or the
            parameters themselves. Frozen ones are left out, and a shared one counts once.
        chunk_size: samples at a time. The default holds about 16 million gradient entries.

    Returns:
        The cosines and their statistics. It warns if no sample has a cosine.

    Raises:
        InputError: if a loss has no gradient, or no chosen parameter requires one.

    Examples:
        >>> import torch
        >>> import lapso_torch as lt
        >>> model, x, y = torch.nn.Linear(3, 1), torch.randn(8, 3), torch.randn(8, 1)
        >>> squared, absolute = (lambda p, y: (p - y).square()), (lambda p, y: (p - y).abs())
        >>> round(lt.gradient_alignment(model, squared, absolute, x, y).mean, 3)
        1.0
    """
    losses = {"a": loss_a, "b": loss_b}
    alignment = alignment_matrix(model, losses, x, y, layers=layers, chunk_size=chunk_size)["a", "b"]
    if not alignment.count:
        warnings.warn(
            f"No sample has a cosine, so there is no mean: {int(alignment.zero.sum())} have a zero gradient "
            f"and {int(alignment.failed.sum())} failed. Include samples on which the forecast matters.",
            stacklevel=2,
        )
    return alignment


def alignment_matrix(
    model: nn.Module,
    losses: Mapping[str, Loss],
    x: Any,
    y: Any,
    *,
    layers: Layers = "all",
    chunk_size: int | None = None,
) -> AlignmentMatrix:
    """Compute `gradient_alignment` for every two of several losses, each of which is evaluated once.

    Args:
        model: any network from `x` to a prediction.
        losses: two or more per-sample losses, by name.
        x: the inputs, with samples on the first axis.
        y: the outcomes of the same samples.
        layers: the parameters to differentiate, as for `gradient_alignment`.
        chunk_size: samples at a time, as for `gradient_alignment`.

    Returns:
        The alignment of each pair. Printed, it is a table.

    Raises:
        InputError: if there are fewer than two losses.
    """
    if not isinstance(losses, Mapping) or len(losses) < 2:
        raise InputError('Alignment needs two or more losses by name, such as {"abf": ..., "obf": ...}.')
    weights = _chosen_parameters(model, layers)
    products = gradient_products(model, weights, list(losses.values()), as_samples(x, y), chunk_size)
    return AlignmentMatrix(tuple(losses), products)


def as_layer_list(layers: Layers) -> list[str | Tensor]:
    """Return `layers` as a list, which unlike `module.parameters()` can be read more than once."""
    return [layers] if isinstance(layers, str | Tensor) else list(layers)


def _chosen_parameters(model: nn.Module, layers: Layers) -> dict[str, Tensor]:
    """Return the unfrozen parameters that were asked for, each once, however many layers share it."""
    check_model(model)
    wanted = {tensor for entry in as_layer_list(layers) for tensor in _parameters_named(model, entry)}
    if not wanted <= set(model.parameters()):
        raise InputError("Some of `layers` are not the model's. Give its own parameters, or names.")
    weights = {name: p for name, p in model.named_parameters() if p in wanted and p.requires_grad}
    if not weights:
        raise InputError(
            "No chosen parameter requires a gradient. Choose others, or call model.requires_grad_(True)."
        )
    return dict(weights)


def _parameters_named(model: nn.Module, entry: str | Tensor) -> Iterable[Tensor]:
    if isinstance(entry, Tensor):
        return [entry]
    tensors = dict(model.named_parameters(remove_duplicate=False))
    return [tensors[entry]] if entry in tensors else submodule(model, entry, others=tensors).parameters()
