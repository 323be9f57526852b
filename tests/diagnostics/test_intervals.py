import math

import numpy as np
import pytest
import torch
from scipy import signal, stats

from lapso_torch.diagnostics import cost_difference
from lapso_torch.errors import InputError


def test_independent_samples_give_students_interval():
    first, second = np.random.default_rng(0).normal(size=(2, 400))
    expected = stats.ttest_rel(first, second).confidence_interval()
    assert cost_difference(first, second, block=1)[1:3] == pytest.approx(tuple(expected), abs=0.01)


def test_blocks_cover_the_truth_on_correlated_samples_where_single_draws_do_not():
    noise = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(40, 900)))
    covered = {
        block: np.mean(
            [
                low < 0 < high
                for _, low, high, _ in (cost_difference(row, 0 * row, block=block) for row in noise)
            ]
        )
        for block in (None, 1)
    }
    assert covered[None] >= 0.875
    assert covered[1] <= 0.7


def test_pairing_removes_what_both_costs_share_and_skips_failures():
    baseline = 1e3 * torch.rand(100, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    cost = (baseline - 2).requires_grad_()
    baseline[:30] = torch.nan
    estimate = cost_difference(cost, baseline)
    assert estimate == pytest.approx((-2, -2, -2, 70))
    assert f"{estimate:+.1f}" == "-2.0 [-2.0, -2.0]"


def test_a_few_samples_give_no_interval():
    estimate = cost_difference([1, 2, 6], [0, 0, 0])
    assert math.isnan(estimate.low)
    assert f"{estimate}" == "3"


@pytest.mark.parametrize(
    ("cost", "options", "message"),
    [
        ([1], {}, "same samples"),
        (3.0, {}, "one value a sample"),
        ([1, math.inf], {}, "Sample 1 is infinite"),
        ([1, 2], {"level": 95}, "between 0 and 1"),
        ([1, 2], {"block": 0}, "at least 1"),
    ],
)
def test_bad_input_is_named(cost, options, message):
    with pytest.raises(InputError, match=message):
        cost_difference(cost, [0, 0], **options)
