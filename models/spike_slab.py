"""A spike-and-slab prior on groups of coefficients, as a table that every engine reads."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import betaln, digamma, gammaln

from ..support.arrays import Array


@dataclass(frozen=True)
class InverseGamma:
    """The distribution of one variance v, or of several independent ones."""

    # Numbers for one variance and arrays for several. What is computed from them follows suit.
    shape: Any
    scale: Any

    @property
    def precision(self) -> Any:
        """The expected precision, E[1/v]."""
        return self.shape / self.scale

    @property
    def log_precision(self) -> Any:
        """The expected log precision, E[log 1/v]."""
        return digamma(self.shape) - np.log(self.scale)

    @property
    def log_normaliser(self) -> Any:
        """The log of the density's constant factor."""
        return self.shape * np.log(self.scale) - gammaln(self.shape)

    def updated(self, count: float | Array, squares: float | Array) -> "InverseGamma":
        """The distribution after seeing `count` centred normal values with this sum of squares."""
        return InverseGamma(self.shape + count / 2, self.scale + squares / 2)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """An array of independent draws."""
        return self.scale / rng.standard_gamma(self.shape, shape)

    def divergence(self, prior: "InverseGamma") -> float:
        """The Kullback-Leibler divergence KL(self || prior), summed over the variances."""
        rest = (self.shape - prior.shape) * self.log_precision - (self.scale - prior.scale) * self.precision
        return float(np.sum(rest)) - prior.log_evidence(self)

    def log_evidence(self, posterior: "InverseGamma") -> float:
        """The log of the ratio of normalising constants, for a `posterior` that `updated` gave."""
        return float(np.sum(self.log_normaliser - posterior.log_normaliser))

    def log_pdf(self, variance: Array) -> Array:
        """The log density of v."""
        return self.log_normaliser - (self.shape + 1) * np.log(variance) - self.scale / variance

    def log_marginal(self, count: Array | int, squares: Array) -> Array:
        """The log density of `count` centred normal values with this sum of squares, with v integrated out."""
        return self.log_normaliser - self.updated(count, squares).log_normaliser - count * np.log(2 * np.pi) / 2

    def log_densities(self, precision: float | Array) -> Array:
        """The log density of each log(1/v) at a precision."""
        scaled = self.scale * precision
        return self.shape * np.log(scaled) - scaled - gammaln(self.shape)

    def log_density(self, precision: float | Array) -> float:
        """Their sum."""
        return float(np.sum(self.log_densities(precision)))

    def elbo_share(self, count: float | Array) -> Any:
        """What the best factor q(v) with a given E[1/v] adds to `log_density` in an ELBO.

        `count` normal values depend on v, and their density is taken at E[1/v].
        """
        shape = self.shape + count / 2
        return gammaln(shape) - shape * np.log(shape) + shape


@dataclass(frozen=True)
class UnitVariance(InverseGamma):
    """A variance that is known to be 1, as sigma^2 is on the scale of a link."""

    shape: Any = 1.0
    scale: Any = 1.0

    def updated(self, count: float | Array, squares: float | Array) -> "UnitVariance":
        return self

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return np.ones(shape)

    def log_pdf(self, variance: Array) -> Array:
        return np.zeros(variance.shape)

    def log_density(self, precision: float | Array) -> float:
        return 0.0

    def elbo_share(self, count: float | Array) -> Any:
        return 0.0


@dataclass(frozen=True)
class SpikeSlab:
    """b_j ~ N(0, sigma^2 profile_j v), where v is a slab variance if the term's state reaches j, else `spike`.

    Each of T terms is in one of S states. State 0 is the spike, and the last is the full slab. Terms in the same
    pool share an inclusion rate with a beta prior.

    Attributes:
        term: (n,) the term of each coefficient, in rising order.
        profile: (S, n) relative prior variances.
        group: (S, n) which of G slab variances applies.
        reach: (S, n) whether a state puts a coefficient in the slab.
        spike: v0, which may be zero.
        slab: the prior of the G slab variances, or the one fixed variance v1.
        pool: (T,) each term's pool, or -1 for a term that is always in.
        rate: (pools, 2) the parameters of the beta priors.
        log_weight: (T, S) log probability of each state, given whether the term is in; -inf where it is ruled out.
    """

    term: Array
    profile: Array
    group: Array
    reach: Array
    spike: float
    slab: InverseGamma | float
    pool: Array
    rate: Array
    log_weight: Array

    @property
    def n_terms(self) -> int:
        """T, the number of terms, with those that are always in."""
        return len(self.pool)

    @property
    def n_states(self) -> int:
        """S, the number of states of a term, with the spike."""
        return len(self.reach)

    @property
    def prior_precision(self) -> Array:
        """The prior mean (G,) of each slab precision."""
        return self.slab.precision if isinstance(self.slab, InverseGamma) else np.array([1 / self.slab])

    @property
    def emptiest(self) -> Array:
        """The states (T,) of the smallest model allowed."""
        return np.argmax(np.isfinite(self.log_weight), axis=1)

    @property
    def fullest(self) -> Array:
        """The states (T,) that put every term in the full slab."""
        return np.full(self.n_terms, self.n_states - 1)

    def variances(self, slab_precision: Array) -> Array:
        """The prior variance (..., S, n) of each coefficient in each state, in units of sigma^2."""
        return self.profile * np.where(self.reach, (1 / slab_precision)[..., self.group], self.spike)

    def model_variances(self, states: Array, slab_precision: Array) -> Array:
        """Those (n,) of one model. The coefficients that it holds at zero have none."""
        return self.chosen(self.variances(slab_precision), states)

    def variances_of(self, states: Array, slab_precision: Array) -> Array:
        """Those (M, n) of M models, each with slab precisions (M, G) of its own."""
        slab = 1 / np.take_along_axis(slab_precision, self.chosen(self.group, states), axis=1)
        return self.chosen(self.profile, states) * np.where(self.chosen(self.reach, states), slab, self.spike)

    def among(self, terms: Array) -> "SpikeSlab":
        """The prior of these rising terms, given that all the others are out."""
        own, others = np.isin(self.term, terms), np.delete(self.pool, terms)
        return replace(
            self,
            term=np.searchsorted(terms, self.term[own]),
            profile=self.profile[:, own],
            group=self.group[:, own],
            reach=self.reach[:, own],
            pool=self.pool[terms],
            rate=self.rate + np.outer(np.bincount(others, minlength=len(self.rate)), [0, 1]),
            log_weight=self.log_weight[terms],
        )

    def chosen(self, table: Array, states: Array) -> Array:
        """Each coefficient's entry of an (S, n) table, under the terms' states (..., T)."""
        return table[states[..., self.term], np.arange(len(self.term))]

    def by_group(self, values: Array) -> Array:
        """Sum an (S, n) table over the entries in the slab, for each of the G slab variances."""
        return np.bincount(self.group[self.reach], values[self.reach], len(self.prior_precision))

    @cached_property
    def widths(self) -> list[tuple[Array, Array]]:
        """Terms with equally many coefficients: their positions (T,) and their coefficients' positions (T, w)."""
        width = np.bincount(self.term)
        first = np.cumsum(width) - width
        return [(np.flatnonzero(width == w), first[width == w, None] + np.arange(w)) for w in np.unique(width)]

    @cached_property
    def tallies(self) -> Array:
        """What a state counts towards (T, S, 2 pools + G): each pool's terms in and out, and each slab's size."""
        member = self.pool[:, None] == np.arange(len(self.rate))
        is_in = np.arange(self.n_states) > 0
        pools = member[:, None, :, None] * np.stack([is_in, ~is_in], axis=1)[None, :, None, :]
        groups = np.zeros((self.n_terms, self.n_states, len(self.prior_precision)))
        state, index = np.nonzero(self.reach)
        np.add.at(groups, (self.term[index], state, self.group[state, index]), 1)
        return np.concatenate([pools.reshape(self.n_terms, self.n_states, -1), groups], axis=2)

    def pool_counts(self, probabilities: Array) -> Array:
        """The expected numbers (pools, 2) of terms in and out, from state probabilities (T, S)."""
        return (probabilities.ravel() @ self.tallies.reshape(probabilities.size, -1))[: self.rate.size].reshape(-1, 2)

    def log_prior(self, states: Array, noise: InverseGamma | None = None) -> Any:
        """log p(states) for states (..., T), with the rates integrated out.

        For an ELBO pass `noise`, the prior of sigma^2 with the rows counted into its shape. That adds
        the `elbo_share` of sigma^2 and of each slab variance, which depend on how many coefficients the model has.
        """
        terms = np.arange(self.n_terms)
        tally = self.tallies[terms, states].sum(axis=-2)
        return self._log_tally(tally, noise) + self.log_weight[terms, states].sum(axis=-1)

    def log_prior_changes(self, states: Array, noise: InverseGamma | None) -> Array:
        """The change (..., T, S) in `log_prior` when one term moves to another state."""
        own = self.tallies[np.arange(self.n_terms), states]
        others = own.sum(axis=-2, keepdims=True) - own
        values = self._log_tally(others[..., None, :] + self.tallies, noise) + self.log_weight
        return values - np.take_along_axis(values, states[..., None], axis=-1)

    def _log_tally(self, tally: Array, noise: InverseGamma | None) -> Array:
        n = self.rate.size
        a, b = self.rate.T
        value = (betaln(a + tally[..., 0:n:2], b + tally[..., 1:n:2]) - betaln(a, b)).sum(axis=-1)
        if noise is None:
            return value
        if isinstance(self.slab, InverseGamma):
            value = value + self.slab.elbo_share(tally[..., n:]).sum(axis=-1)
        return value + noise.elbo_share(len(self.term) if self.spike else tally[..., n:].sum(axis=-1))


def state_weights(kept: Array, chances: tuple[float, ...]) -> Array:
    """`SpikeSlab.log_weight` with these chances for the states that are in; `kept` terms cannot be out."""
    return np.column_stack([np.where(kept, -np.inf, 0.0), np.tile(np.log(chances), (len(kept), 1))])
