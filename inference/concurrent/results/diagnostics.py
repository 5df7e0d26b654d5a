"""Draws from a concurrent fit in the data's units, and the diagnostics built on importance sampling."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtr

from ....data.rows import chunks
from ....support.arrays import Array, group_sums
from ....support.errors import DataError, FlcmWarning, warn
from ...arviz_adapter import smooth_weights
from ...convergence import r_hat_and_ess
from ..estimate import Samples
from .core import FitCore
from .draws import draw_residuals, guide_samples, log_ratios, posterior_samples, subject_log_likelihood, subject_means

GOOD_K = 0.7
_CELLS = 4_000_000


@dataclass(frozen=True, repr=False)
class Loo:
    """Leave-one-subject-out predictive accuracy by Pareto-smoothed importance sampling (Vehtari et al. 2017).

    Attributes:
        elpd: The summed log predictive density of whole subjects, in the response's units.
        se: The standard error of `elpd`.
        p: The effective number of parameters.
        pointwise: Each subject's `elpd`, `pareto_k` and `pit`. An estimate with k above 0.7 is unreliable. `pit` is the
            chance of a mean response below the subject's, predicted without it; under a good model it is uniform.
    """

    elpd: float
    se: float
    p: float
    pointwise: pd.DataFrame

    def __repr__(self) -> str:
        high = (self.pointwise["pareto_k"] > GOOD_K).sum()
        return f"<Loo elpd {self.elpd:.1f} (SE {self.se:.1f}), p {self.p:.1f}; k above {GOOD_K} for {high} subjects>"


def samples_of(fit: FitCore, draws: int) -> Samples:
    """The fit's own draws, or this many from its posterior."""
    if not fit.settings.bayesian:
        raise DataError(
            "This method has no posterior to draw from. Fit with a Bayesian method, such as 'vb' or 'gibbs'."
        )
    return posterior_samples(fit.model, draws, np.random.default_rng(fit.settings.seed))


def log_likelihood(fit: FitCore, samples: Samples) -> Array:
    """Each subject's log-likelihood at each draw, (chains, draws, I), in the response's own units."""
    scales, counts = fit.model.estimate.parts.scales, fit.problem.moments.counts
    standardized = subject_log_likelihood(fit.problem, fit.model.estimate, samples)
    if scales:  # a new subject's noise variance is unknown: integrate it out by Laplace
        volume = np.log(np.sqrt(2 * np.pi) * scales.posterior_sd(counts))
        standardized += scales.log_prior(fit.model.estimate.variances.subjects) + volume
    return standardized - counts * np.log(fit.model.design.response_scale)


def pareto_k(fit: FitCore, draws: int) -> float:
    """The tail shape k-hat of a variational fit's importance ratios."""
    if not fit.model.estimate.has_guide:
        raise DataError(f"k-hat judges a variational fit, and method={fit.method!r} is not one. See fit.diagnostics().")
    estimate = fit.model.estimate
    samples = guide_samples(estimate, draws, np.random.default_rng(fit.settings.seed))
    ratios = log_ratios(fit.problem, fit.problem.prior(fit.v0, estimate.parts), estimate, samples)
    return float(smooth_weights(ratios[None])[1][0])


def loo(fit: FitCore, draws: int) -> Loo:
    """Estimate each subject's held-out density by importance sampling, and warn where that is unreliable."""
    by_chain = log_likelihood(fit, samples := samples_of(fit, draws))
    values = by_chain.reshape(-1, fit.n_subjects).T
    efficiency = np.nanmean(r_hat_and_ess(by_chain)[1]) / values.shape[1] if fit.elbo is None else 1.0
    weights, k = smooth_weights(-values, float(efficiency))
    elpd = logsumexp(weights + values, axis=1)
    fitted = logsumexp(values, axis=1) - np.log(values.shape[1])
    if high := int((k > GOOD_K).sum()):
        warn(
            f"Pareto k is above {GOOD_K} for {high} of {len(k)} subjects, so their leave-one-out estimates are "
            "unreliable. See `pointwise`; to compare models safely, hold subjects out and fit again.",
            FlcmWarning,
        )
    observed, mean, sd = mean_responses(fit, samples)
    # Whole numbers tie, and a subject's ties all count the same random share.
    ties = np.random.default_rng([fit.settings.seed, 5]).random(len(observed)) * np.isclose(observed, mean, 1e-12, 0.0)
    below = ndtr((observed - mean) / sd) if sd.any() else np.where(ties > 0, ties, observed > mean)
    pit = (np.exp(weights) * below.T).sum(axis=1)
    subjects = fit.rows.labels.rename(fit.model.design.encoder.id)
    pointwise = pd.DataFrame({"elpd": elpd, "pareto_k": k, "pit": pit}, subjects)
    return Loo(float(elpd.sum()), float(np.sqrt(len(elpd) * elpd.var())), float((fitted - elpd).sum()), pointwise)


def mean_responses(fit: FitCore, samples: Samples) -> tuple[Array, Array, Array]:
    """Each subject's mean response (I,), and its expectation and SD (draws, I) for a new subject, in its units.

    Under another family than the Gaussian, one replicate for each draw stands in, with an SD of zero.
    """
    rows, design, counts, flat = fit.rows, fit.model.design, fit.problem.moments.counts, samples.flat()
    observed, centre = (np.bincount(rows.subject, own) / counts for own in (rows.y, _centre(fit)))
    if fit.model.likelihood.exact:
        mean, sd = subject_means(fit.problem, fit.model.estimate, samples)
        return observed, centre + design.response_scale * mean, design.response_scale * sd
    n = len(flat.states)
    batches = np.array_split(np.arange(n), min(n * fit.n_rows // _CELLS + 1, n))
    replicates = (replicated_responses(fit, flat.chain(own), seed=fit.settings.seed + own[0])[0] for own in batches)
    mean = np.vstack([group_sums(y.T, rows.subject, len(counts)).T / counts for y in replicates])
    return observed, mean, np.zeros(mean.shape)


def _centre(fit: FitCore) -> Array:
    return fit.model.design.response_centre(fit.rows.time) + fit.rows.extras.get("offset", 0.0)


def replicated_responses(
    fit: FitCore, samples: Samples, support: Array | None = None, seed: int | None = None
) -> Array:
    """Responses (chains, draws, N) of new subjects with the same times and predictors, in the data's units."""
    model, problem, flat = fit.model, fit.problem, samples.flat()
    rng = np.random.default_rng([fit.settings.seed if seed is None else seed, 1])
    panel = model.panel(fit.rows, problem.moments)
    support = model.estimate.coefficients.support if support is None else support
    panels = (model.panel(rows, problem.moments) for rows in chunks(fit.rows))
    y = np.hstack([flat.coefficients @ own.expanded(support).T for own in panels])
    y += np.sqrt(flat.noise_variance)[:, None] * draw_residuals(problem, model.estimate.parts, flat.shared, rng)
    for component in flat.components.transpose(2, 0, 1):
        y += component @ panel.theta.T * rng.standard_normal((len(y), fit.n_subjects))[:, fit.rows.subject]
    y = model.likelihood.responses(panel, flat.shared, y, rng)
    y = _centre(fit) + model.design.response_scale * y if model.family.additive else y
    return y.reshape(*samples.noise_variance.shape, -1)


def curve_draws(fit: FitCore, samples: Samples, names: list[str], times: Array, support: Array | None = None) -> Array:
    """The named coefficient functions on the raw scale, of shape (chains, draws, names, times)."""
    support = fit.model.estimate.coefficients.support if support is None else support
    curves = fit.model.curves(times, support=support)
    result = np.empty((*samples.noise_variance.shape, len(names), len(times)))
    for k, name in enumerate(names):
        result[:, :, k] = curves[name].of(samples.coefficients, support)
    return result
