import numpy as np
import torch

import lapso_torch as lt

STUDY_COMMITMENT = [1, 1, 0, 0, 1]


def chain_on(grid, commitment=None, line_limits=True, **options):
    stages = (stage(grid, commitment, line_limits, **options) for stage in (lt.Dispatch, lt.Redispatch))
    return lt.DecisionChain(*stages, reduction="none")


def at_shares(grid, load, actual, forecast):
    """One sample, with load as a share of peak and output as shares of capacity."""
    capacity, demand = torch.tensor(grid.renewables.capacity)[None], torch.tensor(grid.loads.demand)[None]
    return (forecast * capacity).requires_grad_(), lt.Actuals(actual * capacity, load * demand)


def random_samples(grid, shape, seed=0):
    rng, capacity, demand = np.random.default_rng(seed), grid.renewables.capacity, grid.loads.demand
    actual = rng.uniform(0.05, 0.95, (*shape, len(capacity)))
    forecast = np.clip(actual + rng.normal(0, 0.15, actual.shape), 0.01, 0.99)
    load = rng.uniform(0.25, 0.95, (*shape, 1)) * rng.uniform(0.8, 1.1, (*shape, len(demand)))
    y = lt.Actuals(torch.tensor(actual * capacity), torch.tensor(load * demand))
    return torch.tensor(forecast * capacity, requires_grad=True), y
