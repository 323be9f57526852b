"""Finding the files that ship with the package, and writing files without losing any."""

import errno
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lapso_torch.errors import InputError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_watchers: list[Callable[[Path], None]] = []


def shipped(relative: str) -> Path:
    """Locate a path under `data/` or `configs/`, in an installed wheel or in a checkout."""
    package = Path(__file__).parent
    installed = package / "_shipped"
    return (installed if installed.is_dir() else package.parent) / relative


@contextmanager
def written_atomically(path: str | Path, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which becomes `path` once the block succeeds."""
    path = Path(path)
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or pass --overwrite (overwrite=True).")
    scratch = path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        for watcher in tuple(_watchers):
            watcher(path)
        yield scratch
        scratch.replace(path)
    except Exception as error:
        if (cause := out_of_room(error)) is None:
            raise
        # The cause names no file, or the scratch file.
        raise OSError(cause.errno, cause.strerror, str(path)) from error
    finally:
        with suppress(OSError):
            scratch.unlink()


@contextmanager
def watching_writes(watcher: Callable[[Path], None]) -> Iterator[None]:
    """Within the block, call `watcher` with each path that this process is about to write atomically."""
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)


def out_of_room(error: BaseException | None) -> OSError | None:
    """Find the full disk, quota or size limit behind `error`, which a failed clean-up may hide."""
    while error is not None and not (isinstance(error, OSError) and error.errno in _NO_ROOM):
        error = error.__context__
    return error
