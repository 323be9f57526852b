import numpy as np
import pytest

from lapso_torch.grid import assign_profiles, load_grid
from lapso_torch.stability import gscr
from lapso_torch.stability.scatter import scatter_points


@pytest.fixture(scope="module")
def inputs():
    grid = load_grid("ieee39")
    return grid, np.tri(10)[[0, 4, 9]], assign_profiles(grid).renewable


def test_labels_are_true_and_lie_on_both_sides_of_the_limit(inputs):
    grid, count = inputs[0], 600
    points = scatter_points(*inputs, 3.5, count)
    np.testing.assert_allclose(points.gscr, gscr(grid, points.commitment, points.renewable), rtol=1e-8)
    assert points.commitment.any(axis=1).all()
    assert len(np.unique(points.commitment, axis=0)) > 50
    assert 0.4 < points.unstable(3.5)[2 * count :].mean() < 0.6

    # The curtailment is aimed: by finite differences, the most harmful plant loses far more than the least.
    on, whole = points.commitment[:count], points.renewable[:count]
    lost = whole - points.renewable[count : 2 * count]
    harm = -gscr(grid, on[:, None], whole[:, None] + 1e-3 * np.eye(7)).numpy()
    most, least = (lost[np.arange(count), plant].mean() for plant in (harm.argmax(1), harm.argmin(1)))
    assert lost.min() >= 0
    assert most > 10 * least


def test_the_seed_decides_the_points(inputs):
    first, again, other = (scatter_points(*inputs, 3.5, 20, seed=seed).features for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_no_count_or_no_output_gives_no_points(inputs):
    grid, on, renewable = inputs
    assert not len(scatter_points(*inputs, 3.5, 0))
    assert not len(scatter_points(grid, on, 0 * renewable, 3.5, 5))
