import pytest
import torch
from torch import nn

from lapso_torch import Actuals
from lapso_torch.diagnostics import Ensemble, fit_ensemble
from lapso_torch.errors import InputError
from lapso_torch.training import RealizedCost, Samples, Targets, forecast_task
from tests.training.tables import history, mixed_grid


class Offset(nn.Module):
    def __init__(self, megawatts):
        super().__init__()
        self.megawatts = megawatts

    def forward(self, x):
        return x + self.megawatts * (x > 0)


def two_sided(grid, x, error=1.0):
    """Members 0.5 MW either side of `x`, and outcomes `error` either side of it at every site at once."""
    x = torch.cat([x, x])
    signs = torch.ones(len(x), *[1] * (x.ndim - 1))
    signs[len(x) // 2 :] = -1
    load = torch.tensor(0.5 * grid.loads.demand).expand(*x.shape[:-1], -1)
    held_out = Samples(x, Actuals(x + error * signs * (x > 0), load))
    return Ensemble([Offset(-0.5), Offset(0.5)], Targets.of(grid), held_out, analogues=2), held_out


def test_spread_and_cost_split_as_worked_by_hand(grid, chain):
    x = torch.tensor([[0.0] * 4, [10.0] * 4], dtype=torch.float64)
    ensemble, held_out = two_sided(grid, x)
    torch.testing.assert_close(ensemble(x), x)
    model, data, total = ensemble.spread(x)
    assert (model[0] == 0).all() and (data[0] == 0).all()
    assert (model[1, 0], data[1, 0], total[1, 0]) == pytest.approx((0.5, 1, 1.25**0.5))

    # On 8 MW a site, the unit at bus 1 (3 a MWh, 10 to lower) is marginal; the one at bus 2 (1, 2) gives way.
    forecast, y = 0.8 * x, held_out[:2][1]
    unread = Actuals(torch.full_like(x, torch.nan), y.load)
    costs = ensemble.cost_distribution(RealizedCost(chain, ensemble.targets), x, unread, forecast=forecast)
    planned = 255 - 32 - 140 - 15
    base, per_megawatt = 3 * planned + 140 + 5 * 15, 4 * (2 - 1)
    assert float(costs.mean[1]) == pytest.approx(base + 2 * per_megawatt)
    assert costs.model_variance.tolist() == pytest.approx([0, (0.5 * per_megawatt) ** 2])
    assert costs.data_variance.tolist() == pytest.approx([0, per_megawatt**2])
    assert [float(end[1]) - base for end in costs.interval(1)] == pytest.approx([2, 14])


def test_a_horizon_borrows_whole_windows(grid):
    x = torch.full((3, 5, 4), 10.0, dtype=torch.float64) + torch.arange(3)[:, None, None]
    ensemble, held_out = two_sided(grid, x)
    costs = ensemble.cost_distribution(lambda _, y: y.renewable.sum((1, 2)), *held_out[:3])
    assert costs.data_variance.tolist() == pytest.approx([20.0**2] * 3)


def test_a_fitted_ensemble_covers_held_out_outcomes():
    task = forecast_task(mixed_grid(), history(days=40), targets=["solar", "load"])
    features, state = task.x.shape[-1], torch.get_rng_state()
    ensemble = fit_ensemble(task, 2, epochs=3, learning_rate=0.02, analogues=20, progress=None)
    assert torch.equal(torch.get_rng_state(), state)
    assert ensemble(torch.zeros(1, features)).shape == (1, len(task.targets))

    def net_load(prediction, y):
        return y.load.sum(1) - y.renewable.sum(1)

    costs = ensemble.cost_distribution(net_load, task.test.x, task.test.y)
    (low, high), actual = costs.interval(0.9), net_load(None, task.test.y)
    assert 0.75 < ((low <= actual) & (actual <= high)).double().mean() < 0.97
    assert (costs.model_variance > 0).all()
    torch.testing.assert_close(
        costs.model_variance + costs.data_variance, costs.draws.var((1, 2), correction=0)
    )


def test_bad_input_is_named(grid, chain):
    x = torch.ones(2, 4, dtype=torch.float64)
    ensemble, held_out = two_sided(grid, x)
    with pytest.raises(InputError, match="at least 2 members"):
        Ensemble([Offset(0)], ensemble.targets, held_out)
    with pytest.raises(InputError, match="4 held-out samples"):
        Ensemble([Offset(0)] * 2, ensemble.targets, held_out)
    with pytest.raises(InputError, match="a column for each"):
        Ensemble([nn.Linear(4, 1).double()] * 2, ensemble.targets, held_out, analogues=2)
    with pytest.raises(InputError, match="Actuals"):
        ensemble.cost_distribution(chain, x, x)
    with pytest.raises(InputError, match="NaN"):
        ensemble.spread(x * torch.nan)
