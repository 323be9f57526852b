"""Training forecasters on accuracy or on what the grid then pays, with PyTorch Lightning."""

from lapso_torch.training.batches import ForecastData, Samples
from lapso_torch.training.fitting import fit
from lapso_torch.training.forecasters import MLPForecaster
from lapso_torch.training.losses import RealizedCost, SquaredError
from lapso_torch.training.module import ForecastModule
from lapso_torch.training.oracle import CounterfactualLoss, Regret
from lapso_torch.training.saved import TrainedForecaster, load_forecaster
from lapso_torch.training.targets import Targets
from lapso_torch.training.task import ForecastTask, forecast_task

__all__ = [
    "CounterfactualLoss",
    "ForecastData",
    "ForecastModule",
    "ForecastTask",
    "MLPForecaster",
    "RealizedCost",
    "Regret",
    "Samples",
    "SquaredError",
    "Targets",
    "TrainedForecaster",
    "fit",
    "forecast_task",
    "load_forecaster",
]
