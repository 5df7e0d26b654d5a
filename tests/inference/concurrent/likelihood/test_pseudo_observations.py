"""The pseudo-observations, the ELBO and the subjects' likelihoods, against dense algebra and quadrature."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from diaries import places
from helpers import dense, quietly
from numpyro.infer.util import log_density
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import logsumexp
from sklearn.linear_model import LogisticRegression, PoissonRegressor

import flcm
from flcm.inference.concurrent.estimate import covariance_of
from flcm.inference.concurrent.likelihood.pseudo import PredictorMoments, draw_predictor
from flcm.inference.concurrent.results.draws import posterior_samples, subject_log_likelihood
from flcm.models.concurrent import Covariance, Whitener
from flcm.models.concurrent.panel import TIERS
from flcm.support.precision import double_precision

FAMILIES = ["student", "binomial", "poisson", "negative_binomial"]
GRID = np.linspace(-8, 8, 801)
MASS = stats.norm.pdf(GRID) / stats.norm.pdf(GRID).sum()


def nested_fit(family, **arguments):
    sim = flcm.simulate("nested", 5, family=family, n_days=2, n_rows=(2, 7), n_predictors=1, signal=2)
    return quietly(flcm.fit, sim.formula, sim.data, sim.id, family=family, n_basis=4, between=False, **arguments)


def dense_effects(fit, panel):
    """A column for each standard normal effect of each subject and day."""
    blocks = []
    for tier in TIERS:
        own = covariance_of(fit.model.estimate, fit.model.basis).loadings(panel, tier)
        blocks.append(block_diag(*np.split(own, panel.groups(tier).starts[1:])))
    return np.hstack(blocks)


def log_likelihoods(fit, panel, eta):
    return fit.model.likelihood.log_density(panel, fit.model.estimate.variances.shared, eta)


@pytest.mark.parametrize("family", FAMILIES[1:])
def test_settled_pseudo_observations_solve_the_equations_of_gaussian_variational_bayes(family):
    fit = nested_fit(family, residual=["components", "slopes"], n_components=1)
    (panel,), estimate = map(fit.model.settled, fit.problem.panels), fit.model.estimate
    z, fitted = dense_effects(fit, panel), panel.fitted(estimate.coefficients.mean)
    whitener = Whitener(fit.model.covariance, panel)
    mean, variance = PredictorMoments.of(whitener, whitener.whiten((panel.target - fitted)[:, None]))
    at = [
        log_likelihoods(fit, panel, (mean + step)[:, None] + np.outer(variance**0.5, GRID)) @ MASS
        for step in (-1e-3, 0, 1e-3)
    ]
    slope, curvature = (at[2] - at[0]) / 2e-3, (2 * at[1] - at[0] - at[2]) / 1e-6
    covariance = z @ np.linalg.solve(np.eye(z.shape[1]) + z.T * curvature @ z, z.T)
    np.testing.assert_allclose(variance, covariance.diagonal(), rtol=0.01)
    np.testing.assert_allclose(mean, fitted + z @ (z.T @ slope), atol=0.02)

    draws = (draw_predictor(whitener, fitted, 20_000, np.random.default_rng(0)) - mean[:, None]) / variance[
        :, None
    ] ** 0.5
    np.testing.assert_allclose(draws @ draws.T / 20_000, covariance / np.outer(variance, variance) ** 0.5, atol=0.07)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_subjects_likelihoods_are_those_of_quadrature(family):
    sim = flcm.simulate("clean", 40, family=family, n_rows=5, n_predictors=1)
    fit = quietly(flcm.fit, sim.formula, sim.data, family=family, residual=["slopes"], n_basis=4, select=False)
    estimate, (panel,) = fit.model.estimate, fit.problem.panels
    parts, values = estimate.parts.without(
        estimate.variances, places(estimate.parts, "slope", "slope curve")
    )  # which leaves one dimension
    fit = replace(
        fit, model=replace(fit.model, estimate=(estimate := replace(estimate, parts=parts, variances=values)))
    )
    draw = posterior_samples(
        replace(fit.model, estimate=replace(estimate, variances_cov=None)), 1, np.random.default_rng(0)
    )
    fitted = panel.expanded(estimate.coefficients.support) @ draw.coefficients[0, 0]
    eta = fitted[:, None] + Covariance(parts, values).loadings(panel, "subject") * GRID
    exact = logsumexp(panel.subjects.sums(log_likelihoods(fit, panel, eta)), b=MASS, axis=1)
    errors = subject_log_likelihood(fit.problem, estimate, draw)[0, 0] - exact
    assert np.median(np.abs(errors)) < 0.02 and np.abs(errors).max() < 0.4


def test_both_forms_of_the_numpyro_model_have_that_likelihood():
    fit, rng = nested_fit("negative_binomial", n_components=1), np.random.default_rng(0)
    (panel,), model = fit.problem.panels, fit.numpyro_model(integrated=True)
    start, plain = model.start, fit.numpyro_model()
    names = "day_effects", "subject_effects", "scores"
    sizes = np.cumsum([start[name].size for name in names])

    def density(model, flat):
        own = {
            name: values.reshape(start[name].shape)
            for name, values in zip(names, jax.numpy.split(flat, sizes[:-1]), strict=True)
        }
        total, sites = log_density(model, (), {}, start | own)
        return total, sites["linear_predictor"]["value"], sites["y"]["fn"].log_prob(sites["y"]["value"]).sum()

    errors = rng.standard_normal((3000, sizes[-1]))
    with double_precision():
        moved, fixed = (jax.jit(jax.vmap(lambda flat, own=own: density(own, flat)))(errors) for own in (model, plain))
        (moved, _, _), (fixed, eta, likelihood) = (map(np.asarray, own) for own in (moved, fixed))
    order, prior = panel.rows.position, stats.norm.logpdf(errors).sum(axis=1)
    np.testing.assert_allclose(likelihood, log_likelihoods(fit, panel, eta.T[order]).sum(axis=0), rtol=1e-6)
    z, fitted = dense_effects(fit, panel), panel.fitted(start["b"])
    np.testing.assert_allclose(np.cov((eta[:, order] - fitted).T), z @ z.T, atol=0.2 * (z @ z.T).max())

    estimate = fit.model.estimate
    draw = posterior_samples(
        replace(fit.model, estimate=replace(estimate, variances_cov=None, component_law=None)), 1, rng
    )
    draw = draw._replace(
        coefficients=start["b"][None, None, estimate.coefficients.support], components=start["components"][None, None]
    )
    marginal = logsumexp(moved - prior) - np.log(len(errors)) - (fixed - prior - likelihood)[0]
    assert marginal == pytest.approx(subject_log_likelihood(fit.problem, estimate, draw).sum(), abs=0.4)


@pytest.mark.parametrize(
    ("family", "peer"), [("binomial", LogisticRegression(C=1e9)), ("poisson", PoissonRegressor(alpha=0))]
)
def test_without_own_effects_many_rows_give_the_maximum_likelihood_fit(family, peer):
    sim = flcm.simulate("counts", 100, family=family, n_rows=60, n_predictors=1, signal=3)
    fit = quietly(flcm.fit, sim.formula, sim.data, family=family, n_components=0, n_basis=4)
    x = dense(fit.problem)[1]
    peer.set_params(tol=1e-8, max_iter=1000).fit(x[:, 1:], sim.data["y"])
    theirs = x[:, 1:] @ peer.coef_.ravel() + peer.intercept_
    limits = fit.predict_interval(sim.data, scale="link")
    assert np.median(np.abs(limits["estimate"] - theirs) / (limits["upper"] - limits["lower"])) < 0.15


def test_the_bound_is_just_below_the_evidence():
    """With no effects and no term to select, importance sampling gives the evidence."""
    sim = flcm.simulate("counts", 10, n_predictors=1)
    fit = quietly(flcm.fit, "y ~ 1 | t", sim.data, family="poisson", n_components=0, n_basis=4)
    (panel,), estimate, slab = (
        fit.problem.panels,
        fit.model.estimate,
        fit.problem.prior(0, fit.model.estimate.parts).coefficients,
    )
    rng, n, evidence = np.random.default_rng(0), 4000, []
    law = stats.multivariate_t(estimate.coefficients.mean, estimate.coefficients.covariance, df=6, seed=rng)
    b = law.rvs(n)
    for state in (2, 3):
        variances = slab.variances_of(np.full((n, 1), state), 1 / slab.slab.draw(rng, (n, 6)))
        joint = log_likelihoods(fit, panel, panel.theta @ b.T).sum(axis=0) + stats.norm.logpdf(
            b, 0, variances**0.5
        ).sum(axis=1)
        evidence.append(logsumexp(joint - law.logpdf(b)) - np.log(2 * n))
    assert -0.3 < logsumexp(evidence) - fit.elbo[-1] < 1.5
