"""The Lightning module: any network, trained on any per-sample loss."""

import cmath
import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from lightning_utilities import apply_to_collection
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.optim.lr_scheduler import CosineAnnealingLR

from lapso_torch.errors import InputError, LapsoError
from lapso_torch.solvers.tensors import widest_float
from lapso_torch.training.batches import Loss, each_loss, tensors_in
from lapso_torch.training.lightning.packages import LightningModule
from lapso_torch.training.lightning.threads import NetworkThreads
from lapso_torch.training.submodules import check_model, submodule

_FUSED_DEVICES = ("cpu", "cuda", "mps")  # those on which torch has a fused AdamW


class ForecastModule(LightningModule):
    """A Lightning module that trains `model` in place on the mean of `loss(model(x), y)`.

    The optimizer is AdamW with a cosine decay. Samples whose loss is NaN, as `on_failure="mask"` makes it,
    are left out of the mean and counted. Each epoch logs `train_loss`, `val_loss`, `train_failed` and
    `val_failed`. Train it with `fit`, or with a `Trainer` of your own on any accelerator.

    A small network runs on one thread, since waking another takes longer than the work does, while the loss
    keeps them all. Small means that its weights times the rows of a batch stay under 30 million.

    Args:
        model: any network.
        loss: maps `(prediction, y)` to one loss a sample, (batch,); or a `DecisionChain`.
        learning_rate: AdamW's rate at the start.
        weight_decay: AdamW's weight decay.
        layers: what is trained: "all", "last" (the last submodule with parameters of its own), or names of
            submodules. The rest is frozen and kept in eval mode while fitting.
        validation_loss: what `val_loss` and `test_loss` measure, if not `loss`.

    Raises:
        InputError: if a rate is negative or not finite, or `layers` leaves nothing to train.

    Examples:
        >>> import lapso_torch as lt
        >>> from lapso_torch.training import ForecastModule, RealizedCost, forecast_task
        >>> grid = lt.load_grid("ieee14")
        >>> task, chain = forecast_task(grid), lt.DecisionChain(lt.Dispatch(grid), lt.Redispatch(grid))
        >>> module = ForecastModule(task.forecaster(), RealizedCost(chain, task.targets), layers="last")
        >>> len(module.trained_parameters())  # the head's weight and bias
        2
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
        for name, value in {"learning_rate": learning_rate, "weight_decay": weight_decay}.items():
            if not 0 <= value < math.inf:
                raise InputError(f"{name} must be a finite number, at least 0, not {value}.")
        self.model, self.loss = model, loss
        self.validation_loss = loss if validation_loss is None else validation_loss
        self.learning_rate, self.weight_decay = learning_rate, weight_decay
        self._trained = _chosen_modules(model, layers)
        self._threads = NetworkThreads()
        self._frozen: list[nn.Parameter] = []
        # Each step's sum of losses, and its samples scored and failed. `log` would cost more than a solve.
        self._totals: dict[str, list[tuple[float, int, int]]] = {}

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning notes the running hook here fifty times a step, and nn.Module's checks are slow.
        if (value is None or type(value) is str) and name in self.__dict__:
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)

    def forward(self, x: Any) -> Any:
        """Run the model.

        Args:
            x: its input.

        Returns:
            Its prediction.
        """
        return self.model(x)

    def trained_parameters(self) -> list[nn.Parameter]:
        """List the parameters that are trained.

        Returns:
            Those that `layers` chose, less any that the caller has frozen.
        """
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
            self.trained_parameters(),
            float(self.learning_rate),  # a checkpoint that holds a NumPy number cannot be loaded safely
            weight_decay=float(self.weight_decay),
            # Under mixed precision, Lightning refuses to clip the gradients of a fused optimizer.
            fused="mixed" not in self.trainer.precision and self.device.type in _FUSED_DEVICES,
        )
        steps = self.trainer.estimated_stepping_batches
        if not 0 < steps < float("inf"):
            return optimizer
        decay = CosineAnnealingLR(optimizer, int(steps))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}

    def on_train_start(self) -> None:
        """Stretch the decay of a fit that resumes with more epochs: past its end, a cosine climbs again."""
        decay, steps = self.lr_schedulers(), self.trainer.estimated_stepping_batches
        if isinstance(decay, CosineAnnealingLR) and decay.last_epoch < steps != decay.T_max:
            decay.T_max = int(steps)
            share = (1 + math.cos(math.pi * decay.last_epoch / steps)) / 2
            for group, initial in zip(decay.optimizer.param_groups, decay.base_lrs, strict=True):
                group["lr"] = initial * share

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        with self._threads.step():
            super().optimizer_step(*args, **kwargs)

    def optimizer_zero_grad(self, epoch: int, batch_idx: int, optimizer: torch.optim.Optimizer) -> None:
        for group in optimizer.param_groups:  # as `zero_grad` does, without its profiler and compiler guards
            for weights in group["params"]:
                weights.grad = None

    def on_train_epoch_start(self) -> None:
        # Frozen batch norms would otherwise go on changing their statistics.
        self.model.eval()
        for module in self._trained:
            module.train()

    def training_step(self, batch: tuple[Any, Any], batch_idx: int) -> Tensor:
        total, scored = self._total_loss(self.loss, batch, "train")
        # A batch that failed entirely still runs backward, or the other processes of DDP would wait for ever.
        return total / self._even_share(scored)

    def validation_step(self, batch: tuple[Any, Any], batch_idx: int) -> None:
        self._total_loss(self.validation_loss, batch, "val")

    def test_step(self, batch: tuple[Any, Any], batch_idx: int) -> None:
        self._total_loss(self.validation_loss, batch, "test")

    def predict_step(self, batch: tuple[Any, Any], batch_idx: int) -> Any:
        return self.model(_pair(batch)[0])

    def on_validation_epoch_end(self) -> None:
        # Here already, so that callbacks see both losses of an epoch when its validation ends.
        self._log_epoch("train")
        self._log_epoch("val")

    def on_train_epoch_end(self) -> None:
        self._log_epoch("train")

    def on_test_epoch_end(self) -> None:
        self._log_epoch("test")

    def _total_loss(self, loss: Loss, batch: tuple[Any, Any], part: str) -> tuple[Tensor, int]:
        """The sum of the losses that are not NaN, and how many those are."""
        x, y = _pair(batch)
        prediction = self._threads.forward(self.model, x)
        outputs = tensors_in(prediction)
        _check_finite(outputs)
        losses = _full_precision_loss(loss, prediction, y, outputs[0])
        total, failed = losses.sum(), 0
        if math.isnan(value := total.item()):
            mask = losses.isnan()
            for output in outputs:
                _silence(output, mask)
            total, failed = losses.masked_fill(mask, 0).sum(), int(mask.sum())
            value = total.item()
        self._totals.setdefault(part, []).append((value, len(losses) - failed, failed))
        return total, len(losses) - failed

    def _even_share(self, scored: int) -> float:
        """The divisor of this process's sum of losses. DDP averages gradients, so all must use the same."""
        processes = self.trainer.world_size if self._trainer else 1
        if processes == 1:
            return max(scored, 1)
        return max(self._summed([scored])[0], 1) / processes

    def _summed(self, values: Sequence[float]) -> list[float]:
        """Sum each value over the processes."""
        if self.trainer.world_size == 1:
            return [float(value) for value in values]
        own = torch.tensor(values, dtype=widest_float(self.device), device=self.device)
        return self.trainer.strategy.reduce(own, reduce_op="sum").tolist()

    def _log_epoch(self, part: str) -> None:
        if part not in self._totals:
            return
        steps = self._totals.pop(part)
        total, scored, failed = self._summed([sum(column) for column in zip(*steps, strict=True)])
        if not scored and not self.trainer.sanity_checking:
            raise LapsoError(
                f"The loss is NaN on every {part} sample. Check y for NaN; if the loss solves problems, "
                'on_failure="raise" shows why they fail.'
            )
        if failed:
            warnings.warn(f"Samples with a NaN loss are left out: {part}_failed counts them.", stacklevel=1)
        mean = total / scored if scored else math.nan
        self.log(
            f"{part}_loss",
            torch.tensor(mean, dtype=widest_float(self.device), device=self.device),
            prog_bar=True,
        )
        self.log(f"{part}_failed", failed)


def _pair(batch: Any) -> tuple[Any, Any]:
    if not isinstance(batch, tuple | list) or len(batch) != 2:
        raise InputError(
            "A batch must be a pair (x, y). Put several inputs or outcomes in a tuple or a dict."
        )
    return batch[0], batch[1]


def _full_precision_loss(loss: Loss, prediction: Any, y: Any, output: Tensor) -> Tensor:
    """Compute the loss outside autocast. A cost in 16 bits has three digits, too few to select epochs by."""
    if not (torch.amp.is_autocast_available(kind := output.device.type) and torch.is_autocast_enabled(kind)):
        return each_loss(loss, prediction, y, len(output))
    with torch.autocast(kind, enabled=False):
        return each_loss(loss, apply_to_collection(prediction, Tensor, _widened), y, len(output))


def _widened(values: Tensor) -> Tensor:
    return values.float() if values.dtype in (torch.float16, torch.bfloat16) else values


def _check_finite(outputs: Sequence[Tensor]) -> None:
    for output in outputs:
        # The sum is the quicker test, but it can overflow.
        if not cmath.isfinite(output.detach().sum().item()) and not output.isfinite().all():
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
    check_model(model)
    chosen = [submodule(model, name) for name in ([layers] if isinstance(layers, str) else layers)]
    if not any(weights.requires_grad for module in chosen for weights in module.parameters()):
        raise InputError(
            f"layers={layers!r} leaves nothing to train. Choose layers with unfrozen parameters."
        )
    return chosen
