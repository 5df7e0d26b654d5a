"""Average over the slab's variances and the models together, by an adaptive quadrature.

Each node is a model with slab variances of its own, and is weighted by its exact evidence over the density of the
nodes. They are a fixed, evenly spread set of points, mapped through a proposal fitted to the earlier rounds (as in
Cornuet et al. 2012). So nothing is random, and more nodes tend to the exact sum.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from ...models.spike_slab import InverseGamma, SpikeSlab
from ...support.arrays import Array
from ...support.policy import POLICY, Policy
from .evidence import DenseInformation, Evidence, Scan
from .indicators import inclusion
from .nodes import AVERAGED, NodeProposal, Nodes
from .search import Neighbourhood, most_models, thin


class RefitGains(NamedTuple):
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
    def none(cls, shape: tuple[int, ...]) -> "RefitGains":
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

    def among(self, terms: Array) -> "RefitGains":
        """The same for these rising terms alone, which must hold all that switch."""
        return RefitGains(self.single[terms], np.searchsorted(terms, self.terms), self.pairs[:, terms], *self[3:])


class Average(NamedTuple):
    """M models with their `states` (M, T), slab precisions (M, G) and `weights`, and the states' chances (T, S)."""

    states: Array
    slab_precision: Array
    weights: Array
    probabilities: Array

    @classmethod
    def of(cls, found: Neighbourhood, best: Scan, slab_precision: Array, policy: Policy) -> "Average":
        """The models that a search has found, with the slab's variances held."""
        states, weights = found.thinned(most_models(len(best.active), policy))
        return cls(states, np.tile(slab_precision, (len(weights), 1)), weights, found.probabilities)


def can_average(prior: SpikeSlab, best: Scan, policy: Policy) -> bool:
    """Whether there is a learnt slab and a point-mass spike, and a model that is small enough."""
    widths = np.bincount(prior.term)[best.states > 0]
    return isinstance(prior.slab, InverseGamma) and not prior.spike and widths.sum() <= policy.largest_averaged


def average(
    evidence: Evidence,
    best: Scan,
    slab_precision: Array,
    guess: Array,
    gains: RefitGains | None = None,
    policy: Policy = POLICY,
    rough: bool = False,
) -> Average:
    """Average around the `best` model, whose slab has these precisions.

    `guess` (T, S) is near the states' probabilities before any `gains`, and stands for terms that are all but out.
    `rough` stops after the first round.
    """
    gains = gains or RefitGains.none(best.gains.shape)
    favoured = guess * np.exp(np.minimum(gains.single, 50.0))
    probabilities = (guess + favoured / favoured.sum(axis=1, keepdims=True)) / 2
    chance, inside, width = inclusion(probabilities), best.states > 0, np.bincount(evidence.prior.term)
    ranked = np.argsort(-chance - inside, kind="stable")
    likely = ranked[(np.cumsum(width[ranked]) <= policy.averaged_size) & (chance[ranked] > policy.averaged_chance)]
    terms = np.unique(np.concatenate([ranked[:1], likely, np.flatnonzero(inside), gains.terms]))
    index, prior = np.flatnonzero(np.isin(evidence.prior.term, terms)), evidence.prior.among(terms)
    information = DenseInformation(evidence.information.square(index), evidence.information.vector[index])
    exact, gains = Evidence(information, prior, slab_precision, evidence.tau), gains.among(terms)

    doubt = np.abs(chance - inside)[terms].sum()
    proposal = NodeProposal.around(evidence.prior, best, slab_precision, probabilities[terms])
    proposals: list[tuple[int, NodeProposal]] = []
    nodes, scores, conditionals = Nodes.none(len(terms)), [], []
    rounds = next(sizes for least, sizes in policy.rounds if doubt >= least)
    for count in (rounds := rounds[:1] if rough else rounds):
        proposals.append((count, proposal))
        nodes = nodes.joined(more := proposal.nodes(len(nodes.states), count))
        for states, precision in zip(more.states, more.precisions(slab_precision), strict=True):
            scan, added = exact.with_slab(precision).scan(states), gains.around(best.states[terms], states)
            scores.append(scan.score + added[0, states[0]] + proposal.prior.log_density(precision[:AVERAGED]))
            conditionals.append(scan.gains + added)
        weights = softmax(scores - logsumexp([np.log(n) + own.log_density(nodes) for n, own in proposals], axis=0))
        weights = np.minimum(weights, max(0.5 / np.sqrt(len(weights)), 4 / len(weights)))  # Ionides (2008)
        weights /= weights.sum()
        spent = len(weights) * len(best.active) ** 2 > policy.node_budget
        if len(proposals) == len(rounds) or spent or weights @ weights < 1 / policy.effective_nodes:
            break
        proposal = proposal.fitted(nodes, weights, softmax(conditionals, axis=2))

    # Averaging the conditional probabilities is far more accurate than counting nodes, so the counts follow it.
    probabilities[terms] = np.tensordot(weights, softmax(conditionals, axis=2), 1)
    weights = _raked(weights, nodes.states > 0, inclusion(probabilities[terms]))
    kept, weights = thin(weights, most_models(len(best.active), policy))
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
