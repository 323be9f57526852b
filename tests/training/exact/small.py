"""Instances small enough to search by brute force."""

from functools import cache

import cvxpy as cp
import numpy as np
import torch
from torch import nn

from lapso_torch import Actuals, DecisionChain, Dispatch, ProblemLayer, Redispatch, load_grid
from lapso_torch.exact import MilpSettings

EXACT = MilpSettings(gap=1e-6)
ON = [1, 1, 0, 0, 1]


@cache
def grid_chain(costs="linear", line_limits=False, horizon=1):
    grid = load_grid("ieee14", costs=costs)
    return DecisionChain(*(stage(grid, ON, line_limits, horizon=horizon) for stage in (Dispatch, Redispatch)))


class Shares(nn.Module):
    """Each plant's share of capacity, from one signal.

    Without line limits only the total matters, so among unclamped heads one line for all plants is enough.
    """

    def __init__(self, weight=1.0, bias=0.0):
        super().__init__()
        self.head = nn.Linear(1, 4).double()
        nn.init.constant_(self.head.weight, weight)
        nn.init.constant_(self.head.bias, bias)
        self.register_buffer("capacity", torch.tensor(load_grid("ieee14").renewables.capacity))

    def forward(self, x):
        return self.head(x) * self.capacity


def sunny_hours(count, seed=0):
    """A noisy signal of the sun's share, and what happened."""
    grid, random = load_grid("ieee14"), np.random.default_rng(seed)
    sun, demand = random.uniform(0.15, 0.8, (count, 1)), random.uniform(0.3, 0.85, (count, 1))
    signal = sun + random.uniform(-0.15, 0.15, sun.shape)
    y = Actuals(torch.tensor(sun * grid.renewables.capacity), torch.tensor(demand * grid.loads.demand))
    return torch.tensor(signal), y


def least_over_lines(cost, x, weights=(-1.0, 2.0), biases=(-1.0, 1.0), allowed=None):
    """min over (w, b) of cost(w·x + b), by a grid that zooms in on its best points.

    `cost` maps forecasts (lines, samples) to (lines,). `allowed` picks among them likewise.
    """
    centres = torch.tensor([[np.mean(weights), np.mean(biases)]])
    reach = torch.tensor([np.ptp(weights), np.ptp(biases)]) / 2
    for points in (41, *[7] * 9):
        steps = torch.linspace(-1, 1, points, dtype=torch.float64)
        lines = (centres[:, None] + torch.cartesian_prod(steps, steps) * reach).flatten(0, 1).unique(dim=0)
        forecasts = lines[:, :1] * x.T + lines[:, 1:]
        if allowed is not None:
            lines, forecasts = lines[allowed(forecasts)], forecasts[allowed(forecasts)]
        best = cost(forecasts).topk(4, largest=False)
        centres, reach = lines[best.indices], reach * 3 / (points - 1)
    return best.values[0].item()


def over_shares(sample_cost, y):
    """A cost for `least_over_lines`, in which a forecast is the share of capacity at every plant."""
    capacity = Shares().capacity

    def cost(shares):
        repeated = Actuals(*(part.repeat(len(shares), 1) for part in y))
        return sample_cost(shares.reshape(-1, 1) * capacity, repeated).view(shares.shape).mean(1)

    return cost


def unclamped(shares):
    return ((shares >= 0) & (shares <= 1)).all(1)


def supplier_chain(second_price=3.0, **links):
    """Order a forecast demand from a cheap, small supplier and then a costly one; correct it at a premium.

    The second stage pays for the orders too, and an expensive order costs still more to cancel.
    """
    forecast, order = cp.Parameter(1, name="demand"), cp.Variable(2, name="order")
    plan = cp.Problem(
        cp.Minimize(order @ [1.0, second_price]), [cp.sum(order) == forecast, order >= 0, order <= [4, 20]]
    )
    demand, placed = cp.Parameter(1, name="demand"), cp.Parameter(2, name="order")
    extra, rush, cancel = (
        cp.Parameter(1, name="load"),
        cp.Variable(1, name="rush"),
        cp.Variable(2, name="cancel"),
    )
    recourse = cp.Problem(
        cp.Minimize(placed @ [1.0, 3.0] + 7 * cp.sum(rush) + cancel @ [2.0, 0.5]),
        [
            cp.sum(placed - cancel) + rush == demand + extra,
            rush >= 0,
            rush <= 50,
            cancel >= 0,
            cancel <= placed,
        ],
    )
    return DecisionChain(
        ProblemLayer(plan), ProblemLayer(recourse), forecast="demand", decisions=["order"], **links
    )


def orders(count=8):
    random = torch.Generator().manual_seed(1)
    demand = 2 + 6 * torch.rand(count, 1, generator=random, dtype=torch.float64)
    model = nn.Linear(1, 1).double()
    nn.init.ones_(model.weight), nn.init.zeros_(model.bias)
    return model, demand + torch.rand(count, 1, generator=random, dtype=torch.float64) * 3 - 1.5, demand
