"""A fit's NumPyro model, and its variational factors as a NumPyro guide for that model."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ...data.arrays import Array
from ...data.errors import DataError
from ...models.concurrent.model import concurrent_model, inverse_gamma
from ...models.spike_slab import InverseGamma
from ..variances import Precisions
from .components import Components
from .estimate import Estimate, Factors
from .problem import Problem
from .structured import State, evaluate


def bound_model(problem: Problem, v0: float, n_components: int) -> Callable[..., None]:
    if not problem.settings.bayesian:
        raise DataError(f"method={problem.settings.method!r} has no prior, so no NumPyro model. Use a Bayesian method.")
    y, x = problem.matrix()
    theta, prior = problem.basis(problem.rows.time), problem.prior(v0)
    return partial(concurrent_model, x, theta, problem.rows.subject, y=y, prior=prior, n_components=n_components)


def fitted_guide(problem: Problem, v0: float, estimate: Estimate) -> Callable[..., None]:
    """For `vb`, these are the factors of its most probable model."""
    factors = estimate.factors
    if factors is None:
        raise DataError(
            f"method={problem.settings.method!r} has no closed-form factors. Use 'vb', 'cavi' or 'supplement'."
        )
    slab = problem.prior(v0).coefficients
    rate = slab.rate + slab.pool_counts(factors.probabilities)
    if factors.score_mean is None or factors.score_cov is None:
        mean, cov, score_mean, score_slope, score_cov = _joint_factor(problem, v0, factors)
    else:
        mean, cov = estimate.coefficients.mean, estimate.coefficients.covariance
        score_mean, score_cov, score_slope = factors.score_mean, factors.score_cov, np.zeros(len(mean))
    root, score_root = np.linalg.cholesky(cov), np.linalg.cholesky(score_cov)

    def guide(*args: Any, **kwargs: Any) -> None:
        numpyro.sample("noise_variance", inverse_gamma(factors.noise))
        numpyro.sample("rate", dist.Beta(rate[:, 0], rate[:, 1]).to_event(1))
        if isinstance(slab.slab, InverseGamma):
            shape = slab.slab.shape + slab.by_group(factors.probabilities[slab.term].T) / 2
            numpyro.sample("slab_variance", dist.InverseGamma(shape, shape / factors.slab_precision).to_event(1))
        with numpyro.plate("term", slab.n_terms):
            numpyro.sample("state", dist.Categorical(probs=factors.probabilities))
        b = numpyro.sample("b", dist.MultivariateNormal(mean, scale_tril=root))
        if factors.components.rank:
            numpyro.sample("component_variance", inverse_gamma(factors.component).to_event(1))
            numpyro.sample("components", _matrix_normal(factors.components))
            with numpyro.plate("subject", len(score_mean)):
                location = score_mean - jnp.dot(score_slope, b - mean)
                numpyro.sample("scores", dist.MultivariateNormal(location, scale_tril=score_root))

    return guide


def _joint_factor(problem: Problem, v0: float, factors: Factors) -> tuple[Array, Array, Array, Array, Array]:
    """q(b) as a mean and covariance, and q(c_i | b) as a mean, a slope on b and a covariance."""
    summaries, tau = problem.summaries, factors.noise.precision
    state = State(factors.probabilities.argmax(axis=1), factors.components, Precisions(tau, factors.slab_precision))
    point = evaluate(state, summaries, problem.prior(v0))
    size, active, roots = len(summaries.xy), point.active.coordinates, point.whitening.roots
    mean, cov, slope = np.zeros(size), np.eye(size), np.zeros((*roots.shape[:2], size))
    mean[active] = point.solution.mean
    cov[np.ix_(active, active)] = point.solution.root.T @ point.solution.root / tau
    slope[:, :, active] = np.sqrt(tau) * roots.mT @ point.whitened
    return mean, cov, point.residuals_and_scores(summaries)[2], slope, roots.mT @ roots


def _matrix_normal(components: Components) -> Any:
    size = components.mean.size
    cov = components.cov.transpose(1, 0, 3, 2).reshape(size, size)
    flat = dist.MultivariateNormal(components.mean.ravel(), scale_tril=np.linalg.cholesky(cov))
    return dist.TransformedDistribution(flat, dist.transforms.ReshapeTransform(components.mean.shape, (size,)))
