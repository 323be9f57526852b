import cvxpy as cp
import pytest

import lapso_torch as lt


@pytest.fixture(params=["active_set", "highs", "torch"])
def backend(request):
    return request.param


@pytest.fixture
def merit_order():
    """Makes a layer for two generators of 10 MW that cost 1 and 3."""

    def make(backend="auto", **options):
        p, demand = cp.Variable(2, name="p"), cp.Parameter(name="demand")
        constraints = [(cp.sum(p) == demand).set_label("balance"), p >= 0, p <= 10]
        return lt.ProblemLayer(cp.Problem(cp.Minimize(p[0] + 3 * p[1]), constraints), backend, **options)

    return make
