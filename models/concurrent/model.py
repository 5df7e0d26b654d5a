"""The concurrent model in NumPyro.

    y_ij     ~ N(sum_k x_ijk theta(t_ij)'b_k + theta(t_ij)'B c_i, sigma^2)
    b_k      ~ N(0, sigma^2 diag(variance of state_k))
    state_k  ~ in with probability `rate`;    rate    ~ Beta
    B_q      ~ N(0, omega_q diag(profile));   omega_q ~ inverse gamma
    c_i      ~ N(0, I);                       sigma^2 ~ inverse gamma

The two priors share these lines and differ in their table of variances. Sites: `noise_variance`, `rate`,
`slab_variance` (adaptive prior), `state`, `b`, `component_variance`, `components`, `scores` and `y`. The
deterministic site `coefficients` is `b` with exact zeros where a point-mass spike applies.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.ops import segment_sum
from jax.scipy.special import logsumexp

from ...support.arrays import Array
from ..spike_slab import InverseGamma, SpikeSlab
from .prior import Prior, adaptive_prior, published_prior

_NEVER = -1000.0  # exp of this is exactly zero, without the NaN gradients of -inf
# NumPyro quotes this mark when it is asked to enumerate the states, which would take S^T terms.
_NOT_ENUMERABLE = (
    "impossible, since the likelihood depends on all the states at once. For NUTS and the AutoGuides, use "
    "numpyro_model(summed=True). This form needs a guide for the states, such as numpyro_guide()"
)


class Parameters(NamedTuple):
    """b stacked by column (P K,), B (K, Q), and sigma^2."""

    coefficients: jax.Array
    components: jax.Array
    noise_variance: jax.Array


def published_model(
    x: Array,
    theta: Array,
    subject: Array,
    y: Array | jax.Array | None = None,
    *,
    v0: float,
    v1: float = 100.0,
    n_components: int = 2,
) -> None:
    """Model (5) of Goldsmith and Schwartz (2017), in which `state` is the indicator gamma.

    `x` (N, p) holds the predictors, `theta` (N, K) the basis at each row's time, and `subject` (N,) codes from 0.

    >>> import jax
    >>> from numpyro.infer import Predictive
    >>> x, theta, subject = np.ones((6, 2)), np.full((6, 4), 0.25), np.array([0, 0, 1, 1, 2, 2])
    >>> Predictive(published_model, num_samples=10)(jax.random.key(0), x, theta, subject, v0=0.01)["y"].shape
    (10, 6)
    """
    terms = np.arange(x.shape[1])
    prior = published_prior(terms, theta.shape[1], v0, v1, kept=terms < 0)
    concurrent_model(x, theta, subject, y, prior=prior, n_components=n_components)


def adaptive_model(
    x: Array,
    theta: Array,
    subject: Array,
    y: Array | jax.Array | None = None,
    *,
    v0: float = 0.0,
    n_components: int = 2,
) -> None:
    """The adaptive prior, in which `state` is 0 (out), 1 (constant), 2 (smooth) or 3 (rough).

    The first column of `x` is ones, the others and `y` are standardised, and `theta` is ordered by roughness.
    """
    terms = np.arange(x.shape[1])
    prior = adaptive_prior(terms, theta.shape[1], v0, kept=terms == 0, is_mean=terms < 0)
    concurrent_model(x, theta, subject, y, prior=prior, n_components=n_components)


def concurrent_model(
    x: Array,
    theta: Array,
    subject: Array,
    y: Array | jax.Array | None = None,
    *,
    prior: Prior,
    n_components: int,
    summed: bool = False,
    weights: Array | float = 1.0,
) -> None:
    """The likelihood of the rows, under any prior. `summed` leaves no discrete site."""
    b, components, noise_variance = sample_parameters(prior, n_components, summed)
    scores = sample_scores(int(np.max(subject)) + 1, n_components)
    curves = x @ b.reshape(x.shape[1], -1) + scores[subject] @ components.T
    with numpyro.plate("row", len(x)):
        numpyro.sample("y", dist.Normal((theta * curves).sum(axis=1), jnp.sqrt(noise_variance / weights)), obs=y)


def sample_parameters(prior: Prior, n_components: int, summed: bool = False) -> Parameters:
    """Everything but the scores. `summed` sums the states out, which needs a spike of positive variance."""
    noise_variance = jnp.ones(())
    if not prior.noise_is_known:
        noise_variance = jnp.asarray(numpyro.sample("noise_variance", inverse_gamma(prior.noise)))
    b = _sample_coefficients(prior.coefficients, noise_variance, summed)
    components = jnp.zeros((prior.n_basis, 0))
    if n_components:
        omega = numpyro.sample("component_variance", inverse_gamma(prior.component).expand([n_components]).to_event(1))
        sd = jnp.sqrt(jnp.outer(prior.component_profile, omega))
        components = numpyro.sample("components", dist.Normal(0.0, sd).to_event(2))
    return Parameters(b, components, noise_variance)


def sample_scores(count: int, width: int, name: str = "scores", plate: str = "subject") -> jax.Array:
    """A standard normal site (count, width), by default the subjects' scores. With no width there is no site."""
    if not width:
        return jnp.zeros((count, 0))
    with numpyro.plate(plate, count):
        return numpyro.sample(name, dist.Normal(0.0, 1.0).expand([width]).to_event(1))


class _SpikeSlabMixture(dist.Distribution):
    """The law of b with the states summed out, for the states' log chances (T, S) and variances (S, n)."""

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


def inverse_gamma(law: InverseGamma) -> dist.InverseGamma:
    """The same law as a NumPyro distribution."""
    return dist.InverseGamma(law.shape, law.scale)


def _sample_coefficients(prior: SpikeSlab, noise_variance: jax.Array, summed: bool) -> jax.Array:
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
        state = numpyro.sample("state", dist.Categorical(logits=logits), infer={"enumerate": _NOT_ENUMERABLE})
    variance = variance[state[prior.term], np.arange(len(prior.term))]
    # A point mass has no density, so `b` holds a standard normal there that nothing uses.
    b = numpyro.sample("b", dist.Normal(0.0, jnp.sqrt(jnp.where(variance > 0, variance, 1.0))).to_event(1))
    return numpyro.deterministic("coefficients", jnp.where(variance > 0, b, 0.0))
