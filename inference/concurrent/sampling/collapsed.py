"""Exact draws of the states and the coefficients with the scores integrated out, for Gibbs and NUTS."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....models.concurrent import Panels, Prior
from ....models.spike_slab import InverseGamma
from ....support.arrays import Array
from ...linalg import draw_normal, inverse_root
from ...selection import DenseInformation, Evidence, Information, conditional_probabilities
from ...selection.indicators import busy_sweep, swap, sweep
from ...selection.tableau import LARGEST
from ..statistics import Active, IntegratedScores, Statistics
from .position import Position

_LONGEST_PAUSE = 20
_SWAP_CHANCE = 0.2
_MOST_CELLS = 2**23


class Drawn(NamedTuple):
    """A position after the collapsed draws, with Theta_i'(y_i - X*_i b) (I, K) and |y - X* b|^2."""

    position: Position
    integrated: IntegratedScores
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
    """Draws the states and the coefficients given B and the variances."""

    def __init__(self, statistics: Statistics, prior: Prior, rng: np.random.Generator) -> None:
        self.statistics, self.slab, self.rng = statistics, prior.coefficients, rng
        self.probabilities, size = np.zeros(self.slab.log_weight.shape), len(self.slab.term)
        self._small = size <= LARGEST and statistics.response.size * size <= _MOST_CELLS and not self.slab.spike
        self.schedule = Schedule(busy=self._small)

        self._whole: Active | None = None
        self._active: Active | None = None
        self._variance, self._factor = np.empty(0), (np.empty(0), np.empty(0), np.empty(0))

    def __call__(
        self, position: Position, adapt: bool = False, hold_states: bool = False, panels: Panels | None = None
    ) -> Drawn:
        """`panels` bring new pseudo-observations."""
        schedule, table = self.schedule, self.slab.variances(position.slab_precision)
        sweeps = not hold_states and not (schedule.wait and self.probabilities.any())
        # The sums of a sweep's columns come with those of the model's, from one whitening.
        wanted = np.flatnonzero(self.slab.chosen(table, position.states) + (schedule.busy and sweeps))
        statistics, tau = self.statistics.at(position.variances, wanted, sweeps, panels), position.tau
        if statistics is not self.statistics:
            self.statistics, self._active, self._whole, self._variance = statistics, None, None, np.empty(0)
        integrated, states = IntegratedScores.at(statistics, position.components, tau), position.states
        information = None
        if sweeps:
            information = self._information(integrated)
            states = self._states(Evidence(information, self.slab, position.slab_precision, tau), states)
            if adapt:
                self._adapt()
        if not hold_states:
            schedule.wait = schedule.pause if sweeps else schedule.wait - 1
        variance = self.slab.chosen(table, states)
        index = np.flatnonzero(variance)
        active = self._active = Active.of(statistics, index, self._active, self._whole)
        coefficients = np.zeros(len(variance))
        if not isinstance(self.slab.slab, InverseGamma) and integrated.response.size < len(variance):
            coefficients[index] = self._through_scores(active, integrated, variance, tau)
        else:
            if isinstance(information, DenseInformation):
                matrix, vector = information.matrix[index][:, index], information.vector[index]
            else:
                _, matrix, vector = active.integrated(integrated)
            coefficients[index] = draw_normal(matrix, 1 / variance[index], vector, tau, self.rng)
        residuals = active.residuals(statistics, coefficients[index])
        return Drawn(position._replace(states=states, coefficients=coefficients), integrated, *residuals)

    def _information(self, integrated: IntegratedScores) -> Information:
        if not self.schedule.busy:
            return self.statistics.information(integrated.factors, dense=self.slab.spike > 0)
        self._whole = self._whole or Active.of(self.statistics, np.arange(len(self.slab.term)))
        return DenseInformation(*self._whole.integrated(integrated)[1:])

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
        spared = schedule.busy and self.statistics.panels is None
        schedule.pause = int(max(longest, schedule.activity < 0.5 or spared))

    def _through_scores(self, active: Active, integrated: IntegratedScores, variance: Array, tau: float) -> Array:
        """The same draw by Woodbury's identity, for few subjects and a prior that changes only with the states."""
        if not np.array_equal(variance, self._variance):
            root, _ = inverse_root(active.xx, 1 / variance)
            self._variance, self._factor = variance, (root, active.h @ root.T, root @ active.xy)
        root, h, xy = self._factor
        v = (integrated.factors @ h).reshape(integrated.response.size, len(xy))
        scores = draw_normal(-(v @ v.T), 1.0, integrated.response.ravel() - v @ xy, tau, self.rng)
        return (xy - scores @ v + self.rng.standard_normal(len(xy)) / np.sqrt(tau)) @ root
