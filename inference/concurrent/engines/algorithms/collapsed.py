"""Exact draws of the states and the coefficients with the scores integrated out, for Gibbs and NUTS."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .....models.concurrent.panel import Panels
from .....models.concurrent.prior import Prior
from .....models.spike_slab import InverseGamma
from .....support.arrays import Array
from ....linalg import draw_normal, inverse_root
from ....selection.evidence import DenseInformation, Evidence, Information
from ....selection.indicators import busy_sweep, conditional_probabilities, swap, sweep
from ....selection.tableau import LARGEST
from ...residual.integrated import Active, AnySummaries, Whitening, integrated_information
from ...residual.whitened import WhitenedSummaries
from .sampling import Position

_LONGEST_PAUSE = 20
_SWAP_CHANCE = 0.2
_MOST_CELLS = 2**23


class Drawn(NamedTuple):
    """A position after the collapsed draws, with Theta_i'(y_i - X*_i b) (I, K) and |y - X* b|^2."""

    position: Position
    whitening: Whitening
    projected: Array
    squares: float


@dataclass
class Schedule:
    """How the states are swept. Warm-up learns it, and it is then fixed, so that the kept draws form a valid chain.

    Attributes:
        busy: Whether to work on the matrix of all the coefficients, which pays where several states change at a time.
        pause: The iterations between two sweeps. A sweep costs several times the rest of an iteration.
        wait: Those until the next.
        activity: The expected number of changes in a sweep, averaged over the last few.
    """

    busy: bool
    pause: int = 0
    wait: int = 0
    activity: float = 1.0


class CollapsedDraws:
    """Draws the states and the coefficients given B and the variances, and any sites that are put in `panels`."""

    def __init__(self, summaries: AnySummaries, prior: Prior, rng: np.random.Generator) -> None:
        self.summaries, self.slab, self.rng = summaries, prior.coefficients, rng
        self.probabilities, size = np.zeros(self.slab.log_weight.shape), len(self.slab.term)
        self._small = size <= LARGEST and summaries.response.size * size <= _MOST_CELLS and not self.slab.spike
        self.schedule = Schedule(busy=self._small)
        self.panels: Panels | None = None
        self._whole: Active | None = None
        self._active: Active | None = None
        self._variance, self._factor = np.empty(0), (np.empty(0), np.empty(0), np.empty(0))

    def __call__(self, position: Position, adapt: bool = False, hold_states: bool = False) -> Drawn:
        schedule, table = self.schedule, self.slab.variances(position.slab_precision)
        sweeps = not hold_states and not (schedule.wait and self.probabilities.any())
        if isinstance(self.summaries, WhitenedSummaries) and position.variances is not self.summaries.values:
            # The sums of a sweep's columns come with those of the model's, from one whitening.
            wanted = np.flatnonzero(self.slab.chosen(table, position.states) + (schedule.busy and sweeps))
            self.summaries = self.summaries.at(position.variances, wanted, sweeps, self.panels)
            self._active, self._whole, self._variance = None, None, np.empty(0)
        summaries, tau = self.summaries, position.tau
        whitening, states, information = Whitening.at(summaries, position.components, tau), position.states, None
        if sweeps:
            information = self._information(whitening)
            states = self._states(Evidence(information, self.slab, position.slab_precision, tau), states)
            if adapt:
                self._adapt()
        if not hold_states:
            schedule.wait = schedule.pause if sweeps else schedule.wait - 1
        variance = self.slab.chosen(table, states)
        index = np.flatnonzero(variance)
        active = self._active = Active.of(summaries, index, self._active, self._whole)
        coefficients = np.zeros(len(variance))
        if not isinstance(self.slab.slab, InverseGamma) and whitening.response.size < len(variance):
            coefficients[index] = self._through_scores(active, whitening, variance, tau)
        else:
            if isinstance(information, DenseInformation):
                matrix, vector = information.matrix[index][:, index], information.vector[index]
            else:
                _, matrix, vector = active.integrated(whitening)
            coefficients[index] = draw_normal(matrix, 1 / variance[index], vector, tau, self.rng)
        residuals = active.residuals(summaries, coefficients[index])
        return Drawn(position._replace(states=states, coefficients=coefficients), whitening, *residuals)

    def _information(self, whitening: Whitening) -> Information:
        if not self.schedule.busy:
            return integrated_information(self.summaries, whitening, dense=self.slab.spike > 0)
        self._whole = self._whole or Active.of(self.summaries, np.arange(len(self.slab.term)), None)
        return DenseInformation(*self._whole.integrated(whitening)[1:])

    def _states(self, evidence: Evidence, states: Array) -> Array:
        if self.rng.random() < _SWAP_CHANCE:
            states = swap(evidence, states, self.rng)
        if self.schedule.busy and isinstance(evidence.information, DenseInformation):
            states, self.probabilities = busy_sweep(evidence, evidence.information.matrix, states, self.rng)
            return states
        scan = sweep(evidence, evidence.scan(states), self.rng)
        self.probabilities = conditional_probabilities(scan)
        return scan.states

    def _adapt(self) -> None:
        schedule = self.schedule
        schedule.activity += ((1 - self.probabilities.max(axis=1)).sum() - schedule.activity) / 5
        # Under a point-mass spike, a term's rare visits are all the variation that its coefficients have.
        longest = min(0.01 / max(schedule.activity, 1e-9), _LONGEST_PAUSE) if self.slab.spike else 0
        schedule.busy = self._small and schedule.activity > 0.5
        # A busy sweep mixes so well that every second iteration can do without, unless the parts cost more than it.
        spared = schedule.busy and not isinstance(self.summaries, WhitenedSummaries)
        schedule.pause = int(max(longest, schedule.activity < 0.5 or spared))

    def _through_scores(self, active: Active, whitening: Whitening, variance: Array, tau: float) -> Array:
        """The same draw by Woodbury's identity, for few subjects and a prior that changes only with the states."""
        if not np.array_equal(variance, self._variance):
            root, _ = inverse_root(active.xx, 1 / variance)
            self._variance, self._factor = variance, (root, active.h @ root.T, root @ active.xy)
        root, h, xy = self._factor
        v = (whitening.factors @ h).reshape(whitening.response.size, len(xy))
        scores = draw_normal(-(v @ v.T), 1.0, whitening.response.ravel() - v @ xy, tau, self.rng)
        return (xy - scores @ v + self.rng.standard_normal(len(xy)) / np.sqrt(tau)) @ root
