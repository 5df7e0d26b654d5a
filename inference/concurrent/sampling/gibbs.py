"""The moves of the collapsed Gibbs sampler.

The states are drawn with the coefficients and the scores integrated out, and the coefficients with the scores
integrated out. Two moves that leave the likelihood alone then mix the scale and the rotation of B, along which
plain Gibbs steps crawl. Under another family, latent variables first make the rows normal.
docs/derivations.md gives the conditionals.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ....models.concurrent import Prior
from ....models.spike_slab import InverseGamma, SpikeSlab
from ....support.arrays import Array
from ....support.progress import Tally
from ...linalg import inverse_root, one_thread
from ..components import score_information
from ..statistics import Statistics
from ..task import Options
from .augmentation import Augmentation
from .chains import Chain, Trace
from .collapsed import CollapsedDraws, Drawn
from .position import Position
from .variance_draws import VarianceDraws

_EXTRA_STEPS = 2
# B is drawn on the far side of its conditional mean (Adler 1981), which nearly doubles its slowest moves.
_REFLECTED = 0.85


def step(drawn: Drawn, statistics: Statistics, prior: Prior, rng: np.random.Generator) -> Position:
    """Draw the scores, the components and the variances, given the states and the coefficients."""
    position, slab = drawn.position, prior.coefficients
    components, squares = position.components, drawn.squares
    if components.shape[1]:
        components, explained = _draw_components(drawn, statistics, prior, rng)
        squares -= explained

    variance = slab.model_variances(position.states, position.slab_precision)
    active = np.flatnonzero(variance)
    squares += (position.coefficients[active] ** 2 / variance[active]).sum()
    tau = 1 / float(prior.noise.updated(statistics.n_rows + len(active), squares).draw(rng, ()))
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
    statistics: Statistics, prior: Prior, chains: Sequence[Chain], options: Options, tally: Tally
) -> list[Trace]:
    """Run one process's share of the chains, one after another."""
    with one_thread():
        return [_run_chain(statistics, prior, options, tally, chain) for chain in chains]


class Sampler:
    """One chain's moves. `cov` is a guess at `Estimate.variances_cov`, and `tau` one at 1 / sigma^2."""

    def __init__(
        self, statistics: Statistics, prior: Prior, cov: Array | None, tau: float, rng: np.random.Generator
    ) -> None:
        self.prior, self.rng, self.panels = prior, rng, statistics.panels
        self.collapsed = CollapsedDraws(statistics, prior, rng)
        self.variances: VarianceDraws | None = None
        self.augmentation: Augmentation | None = None
        if self.panels is not None and cov is not None:
            centre = np.append(statistics.values.shared, -np.log(tau))
            self.variances = VarianceDraws(statistics, prior, centre, cov, rng)
            if not statistics.likelihood.exact:
                self.augmentation = Augmentation(statistics.likelihood, statistics.parts, np.sqrt(cov.diagonal()), rng)

    def __call__(self, position: Position, adapt: bool = False) -> Position:
        collapsed, prior, rng = self.collapsed, self.prior, self.rng
        position = step(collapsed(position, adapt, panels=self.panels), collapsed.statistics, prior, rng)
        # Further steps are cheap beside a sweep, and B needs them. Within warm-up, one an iteration is enough.
        for _ in range(0 if adapt or (collapsed.schedule.pause and prior.coefficients.spike) else _EXTRA_STEPS):
            position = step(collapsed(position, hold_states=True), collapsed.statistics, prior, rng)
        if self.variances and self.panels:
            position = self.variances(position, self.panels, adapt)
        if self.augmentation and self.panels:
            values, self.panels = self.augmentation(position, self.panels)
            position = position._replace(variances=values)
        return position

    def learnt(self) -> tuple[Any, ...]:
        """What `resume` needs beside the position."""
        return self.collapsed.schedule, self.variances and self.variances.stride, self.panels and self.panels.pseudo

    def resume(self, learnt: tuple[Any, ...]) -> None:
        """Go on as the sampler that had learnt this."""
        self.collapsed.schedule, stride, pseudo = learnt
        if self.variances:
            self.variances.stride = stride
        if self.panels and pseudo:
            self.panels = self.panels.with_pseudo(pseudo)


def _run_chain(statistics: Statistics, prior: Prior, options: Options, tally: Tally, chain: Chain) -> Trace:
    sampler = Sampler(statistics, prior, chain.variances_cov, chain.start.tau, chain.rng)
    if chain.learnt is not None:
        sampler.resume(chain.learnt)

    def move(before: Position, adapt: bool) -> tuple[Position, Array, dict[str, float]]:
        position = sampler(before, adapt)
        return position, sampler.collapsed.probabilities, {"state_changes": (position.states != before.states).sum()}

    return chain.run(move, sampler.learnt, options, tally)


def _draw_components(
    drawn: Drawn, statistics: Statistics, prior: Prior, rng: np.random.Generator
) -> tuple[Array, float]:
    """B, and by how much B and its scores lower the residual sum of squares."""
    tau, (size, count) = drawn.position.tau, drawn.position.components.shape
    means = np.sqrt(tau) * drawn.integrated.factors @ drawn.projected[:, :, None]  # in units of the scores' roots
    scores = (drawn.integrated.roots.mT @ (means + rng.standard_normal(means.shape)))[:, :, 0]
    precision = 1 / prior.component_given(drawn.position.components).draw(rng, (count,))
    information = score_information(statistics.gram, scores[:, :, None] * scores[:, None, :])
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
        distribution = prior.component_given(matrix)
        return -distribution.shape * float(np.log(distribution.scale).sum())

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
