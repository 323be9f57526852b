"""Gradient alignment, logged while Lightning trains."""

from collections.abc import Mapping
from typing import Any

import pytorch_lightning as pl
import torch

from lapso_torch.diagnostics.alignment import Layers, alignment_matrix, as_layer_list
from lapso_torch.diagnostics.model_calls import as_samples
from lapso_torch.errors import InputError
from lapso_torch.training import ForecastModule, Loss
from lapso_torch.training.lightning.packages import Callback


class LogAlignment(Callback):
    """A Lightning callback that logs `alignment/A/B` and `alignment/A/B/share_positive` for each pair.

    It measures the `model` of a `ForecastModule`, or else the Lightning module itself.

    Args:
        losses: two or more per-sample losses, by name.
        x: the inputs on which alignment is measured, with samples on the first axis.
        y: the outcomes of the same samples.
        every: the number of epochs between measurements.
        layers: the parameters to differentiate, as for `gradient_alignment`.

    Attributes:
        history: `{"epoch": ..., name: value}` for each measurement. It survives resuming.
    """

    def __init__(
        self, losses: Mapping[str, Loss], x: Any, y: Any, *, every: int = 1, layers: Layers = "all"
    ) -> None:
        if every < 1:
            raise InputError(f"every must be at least 1 epoch, not {every}.")
        self.losses, self.samples, self.every = losses, as_samples(x, y), every
        self.layers = as_layer_list(layers)
        self.history: list[dict[str, float]] = []

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        epoch, device = trainer.current_epoch + 1, pl_module.device
        if epoch % self.every:
            return
        model = pl_module.model if isinstance(pl_module, ForecastModule) else pl_module
        x, y = trainer.strategy.batch_to_device((self.samples.x, self.samples.y), device)
        # A loss that draws scenarios must not move the random numbers of the run that it watches.
        with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
            matrix = alignment_matrix(model, self.losses, x, y, layers=self.layers)
        figures = {}
        for (a, b), pair in matrix.pairs().items():
            if pair.count:
                figures[f"alignment/{a}/{b}"] = pair.mean
                figures[f"alignment/{a}/{b}/share_positive"] = pair.share_positive
        self.history.append({"epoch": epoch, **figures})
        pl_module.log_dict(figures, sync_dist=True)

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history = state_dict["history"]
