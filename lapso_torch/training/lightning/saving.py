"""Writing a checkpoint after each epoch, never half of one."""

from pathlib import Path
from typing import Any

import pytorch_lightning as pl

from lapso_torch.training.checkpoints import read_tensors, stamp, write_tensors
from lapso_torch.training.lightning.packages import Checkpoint, TorchCheckpointIO


class SaveEachEpoch(Checkpoint):
    """Rewrites one file. `ModelCheckpoint` would read its name as a template, and runs at every step."""

    def __init__(self, path: Path, metadata: dict[str, Any]) -> None:
        self.path, self.metadata = path, metadata

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if not trainer.fast_dev_run:  # type: ignore[attr-defined]
            trainer.save_checkpoint(self.path, weights_only=False)

    def on_save_checkpoint(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        stamp(checkpoint, self.metadata)


class SafeCheckpointIO(TorchCheckpointIO):
    """Lightning's own writer goes through the system's temporary folder, so a kill can leave half a file."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write_tensors(checkpoint, path, overwrite=True)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_tensors(path)
