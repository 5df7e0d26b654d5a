"""Exact draws of the states and the coefficients with the scores integrated out, for Gibbs and NUTS."""

from typing import NamedTuple

import numpy as np

from .....models.concurrent.prior import Prior
from .....models.spike_slab import InverseGamma
from .....support.arrays import Array
from ....linalg import draw_normal, inverse_root
from ....selection.evidence import Evidence
from ....selection.indicators import conditional_probabilities, swap, sweep
from ...residual.integrated import Active, AnySummaries, Whitening, integrated_information
from ...residual.whitened import WhitenedSummaries
from .sampling import Position

_LONGEST_PAUSE = 20
_SWAP_CHANCE = 0.2


class Drawn(NamedTuple):
    """A position after the collapsed draws, with Theta_i'(y_i - X*_i b) (I, K) and |y - X* b|^2."""

    position: Position
    whitening: Whitening
    projected: Array
    squares: float


class CollapsedDraws:
    """Draws the states and the coefficients given B and the variances.

    A sweep of the states costs several times the rest of an iteration. Where states hardly ever change, warm-up
    learns to pause between sweeps; the pause is then fixed, so the kept draws form a valid chain.
    """

    def __init__(self, summaries: AnySummaries, prior: Prior, rng: np.random.Generator) -> None:
        self.summaries, self.slab, self.rng = summaries, prior.coefficients, rng
        self.probabilities = np.zeros(self.slab.log_weight.shape)
        self.pause, self._wait, self._activity = 0, 0, 1.0
        self._active: Active | None = None
        self._variance, self._factor = np.empty(0), (np.empty(0), np.empty(0), np.empty(0))

    def __call__(self, position: Position, adapt: bool = False, hold_states: bool = False) -> Drawn:
        if isinstance(self.summaries, WhitenedSummaries) and position.variances is not self.summaries.values:
            # The sums of a sweep's columns come with those of the model's, from one whitening.
            wanted = np.flatnonzero(self.slab.chosen(self.slab.variances(position.slab_precision), position.states))
            self.summaries = self.summaries.at(position.variances, wanted, everything=not (self._wait or hold_states))
            self._active, self._variance = None, np.empty(0)
        summaries, tau = self.summaries, position.tau
        whitening = Whitening.at(summaries, position.components, tau)
        states = position.states
        if self._wait or hold_states:
            self._wait = max(self._wait - 1, 0)
        else:
            states = self._states(position, whitening, adapt)
            self._wait = self.pause
        variance = self.slab.chosen(self.slab.variances(position.slab_precision), states)
        active = self._active = Active.of(summaries, np.flatnonzero(variance), self._active)
        if not isinstance(self.slab.slab, InverseGamma) and whitening.response.size < len(variance):
            b = self._through_scores(active, whitening, variance, tau)
        else:
            _, matrix, vector = active.integrated(whitening)
            b = draw_normal(matrix, 1 / variance[active.coordinates], vector, tau, self.rng)
        coefficients = np.zeros(len(variance))
        coefficients[active.coordinates] = b
        return Drawn(
            position._replace(states=states, coefficients=coefficients), whitening, *active.residuals(summaries, b)
        )

    def _states(self, position: Position, whitening: Whitening, adapt: bool) -> Array:
        information = integrated_information(self.summaries, whitening, dense=self.slab.spike > 0)
        evidence = Evidence(information, self.slab, position.slab_precision, position.tau)
        scan = sweep(evidence, evidence.scan(position.states), self.rng)
        if self.rng.random() < _SWAP_CHANCE:
            scan = swap(evidence, scan, self.rng)
        self.probabilities = conditional_probabilities(scan)
        if adapt:
            # The expected number of changes in a sweep, averaged over the last few.
            expected = (1 - self.probabilities.max(axis=1)).sum()
            self._activity += (expected - self._activity) / 3
            # Under a point-mass spike, a term's rare visits are all the variation that its coefficients have.
            longest = min(0.01 / max(self._activity, 1e-9), _LONGEST_PAUSE) if self.slab.spike else 0
            self.pause = int(max(longest, self._activity < 0.5))
        return scan.states

    def _through_scores(self, active: Active, whitening: Whitening, variance: Array, tau: float) -> Array:
        """The same draw by Woodbury's identity, for few subjects and a prior that changes only with the states."""
        if not np.array_equal(variance, self._variance):
            root, _ = inverse_root(active.xx, 1 / variance)
            self._variance, self._factor = variance, (root, active.h @ root.T, root @ active.xy)
        root, h, xy = self._factor
        v = (whitening.factors @ h).reshape(whitening.response.size, len(xy))
        scores = draw_normal(-(v @ v.T), 1.0, whitening.response.ravel() - v @ xy, tau, self.rng)
        return (xy - scores @ v + self.rng.standard_normal(len(xy)) / np.sqrt(tau)) @ root
