"""The aggregates of `mfg score`, against values worked out by hand."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import mannwhitneyu

from mfg_scripts.scoring.comparison import (
    chance_of_beating,
    chance_with_interval,
    interquartile_mean,
    mean_with_interval,
    profile_with_band,
    share_above,
)
from mfg_scripts.scoring.measuring import digits_gained


def tasks(*rows):
    return [np.array(row, dtype=float) for row in rows]


def test_the_interquartile_mean_pools_the_tasks_and_drops_a_quarter_at_each_end():
    assert interquartile_mean(tasks([3, 0, 100, 1], [4, 5, 6, 2])) == (2 + 3 + 4 + 5) / 4
    # A quarter of ten runs is two.
    assert interquartile_mean(tasks([-50, 1, 2, 3, 4], [5, 6, 16, 80, 90])) == (2 + 3 + 4 + 5 + 6 + 16) / 6


def test_the_bootstrap_draws_seeds_within_each_task():
    # The middle two of four runs are the first task's higher draw and a 10. That draw is 0 one time in four, else 1.
    # Draws from the pooled runs would reach 10.
    assert mean_with_interval(tasks([0, 1], [10, 10])) == (5.5, 5.0, 5.5)
    assert mean_with_interval(tasks([1, 1], [3, 3])) == (2, 2, 2)


def test_the_profile_counts_the_runs_strictly_above_each_threshold():
    np.testing.assert_array_equal(share_above(tasks([0, 1], [1, 3]), np.array([-1, 0, 1, 3])), [1, 0.75, 0.25, 0])


def test_the_band_holds_95_percent():
    # Binomial(6, 1/2) has 1.6% at 0 and 10.9% at 1 or less, so its 2.5% quantile is 1. Likewise the 97.5% one is 5.
    # At 99% the band would reach both ends.
    share, low, high = profile_with_band(tasks([0, 0, 0, 1, 1, 1]), np.array([0.5, 2.0]))
    np.testing.assert_allclose([share, low, high], [[3 / 6, 0], [1 / 6, 0], [5 / 6, 0]])
    # Binomial(8, 1/2) has 0.4% at 0 and 3.5% at 1 or less: a band of 90% would run from 2 to 6.
    assert np.ravel(profile_with_band(tasks([0, 1] * 4), np.array([0.5]))).tolist() == [4 / 8, 1 / 8, 7 / 8]


def test_the_chance_of_beating_is_a_mean_over_tasks_where_a_tie_is_half():
    # Of the first task's nine pairs, two are wins and two are ties.
    own, other = tasks([1, 2, 3], [5, 5, 5]), tasks([2, 2, 4], [0, 0, 0])
    assert chance_of_beating(own, other) == pytest.approx((3 / 9 + 1) / 2)
    assert chance_of_beating(tasks([0.1 + 0.2, 0.3]), tasks([0.3, 0.3])) == 0.5


def test_the_interval_of_a_chance_draws_both_agents():
    assert chance_with_interval(tasks([0, 2]), tasks([1, 1])) == (0.5, 0, 1)
    assert chance_with_interval(tasks([1, 1], [9, 9]), tasks([0, 2], [0, 0])) == (0.75, 0.5, 1)


RUNS = st.lists(st.integers(-3, 3), min_size=2, max_size=6)


@given(RUNS, RUNS)
def test_the_chance_on_one_task_is_the_mann_whitney_statistic(own, other):
    expected = mannwhitneyu(own, other, method="exact").statistic / (len(own) * len(other))
    assert chance_of_beating(tasks(own), tasks(other)) == pytest.approx(expected)


def test_digits_stop_at_what_the_measure_can_show():
    assert digits_gained(50.0, 0.05) == pytest.approx(3)
    assert digits_gained(1.0, 10.0) == pytest.approx(-1)
    assert digits_gained(1.0, 0.0) == pytest.approx(12)
    assert digits_gained(1.0, -0.002, standard_error=0.01) == pytest.approx(2)
