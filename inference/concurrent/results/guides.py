"""A fit's NumPyro model, and its variational factors as a NumPyro guide for that model."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.handlers import seed, substitute, trace

from ....models.concurrent.family_model import effect_shapes, family_model
from ....models.concurrent.model import concurrent_model, inverse_gamma
from ....models.concurrent.parts_model import Layout, integrated_model, parts_model
from ....models.concurrent.summaries import Summaries
from ....models.concurrent.summary_model import Statistics, summary_model
from ....models.spike_slab import InverseGamma
from ....support.arrays import Array
from ....support.errors import DataError, check_number
from ...selection.variances import Precisions
from ..engines.algorithms.structured import State, evaluate
from ..estimate import Estimate, Factors
from ..link.sites import settled_panels
from ..problem import Problem
from ..residual.components import Components
from .core import FitCore


class BoundModel(partial[None]):
    """A NumPyro model with its data filled in, which remembers the fit and the spike variance that it came from."""

    fit: FitCore
    v0: float
    summed: bool

    @cached_property
    def start(self) -> dict[str, Array]:
        """The fit's estimate of each site, for `init_to_value`."""
        estimate, prior = self.fit.model.estimate, self.fit.problem.prior(self.v0, self.fit.model.estimate.parts)
        slab, states = prior.coefficients, estimate.probabilities.argmax(axis=1)
        states = states if estimate.probabilities.shape[1] == slab.n_states else np.where(states > 0, slab.fullest, 0)
        components = estimate.components
        counts = slab.rate + slab.pool_counts(np.eye(slab.n_states)[states])
        precision = slab.prior_precision if estimate.factors is None else estimate.factors.slab_precision
        sites = {
            "noise_variance": np.asarray(estimate.noise_variance),
            "rate": counts[:, 0] / counts.sum(axis=1),
            "slab_variance": 1 / precision,
            "state": states,
            "b": estimate.coefficients.mean * (slab.chosen(slab.reach, states) | (self.fit.v0 == self.v0 > 0)),
            "component_variance": 1 / prior.component_given(components).precision,
            "components": components,
            "scores": np.zeros((self.fit.n_subjects, estimate.n_components)),
            "parts": estimate.variances.shared,
            "log_spread": estimate.variances.subjects,
        }
        shapes = effect_shapes(self.fit.problem.panels, estimate.parts, estimate.n_components)
        sites |= {name: np.zeros(shape) for name, shape in shapes.items()}
        traced = trace(substitute(seed(self, 0), sites)).get_trace()
        return {name: value for name, value in sites.items() if name in traced}


def bound_model(fit: FitCore, summed: bool, integrated: bool, v0: float | None) -> BoundModel:
    """The NumPyro model with the fit's standardised data and prior filled in."""
    if not fit.settings.bayesian:
        raise DataError(f"method={fit.method!r} has no prior, so no NumPyro model. Use a Bayesian method.")
    problem, parts = fit.problem, fit.model.estimate.parts
    if v0 is None:
        v0 = problem.narrow_spike if summed and not fit.v0 else fit.v0
    v0 = check_number(
        "v0", v0, np.inf if fit.settings.adaptive else fit.settings.v1, closed=fit.settings.adaptive and not summed
    )
    given: dict[str, Any] = {
        "prior": problem.prior(v0, parts),
        "n_components": fit.model.estimate.n_components,
        "summed": summed,
    }
    if not parts.gaussian:
        estimate = fit.model.estimate
        panels = settled_panels(
            problem.panels, parts, estimate.variances, estimate.components, estimate.coefficients.mean
        )
        layout = Layout.of(panels, parts)
        given |= {"y": layout.observed.y, "parts": parts, "transported": integrated}
        model = BoundModel(family_model, layout, fit.n_subjects, **given)
    elif parts and integrated:
        model = BoundModel(
            integrated_model, Layout.of(problem.panels, parts), fit.n_subjects, parts=parts, with_scores=False, **given
        )
    elif parts:
        layout = Layout.of(problem.panels, parts)
        model = BoundModel(parts_model, layout, y=layout.y, parts=parts, **given)
    elif integrated:
        model = BoundModel(_on_summaries, problem.summaries, **given)
    else:
        (y, x), theta = problem.matrix(), problem.basis(problem.rows.time)
        if (weights := problem.design.weights(fit.rows)) is not None:
            given["weights"] = weights
        model = BoundModel(concurrent_model, x, theta, problem.rows.subject, y=y, **given)
    model.fit, model.v0, model.summed = fit, v0, summed
    return model


def _on_summaries(summaries: Summaries, **given: Any) -> None:
    """The arrays go to JAX at each call, so that they take the precision that then holds."""
    if summaries.offset:
        numpyro.factor("weights", summaries.offset)
    summary_model(summaries.gram, summaries.n_rows, Statistics.of(summaries).residuals, **given)


def fitted_guide(problem: Problem, v0: float, estimate: Estimate) -> Callable[..., None]:
    """The closed-form factors as a guide. For `vb`, those of its most probable model, with any parts fixed."""
    factors = estimate.factors
    if not estimate.parts.gaussian:
        raise DataError(
            f"family={estimate.parts.family!r} has no closed-form guide. Use an AutoGuide on "
            "numpyro_model(summed=True, integrated=True)."
        )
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
