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


def with_storage(grid):
    """A cyclic battery, and a reservoir with inflow that starts from a given level."""
    grid = grid.add_storage(
        bus=3, capacity=60, charge_max=25, discharge_max=20, charge_efficiency=0.93, discharge_efficiency=0.9,
        standing_loss=0.01, level_min=4, c_cycle=0.3,
    )  # fmt: skip
    return grid.add_storage(
        bus=11, capacity=80, charge_max=0, discharge_max=15, discharge_efficiency=0.85, standing_loss=0.02,
        initial_level=30, inflow=3, c_cycle=0.7,
    )  # fmt: skip


def with_links(grid):
    """A lossy one that runs one way, and a lossless one that runs both ways."""
    grid = grid.add_links(from_bus=0, to_bus=13, flow_max=25, efficiency=0.96, fixed_loss=0.4, c_flow=0.2)
    return grid.add_links(from_bus=2, to_bus=1, flow_min=-12, flow_max=12)
