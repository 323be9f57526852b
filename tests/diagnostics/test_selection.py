import pytest
import torch
from torch import nn

from lapso_torch import Actuals
from lapso_torch.diagnostics import Candidate, select_model
from lapso_torch.errors import InputError

NOISE = torch.randn(2, 200, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
CANDIDATES = {
    "failing": Candidate(torch.cat([torch.tensor([torch.nan]), NOISE[0, 1:]]), 0.1, 0.0, 0.0),
    "slow": Candidate(NOISE[0] + 1, 9.0, 0.0, 0.0),
    "unsafe": Candidate(NOISE[0] + 2, 0.1, 0.2, 0.0),
    "unproved": Candidate(NOISE[0] + 3, 0.1, 0.0),
    "sound": Candidate(NOISE[0] + 4, 0.1, 0.0, 0.0),
    "close": Candidate(NOISE[0] + 4.01 + NOISE[1] - NOISE[1].mean(), 0.1, 0.0, 0.0),
}


@pytest.mark.parametrize(
    ("limits", "chosen"),
    [
        ({"max_unsolved": None}, "failing"),
        ({}, "slow"),
        ({"max_seconds": 1}, "unsafe"),
        ({"max_seconds": 1, "max_violations": 0.1}, "unproved"),
        ({"max_seconds": 1, "max_violations": 0.1, "max_gap": 0.01}, "sound"),
        ({"max_seconds": 0.01}, None),
    ],
)
def test_each_axis_can_decide(limits, chosen):
    selection = select_model(CANDIDATES, **limits)
    assert selection.chosen == chosen
    assert all(reason in str(selection) for reason in selection.rejected.values())


def test_a_difference_within_the_noise_is_said_to_be_so():
    selection = select_model({name: CANDIDATES[name] for name in ("sound", "close")})
    assert selection.excess["close"].mean == pytest.approx(0.01)
    assert "within noise" in str(selection)
    assert "not clearly" not in str(select_model({name: CANDIDATES[name] for name in ("sound", "slow")}))
    with pytest.raises(InputError, match="same samples"):
        select_model({"a": Candidate(NOISE[0]), "b": Candidate(NOISE[0, :5])})


def test_measuring_finds_the_cost_and_the_shedding(grid, chain):
    capacity, demand = torch.tensor(grid.renewables.capacity), torch.tensor(grid.loads.demand)
    shares = torch.tensor([[0.5, 0.5, 0.6], [0.7, 0.2, 0.6]], dtype=torch.float64).T[..., None]
    x, y = shares[2] * capacity, Actuals(shares[1] * capacity, shares[0] * demand)
    candidate = Candidate.measure(nn.Identity(), chain, x, y)
    assert candidate.cost.tolist() == pytest.approx([639.84, 5573.52])  # worked out separately with HiGHS
    assert candidate.violations == 0.5
    assert Candidate.measure(nn.Identity(), chain, x, y, violated=lambda s: s.cost > 0).violations == 1
    with pytest.raises(InputError, match="DecisionChain"):
        Candidate.measure(nn.Identity(), nn.MSELoss(), x, y)
