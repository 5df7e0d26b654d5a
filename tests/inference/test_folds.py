import numpy as np
import pytest
from scipy import stats

from flcm.inference.folds import assign_folds, pooled_error


@pytest.mark.parametrize("seed", range(5))
def test_folds_are_even_overall_and_within_each_stratum(seed):
    strata = np.random.default_rng(seed).choice(3, 103, p=[0.1, 0.3, 0.6])
    folds = assign_folds(103, 5, seed, strata)
    for own in (assign_folds(103, 5, seed), folds, *(folds[strata == k] for k in range(3))):
        assert np.ptp(np.bincount(own, minlength=5)) <= 1
    assert (folds != assign_folds(103, 5, seed + 1, strata)).any()


def test_equal_folds_give_the_standard_error_of_their_means():
    means = np.random.default_rng(0).random((5, 2, 3))
    np.testing.assert_allclose(pooled_error(7 * means, np.full(5, 7)), [means.mean(axis=0), stats.sem(means)])


def test_unequal_folds_count_by_their_size():
    """Folds of 1 and 3 rows with mean losses 6 and 2: the mean is 3, and the variance (9 + 3 * 1) / 4."""
    assert pooled_error(np.array([6.0, 6.0]), np.array([1, 3])) == pytest.approx((3, np.sqrt(3)))
