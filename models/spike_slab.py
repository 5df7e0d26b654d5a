"""A spike-and-slab prior on groups of coefficients, as a table that every engine reads."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import betaln, digamma, gammaln

from ..data.arrays import Array


@dataclass(frozen=True)
class InverseGamma:
    """The law of one variance v, or of several independent ones."""

    shape: Any
    scale: Any

    @property
    def precision(self) -> Any:
        """E[1/v]"""
        return self.shape / self.scale

    @property
    def log_precision(self) -> Any:
        """E[log 1/v]"""
        return digamma(self.shape) - np.log(self.scale)

    @property
    def log_normaliser(self) -> Any:
        return self.shape * np.log(self.scale) - gammaln(self.shape)

    def updated(self, count: Any, squares: Any) -> "InverseGamma":
        """The law after seeing `count` centred normal values with this sum of squares."""
        return InverseGamma(self.shape + count / 2, self.scale + squares / 2)

    def divergence(self, prior: "InverseGamma") -> float:
        """KL(self || prior)"""
        rest = (self.shape - prior.shape) * self.log_precision - (self.scale - prior.scale) * self.precision
        return float(np.sum(rest)) - prior.log_evidence(self)

    def log_evidence(self, posterior: "InverseGamma") -> float:
        """The log of the ratio of normalising constants, for a `posterior` that `updated` gave."""
        return float(np.sum(self.log_normaliser - posterior.log_normaliser))

    def log_density(self, precision: Any) -> float:
        """The log density of log(1/v) at a precision."""
        scaled = self.scale * precision
        return float(np.sum(self.shape * np.log(scaled) - scaled - gammaln(self.shape)))

    def spread(self, count: Any) -> Any:
        """What the best factor q(v) with a given E[1/v] adds to `log_density` in a variational bound.

        `count` normal values depend on v, and their density is taken at E[1/v].
        """
        shape = self.shape + count / 2
        return gammaln(shape) - shape * np.log(shape) + shape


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
        return len(self.pool)

    @property
    def n_states(self) -> int:
        return len(self.reach)

    @property
    def prior_precision(self) -> Array:
        """(G,) the prior mean of each slab precision."""
        return self.slab.precision if isinstance(self.slab, InverseGamma) else np.array([1 / self.slab])

    @property
    def emptiest(self) -> Array:
        """(T,) the states of the smallest model allowed."""
        return np.argmax(np.isfinite(self.log_weight), axis=1)

    @property
    def fullest(self) -> Array:
        return np.full(self.n_terms, self.n_states - 1)

    def variances(self, slab_precision: Array) -> Array:
        """(S, n) the prior variance of each coefficient in each state, in units of sigma^2."""
        return self.profile * np.where(self.reach, 1 / slab_precision[self.group], self.spike)

    def chosen(self, table: Array, states: Array) -> Array:
        """Each coefficient's entry of an (S, n) table, under the terms' states (..., T)."""
        return table[states[..., self.term], np.arange(len(self.term))]

    def by_group(self, values: Array) -> Array:
        """(G,) sums of an (S, n) table over the entries in the slab."""
        return np.bincount(self.group[self.reach], values[self.reach], len(self.prior_precision))

    @cached_property
    def widths(self) -> list[tuple[Array, Array]]:
        """Terms with equally many coefficients: their positions (T,) and their coefficients' positions (T, w)."""
        width = np.bincount(self.term)
        first = np.cumsum(width) - width
        return [(np.flatnonzero(width == w), first[width == w, None] + np.arange(w)) for w in np.unique(width)]

    @cached_property
    def tallies(self) -> Array:
        """(T, S, 2 pools + G) what a state adds to: terms in and out of each pool, and slab coefficients by group."""
        member = self.pool[:, None] == np.arange(len(self.rate))
        is_in = np.arange(self.n_states) > 0
        pools = member[:, None, :, None] * np.stack([is_in, ~is_in], axis=1)[None, :, None, :]
        groups = np.zeros((self.n_terms, self.n_states, len(self.prior_precision)))
        state, index = np.nonzero(self.reach)
        np.add.at(groups, (self.term[index], state, self.group[state, index]), 1)
        return np.concatenate([pools.reshape(self.n_terms, self.n_states, -1), groups], axis=2)

    def pool_counts(self, probabilities: Array) -> Array:
        """(pools, 2) the expected numbers of terms in and out, from state probabilities (T, S)."""
        return (probabilities.ravel() @ self.tallies.reshape(probabilities.size, -1))[: self.rate.size].reshape(-1, 2)

    def log_prior(self, states: Array, noise: InverseGamma | None = None) -> float:
        """log p(states), with the rates integrated out.

        For a variational bound pass `noise`, the prior of sigma^2 with the rows counted into its shape. That adds
        the `spread` of sigma^2 and of each slab variance, which depend on how many coefficients the model has.
        """
        terms = np.arange(self.n_terms)
        tally = self.tallies[terms, states].sum(axis=0)
        return float(self._log_tally(tally, noise) + self.log_weight[terms, states].sum())

    def log_prior_changes(self, states: Array, noise: InverseGamma | None) -> Array:
        """(T, S) the change in `log_prior` when one term moves to another state."""
        terms = np.arange(self.n_terms)
        own = self.tallies[terms, states]
        values = self._log_tally(own.sum(axis=0) - own[:, None] + self.tallies, noise) + self.log_weight
        return values - values[terms, states, None]

    def _log_tally(self, tally: Array, noise: InverseGamma | None) -> Array:
        n = self.rate.size
        a, b = self.rate.T
        value = (betaln(a + tally[..., 0:n:2], b + tally[..., 1:n:2]) - betaln(a, b)).sum(axis=-1)
        if noise is None:
            return value
        if isinstance(self.slab, InverseGamma):
            value = value + self.slab.spread(tally[..., n:]).sum(axis=-1)
        return value + noise.spread(len(self.term) if self.spike else tally[..., n:].sum(axis=-1))


def state_weights(kept: Array, chances: tuple[float, ...]) -> Array:
    """`SpikeSlab.log_weight` with these chances for the states that are in; `kept` terms cannot be out."""
    return np.column_stack([np.where(kept, -np.inf, 0.0), np.tile(np.log(chances), (len(kept), 1))])
