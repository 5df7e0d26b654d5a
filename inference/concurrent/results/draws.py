"""Posterior draws from any Bayesian fit, and the densities of the data and the model at those draws."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from ....data.rows import Rows
from ....models.concurrent import TIERS, Covariance, Parts, Prior, Variances
from ....support.arrays import Array, group_sums
from ...posterior import Gaussians, Mixture
from ...selection import draw_states
from ..estimate import Estimate, Factors, Samples
from ..problem import Problem
from .model import FittedModel

# Values of the parts drawn for a closed-form fit.
_DISTINCT_PARTS = 1000


def posterior_samples(model: FittedModel, n: int, rng: np.random.Generator) -> Samples:
    """A sampler's or SVI's own draws, or `n` from a closed-form posterior. They include the parts' parameters."""
    estimate, likelihood = model.estimate, model.likelihood
    if estimate.samples is not None:
        return estimate.samples
    factors, posterior, response = estimate.factors, estimate.coefficients, None
    of_components = estimate.component_law
    if isinstance(posterior, Mixture):  # its response to B is added below, with the draws of B
        posterior, response = replace(posterior, response=None), posterior.response
    if factors is None or not isinstance(posterior, Gaussians):
        samples = _plain_samples(estimate, n, rng)
    else:
        samples = _factor_samples(estimate, factors, posterior, n, rng)[0]._replace(stats={})
    cov = estimate.variances_cov
    if cov is None and of_components is not None:
        cov = np.array([[of_components.noise_sd**2]])
    if cov is None:
        return samples
    (changes, errors), b = _variance_changes(estimate, cov, len(samples.shared[0]), rng), samples.coefficients
    noise = rng.standard_normal((len(changes), 0 if of_components is None else len(of_components.root)))
    if likelihood.exact:
        samples = samples._replace(noise_variance=estimate.noise_variance * np.exp(changes[None, :, -1]))
    if response is not None:  # to the components, and after a linear response then to the variances
        causes = noise if likelihood.exact else np.hstack([noise, errors])[:, -len(response) :]
        samples = samples._replace(coefficients=b + (b != 0) * (causes @ response))
    if of_components is not None:
        samples = samples._replace(components=of_components.at(noise, np.expm1(changes))[None])
    return samples._replace(shared=samples.shared + changes[None, :, :-1])


def _variance_changes(estimate: Estimate, cov: Array, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Laplace's draws (n, d + 1) of the parts' parameters and log sigma^2 less their estimates, and the normals behind.

    Each value of the parts costs a whitening of the rows, so it serves a run of draws.
    """
    parts = estimate.parts
    distinct, effects = min(n, _DISTINCT_PARTS) if parts else n, list(parts.effects)
    levels = rng.permuted(np.tile((np.arange(distinct) + 0.5) / distinct, (len(cov), 1)), axis=1)  # evenly spaced
    changes = (np.linalg.cholesky(cov) @ ndtri(levels)).T
    changes[:, effects] = _skewed(changes[:, effects] + changes[:, -1:]) - changes[:, -1:]
    shares = parts.process_places[:1]
    smaller = np.where(estimate.variances.shared[shares] > 0, -1.0, 1.0)  # the white noise, or the serial process
    changes[:, shares] = smaller * _skewed(smaller * changes[:, shares])
    return changes[(runs := np.arange(n) * distinct // n)], ndtri(levels).T[runs]


def _skewed(changes: Array) -> Array:
    """For changes in log variances. One that may be zero is nearer normal on the scale of a power than of its log."""
    power = np.clip(changes.var(axis=0) / 2, 1e-3, 0.5)
    return np.log(np.abs(1 + power * changes)) / power


def guide_samples(estimate: Estimate, n: int, rng: np.random.Generator) -> Samples:
    """Draws from the variational factors alone, with `log_q` in `stats`; or SVI's own, with their `log_ratio`."""
    factors, posterior = estimate.factors, estimate.coefficients
    if estimate.samples is not None:
        return estimate.samples
    assert factors is not None and isinstance(posterior, Gaussians)
    if isinstance(posterior, Mixture):  # the ratios are taken at the parts' estimates, so without the widening
        posterior = replace(posterior, dof=None, widening=1.0, response=None)
    samples, part = _factor_samples(estimate, factors, posterior, n, rng)
    # Several Gaussians may belong to one model, with different slab variances.
    model: Array = np.zeros(1)
    if estimate.models is not None:
        model = np.unique(estimate.models[0], axis=0, return_inverse=True)[1].ravel()
    density = np.full(n, -np.inf)
    for own, gaussian in zip(model, posterior.parts, strict=True):
        if (draws := model[part] == own).any():
            density[draws] = np.logaddexp(density[draws], gaussian.log_density(samples.coefficients[0, draws]))
    return samples._replace(stats={"log_q": samples.stats["log_q"] + density})


def _factor_samples(
    estimate: Estimate, factors: Factors, posterior: Gaussians, n: int, rng: np.random.Generator
) -> tuple[Samples, Array]:
    """Draws with the log density of all but the mixture of coefficients, and each one's part of that mixture."""
    part, coefficients = posterior.sample_by_part(n, rng)
    if estimate.models is None:
        states = draw_states(np.broadcast_to(factors.probabilities, (n, *factors.probabilities.shape)), rng)
        log_q = np.log(factors.probabilities[np.arange(states.shape[1]), states]).sum(axis=1)
    else:
        states, log_q = estimate.models[0][part * len(estimate.models[1]) // len(posterior.parts)], np.zeros(n)

    size, count = factors.components.mean.shape
    noise = rng.standard_normal((n, factors.components.mean.size))
    root = np.linalg.cholesky(factors.components.cov.reshape(size * count, size * count))
    components = factors.components.mean + (noise @ root.T).reshape(n, count, size).mT
    log_q -= ((noise**2).sum(axis=1) + size * count * np.log(2 * np.pi) + factors.components.log_det) / 2
    noise_variance = factors.noise.draw(rng, (n,))
    log_q += factors.noise.log_pdf(noise_variance)
    return _one_chain(estimate, coefficients, states, components, noise_variance, log_q=log_q[None]), part


def _plain_samples(estimate: Estimate, n: int, rng: np.random.Generator) -> Samples:
    """For a user's engine that gives a posterior of the coefficients alone. All else is held fixed."""
    coefficients = estimate.coefficients.sample(n, rng)
    n = len(coefficients)
    states = draw_states(np.broadcast_to(estimate.probabilities, (n, *estimate.probabilities.shape)), rng)
    components, noise_variance = np.tile(estimate.components, (n, 1, 1)), np.full(n, estimate.noise_variance)
    return _one_chain(estimate, coefficients, states, components, noise_variance)


def _one_chain(estimate: Estimate, b: Array, states: Array, components: Array, noise: Array, **stats: Array) -> Samples:
    """With the shared parameters at their estimates."""
    shared = np.tile(estimate.variances.shared, (1, len(b), 1))
    return Samples(b[None], states[None], components[None], noise[None], stats, shared)


def draw_residuals(problem: Problem, parts: Parts, shared: Array, rng: np.random.Generator) -> Array:
    """New subjects' residuals (n, N) over sigma, but for the components, in the table's order, at n values (n, d).

    Under another family than the Gaussian, they are the effects alone.
    """
    with_noise, n_subjects = problem.likelihood.exact, len(problem.rows.labels)
    drawn = np.empty((len(shared), len(problem.rows.time)))
    if not parts:  # all at once
        assert isinstance(problem.rows, Rows)
        weights = problem.design.weights(problem.rows)
        return rng.standard_normal(drawn.shape) * with_noise / np.sqrt(1.0 if weights is None else weights)
    order = np.argsort(np.concatenate([panel.rows.position for panel in problem.panels]))
    for row, own in zip(drawn, shared, strict=True):
        covariance = Covariance(parts, Variances(own, parts.scales.draw(n_subjects, rng)))
        by_panel = [
            covariance.draw_effects(panel, 1, rng) + (covariance.draw_noise(panel, 1, rng) if with_noise else 0.0)
            for panel in problem.panels
        ]
        row[:] = np.concatenate(by_panel)[order, 0]
    return drawn


def subject_means(problem: Problem, estimate: Estimate, samples: Samples) -> tuple[Array, Array]:
    """At each draw, the expectation and the SD (draws, I) of the mean standardised response of each subject's rows.

    The subject is taken as new. Its noise has the average variance, and the estimated shape over time and correlation.
    """
    flat, parts, means, variances = samples.flat(), estimate.parts, [], []
    own = estimate.variances.subjects
    typical = np.full(len(own), np.log(np.exp(own).mean())) if parts.scales else own
    covariance = Covariance(parts, estimate.variances._replace(subjects=typical))
    unit = Covariance(parts, parts.first_values(0, np.zeros(len(parts.parameters))))
    for panel in problem.panels:
        subjects, process, sd = panel.subjects, covariance.process(panel.gaps), covariance.noise_sd(panel)
        variance = subjects.sums(sd * (process.times(sd) if process else sd)).T
        for tier in TIERS:
            groups, place = panel.groups(tier), parts.layout(tier, panel.basis.size).place
            by_group = groups.sums(unit.loadings(panel, tier)) ** 2
            squares = group_sums(by_group, subjects.codes[groups.starts], len(subjects))
            variance = variance + np.exp(flat.shared[:, place]) @ squares.T
        curves = np.square(subjects.sums(panel.theta) @ flat.components).sum(axis=2)
        variances.append((flat.noise_variance[:, None] * variance + curves) / subjects.counts**2)
        columns = subjects.sums(panel.expanded(estimate.coefficients.support))
        means.append(flat.coefficients @ columns.T / subjects.counts)
    return np.hstack(means), np.sqrt(np.hstack(variances))


def subject_log_likelihood(problem: Problem, estimate: Estimate, samples: Samples) -> Array:
    """The standardised log density (chains, draws, I) of each subject's rows, with all its effects integrated out."""
    likelihood, flat, rng = problem.likelihood, samples.flat(), np.random.default_rng([problem.settings.seed, 4])
    panels = likelihood.settled_at(problem.panels, estimate)
    each = [likelihood.subject_log_likelihood(panel, estimate, flat, rng) for panel in panels]
    return np.hstack(each).reshape(*samples.noise_variance.shape, -1)


def log_ratios(problem: Problem, prior: Prior, estimate: Estimate, samples: Samples) -> Array:
    """log p(y, states, b, B, sigma) - log q for draws from a variational fit.

    The scores, the rate, omega and the slab variances are integrated out of both, so the ratios judge the
    approximation of what is reported, and their mean is at least the engine's own ELBO.
    """
    if "log_ratio" in samples.stats:
        return samples.stats["log_ratio"].ravel()
    flat, support = samples.flat(), estimate.coefficients.support
    log_p = subject_log_likelihood(problem, estimate, samples).sum(axis=2).ravel()
    log_p += estimate.parts.log_prior(estimate.variances)
    log_p += prior.log_density(flat.coefficients, support, flat.states, flat.components, flat.noise_variance)
    return log_p - samples.stats["log_q"].ravel()
