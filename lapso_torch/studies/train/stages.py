"""One stage of training, as its config describes it."""

from typing import TYPE_CHECKING, Any

from torch import nn

from lapso_torch.studies.train.config import FineTuningKeys, FitKeys
from lapso_torch.training import ForecastTask, History, Loss

if TYPE_CHECKING:
    from lapso_torch.training import ForecastData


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
    """Train `model` in place, on `data` or else on the task's own samples. `fit_options` go to `fit`."""
    # Only now, so that an error in the inputs is reported without the wait for Lightning.
    from lapso_torch.training import ForecastModule, fit

    module = ForecastModule(
        model,
        loss,
        validation_loss=validation_loss,
        learning_rate=stage.learning_rate,
        weight_decay=stage.weight_decay,
        layers=stage.layers if isinstance(stage, FineTuningKeys) else "all",
    )
    return fit(module, data or task.data(stage.batch_hours, seed=seed), stage.epochs, **fit_options)
