"""What happens around each epoch: selection on validation data, seeding, and a progress bar."""

import json
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor
from tqdm import tqdm

from lapso_torch.training.checkpoints import BEST_KEY
from lapso_torch.training.history import History
from lapso_torch.training.lightning.logging_and_signals import silence_lightning
from lapso_torch.training.lightning.packages import Callback


class KeepBest(Callback):
    """Records each validation, and leaves the module with the weights that validated best."""

    def __init__(self) -> None:
        self.history = History()
        self.weights: dict[str, Tensor] = {}
        self.validated: dict[str, Tensor] = {}  # the weights of the latest validation
        self.validated_step = 0

    @property
    def state_key(self) -> str:
        return BEST_KEY

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self.validated_step = trainer.global_step

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self.weights and (lost := trainer.global_step - self.validated_step):
            warnings.warn(
                f"The last {lost} steps were never validated, so their weights are not kept. Let the fit end "
                "on a validation, with val_check_interval or check_val_every_n_epoch.",
                stacklevel=1,
            )

    def on_validation_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        # This runs first of all callbacks, before one that averages weights swaps the average out again.
        self.validated = _copied_weights(pl_module)

    def on_validation_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self.validated_step = trainer.global_step
        logged, trained = trainer.callback_metrics, trainer.global_step > 0
        self.history.epoch.append(trainer.current_epoch + 1 if trained else 0)
        self.history.train_loss.append(float(logged["train_loss"]) if trained else None)
        self.history.val_loss.append(float(logged["val_loss"]))
        self.history.val_failed.append(int(logged["val_failed"]))
        if self.history.best == len(self.history.epoch) - 1:
            self.weights = self.validated

    def on_fit_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self.weights:
            pl_module.load_state_dict(self.weights)

    def state_dict(self) -> dict[str, Any]:
        return {"history": asdict(self.history), "weights": self.weights}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history, self.weights = History(**state_dict["history"]), state_dict["weights"]


class ValidateFinalWeights(Callback):
    """Lets weights compete that a callback puts in place as training ends, as SWA does with its average."""

    def __init__(self, best: KeepBest, checkpoint: Path | None) -> None:
        self.best, self.checkpoint = best, checkpoint

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        best, final = self.best, _copied_weights(pl_module)
        if not best.validated or best.validated_step != trainer.global_step:
            return
        replaced = final.keys() == best.validated.keys() and not all(
            torch.equal(value, best.validated[name]) for name, value in final.items()
        )
        if not trainer.strategy.reduce_boolean_decision(replaced, all=False):
            return
        trainer.validating = True
        trainer.fit_loop.epoch_loop.val_loop.run()
        trainer.training = True
        best.history.epoch[-1] = best.history.epoch[-2]  # the trainer has counted on to the next epoch
        if self.checkpoint is not None and trainer.is_global_zero and self.checkpoint.exists():
            # Only the selection changes: resuming must go on from the weights that the optimizer left.
            stored = trainer.strategy.checkpoint_io.load_checkpoint(self.checkpoint)
            stored["callbacks"][BEST_KEY] = best.state_dict()
            trainer.strategy.save_checkpoint(stored, self.checkpoint)


def _copied_weights(module: pl.LightningModule) -> dict[str, Tensor]:
    return {name: value.to("cpu", copy=True) for name, value in module.state_dict().items()}


class CollectHistory(Callback):
    """Brings the history out of forked or spawned processes, from which Lightning brings only weights."""

    def __init__(self, best: KeepBest, folder: Path) -> None:
        self.best, self.path = best, folder / "history.json"

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        silence_lightning()  # a spawned process starts without the caller's filters

    def on_fit_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if trainer.local_rank == 0:
            self.path.write_text(json.dumps(asdict(self.best.history)))

    def history(self) -> History:
        return History(**json.loads(self.path.read_text()))


class SeedEachEpoch(Callback):
    """Makes dropout and the like depend only on the seed and the epoch, so that resuming changes nothing."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        mixed = np.random.SeedSequence([self.seed, trainer.current_epoch, trainer.global_rank])
        torch.manual_seed(int(mixed.generate_state(1)[0]))


class EpochBar(Callback):
    """One bar for a whole fit, since an epoch takes a fraction of a second."""

    def __init__(self, title: str) -> None:
        self.title = title
        self._bar: Any = None  # tqdm has no annotations

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._bar = tqdm(
            desc=self.title,
            total=trainer.max_epochs,
            initial=trainer.current_epoch,
            unit="epoch",
            leave=False,
            disable=not trainer.is_global_zero,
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
