import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import nn

from lapso_torch.errors import InputError
from lapso_torch.exact import MilpStatus, form_milp, solve_milp
from lapso_torch.operations import UnitCommitment
from lapso_torch.stability import (
    Assessor,
    add_assessor,
    assessed_schedule,
    fit_assessor,
)
from lapso_torch.stability.constraints import assessor_constraints
from tests.stability.cases import EXACT, GRID, LIMIT, network, points, spring_hours

UC = UnitCommitment(GRID)
CAPACITY = GRID.renewables.capacity


def plain_optimum(assessor, renewable, load):
    """The paper's listing: an encoding an hour, with interval bounds over the plants' whole range."""
    day = UC.formulate(renewable, load)
    constraints = day.problem.constraints
    for hour in range(len(load)):
        encoding = form_milp(assessor, (np.zeros(9), [*np.ones(5), *CAPACITY]), tighten="interval")
        features = cp.hstack([day.on[hour], day.net_renewable[hour]])
        constraints += [*encoding.constraints, encoding.input == features, encoding.output <= -1e-3]
    return solve_milp(cp.Problem(day.problem.objective, constraints), EXACT)


def wavy_network(seed):
    """Far from convex, and rejecting about half of all points."""
    torch.manual_seed(seed)
    layers = [nn.Linear(9, 5), nn.LeakyReLU(-0.7), nn.Linear(5, 3), nn.ReLU(), nn.Linear(3, 1)]
    wavy = nn.Sequential(*layers).double().requires_grad_(False)
    features = torch.tensor(points().features)
    wavy[0].weight *= 3 / features.amax(0)
    for end in (1, 3, 5):
        wavy[end - 1].bias -= wavy[:end](features).median(0).values
    return wavy


@pytest.mark.parametrize("assessor", [network(), *map(wavy_network, range(3))])
def test_every_route_reaches_the_optimum_of_the_plain_encoding(assessor):
    renewable, load = spring_hours(4, 11)
    plain = plain_optimum(assessor, renewable, load)
    day = UC.formulate(renewable, load)
    added = solve_milp(add_assessor(day.problem, assessor, day.on, day.net_renewable, renewable), EXACT)
    schedule = assessed_schedule(UC, renewable, load, assessor, EXACT)
    assert [added.objective, schedule.cost] == pytest.approx([plain.objective] * 2, rel=1e-5)
    assert schedule.report.status is MilpStatus.OPTIMAL
    assert schedule.report.binaries == added.binaries < plain.binaries
    assert assessor(torch.tensor(np.hstack([schedule.on, schedule.net_renewable]))).max() < -0.9e-3


def test_a_relaxed_commitment_keeps_its_fractions():
    on, output = cp.Variable(5), cp.Variable(4)
    inside = Assessor(5, 4, [2]).requires_grad_(False)  # accepts only 0.4 < on[0] < 0.6, or nearly
    for parameter in inside.parameters():
        parameter.zero_()
    inside.layers[0].weight[:, 0] = 1
    inside.layers[0].bias[1] = -0.5
    inside.layers[1].weight[0] = torch.tensor([-1, 2])
    inside.layers[1].bias[0] = 0.4
    constraints = assessor_constraints(inside, on, output, CAPACITY, margin=0)
    assert solve_milp(cp.Problem(cp.Maximize(on[0]), constraints)).objective == pytest.approx(0.6)


@pytest.mark.parametrize("hidden", [(), (4, 3)])
def test_convex_assessors_take_parameters_and_no_binaries(hidden):
    torch.manual_seed(0)
    assessor = Assessor(5, 4, hidden, input_convex=True)
    on, forecast = (
        cp.Parameter(5, value=[1, 0, 1, 0, 1]),
        cp.Parameter((2, 4), value=np.array([CAPACITY, CAPACITY / 2])),
    )
    curtail = cp.Variable((2, 4))
    problem = cp.Problem(cp.Minimize(0), [curtail == 3])
    penalized = add_assessor(problem, assessor, on, forecast - curtail, margin=100, penalty=2)
    assert penalized.is_dpp()
    report = solve_milp(penalized)
    assert report.binaries == 0
    assert report.objective == pytest.approx(2 * (assessor.logits(on.value, forecast.value - 3) + 100).sum())


@pytest.mark.parametrize("assessor", [network(), fit_assessor(points(), LIMIT, "logistic")])
def test_a_penalty_runs_from_no_constraint_to_the_hard_one(assessor):
    output, on = cp.Variable(4, bounds=[0, CAPACITY]), [0, 1, 0, 0, 0]
    problem = cp.Problem(cp.Maximize(cp.sum(output)))
    free, dear, hard = (
        solve_milp(
            add_assessor(problem, assessor, on, output, CAPACITY, margin=0.5, penalty=price), EXACT
        ).objective
        for price in (0, 1e4, None)
    )
    assert assessor.logits(on, output.value) == pytest.approx(-0.5)
    assert free == pytest.approx(CAPACITY.sum())
    assert dear == pytest.approx(hard)


def test_bad_input_is_named():
    on, output = cp.Variable((2, 5), boolean=True), cp.Variable((2, 4))
    for arguments, message in [
        ((network(), on, output), "available must hold"),
        ((network(), on, output, cp.Parameter(4)), "For a parameter"),
        ((network(), on, output, np.ones(3)), r"Got shape \(3,\)"),
        ((network(), output, on, CAPACITY), "Use one grid"),
        ((network(), on, cp.Variable((3, 4)), CAPACITY), "2 hours and renewable has 3"),
        ((network(), on, cp.square(output), CAPACITY), "affine"),
        ((nn.Linear(9, 2), on, output, CAPACITY), "one logit"),
    ]:
        with pytest.raises(InputError, match=message):
            assessor_constraints(*arguments)
