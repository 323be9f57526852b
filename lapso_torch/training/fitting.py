"""One call that fits a module: selection on validation data, checkpoints, resuming and a progress bar."""

import logging
import signal
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.utilities.exceptions import SIGTERMException

from lapso_torch.errors import InputError
from lapso_torch.training.batches import ForecastData
from lapso_torch.training.callbacks import EpochBar, History, KeepBest, SeedEachEpoch
from lapso_torch.training.checkpoints import SafeCheckpointIO, Stamp
from lapso_torch.training.module import ForecastModule

# Lightning's advice that does not apply to tensors in memory and to checkpoints that are resumed on purpose.
_NEEDLESS_WARNINGS = (
    ".*does not have many workers",
    "Checkpoint directory .* exists and is not empty",
    "The dirpath has changed",
    "GPU available but not used",
    r"Found \d+ module\(s\) in eval mode",
    "It is recommended to use .*sync_dist=True",
    ".*LeafSpec.* is deprecated",
)


def fit(
    module: ForecastModule,
    data: ForecastData,
    epochs: int,
    *,
    checkpoint: str | Path | None = None,
    resume: bool = False,
    metadata: dict[str, Any] | None = None,
    progress: str | None = "Training",
    callbacks: Sequence[pl.Callback] = (),
    **trainer_options: Any,
) -> History:
    """Train `module.model` in place, and leave it in eval mode with the weights that validated best.

    The model as given competes too, as epoch 0, so fitting never makes the validation loss worse.

    Args:
        checkpoint: a file, rewritten after each epoch.
        resume: continue from `checkpoint` if it exists. Without this, an existing one is an error.
        metadata: tensors and plain data to keep in the checkpoint.
        progress: the title of the progress bar, or None for no bar.
        trainer_options: passed to Lightning's `Trainer`, such as `accelerator`, `devices` or `logger`.
    """
    if epochs < 1:
        raise InputError(f"epochs must be at least 1, not {epochs}.")
    resuming = checkpoint is not None and Path(checkpoint).exists()
    if resuming and not resume:
        raise InputError(
            f"{checkpoint} already exists. Pass resume=True to continue it, or name another file."
        )
    best = KeepBest()
    own: list[pl.Callback] = [best, SeedEachEpoch(data.seed)]
    if progress is not None:
        own.append(EpochBar(progress))
    if checkpoint is not None:
        own += [Stamp(metadata or {}), _checkpoint_each_epoch(Path(checkpoint))]
    defaults: dict[str, Any] = {
        "accelerator": "cpu",
        "devices": 1,
        "logger": False,
        "plugins": [SafeCheckpointIO()],
        "enable_checkpointing": checkpoint is not None,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0 if resuming else -1,  # the whole validation set, as epoch 0
    }
    with _quiet_lightning(), _ordinary_signals(), torch.random.fork_rng(devices=[]):
        trainer = pl.Trainer(max_epochs=epochs, callbacks=[*own, *callbacks], **defaults | trainer_options)
        try:
            trainer.fit(module, datamodule=data, ckpt_path=checkpoint if resuming else None)
        finally:
            module.teardown("fit")
    module.model.eval()
    return best.history


def _checkpoint_each_epoch(path: Path) -> ModelCheckpoint:
    saver = ModelCheckpoint(
        path.parent,
        path.stem,
        save_on_train_epoch_end=True,
        auto_insert_metric_name=False,
        enable_version_counter=False,
    )
    saver.FILE_EXTENSION = path.suffix
    return saver


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for message in _NEEDLESS_WARNINGS:
            warnings.filterwarnings("ignore", message)
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


@contextmanager
def _ordinary_signals() -> Iterator[None]:
    """Lightning turns Ctrl-C into an exit, and a scheduler's SIGTERM into an exit that reports success."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, on_interrupt)
        raise KeyboardInterrupt from None
