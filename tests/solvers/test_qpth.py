"""The qpth back end."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from lapso_torch.grid import load_grid
from lapso_torch.layers import ProblemLayer, Status
from lapso_torch.operations import DecisionChain, Dispatch, Redispatch
from tests.solvers.random_programs import KINDS, random_program

pdipm = pytest.importorskip("qpth.solvers.pdipm.batch")


def two_units():
    p, demand = cp.Variable(2, name="p"), cp.Parameter(name="demand")
    problem = cp.Problem(cp.Minimize(p[0] + 3 * p[1]), [cp.sum(p) == demand, p >= 0, p <= 10])
    return ProblemLayer(problem, "qpth", on_failure="mask")


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_known_optima_are_found(kind, quadratic):
    program = random_program(1, kind, quadratic)
    objective = ProblemLayer(program.problem(), "qpth")(**program.inputs()).objective.numpy()
    assert (np.abs(objective - program.objective(program.x)) < 1e-7 * program.size()).all()


def test_a_pure_lp_is_exact_beside_an_infeasible_sample():
    demand = torch.tensor([5.0, 25.0, 15.0], dtype=torch.float64, requires_grad=True)
    solution = two_units()(demand=demand)
    assert solution.status == (Status.OPTIMAL, Status.INFEASIBLE, Status.OPTIMAL)
    np.testing.assert_allclose(solution["p"][::2].detach(), [[5, 0], [10, 5]], atol=1e-12)
    np.testing.assert_allclose(solution.dual(0)[::2].detach(), [-1, -3], atol=1e-12)
    solution["p"][:, 1].nansum().backward()
    assert demand.grad.tolist() == pytest.approx([0, 0, 1], abs=1e-12)


def test_nonsense_from_qpth_is_not_called_optimal(monkeypatch):
    forward = pdipm.forward
    monkeypatch.setattr(pdipm, "forward", lambda *a, **k: [part * torch.nan for part in forward(*a, **k)])
    assert two_units()(demand=5.0).status == (Status.FAILED,)


def test_the_chain_gives_the_worked_values():
    grid, options = load_grid("ieee14"), {"commitment": [1, 1, 0, 0, 1], "backend": "qpth"}
    forecast = torch.tensor(np.outer([0.6, 0.4], grid.renewables.capacity), requires_grad=True)
    chain = DecisionChain(Dispatch(grid, **options), Redispatch(grid, **options))
    cost = chain(forecast, 0.5 * grid.renewables.capacity, load=0.5 * grid.loads.demand, reduction="none")
    cost.sum().backward()
    np.testing.assert_allclose(cost.detach(), [641.28, 313.04], rtol=1e-10)
    np.testing.assert_allclose(forecast.grad, [[28] * 4, [-4] * 4], rtol=1e-8)
