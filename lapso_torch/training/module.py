"""The Lightning module: any network, trained on any per-sample loss."""

import warnings
from collections.abc import Sequence
from typing import Any

import pytorch_lightning as pl
import torch
from lightning_utilities import apply_to_collection
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from lapso_torch.errors import InputError, LapsoError, unknown_name
from lapso_torch.training.batches import Loss


class ForecastModule(pl.LightningModule):
    """Trains `model` in place, by AdamW with a cosine decay, on the mean of `loss(model(x), y)`.

    Samples whose loss is NaN, as `on_failure="mask"` makes it, are left out of the mean and counted. Each
    epoch logs `train_loss`, `val_loss`, `train_failed` and `val_failed`.

    Args:
        loss: maps `(prediction, y)` to one loss a sample, (batch,).
        layers: what is trained: "all", "last" (the last submodule with parameters of its own), or names of
            submodules. The rest is frozen and kept in eval mode while fitting.
        validation_loss: what `val_loss` and `test_loss` measure, if not `loss`.
    """

    def __init__(
        self,
        model: nn.Module,
        loss: Loss,
        *,
        learning_rate: float = 1e-3,
        weight_decay: float = 0.0,
        layers: str | Sequence[str] = "all",
        validation_loss: Loss | None = None,
    ) -> None:
        super().__init__()
        self.model, self.loss = model, loss
        self.validation_loss = loss if validation_loss is None else validation_loss
        self.learning_rate, self.weight_decay = learning_rate, weight_decay
        self._trained = _chosen_modules(model, layers)
        self._frozen: list[nn.Parameter] = []
        # Sum of losses, samples scored and samples failed. Logging every step would cost more than a solve.
        self._totals: dict[str, Tensor] = {}

    def forward(self, x: Any) -> Any:
        return self.model(x)

    def trained_parameters(self) -> list[nn.Parameter]:
        """The parameters that `layers` chose, less any that the caller has frozen."""
        return [weights for weights in nn.ModuleList(self._trained).parameters() if weights.requires_grad]

    def setup(self, stage: str) -> None:
        trained = set(self.trained_parameters())
        self._frozen += [p for p in self.parameters() if p.requires_grad and p not in trained]
        for weights in self._frozen:
            weights.requires_grad_(False)

    def teardown(self, stage: str) -> None:
        while self._frozen:
            self._frozen.pop().requires_grad_(True)
        self._totals.clear()

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.AdamW(
            self.trained_parameters(), self.learning_rate, weight_decay=self.weight_decay, fused=True
        )
        steps = self.trainer.estimated_stepping_batches
        if not 0 < steps < float("inf"):
            return optimizer
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, int(steps))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}

    def on_train_epoch_start(self) -> None:
        # Frozen batch norms would otherwise go on changing their statistics.
        self.model.eval()
        for module in self._trained:
            module.train()

    def training_step(self, batch: tuple[Any, Any], batch_idx: int) -> Tensor:
        return self._mean_loss(self.loss, batch, "train")

    def validation_step(self, batch: tuple[Any, Any], batch_idx: int) -> None:
        self._mean_loss(self.validation_loss, batch, "val")

    def test_step(self, batch: tuple[Any, Any], batch_idx: int) -> None:
        self._mean_loss(self.validation_loss, batch, "test")

    def on_validation_epoch_end(self) -> None:
        # Here already, so that callbacks see both losses of an epoch when its validation ends.
        self._log_epoch("train")
        self._log_epoch("val")

    def on_train_epoch_end(self) -> None:
        self._log_epoch("train")

    def on_test_epoch_end(self) -> None:
        self._log_epoch("test")

    def _mean_loss(self, loss: Loss, batch: tuple[Any, Any], part: str) -> Tensor:
        x, y = batch
        prediction = self.model(x)
        apply_to_collection(prediction, Tensor, _check_finite)
        losses = loss(prediction, y)
        if losses.ndim != 1:
            raise InputError(
                f"The loss must give one value a sample, shaped (batch,), but gave {tuple(losses.shape)}. "
                'Use reduction="none", and reduce over any other axes.'
            )
        failed = losses.isnan()
        if failed.any():
            apply_to_collection(prediction, Tensor, _silence, failed)
        total, scored = losses.masked_fill(failed, 0).sum(), (~failed).sum()
        counts = torch.stack([total.detach().double(), scored, failed.sum()])
        self._totals[part] = self._totals[part] + counts if part in self._totals else counts
        # A batch that failed entirely still runs backward, or the other processes of DDP would wait for ever.
        return total / self._even_share(scored) if part == "train" else total

    def _even_share(self, scored: Tensor) -> Tensor:
        """DDP averages gradients, so for a global batch's mean every process must divide by the same."""
        processes = self.trainer.world_size if self._trainer else 1
        if processes == 1:
            return scored.clamp(min=1)
        return self.trainer.strategy.reduce(scored.double(), reduce_op="sum").clamp(min=1) / processes

    def _log_epoch(self, part: str) -> None:
        if part not in self._totals:
            return
        total, scored, failed = self.trainer.strategy.reduce(self._totals.pop(part), reduce_op="sum")
        if not scored and not self.trainer.sanity_checking:
            raise LapsoError(
                f"The loss is NaN on every {part} sample. Check y for NaN; if the loss solves problems, "
                'on_failure="raise" shows why they fail.'
            )
        if failed:
            warnings.warn(f"Samples with a NaN loss are left out: {part}_failed counts them.", stacklevel=1)
        self.log(f"{part}_loss", total / scored, prog_bar=True)
        self.log(f"{part}_failed", failed)


def _check_finite(prediction: Tensor) -> None:
    if not prediction.isfinite().all():
        raise LapsoError(
            "The model's prediction is not finite. Check x for NaN; if training has diverged, lower the "
            "learning rate."
        )


def _silence(prediction: Tensor, failed: Tensor) -> None:
    """Zero the gradient of failed samples, which is 0 · NaN where the loss does not mask it itself."""
    if prediction.requires_grad:
        rows = failed.reshape(-1, *[1] * (prediction.ndim - 1))
        prediction.register_hook(lambda gradient: gradient.masked_fill(rows, 0))


def _chosen_modules(model: nn.Module, layers: str | Sequence[str]) -> list[nn.Module]:
    named = dict(model.named_modules())
    if layers == "all":
        chosen = [model]
    elif layers == "last":
        chosen = [module for module in named.values() if list(module.parameters(recurse=False))][-1:]
    else:
        names = [layers] if isinstance(layers, str) else list(layers)
        for name in names:
            if name not in named:
                raise InputError(unknown_name("layer", name, ["all", "last", *filter(None, named)]))
        chosen = [named[name] for name in names]
    if not any(weights.requires_grad for module in chosen for weights in module.parameters()):
        raise InputError(
            f"layers={layers!r} leaves nothing to train. Choose layers with unfrozen parameters."
        )
    return chosen
