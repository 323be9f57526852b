"""What happens around each epoch: selection on validation data, seeding, and a progress bar."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor
from tqdm import tqdm


@dataclass
class History:
    """The course of a fit. Epoch 0 is the model as given, which has no training loss."""

    epoch: list[int] = field(default_factory=list)
    train_loss: list[float | None] = field(default_factory=list)
    val_loss: list[float] = field(default_factory=list)
    val_failed: list[int] = field(default_factory=list)

    @property
    def best(self) -> int:
        """The position of the best epoch. Failing on a dear sample must not make an epoch look cheap."""
        return min(range(len(self.epoch)), key=lambda row: (self.val_failed[row], self.val_loss[row]))

    @property
    def best_epoch(self) -> int:
        return self.epoch[self.best]

    @property
    def best_loss(self) -> float:
        return self.val_loss[self.best]


class KeepBest(pl.Callback):
    """Records each validation, and leaves the module with the weights that validated best."""

    def __init__(self) -> None:
        self.history = History()
        self.weights: dict[str, Tensor] = {}

    def on_validation_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        logged, trained = trainer.callback_metrics, trainer.global_step > 0
        self.history.epoch.append(trainer.current_epoch + 1 if trained else 0)
        self.history.train_loss.append(float(logged["train_loss"]) if trained else None)
        self.history.val_loss.append(float(logged["val_loss"]))
        self.history.val_failed.append(int(logged["val_failed"]))
        if self.history.best == len(self.history.epoch) - 1:
            self.weights = {
                name: value.to("cpu", copy=True) for name, value in pl_module.state_dict().items()
            }

    def on_fit_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self.weights:
            pl_module.load_state_dict(self.weights)

    def state_dict(self) -> dict[str, Any]:
        return {"history": asdict(self.history), "weights": self.weights}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history, self.weights = History(**state_dict["history"]), state_dict["weights"]


class SeedEachEpoch(pl.Callback):
    """Makes dropout and the like depend only on the seed and the epoch, so that resuming changes nothing."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        mixed = np.random.SeedSequence([self.seed, trainer.current_epoch, trainer.global_rank])
        torch.manual_seed(int(mixed.generate_state(1)[0]))


class EpochBar(pl.Callback):
    """One bar for a whole fit, since an epoch takes a fraction of a second. Shown only on a terminal."""

    def __init__(self, title: str) -> None:
        self.title = title
        self._bar: Any = None

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._bar = tqdm(
            desc=self.title,
            total=trainer.max_epochs,
            initial=trainer.current_epoch,
            unit="epoch",
            leave=False,
            disable=None if trainer.is_global_zero else True,
        )

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if "val_loss" in trainer.callback_metrics:
            self._bar.set_postfix_str(f"validation {trainer.callback_metrics['val_loss']:.5g}", refresh=False)
        self._bar.update()

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._bar.close()

    def on_exception(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, exception: BaseException
    ) -> None:
        if self._bar is not None:
            self._bar.close()
