"""Training forecasters on accuracy or on what the grid then pays, with PyTorch Lightning."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lapso_torch.training.batches import Loss, Samples
from lapso_torch.training.forecasters import MLPForecaster
from lapso_torch.training.history import History
from lapso_torch.training.losses import InwardGradients, RealizedCost, SquaredError
from lapso_torch.training.oracle import CounterfactualLoss, Regret
from lapso_torch.training.quantile_forecaster import QuantileForecaster, fit_quantiles
from lapso_torch.training.resampling import ResampledOutcomes, WeightedLoss
from lapso_torch.training.saved import TrainedForecaster, load_forecaster
from lapso_torch.training.targets import Targets
from lapso_torch.training.task import ForecastTask, forecast_task

if TYPE_CHECKING:
    from lapso_torch.training.lightning import ForecastData, ForecastModule, fit

__all__ = [
    "CounterfactualLoss",
    "ForecastData",
    "ForecastModule",
    "ForecastTask",
    "History",
    "InwardGradients",
    "Loss",
    "MLPForecaster",
    "QuantileForecaster",
    "RealizedCost",
    "Regret",
    "ResampledOutcomes",
    "Samples",
    "SquaredError",
    "Targets",
    "TrainedForecaster",
    "WeightedLoss",
    "fit",
    "fit_quantiles",
    "forecast_task",
    "load_forecaster",
]


def __getattr__(name: str) -> Any:
    """Import Lightning on first use. It takes seconds, and a trained forecaster does not need it."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.lightning"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
