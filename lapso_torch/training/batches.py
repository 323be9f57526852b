"""Samples as tensors in memory, and running a model or a loss over them in chunks."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from lightning_utilities import apply_to_collection
from torch import Tensor, nn
from torch.utils.data import Dataset

from lapso_torch.errors import InputError
from lapso_torch.operations import Actuals, CommitmentChain, DecisionChain, ScenarioCost, WorstCaseCost

Loss = Callable[[Any, Any], Tensor]
"""The type of a loss: it maps `(prediction, y)` to one value a sample, (batch,). A chain will do too."""

# These reduce over the batch unless they are told not to.
CHAINS = (DecisionChain, CommitmentChain, ScenarioCost, WorstCaseCost)
# Scoring needs no small steps, and this many samples still take little memory on a large grid.
SCORING_BATCH = 512


class Samples(Dataset[Any]):
    """A data set of inputs and outcomes in memory. `samples[rows]` gives the pair `(x, y)` for those rows.

    Args:
        x: the inputs: a tensor, or a tuple or dict of tensors. The first axis of each counts the samples.
        y: the outcomes in the same form, usually `Actuals` in MW.

    Raises:
        InputError: if the lengths differ or are zero, or if a NumPy or pandas object stands in for a tensor.

    Examples:
        >>> import torch
        >>> from lapso_torch.training import Samples
        >>> x, y = Samples(torch.zeros(10, 3), torch.arange(10))[2:4]
        >>> x.shape, y
        (torch.Size([2, 3]), tensor([2, 3]))
    """

    def __init__(self, x: Any, y: Any) -> None:
        apply_to_collection((x, y), (np.ndarray, pd.DataFrame, pd.Series), _refuse_array)
        lengths = {len(tensor) if tensor.ndim else 0 for tensor in tensors_in((x, y))}
        if len(lengths) != 1 or 0 in lengths:
            raise InputError(
                "x and y must be tensors with the same number of samples on their first axis, at least one, "
                f"but the lengths of their tensors are {sorted(lengths)}."
            )
        self.x, self.y, self._length = x, y, lengths.pop()

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, rows: Any) -> tuple[Any, Any]:
        return _rows_of(self.x, rows), _rows_of(self.y, rows)

    def chunks(self, size: int = SCORING_BATCH) -> Iterator[tuple[Any, Any]]:
        """Split the samples into consecutive chunks.

        Args:
            size: the largest number of samples in a chunk.

        Returns:
            An iterator over the pairs `(x, y)`, in order.
        """
        return (self[start : start + size] for start in range(0, len(self), size))


def predict(model: nn.Module, x: Tensor) -> Tensor:
    """Return `model(x)`, computed in eval mode, without gradients and in chunks. Modes are restored."""
    modes = {module: module.training for module in model.modules()}
    model.eval()
    try:
        with torch.no_grad():
            return torch.cat([model(chunk) for chunk in x.split(SCORING_BATCH)])
    finally:
        for module, training in modes.items():
            module.training = training


def each_loss(loss: Loss, prediction: Any, y: Any, samples: int) -> Tensor:
    """Return `loss(prediction, y)`, checked to be (samples,). A chain is asked for each sample's cost."""
    values = loss(prediction, y, reduction="none") if isinstance(loss, CHAINS) else loss(prediction, y)
    if not isinstance(values, Tensor) or values.numel() != samples:
        gave = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else type(values).__name__
        raise InputError(
            f"A loss must give one value a sample, shaped ({samples},), but gave {gave}. "
            'Use reduction="none" and reduce over any other axes, or wrap a chain in RealizedCost.'
        )
    return values if values.ndim == 1 else values.reshape(samples)


def sample_losses(loss: Loss, prediction: Any, y: Any) -> Tensor:
    """Return `loss(prediction, y)`, (samples,), computed without gradients and in chunks."""
    with torch.no_grad():
        chunks = Samples(prediction, y).chunks()
        return torch.cat([each_loss(loss, *chunk, count_samples(chunk)) for chunk in chunks])


def tensors_in(value: Any) -> list[Tensor]:
    """List the tensors in a tensor, tuple, dict or dataclass."""
    if isinstance(value, Tensor):
        return [value]
    found: list[Tensor] = []
    apply_to_collection(value, Tensor, found.append)
    return found


def count_samples(value: Any) -> int:
    return len(tensors_in(value)[0])


def _rows_of(value: Any, rows: Any) -> Any:
    # Walking a collection takes longer than indexing a batch, so the usual two kinds go directly.
    if isinstance(value, Tensor):
        return value[rows]
    if type(value) is Actuals:
        return Actuals(*(_rows_of(part, rows) for part in value))
    return apply_to_collection(value, Tensor, lambda tensor: tensor[rows])


def _refuse_array(array: object) -> None:
    raise InputError(
        f"x and y must be tensors, but hold a {type(array).__name__}. Convert it with torch.tensor."
    )
