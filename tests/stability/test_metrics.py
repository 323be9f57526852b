import math

import pytest

from lapso_torch.errors import InputError
from lapso_torch.stability import operating_rates, predictive_rates, select_cheapest


def test_operating_rates_by_counting():
    before = [[1, 1, 1, 0], [0, 0, 0, 0]]
    after = [[0, 0, 1, 1], [0, 0, 0, 0]]
    rejected = [[1, 1, 0, 0], [1, 1, 0, 0]]
    assert operating_rates(before, after, rejected) == (1 / 2, 2 / 8, 2 / 3, 1 / 5, 2 / 5)
    assert math.isnan(operating_rates([0], [0], [0]).stabilized)
    with pytest.raises(InputError, match="true-or-false"):
        operating_rates([2.7], [0], [0])


def test_predictive_rates_by_counting():
    assert predictive_rates([1, 1, 0, 0, 0], [1, 0, 1, 0, 0]) == (3 / 5, 1 / 2, 1 / 3)


def test_the_cheapest_candidate_within_the_limits_is_chosen():
    candidates = {
        "risky": {"cost": 1, "unstable": 0.2, "seconds": 1},
        "slow": {"cost": 2, "unstable": 0, "seconds": 99},
        "unsolved": {"cost": math.nan, "unstable": 0, "seconds": 1},
        "dear": {"cost": 5, "unstable": 0, "seconds": 1},
        "fit": {"cost": 4, "unstable": 0.01, "seconds": 10},
    }
    chosen, rejected = select_cheapest(candidates, {"unstable": 0.01, "seconds": 10})
    assert (chosen, list(rejected)) == ("fit", ["risky", "slow", "unsolved"])
    assert rejected["slow"] == "seconds is 99, above 10"
    assert select_cheapest(candidates, {"unstable": None}).chosen == "risky"
    assert select_cheapest(candidates, {"seconds": 0}).chosen is None
    with pytest.raises(InputError, match="Did you mean 'seconds'"):
        select_cheapest(candidates, {"second": 1})
