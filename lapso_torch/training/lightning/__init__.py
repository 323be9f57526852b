"""The parts of training that run on PyTorch Lightning. Nothing else in `training` imports it."""

from lapso_torch.training.lightning.data import ForecastData
from lapso_torch.training.lightning.fitting import fit
from lapso_torch.training.lightning.module import ForecastModule

__all__ = ["ForecastData", "ForecastModule", "fit"]
