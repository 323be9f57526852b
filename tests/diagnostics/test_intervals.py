import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import signal, stats

from lapso_torch.diagnostics import cost_difference, weekly_mean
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


@pytest.mark.parametrize("hours_per_sample", [1, 24])
def test_the_interval_over_whole_weeks_is_students_on_the_weekly_means(hours_per_sample):
    time = pd.date_range("2024-01-03", periods=35 * 168, freq="h")
    time = time[np.arange(len(time)) // 168 % 5 == 4]
    values = np.random.default_rng(0).exponential(size=len(time) // hours_per_sample)
    expected = stats.ttest_1samp(values.reshape(7, -1).mean(1), 0).confidence_interval(0.9)
    assert weekly_mean(values, time, level=0.9)[:3] == pytest.approx((values.mean(), *expected))
    values[: 3 * len(values) // 7] = np.nan
    assert np.isnan(weekly_mean(values, time).low)
