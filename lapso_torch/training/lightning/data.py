"""The data module: one indexing operation a batch, where a plain DataLoader makes one a sample."""

import math
import operator
from collections.abc import Iterator
from typing import Any

import torch
from lightning_utilities import apply_to_collection
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler

from lapso_torch.errors import InputError
from lapso_torch.solvers.tensors import widest_float
from lapso_torch.training.batches import SCORING_BATCH, Samples, tensors_in
from lapso_torch.training.lightning.packages import LightningDataModule


class _Shares(DistributedSampler[Any]):
    """Yields one process's rows of each global batch. No row is repeated, so a process may get none."""

    def __init__(self, samples: Samples, size: int, share: slice, shuffle: bool, seed: int) -> None:
        super().__init__(samples, 1, 0, shuffle, seed)
        self._size, self._share = size, share

    def __iter__(self) -> Iterator[Tensor]:
        # This must stay lazy: on resuming, Lightning makes the iterator before it sets the epoch.
        count, random = self.num_samples, torch.Generator().manual_seed(self.seed + self.epoch)
        order = torch.randperm(count, generator=random) if self.shuffle else torch.arange(count)
        for rows in order.split(self._size):
            yield rows[self._share]

    def __len__(self) -> int:
        return math.ceil(self.num_samples / self._size)


class ForecastData(LightningDataModule):
    """A Lightning data module that serves samples in memory as `(x, y)` batches.

    The order of an epoch depends only on `seed` and the epoch's number, so a resumed run sees the batches
    that it would have seen. On a device without float64, such as Apple's MPS, float64 tensors arrive as
    float32.

    Args:
        train: the training samples.
        validation: the samples that select the best epoch.
        test: the samples for `Trainer.test` and `Trainer.predict`, if any.
        batch_size: the samples in a global batch, which the processes share under DDP.
        seed: of the order of the training samples.

    Raises:
        InputError: if a part is not `Samples`, or the batch size is below 1.

    Examples:
        >>> import torch
        >>> from lapso_torch.training import ForecastData, Samples
        >>> samples = Samples(torch.zeros(10, 3), torch.zeros(10))
        >>> [len(x) for x, y in ForecastData(samples, samples, batch_size=4).train_dataloader()]
        [4, 4, 2]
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
        for part in (train, validation, *([] if test is None else [test])):
            if not isinstance(part, Samples):
                raise InputError(
                    f"ForecastData takes Samples(x, y), not {type(part).__name__}. For loaders of your own, "
                    "give `fit` a LightningDataModule."
                )
        if batch_size < 1:
            raise InputError(f"batch_size must be at least 1, not {batch_size}.")
        self.train, self.validation, self.test = train, validation, test
        self.batch_size, self.seed = operator.index(batch_size), operator.index(seed)
        parts = [(part.x, part.y) for part in (train, validation, test) if part is not None]
        self._on_cpu = all(tensor.is_cpu for tensor in tensors_in(parts))

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader(self.train, self.batch_size, shuffle=True)

    def val_dataloader(self) -> DataLoader[Any]:
        return self._loader(self.validation, max(self.batch_size, SCORING_BATCH), shuffle=False)

    def test_dataloader(self) -> DataLoader[Any]:
        if self.test is None:
            raise InputError("This ForecastData has no test samples. Pass them as `test`.")
        return self._loader(self.test, max(self.batch_size, SCORING_BATCH), shuffle=False)

    def predict_dataloader(self) -> DataLoader[Any]:
        return self.test_dataloader()

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        if self._on_cpu and device.type == "cpu":
            return batch
        if widest_float(device) is not torch.float64:
            batch = apply_to_collection(batch, Tensor, _without_float64)
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    def _loader(self, samples: Samples, batch_size: int, *, shuffle: bool) -> DataLoader[Any]:
        # Lightning would swap our sampler of batches for one of rows.
        if getattr(self.trainer, "overfit_batches", 0):
            raise InputError(
                "ForecastData does not take overfit_batches. Give it a few samples to train and validate on."
            )
        processes, rank = (self.trainer.world_size, self.trainer.global_rank) if self.trainer else (1, 0)
        return DataLoader(
            samples,
            batch_size=None,
            sampler=_Shares(samples, batch_size, slice(rank, None, processes), shuffle, self.seed),
            collate_fn=_as_fetched,
            generator=torch.Generator(),  # or each pass draws from the generator that dropout uses
        )


def _without_float64(values: Tensor) -> Tensor:
    return values.float() if values.dtype is torch.float64 else values


def _as_fetched(batch: Any) -> Any:
    return batch
