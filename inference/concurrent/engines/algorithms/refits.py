"""How the components, the noise and the residual's parts would follow a doubtful term in or out.

They are fitted to the best model, and held there they count against every other. So the bound is raised again with
each doubtful term switched. What it gains is added to the score of every model that has that switch.
"""

import numpy as np
from scipy.special import expit

from .....models.concurrent.prior import Prior
from .....support.arrays import Array
from ....selection.averaging import Tilt
from ....selection.evidence import Evidence, Scan, moved
from ...residual.whitened import WhitenedSummaries
from .laplace import coupling_volume
from .part_steps import log_volume, step_parts
from .site_steps import has_sites, step_sites
from .structured import Point, evaluate, model_evidence, step

_MATERIAL, _HOPELESS = 0.01, 9.0
# No model gains more than this many of the largest gains together.
_SUMMED = 3
_MOST_STEPS, _LEAST_GAIN = 5, 0.05
# Refits may read this many cells of the data in all. Where that allows only a few, none is made.
_BUDGET, _FEWEST, _MOST = 25_000_000, 5, 30


def doubtful_moves(point: Point, best: Scan, probabilities: Array) -> Array:
    """The terms and states (n, 2) whose probability a refit could change materially, the most promising first.

    A refit gains a share of what the move explains. Under the paper's residual, many subjects make that share small.
    """
    summaries, terms, fit = point.summaries, np.arange(len(best.states)), np.abs(best.fits)
    parts, n = isinstance(summaries, WhitenedSummaries), summaries.n_subjects
    gain = fit * np.minimum(2 * fit / n + (0.3 if parts else 0.05 + 3 / n), 0.5)
    odds = np.log((probabilities + 1e-300) / (probabilities[terms, best.states, None] + 1e-300))
    odds = np.minimum(odds, best.gains + 3)  # a term that only ever leaves for a stand-in needs no refit
    change = expit(odds + gain) - expit(odds)
    change[(best.states > 0) & (change[:, 0] < _MATERIAL)] = 0.0  # the shape of a sure term does not bear on inclusion
    count = _BUDGET // ((summaries.size + 200) * (summaries.n_rows if parts else summaries.response.size // 3))
    moves = np.argsort(-change, axis=None, kind="stable")[: min(count, _MOST)]
    if count < _FEWEST or change.max() < 2 * _MATERIAL:
        moves = moves[:0]
    return np.column_stack(np.unravel_index(moves[change.flat[moves] > _MATERIAL], change.shape))


def refit_tilt(point: Point, prior: Prior, evidence: Evidence, best: Scan, moves: Array) -> Tilt:
    """The gains from refitting after each move, from a `refitted` point with its evidence and its scan."""
    volume, single = len(moves) and _volume(point, prior), np.zeros(best.gains.shape)
    gains: dict[tuple[int, int], float] = {}
    pairs: dict[int, Array] = {}
    for term, state in moves.tolist():
        states = moved(best.states, term, state)
        held = evaluate(point.state._replace(states=states), point.summaries, prior)
        fitted = refitted(held, prior)
        if fitted.bound < point.bound - _HOPELESS:
            continue
        gains[term, state] = gain = fitted.bound - held.bound + _volume(fitted, prior) - volume
        if term not in pairs and (state > 0) != (best.states[term] > 0):
            with np.errstate(invalid="ignore"):  # states that are ruled out
                own = np.nan_to_num(model_evidence(fitted, prior).scan(states).gains - evidence.scan(states).gains)
            if state:  # the term's other shapes gain at least what these values give them
                single[term, 1:] = np.maximum(gain + own[term, 1:], 0.0)
            pairs[term] = own * (np.arange(len(own)) != term)[:, None]
    for move, gain in gains.items():
        single[move] = gain
    terms, changes = np.array(list(pairs), dtype=int), np.reshape(list(pairs.values()), (-1, *single.shape))
    # Each of two switched terms sees the other's effect on it, so each counts half.
    switches = (np.arange(prior.coefficients.n_states) > 0) != (best.states[terms, None] > 0)
    changes[:, terms] *= np.where(switches, 0.5, 1.0)
    # Gains through the subjects' own noise variances are far from quadratic, and two such would be overstated.
    spread = isinstance(point.summaries, WhitenedSummaries) and point.summaries.parts.spread_dof > 0
    # Many terms can each claim the same variance, which can be given up only once.
    most = np.sort(single.max(axis=1))[-_SUMMED:].sum()
    return Tilt(single, terms, changes, reinforcing=not spread, most=float(most))


def _volume(point: Point, prior: Prior) -> float:
    return log_volume(point) + coupling_volume(point, prior)


def refitted(point: Point, prior: Prior, patience: int = 1) -> Point:
    """Ascend until `patience` steps have gained little. The slab's variances stay, as they are averaged over later."""
    for _ in range(_MOST_STEPS * patience):
        before, point = point, step(point, prior, hold_slab=True)
        if isinstance(point.summaries, WhitenedSummaries):
            point = step_parts(point, prior, _LEAST_GAIN).point
            point = step_sites(point, prior, _LEAST_GAIN).point if has_sites(point) else point
        else:
            point = step(point, prior, hold_slab=True)
        if not (patience := patience - (point.bound - before.bound < _LEAST_GAIN)):
            break
    return point
