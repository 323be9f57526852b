"""Grids and batches at the edge of what dispatch is asked to do."""

import pytest
import torch

import lapso_torch as lt
from tests.grid.cases import branch, bus, case, gen, polynomial, triangle


def test_a_batch_in_which_every_sample_fails_has_zero_gradients():
    grid = lt.load_grid("ieee14")
    chain = lt.DecisionChain(lt.Dispatch(grid), lt.Redispatch(grid, on_failure="mask"))
    forecast = torch.full((2, 4), 10.0, requires_grad=True)
    loss = chain(forecast, -torch.ones(2, 4))
    loss.backward()
    assert loss.isnan() and (forecast.grad == 0).all()


def test_a_unit_that_must_consume_can_start_and_stop():
    units = [gen(10, 400), gen(10, -30, pmin=-40)]
    grid = lt.load_grid(
        triangle(gens=units, branches=[branch(10, 30), branch(30, 20)], costs=[polynomial(10), polynomial(5)])
    )
    plan = lt.Dispatch(grid, [[1, 0], [1, 1], [1, 0]], horizon=3)()
    assert plan["pg"][:, 1].tolist() == pytest.approx([0, -30, 0])


@pytest.mark.parametrize("horizon", [1, 3])
def test_a_recipe_adds_plants_to_a_dict_whose_only_unit_is_out_of_service(horizon):
    base = case(
        [bus(1, 10, 3), bus(2)], [gen(1, 100, 5, status=0)], [branch(1, 2, rating=9)], [polynomial(10)]
    )
    grid = lt.load_grid({"base": base, "solar": {"buses": [2], "capacity": 30}})
    chain = lt.DecisionChain(lt.Dispatch(grid, horizon=horizon), lt.Redispatch(grid, horizon=horizon))
    sun = torch.full((horizon, 1), 20.0, dtype=torch.float64)
    hourly = 1 * grid.loads.c_shed[0] + 11 * grid.renewables.c_curtail[0]
    assert chain(sun, sun).item() == pytest.approx(horizon * hourly)
    assert chain(sun, sun, commitment=[1.0]).item() == pytest.approx(horizon * hourly)
