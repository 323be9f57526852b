"""Silencing Lightning's routine messages, and giving signals their usual effect during a fit."""

import logging
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from lapso_torch.training.lightning.packages import classes

_LOGGERS = [
    logging.getLogger(name)
    for name in ("pytorch_lightning", "lightning_fabric", "lightning.pytorch", "lightning.fabric")
]
# Lightning's advice that does not apply to tensors in memory and to checkpoints that are resumed on purpose.
_NEEDLESS_WARNINGS = (
    ".*does not have many workers",
    r"Be aware that when using `ckpt_path`.*: \[\"ModelCheckpoint[^\"]*\"\]",
    "The `srun` command is available on your system but is not used",
    "GPU available but not used",
    r"Found \d+ module\(s\) in eval mode",
    "It is recommended to use .*sync_dist=True",
    ".*LeafSpec.* is deprecated",
)


def silence_lightning() -> None:
    """Silence Lightning for the rest of this process, or of an enclosing `quiet_lightning`."""
    for message in _NEEDLESS_WARNINGS:
        warnings.filterwarnings("ignore", message)
    for logger in _LOGGERS:
        logger.setLevel(logging.WARNING)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Silence Lightning within a block."""
    levels = [logger.level for logger in _LOGGERS]
    with warnings.catch_warnings():
        try:
            silence_lightning()
            yield
        finally:
            for logger, level in zip(_LOGGERS, levels, strict=True):
                logger.setLevel(level)


@contextmanager
def ordinary_signals() -> Iterator[None]:
    """Let Ctrl-C raise `KeyboardInterrupt`, and SIGTERM exit with its usual status.

    Lightning turns the first into an exit, and the second into an exit that reports success.
    """
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as stop:
        if isinstance(stop, classes("utilities.exceptions.SIGTERMException")):
            raise SystemExit(128 + signal.SIGTERM) from None
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, on_interrupt)
        raise KeyboardInterrupt from None
