"""The chain's values and gradients, against worked values and an independent model."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import lapso_torch as lt
from tests.operations.samples import STUDY_COMMITMENT, at_shares, chain_on, random_samples
from tests.reference import ReferenceChain

# Shares of load, actual and forecast; pg; then cost and gradient with line limits off, and on.
WORKED = [
    ((0.5, 0.5, 0.5), (16, 132.2, 0, 0, 15), (255.20, None), (255.20, None)),
    ((0.5, 0.5, 0.6), (16, 113.84, 0, 0, 15), (639.84, 24), (641.28, 28)),
    ((0.5, 0.5, 0.4), (26.56, 140, 0, 0, 15), (313.04, -4), (313.04, -4)),
    ((0.7, 0.2, 0.6), (91.84, 140, 0, 0, 15), (5573.52, 97), (6398.52, 97)),
    ((0.3, 0.9, 0.2), (16, 85.28, 0, 0, 15), (2821.68, -16), (2821.68, -16)),
]


@pytest.mark.parametrize("backend", ["active_set", "highs", "torch"])
@pytest.mark.parametrize("line_limits", [False, True])
def test_the_worked_values(ieee14, line_limits, backend):
    chain = chain_on(ieee14, STUDY_COMMITMENT, line_limits, backend=backend)
    for shares, pg, *outcomes in WORKED:
        (forecast, y), (cost, gradient) = at_shares(ieee14, *shares), outcomes[line_limits]
        realized = chain(forecast, y)
        realized.backward()
        assert realized.item() == pytest.approx(cost, abs=1e-6)
        np.testing.assert_allclose(chain.solve(forecast, y).first["pg"].detach()[0], pg, atol=1e-6)
        if gradient is not None:
            np.testing.assert_allclose(forecast.grad[0], gradient, rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "options", "commitment", "line_limits", "hours", "samples"),
    [
        ("ieee14", {}, STUDY_COMMITMENT, False, 1, 60),
        ("ieee14", {}, STUDY_COMMITMENT, True, 1, 60),
        ("ieee14", {}, None, True, 24, 2),
        ("ieee118", {}, None, True, 1, 8),
        ("ieee118", {"costs": "quadratic"}, None, True, 1, 8),
        ("ieee39", {"costs": "quadratic"}, None, True, 6, 2),
        ("ieee300", {}, None, True, 1, 3),
    ],
)
def test_random_samples_match_an_independent_model(name, options, commitment, line_limits, hours, samples):
    grid = lt.load_grid(name, **options)
    chain, reference = (
        chain_on(grid, commitment, line_limits, horizon=hours),
        ReferenceChain(grid, commitment, line_limits, hours),
    )
    forecast, y = random_samples(grid, (samples, hours) if hours > 1 else (samples,))
    forecast = forecast.detach()
    cost, plan = chain(forecast, y), chain.solve(forecast, y).first
    for i in range(samples):
        inputs = [part[i].numpy() for part in (forecast, *y)]
        pg, objective = reference.plan(inputs[0], inputs[2])
        ours = plan["pg"][i].numpy().reshape(hours, -1)[:, reference.on]
        assert plan.objective[i].item() == pytest.approx(objective, rel=1e-7)
        # Over a horizon several plans can be equally cheap, and then ours is the one to settle.
        assert cost[i].item() == pytest.approx(
            reference.settle(ours if hours > 1 else pg, *inputs[1:]), rel=1e-7
        )
    assert [stage._compiled.backend(cost.device).handed_on for stage in chain.children()] == [0, 0]


@pytest.mark.parametrize(
    ("name", "options", "line_limits", "hours"),
    [
        ("ieee14", {}, False, 1),
        ("ieee14", {}, True, 1),
        ("ieee14", {}, True, 4),
        ("ieee118", {"costs": "quadratic"}, True, 1),
        ("rts_gmlc", {}, True, 1),
    ],
)
def test_gradients_equal_finite_differences_away_from_kinks(name, options, line_limits, hours):
    grid = lt.load_grid(name, **options)
    chain = chain_on(grid, line_limits=line_limits, horizon=hours)
    forecast, y = random_samples(grid, (40, hours) if hours > 1 else (40,), seed=1)
    inputs = [forecast, *(part.requires_grad_() for part in y)]
    gradients = torch.autograd.grad(chain(forecast, y).sum(), inputs)
    generator = torch.Generator().manual_seed(0)
    for k, gradient in enumerate(gradients):
        step = 1e-4 * torch.randn(gradient.shape, generator=generator, dtype=torch.float64)
        moved = [
            [part.detach() + (s * step if j == k else 0) for j, part in enumerate(inputs)] for s in (-1, 0, 1)
        ]
        behind, here, ahead = (chain(parts[0], lt.Actuals(*parts[1:])) for parts in moved)
        smooth = (ahead - 2 * here + behind).abs() < 1e-7
        assert smooth.sum() >= 35
        assert_close(
            (gradient * step).flatten(1).sum(1)[smooth], (ahead - behind)[smooth] / 2, rtol=1e-5, atol=1e-7
        )


@pytest.mark.parametrize("backend", ["active_set", "highs"])
@pytest.mark.parametrize("line_limits", [False, True])
@pytest.mark.parametrize(
    "shares",
    [(0.3, 0, 0), (0.45, 0, 0), (0.5, 0, 0), (0.55, 0, 0), (0.5, 0.3, 0), (0.45, 0.4, 0.4)],
    ids=["night", "night 2", "night 3", "night 4", "no forecast", "perfect"],
)
def test_at_night_and_at_a_kink_the_gradient_is_that_of_forecasting_more(
    ieee14, line_limits, shares, backend
):
    chain = chain_on(ieee14, STUDY_COMMITMENT, line_limits, backend=backend)
    forecast, y = at_shares(ieee14, *shares)
    cost = chain(forecast, y)
    cost.backward()
    raised = chain(forecast.detach() + 1e-4 * torch.eye(4, dtype=torch.float64), y)
    assert_close(forecast.grad[0], (raised - cost.detach()) / 1e-4, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", ["ieee14", "ieee118", "ieee300"])
def test_so_it_is_with_quadratic_costs(name):
    grid = lt.load_grid(name, costs="quadratic")
    chain, (_, y) = chain_on(grid, line_limits=False), random_samples(grid, (40,))
    y.renewable[20:] = 0
    forecast = y.renewable.clone().requires_grad_()
    cost = chain(forecast, y)
    cost.sum().backward()
    slope = (chain(forecast.detach() + 1e-4, y) - cost.detach()) / 1e-4
    assert_close(forecast.grad.sum(1), slope, rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize("planned", [171, 171 + 144, 45], ids=["one unit full", "two full", "all at minimum"])
@pytest.mark.parametrize("error", [-0.02, 0.02])
def test_with_units_exactly_at_their_limits_the_gradient_is_one_sided(ieee14, planned, error):
    chain = chain_on(ieee14, STUDY_COMMITMENT, line_limits=False)
    forecast, y = at_shares(ieee14, (planned + 91.8) / 510, 0.5 + error, 0.5)
    cost = chain(forecast, y)
    cost.backward()
    sides = [(chain(forecast.detach() + step, y) - cost).item() / (4 * step) for step in (-1e-5, 1e-5)]
    assert sides[0] != pytest.approx(sides[1], abs=0.1)
    assert any(forecast.grad[0, 0].item() == pytest.approx(side, rel=1e-5) for side in sides)


@pytest.mark.parametrize("name", ["ieee14", "rts_gmlc"])
def test_the_breakdown_sums_to_the_cost(name):
    grid = lt.load_grid(name)
    forecast, y = random_samples(grid, (3, 4))
    chain = chain_on(grid, horizon=4)
    result = chain.solve(forecast, y)
    assert list(result.breakdown) == ["generation", "fuel_change", "up", "down", "store", "shed", "curtail"]
    assert_close(sum(result.breakdown.values()), result.cost)
    assert_close(result.cost, chain(forecast, y))
    assert_close(result.breakdown["up"], (result.second["up"] @ torch.tensor(grid.generators.c_up)).sum(1))
