"""Gibbs moves on the terms' states, with the coefficients integrated out."""

import numpy as np
from scipy.special import softmax

from ...support.arrays import Array
from .evidence import Evidence, Scan, Visits, moved
from .tableau import after, tableau

_LOOK_AHEAD = 6
_FRESH = 0.1


def sweep(evidence: Evidence, scan: Scan, rng: np.random.Generator) -> Scan:
    """Draw each term's state in turn, given the others'.

    One scan holds every term's conditional probabilities, and stays valid until a term moves. So all are drawn at once,
    and only the terms after the first that moved are drawn again.
    """
    noise, first = rng.gumbel(size=scan.gains.shape), 0
    while True:
        drawn = (scan.gains + noise).argmax(axis=1)
        changed = first + np.flatnonzero(drawn[first:] != scan.states[first:])
        if not len(changed):
            return scan
        term = int(changed[0])
        scan, first = evidence.scan(moved(scan.states, term, drawn[term])), term + 1


def busy_sweep(evidence: Evidence, matrix: Array, states: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """A sweep on a tableau of the whole `matrix` A, which is faster where several terms move.

    Returns the states, and each term's distribution (T, S) given the others at its turn.
    """
    prior, states, tau = evidence.prior, states.copy(), evidence.tau
    variance, width = prior.chosen(evidence.variances, states), np.bincount(prior.term)
    table, _ = tableau(matrix, evidence.information.vector, variance, tau)
    scores, levels = np.empty(prior.log_weight.shape), rng.random((len(states), 2))
    odds, term = prior.log_prior_changes(states, None), 0
    while term < len(states):
        size, first = width[term], len(variance) + 1 - len(table)
        count = int(np.cumprod(width[term : term + _LOOK_AHEAD] == size).sum())
        terms, places = slice(term, term + count), np.arange(count * size).reshape(count, size)
        visits = Visits.of(table[places[:, :, None], places[:, None]], table[places, -1], variance[first + places])
        scores[terms] = visits.evidence(evidence.variances[:, first + places], tau) + odds[terms]
        drawn = _opposite(softmax(scores[terms], axis=1), states[terms], levels[terms])
        stay = int(np.cumprod(drawn == states[terms]).sum())
        table, term = table[stay * size :, stay * size :], term + stay
        if stay < count:
            states[term], wanted = drawn[stay], evidence.variances[drawn[stay], first + places[stay]]
            table = after(table, visits.updates(slice(stay, stay + 1), wanted[None])[0])
            odds, term = prior.log_prior_changes(states, None), term + 1
    return states, softmax(scores, axis=1)


def _opposite(distributions: Array, states: Array, levels: Array) -> Array:
    """New states that keep these distributions (T, S), and change more often than fresh draws would.

    A point is drawn within the present state's share of the unit interval, and mirrored about the middle. Now
    and then it is drawn afresh, since mirroring alone may seldom reach some state. `levels` (T, 2) are uniform.
    """
    each, upper = np.arange(len(states)), distributions.cumsum(axis=1)
    mirrored = (levels[:, 1] > _FRESH) & (distributions[each, states] > 1e-9)
    point = np.where(mirrored, 1 - upper[each, states] + levels[:, 0] * distributions[each, states], levels[:, 0])
    return (upper[:, :-1] <= point[:, None]).sum(axis=1)


def swap(evidence: Evidence, states: Array, rng: np.random.Generator) -> Array:
    """Take one term out at random, and draw which of those now out takes its place. It may be the same one."""
    inside = np.flatnonzero((evidence.prior.pool >= 0) & (states > 0))
    if not len(inside):
        return states
    without = evidence.scan(moved(states, int(rng.choice(inside)), 0))
    gains = np.where((without.states == 0)[:, None], without.gains[:, 1:], -np.inf)
    term, state = divmod(int(np.argmax(gains + rng.gumbel(size=gains.shape))), gains.shape[1])
    return moved(without.states, term, state + 1)


def conditional_probabilities(scan: Scan) -> Array:
    """Those (T, S) of each term given the others. Their average over draws is less noisy than the states' frequency."""
    return softmax(scan.gains, axis=1)


def draw_states(probabilities: Array, rng: np.random.Generator) -> Array:
    """Draw the terms' states (..., T) independently, from probabilities (..., T, S)."""
    return (probabilities.cumsum(axis=-1)[..., :-1] < rng.random((*probabilities.shape[:-1], 1))).sum(axis=-1)


def inclusion(probabilities: Array) -> Array:
    """The probability (T,) that each term is not in the spike; exactly 1 for a kept term."""
    inside = probabilities[:, 1:].sum(axis=1)
    return inside / (inside + probabilities[:, 0])
