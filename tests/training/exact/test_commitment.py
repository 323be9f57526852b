import dataclasses

import numpy as np
import pytest
import torch
from torch import nn

from lapso_torch import Actuals, load_grid
from lapso_torch.errors import InputError
from lapso_torch.exact import MilpSettings
from lapso_torch.operations import UnitCommitment
from lapso_torch.training.exact import fit_commitment_head
from lapso_torch.training.exact.commitment import commitment_costs


def one_plant():
    """Three units and one plant, so that a head without a bias is a single number."""
    grid = load_grid("ieee14")
    grid = grid.with_generators(in_service=np.array([True, True, False, True, False]))
    plant = type(grid.renewables)(**{name: column[3:] for name, column in vars(grid.renewables).items()})
    return dataclasses.replace(grid, renewables=plant)


def days(grid):
    sun = torch.tensor([[[0.3], [0.5]], [[0.6], [0.45]]], dtype=torch.float64) * 76.5
    demand = torch.tensor([[[0.33], [0.36]], [[0.36], [0.335]]], dtype=torch.float64)
    signal = sun / 76.5 * torch.tensor([[[1.3], [0.8]], [[1.2], [0.9]]])
    return signal, Actuals(sun, demand * torch.tensor(grid.loads.demand))


def test_the_head_through_unit_commitment_equals_brute_force():
    grid = one_plant()
    uc, (x, y), model = (
        UnitCommitment(grid, line_limits=False),
        days(grid),
        nn.Linear(1, 1, bias=False).double(),
    )
    nn.init.constant_(model.weight, 100.0)
    fit = fit_commitment_head(model, uc, x, y, settings=MilpSettings(gap=1e-4))

    def cost(weight):
        return commitment_costs(uc, weight * x, y).mean()

    weights = np.linspace(30, 100, 15)
    coarse = weights[np.argmin([cost(weight) for weight in weights])]
    best = min(cost(weight) for weight in coarse + np.linspace(-4, 4, 9))
    assert fit.cost == pytest.approx(cost(fit.model.weight.item())) and fit.start_cost == pytest.approx(
        cost(100)
    )
    assert fit.bound <= fit.cost <= best * (1 + 1e-4) and fit.cost == pytest.approx(best, rel=1e-2)
    assert fit.status == "optimal" and fit.assumption is None

    lower, upper, cuts, _ = np.array(fit.rounds).T
    assert len(lower) > 1 and cuts[-1] > len(x)
    assert (np.diff(lower) >= 0).all() and (np.diff(upper) <= 0).all() and lower[-1] >= upper[-1] * (1 - 2e-4)


def test_quadratic_costs_and_wrong_shapes_are_refused():
    grid, model = one_plant(), nn.Linear(1, 1).double()
    x, y = days(grid)
    with pytest.raises(InputError, match="piecewise-linear costs"):
        fit_commitment_head(model, UnitCommitment(grid.with_generators(c2=np.ones(5))), x, y)
    with pytest.raises(InputError, match=r"must be \(days, hours, 1\)"):
        fit_commitment_head(model, UnitCommitment(grid), x[0], Actuals(y.renewable[0], y.load[0]))
