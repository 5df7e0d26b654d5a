"""The adaptive prior against the tables of docs/model.md."""

from itertools import product

import numpy as np
import pytest
from helpers import small_fit
from scipy import stats

DECAY = np.array([1, 1, 2 / 3, 2 / 4])


@pytest.fixture(scope="module")
def problem():
    return small_fit(n_basis=5, between=False).problem


@pytest.mark.parametrize("v0", [0.0, 1e-3])
def test_each_state_has_its_variances(problem, v0):
    level, smooth, rough, *intercept = slab = np.array([2.0, 3, 5, 7, 11, 13])
    variances = problem.prior(v0).coefficients.variances(1 / slab)

    def varying(level, smooth, rough):
        return [[level, *smooth * DECAY**4], [level, *rough * DECAY**2]]

    term = [[v0, *v0 * DECAY**4], [level, *v0 * DECAY**4], *varying(level, smooth, rough)]
    np.testing.assert_allclose(variances[:, 5:], np.tile(term, 3))
    np.testing.assert_allclose(variances[2:, :5], varying(*intercept))


def test_the_variances_have_their_inverse_gamma_laws(problem):
    prior = problem.prior(0.0)
    np.testing.assert_array_equal(prior.coefficients.slab.shape, [1, 1, 1, 0.5, 0.5, 0.5])
    np.testing.assert_array_equal(prior.coefficients.slab.scale, [0.1, 0.05, 0.5, 0.05, 0.005, 0.05])
    assert (prior.noise.shape, prior.noise.scale) == (0.25, 1e-4)
    assert (prior.component.shape, prior.component.scale) == (0.5, 1e-3)


def test_models_have_beta_binomial_sizes_and_independent_shapes(problem):
    slab = problem.prior(0.0).coefficients
    for states in map(np.array, product(range(4), repeat=4)):
        size = np.count_nonzero(states[1:])
        chance = stats.betabinom.pmf(size, 3, 1, 4) / [1, 3, 3, 1][size]
        chance *= [0, 0, 0.5, 0.5][states[0]] * np.array([1, 0.25, 0.65, 0.1])[states[1:]].prod()
        assert np.exp(slab.log_prior(states)) == pytest.approx(chance)
