"""Whether objectives pull a forecaster's weights the same way: cosines of their per-sample gradients."""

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
        return float(self.cosine.nanmean())

    @property
    def share_positive(self) -> float:
        """The share of the cosines that lie above zero."""
        return int((self.cosine > 0).sum()) / self.count if self.count else math.nan

    def interval(self, level: float = 0.95, *, block: int | None = None, seed: int = 0) -> Estimate:
        """The mean with its block-bootstrap interval, for samples in time order."""
        return block_mean(self.cosine, level=level, block=block, seed=seed)

    def summary(self) -> dict[str, float]:
        """The statistics as plain numbers, with a 95% interval, and the three counts."""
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
        """(objectives, objectives): each pair's mean cosine, over the samples on which it has one."""
        return torch.tensor([[self[a, b].mean for b in self.names] for a in self.names], dtype=torch.float64)

    def pairs(self) -> dict[tuple[str, str], Alignment]:
        """Each two different objectives, once."""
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
    """For each sample, the cosine between the gradients of two losses by the model's parameters.

    The model is run in eval mode, and its modes, buffers and `.grad` are left as they were.

    Args:
        loss_a, loss_b: map `(prediction, y)` to one loss a sample, (batch,); or a `DecisionChain`.
        x, y: tensors, or tuples or dicts of them, with samples on the first axis.
        layers: "all", "last" (the last submodule with parameters), names of submodules or parameters,
            or the parameters themselves. Frozen ones are left out.
        chunk_size: samples at a time. The default holds about 16 million gradient entries.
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
    """`gradient_alignment` for every two of the named losses, each of which is evaluated once."""
    if not isinstance(losses, Mapping) or len(losses) < 2:
        raise InputError('Alignment needs two or more losses by name, such as {"abf": ..., "obf": ...}.')
    weights = _chosen_parameters(model, layers)
    products = gradient_products(model, weights, list(losses.values()), as_samples(x, y), chunk_size)
    return AlignmentMatrix(tuple(losses), products)


def as_layer_list(layers: Layers) -> list[str | Tensor]:
    """As a list, which unlike `module.parameters()` can be read more than once."""
    return [layers] if isinstance(layers, str | Tensor) else list(layers)


def _chosen_parameters(model: nn.Module, layers: Layers) -> dict[str, Tensor]:
    """The unfrozen parameters that were asked for, each once, however many layers share it."""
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
