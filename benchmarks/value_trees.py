"""LightGBM quantile regression, as a peer in the benchmark of value."""

from pathlib import Path

import lightgbm
import numpy as np
import torch
from joblib import Memory
from scipy.interpolate import make_interp_spline
from scipy.special import ndtr

from lapso_torch.training import ForecastTask, Loss, QuantileForecaster, Samples
from lapso_torch.training.quantile_forecaster import cheapest_scores
from lapso_torch.training.quantiles import SCORES, folds_of

# The normal scores of the levels that are fitted, a model each. Other levels lie on lines through them.
SITE_SCORES, ZONE_SCORES = (-1.5, -0.75, 0.0), (-2.25, -1.5, 0.0, 1.5, 2.25)
OPTIONS = {
    "objective": "quantile",
    "learning_rate": 0.08,
    "num_leaves": 15,
    "min_data_in_leaf": 40,
    "feature_fraction": 0.5,
    "max_bin": 63,
    "num_threads": 1,
    "verbose": -1,
}


def tree_forecast(task: ForecastTask, cost: Loss, like: QuantileForecaster, cache: Path) -> torch.Tensor:
    """The forecast and requirements of every sample, by the same rule and tuning as `like`."""
    networks, sites = like.networks, task.targets.sites
    to_series, fitted = networks.to_series.double(), Memory(cache, verbose=0).cache(boosted_quantile)
    actual = sites.select(task.y) @ to_series
    existing = torch.zeros_like(actual) if task.day_ahead is None else task.day_ahead @ to_series
    x, seen, half = task.x.numpy(), task.seen, folds_of(len(task.seen), 1).numpy() % 2
    quantiles = existing[None, :, :, None].repeat(2, 1, 1, len(SCORES))
    for series, error in enumerate((actual - existing)[seen].T.numpy()):
        if size := error.std():
            # Sites that follow one column then have the same errors, and share their models.
            unit = (error / size).round(5) + 0.0
            scores = SITE_SCORES if series < len(sites) else ZONE_SCORES
            levels = np.sort([fitted(x, seen, unit, half, ndtr(score)) for score in scores], axis=0)
            lines = make_interp_spline(scores, size * levels, k=1)(SCORES.numpy())
            quantiles[:, :, series] += torch.from_numpy(lines).movedim(0, -1)
    final, held_out = quantiles.float().clamp(networks.lowest, networks.highest)
    scores = cheapest_scores(like, Samples(*Samples(held_out, task.y)[seen]), cost, task.targets)
    return like.outputs_at(final, scores.float())


def boosted_quantile(
    x: np.ndarray, seen: np.ndarray, target: np.ndarray, half: np.ndarray, level: float
) -> np.ndarray:
    """(2, samples): by a model of all the `seen` samples, and by one of the half of them without the sample.

    The two halves also stop each other's boosting early, and so choose the number of trees.
    """
    options = OPTIONS | {"alpha": level}
    data = lightgbm.Dataset(x[seen], target, params=options, free_raw_data=False)
    predictions, trees = np.zeros((2, len(x))), []
    for own in (half == 0, half == 1):
        training, stopping = (data.subset(np.flatnonzero(rows)) for rows in (~own, own))
        stop = lightgbm.early_stopping(15, verbose=False)
        model = lightgbm.train(options, training, 400, [stopping], callbacks=[stop])
        predictions[1, seen[own]] = model.predict(x[seen[own]])
        trees.append(model.best_iteration)
    predictions[0] = lightgbm.train(options, data, max(trees)).predict(x)
    return predictions
