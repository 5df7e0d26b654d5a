"""Deterministic search over models: climb to the best one, then weigh the models around it."""

import heapq
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from ...support.arrays import Array
from ...support.policy import POLICY, Policy
from .evidence import Evidence, Scan, moved

_NEGLIGIBLE = 12.0
_LEAST_GAIN = 1e-6
_AT_ONCE = 8


def climb(evidence: Evidence, scan: Scan) -> Scan:
    """Apply the best change of one term's state for as long as one gains."""
    while scan.gains.max() > _LEAST_GAIN:
        term, state = divmod(int(np.argmax(scan.gains)), scan.gains.shape[1])
        following = evidence.scan(moved(scan.states, term, state))
        if following.score <= scan.score:  # the gain was rounding error
            break
        scan = following
    return scan


@dataclass(frozen=True)
class Neighbourhood:
    """A distribution over the models within one change of some anchors, in proportion to their evidence.

    Attributes:
        anchors: (A, T) states; the first is where exploration began.
        weights: (A, T, S) the probability of the model that moves one term of an anchor. A model that can be
            reached in several ways is counted once.
        log_total: the log of the sum of the models' evidence over the first anchor's.
        best: the states of the most probable model.
        probabilities: (T, S) each term's, given the others, averaged over the anchors by their evidence. Unlike a
            sum of `weights`, this is exact for terms that are independent, however many are in doubt.
    """

    anchors: Array
    weights: Array
    log_total: float
    best: Array
    probabilities: Array

    @classmethod
    def alone(cls, scan: Scan) -> "Neighbourhood":
        """All the probability on one model."""
        probabilities = np.eye(scan.gains.shape[1])[scan.states]
        weights = probabilities * (np.arange(len(probabilities)) == 0)[:, None]
        return cls(scan.states[None], weights[None], 0.0, scan.states, probabilities)

    def best_swaps(self) -> list[tuple[int, int, int, float]]:
        """For each term of the first anchor: it, the term and the state that best take its place, and the log odds."""
        first, swaps = self.anchors[0], []
        for states, weights in zip(self.anchors[1:], self.weights[1:], strict=True):
            differing, entering = np.flatnonzero(states != first), weights[:, 1:] * (first == 0)[:, None]
            if len(differing) == 1 and not states[differing[0]] and entering.any():
                term, state = divmod(int(entering.argmax()), entering.shape[1])
                swaps.append((int(differing[0]), term, state + 1, float(np.log(entering.max()) + self.log_total)))
        return swaps

    def thinned(self, most: float) -> tuple[Array, Array]:
        """States (M, T) and weights (M,) of at `most` so many models."""
        moves, weights = thin(self.weights.ravel(), int(most))
        anchor, term, state = np.unravel_index(moves, self.weights.shape)
        states = self.anchors[anchor]
        states[np.arange(len(states)), term] = state
        return states, weights


def most_models(n_active: int, policy: Policy) -> float:
    """How many models a mixture keeps, where each has about this many active coefficients."""
    return float(np.clip(policy.mixture_budget / max(n_active, 1) ** 2, 20, policy.mixture_models))


def thin(weights: Array, resolution: float) -> tuple[Array, Array]:
    """The places and new weights of at most `resolution` items, whose weights sum to 1.

    The heavier items keep their weight. A systematic sample stands for the rest.
    """
    heavy = weights >= 1 / resolution
    light = np.cumsum(np.where(heavy, 0.0, weights))
    n_light = round(light[-1] * resolution)
    sample = np.searchsorted(light, (np.arange(n_light) + 0.5) / max(n_light, 1) * light[-1])
    kept = np.concatenate([weights[heavy], np.full(n_light, light[-1] / max(n_light, 1))])
    places, place = np.unique(np.concatenate([np.flatnonzero(heavy), sample]), return_inverse=True)
    return places, np.bincount(place, kept) / kept.sum()


def explore(evidence: Evidence, start: Scan, policy: Policy = POLICY, guiding: bool = False) -> Neighbourhood:
    """Score the neighbours of `start`, every swap of one of its terms for another, then the most probable first.

    A search that is only `guiding` a quadrature stops sooner.
    """
    n_terms, n_states = start.gains.shape
    terms = np.arange(n_terms)
    # A model's key is the sum of one random number for each term's state, so a neighbour's key costs one addition.
    codes = np.random.default_rng(0).integers(2**64, size=(n_terms, n_states), dtype=np.uint64)
    scans: list[Scan] = []
    keys: list[Array] = []
    seen: set[int] = set()
    expanded: set[int] = set()
    queue: list[tuple[float, int, int, int]] = []
    best, found, explored = start.score, 0.0, 0.0

    def expand(scan: Scan) -> None:
        nonlocal best, found, explored
        own = codes[terms, scan.states]
        key = codes - own[:, None] + own.sum()
        scores = (scan.score + scan.gains).ravel()
        top = max(best, float(scores.max()))
        best, found, explored = top, found * np.exp(best - top), explored * np.exp(best - top)
        explored += np.exp(scan.score - best)
        expanded.add(int(own.sum()))
        notable = np.flatnonzero(scores > best - _NEGLIGIBLE)
        for move, name, score in zip(
            notable.tolist(), key.flat[notable].tolist(), scores[notable].tolist(), strict=True
        ):
            if name not in seen:
                seen.add(name)
                found += math.exp(score - best)
                heapq.heappush(queue, (-score, len(scans), move, name))
        scans.append(scan)
        keys.append(key)

    expand(start)
    leaving = np.flatnonzero((start.states > 0) & np.isfinite(start.gains[:, 0])).tolist()
    for scan in evidence.scans([moved(start.states, term, 0) for term in leaving]):
        expand(scan)
    most = policy.guiding_expansions if guiding else policy.expansions
    limit = len(scans) + min(max(policy.expansion_budget / max(len(start.active), 1) ** 2, 20), most)
    while queue and len(scans) < limit and explored < policy.explored_share * found:
        ahead = (heapq.heappop(queue)[1:] for _ in range(min(_AT_ONCE, len(queue))))
        following = [moved(scans[k].states, *divmod(move, n_states)) for k, move, name in ahead if name not in expanded]
        for scan in evidence.scans(following):
            expand(scan)

    scores = np.array([scan.score + scan.gains for scan in scans])
    first = np.unique(np.array(keys), return_index=True)[1]
    weights = np.zeros(scores.shape)
    weights.flat[first] = np.exp(scores.flat[first] - best)
    anchor, move = divmod(int(np.argmax(weights)), n_terms * n_states)
    winner = moved(scans[anchor].states, *divmod(move, n_states)) if best > start.score + _LEAST_GAIN else start.states
    total = weights.sum()
    probabilities = np.tensordot(softmax([scan.score for scan in scans]), softmax(scores, axis=2), 1)
    anchors = np.array([scan.states for scan in scans], dtype=np.int8)
    return Neighbourhood(anchors, weights / total, float(np.log(total) + best - start.score), winner, probabilities)
