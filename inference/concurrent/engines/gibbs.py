"""The collapsed Gibbs sampler, the fast exact reference.

The states are drawn with the coefficients and the scores integrated out, and the coefficients with the scores
integrated out. Two moves that leave the likelihood alone then mix the scale and the rotation of B, along which
plain Gibbs steps crawl. Under another family, latent variables first make the rows normal.
docs/derivations.md gives the conditionals.
"""

import time
from collections.abc import Sequence
from functools import partial
from typing import Any, get_args

import numpy as np
from scipy.linalg import lapack

from ....models.concurrent.parts import Variances
from ....models.concurrent.prior import Prior
from ....models.families.catalogue import FAMILIES
from ....models.spike_slab import InverseGamma, SpikeSlab
from ....support.arrays import Array
from ....support.choices import FamilyName, ResidualPart
from ....support.progress import Tally
from ...linalg import inverse_root, one_thread
from ..link.augmented import Augmentation
from ..residual.components import score_information
from ..residual.integrated import AnySummaries
from ..residual.whitened import WhitenedSummaries
from .algorithms.collapsed import CollapsedDraws, Drawn
from .algorithms.part_draws import PartDraws
from .algorithms.sampling import Chain, Position, Trace, sample, sampler_options
from .record import Engine, Options

_EXTRA_STEPS = 2
# B is drawn on the far side of its conditional mean (Adler 1981), which nearly doubles its slowest moves.
_REFLECTED = 0.85


def step(drawn: Drawn, summaries: AnySummaries, prior: Prior, rng: np.random.Generator) -> Position:
    """Draw the scores, the components and the variances, given the states and the coefficients."""
    position, slab = drawn.position, prior.coefficients
    components, squares = position.components, drawn.squares
    if components.shape[1]:
        components, explained = _draw_components(drawn, summaries, prior, rng)
        squares -= explained

    variance = slab.chosen(slab.variances(position.slab_precision), position.states)
    active = np.flatnonzero(variance)
    squares += (position.coefficients[active] ** 2 / variance[active]).sum()
    tau = 1 / float(prior.noise.updated(summaries.n_rows + len(active), squares).draw(rng, ()))
    return _draw_slab(position._replace(components=components, tau=tau), slab, rng)


def _draw_slab(position: Position, slab: SpikeSlab, rng: np.random.Generator) -> Position:
    """Draw the slab's variances, given the states and the coefficients."""
    if not isinstance(slab.slab, InverseGamma):
        return position
    in_slab, group, profile = (slab.chosen(table, position.states) for table in (slab.reach, slab.group, slab.profile))
    sizes = position.tau * position.coefficients**2 / profile
    count, total = (np.bincount(group, own, len(position.slab_precision)) for own in (in_slab, in_slab * sizes))
    return position._replace(slab_precision=1 / slab.slab.updated(count, total).draw(rng, total.shape))


def run_chains(
    summaries: AnySummaries, prior: Prior, chains: Sequence[Chain], options: Options, tally: Tally
) -> list[Trace]:
    """Run one process's share of the chains, one after another."""
    with one_thread():
        return [_run_chain(summaries, prior, options, tally, chain) for chain in chains]


class Sampler:
    """One chain's moves. `cov` is a guess at `Estimate.variances_cov`, and `tau` one at 1 / sigma^2."""

    def __init__(
        self, summaries: AnySummaries, prior: Prior, cov: Array | None, tau: float, rng: np.random.Generator
    ) -> None:
        self.prior, self.rng, self.collapsed = prior, rng, CollapsedDraws(summaries, prior, rng)
        self.parts: PartDraws | None = None
        self.augmentation: Augmentation | None = None
        if isinstance(summaries, WhitenedSummaries) and cov is not None:
            self.parts = PartDraws(summaries, prior, np.append(summaries.values.shared, -np.log(tau)), cov, rng)
            if not summaries.parts.gaussian:
                self.augmentation = Augmentation(summaries.panels, summaries.parts, np.sqrt(cov.diagonal()), rng)

    def __call__(self, position: Position, adapt: bool = False) -> Position:
        collapsed, prior, rng = self.collapsed, self.prior, self.rng
        if self.augmentation and self.parts:
            collapsed.panels = self.parts.panels = self.augmentation.panels
            position = position._replace(variances=Variances(*position.variances))  # so that the rows are summed again
        position = step(collapsed(position, adapt), collapsed.summaries, prior, rng)
        # Further steps are cheap beside a sweep, and B needs them. Within warm-up, one an iteration is enough.
        for _ in range(0 if adapt or (collapsed.schedule.pause and prior.coefficients.spike) else _EXTRA_STEPS):
            position = step(collapsed(position, hold_states=True), collapsed.summaries, prior, rng)
        if self.parts:
            position = self.parts(position, adapt)
        if self.augmentation:
            values = self.augmentation(position.coefficients, position.components, position.variances)
            position = position._replace(variances=values)
        return position

    def learnt(self) -> tuple[Any, ...]:
        """What `resume` needs beside the position."""
        return (
            self.collapsed.schedule,
            self.parts and self.parts.stride,
            self.augmentation and self.augmentation.panels.sites,
        )

    def resume(self, learnt: tuple[Any, ...]) -> None:
        """Go on as the sampler that had learnt this."""
        self.collapsed.schedule, stride, sites = learnt
        if self.parts:
            self.parts.stride = stride
        if self.augmentation:
            self.augmentation.panels = self.augmentation.panels.working(sites)


def _run_chain(summaries: AnySummaries, prior: Prior, options: Options, tally: Tally, chain: Chain) -> Trace:
    position, trace, began = chain.start, Trace.empty(prior), time.perf_counter()
    sampler = Sampler(summaries, prior, chain.variances_cov, position.tau, chain.rng)
    if chain.learnt is not None:
        sampler.resume(chain.learnt)
    for iteration in chain.iterations(options, tally):
        before, position = position.states, sampler(position, iteration < 0)
        if iteration >= 0:
            trace.add(position, sampler.collapsed.probabilities, {"state_changes": (position.states != before).sum()})
    trace.seconds, trace.onward = time.perf_counter() - began, chain.at(position, options, sampler.learnt())
    return trace


def _draw_components(
    drawn: Drawn, summaries: AnySummaries, prior: Prior, rng: np.random.Generator
) -> tuple[Array, float]:
    """B, and by how much B and its scores lower the residual sum of squares."""
    tau, (size, count) = drawn.position.tau, drawn.position.components.shape
    whitened = np.sqrt(tau) * drawn.whitening.factors @ drawn.projected[:, :, None]
    scores = (drawn.whitening.roots.mT @ (whitened + rng.standard_normal(whitened.shape)))[:, :, 0]
    precision = 1 / prior.component_given(drawn.position.components).draw(rng, (count,))
    information = score_information(summaries.gram, scores[:, :, None] * scores[:, None, :])
    cross = (scores.T @ drawn.projected).ravel()
    diagonal, old = np.outer(precision / tau, 1 / prior.component_profile).ravel(), drawn.position.components.T.ravel()
    root, _ = inverse_root(information, diagonal)
    mean, noise = (root @ cross) @ root, rng.standard_normal(len(old)) @ root / np.sqrt(tau)
    flat = mean - _REFLECTED * (old - mean) + np.sqrt(1 - _REFLECTED**2) * noise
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
    families=tuple(name for name in get_args(FamilyName) if FAMILIES[name].augment),
    residuals=get_args(ResidualPart),
)
