"""The quadrature over the slab's variances and the models, against enumeration on a fine grid."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import softmax

from flcm.inference.posterior import Mixture
from flcm.inference.selection.averaging import average
from flcm.inference.selection.evidence import DenseInformation, Evidence, moved
from flcm.inference.selection.search import climb, explore
from flcm.models.adaptive import adaptive_slab

MODELS = np.array(list(product(range(4), repeat=3)))
NO_TILT = RefitGains.none((3, 4))


def world(seed, correlation):
    """Three terms with weak effects, of which the first two may stand in for each other."""
    rng = np.random.default_rng(seed)
    design = rng.standard_normal((200, 9))
    design[:, 3:6] = correlation * design[:, :3] + np.sqrt(1 - correlation**2) * design[:, 3:6]
    y = design @ np.array([0.2, 0.1, 0, 0, 0, 0, 0.15, 0, 0.1]) + rng.standard_normal(200)
    prior = adaptive_slab(np.arange(3), np.full(3, 3), np.zeros(3, bool), np.zeros(3, int), False, 0.0)
    return Evidence(DenseInformation(design.T @ design, design.T @ y), prior, prior.prior_precision, 1.0)


def exact(evidence, added):
    """The terms' laws and the coefficients' mean, from every model at ten quantiles of each variance's prior."""
    prior, (matrix, vector) = evidence.prior, (evidence.information.matrix, evidence.information.vector)
    quantiles = stats.invgamma.ppf((np.arange(10)[:, None] + 0.5) / 10, prior.slab.shape, scale=prior.slab.scale)
    tables = np.array([prior.variances(1 / np.array(own)) for own in product(*quantiles.T)])
    scores, means = [], []
    for states in MODELS:
        sd = np.sqrt(tables[:, np.repeat(states, 3), np.arange(9)])
        inner = np.eye(9) + sd[:, :, None] * matrix * sd[:, None]
        means.append(sd * np.linalg.solve(inner, (sd * vector)[:, :, None])[:, :, 0])
        scores.append((means[-1] @ vector - np.linalg.slogdet(inner)[1]) / 2 + prior.log_prior(states) + added(states))
    weights = softmax(scores)
    return np.tensordot(weights.sum(axis=1), np.eye(4)[MODELS], 1), np.tensordot(weights, means, 2)


def averaged(evidence, tilt):
    best = climb(evidence, evidence.scan(np.zeros(3, int)))
    guess = explore(evidence, best).probabilities
    return best.states, average(evidence, best, evidence.prior.prior_precision, guess, tilt(best.states))


def random_tilt(rng, best):
    still = np.arange(4) == best[:, None]
    pairs = rng.normal(0, 0.5, (2, 3, 4)) * ~still * (np.arange(3) != np.array([[2], [0]]))[:, :, None]
    return RefitGains(rng.normal(0, 1.5, (3, 4)) * ~still, np.array([2, 0]), pairs)


def value_of(tilt, best, states):
    gains = tilt.single[np.arange(3), states]
    for term, own in zip(tilt.terms, tilt.pairs, strict=True):
        if (states[term] > 0) != (best[term] > 0):
            gains[term] = max(gains[term] + own[np.arange(3), states].sum(), min(gains[term], 0))
    return gains.sum()


@pytest.mark.parametrize(("seed", "correlation"), list(product(range(3), (0.0, 0.999))))
def test_the_quadrature_nears_the_whole_sum(seed, correlation):
    evidence = world(seed, correlation)
    (laws, mean), (_, ours) = exact(evidence, lambda states: 0.0), averaged(evidence, lambda best: NO_TILT)
    np.testing.assert_allclose(ours.probabilities, laws, atol=0.06)
    np.testing.assert_allclose(Mixture.of(evidence, *ours[:3]).mean, mean, atol=0.015)


def test_a_tilt_weighs_the_models_as_it_says():
    evidence = world(0, 0.5)
    best, ours = averaged(evidence, lambda best: random_tilt(np.random.default_rng(0), best))
    tilt = random_tilt(np.random.default_rng(0), best)
    laws = exact(evidence, lambda states: value_of(tilt, best, states))[0]
    np.testing.assert_allclose(ours.probabilities, laws, atol=0.06)
    assert np.abs(laws - exact(evidence, lambda states: 0.0)[0]).max() > 0.1


@given(st.integers(0, 1000))
def test_a_tilt_gives_its_value_at_every_neighbour(seed):
    rng = np.random.default_rng(seed)
    best, states = rng.integers(4, size=(2, 3))
    tilt = random_tilt(rng, best)
    expected = [[value_of(tilt, best, moved(states, term, state)) for state in range(4)] for term in range(3)]
    np.testing.assert_allclose(tilt.around(best, states), expected, atol=1e-12)


@given(st.lists(st.integers(0, 3), min_size=6, max_size=6))
def test_the_prior_among_some_terms_is_that_with_the_others_out(states):
    prior = adaptive_slab(np.arange(5), np.full(5, 3), np.zeros(5, bool), np.array([0, 0, 0, 1, 1]), False, 0.0)
    terms, few, whole = np.array([0, 2, 4]), np.reshape(states, (2, 3)), np.zeros((2, 5), int)
    whole[:, terms] = few
    assert np.diff([prior.among(terms).log_prior(own) for own in few]) == pytest.approx(
        np.diff([prior.log_prior(own) for own in whole])
    )


def test_a_tilt_on_one_stand_in_takes_probability_from_the_other():
    evidence = world(0, 0.999)
    single = np.outer([2.0, 0.0, 0.0], np.arange(4) > 0)
    laws = exact(evidence, lambda states: single[np.arange(3), states].sum())[0]
    ours = averaged(evidence, lambda best: RefitGains.none((3, 4))._replace(single=single))[1]
    np.testing.assert_allclose(ours.probabilities, laws, atol=0.05)
    assert laws[1, 0] > exact(evidence, lambda states: 0.0)[0][1, 0] + 0.12
