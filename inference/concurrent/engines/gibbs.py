"""The collapsed Gibbs sampler, the fast exact reference.

The states are drawn with the coefficients and the scores integrated out, and the coefficients with the scores
integrated out. Two moves that leave the likelihood alone then mix the scale and the rotation of B, along which
plain Gibbs steps crawl. docs/derivations.md gives the conditionals.
"""

import time
from collections.abc import Sequence
from functools import partial
from typing import get_args

import numpy as np
from scipy.linalg import lapack

from ....models.concurrent.prior import Prior
from ....models.spike_slab import InverseGamma
from ....support.arrays import Array
from ....support.choices import ResidualPart
from ....support.progress import Tally
from ...linalg import draw_normal, one_thread
from ..residual.components import score_information
from ..residual.integrated import AnySummaries
from ..residual.whitened import WhitenedSummaries
from .algorithms.collapsed import CollapsedDraws, Drawn
from .algorithms.part_draws import PartDraws
from .algorithms.sampling import Chain, Position, Trace, sample, sampler_options
from .record import Engine, Options

_EXTRA_STEPS = 2


def step(drawn: Drawn, summaries: AnySummaries, prior: Prior, rng: np.random.Generator) -> Position:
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
    summaries: AnySummaries, prior: Prior, chains: Sequence[Chain], options: Options, tally: Tally
) -> list[Trace]:
    """Run one process's share of the chains, one after another."""
    traces = []
    with one_thread():
        for number, position, rng, cov in chains:
            collapsed, trace, began = CollapsedDraws(summaries, prior, rng), Trace.empty(prior), time.perf_counter()
            parts = (
                PartDraws(summaries, prior, cov, rng)
                if isinstance(summaries, WhitenedSummaries) and cov is not None
                else None
            )
            for iteration in range(-options["warmup"], options["draws"]):
                before = position.states
                position = step(collapsed(position, adapt=iteration < 0), collapsed.summaries, prior, rng)
                for _ in range(0 if collapsed.pause else _EXTRA_STEPS):  # cheap beside a busy sweep, and B needs them
                    position = step(collapsed(position, hold_states=True), collapsed.summaries, prior, rng)
                if parts is not None:
                    position = parts(position, adapt=iteration < 0)
                if iteration >= 0:
                    trace.add(position, collapsed.probabilities, {"state_changes": (position.states != before).sum()})
                tally.report(number, iteration + options["warmup"] + 1)
            trace.seconds = time.perf_counter() - began
            traces.append(trace)
    return traces


def _draw_precision(law: InverseGamma, rng: np.random.Generator) -> Array:
    return rng.standard_gamma(law.shape, np.shape(law.scale) or None) / law.scale


def _draw_components(
    drawn: Drawn, summaries: AnySummaries, prior: Prior, rng: np.random.Generator
) -> tuple[Array, float]:
    """B, and by how much B and its scores lower the residual sum of squares."""
    tau, (size, count) = drawn.position.tau, drawn.position.components.shape
    whitened = np.sqrt(tau) * drawn.whitening.factors @ drawn.projected[:, :, None]
    scores = (drawn.whitening.roots.mT @ (whitened + rng.standard_normal(whitened.shape)))[:, :, 0]
    precision = _draw_precision(prior.component_given(drawn.position.components), rng)
    information = score_information(summaries.gram, scores[:, :, None] * scores[:, None, :])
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


ENGINE = Engine(
    "gibbs",
    partial(sample, run_chains),
    "collapsed Gibbs sampling",
    options=sampler_options(warmup=200),
    residuals=get_args(ResidualPart),
)
