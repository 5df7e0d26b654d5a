"""A fit's NumPyro model, and its variational factors as a NumPyro guide for that model."""

from collections.abc import Callable
from functools import cached_property, partial

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.handlers import seed, substitute, trace

from ....models.concurrent.collapsed import collapsed_model
from ....models.concurrent.covariance.covariance_jax import RowArrays
from ....models.concurrent.generative import Structure, generative_model
from ....models.concurrent.prior_jax import inverse_gamma
from ....models.spike_slab import InverseGamma
from ....support.arrays import Array
from ....support.errors import DataError, check_number
from ...selection import Precisions
from ..components import Components
from ..estimate import Estimate, Factors
from ..problem import Problem
from ..sampling.position import Position
from ..variational.elbo import State, evaluate
from .core import FitCore


class BoundModel(partial[None]):
    """A NumPyro model with its data filled in, which remembers the fit and the spike variance that it came from."""

    fit: FitCore
    v0: float
    structure: Structure

    @property
    def summed(self) -> bool:
        """Whether the states are summed out."""
        return self.structure.summed

    @property
    def position(self) -> Position:
        """The fit's estimate."""
        estimate, slab = self.fit.model.estimate, self.structure.prior.coefficients
        states = estimate.probabilities.argmax(axis=1)
        states = states if estimate.probabilities.shape[1] == slab.n_states else np.where(states > 0, slab.fullest, 0)
        b = estimate.coefficients.mean * (slab.chosen(slab.reach, states) | (self.fit.v0 == self.v0 > 0))
        precision = slab.prior_precision if estimate.factors is None else estimate.factors.slab_precision
        return Position(states, b, estimate.components, 1 / estimate.noise_variance, precision, estimate.variances)

    @cached_property
    def start(self) -> dict[str, Array]:
        """The same by site, for `init_to_value`. Effects start at zero."""
        structure, position = self.structure, self.position
        sites = position.sites(structure.prior) | structure.named_sites(position.variances)
        sites |= structure.zero_effects(self.fit.problem.moments.n_series)
        sites["serial_shocks"] = np.zeros((self.fit.n_rows, 1))
        traced = trace(substitute(seed(self, 0), sites)).get_trace()
        return {name: value for name, value in sites.items() if name in traced}


def bound_model(fit: FitCore, summed: bool, integrated: bool, v0: float | None, named: bool) -> BoundModel:
    """The NumPyro model with the fit's standardised data and prior filled in."""
    if not fit.settings.bayesian:
        raise DataError(f"method={fit.method!r} has no prior, so no NumPyro model. Use a Bayesian method.")
    problem, estimate, parts = fit.problem, fit.model.estimate, fit.model.estimate.parts
    if v0 is None:
        v0 = problem.narrow_spike if summed and not fit.v0 else fit.v0
    adaptive = fit.settings.adaptive
    v0 = check_number("v0", v0, np.inf if adaptive else fit.settings.v1, closed=adaptive and not summed)
    prior, labels = problem.prior(v0, parts), parts.labels(problem.design.encoder.labels) if named else None
    structure = Structure(prior, estimate.n_components, fit.n_subjects, parts, fit.model.family, summed, labels)
    if integrated:
        panels = problem.likelihood.settled_at(problem.panels, estimate)
        statistics = problem.statistics(parts, estimate.variances, panels=panels)
        model = BoundModel(collapsed_model, statistics.arrays(every_column=True), structure)
    else:
        rows = RowArrays.of(problem.panels, parts, in_series=bool(parts))
        model = BoundModel(generative_model, rows, structure, y=rows.observed.y)
    model.fit, model.v0, model.structure = fit, v0, structure
    return model


def fitted_guide(problem: Problem, v0: float, estimate: Estimate) -> Callable[..., None]:
    """The closed-form factors as a guide. For `vb`, those of its most probable model, with any parts fixed."""
    factors = estimate.factors
    if not problem.likelihood.exact:
        raise DataError(
            f"family={problem.settings.family!r} has no closed-form guide. Use an AutoGuide on "
            "numpyro_model(summed=True, integrated=True)."
        )
    if factors is None:
        raise DataError(
            f"method={problem.settings.method!r} has no closed-form factors. Use 'vb', 'cavi' or 'supplement'."
        )
    slab = problem.prior(v0, estimate.parts).coefficients
    rate = slab.rate + slab.pool_counts(factors.probabilities)
    if factors.score_mean is None or factors.score_cov is None:
        mean, cov, score_mean, score_response, score_cov = _joint_factor(problem, v0, estimate, factors)
    else:
        mean, cov = estimate.coefficients.mean, estimate.coefficients.covariance
        score_mean, score_cov, score_response = factors.score_mean, factors.score_cov, np.zeros(len(mean))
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
        if estimate.parts.scales:
            numpyro.sample("log_spread", dist.Delta(estimate.variances.subjects, event_dim=1))
        if factors.components.rank:
            numpyro.sample("component_variance", inverse_gamma(factors.component).to_event(1))
            numpyro.sample("components", _matrix_normal(factors.components))
            with numpyro.plate("subject", len(score_mean)):
                location = score_mean - jnp.dot(score_response, b - mean)
                numpyro.sample("scores", dist.MultivariateNormal(location, scale_tril=score_root))

    return guide


def _joint_factor(
    problem: Problem, v0: float, estimate: Estimate, factors: Factors
) -> tuple[Array, Array, Array, Array, Array]:
    """q(b) as a mean and covariance, and q(c_i | b) as a mean, its response to b and a covariance."""
    statistics = problem.statistics(estimate.parts, estimate.variances, estimate.coefficients.support)
    tau = factors.noise.precision
    state = State(factors.probabilities.argmax(axis=1), factors.components, Precisions(tau, factors.slab_precision))
    point = evaluate(state, statistics, problem.prior(v0, estimate.parts))
    size, active, roots = statistics.size, point.active.coordinates, point.integrated.roots
    mean, cov, response = np.zeros(size), np.eye(size), np.zeros((*roots.shape[:2], size))
    mean[active] = point.solution.mean
    cov[np.ix_(active, active)] = point.solution.root.T @ point.solution.root / tau
    response[:, :, active] = np.sqrt(tau) * roots.mT @ point.absorbed
    return mean, cov, point.residuals_and_scores()[2], response, roots.mT @ roots


def _matrix_normal(components: Components) -> dist.Distribution:
    size = components.mean.size
    cov = components.cov.transpose(1, 0, 3, 2).reshape(size, size)
    flat = dist.MultivariateNormal(components.mean.ravel(), scale_tril=np.linalg.cholesky(cov))
    return dist.TransformedDistribution(flat, dist.transforms.ReshapeTransform(components.mean.shape, (size,)))
