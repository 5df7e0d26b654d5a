"""What an engine hands back, on the standardised scale."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...models.basis import Basis
from ...models.concurrent import NO_PARTS, NO_VARIANCES, Covariance, Parts, Variances
from ...models.spike_slab import InverseGamma
from ...support.arrays import Array
from ..posterior import Posterior
from ..selection import inclusion
from ..selection.additions import Additions
from .components import ComponentPosterior, Components
from .fpca import principal_components
from .jackknife import Jackknife


class Factors(NamedTuple):
    """The variational factors beside q(b), from which the NumPyro guide is built.

    Attributes:
        probabilities: The (T, S) probabilities q(states). They pick a single model where q(b) depends on it.
        noise: q(sigma^2).
        slab_precision: The (G,) expected precisions `E[1/v]` of the slabs.
        component: q(omega).
        components: q(B).
        score_mean: The scores' (I, Q) means, or None where the scores share a factor with b.
        score_cov: Their (I, Q, Q) covariances, or None likewise.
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
        coefficients: The (..., u) coefficients on the posterior's support.
        states: The (..., T) states of the terms.
        components: The (..., K, Q) values of B, identified only up to rotation.
        noise_variance: The values of `sigma^2`.
        stats: The sampler's own statistics, or the guide's `log_q` or `log_ratio`, which is `log p - log q`.
        shared: The (..., d) shared parameters of the likelihood and the residual's parts.
    """

    coefficients: Array
    states: Array
    components: Array
    noise_variance: Array
    stats: dict[str, Array]
    shared: Array

    def flat(self) -> "Samples":
        """The same draws, with the chains joined end to end."""
        return self._mapped(lambda values: values.reshape(self.noise_variance.size, *values.shape[2:]))

    @property
    def are_of_guide(self) -> bool:
        """Whether they were drawn from variational factors in closed form."""
        return "log_q" in self.stats

    def first(self, n: int) -> "Samples":
        """The first `n` draws of each chain."""
        return self._mapped(lambda values: values[:, :n])

    def chain(self, draws: Array) -> "Samples":
        """Some of the `flat` draws, as one chain."""
        return self._mapped(lambda values: values[None, draws])

    def _mapped(self, function: Callable[[Array], Array]) -> "Samples":
        coefficients, states, components, noise_variance = map(function, self[:4])
        stats = {name: function(values) for name, values in self.stats.items()}
        return Samples(coefficients, states, components, noise_variance, stats, function(self.shared))


@dataclass(frozen=True)
class Estimate:
    """What an engine returns, on the standardised scale. `Task.estimate` builds one.

    There are T terms with S states each, and K basis functions.

    Attributes:
        coefficients: The posterior of the spline coefficients, stacked by column.
        probabilities: The (T, S) probabilities of each term's states, of which the first is the spike.
        noise_variance: The estimate of `sigma^2`, which is 1 under a family other than the Gaussian.
        residual_cov: The (K, K) estimate of `B B'`, the covariance of the residual curves' coefficients.
        n_components: The number of residual components.
        converged: Whether the engine passed its own test of convergence.
        elbo: The ELBO at each iteration, for variational engines.
        factors: The other variational factors, where they have a closed form.
        models: The states (M, T) and weights (M,) of the models averaged over, where an engine tells them apart.
        samples: The draws of a sampler or of SVI.
        diagnostics: A sampler's `r_hat` and `ess_bulk`, by quantity.
        setup_seconds: The time spent compiling and starting processes.
        smoothing: Each term's `weight` and `edf`, for the engines without a prior.
        parts: The residual's parts beyond the components.
        variances: The estimates of their parameters.
        variances_cov: The posterior covariance of the shared ones and, last, of log sigma^2.
        jackknife: What leaving out each subject does, from an engine whose weights are not those of its residual.
        component_law: The uncertainty of B, where an engine knows it better than its variational factor does.
        status: What to say of its convergence, where that does not follow from the other fields.
        corrections: The steps that `vb` took after its ascent, by name. None in a file from before they were recorded.
        contested: The terms that another optimum of about the same ELBO has the other way.
        additions: What the data say of each term that `vb`'s best model leaves out, where `vb` ran.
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
    parts: Parts = NO_PARTS
    variances: Variances = NO_VARIANCES
    variances_cov: Array | None = None
    jackknife: Jackknife | None = None
    component_law: ComponentPosterior | None = None
    status: str | None = None
    corrections: tuple[str, ...] | None = ()
    contested: tuple[int, ...] = ()
    additions: Additions | None = None

    @property
    def inclusion(self) -> Array:
        """The probability that each term is not in the spike."""
        return inclusion(self.probabilities)

    @property
    def components(self) -> Array:
        """One value (K, Q) of B whose product is nearest to `residual_cov`."""
        values, vectors = np.linalg.eigh(self.residual_cov)
        return (vectors * np.sqrt(np.maximum(values, 0.0)))[:, ::-1][:, : self.n_components]

    @property
    def has_guide(self) -> bool:
        """Whether the estimate is variational, with a density that importance ratios can be taken against."""
        return self.factors is not None or (self.samples is not None and "log_ratio" in self.samples.stats)


def covariance_of(estimate: Estimate, basis: Basis) -> Covariance:
    """That of the whole residual at an estimate. Its components are the leading ones in L2."""
    eigenvalues, functions = principal_components(basis, estimate.residual_cov, estimate.n_components)
    return Covariance(estimate.parts, estimate.variances, functions * np.sqrt(eigenvalues / estimate.noise_variance))


@dataclass(frozen=True)
class Provisional(Estimate):
    """An estimate that has put off the work on its uncertainty, which `finish` does."""

    finish: Callable[[], Estimate] = field(kw_only=True)


def finished(estimate: Estimate) -> Estimate:
    """The estimate with any work done that it had put off."""
    return estimate.finish() if isinstance(estimate, Provisional) else estimate
