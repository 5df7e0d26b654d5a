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
from flcm.inference.selection.evidence import DenseInformation, Evidence
from flcm.inference.selection.search import climb, explore
from flcm.models.adaptive import adaptive_slab

MODELS = np.array(list(product(range(4), repeat=3)))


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


def averaged(evidence, added=None):
    best = climb(evidence, evidence.scan(np.zeros(3, int)))
    guess = explore(evidence, best).probabilities
    following = added and (lambda *_: lambda models: np.array([added(model.states) for model in models]))
    return average(evidence, best, evidence.prior.prior_precision, guess, following)


@pytest.mark.parametrize(("seed", "correlation"), list(product(range(3), (0.0, 0.999))))
def test_the_quadrature_nears_the_whole_sum(seed, correlation):
    evidence = world(seed, correlation)
    (laws, mean), ours = exact(evidence, lambda states: 0.0), averaged(evidence)
    np.testing.assert_allclose(ours.probabilities, laws, atol=0.06)
    np.testing.assert_allclose(Mixture.of(evidence, *ours[:3]).mean, mean, atol=0.015)


def test_gains_weigh_the_models_as_they_say():
    evidence, rng = world(0, 0.5), np.random.default_rng(0)
    single, pairs = rng.normal(0, 1.5, (3, 4)), rng.normal(0, 0.3, (3, 3))

    def added(states):
        return single[np.arange(3), states].sum() + (states > 0) @ pairs @ (states > 0)

    laws = exact(evidence, added)[0]
    np.testing.assert_allclose(averaged(evidence, added).probabilities, laws, atol=0.06)
    assert np.abs(laws - exact(evidence, lambda states: 0.0)[0]).max() > 0.1


@given(st.lists(st.integers(0, 3), min_size=6, max_size=6))
def test_the_prior_among_some_terms_is_that_with_the_others_out(states):
    prior = adaptive_slab(np.arange(5), np.full(5, 3), np.zeros(5, bool), np.array([0, 0, 0, 1, 1]), False, 0.0)
    terms, few, whole = np.array([0, 2, 4]), np.reshape(states, (2, 3)), np.zeros((2, 5), int)
    whole[:, terms] = few
    assert np.diff([prior.among(terms).log_prior(own) for own in few]) == pytest.approx(
        np.diff([prior.log_prior(own) for own in whole])
    )


def test_a_gain_for_one_stand_in_takes_probability_from_the_other():
    evidence = world(0, 0.999)
    single = np.outer([2.0, 0.0, 0.0], np.arange(4) > 0)
    laws = exact(evidence, lambda states: single[np.arange(3), states].sum())[0]
    ours = averaged(evidence, lambda states: single[np.arange(3), states].sum())
    np.testing.assert_allclose(ours.probabilities, laws, atol=0.05)
    assert laws[1, 0] > exact(evidence, lambda states: 0.0)[0][1, 0] + 0.12
