"""Finding the files that ship with the package, and writing files without losing any."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lapso_torch.errors import InputError


def shipped(relative: str) -> Path:
    """A path under `data/` or `configs/`, in an installed wheel or in a checkout."""
    package = Path(__file__).parent
    installed = package / "_shipped"
    return (installed if installed.is_dir() else package.parent) / relative


@contextmanager
def written_atomically(path: str | Path, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which becomes `path` once the block succeeds."""
    path = Path(path)
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or pass --overwrite (overwrite=True).")
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
