import numpy as np
import pytest
from scipy import stats

from flcm.models.families.catalogue import FAMILIES

LAWS = {"gaussian": stats.norm, "binomial": stats.bernoulli, "poisson": stats.poisson}


@pytest.mark.parametrize("name", FAMILIES)
def test_deviance_is_twice_the_log_likelihood_lost_against_a_perfect_fit(name):
    family, law, eta = FAMILIES[name], LAWS[name], np.linspace(-2, 2, 40)
    mean, log_density = family.mean(eta), law.logpdf if name == "gaussian" else law.logpmf
    y = law.rvs(mean, random_state=0).astype(float)
    np.testing.assert_allclose(family.deviance(y, eta), 2 * (log_density(y, y) - log_density(y, mean)), atol=1e-12)
    np.testing.assert_allclose(family.variance(mean), law.var(mean))
    np.testing.assert_allclose(family.link(mean), eta)
