import pytest
import torch

import lapso_torch as lt
from lapso_torch.diagnostics import score_forecasts
from lapso_torch.errors import InputError
from lapso_torch.operations import CommitmentChain, ScenarioCost, WorstCaseCost, load_scenarios
from lapso_torch.training import CounterfactualLoss, RealizedCost, Regret, Samples, Targets
from tests.operations.samples import STUDY_COMMITMENT as ON
from tests.operations.samples import at_shares, chain_on, random_samples
from tests.reference import ReferenceChain


@pytest.fixture(scope="module")
def grid():
    return lt.load_grid("ieee14")


def test_regret_at_a_worked_value(grid):
    forecast, y = at_shares(grid, 0.5, 0.5, 0.6)
    regret = Regret(RealizedCost(chain_on(grid, ON, False)))(forecast, y)
    assert regret.item() == pytest.approx(639.84 - 255.20)
    assert torch.autograd.grad(regret, forecast)[0][0].tolist() == pytest.approx([24] * 4)


@pytest.mark.parametrize("kinds", [["solar"], ["solar", "load"]])
def test_the_counterfactual_loss_matches_highs(grid, kinds):
    targets, reference = Targets.of(grid, kinds), ReferenceChain(grid, ON)
    forecast, y = random_samples(grid, (3,))
    forecast, load = 1.5 * forecast.detach() - 10, y.load * (1.05 if targets.has_load else 1)
    planned, perfect = (
        torch.tensor([reference.plan(*(part.numpy() for part in row))[1] for row in zip(*each, strict=True)])
        for each in ((forecast, load), y)
    )
    loss = CounterfactualLoss(lt.Dispatch(grid, ON), targets)
    prediction = targets.select(lt.Actuals(forecast, load)).requires_grad_()
    assert loss(prediction, y).tolist() == pytest.approx((planned - perfect).square().tolist(), rel=1e-4)
    assert torch.autograd.gradcheck(lambda given: loss(given, y), prediction, atol=1e-2)


def test_each_label_is_computed_once_in_any_order_of_batches(grid):
    cost, solved = RealizedCost(chain_on(grid, ON)), []

    def counted(prediction, y):
        solved.append(len(prediction))
        return cost(prediction, y)

    samples, regret = Samples(*random_samples(grid, (6,))), Regret(counted)
    for rows in ([0, 1, 2], [5, 2, 4, 4], [3, 1], [5, 4, 3, 2, 1, 0]):
        forecast, y = samples[torch.tensor(rows)]
        torch.testing.assert_close(regret(forecast, y), cost(forecast, y) - cost(y.renewable, y))
    assert solved == [3, 3, 4, 2, 2, 1, 6]


def test_a_gradient_by_the_outcome_includes_the_oracles(grid):
    forecast, y = random_samples(grid, (2,))
    regret = Regret(RealizedCost(chain_on(grid, ON)))
    regret(forecast, y)
    assert torch.autograd.gradcheck(
        lambda load: regret(forecast, y._replace(load=load)), y.load.requires_grad_()
    )


def test_faults_are_named(grid):
    forecast, y = random_samples(grid, (2,))
    chain = lt.DecisionChain(lt.Dispatch(grid), lt.Redispatch(grid))
    torch.testing.assert_close(Regret(chain)(forecast, y), Regret(RealizedCost(chain))(forecast, y))
    with pytest.raises(InputError, match="one value a sample"):
        Regret(lambda prediction, y: chain(prediction, y))(forecast, y)
    with pytest.raises(InputError, match="must be Actuals"):
        Regret(RealizedCost(chain))(forecast, y.renewable)
    with pytest.raises(InputError, match=r"chain\.first"):
        CounterfactualLoss(chain)


@pytest.mark.parametrize(("column", "value"), [(0, torch.inf), (0, -torch.inf), (-1, -torch.inf)])
def test_no_clamp_hides_an_infinite_forecast(grid, column, value):
    targets, chain = Targets.of(grid, ["solar", "load"]), chain_on(grid, ON, False)
    _, y = random_samples(grid, (2,))
    forecast, cost = targets.select(y), RealizedCost(chain, targets)
    forecast[1, column] = value
    for score in (cost, CounterfactualLoss(chain.first, targets)):
        with pytest.raises(InputError, match="inf"):
            score(forecast, y)
    with pytest.raises(InputError, match="inf"):
        score_forecasts({"overflowed": forecast}, y, cost, targets)


def test_every_kind_of_chain_is_a_loss_by_itself(grid):
    forecast, y = random_samples(grid, (2, 2))
    chain = chain_on(grid, ON, False, horizon=2)
    for bare in (
        ScenarioCost(chain, load_scenarios(grid, 0.05, 2)),
        WorstCaseCost(chain, 0.05),
        CommitmentChain(lt.UnitCommitment(grid), 2),
    ):
        torch.testing.assert_close(Regret(bare)(forecast, y), Regret(RealizedCost(bare))(forecast, y))
        with pytest.raises(InputError, match="The model comes first"):
            lt.gradient_alignment(bare, torch.nn.Linear(4, 4), bare, forecast, y)
