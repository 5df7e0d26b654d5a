"""What an engine hands back, on the standardised scale."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...data.arrays import Array
from ...models.spike_slab import InverseGamma
from ..posterior import Posterior
from .components import Components


class Factors(NamedTuple):
    """The variational factors beside q(b), from which the NumPyro guide is built.

    Attributes:
        probabilities: (T, S), q(states); a single model where q(b) depends on it.
        noise: q(sigma^2).
        slab_precision: (G,) E[1/v] of the slab variances.
        component: q(omega).
        components: q(B).
        score_mean, score_cov: (I, Q) and (I, Q, Q); None where the scores share a factor with b.
    """

    probabilities: Array
    noise: InverseGamma
    slab_precision: Array
    component: InverseGamma
    components: Components
    score_mean: Array | None = None
    score_cov: Array | None = None


@dataclass(frozen=True)
class Estimate:
    """Attributes:
    coefficients: the posterior of b, stacked by column.
    probabilities: (T, S) of each term's states.
    noise_variance: the estimate of sigma^2.
    residual_cov: (K, K), the estimate of B B'.
    elbo: the bound at each iteration, for variational engines.
        models: states (M, T) and weights (M,) of the models averaged over, where an engine tells them apart.
    """

    coefficients: Posterior
    probabilities: Array
    noise_variance: float
    residual_cov: Array
    n_components: int
    converged: bool = True
    elbo: Array | None = None
    factors: Factors | None = None
    models: tuple[Array, Array] | None = None

    @property
    def inclusion(self) -> Array:
        """(T,) the probability that each term is not in the spike."""
        return np.minimum(self.probabilities[:, 1:].sum(axis=1), 1.0)
