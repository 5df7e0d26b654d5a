"""The priors in NumPyro: those of `prior.py`, and those of the parts' parameters.

    b_k      ~ N(0, sigma^2 diag(variance of state_k))
    state_k  ~ in with probability `rate`;    rate    ~ Beta
    B_q      ~ N(0, omega_q diag(profile));   omega_q ~ inverse gamma;   sigma^2 ~ inverse gamma

The published and the adaptive prior share these lines, and differ in their table of variances.
"""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.ops import segment_sum
from jax.scipy.special import logsumexp

from ...support.arrays import Array
from ..spike_slab import InverseGamma, SpikeSlab
from .parts.in_use import Parts, Variances
from .prior import Prior

_NEVER = -1000.0  # exp of this is exactly zero, without the NaN gradients of -inf
# NumPyro quotes this mark when it is asked to enumerate the states, which would take S^T terms.
NOT_ENUMERABLE = (
    "impossible, since the likelihood depends on all the states at once. For NUTS and the AutoGuides, use "
    "numpyro_model(summed=True). This form needs a guide for the states, such as numpyro_guide()"
)


def sample_parameters(prior: Prior, n_components: int, summed: bool = False) -> tuple[jax.Array, jax.Array, jax.Array]:
    """b stacked by column, B (K, Q) and sigma^2. `summed` sums the states out, which needs a spike of some width."""
    noise_variance = jnp.ones(())
    if not prior.noise_is_known:
        noise_variance = jnp.asarray(numpyro.sample("noise_variance", inverse_gamma(prior.noise)))
    b = _sample_coefficients(prior.coefficients, noise_variance, summed)
    components = jnp.zeros((prior.n_basis, 0))
    if n_components:
        omega = numpyro.sample("component_variance", inverse_gamma(prior.component).expand([n_components]).to_event(1))
        sd = jnp.sqrt(jnp.outer(prior.component_profile, omega))
        components = numpyro.sample("components", dist.Normal(0.0, sd).to_event(2))
    return b, components, noise_variance


def _sample_coefficients(prior: SpikeSlab, noise_variance: jax.Array, summed: bool) -> jax.Array:
    """The deterministic site `coefficients` is `b`, with exact zeros where a point-mass spike applies."""
    rate = numpyro.sample("rate", dist.Beta(prior.rate[:, 0], prior.rate[:, 1]).to_event(1))
    is_in, pooled = np.arange(prior.n_states) > 0, prior.pool[:, None] >= 0
    log_rate = jnp.where(is_in, jnp.log(rate)[prior.pool, None], jnp.log1p(-rate)[prior.pool, None])
    logits = np.maximum(prior.log_weight, _NEVER) + pooled * log_rate

    if isinstance(prior.slab, InverseGamma):
        slab = numpyro.sample("slab_variance", inverse_gamma(prior.slab).to_event(1))[prior.group]
    else:
        slab = prior.slab
    variance = noise_variance * prior.profile * jnp.where(prior.reach, slab, prior.spike)

    if summed:
        mixture = _SpikeSlabMixture(jnp.asarray(logits), variance, prior.term)
        b = jnp.asarray(numpyro.sample("b", mixture))
        numpyro.deterministic("state_probability", jax.nn.softmax(mixture.joint(b), axis=1))
        return numpyro.deterministic("coefficients", b)

    with numpyro.plate("term", prior.n_terms):
        state = numpyro.sample("state", dist.Categorical(logits=logits), infer={"enumerate": NOT_ENUMERABLE})
    variance = variance[state[prior.term], np.arange(len(prior.term))]
    # A point mass has no density, so `b` holds a standard normal there that nothing uses.
    b = numpyro.sample("b", dist.Normal(0.0, jnp.sqrt(jnp.where(variance > 0, variance, 1.0))).to_event(1))
    return numpyro.deterministic("coefficients", jnp.where(variance > 0, b, 0.0))


class _SpikeSlabMixture(dist.Distribution):
    """The distribution of b with the states summed out, for the states' log chances (T, S) and variances (S, n)."""

    support = dist.constraints.real_vector
    pytree_data_fields = ("logits", "variances", "term")

    def __init__(self, logits: jax.Array, variances: jax.Array, term: Array) -> None:
        self.logits, self.variances, self.term = logits, variances, term
        super().__init__(event_shape=term.shape)

    def joint(self, b: jax.Array) -> jax.Array:
        """The log density (T, S) of each term's coefficients together with each of its states."""
        each = -(jnp.log(2 * np.pi * self.variances) + b**2 / self.variances) / 2
        return self.logits + segment_sum(each.T, self.term, len(self.logits), indices_are_sorted=True)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        first, second = jax.random.split(key)
        states = jax.random.categorical(first, self.logits, shape=(*sample_shape, len(self.logits)))
        variance = self.variances[states[..., self.term], np.arange(len(self.term))]
        return jnp.sqrt(variance) * jax.random.normal(second, variance.shape)

    def log_prob(self, value: Any, intermediates: object = None) -> jax.Array:
        return jnp.vectorize(lambda b: logsumexp(self.joint(b), axis=1).sum(), signature="(n)->()")(value)


def sample_named_variances(parts: Parts, n_subjects: int, sites: list[str]) -> Variances:
    """The parts' parameters, each at its own site and under the prior that the manual states."""
    shared = []
    for site, parameter in zip(sites, parts.parameters, strict=True):
        prior: dist.Distribution = dist.SoftLaplace(parameter.centre, parameter.width)  # the hyperbolic secant
        if parameter.transform == "variance":
            prior = dist.HalfCauchy(np.exp(parameter.centre / 2))
        shared.append(parameter.from_site(numpyro.sample(site, prior), jnp))
        if parameter.transform in ("log", "logit"):
            numpyro.deterministic(parameter.name.replace(" ", "_"), parameter.value(shared[-1], jnp))
    subjects: Any = jnp.zeros(0)
    if half := parts.scales.dof / 2:
        with numpyro.plate("subject", n_subjects):
            subjects = jnp.log(numpyro.sample("subject_variance", dist.InverseGamma(half, half)))
    return Variances(cast(Array, jnp.array(shared)), subjects)


def sample_variances(parts: Parts, n_subjects: int) -> Variances:
    """The same as the two vectors `parts` and `log_spread`, on the real line, where the engines hold them."""
    shared: Any = jnp.zeros(0)
    subjects, half = shared, np.full(n_subjects, parts.scales.dof / 2)
    if parts.parameters:
        shared = numpyro.sample("parts", dist.SoftLaplace(parts.centre, parts.width).to_event(1))
    if parts.scales:
        logs = dist.TransformedDistribution(dist.InverseGamma(half, half), dist.transforms.ExpTransform().inv)
        subjects = numpyro.sample("log_spread", logs.to_event(1))
    return Variances(shared, subjects)


def standard_normal(name: str, plate: str, count: int, width: int) -> jax.Array:
    """A site (count, width) of independent effects. With no width there is no site."""
    if not width:
        return jnp.zeros((count, 0))
    with numpyro.plate(plate, count):
        return numpyro.sample(name, dist.Normal(0.0, 1.0).expand([width]).to_event(1))


def inverse_gamma(own: InverseGamma) -> dist.InverseGamma:
    """The same distribution in NumPyro."""
    return dist.InverseGamma(own.shape, own.scale)
