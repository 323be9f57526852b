import pytest

import lapso_torch as lt


@pytest.fixture(scope="package")
def grid():
    return lt.load_grid("ieee14")


@pytest.fixture(scope="package")
def chain(grid):
    options = {"commitment": [1, 1, 0, 0, 1], "line_limits": False}
    return lt.DecisionChain(lt.Dispatch(grid, **options), lt.Redispatch(grid, **options))
