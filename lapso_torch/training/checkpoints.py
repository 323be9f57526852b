"""Reading and writing tensors and plain data, without pickle and without half-written files."""

from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.io import TorchCheckpointIO
from torch import Tensor

from lapso_torch.errors import InputError
from lapso_torch.files import written_atomically
from lapso_torch.training.callbacks import KeepBest

CHECKPOINT_VERSION = 1
_KEY = "lapso_torch"


def read_tensors(path: str | Path) -> dict[str, Any]:
    """The dict in a torch file, on the CPU. No code in the file can run."""
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # torch raises a dozen kinds for a foreign or truncated file
        stored = None
    if not isinstance(stored, dict):
        raise InputError(f"{path} is damaged, or is not a forecaster or a checkpoint that lapso_torch saved.")
    return stored


def check_version(path: str | Path, what: str, found: object, newest: int) -> None:
    if not isinstance(found, int) or found > newest:
        raise InputError(
            f"{path} has {what} version {found}, and this release reads up to {newest}. Upgrade lapso-torch."
        )


def checkpoint_metadata(checkpoint: dict[str, Any], path: str | Path) -> dict[str, Any]:
    """The `metadata` that `fit` stored in a checkpoint."""
    if _KEY not in checkpoint:
        raise InputError(f"{path} is not a forecaster or a checkpoint that lapso_torch saved.")
    check_version(path, "checkpoint", checkpoint[_KEY]["version"], CHECKPOINT_VERSION)
    return checkpoint[_KEY]["metadata"]


def best_weights(checkpoint: dict[str, Any]) -> dict[str, Tensor]:
    """The model's `state_dict` at the best epoch up to a checkpoint."""
    weights = checkpoint["callbacks"][KeepBest().state_key]["weights"]
    return {
        name.removeprefix("model."): value for name, value in weights.items() if name.startswith("model.")
    }


class Stamp(pl.Callback):
    """Puts the format's version and the caller's metadata in each checkpoint."""

    def __init__(self, metadata: dict[str, Any]) -> None:
        self.metadata = metadata

    def on_save_checkpoint(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint[_KEY] = {"version": CHECKPOINT_VERSION, "metadata": self.metadata}


class SafeCheckpointIO(TorchCheckpointIO):
    """Lightning's own writer goes through the system's temporary folder, so a kill can leave half a file."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with written_atomically(path, overwrite=True) as scratch:
            torch.save(checkpoint, scratch)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        checkpoint = read_tensors(path)
        checkpoint_metadata(checkpoint, path)
        return checkpoint
