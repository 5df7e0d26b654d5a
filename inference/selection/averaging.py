"""Average over the slab's variances and the models together, by an adaptive quadrature.

Each node is a model with slab variances of its own, and is weighted by its exact evidence over the density of the
nodes. They are a fixed, evenly spread set of points, mapped through a proposal fitted to the earlier rounds (as in
Cornuet et al. 2012). So the same data give the same answer, and more nodes tend to the exact sum.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from ...models.spike_slab import InverseGamma, SpikeSlab
from ...support.arrays import Array
from ...support.policy import POLICY, Policy
from .evidence import DenseInformation, Evidence, Model, Scan
from .indicators import inclusion
from .nodes import AVERAGED, NodeProposal, Nodes
from .search import Neighbourhood, most_models, thin

# What is added to some models' scores, for parameters that were held at the best model's values.
Gains = Callable[[Sequence[Model]], Array]
# The ridge of the regression of those gains on the models' states.
_RIDGE = 0.05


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
    following: Callable[[Array, DenseInformation], Gains] | None = None,
    policy: Policy = POLICY,
) -> Average:
    """Average around the `best` model, whose slab has these precisions.

    `guess` (T, S) is near the states' probabilities, and stands for terms that are all but out. `following` gives the
    `Gains` for the coordinates that are averaged over, and their information.
    """
    probabilities, inside, width = guess.copy(), best.states > 0, np.bincount(evidence.prior.term)
    ranked = np.argsort(-(chance := inclusion(guess)) - inside, kind="stable")
    likely = ranked[(np.cumsum(width[ranked]) <= policy.averaged_size) & (chance[ranked] > policy.averaged_chance)]
    terms = np.unique(np.concatenate([ranked[:1], likely, np.flatnonzero(inside)]))
    index, prior = np.flatnonzero(np.isin(evidence.prior.term, terms)), evidence.prior.among(terms)
    information = DenseInformation(evidence.information.square(index), evidence.information.vector[index])
    exact, gains_of = (
        Evidence(information, prior, slab_precision, evidence.tau),
        following and following(index, information),
    )
    most = most_models(len(best.active), policy)

    proposal = NodeProposal.around(evidence.prior, best, slab_precision, guess[terms])
    proposals: list[tuple[int, NodeProposal]] = []
    models: list[Model] = []
    moves: dict[int, Array] = {}
    nodes, gains = Nodes.none(len(terms)), np.empty(0)
    doubt = np.abs(chance - inside)[terms]
    count = min(_next_round(doubt.sum(), 0.0, policy), policy.first_nodes)
    while count:
        proposals.append((count, proposal))
        nodes = nodes.joined(more := proposal.nodes(len(models), count))
        models += exact.solved(more.states, more.precisions(slab_precision))
        gains = np.append(gains, gains_of(models[-count:]) if gains_of else np.zeros(count))
        scores = [model.score for model in models] + gains + proposal.prior.log_densities(nodes.averaged).sum(axis=1)
        weights = softmax(scores - logsumexp([np.log(n) + own.log_density(nodes) for n, own in proposals], axis=0))
        weights = np.minimum(weights, max(0.5 / np.sqrt(len(weights)), 4 / len(weights)))  # Ionides (2008)
        weights /= weights.sum()
        added, effective = _additive(nodes, gains, weights, prior.n_states), 1 / (weights @ weights)
        spent = len(models) > min(policy.most_nodes, policy.node_budget / max(len(best.active), 1) ** 2)
        doubt = np.maximum(doubt, np.abs(inclusion(proposal.probabilities) - inside[terms]))
        # Far from where the nodes were meant to be, they may have met only the edge of another mode.
        surprise = np.abs(weights @ (nodes.states > 0) - inclusion(proposal.probabilities)).max()
        count = 0 if spent else _next_round(doubt.sum(), effective * (surprise < policy.node_surprise), policy)

        # A term's distribution given the others costs more than a node, so a sample of the light nodes stands for them.
        kept, shares = thin(weights, most / 3 if count else most)
        if new := [node for node in kept.tolist() if node not in moves]:
            found = exact.moves([models[node] for node in new], nodes.precisions(slab_precision)[new])[0]
            moves.update(zip(new, found, strict=True))
        conditionals = softmax(np.array([moves[node] for node in kept.tolist()]) + added, axis=2)
        if count:
            proposal = proposal.fitted(Nodes(nodes.states[kept], nodes.averaged[kept]), shares, conditionals)

    # Averaging the conditional probabilities is far more accurate than counting nodes, so the counts follow it.
    probabilities[terms] = np.tensordot(shares, conditionals, 1)
    shares = _raked(shares, nodes.states[kept] > 0, inclusion(probabilities[terms]))
    states = np.zeros((len(kept), len(best.states)), dtype=np.int8)
    states[:, terms] = nodes.states[kept]
    return Average(states, nodes.precisions(slab_precision)[kept], shares, probabilities)


def _next_round(doubt: float, effective: float, policy: Policy) -> int:
    """Its number of nodes, or 0 if enough are `effective`. `doubt` terms are expected to differ from the best model."""
    wanted = policy.effective_nodes * min(doubt / policy.full_doubt, 1.0)
    return 0 if effective > wanted else max(policy.fewest_nodes, int(1.5 * wanted - effective))


def _additive(nodes: Nodes, gains: Array, weights: Array, n_states: int) -> Array:
    """What each state (T, S) of each term adds to the gains, by a regression that stays near the heavy nodes."""
    features, weights = nodes.features(n_states), np.sqrt(weights / weights.mean()) + 0.01
    # A term's being in has a coefficient of its own, so that a shape which no node has gets that of the others.
    features = np.column_stack([features, nodes.states > 0])
    features -= np.average(features, axis=0, weights=weights)
    matrix = features.T * weights @ features + _RIDGE * np.eye(features.shape[1])
    shapes, inside = np.split(np.linalg.solve(matrix, weights * gains @ features)[AVERAGED:], [-nodes.states.shape[1]])
    return np.column_stack([0 * inside, shapes.reshape(len(inside), -1) + inside[:, None]])


def _raked(weights: Array, inside: Array, chance: Array) -> Array:
    """The nearest weights under which each term that both comes and goes is in with its `chance`."""
    varying = np.flatnonzero(inside.any(axis=0) & ~inside.all(axis=0))
    for term in np.tile(varying, 4):
        shares = np.bincount(inside[:, term], weights) + 1e-300
        factors = np.clip(np.array([1 - chance[term], chance[term]]) / shares, 1e-3, 3.0)
        weights = weights * factors[inside[:, term].astype(int)] / (factors @ shares)
    return weights / weights.sum()
