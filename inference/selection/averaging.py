"""Average over the slab's variances and the models together, by an adaptive quadrature.

Each node is a model with slab variances of its own, and is weighted by its exact evidence over the density of the
nodes. They are a fixed, evenly spread set of points, mapped through a law that is fitted to the earlier rounds (as in
Cornuet et al. 2012). So nothing is random, and more nodes tend to the exact sum.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from ...models.spike_slab import InverseGamma, SpikeSlab
from ...support.arrays import Array
from .evidence import DenseInformation, Evidence, Scan
from .indicators import inclusion
from .nodes import AVERAGED, NodeLaw, Nodes
from .search import Neighbourhood, most_models, thin

_LEAST_CHANCE = 0.002
# Beyond the best model's, terms are taken until there are this many coefficients. A larger best model is not averaged.
_ROOM, _LARGEST = 400, 600
# The nodes of each round, by the least expected number of terms that are not where the best model has them.
_ROUNDS = {0.5: (48, 48, 96, 192, 256, 256), 0.04: (48, 112), 0.0: (16,)}
# No further round starts once this many nodes are effective, or their number times the model's squared size is this.
_ENOUGH, _BUDGET = 250, 8e6


class Tilt(NamedTuple):
    """What is added to the models' scores, for parameters that were held at the best model's values.

    Attributes:
        single: (T, S) for a term being in a state. It is zero for the best model's states, as `pairs` is.
        terms: (A,) those whose gain from a switch, in or out, depends on the other terms' states.
        pairs: (A, T, S) how it does. They can cancel a gain, as when one term takes another's place, but no more.
        reinforcing: Whether they can also raise it.
        most: The limit on a model's whole gain.
    """

    single: Array
    terms: Array
    pairs: Array
    reinforcing: bool = True
    most: float = np.inf

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "Tilt":
        """Nothing to add, for (T, S) terms and states."""
        return cls(np.zeros(shape), np.empty(0, dtype=int), np.empty((0, *shape)))

    def around(self, best: Array, states: Array) -> Array:
        """That (T, S) of each model that differs from `states` in at most one term."""
        terms, moving = np.arange(len(best)), (np.arange(len(self.terms)), self.terms)
        own = self.single[terms, states]
        result = self.single + (own.sum() - own)[:, None]
        if not len(self.terms):
            return np.minimum(result, self.most)
        # The state of each switching term, in each neighbour.
        state = np.tile(states[self.terms, None, None], self.single.shape)
        state[moving] = np.arange(self.single.shape[1])
        present = self.pairs[:, terms, states, None]
        change = self.pairs + present.sum(axis=1, keepdims=True) - present
        change = np.maximum(change, -np.maximum(self.single[self.terms[:, None, None], state], 0.0))
        change = change if self.reinforcing else np.minimum(change, 0.0)
        result += (change * ((state > 0) != (best[self.terms, None, None] > 0))).sum(axis=0)
        return np.minimum(result, self.most)

    def among(self, terms: Array) -> "Tilt":
        """The same for these rising terms alone, which must hold all that switch."""
        return Tilt(self.single[terms], np.searchsorted(terms, self.terms), self.pairs[:, terms], *self[3:])


class Average(NamedTuple):
    """M models with their `states` (M, T), slab precisions (M, G) and `weights`, and each term's law (T, S)."""

    states: Array
    slab_precision: Array
    weights: Array
    probabilities: Array

    @classmethod
    def of(cls, found: Neighbourhood, best: Scan, slab_precision: Array) -> "Average":
        """The models that a search has found, with the slab's variances held."""
        states, weights = found.thinned(len(best.active))
        return cls(states, np.tile(slab_precision, (len(weights), 1)), weights, found.probabilities)


def can_average(prior: SpikeSlab, best: Scan) -> bool:
    """Whether there is a learnt slab and a point-mass spike, and a model that is small enough."""
    widths = np.bincount(prior.term)[best.states > 0]
    return isinstance(prior.slab, InverseGamma) and not prior.spike and 0 < widths.sum() <= _LARGEST


def average(
    evidence: Evidence, best: Scan, slab_precision: Array, guess: Array, tilt: Tilt, rough: bool = False
) -> Average:
    """Spread out from the `best` model, whose slab has these precisions.

    `guess` (T, S) is near the terms' laws before the tilt, and stands for those with next to no chance of being in.
    `rough` stops after the first round.
    """
    tilted = guess * np.exp(np.minimum(tilt.single, 50.0))
    probabilities = (guess + tilted / tilted.sum(axis=1, keepdims=True)) / 2
    chance, inside, width = inclusion(probabilities), best.states > 0, np.bincount(evidence.prior.term)
    ranked = np.argsort(-chance - inside, kind="stable")
    likely = ranked[(np.cumsum(width[ranked]) <= _ROOM) & (chance[ranked] > _LEAST_CHANCE)]
    terms = np.unique(np.concatenate([likely, np.flatnonzero(inside), tilt.terms]))
    index, prior = np.flatnonzero(np.isin(evidence.prior.term, terms)), evidence.prior.among(terms)
    information = DenseInformation(evidence.information.square(index), evidence.information.vector[index])
    exact, tilt = Evidence(information, prior, slab_precision, evidence.tau), tilt.among(terms)

    doubt = np.abs(chance - inside)[terms].sum()
    law = NodeLaw.around(evidence.prior, best, slab_precision, probabilities[terms])
    laws: list[tuple[int, NodeLaw]] = []
    nodes, scores, conditionals = Nodes.none(len(terms)), [], []
    rounds = next(sizes for least, sizes in _ROUNDS.items() if doubt >= least)
    for count in (rounds := rounds[:1] if rough else rounds):
        laws.append((count, law))
        nodes = nodes.joined(more := law.nodes(len(nodes.states), count))
        for states, precision in zip(more.states, more.precisions(slab_precision), strict=True):
            scan, added = exact.with_slab(precision).scan(states), tilt.around(best.states[terms], states)
            scores.append(scan.score + added[0, states[0]] + law.prior.log_density(precision[:AVERAGED]))
            conditionals.append(scan.gains + added)
        weights = softmax(scores - logsumexp([np.log(n) + own.log_density(nodes) for n, own in laws], axis=0))
        weights = np.minimum(weights, max(0.5 / np.sqrt(len(weights)), 4 / len(weights)))  # Ionides (2008)
        weights /= weights.sum()
        spent = len(weights) * len(best.active) ** 2 > _BUDGET
        if len(laws) == len(rounds) or spent or weights @ weights < 1 / _ENOUGH:
            break
        law = law.fitted(nodes, weights, softmax(conditionals, axis=2))

    # Averaging each term's law given the others is far more accurate than counting nodes, so the counts follow it.
    probabilities[terms] = np.tensordot(weights, softmax(conditionals, axis=2), 1)
    weights = _raked(weights, nodes.states > 0, inclusion(probabilities[terms]))
    kept, weights = thin(weights, most_models(len(best.active)))
    states = np.zeros((len(kept), len(best.states)), dtype=np.int8)
    states[:, terms] = nodes.states[kept]
    return Average(states, nodes.precisions(slab_precision)[kept], weights, probabilities)


def _raked(weights: Array, inside: Array, chance: Array) -> Array:
    """The nearest weights under which each term that both comes and goes is in with its `chance`."""
    varying = np.flatnonzero(inside.any(axis=0) & ~inside.all(axis=0))
    for term in np.tile(varying, 4):
        shares = np.bincount(inside[:, term], weights) + 1e-300
        factors = np.clip(np.array([1 - chance[term], chance[term]]) / shares, 1e-3, 3.0)
        weights = weights * factors[inside[:, term].astype(int)] / (factors @ shares)
    return weights / weights.sum()
