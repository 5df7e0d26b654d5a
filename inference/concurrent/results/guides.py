"""A fit's NumPyro model, and its variational factors as a NumPyro guide for that model."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ....models.concurrent.model import concurrent_model, inverse_gamma
from ....models.concurrent.parts_model import Layout, parts_model
from ....models.spike_slab import InverseGamma
from ....support.arrays import Array
from ....support.errors import DataError
from ...selection.variances import Precisions
from ..engines.algorithms.structured import State, evaluate
from ..estimate import Estimate, Factors
from ..problem import Problem
from ..residual.components import Components


def bound_model(problem: Problem, v0: float, estimate: Estimate) -> Callable[..., None]:
    """The NumPyro model with the problem's standardised data and prior filled in."""
    if not problem.settings.bayesian:
        raise DataError(f"method={problem.settings.method!r} has no prior, so no NumPyro model. Use a Bayesian method.")
    prior, n_components = problem.prior(v0, estimate.parts), estimate.n_components
    if estimate.parts:
        layout = Layout.of(problem.panels, estimate.parts)
        return partial(parts_model, layout, y=layout.y, prior=prior, n_components=n_components, parts=estimate.parts)
    (y, x), theta = problem.matrix(), problem.basis(problem.rows.time)
    return partial(concurrent_model, x, theta, problem.rows.subject, y=y, prior=prior, n_components=n_components)


def fitted_guide(problem: Problem, v0: float, estimate: Estimate) -> Callable[..., None]:
    """The closed-form factors as a guide. For `vb`, those of its most probable model, with any parts fixed."""
    factors = estimate.factors
    if factors is None:
        raise DataError(
            f"method={problem.settings.method!r} has no closed-form factors. Use 'vb', 'cavi' or 'supplement'."
        )
    slab = problem.prior(v0, estimate.parts).coefficients
    rate = slab.rate + slab.pool_counts(factors.probabilities)
    if factors.score_mean is None or factors.score_cov is None:
        mean, cov, score_mean, score_slope, score_cov = _joint_factor(problem, v0, estimate, factors)
    else:
        mean, cov = estimate.coefficients.mean, estimate.coefficients.covariance
        score_mean, score_cov, score_slope = factors.score_mean, factors.score_cov, np.zeros(len(mean))
    root, score_root = np.linalg.cholesky(cov), np.linalg.cholesky(score_cov)

    def guide(*args: object, **kwargs: object) -> None:
        numpyro.sample("noise_variance", inverse_gamma(factors.noise))
        numpyro.sample("rate", dist.Beta(rate[:, 0], rate[:, 1]).to_event(1))
        if isinstance(slab.slab, InverseGamma):
            shape = slab.slab.shape + slab.by_group(factors.probabilities[slab.term].T) / 2
            numpyro.sample("slab_variance", dist.InverseGamma(shape, shape / factors.slab_precision).to_event(1))
        with numpyro.plate("term", slab.n_terms):
            numpyro.sample("state", dist.Categorical(probs=factors.probabilities))
        b = numpyro.sample("b", dist.MultivariateNormal(mean, scale_tril=root))
        if estimate.parts:
            numpyro.sample("parts", dist.Delta(estimate.variances.shared, event_dim=1))
        if estimate.parts.spread_dof:
            numpyro.sample("log_spread", dist.Delta(estimate.variances.subjects, event_dim=1))
        if factors.components.rank:
            numpyro.sample("component_variance", inverse_gamma(factors.component).to_event(1))
            numpyro.sample("components", _matrix_normal(factors.components))
            with numpyro.plate("subject", len(score_mean)):
                location = score_mean - jnp.dot(score_slope, b - mean)
                numpyro.sample("scores", dist.MultivariateNormal(location, scale_tril=score_root))

    return guide


def _joint_factor(
    problem: Problem, v0: float, estimate: Estimate, factors: Factors
) -> tuple[Array, Array, Array, Array, Array]:
    """q(b) as a mean and covariance, and q(c_i | b) as a mean, a slope on b and a covariance."""
    summaries = problem.summaries_under(estimate.parts, estimate.variances, estimate.coefficients.support)
    tau = factors.noise.precision
    state = State(factors.probabilities.argmax(axis=1), factors.components, Precisions(tau, factors.slab_precision))
    point = evaluate(state, summaries, problem.prior(v0, estimate.parts))
    size, active, roots = summaries.size, point.active.coordinates, point.whitening.roots
    mean, cov, slope = np.zeros(size), np.eye(size), np.zeros((*roots.shape[:2], size))
    mean[active] = point.solution.mean
    cov[np.ix_(active, active)] = point.solution.root.T @ point.solution.root / tau
    slope[:, :, active] = np.sqrt(tau) * roots.mT @ point.whitened
    return mean, cov, point.residuals_and_scores()[2], slope, roots.mT @ roots


def _matrix_normal(components: Components) -> dist.Distribution:
    size = components.mean.size
    cov = components.cov.transpose(1, 0, 3, 2).reshape(size, size)
    flat = dist.MultivariateNormal(components.mean.ravel(), scale_tril=np.linalg.cholesky(cov))
    return dist.TransformedDistribution(flat, dist.transforms.ReshapeTransform(components.mean.shape, (size,)))
