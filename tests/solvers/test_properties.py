"""Every back end on random programs: it may refuse one, but what it calls optimal must be so."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import torch

import lapso_torch as lt
from tests.solvers.random_programs import KINDS, random_program

# Seeds, the error allowed, and the share of samples that must be solved.
BACKENDS = {
    "active_set": (range(12), 1e-8, 1.0),
    "highs": (range(4), 1e-8, 1.0),
    "torch": (range(3), 1e-6, 0.9),
    "cvxpylayers": (range(3), 1e-8, 1.0),
    "qpth": (range(2), 1e-6, 0.3),
}


def layer_for(program, backend, **options):
    if backend == "qpth":
        pytest.importorskip("qpth")
    return lt.ProblemLayer(program.problem(), backend=backend, **options)


def solved_by_cvxpy(program, sample):
    problem = program.problem()
    for name, value in program.inputs().items():
        problem.param_dict[name].value = value[sample].numpy()
    return problem.solve(solver=cp.CLARABEL if len(program.root) else cp.HIGHS)


@pytest.mark.parametrize("quadratic", [False, True], ids=["LP", "QP"])
@pytest.mark.parametrize("kind", ["generic", "degenerate", "rank_deficient"])
def test_the_planted_optima_are_those_of_highs_and_clarabel(kind, quadratic):
    for seed in range(3):
        program = random_program(seed, kind, quadratic)
        planted = program.objective(program.x)[0]
        assert solved_by_cvxpy(program, 0) == pytest.approx(planted, abs=1e-6 * program.size()[0])


@pytest.mark.parametrize("quadratic", [False, True], ids=["LP", "QP"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("backend", BACKENDS)
def test_what_is_called_optimal_is_optimal_and_has_finite_gradients(backend, kind, quadratic):
    seeds, tolerance, share = BACKENDS[backend]
    statuses = []
    for seed in seeds:
        program = random_program(seed, kind, quadratic, samples=4)
        inputs = {name: value.requires_grad_() for name, value in program.inputs().items()}
        solution = layer_for(program, backend, on_failure="mask")(**inputs)
        statuses += solution.status
        solved = np.array(solution.status) == lt.Status.OPTIMAL
        x = solution["x"].detach().numpy()
        for value in (solution.objective.detach().numpy(), program.objective(x)):
            error = np.abs(value - program.objective(program.x)) / program.size()
            assert (error[solved] < tolerance).all()
        excess = (x @ program.A.T - program.b) / (
            np.abs(program.A) @ np.abs(program.x).max(0) + np.abs(program.b) + 1e-2
        )
        assert (excess[solved] < 10 * tolerance).all()
        assert (excess[solved, : program.equalities] > -10 * tolerance).all()
        (solution["x"].nansum() + solution.objective.nansum()).backward()
        assert all(value.grad.isfinite().all() for value in inputs.values())
    assert set(statuses) <= {lt.Status.OPTIMAL, lt.Status.FAILED}
    assert statuses.count(lt.Status.OPTIMAL) >= share * len(statuses)


@pytest.mark.parametrize("quadratic", [False, True], ids=["LP", "QP"])
@pytest.mark.parametrize("backend", ["active_set", "highs", "torch"])
def test_gradients_of_solution_duals_and_objective_equal_finite_differences(backend, quadratic):
    compared = 0
    for seed in range(8 if backend == "active_set" else 4):
        program, generator = (
            random_program(seed, "generic", quadratic, samples=3),
            torch.Generator().manual_seed(seed),
        )
        binding = [np.vstack([program.root, program.A[z != 0]]) for z in program.z]
        if any(np.linalg.matrix_rank(rows, tol=0.02) < program.A.shape[1] for rows in binding):
            continue  # the solution is not unique, or hardly
        layer, inputs = layer_for(program, backend), program.inputs()
        weights = torch.randn(1 + sum(program.A.shape), generator=generator, dtype=torch.float64)
        step = {
            name: torch.randn(value.shape, generator=generator, dtype=value.dtype)
            for name, value in inputs.items()
        }

        def score(length, layer=layer, inputs=inputs, weights=weights, step=step):
            s = layer(**{name: value + length[:, None] * step[name] for name, value in inputs.items()})
            return torch.cat([s["x"], s.dual(0), s.dual(1), s.objective[:, None]], 1) @ weights

        length = torch.zeros(3, dtype=torch.float64, requires_grad=True)
        (slope,) = torch.autograd.grad(score(length).sum(), length)
        torch.testing.assert_close(
            slope, (score(length + 1e-5) - score(length - 1e-5)).detach() / 2e-5, rtol=1e-4, atol=1e-4
        )
        compared += 1
    assert compared >= 2


@pytest.mark.parametrize("quadratic", [False, True], ids=["LP", "QP"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_active_set_solver_seldom_needs_the_libraries(kind, quadratic):
    handed_on, samples, seeds = 0, 16, 6
    for seed in range(seeds):
        program = random_program(seed, kind, quadratic, samples=samples, largest=12 if quadratic else 60)
        layer = layer_for(program, "active_set")
        layer(**program.inputs())
        handed_on += layer._compiled.backend(torch.device("cpu")).handed_on
    assert handed_on <= (0.1 if quadratic else 0.02) * samples * seeds


@pytest.mark.parametrize("quadratic", [False, True], ids=["LP", "QP"])
@pytest.mark.parametrize("kind", ["degenerate", "badly_scaled"])
def test_barely_infeasible_and_barely_unbounded_programs_are_not_called_optimal(kind, quadratic):
    margins = np.array([1, 1e-2, 1e-4, 1e-5])
    for seed in (1, 4, 5):
        p, rng = random_program(seed, kind, quadratic, samples=4), np.random.default_rng(seed)
        # One more row, against a positive sum of the others.
        w = rng.random(len(p.A)) / np.where(p.A.any(1), np.abs(p.A).max(1), np.inf)
        short = margins * ((np.abs(p.b) + 1e-3 * np.abs(p.x) @ np.abs(p.A).T) @ w)
        infeasible = replace(p, A=np.vstack([p.A, -w @ p.A]), b=np.c_[p.b, -p.b @ w - short])
        # One more variable, which undoes a move v of the others at a small profit.
        v = rng.normal(size=p.A.shape[1]) * np.abs(p.x).max(0).clip(1e-6)
        q = np.c_[p.q, -p.q @ v - margins * (np.abs(p.q) @ np.abs(v) + 1e-3)]
        unbounded = replace(p, root=np.c_[p.root, -p.root @ v], A=np.c_[p.A, -p.A @ v], q=q)
        for program, verdict in ((infeasible, lt.Status.INFEASIBLE), (unbounded, lt.Status.UNBOUNDED)):
            status = layer_for(program, "auto", on_failure="mask")(**program.inputs()).status
            assert verdict in status and set(status) <= {verdict, lt.Status.FAILED}
