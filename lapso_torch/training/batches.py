"""Batches from tensors in memory: one indexing operation a batch, where a DataLoader makes one a sample."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import pytorch_lightning as pl
import torch
from lightning_utilities import apply_to_collection
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from lapso_torch.errors import InputError

# Maps `(prediction, y)` to one loss a sample, shaped (batch,).
Loss = Callable[[Any, Any], Tensor]

# Scoring needs no small steps, and this many samples still take little memory on a large grid.
SCORING_BATCH = 512


class Samples(Dataset[Any]):
    """Inputs `x` and outcomes `y`: tensors, or tuples or dicts of tensors such as `Actuals`.

    The first axis of each counts samples. `samples[rows]` gives the pair `(x, y)` for those rows.
    """

    def __init__(self, x: Any, y: Any) -> None:
        lengths: set[int] = set()
        apply_to_collection((x, y), Tensor, lambda tensor: lengths.add(len(tensor)))
        if len(lengths) != 1 or 0 in lengths:
            raise InputError(
                "x and y must be tensors with the same number of samples on their first axis, at least one, "
                f"but the lengths of their tensors are {sorted(lengths)}."
            )
        self.x, self.y, self._length = x, y, lengths.pop()

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, rows: Any) -> tuple[Any, Any]:
        return apply_to_collection((self.x, self.y), Tensor, lambda tensor: tensor[rows])

    def chunks(self, size: int = SCORING_BATCH) -> Iterator[tuple[Any, Any]]:
        """`(x, y)` in order, at most `size` samples at a time."""
        return (self[start : start + size] for start in range(0, len(self), size))


class _Shares(DistributedSampler[Any]):
    """One process's rows of each global batch. None is repeated to even them out, so it may get none."""

    def __init__(self, samples: Samples, size: int, share: slice, shuffle: bool, seed: int) -> None:
        super().__init__(samples, 1, 0, shuffle, seed)
        self._size, self._share = size, share

    def __iter__(self) -> Iterator[Tensor]:
        # This must stay lazy: on resuming, Lightning makes the iterator before it sets the epoch.
        for rows in torch.tensor(list(super().__iter__())).split(self._size):
            yield rows[self._share]

    def __len__(self) -> int:
        return math.ceil(self.num_samples / self._size)


class ForecastData(pl.LightningDataModule):
    """Training, validation and test samples, served as `(x, y)` batches.

    `batch_size` is the global batch: under DDP the processes share it. The order of an epoch depends only
    on `seed` and the epoch's number, so a resumed run sees the batches that it would have seen.
    """

    def __init__(
        self,
        train: Samples,
        validation: Samples,
        test: Samples | None = None,
        *,
        batch_size: int = 168,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if batch_size < 1:
            raise InputError(f"batch_size must be at least 1, not {batch_size}.")
        self.train, self.validation, self.test = train, validation, test
        self.batch_size, self.seed = batch_size, seed

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader(self.train, self.batch_size, shuffle=True)

    def val_dataloader(self) -> DataLoader[Any]:
        return self._loader(self.validation, max(self.batch_size, SCORING_BATCH), shuffle=False)

    def test_dataloader(self) -> DataLoader[Any]:
        if self.test is None:
            raise InputError("This ForecastData has no test samples. Pass them as `test`.")
        return self._loader(self.test, max(self.batch_size, SCORING_BATCH), shuffle=False)

    def _loader(self, samples: Samples, batch_size: int, *, shuffle: bool) -> DataLoader[Any]:
        processes, rank = (self.trainer.world_size, self.trainer.global_rank) if self.trainer else (1, 0)
        return DataLoader(
            samples,
            batch_size=None,
            sampler=_Shares(samples, batch_size, slice(rank, None, processes), shuffle, self.seed),
            collate_fn=_as_fetched,
            generator=torch.Generator(),  # or each pass draws from the generator that dropout uses
        )


def predict(model: nn.Module, x: Tensor) -> Tensor:
    """`model(x)` in eval mode and without gradients, in chunks. The model's modes are left as they were."""
    modes = {module: module.training for module in model.modules()}
    model.eval()
    try:
        with torch.no_grad():
            return torch.cat([model(chunk) for chunk in x.split(SCORING_BATCH)])
    finally:
        for module, training in modes.items():
            module.training = training


def sample_losses(loss: Loss, prediction: Any, y: Any) -> Tensor:
    """`loss(prediction, y)` without gradients and in chunks: (samples,)."""
    with torch.no_grad():
        return torch.cat([loss(*chunk) for chunk in Samples(prediction, y).chunks()])


def _as_fetched(batch: Any) -> Any:
    return batch
