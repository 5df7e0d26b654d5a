import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

from flcm.models.families.catalogue import CANONICAL, FAMILIES
from flcm.models.families.family import Observed
from flcm.models.families.logistic import polya_gamma
from flcm.support.precision import double_precision

LAWS = {
    "gaussian": lambda eta, trials, shape: stats.norm(eta),
    "student": lambda eta, trials, shape: stats.t(shape[1], eta, np.sqrt(shape[0])),
    "binomial": lambda eta, trials, shape: stats.binom(trials, expit(eta)),
    "poisson": lambda eta, trials, shape: stats.poisson(np.exp(eta)),
    "negative_binomial": lambda eta, trials, shape: stats.nbinom(1 / shape[0], 1 / (1 + shape[0] * np.exp(eta))),
}
ETA, SHAPE, ONES = np.linspace(-3, 3, 40), np.array([0.6, 3.5]), np.ones(40)


def example(name, trials=4, shape=SHAPE, seed=0):
    law = LAWS[name](ETA, trials, shape)
    return FAMILIES[name], law, Observed(law.rvs(random_state=seed).astype(float), trials * ONES, ONES)


def log_density(law):
    return getattr(law, "logpmf" if hasattr(law.dist, "logpmf") else "logpdf")


@pytest.mark.parametrize("name", CANONICAL)
def test_deviance_is_twice_the_log_likelihood_lost_against_a_perfect_fit(name):
    (family, law, rows), plain = example(name, 1), {"gaussian": stats.norm, "binomial": stats.bernoulli}
    perfect = log_density(plain.get(name, stats.poisson)(rows.y))(rows.y)
    np.testing.assert_allclose(family.deviance(rows.y, ETA), 2 * (perfect - log_density(law)(rows.y)), atol=1e-12)
    np.testing.assert_allclose(family.variance(family.mean(ETA)), law.var())


@pytest.mark.parametrize("name", FAMILIES)
@given(st.integers(1, 30), st.floats(1e-3, 20), st.floats(2.1, 50), st.integers(0, 99))
def test_the_law_is_scipys(name, trials, first, second, seed):
    shape = np.array([first, second])
    family, law, rows = example(name, trials, shape, seed)
    np.testing.assert_allclose(family.log_density(rows, ETA, shape), log_density(law)(rows.y), atol=1e-8)
    for y in (rows.y, rows.y - 1):
        np.testing.assert_allclose(family.cdf(rows._replace(y=y), ETA, shape), law.cdf(y), atol=1e-9)
    np.testing.assert_allclose(family.mean(ETA) * (trials if name == "binomial" else 1), law.mean(), atol=1e-12)
    np.testing.assert_allclose(family.link(family.mean(ETA)), ETA)
    assert family.admits(rows.y, rows.trials).all()


@pytest.mark.parametrize("name", FAMILIES)
def test_draws_and_numpyro_have_the_same_law(name):
    family, law, rows = example(name)
    with double_precision():
        theirs = np.asarray(family.distribution(dist, rows, ETA, SHAPE).log_prob(rows.y))
    np.testing.assert_allclose(theirs, log_density(law)(rows.y), atol=1e-5)
    draws = family.draw(rows, np.tile(ETA, (4000, 1)), SHAPE, np.random.default_rng(0))
    assert np.abs((draws <= rows.y).mean(axis=0) - law.cdf(rows.y)).max() < 5.5 * 0.5 / np.sqrt(4000)


@pytest.mark.parametrize("name", [name for name, family in FAMILIES.items() if family.augment])
def test_the_augmented_score_has_the_true_score_as_its_mean(name):
    family, _, rows = example(name)
    rows, n = rows._replace(weights=np.linspace(0.3, 2, 40)), 4000
    value, weight = family.augment(rows, eta := np.tile(ETA, (n, 1)), SHAPE, np.random.default_rng(0))
    above, below = (family.log_density(rows, ETA + step, SHAPE) for step in (1e-5, -1e-5))
    scores = weight * (value - eta)
    assert (np.abs(scores.mean(axis=0) - (above - below) / 2e-5) < 1e-6 + 5.5 * scores.std(axis=0) / np.sqrt(n)).all()


@pytest.mark.parametrize(("b", "psi"), [(0.05, 0.0), (1, -1.5), (2.7, 0.0), (30, 40), (1, 200), (500, 3)])
def test_polya_gamma_draws_have_the_laplace_transform(b, psi):
    draws = polya_gamma(np.array(b), np.full(20_000, psi), np.random.default_rng(0))
    for t in np.array([0.1, 1]) / draws.std():
        weights, root = np.exp(-t * (draws - draws.mean())), np.sqrt(psi**2 / 4 + t / 2)
        exact = b * (np.logaddexp(psi / 2, -psi / 2) - np.logaddexp(root, -root)) + t * draws.mean()
        assert weights.mean() == pytest.approx(np.exp(exact), abs=5.5 * stats.sem(weights))
