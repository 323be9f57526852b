"""The paper's ABF of a week: the pretrained network's head, refitted by least squares."""

import time
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from lapso_torch.studies.exact.config import ExactConfig
from lapso_torch.studies.train.setting import Setting
from lapso_torch.training import load_forecaster
from lapso_torch.training.exact.head import Head

ABF_HEADS = "abf_heads.json"


def fit_abf_heads(config: ExactConfig, pretrained: Path, weeks: Iterable[int]) -> dict[str, float]:
    """Means over the weeks: a fit's seconds, and the in-sample RMSE in MW before and after it."""
    task, model = Setting.read(config.training()).task(), load_forecaster(pretrained).model
    size, actual = config.week_hours // task.hours_per_sample, task.targets.select(task.y).numpy()
    figures = []
    for week in weeks:
        rows, started = slice(week * size, (week + 1) * size), time.perf_counter()
        head = Head(model, task.x[rows])
        wanted = (actual[rows].reshape(head.shift.shape) - head.shift) / head.scale
        weights = np.linalg.lstsq(head.features, wanted)[0].T
        seconds = time.perf_counter() - started
        errors = (head.forecast(each) - actual[rows].reshape(size, -1) for each in (head.weights, weights))
        figures.append([seconds, *(np.sqrt(np.mean(error**2)) for error in errors)])
    return dict(zip(("seconds", "rmse_before", "rmse"), np.mean(figures, axis=0), strict=True))
