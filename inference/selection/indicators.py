"""Gibbs moves on the terms' states, with the coefficients integrated out."""

import numpy as np
from scipy.special import softmax

from ...support.arrays import Array
from .evidence import Evidence, Scan, moved


def sweep(evidence: Evidence, scan: Scan, rng: np.random.Generator) -> Scan:
    """Draw each term's state in turn, given the others'.

    One scan holds every term's conditional law, and stays valid until a term moves. So all are drawn at once, and
    only the terms after the first that moved are drawn again.
    """
    noise, first = rng.gumbel(size=scan.gains.shape), 0
    while True:
        drawn = (scan.gains + noise).argmax(axis=1)
        changed = first + np.flatnonzero(drawn[first:] != scan.states[first:])
        if not len(changed):
            return scan
        term = int(changed[0])
        scan, first = evidence.scan(moved(scan.states, term, drawn[term])), term + 1


def swap(evidence: Evidence, scan: Scan, rng: np.random.Generator) -> Scan:
    """Take one term out at random, and draw which of those now out takes its place. It may be the same one."""
    free = evidence.prior.pool >= 0
    inside = np.flatnonzero(free & (scan.states > 0))
    if not len(inside):
        return scan
    without = evidence.scan(moved(scan.states, int(rng.choice(inside)), 0))
    gains = np.where((without.states == 0)[:, None], without.gains[:, 1:], -np.inf)
    term, state = divmod(int(np.argmax(gains + rng.gumbel(size=gains.shape))), gains.shape[1])
    states = moved(without.states, term, state + 1)
    return scan if np.array_equal(states, scan.states) else evidence.scan(states)


def conditional_probabilities(scan: Scan) -> Array:
    """Each term's law (T, S) given the others. Its average over draws is less noisy than the states' frequency."""
    return softmax(scan.gains, axis=1)


def draw_states(probabilities: Array, rng: np.random.Generator) -> Array:
    """Draw the terms' states (..., T) independently, from probabilities (..., T, S)."""
    return (probabilities.cumsum(axis=-1)[..., :-1] < rng.random((*probabilities.shape[:-1], 1))).sum(axis=-1)


def inclusion(probabilities: Array) -> Array:
    """The probability (T,) that each term is not in the spike; exactly 1 for a kept term."""
    inside = probabilities[:, 1:].sum(axis=1)
    return inside / (inside + probabilities[:, 0])
