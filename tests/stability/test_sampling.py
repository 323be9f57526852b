import numpy as np
import pytest

from lapso_torch.errors import InputError
from lapso_torch.grid import load_grid
from lapso_torch.stability import (
    StabilityData,
    enumerate_points,
    gscr,
    sample_actively,
)
from tests.stability.cases import GRID, LIMIT, points


def seeds():
    rows = [0, *np.random.default_rng(0).choice(len(points()), 80)]  # the first is at night
    return StabilityData.at(GRID, points().commitment[rows], points().renewable[rows])


def test_enumeration_has_each_point_once():
    assert len(np.unique(points().features, axis=0)) == len(points()) == 19_375
    assert len(enumerate_points(GRID.with_generators(in_service=[1, 0, 1, 0, 0]), levels=2)) == 3 * 16
    with pytest.raises(InputError, match="Use active sampling"):
        enumerate_points(load_grid("ieee118"))


def test_switching_matches_a_loop_over_one_unit_at_a_time():
    data, cost = seeds(), GRID.generators.no_load
    found = sample_actively(GRID, data, LIMIT, method="switching").commitment.reshape(3, len(data), -1)[1:]
    for row, (on, output) in enumerate(zip(data.commitment.copy(), data.renewable, strict=True)):
        rising, before = data.gscr[row] < LIMIT, on.copy()
        while (gscr(GRID, on, output) < LIMIT) == rising and on.sum() != (5 if rising else 1):
            before = on.copy()
            on[np.argmin(np.where(on == rising, np.inf, cost if rising else -cost))] = rising
        np.testing.assert_array_equal(found[:, row], [before, on])


def test_gradient_pairs_straddle_the_limit_wherever_it_can_be_reached():
    data, capacity = seeds(), GRID.renewables.capacity
    found = sample_actively(GRID, data, LIMIT, method="gradient", step=0.04)
    _, before, after = found.unstable(LIMIT).reshape(3, -1)
    np.testing.assert_array_equal(before, data.unstable(LIMIT))
    np.testing.assert_array_equal(before != after, gscr(GRID, data.commitment, capacity) < LIMIT)
    shares = found.renewable.reshape(3, len(data), -1)[1:] / capacity
    assert (shares.min(), shares.max()) == (pytest.approx(0, abs=0.01), 1)
    assert np.abs(shares[0] - shares[1]).max() == pytest.approx(0.04)


def test_active_sampling_gives_nine_points_a_seed_near_the_boundary():
    data = seeds()
    found = sample_actively(GRID, data, LIMIT)
    assert len(found) == 9 * len(data)
    assert np.median(np.abs(found.gscr - LIMIT)) < np.median(np.abs(data.gscr - LIMIT)) / 4


def test_seeds_are_labelled_afresh_for_the_grid_that_is_sampled():
    weaker = GRID.with_generators(xd=2 * GRID.generators.xd)
    found = sample_actively(weaker, seeds(), LIMIT)
    np.testing.assert_allclose(found.gscr, gscr(weaker, found.commitment, found.renewable))


def test_points_that_cannot_be_labelled_are_refused():
    on, output = np.ones((2, 5)), np.ones((2, 4))
    for make, message in [
        (lambda: StabilityData(on, output, [1.0, np.nan]), "NaN"),  # which is below no limit, so "stable"
        (lambda: StabilityData(on, output, [1.0]), r"\(points,\)"),
        (lambda: seeds() + StabilityData(output, on, [1.0, 2.0]), "Use one grid"),
        (lambda: sample_actively(GRID, (on, output), LIMIT), "StabilityData.at"),
        (lambda: sample_actively(GRID, seeds(), LIMIT, method="gradients"), "Did you mean"),
        (lambda: seeds().unstable("2.5"), "positive number"),
    ]:
        with pytest.raises(InputError, match=message):
            make()
