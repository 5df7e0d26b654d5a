"""How the components, the noise and the residual's parts would follow a doubtful term in or out.

They are fitted to the best model, and held there they count against every other. So the ELBO is raised again with
each doubtful term switched. What it gains is added to the score of every model that has that switch.
"""

import numpy as np
from scipy.special import expit

from ....support.arrays import Array
from ....support.policy import Policy
from ...selection import Evidence, RefitGains, Scan, moved
from .component_uncertainty import coupling_volume
from .elbo import Point, model_evidence, step
from .pseudo_steps import step_pseudo
from .variance_steps import log_volume, step_variances


def doubtful_moves(point: Point, best: Scan, probabilities: Array, policy: Policy) -> Array:
    """The terms and states (n, 2) whose probability a refit could change materially, the most promising first.

    A refit gains a share of what the move explains. Under the paper's residual, many subjects make that share small.
    """
    statistics, terms, fit = point.statistics, np.arange(len(best.states)), np.abs(best.fits)
    parts, n = statistics.panels is not None, statistics.n_subjects
    share = policy.parts_refit_share if parts else policy.refit_share + policy.refit_share_subjects / n
    gain = fit * np.minimum(2 * fit / n + share, policy.largest_refit_share)
    odds = np.log((probabilities + 1e-300) / (probabilities[terms, best.states, None] + 1e-300))
    # A term that only ever leaves for a stand-in needs no refit.
    odds = np.minimum(odds, best.gains + policy.stand_in_odds)
    change = expit(odds + gain) - expit(odds)
    # The shape of a sure term does not bear on inclusion.
    change[(best.states > 0) & (change[:, 0] < policy.doubtful_change)] = 0.0
    rows = statistics.n_rows if parts else statistics.response.size // policy.sums_per_row
    count = policy.refit_budget // (rows * (statistics.size + policy.refit_columns))
    moves = np.argsort(-change, axis=None, kind="stable")[: min(count, policy.most_refits)]
    if count < policy.fewest_refits or change.max() < 2 * policy.doubtful_change:
        moves = moves[:0]
    return np.column_stack(np.unravel_index(moves[change.flat[moves] > policy.doubtful_change], change.shape))


def refit_gains(point: Point, policy: Policy, evidence: Evidence, best: Scan, moves: Array) -> RefitGains:
    """The gains from refitting after each move, from a `refitted` point with its evidence and its scan."""
    volume, single = len(moves) and _volume(point, policy), np.zeros(best.gains.shape)
    gains: dict[tuple[int, int], float] = {}
    pairs: dict[int, Array] = {}
    for term, state in moves.tolist():
        states = moved(best.states, term, state)
        held = point.with_state(states=states)
        fitted = refitted(held, policy)
        if fitted.elbo < point.elbo - policy.hopeless_gap:
            continue
        gains[term, state] = gain = fitted.elbo - held.elbo + _volume(fitted, policy) - volume
        if term not in pairs and (state > 0) != (best.states[term] > 0):
            with np.errstate(invalid="ignore"):  # states that are ruled out
                own = np.nan_to_num(model_evidence(fitted).scan(states).gains - evidence.scan(states).gains)
            if state:  # the term's other shapes gain at least what these values give them
                single[term, 1:] = np.maximum(gain + own[term, 1:], 0.0)
            pairs[term] = own * (np.arange(len(own)) != term)[:, None]
    for move, gain in gains.items():
        single[move] = gain
    terms, changes = np.array(list(pairs), dtype=int), np.reshape(list(pairs.values()), (-1, *single.shape))
    # Each of two switched terms sees the other's effect on it, so each counts half.
    switches = (np.arange(best.gains.shape[1]) > 0) != (best.states[terms, None] > 0)
    changes[:, terms] *= np.where(switches, 0.5, 1.0)
    # Gains through the subjects' own noise variances are far from quadratic, and two such would be overstated.
    reinforcing = not point.statistics.parts.scales
    # Many terms can each claim the same variance, which can be given up only once.
    most = np.sort(single.max(axis=1))[-policy.summed_gains :].sum()
    return RefitGains(single, terms, changes, reinforcing, float(most))


def _volume(point: Point, policy: Policy) -> float:
    return log_volume(point, policy) + coupling_volume(point, policy)


def refitted(point: Point, policy: Policy, patience: int = 1) -> Point:
    """Ascend until `patience` steps have gained little. The slab's variances stay, as they are averaged over later."""
    for _ in range(policy.refit_steps * patience):
        before, point = point, step(point, hold_slab=True)
        if point.statistics.panels is None:  # a second step then costs less than the test of whether to stop
            point = step(point, hold_slab=True)
        else:
            point = step_pseudo(step_variances(point, policy, policy.refit_gain).point, policy.refit_gain)
        if not (patience := patience - (point.elbo - before.elbo < policy.refit_gain)):
            break
    return point
