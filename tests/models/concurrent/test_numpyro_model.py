import jax
import numpy as np
import pytest
from helpers import AS_GIVEN, dense, residual_covariance, small_fit
from numpyro.handlers import seed, trace
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats
from scipy.special import logsumexp

from flcm.inference.concurrent.statistics.protocol import Statistics
from flcm.models.concurrent.model import adaptive_model, published_model
from flcm.models.concurrent.prior_jax import sample_parameters
from flcm.support.precision import double_precision


def prior_draw(model):
    """Compiled whole, like `density`, since compiling each operation alone takes several times as long."""

    def draw(key):
        sites = trace(seed(model, key)).get_trace()
        return {name: site["value"] for name, site in sites.items() if site["type"] == "sample" and name != "y"}

    return {name: np.asarray(value) for name, value in jax.jit(draw)(jax.random.key(0)).items()}


def density(model, arguments, keywords):
    return jax.jit(lambda values: log_density(model, arguments, keywords, values)[0])


def test_the_published_model_is_equation_5():
    problem = small_fit(v0=0.05, **AS_GIVEN).problem
    (y, design, theta), subject = dense(problem), problem.rows.subject
    with double_precision():
        arguments = (problem.rows.values[:, 1:], theta, subject, y), {"v0": 0.05}
        v = prior_draw(lambda: published_model(*arguments[0], **arguments[1])) | {"state": np.array([1, 0, 1])}
        ours = float(density(published_model, *arguments)(v))
    sigma, half = np.sqrt(v["noise_variance"]), stats.invgamma(0.5, scale=0.5)
    mean = design @ v["b"] + (theta @ v["components"] * v["scores"][subject]).sum(axis=1)
    terms = [
        stats.norm.logpdf(y, mean, sigma),
        stats.norm.logpdf(v["b"], 0, sigma * np.sqrt(np.repeat([100, 0.05, 100], 5))),
        stats.bernoulli.logpmf(v["state"], v["rate"]),
        stats.beta.logpdf(v["rate"], 0.5, 0.5),
        stats.norm.logpdf(v["components"], 0, np.sqrt(v["component_variance"])),
        stats.norm.logpdf(v["scores"]),
        half.logpdf(v["component_variance"]),
        half.logpdf(v["noise_variance"]),
    ]
    assert ours == pytest.approx(sum(np.sum(term) for term in terms), rel=1e-10)


def test_adaptive_prior_draws_are_zero_constant_or_varying():
    problem = small_fit().problem
    x, theta = problem.design.matrix(problem.rows, problem.moments)[1], problem.basis(problem.rows.time)
    predictive = Predictive(adaptive_model, num_samples=500)
    draws = jax.jit(lambda key: predictive(key, x, theta, problem.rows.subject))(jax.random.key(0))
    state, used = np.asarray(draws["state"]), np.count_nonzero(np.reshape(draws["coefficients"], (500, 4, 10)), axis=2)
    np.testing.assert_array_equal(used, np.array([0, 1, 10, 10])[state])
    assert (state[:, 0] >= 2).all() and set(state[:, 1:].ravel()) == {0, 1, 2, 3}
    assert draws["y"].shape == (500, len(x))
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("prior", ["adaptive", "published"])
def test_the_summary_model_integrates_the_scores_and_sums_the_states(prior):
    problem = small_fit(n_predictors=1, prior=prior, v0=0.01, n_basis=5).problem
    (y, design, theta), summaries, table = dense(problem), problem.summaries, problem.prior(0.01)
    with double_precision():
        v = prior_draw(lambda: sample_parameters(table, 3)) | {"noise_variance": 0.7}
        v["b"] = np.random.default_rng(0).normal(0, 0.05, len(v["b"]))
        arguments = summaries.gram, summaries.n_rows, Statistics.of(summaries).residuals
        ours = float(density(summary_model, arguments, {"prior": table, "n_components": 3, "summed": True})(v))
        every = np.ndindex(*[table.coefficients.n_states] * table.coefficients.n_terms)
        log_prior = density(sample_parameters, (table, 3), {})
        priors = [float(log_prior(v | {"state": np.array(states)})) for states in every]
    covariance = residual_covariance(theta, problem.rows.subject, v["components"], 0.7)
    assert ours == pytest.approx(logsumexp(priors) + stats.multivariate_normal.logpdf(y, design @ v["b"], covariance))
