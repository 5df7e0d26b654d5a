"""The evidence, the search and the mixture, against dense formulas and enumeration."""

from itertools import product

import numpy as np
import pytest
from helpers import dense, residual_covariance, small_fit
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import softmax

from flcm.inference.concurrent.statistics.scores import IntegratedScores
from flcm.inference.posterior import Draws, Gaussian, Mixture
from flcm.inference.selection.evidence import DenseInformation, Evidence, moved
from flcm.inference.selection.indicators import busy_sweep, conditional_probabilities, swap, sweep
from flcm.inference.selection.search import climb, explore, most_models
from flcm.models.adaptive import adaptive_slab
from flcm.support.policy import POLICY


def toy(seed, spike=0.0):
    """Four correlated terms, one of which has two columns."""
    rng = np.random.default_rng(seed)
    design = rng.standard_normal((40, 15)) + np.tile(rng.standard_normal((40, 3)), 5)
    y = design[:, :4] @ rng.normal(0, 0.4, 4) + rng.standard_normal(40)
    prior = adaptive_slab(
        np.array([0, 1, 2, 2, 3]), np.full(5, 3), np.zeros(4, bool), np.array([0, 0, 0, 1]), False, spike
    )
    evidence = Evidence(DenseInformation(design.T @ design, design.T @ y), prior, prior.prior_precision, 1.3)

    def score(states):
        variance = prior.chosen(evidence.variances, states)
        return stats.multivariate_normal.logpdf(
            y, cov=(np.eye(40) + design * variance @ design.T) / 1.3
        ) + prior.log_prior(states)

    return evidence, score


def enumerated(score):
    models = np.array(list(product(range(4), repeat=4)))
    return models, softmax([score(states) for states in models])


@given(st.integers(0, 1000), st.sampled_from([0.0, 1e-9, 0.01]), st.lists(st.integers(0, 3), min_size=4, max_size=4))
def test_every_gain_is_a_difference_of_dense_marginal_likelihoods(seed, spike, states):
    (evidence, score), states = toy(seed, spike), np.array(states)
    expected = [[score(moved(states, term, state)) - score(states) for state in range(4)] for term in range(4)]
    np.testing.assert_allclose(evidence.scan(states).gains, expected, atol=1e-7)


@given(st.integers(0, 1000))
def test_exploration_nears_enumeration(seed):
    evidence, score = toy(seed)
    models, weights = enumerated(score)
    found = explore(evidence, climb(evidence, evidence.scan(np.zeros(4, int))))
    np.testing.assert_allclose(found.probabilities, np.tensordot(weights, np.eye(4)[models], 1), atol=0.05)
    np.testing.assert_array_equal(found.best, models[weights.argmax()])
    states, thinned = found.thinned(most_models(10, POLICY))
    np.testing.assert_allclose(np.tensordot(thinned, np.eye(4)[states], 1), found.probabilities, atol=0.05)


MOVES = {
    "sweep": lambda evidence, states, rng: sweep(evidence, evidence.scan(states), rng).states,
    "busy": lambda evidence, states, rng: busy_sweep(evidence, evidence.information.matrix, states, rng)[0],
    "swap": swap,
}


@given(st.integers(0, 1000), st.lists(st.integers(0, 3), min_size=4, max_size=4))
def test_the_tableau_gives_each_term_the_law_that_solving_afresh_would(seed, before):
    evidence, before = toy(seed)[0], np.array(before)
    after, laws = busy_sweep(evidence, evidence.information.matrix, before, np.random.default_rng(seed))
    for term, law in enumerate(laws):
        at_its_turn = evidence.scan(np.concatenate([after[:term], before[term:]]))
        np.testing.assert_allclose(law, conditional_probabilities(at_its_turn)[term], atol=1e-9)


@pytest.mark.parametrize("move", MOVES.values(), ids=MOVES)
def test_gibbs_moves_keep_the_enumerated_law(move):
    (evidence, score), rng = toy(3), np.random.default_rng(0)
    models, weights = enumerated(score)
    before = models[rng.choice(len(models), 3000, p=weights)]
    after = np.array([move(evidence, states, rng) for states in before])
    exact = np.tensordot(weights, np.eye(4)[models], 1)
    assert (after != before).any(axis=1).mean() > 0.2
    assert (np.abs(np.eye(4)[after].mean(axis=0) - exact) < 5 * np.sqrt(exact * (1 - exact) / 3000) + 1e-3).all()


@pytest.mark.parametrize("whole", [False, True])
def test_integrating_the_scores_is_generalised_least_squares(whole):
    problem = small_fit(n_basis=5).problem
    (y, design, theta), components = dense(problem), np.random.default_rng(0).standard_normal((5, 2))
    weight = np.linalg.inv(residual_covariance(theta, problem.rows.subject, components, 0.5)) * 0.5
    information = problem.summaries.information(IntegratedScores.at(problem.summaries, components, 2.0).factors, whole)
    matrix, some = design.T @ weight @ design, np.array([0, 7, 8])
    np.testing.assert_allclose(information.vector, design.T @ weight @ y, atol=1e-9)
    np.testing.assert_allclose(information.rows(some), matrix[some], atol=1e-9)
    np.testing.assert_allclose(information.square(some), matrix[np.ix_(some, some)], atol=1e-9)
    np.testing.assert_allclose(information.blocks(np.arange(5, 15)[None])[0], matrix[5:15, 5:15], atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_a_mixtures_bands_and_moments_match_its_draws(seed):
    (evidence, score), rng = toy(seed), np.random.default_rng(seed)
    models, weights = enumerated(score)
    mixture = Mixture.of(evidence, models, np.tile(evidence.prior.prior_precision, (len(models), 1)), weights)
    draws = mixture.sample_with_density(100_000, rng)[1]
    np.testing.assert_allclose(mixture.covariance, Draws.of(draws).covariance, atol=2e-3)
    for coordinates in np.arange(15).reshape(5, 3):
        weights = rng.standard_normal((4, 3))
        curves, (lower, upper) = draws[:, coordinates] @ weights.T, mixture.band(coordinates, weights, 0.05)
        for beyond, reaching in ((curves < lower, curves <= lower), (curves > upper, curves >= upper)):
            assert (beyond.mean(axis=0) < 0.054).all() and (reaching.mean(axis=0) > 0.046).all()


def test_the_simultaneous_level_of_independent_points_is_sidaks():
    tail = Gaussian.of(np.zeros(5), np.eye(5)).simultaneous_tail(np.arange(5), np.eye(5), 0.9, seed=0)
    assert tail == pytest.approx((1 - 0.9**0.2) / 2, rel=0.15)
