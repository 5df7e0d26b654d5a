"""What an engine hands back, on the standardised scale."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from ...data.arrays import Array
from ...models.spike_slab import InverseGamma
from ..indicators import inclusion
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


class Samples(NamedTuple):
    """Draws of everything but the scores. Each array leads with (chains, draws).

    Attributes:
        coefficients: (..., u) on the posterior's support.
        states: (..., T)
        components: (..., K, Q), identified only up to rotation.
        stats: the sampler's own statistics, or the guide's `log_q` or `log_ratio`, log p - log q.
    """

    coefficients: Array
    states: Array
    components: Array
    noise_variance: Array
    stats: dict[str, Array]

    def flat(self) -> "Samples":
        """With the chains joined end to end."""
        return self._mapped(lambda values: values.reshape(self.noise_variance.size, *values.shape[2:]))

    def first(self, n: int) -> "Samples":
        """The first `n` draws of each chain."""
        return self._mapped(lambda values: values[:, :n])

    def _mapped(self, function: Callable[[Array], Array]) -> "Samples":
        coefficients, states, components, noise_variance = map(function, self[:4])
        stats = {name: function(values) for name, values in self.stats.items()}
        return Samples(coefficients, states, components, noise_variance, stats)


@dataclass(frozen=True)
class Estimate:
    """Attributes:
    coefficients: the posterior of b, stacked by column.
    probabilities: (T, S) of each term's states.
    noise_variance: the estimate of sigma^2.
    residual_cov: (K, K), the estimate of B B'.
    elbo: the bound at each iteration, for variational engines.
    models: states (M, T) and weights (M,) of the models averaged over, where an engine tells them apart.
    diagnostics: `r_hat` and `ess_bulk` by quantity, for samplers.
    setup_seconds: time spent compiling and starting processes.
    smoothing: each term's `weight` and `edf`, for the engines without a prior.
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
    samples: Samples | None = None
    diagnostics: pd.DataFrame | None = None
    setup_seconds: float = 0.0
    smoothing: pd.DataFrame | None = None

    @property
    def inclusion(self) -> Array:
        """(T,) the probability that each term is not in the spike."""
        return inclusion(self.probabilities)
