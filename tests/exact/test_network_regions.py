import cvxpy as cp
import numpy as np
import pytest
from torch import nn

from lapso_torch.exact import form_milp
from lapso_torch.exact.network import regions
from lapso_torch.exact.network.regions import level_set_vertices
from lapso_torch.exact.network.trace import trace_network
from tests.exact.test_network import box, mlp, optimum, randomized

NETWORKS = {
    "one input": (mlp(1, 6, 4, 1), 1),
    "two inputs": (mlp(2, 6, 4, 1), 2),
    "four inputs": (mlp(4, 5, 4, 1), 4),
    "kinks that coincide": (nn.Sequential(nn.ReLU(), nn.ReLU(), mlp(3, 4, 1)), 3),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_the_vertices_reach_as_far_as_the_mixed_integer_optimum(name):
    network, inputs = randomized(NETWORKS[name][0], seed=1), NETWORKS[name][1]
    graph, _ = trace_network(network, *box(inputs))
    lower, upper = -np.ones((2, inputs)), np.ones((2, inputs))
    lower[1, 0] = upper[1, 0] = 0.3  # the second box is flat
    rng = np.random.default_rng(0)
    level = np.median(graph.output.at(graph.atoms_at(rng.uniform(lower[1], upper[1], (99, inputs))))) + 1e-3
    vertices = level_set_vertices(graph, lower, upper, level)
    np.testing.assert_allclose(
        vertices.output, graph.output.at(graph.atoms_at(vertices.points))[:, 0], atol=1e-7
    )
    for number in range(2):
        encoding = form_milp(network, (lower[number], upper[number]))
        inside = vertices.points[(vertices.box == number) & (vertices.output <= level + 1e-8)]
        for direction in rng.normal(size=(3, inputs)):
            reach = optimum(
                cp.Maximize(direction @ encoding.input), [*encoding.constraints, encoding.output <= level]
            )
            assert (inside @ direction).max() == pytest.approx(reach, abs=1e-4)


def test_too_many_vertices_give_no_answer(monkeypatch):
    monkeypatch.setattr(regions, "MAX_VERTICES", 20)
    graph, _ = trace_network(randomized(mlp(4, 5, 1)), *box(4))
    assert level_set_vertices(graph, *box((1, 4)), 0.0) is None
