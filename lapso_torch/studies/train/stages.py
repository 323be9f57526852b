"""One stage of training, as its config describes it."""

from typing import TYPE_CHECKING, Any

from torch import nn

from lapso_torch.studies.train.config import FineTuningKeys, FitKeys
from lapso_torch.training import ForecastTask, History, Loss

if TYPE_CHECKING:
    from lapso_torch.training import ForecastData

# Recorded outcomes can be learned by heart, and need strong weight decay. Resampled ones cannot.
_DECAY_RECORDED, _DECAY_RESAMPLED = 1.0, 0.02


def fit_stage(
    model: nn.Module,
    loss: Loss,
    task: ForecastTask,
    stage: FitKeys,
    *,
    seed: int,
    validation_loss: Loss | None = None,
    data: "ForecastData | None" = None,
    **fit_options: Any,
) -> History:
    """Train `model` in place, on resampled `data` or the recorded samples. `fit_options` go to `fit`."""
    # Only now, so that an error in the inputs is reported without the wait for Lightning.
    from lapso_torch.training import ForecastModule, fit

    default_decay = _DECAY_RECORDED if data is None else _DECAY_RESAMPLED
    module = ForecastModule(
        model,
        loss,
        validation_loss=validation_loss,
        learning_rate=stage.learning_rate,
        weight_decay=default_decay if stage.weight_decay is None else stage.weight_decay,
        layers=stage.layers if isinstance(stage, FineTuningKeys) else "all",
    )
    return fit(module, data or task.data(stage.batch_hours, seed=seed), stage.epochs, **fit_options)
