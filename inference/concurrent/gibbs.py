"""The collapsed Gibbs sampler, the fast exact reference.

The states are drawn with the coefficients and the scores integrated out, and the coefficients with the scores
integrated out. Two moves that leave the likelihood alone then mix the scale and the rotation of B, along which
plain Gibbs steps crawl. docs/derivations.md gives the conditionals.
"""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...data.arrays import Array
from ...models.concurrent.prior import Prior
from ...models.concurrent.summaries import Summaries
from ...models.spike_slab import InverseGamma
from ..evidence import Evidence
from ..indicators import conditional_probabilities, swap, sweep
from ..linalg import draw_normal, inverse_root, one_thread
from ..progress import Tally
from . import components as fpca
from .integrated import Active, Whitening, integrated_information
from .sampling import Chain, Position, Trace

_LONGEST_PAUSE = 20
_SWAP_CHANCE = 0.2
_EXTRA_STEPS = 2


class Drawn(NamedTuple):
    """A position after the collapsed draws, with Theta_i'(y_i - X*_i b) (I, K) and |y - X* b|^2."""

    position: Position
    whitening: Whitening
    projected: Array
    squares: float


class CollapsedDraws:
    """Draws the states and the coefficients given B and the variances, for this sampler and for NUTS.

    A sweep of the states costs several times the rest of an iteration. Where states hardly ever change, warm-up
    learns to pause between sweeps; the pause is then fixed, so the kept draws form a valid chain.
    """

    def __init__(self, summaries: Summaries, prior: Prior, rng: np.random.Generator) -> None:
        self.summaries, self.slab, self.rng = summaries, prior.coefficients, rng
        self.probabilities = np.zeros(self.slab.log_weight.shape)
        self.pause, self._wait, self._activity = 0, 0, 1.0
        self._active: Active | None = None
        self._variance, self._factor = np.empty(0), (np.empty(0), np.empty(0), np.empty(0))

    def __call__(self, position: Position, adapt: bool = False, hold_states: bool = False) -> Drawn:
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
            _, matrix, vector = active.integrated(summaries, whitening)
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
            self._variance, self._factor = variance, (root, active.h @ root.T, root @ self.summaries.xy)
        root, h, xy = self._factor
        v = (whitening.factors @ h).reshape(whitening.response.size, len(xy))
        scores = draw_normal(-(v @ v.T), 1.0, whitening.response.ravel() - v @ xy, tau, self.rng)
        return (xy - scores @ v + self.rng.standard_normal(len(xy)) / np.sqrt(tau)) @ root


def step(drawn: Drawn, summaries: Summaries, prior: Prior, rng: np.random.Generator) -> Position:
    """Draw the scores, the components and the variances, given the states and the coefficients."""
    position, slab = drawn.position, prior.coefficients
    components, squares = position.components, drawn.squares
    if components.shape[1]:
        components, explained = _draw_components(drawn, summaries, prior, rng)
        squares -= explained

    variance = slab.chosen(slab.variances(position.slab_precision), position.states)
    active = np.flatnonzero(variance)
    sizes = position.coefficients[active] ** 2 / variance[active]
    tau = float(_draw_precision(prior.noise.updated(summaries.n_rows + len(active), squares + sizes.sum()), rng))
    precision = position.slab_precision
    if isinstance(slab.slab, InverseGamma):
        in_slab, group = (slab.chosen(table, position.states)[active] for table in (slab.reach, slab.group))
        count, total = (np.bincount(group, weight, len(precision)) for weight in (in_slab, in_slab * sizes))
        precision = _draw_precision(slab.slab.updated(count, tau * total / precision), rng)
    return position._replace(components=components, tau=tau, slab_precision=precision)


def run_chains(
    summaries: Summaries, prior: Prior, chains: Sequence[Chain], options: dict[str, Any], tally: Tally
) -> list[Trace]:
    traces = []
    with one_thread():
        for number, position, rng in chains:
            collapsed, trace, began = CollapsedDraws(summaries, prior, rng), Trace.empty(prior), time.perf_counter()
            for iteration in range(-options["warmup"], options["draws"]):
                before = position.states
                position = step(collapsed(position, adapt=iteration < 0), summaries, prior, rng)
                for _ in range(0 if collapsed.pause else _EXTRA_STEPS):  # cheap beside a busy sweep, and B needs them
                    position = step(collapsed(position, hold_states=True), summaries, prior, rng)
                if iteration >= 0:
                    trace.add(position, collapsed.probabilities, {"state_changes": (position.states != before).sum()})
                tally.report(number, iteration + options["warmup"] + 1)
            trace.seconds = time.perf_counter() - began
            traces.append(trace)
    return traces


def _draw_precision(law: InverseGamma, rng: np.random.Generator) -> Array:
    return rng.standard_gamma(law.shape, np.shape(law.scale) or None) / law.scale


def _draw_components(drawn: Drawn, summaries: Summaries, prior: Prior, rng: np.random.Generator) -> tuple[Array, float]:
    """B, and by how much B and its scores lower the residual sum of squares."""
    tau, (size, count) = drawn.position.tau, drawn.position.components.shape
    whitened = np.sqrt(tau) * drawn.whitening.factors @ drawn.projected[:, :, None]
    scores = (drawn.whitening.roots.mT @ (whitened + rng.standard_normal(whitened.shape)))[:, :, 0]
    precision = _draw_precision(prior.component_given(drawn.position.components), rng)
    information = fpca.score_information(summaries.gram, scores[:, :, None] * scores[:, None, :])
    cross = (scores.T @ drawn.projected).ravel()
    flat = draw_normal(information, np.outer(precision / tau, 1 / prior.component_profile).ravel(), cross, tau, rng)
    components = _realigned(flat.reshape(count, size).T, scores, prior, rng)
    return components, float(flat @ (2 * cross - information @ flat))


def _realigned(components: Array, scores: Array, prior: Prior, rng: np.random.Generator) -> Array:
    """Metropolis moves B -> B T, c -> T^-1 c, with omega integrated out.

    The first proposes the scores' second moment afresh from its Wishart prior; the second turns two components.
    """

    def log_prior(matrix: Array) -> float:
        law = prior.component_given(matrix)
        return -law.shape * float(np.log(law.scale).sum())

    n, count = scores.shape
    current = log_prior(components)
    if n >= count:
        fresh = rng.standard_normal((n, count))
        old, new = (lapack.dpotrf(values.T @ values, lower=True)[0] for values in (scores, fresh))
        change = old @ lapack.dtrtri(new, lower=True)[0]
        proposed = log_prior(components @ change)
        if np.log(rng.random()) < proposed - current + prior.n_basis * np.log(change.diagonal()).sum():
            components, current = components @ change, proposed
    if count > 1:
        (first, second), angle = rng.permutation(count)[:2], 0.5 * rng.standard_normal()
        turn = np.eye(count)
        turn[first, first] = turn[second, second] = np.cos(angle)
        turn[first, second], turn[second, first] = np.sin(angle), -np.sin(angle)
        if np.log(rng.random()) < log_prior(components @ turn) - current:
            components = components @ turn
    return components
