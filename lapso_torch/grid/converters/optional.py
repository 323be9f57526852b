"""Importing the optional packages that read other tools' networks."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType

from lapso_torch.errors import InputError


def is_from(package: str, source: object) -> bool:
    """Return whether `source` is an object of one of `package`'s classes, without importing it."""
    return any(kind.__module__.partition(".")[0] == package for kind in type(source).__mro__)


@contextmanager
def using(package: str) -> Iterator[ModuleType]:
    """Import `package`, and keep its progress log off the console meanwhile."""
    try:
        module = import_module(package)
    except ImportError as error:
        raise InputError(
            f"Reading this network needs the package {package} ({error}). "
            f'Install it with: pip install "lapso-torch[{package}]"'
        ) from None
    logger, placeholder = logging.getLogger(package), logging.NullHandler()
    level = logger.level
    logger.setLevel(logging.ERROR)
    # PyPSA calls logging.basicConfig, which would print every library's log unless the root has a handler.
    logging.root.addHandler(placeholder)
    try:
        yield module
    finally:
        logging.root.removeHandler(placeholder)
        logger.setLevel(level)
