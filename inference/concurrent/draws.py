"""Posterior draws from any Bayesian fit, and the densities of the data and the model at those draws."""

import numpy as np
from scipy.special import gammaln

from ...data.arrays import Array, group_sums
from ...data.errors import DataError
from ...data.rows import chunks
from ...models.concurrent.prior import Prior
from ...models.spike_slab import InverseGamma
from ..indicators import draw_states
from ..posterior import Gaussians
from .estimate import Estimate, Samples
from .problem import Problem, expanded

_BATCH_CELLS = 4_000_000


def posterior_samples(estimate: Estimate, n: int, rng: np.random.Generator) -> Samples:
    """A sampler's or SVI's own draws, or `n` independent ones from closed-form factors, with `log_q` in `stats`."""
    if estimate.samples is not None:
        return estimate.samples
    factors, posterior = estimate.factors, estimate.coefficients
    if factors is None or not isinstance(posterior, Gaussians):
        raise DataError(
            "This method has no posterior to draw from. Fit with a Bayesian method, such as 'vb' or 'gibbs'."
        )
    part, coefficients, log_q = posterior.sample_with_density(n, rng)
    if estimate.models is None:
        states = draw_states(np.broadcast_to(factors.probabilities, (n, *factors.probabilities.shape)), rng)
        log_q += np.log(factors.probabilities[np.arange(states.shape[1]), states]).sum(axis=1)
    else:
        states = estimate.models[0][part]

    (size, count), noise = factors.components.mean.shape, rng.standard_normal((n, factors.components.mean.size))
    root = np.linalg.cholesky(factors.components.cov.reshape(size * count, size * count))
    components = factors.components.mean + (noise @ root.T).reshape(n, count, size).mT
    log_q -= ((noise**2).sum(axis=1) + size * count * np.log(2 * np.pi) + factors.components.log_det) / 2
    noise_variance = factors.noise.scale / rng.standard_gamma(factors.noise.shape, n)
    log_q += _log_inverse_gamma(factors.noise, noise_variance)
    return Samples(coefficients[None], states[None], components[None], noise_variance[None], {"log_q": log_q[None]})


def row_means(problem: Problem, support: Array, coefficients: Array) -> Array:
    """(draws, N) X* b on the standardised scale, for coefficients (draws, u) on the support."""
    parts = (expanded(problem.design, problem.basis, rows, problem.moments, support) for rows in chunks(problem.rows))
    return np.hstack([coefficients @ part.T for part in parts])


def subject_log_likelihood(problem: Problem, support: Array, samples: Samples) -> Array:
    """(chains, draws, I) log p(y_i | b, B, sigma) of the standardised response, with the scores integrated out."""
    summaries, rows, shape = problem.summaries, problem.rows, samples.noise_variance.shape
    y = problem.matrix()[0]
    h = summaries.h(support).reshape(summaries.response.size, len(support))
    flat = samples.flat()
    result = np.empty((len(flat.noise_variance), summaries.n_subjects))
    step = max(_BATCH_CELLS // max(len(y), summaries.response.size * flat.components.shape[-1]), 1)
    for batch in (slice(start, start + step) for start in range(0, len(result), step)):
        b, variance = flat.coefficients[batch], flat.noise_variance[batch, None]
        loadings = (flat.components[batch] / np.sqrt(variance[..., None]))[:, None]
        squares = group_sums(((y - row_means(problem, support, b)) ** 2).T, rows.subject, summaries.n_subjects).T
        projected = summaries.response - (b @ h.T).reshape(len(b), *summaries.response.shape)
        linear = loadings.mT @ projected[..., None]
        precision = np.eye(loadings.shape[-1]) + loadings.mT @ summaries.gram @ loadings
        squares -= (linear * np.linalg.solve(precision, linear)).sum(axis=(2, 3))
        result[batch] = (
            -(summaries.counts * np.log(2 * np.pi * variance) + np.linalg.slogdet(precision)[1] + squares / variance)
            / 2
        )
    return result.reshape(*shape, -1)


def log_ratios(problem: Problem, prior: Prior, support: Array, samples: Samples) -> Array:
    """log p(y, states, b, B, sigma) - log q for draws from a variational fit.

    The scores, the rate, omega and the slab variances are integrated out of both, so the ratios judge the
    approximation of what is reported, and their mean is at least the engine's own bound.
    """
    if "log_ratio" in samples.stats:
        return samples.stats["log_ratio"].ravel()
    flat = samples.flat()
    log_p = subject_log_likelihood(problem, support, samples).sum(axis=2).ravel()
    log_p += _log_inverse_gamma(prior.noise, flat.noise_variance)
    squares = np.einsum("dkq,k->dq", flat.components**2, 1 / prior.component_profile)
    log_p += _log_normal_scale_mixture(prior.component, prior.n_basis, squares).sum(axis=1)
    log_p -= squares.shape[1] * np.log(prior.component_profile).sum() / 2

    slab = prior.coefficients
    models, model_of = np.unique(flat.states, axis=0, return_inverse=True)
    for number, states in enumerate(models):
        own = np.flatnonzero(model_of.ravel() == number)
        in_slab, group, profile = (
            slab.chosen(table, states)[support] for table in (slab.reach, slab.group, slab.profile)
        )
        unit = flat.noise_variance[own, None] * profile
        sizes, present = flat.coefficients[own] ** 2 / unit, in_slab | (slab.spike > 0)
        log_p[own] += slab.log_prior(states) - np.log(unit[:, present]).sum(axis=1) / 2
        fixed = np.full(len(support), slab.spike)
        if isinstance(slab.slab, InverseGamma):
            member = in_slab[:, None] & (group[:, None] == np.arange(len(slab.prior_precision)))
            log_p[own] += _log_normal_scale_mixture(slab.slab, member.sum(axis=0), sizes @ member).sum(axis=1)
            present &= ~in_slab
        else:
            fixed[in_slab] = slab.slab
        log_p[own] -= (np.log(2 * np.pi * fixed[present]) + sizes[:, present] / fixed[present]).sum(axis=1) / 2
    return log_p - samples.stats["log_q"].ravel()


def _log_inverse_gamma(law: InverseGamma, variance: Array) -> Array:
    return law.shape * np.log(law.scale / variance) - law.scale / variance - np.log(variance) - gammaln(law.shape)


def _log_normal_scale_mixture(law: InverseGamma, count: Array | int, squares: Array) -> Array:
    """The log density of `count` normal values with this sum of squares, their variance integrated out."""
    return law.log_normaliser - law.updated(count, squares).log_normaliser - count * np.log(2 * np.pi) / 2
