"""Exact moves of the states and the coefficients under any family, for NUTS.

The posterior is that of the pseudo-observations, times the exponential of the rows' `excess`. So they propose, and
the excess alone decides. The effects keep their standardised errors, and thereby follow the coefficients.
"""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import log_expit, logsumexp

from ....models.concurrent import Covariance, Whitener
from ....models.spike_slab import SpikeSlab
from ....support.arrays import Array
from ...selection import DenseInformation, Evidence, Scan, moved
from ...selection.indicators import swap
from ..likelihood.pseudo import excess
from ..statistics import Statistics
from .position import Position

_MOVES, _SLICES = 8, 3


class MetropolisDraws:
    """The pseudo-observations stay fixed. `probabilities` counts the latest call's states."""

    def __init__(self, statistics: Statistics, slab: SpikeSlab, rng: np.random.Generator) -> None:
        assert statistics.panels is not None
        panel = self.panel = statistics.panels.joined()
        self.likelihood, self.parts, self.slab, self.rng = statistics.likelihood, statistics.parts, slab, rng
        self._columns = np.column_stack([panel.expanded(np.arange(len(slab.term))), panel.target])
        self._place = np.argsort(np.argsort(panel.rows.position))
        self.probabilities = np.zeros(slab.log_weight.shape)

    def __call__(self, position: Position, eta: Array) -> Position:
        """New states and coefficients. `eta` is the linear predictor at the old ones, in the table's order."""
        states, b, components, _, slab_precision, values = position
        rng, whitener = self.rng, Whitener(Covariance(self.parts, values, components), self.panel)
        whitened = whitener.whiten(self._columns)
        x, z = whitened[:, :-1], whitened[:, -1]
        evidence = Evidence(DenseInformation(x.T @ x, z @ x), self.slab, slab_precision, 1.0)
        scan, errors = evidence.scan(states), rng.standard_normal(len(b))
        if len(scan.active):
            gap = b[scan.active] - scan.solution.mean
            errors[scan.active] = solve_triangular(scan.solution.root, gap, lower=True, trans="T")

        def log_ratio(scan: Scan, errors: Array) -> float:
            change = whitener.noise(x @ (_coefficients(scan, errors) - b)[:, None])
            return float(excess(self.likelihood, self.panel, values.shared, eta[self._place, None] + change).sum())

        current, self.probabilities = log_ratio(scan, errors), np.zeros(self.probabilities.shape)
        for move in range(_MOVES):
            proposed, odds = self._proposal(evidence, scan, swapping=not move)
            if proposed is not scan and np.log(rng.random()) < odds + (ratio := log_ratio(proposed, errors)) - current:
                scan, current = proposed, ratio
            self.probabilities[np.arange(len(states)), scan.states] += 1 / _MOVES
        for _ in range(_SLICES):  # elliptical slice sampling (Murray, Adams and MacKay 2010)
            level, other, high = current - rng.exponential(), rng.standard_normal(len(b)), rng.uniform(0, 2 * np.pi)
            low, angle = high - 2 * np.pi, high
            while not (current := log_ratio(scan, trial := errors * np.cos(angle) + other * np.sin(angle))) >= level:
                low, high = (angle, high) if angle < 0 else (low, angle)
                angle = rng.uniform(low, high)
            errors = trial
        return position._replace(states=scan.states, coefficients=_coefficients(scan, errors))

    def _proposal(self, evidence: Evidence, scan: Scan, swapping: bool) -> tuple[Scan, float]:
        """A model nearby, and the log odds of accepting it under the pseudo-observations (Zanella 2020)."""
        if swapping:  # a move that has already passed their test
            states = swap(evidence, scan.states, self.rng)
            return (scan if np.array_equal(states, scan.states) else evidence.scan(states)), 0.0
        weights = _log_weights(scan)
        if np.isinf(weights).all():
            return scan, 0.0
        term, state = divmod(int(np.argmax(weights + self.rng.gumbel(size=weights.shape))), weights.shape[1])
        proposed = evidence.scan(moved(scan.states, term, state))
        return proposed, float(logsumexp(weights) - logsumexp(_log_weights(proposed)))


def _log_weights(scan: Scan) -> Array:
    return np.where(np.arange(scan.gains.shape[1]) == scan.states[:, None], -np.inf, log_expit(scan.gains))


def _coefficients(scan: Scan, errors: Array) -> Array:
    b = np.zeros(len(errors))
    b[scan.active] = scan.solution.mean + errors[scan.active] @ scan.solution.root
    return b
