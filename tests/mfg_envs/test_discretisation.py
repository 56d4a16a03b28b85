"""Real states and shocks on a grid."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mfg_envs import InputError, rouwenhorst, split_between


@given(st.lists(st.integers(-50, 50), min_size=2, max_size=6, unique=True), st.floats(-60, 60))
def test_a_split_keeps_the_mean_between_neighbours(levels, value):
    levels = np.sort(levels)
    (lower, upper), chances = split_between(levels, value)
    assert (upper - lower, chances.min() >= 0, chances.sum()) == (1, True, pytest.approx(1))
    assert chances @ levels[[lower, upper]] == pytest.approx(np.clip(value, levels[0], levels[-1]), abs=1e-9)


@given(st.integers(2, 9), st.floats(-0.95, 0.95))
def test_rouwenhorsts_chain_has_the_moments_of_the_process(levels, persistence):
    values, chances = rouwenhorst(levels, persistence, 0.3)
    np.testing.assert_allclose(chances @ values, persistence * values, atol=1e-12)
    np.testing.assert_allclose(chances @ values**2 - (persistence * values) ** 2, 0.09)


@pytest.mark.parametrize(("levels", "values"), [([1, 1], 0), ([2, 1], 0), ([1], 0), ([0, 1], np.nan)])
def test_a_split_refuses(levels, values):
    with pytest.raises(InputError):
        split_between(levels, values)
