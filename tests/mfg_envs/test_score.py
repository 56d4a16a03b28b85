import copy
import pickle

import numpy as np
import pytest
from scipy import stats

from mfg_envs.score import Score


def test_the_margin_is_students_interval():
    samples = np.array([1.0, 2.0, 4.0, 7.0])
    score, (low, high) = Score.of(samples), stats.ttest_1samp(samples, 0).confidence_interval()
    assert (score - score.margin, score + score.margin) == pytest.approx((low, high))


def test_a_copy_keeps_its_error_and_its_kind():
    score = Score(0.25, 0.01, "upper bound")
    for each in (copy.deepcopy(score), pickle.loads(pickle.dumps(score))):
        assert (each.text(), each.kind) == ("0.25 ± 0.01", "upper bound")
