"""Posterior draws from any Bayesian fit, and the densities of the data and the model at those draws."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.special import gammaln, ndtri

from ....data.rows import chunks
from ....models.concurrent.panel import Panel
from ....models.concurrent.parts import EFFECTS, TIERS, Variances
from ....models.concurrent.prior import Prior
from ....models.spike_slab import InverseGamma, UnitVariance
from ....support.arrays import Array, group_sums
from ...linalg import inverse_roots
from ...posterior import Gaussians, Mixture
from ...selection.indicators import draw_states
from ..estimate import Estimate, Factors, Samples
from ..link.marginal import subject_bounds, subject_gaps
from ..link.sites import settled_panels
from ..problem import Problem
from ..residual.serial import serial_of
from ..residual.spread import log_variances
from ..residual.whitener import Whitener, effect_loadings

_BATCH_CELLS = 4_000_000
# Values of the parts drawn for a closed-form fit.
_DISTINCT_PARTS = 1000


def posterior_samples(estimate: Estimate, n: int, rng: np.random.Generator) -> Samples:
    """A sampler's or SVI's own draws, or `n` from a closed-form posterior. They include the parts' parameters."""
    if estimate.samples is not None:
        return estimate.samples
    factors, posterior, law, response = estimate.factors, estimate.coefficients, estimate.component_law, None
    if isinstance(posterior, Mixture):  # its response to B is added below, with the draws of B
        posterior, response = replace(posterior, response=None), posterior.response
    if factors is None or not isinstance(posterior, Gaussians):
        samples = _plain_samples(estimate, n, rng)
    else:
        samples = _factor_samples(estimate, factors, posterior, n, rng)[0]._replace(stats={})
    if not estimate.parts and law is None:
        return samples
    shape, centre = samples.noise_variance.shape, estimate.variances.shared
    cov = estimate.variances_cov if estimate.parts or law is None else np.array([[law.noise_sd**2]])
    if cov is None:
        return samples._replace(shared=np.broadcast_to(centre, (*shape, len(centre))))
    (changes, errors), b = _variance_changes(estimate, cov, shape[1], rng), samples.coefficients
    if estimate.parts.gaussian:
        samples = samples._replace(noise_variance=estimate.noise_variance * np.exp(changes[None, :, -1]))
    noise = rng.standard_normal((shape[1], 0 if law is None else len(law.root)))
    if response is not None:  # to the components, and under a family then to the variances
        causes = noise if estimate.parts.gaussian else np.hstack([noise, errors])[:, -len(response) :]
        samples = samples._replace(coefficients=b + (b != 0) * (causes @ response))
    if law is not None:
        samples = samples._replace(components=law.at(noise, np.expm1(changes))[None])
    return samples._replace(shared=centre + changes[None, :, :-1]) if estimate.parts else samples


def _variance_changes(estimate: Estimate, cov: Array, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Laplace's draws (n, d + 1) of the parts' parameters and log sigma^2 less their estimates, and the normals behind.

    Each value of the parts costs a whitening of the rows, so it serves a run of draws.
    """
    parts = estimate.parts
    distinct, effects = min(n, _DISTINCT_PARTS) if parts else n, parts.places(*EFFECTS)
    levels = rng.permuted(np.tile((np.arange(distinct) + 0.5) / distinct, (len(cov), 1)), axis=1)  # evenly spread
    changes = (np.linalg.cholesky(cov) @ ndtri(levels)).T
    changes[:, effects] = _skewed(changes[:, effects] + changes[:, -1:]) - changes[:, -1:]
    shares = parts.places("serial share")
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
    model = (
        np.zeros(1)
        if estimate.models is None
        else np.unique(estimate.models[0], axis=0, return_inverse=True)[1].ravel()
    )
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
    log_q += _log_inverse_gamma(factors.noise, noise_variance)
    return Samples(
        coefficients[None], states[None], components[None], noise_variance[None], {"log_q": log_q[None]}
    ), part


def _plain_samples(estimate: Estimate, n: int, rng: np.random.Generator) -> Samples:
    """For a user's engine that gives a law for the coefficients alone. The noise and the components are held fixed."""
    coefficients = estimate.coefficients.sample(n, rng)
    n = len(coefficients)
    states = draw_states(np.broadcast_to(estimate.probabilities, (n, *estimate.probabilities.shape)), rng)
    noise_variance = np.full((1, n), estimate.noise_variance)
    return Samples(coefficients[None], states[None], np.tile(estimate.components, (1, n, 1, 1)), noise_variance, {})


def row_means(problem: Problem, support: Array, coefficients: Array) -> Array:
    """The standardised means `X* b`, (draws, N), for coefficients (draws, u) on the support."""
    panels = (Panel(rows, problem.design, problem.moments, problem.basis) for rows in chunks(problem.rows))
    return np.hstack([coefficients @ panel.expanded(support).T for panel in panels])


def draw_residuals(problem: Problem, estimate: Estimate, shared: Array, rng: np.random.Generator) -> Array:
    """The residuals (N,) of new subjects in units of sigma, but for the components, in the order of the table.

    Under another family than the Gaussian, they are the effects alone.
    """
    parts, half, drawn = estimate.parts, estimate.parts.spread_dof / 2, []
    values = Variances(shared, np.log(half / rng.standard_gamma(half, len(problem.rows.labels) * bool(half))))
    for panel in problem.panels:
        serial, log_variance = serial_of(parts, values, panel), log_variances(parts, values, panel)
        noise = rng.standard_normal((len(panel), 1)) * parts.gaussian
        noise = (serial.colour(noise) if serial else noise)[:, 0] * (
            1 if log_variance is None else np.exp(log_variance / 2)
        )
        for tier in TIERS:
            loadings, groups = effect_loadings(parts, values, panel, tier, None), panel.groups(tier)
            noise += (loadings * rng.standard_normal((len(groups), loadings.shape[1]))[groups.codes]).sum(axis=1)
        drawn.append([noise, panel.rows.position])
    noise, position = np.hstack(drawn)
    return noise[np.argsort(position)]


def subject_means(problem: Problem, estimate: Estimate, samples: Samples) -> tuple[Array, Array]:
    """At each draw, the expectation and the SD (draws, I) of the mean standardised response of each subject's rows.

    The subject is taken as new. Its noise has the average variance, and the estimated shape over time and correlation.
    """
    flat, parts, means, variances = samples.flat(), estimate.parts, [], []
    typical = np.log(np.exp(estimate.variances.subjects).mean()) if parts.spread_dof else 0.0
    values = estimate.variances._replace(subjects=np.full(len(estimate.variances.subjects), typical))
    unit = values._replace(shared=np.zeros(len(values.shared)))
    for panel in problem.panels:
        subjects, serial, log_variance = (
            panel.subjects,
            serial_of(parts, values, panel),
            log_variances(parts, values, panel),
        )
        sd = np.ones((len(panel), 1)) if log_variance is None else np.exp(log_variance / 2)[:, None]
        variance = subjects.sums(sd * (serial.times(sd) if serial else sd)).T
        for tier in TIERS if flat.shared is not None else ():
            assert flat.shared is not None
            groups, owner = panel.groups(tier), parts.layout(tier, panel.basis.size)[0]
            squares = groups.sums(effect_loadings(parts, unit, panel, tier, None)) ** 2
            variance = (
                variance
                + np.exp(flat.shared[:, owner]) @ group_sums(squares, subjects.codes[groups.starts], len(subjects)).T
            )
        curves = np.square(subjects.sums(panel.theta) @ flat.components).sum(axis=2)
        variances.append((flat.noise_variance[:, None] * variance + curves) / subjects.counts**2)
        means.append(
            flat.coefficients @ subjects.sums(panel.expanded(estimate.coefficients.support)).T / subjects.counts
        )
    return np.hstack(means), np.sqrt(np.hstack(variances))


def subject_log_likelihood(problem: Problem, estimate: Estimate, samples: Samples) -> Array:
    """The standardised log density (chains, draws, I) of each subject's rows, with all its effects integrated out.

    A subject's noise variance is held at its estimate.
    """
    flat, values, by_panel = samples.flat(), estimate.variances, []
    count = len(flat.noise_variance)
    runs = [0] if flat.shared is None else np.flatnonzero(np.diff(flat.shared, axis=0, prepend=np.nan).any(axis=1))
    if not estimate.parts.gaussian:
        return _family_log_likelihood(problem, estimate, flat).reshape(*samples.noise_variance.shape, -1)
    for panel in problem.panels:
        x = panel.expanded(estimate.coefficients.support)
        cells = max(len(panel), len(panel.subjects) * panel.basis.size * flat.components.shape[-1])
        by_batch = []
        for start, stop in pairwise([*np.union1d(runs, np.arange(0, count, max(_BATCH_CELLS // cells, 1))), count]):
            if flat.shared is not None:
                shift = np.log(estimate.noise_variance / flat.noise_variance[start])
                values = Variances(flat.shared[start], estimate.variances.subjects + shift)
            batch, whitener = slice(start, stop), Whitener(estimate.parts, values, panel)
            residuals = panel.target[:, None] - x @ flat.coefficients[batch].T
            by_batch.append(
                _log_density(panel, whitener, residuals, flat.components[batch], flat.noise_variance[batch, None])
            )
        by_panel.append(np.vstack(by_batch))
    return np.hstack(by_panel).reshape(*samples.noise_variance.shape, -1)


def _family_log_likelihood(problem: Problem, estimate: Estimate, flat: Samples) -> Array:
    parts, values, mean, count = estimate.parts, estimate.variances, estimate.coefficients.mean, len(flat.states)
    shared = np.broadcast_to(values.shared if flat.shared is None else flat.shared, (count, len(values.shared)))
    changed = np.diff(np.hstack([shared, flat.components.reshape(count, -1)]), axis=0).any(axis=1)
    starts, by_panel = np.union1d(1 + np.flatnonzero(changed), np.arange(0, count, 100)), []
    rng = np.random.default_rng([problem.settings.seed, 4])
    for panel in settled_panels(problem.panels, parts, values, estimate.components, mean):
        x, bounds = panel.expanded(estimate.coefficients.support), []
        for start, stop in pairwise([*starts, count]):
            own, fitted = values._replace(shared=shared[start]), flat.coefficients[start:stop] @ x.T
            bounds.append(subject_bounds(panel, parts, own, flat.components[start], fitted))
        by_panel.append(
            np.vstack(bounds) + subject_gaps(panel, parts, values, estimate.components, panel.fitted(mean), rng)
        )
    return np.hstack(by_panel)


def _log_density(panel: Panel, whitener: Whitener, residuals: Array, components: Array, variance: Array) -> Array:
    subjects, (theta, whitened) = (
        panel.subjects,
        np.hsplit(whitener.whiten(np.hstack([panel.theta, residuals])), [panel.basis.size]),
    )
    loadings, (draws, size, count) = components / np.sqrt(variance[..., None]), components.shape
    linear = subjects.gram(theta, whitened).transpose(2, 0, 1) @ loadings
    products = np.einsum("djq,dkr->djkqr", loadings, loadings).reshape(draws, size * size, count * count)
    precision = subjects.gram(theta, theta).reshape(len(subjects), -1) @ products + np.eye(count).ravel()
    roots = inverse_roots(precision.reshape(draws * len(subjects), count, count))[0].reshape(*linear.shape, count)
    squares = subjects.sums(whitened**2).T - np.square(np.einsum("diqr,dir->diq", roots, linear)).sum(axis=2)
    log_det = whitener.log_det - 2 * np.log(np.einsum("diqq->diq", roots)).sum(axis=2)
    return -(subjects.counts * np.log(2 * np.pi * variance) + log_det + squares / variance) / 2


def log_ratios(problem: Problem, prior: Prior, estimate: Estimate, samples: Samples) -> Array:
    """log p(y, states, b, B, sigma) - log q for draws from a variational fit.

    The scores, the rate, omega and the slab variances are integrated out of both, so the ratios judge the
    approximation of what is reported, and their mean is at least the engine's own bound.
    """
    if "log_ratio" in samples.stats:
        return samples.stats["log_ratio"].ravel()
    flat, support = samples.flat(), estimate.coefficients.support
    log_p = subject_log_likelihood(problem, estimate, samples).sum(axis=2).ravel()
    log_p += estimate.parts.log_prior(estimate.variances)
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
    if isinstance(law, UnitVariance):
        return np.zeros(variance.shape)
    return law.shape * np.log(law.scale / variance) - law.scale / variance - np.log(variance) - gammaln(law.shape)


def _log_normal_scale_mixture(law: InverseGamma, count: Array | int, squares: Array) -> Array:
    """The log density of `count` normal values with this sum of squares, their variance integrated out."""
    return law.log_normaliser - law.updated(count, squares).log_normaliser - count * np.log(2 * np.pi) / 2
