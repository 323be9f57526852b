import pytest

import lapso_torch as lt


@pytest.fixture(scope="session")
def ieee14():
    return lt.load_grid("ieee14")
