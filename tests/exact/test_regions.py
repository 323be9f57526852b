import cvxpy as cp
import numpy as np
import pytest

from lapso_torch.exact import MilpSettings, solve_milp
from lapso_torch.exact.kkt.regions import critical_regions, has_regions
from lapso_torch.program.extract import standard_form


def extremes(form, lowest, highest, points, direction):
    """The least and the largest direction·x that the encoding admits, with the parameters at `points`."""
    follower, ends = critical_regions(form, lowest, highest, np.arange(len(direction))).encode(), []
    for sense in (cp.Minimize, cp.Maximize):
        value = follower.primal[:, : len(direction)] @ direction
        problem = cp.Problem(sense(cp.sum(value)), [*follower.constraints, follower.theta == points])
        start = follower.pattern(form, points, None)
        assert solve_milp(problem, MilpSettings(gap=0), start=start).status == "optimal"
        np.testing.assert_allclose(
            follower.solution()[1][:, : len(direction)] @ direction, value.value, atol=1e-6
        )
        ends.append(value.value)
    return np.transpose(ends)


@pytest.mark.parametrize("seed", range(8))
def test_degenerate_programs_admit_all_their_optima_and_nothing_else(seed):
    random = np.random.default_rng(seed)
    x, p = cp.Variable(5, name="x"), cp.Parameter(3, name="p")
    rows, shifts = random.integers(-2, 3, (4, 4)), random.integers(-1, 2, (4, 3))
    constraints = [rows @ x[:4] - x[4] <= shifts @ p, cp.sum(x[:4]) == 3 + p[0], x >= 0, x[:4] <= 3 + p[1]]
    cost = np.append(random.choice([-1, 0, 1, 1], 4), 50) @ x
    problem, direction = cp.Problem(cp.Minimize(cost), constraints), random.normal(size=5)
    # The samples vary three parameters, two, one and none.
    points, width = random.uniform(-1, 1, (4, 3)), np.triu(np.ones((4, 3)))
    expected = []
    for p.value in points:
        optimal = [*constraints, cost <= problem.solve("HIGHS") + 1e-9]
        senses = (cp.Minimize, cp.Maximize)
        expected.append([cp.Problem(sense(direction @ x), optimal).solve("HIGHS") for sense in senses])
    found = extremes(standard_form(problem), points - width / 2, points + width, points, direction)
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_what_has_no_regions_is_left_to_the_kkt_conditions():
    x, p = cp.Variable(name="x"), cp.Parameter(name="p")
    box, limits = (np.zeros((1, 1)), np.full((1, 1), 2.0)), [x >= p, x <= 1]
    for cost in (cp.square(x), p * x):
        assert not has_regions(standard_form(cp.Problem(cp.Minimize(cost), limits)), *box)
    form = standard_form(cp.Problem(cp.Minimize(x), limits))
    assert has_regions(form, *box) and not has_regions(form, box[0], np.inf + box[1])
    assert critical_regions(form, *box, np.arange(1)) is None  # infeasible at p = 2
