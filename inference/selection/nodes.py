"""Where the quadrature over the slab's variances and the models puts its nodes."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from ...models.spike_slab import InverseGamma, SpikeSlab
from ...support.arrays import Array
from .evidence import Scan

# The variances of the terms' levels, smooth shapes and rough shapes. The intercept's bear on no selection, and stay.
AVERAGED = 3
# The proposal is flatter than the posterior, so that no node's weight is large.
_FLOOR, _WIDENING = 0.3, 1.6
# The regressions' ridge, over the effective number of nodes.
_SHRINKING = 20


class Nodes(NamedTuple):
    """Models (n, T), each with its own precisions (n, 3) of the averaged variances."""

    states: Array
    averaged: Array

    @classmethod
    def none(cls, n_terms: int) -> "Nodes":
        """No nodes yet."""
        return cls(np.empty((0, n_terms), dtype=int), np.empty((0, AVERAGED)))

    def joined(self, more: "Nodes") -> "Nodes":
        """These, and then some more."""
        return Nodes(np.vstack([self.states, more.states]), np.vstack([self.averaged, more.averaged]))

    def precisions(self, held: Array) -> Array:
        """All the slab's precisions (n, G), with the others as they are `held`."""
        return np.column_stack([self.averaged, np.tile(held[AVERAGED:], (len(self.states), 1))])

    def features(self, n_states: int) -> Array:
        """The log precisions, then whether each term is in each state but the spike."""
        marks = self.states[:, :, None] == np.arange(1, n_states)
        return np.column_stack([np.log(self.averaged), marks.reshape(len(marks), -1)])


class NodeProposal(NamedTuple):
    """Inverse-gamma variances, and then the terms in turn, each with a distribution that is linear in what came before.

    Attributes:
        prior: That of the averaged variances.
        variances: Their distribution among the nodes.
        probabilities: (T, S) each term's distribution, as far as it is known.
        order: The terms, the most doubtful first.
        centre: The mean of `Nodes.features`.
        slopes: Each feature's regression on those of the variances and the earlier terms, a column for each.
    """

    prior: InverseGamma
    variances: InverseGamma
    probabilities: Array
    order: Array
    centre: Array
    slopes: Array

    @classmethod
    def around(cls, prior: SpikeSlab, best: Scan, precision: Array, probabilities: Array) -> "NodeProposal":
        """Independent terms, and variances between their prior and their posterior under the best model."""
        assert isinstance(prior.slab, InverseGamma)
        own = InverseGamma(prior.slab.shape[:AVERAGED], prior.slab.scale[:AVERAGED])
        variance = prior.model_variances(best.states, precision)[best.active]
        determined = 1 - np.einsum("jk,jk->k", best.solution.root, best.solution.root) / variance
        counts = np.bincount(prior.chosen(prior.group, best.states)[best.active], determined, len(precision))
        shape, size = own.shape + counts[:AVERAGED] / 4, AVERAGED + probabilities[:, 1:].size
        return cls(
            prior=own,
            variances=InverseGamma(shape, shape / precision[:AVERAGED]),
            probabilities=probabilities,
            order=np.argsort(np.abs(probabilities[:, 0] - 0.5).round(6), kind="stable"),
            centre=np.zeros(size),
            slopes=np.zeros((size, size)),
        )

    def fitted(self, nodes: Nodes, weights: Array, conditionals: Array) -> "NodeProposal":
        """The proposal that matches weighted nodes, from the terms' conditional probabilities (n, T, S) at each."""
        probabilities, features = np.tensordot(weights, conditionals, 1), nodes.features(conditionals.shape[2])
        first = np.arange(AVERAGED)
        # A term's distribution given the others has the term's own covariance with them, and less noise.
        smooth = np.column_stack([features[:, first], conditionals[:, :, 1:].reshape(len(weights), -1)])
        centre = weights @ smooth
        cov = (smooth - centre).T * weights @ (features - centre)
        cov = (cov + cov.T) / 2
        for term, chances in enumerate(probabilities[:, 1:]):
            cov[self._place(term), self._place(term)] = np.diag(chances) - np.outer(chances, chances)
        variance, slopes, earlier = np.maximum(cov.diagonal(), 0.01), np.zeros(cov.shape), first
        cov += np.diag(variance * (0.02 + _SHRINKING * weights @ weights))
        for term in self.order:
            own = self._place(term)
            slopes[earlier, own] = np.linalg.solve(cov[np.ix_(earlier, earlier)], cov[earlier, own])
            earlier = np.append(earlier, np.arange(own.start, own.stop))
        shape = np.maximum(1 / (_WIDENING * variance[first]) + 0.45, self.prior.shape)  # nearly inverts the trigamma
        variances = InverseGamma(shape, shape / np.exp(centre[first] + 0.5 / shape))
        return self._replace(variances=variances, probabilities=probabilities, centre=centre, slopes=slopes)

    def nodes(self, skipped: int, count: int) -> Nodes:
        """Map the next points of the even set through this distribution."""
        points, n_states = _even_points(skipped, count, AVERAGED + len(self.order)), self.probabilities.shape[1]
        averaged = gammainccinv(self.variances.shape, points[:, :AVERAGED]) / self.variances.scale
        states = np.zeros((count, len(self.order)), dtype=int)
        features = Nodes(states, averaged).features(n_states)
        for term, level in zip(self.order, points[:, AVERAGED:].T, strict=True):
            states[:, term] = (self._chances(term, features).cumsum(axis=1)[:, :-1] < level[:, None]).sum(axis=1)
            features[:, self._place(term)] = states[:, [term]] == np.arange(1, n_states)
        return Nodes(states, averaged)

    def log_density(self, nodes: Nodes) -> Array:
        """That of the states and the log precisions at any nodes."""

        features, each = nodes.features(self.probabilities.shape[1]), np.arange(len(nodes.states))
        chances = np.array([self._chances(term, features)[each, own] for term, own in enumerate(nodes.states.T)])
        return self.variances.log_densities(nodes.averaged).sum(axis=1) + np.log(chances + 1e-300).sum(axis=0)

    def _place(self, term: int) -> slice:
        width = self.probabilities.shape[1] - 1
        return slice(AVERAGED + term * width, AVERAGED + (term + 1) * width)

    def _chances(self, term: int, features: Array) -> Array:
        """A term's distribution (n, S), given the features that come before it."""
        flat, change = (
            self.probabilities[term] ** max(0.7, 1 - 1.5 / len(self.order)),
            (features - self.centre) @ self.slopes[:, self._place(term)],
        )
        flat /= flat.sum()  # the more terms there are, the less each may be flattened
        chances = np.maximum(flat + np.column_stack([-change.sum(axis=1), change]) * (flat > 0), _FLOOR * flat)
        return chances / chances.sum(axis=1, keepdims=True)


@cache
def _even_points(skipped: int, count: int, dimension: int) -> Array:
    """Multiples of the roots of primes, less their whole parts, and ranked so that each coordinate is evenly spaced."""
    primes = [n for n in range(2, 12 * dimension) if all(n % factor for factor in range(2, int(n**0.5) + 1))]
    points = np.outer(np.arange(skipped, skipped + count) + 1, np.sqrt(primes[:dimension])) % 1
    return (points.argsort(axis=0).argsort(axis=0) + 0.5) / count
