"""The checkpoint format, and storing tensors and plain data without pickle."""

import copy
import io
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lapso_torch.errors import InputError
from lapso_torch.files import written_atomically
from lapso_torch.formats.versions import check_version

CHECKPOINT_VERSION = 1
BEST_KEY = "KeepBest"  # under "callbacks": the history, and the best weights so far
_KEY = "lapso_torch"
_FOLDER_FLAG = 0x10


def read_tensors(path: str | Path) -> dict[str, Any]:
    """Read a torch file's dict onto the CPU. No code in the file can run, and its checksums must hold."""
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    content = Path(path).read_bytes()
    try:
        _verify_checksums(content)
        stored = torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
    except Exception:  # torch and zipfile raise a dozen kinds for a foreign or truncated file
        stored = None
    if not isinstance(stored, dict):
        raise InputError(
            f"{path} is damaged, or is not a forecaster or a checkpoint that lapso_torch saved. Restore it "
            "from a copy, or train again."
        )
    return stored


def _verify_checksums(content: bytes) -> None:
    """Check the CRC of each member of a torch file's ZIP archive, which `torch.load` does not do."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
        # torch reads nothing from a member that is marked as a folder, and leaves its tensor uninitialized.
        if any(member.external_attr & _FOLDER_FLAG for member in members):
            raise zipfile.BadZipFile
        # Under `torch.serialization.set_crc32_options(False)`, none is written.
        if any(member.CRC for member in members) and archive.testzip() is not None:
            raise zipfile.BadZipFile


def write_tensors(stored: dict[str, Any], path: str | Path, *, overwrite: bool = False) -> None:
    """Write tensors and plain data atomically, as a file that `read_tensors` opens."""
    content = io.BytesIO()  # torch would report a full disk as an obscure RuntimeError
    torch.save(without_numpy(stored), content)
    with written_atomically(path, overwrite=overwrite) as scratch:
        scratch.write_bytes(content.getbuffer())


def without_numpy(value: Any) -> Any:
    """Replace NumPy's numbers and arrays by Python's, since NumPy's load only by running pickled code."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if type(value) in (list, tuple):
        return type(value)(map(without_numpy, value))
    if isinstance(value, dict):
        plain = copy.copy(value)  # a state_dict has attributes of its own
        plain.clear()
        for key, item in value.items():
            if key == "anneal_func":  # older torch's SWALR stores a function, which its constructor sets anew
                continue
            plain[without_numpy(key)] = without_numpy(item)
        return plain
    return value


def stamp(checkpoint: dict[str, Any], metadata: dict[str, Any]) -> None:
    """Put the format's version and the caller's metadata in a checkpoint."""
    checkpoint[_KEY] = {"version": CHECKPOINT_VERSION, "metadata": metadata}


def checkpoint_metadata(checkpoint: dict[str, Any], path: str | Path) -> dict[str, Any]:
    """Return the `metadata` that `fit` stored in a checkpoint."""
    if _KEY not in checkpoint:
        raise InputError(f"{path} is not a forecaster or a checkpoint that lapso_torch saved.")
    check_version(checkpoint[_KEY]["version"], CHECKPOINT_VERSION, f"The checkpoint {path}")
    return checkpoint[_KEY]["metadata"]


def best_weights(checkpoint: dict[str, Any]) -> dict[str, Tensor]:
    """Return the model's `state_dict` at the best epoch up to a checkpoint."""
    weights = checkpoint["callbacks"][BEST_KEY]["weights"]
    return {
        name.removeprefix("model."): value for name, value in weights.items() if name.startswith("model.")
    }
