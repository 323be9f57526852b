"""The checkpoint format, and reading tensors and plain data without pickle."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lapso_torch.errors import InputError
from lapso_torch.formats.versions import check_version

CHECKPOINT_VERSION = 1
BEST_KEY = "KeepBest"  # under "callbacks": the history, and the best weights so far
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


def stamp(checkpoint: dict[str, Any], metadata: dict[str, Any]) -> None:
    """Put the format's version and the caller's metadata in a checkpoint."""
    checkpoint[_KEY] = {"version": CHECKPOINT_VERSION, "metadata": metadata}


def checkpoint_metadata(checkpoint: dict[str, Any], path: str | Path) -> dict[str, Any]:
    """The `metadata` that `fit` stored in a checkpoint."""
    if _KEY not in checkpoint:
        raise InputError(f"{path} is not a forecaster or a checkpoint that lapso_torch saved.")
    check_version(checkpoint[_KEY]["version"], CHECKPOINT_VERSION, f"The checkpoint {path}")
    return checkpoint[_KEY]["metadata"]


def best_weights(checkpoint: dict[str, Any]) -> dict[str, Tensor]:
    """The model's `state_dict` at the best epoch up to a checkpoint."""
    weights = checkpoint["callbacks"][BEST_KEY]["weights"]
    return {
        name.removeprefix("model."): value for name, value in weights.items() if name.startswith("model.")
    }
