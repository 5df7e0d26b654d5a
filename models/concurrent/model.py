"""The paper's model in NumPyro, to be read beside the paper. `generative.py` has the whole model of a fit."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ...support.arrays import Array
from .covariance.covariance_jax import RowArrays
from .generative import Structure, generative_model
from .prior import adaptive_prior
from .prior_jax import NOT_ENUMERABLE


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
    (n_rows, n_terms), n_basis = x.shape, theta.shape[1]
    noise_variance = numpyro.sample("noise_variance", dist.InverseGamma(0.5, 0.5))

    # Each term is in the slab with the probability `rate`, and its K spline coefficients share its variance.
    rate = numpyro.sample("rate", dist.Beta(0.5, 0.5).expand([1]).to_event(1))
    with numpyro.plate("term", n_terms):
        gamma = numpyro.sample(
            "state", dist.Categorical(jnp.append(1 - rate, rate)), infer={"enumerate": NOT_ENUMERABLE}
        )
    variance = noise_variance * jnp.repeat(jnp.where(gamma == 1, v1, v0), n_basis)
    b = numpyro.sample("b", dist.Normal(0.0, jnp.sqrt(jnp.where(variance > 0, variance, 1.0))).to_event(1))
    b = numpyro.deterministic("coefficients", jnp.where(variance > 0, b, 0.0))  # v0 = 0 is a point mass
    mean = (x * (theta @ b.reshape(n_terms, n_basis).T)).sum(axis=1)

    # Each subject's residual curve is a sum of components, with standard normal scores.
    if n_components:
        omega = numpyro.sample("component_variance", dist.InverseGamma(0.5, 0.5).expand([n_components]).to_event(1))
        components = numpyro.sample("components", dist.Normal(jnp.zeros((n_basis, 1)), jnp.sqrt(omega)).to_event(2))
        with numpyro.plate("subject", int(np.max(subject)) + 1):
            scores = numpyro.sample("scores", dist.Normal(0.0, 1.0).expand([n_components]).to_event(1))
        mean += (theta @ components * jnp.asarray(scores)[subject]).sum(axis=1)

    with numpyro.plate("row", n_rows):
        numpyro.sample("y", dist.Normal(mean, jnp.sqrt(noise_variance)), obs=y)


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
    prior = adaptive_prior(terms, theta.shape[1], v0, kept=terms == 0, pool=0 * terms)
    structure = Structure(prior, n_components, n_subjects=int(np.max(subject)) + 1)
    generative_model(RowArrays.plain(x, theta, subject), structure, y)
