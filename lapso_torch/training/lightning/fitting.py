"""One call that fits a module: selection on validation data, checkpoints, resuming and a progress bar."""

import sys
import tempfile
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import pytorch_lightning as pl
import torch

from lapso_torch.errors import InputError
from lapso_torch.training.checkpoints import checkpoint_metadata, read_tensors, without_numpy
from lapso_torch.training.history import History
from lapso_torch.training.lightning.callbacks import (
    CollectHistory,
    EpochBar,
    KeepBest,
    SeedEachEpoch,
    ValidateFinalWeights,
)
from lapso_torch.training.lightning.data import ForecastData
from lapso_torch.training.lightning.logging_and_signals import ordinary_signals, quiet_lightning
from lapso_torch.training.lightning.module import ForecastModule
from lapso_torch.training.lightning.packages import classes, packages_of
from lapso_torch.training.lightning.saving import SafeCheckpointIO, SaveEachEpoch


def fit(
    module: ForecastModule,
    data: pl.LightningDataModule,
    epochs: int,
    *,
    checkpoint: str | Path | None = None,
    resume: bool = False,
    metadata: dict[str, Any] | None = None,
    progress: str | None = "Training",
    callbacks: Sequence[pl.Callback] | pl.Callback | None = None,
    **trainer_options: Any,
) -> History:
    """Train `module.model` in place, and leave it in eval mode with the weights that validated best.

    The model as given competes too, as epoch 0, so fitting never makes the validation loss worse.

    Args:
        module: the model with its loss.
        data: a `ForecastData`, or any data module that serves `(x, y)` for training and validation.
        epochs: in all, with those that a resumed checkpoint has already run.
        checkpoint: a file, rewritten after each epoch.
        resume: continue from `checkpoint` if it exists. Without this, an existing one is an error.
        metadata: tensors and plain data to keep in the checkpoint.
        progress: the title of the progress bar, which is shown on a terminal; None for no bar.
        callbacks: from `pytorch_lightning` or from `lightning.pytorch`, whose `Trainer` then runs the fit.
        **trainer_options: passed to Lightning's `Trainer`, such as `accelerator`, `devices` or `logger`. The
            default is one process on the CPU, without a logger.

    Returns:
        The losses at each validation.

    Raises:
        InputError: if an argument is of the wrong kind, or the checkpoint cannot be continued.
        LapsoError: if the prediction is not finite, or the loss is NaN on every sample.

    Examples:
        >>> import torch
        >>> from lapso_torch.training import ForecastData, ForecastModule, Samples, fit
        >>> x = torch.linspace(-1, 1, 32)[:, None]
        >>> samples = Samples(x, 3 * x)
        >>> module = ForecastModule(torch.nn.Linear(1, 1), lambda p, y: (p - y) ** 2, learning_rate=0.1)
        >>> history = fit(module, ForecastData(samples, samples, batch_size=8), epochs=3)
        >>> history.epoch, history.best_loss < history.val_loss[0]
        ([0, 1, 2, 3], True)
    """
    epochs, trainer_options = without_numpy((epochs, trainer_options))
    _check_arguments(module, data, epochs, trainer_options)
    package = _package([data, *_listed(callbacks)], trainer_options)
    resuming = checkpoint is not None and _resumes(Path(checkpoint), resume, epochs)
    best = KeepBest()
    # Lightning calls each callback seven times a step, so none is added that has nothing to do.
    every: list[pl.Callback] = [best, *_listed(callbacks)]
    if callbacks:
        every.append(ValidateFinalWeights(best, None if checkpoint is None else Path(checkpoint)))
    if isinstance(data, ForecastData):
        every.insert(1, SeedEachEpoch(data.seed))
    if progress is not None and sys.stderr is not None and sys.stderr.isatty():
        every.append(EpochBar(progress))
    if checkpoint is not None:
        every.append(SaveEachEpoch(Path(checkpoint), metadata or {}))
    with quiet_lightning(), ordinary_signals(), torch.random.fork_rng(devices=[]):
        trainer = _trainer(package, epochs, every, resuming, trainer_options)
        history = _run(trainer, module, data, best, checkpoint if resuming else None)
    module.model.eval()
    return history


def _check_arguments(module: object, data: object, epochs: int, options: dict[str, Any]) -> None:
    if not isinstance(module, ForecastModule):
        raise InputError(f"fit takes a ForecastModule(model, loss), not {type(module).__name__}.")
    if not isinstance(data, classes("LightningDataModule")):
        raise InputError(
            f"fit takes a LightningDataModule, such as task.data() or ForecastData(train, validation), not "
            f"{type(data).__name__}."
        )
    if epochs < 1:
        raise InputError(f"epochs must be at least 1, not {epochs}.")
    if "max_epochs" in options:
        raise InputError("fit sets max_epochs from its third argument, epochs. Give only that.")


def _package(parts: list[object], options: dict[str, Any]) -> ModuleType:
    """The Lightning package whose `Trainer` accepts the caller's data module, callbacks and options."""
    tied = packages_of(
        [*parts, options.get("strategy"), options.get("accelerator"), *_listed(options.get("plugins"))]
    )
    if len(tied) > 1:
        raise InputError(
            "The data module, callbacks and plugins come from both pytorch_lightning and lightning.pytorch, "
            "which cannot be mixed. Import them all from one of the two."
        )
    # Loggers and profilers mostly work under either package, so they decide only if nothing else does.
    return (tied or packages_of(one for value in options.values() for one in _listed(value)) or [pl])[0]


def _resumes(checkpoint: Path, resume: bool, epochs: int) -> bool:
    """Whether there is a checkpoint to continue. One that cannot be continued is an error."""
    if checkpoint.is_dir():
        raise InputError(f"{checkpoint} is a folder. Name a file, such as {checkpoint / 'last.ckpt'}.")
    if not checkpoint.exists():
        return False
    if not resume:
        raise InputError(
            f"{checkpoint} already exists. Pass resume=True to continue it, or name another file."
        )
    stored = read_tensors(checkpoint)
    checkpoint_metadata(stored, checkpoint)
    if (done := stored["epoch"] + 1) > epochs:
        raise InputError(
            f"{checkpoint} has already run {done} epochs, and epochs={epochs} counts those too. Ask for at "
            f"least {done}, or name another file."
        )
    return True


def _trainer(
    package: ModuleType, epochs: int, callbacks: list[pl.Callback], resuming: bool, given: dict[str, Any]
) -> pl.Trainer:
    options: dict[str, Any] = {
        "accelerator": "cpu",
        "devices": 1,
        "logger": False,
        "enable_checkpointing": _has(callbacks, package.callbacks.Checkpoint),
        "enable_progress_bar": _has(callbacks, package.callbacks.ProgressBar),
        "enable_model_summary": _has(callbacks, package.callbacks.ModelSummary),
        "num_sanity_val_steps": 0 if resuming else -1,  # the whole validation set, as epoch 0
        **given,
    }
    options["plugins"] = _plugins(package, options)
    return package.Trainer(max_epochs=epochs, callbacks=callbacks, **options)


def _plugins(package: ModuleType, options: dict[str, Any]) -> list[Any]:
    """The caller's plugins, with ours for each job that neither they nor a strategy object do."""
    plugins, strategy = _listed(options.get("plugins")), options.get("strategy", "auto")
    own = [*plugins, *getattr(strategy, "__dict__", {}).values()]
    if not _has(own, package.plugins.CheckpointIO):
        plugins.append(SafeCheckpointIO())
    clusters = import_module(f"{package.__name__}.plugins.environments")
    under_slurm = clusters.SLURMEnvironment.detect() and not clusters.TorchElasticEnvironment.detect()
    if under_slurm and not _has(own, clusters.ClusterEnvironment):
        # Lightning would refuse one process in a job of several tasks. On SIGUSR1 it would requeue the job
        # with a checkpoint of its own, which every later fit in that folder would then load.
        alone = (options["devices"], options.get("num_nodes", 1), strategy) == (1, 1, "auto")
        plugins.append(
            clusters.LightningEnvironment() if alone else clusters.SLURMEnvironment(auto_requeue=False)
        )
    return plugins


def _run(
    trainer: pl.Trainer,
    module: ForecastModule,
    data: pl.LightningDataModule,
    best: KeepBest,
    checkpoint: str | Path | None,
) -> History:
    try:
        if not hasattr(trainer.strategy.launcher, "get_extra_results"):  # it trains in this process
            trainer.fit(module, datamodule=data, ckpt_path=checkpoint)
            return best.history
        with tempfile.TemporaryDirectory() as folder:
            trainer.callbacks.append(workers := CollectHistory(best, Path(folder)))  # type: ignore[attr-defined]
            trainer.fit(module, datamodule=data, ckpt_path=checkpoint)
            return workers.history()
    finally:
        module.teardown("fit")


def _has(objects: Sequence[object], kind: type) -> bool:
    return any(isinstance(one, kind) for one in objects)


def _listed(given: Any) -> list[Any]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
