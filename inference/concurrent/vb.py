"""The structured variational engine: search over models and component counts, taking only moves that raise the bound.

During the ascent q(states) is a single model. At the end it spreads over the models around that one.
"""

from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ...data.arrays import Array
from ...models.concurrent.prior import Prior
from ...models.concurrent.summaries import Summaries
from ...models.spike_slab import InverseGamma
from ..evidence import Evidence, Scan, moved
from ..posterior import Mixture
from ..progress import SILENT, Progress
from ..search import Neighbourhood, climb, explore
from ..variances import Precisions
from .components import Components
from .estimate import Estimate, Factors
from .structured import Point, State, evaluate, further_components, model_evidence, step

_FIRST_COMPONENTS = 3
_TRIALS = 3
_WIDENING = 100.0
_SUSPICIOUS_SHARE = 0.15
_LEAST_TRIAL_GAIN = 0.1


class _Ascent(NamedTuple):
    point: Point
    bounds: list[float]
    converged: bool


def run(
    summaries: Summaries,
    prior: Prior,
    n_components: int | None,
    max_iter: int,
    tol: float,
    start: Array | None = None,
    progress: Progress = SILENT,
) -> Estimate:
    """Fit from the states `start`, by default the empty model. With `n_components` None, the bound chooses it.

    An ascent ends when an iteration gains less than `tol`, no coefficient moves by sqrt(`tol`) of its SD, and no
    change of model gains.
    """
    search = _Search(summaries, prior, n_components is None, max_iter, tol, progress)
    most = min(prior.n_basis, summaries.n_subjects - 1)
    point = init(summaries, prior, min(_FIRST_COMPONENTS, most) if n_components is None else n_components, start)
    best = search.ascend(point)
    bounds = list(best.bounds)
    while True:
        better = search.improve(best.point, most) if best.converged else None
        if better is None:
            evidence, scan = search.scan(best.point)
            models = explore(evidence, scan)
            if not best.converged or np.array_equal(models.best, scan.states):
                return _estimate(
                    best._replace(converged=best.converged and not search.cut_short),
                    summaries,
                    prior,
                    evidence,
                    models,
                    bounds,
                )
            better = search.ascend(search.moved(best.point, states=models.best))
        best = better
        # A trial may dip before it overtakes; it replaces the fit only from there on.
        bounds += [bound for bound in best.bounds if bound >= bounds[-1]]


def init(summaries: Summaries, prior: Prior, n_components: int, states: Array | None = None) -> Point:
    """The given or the empty model, with the leading directions of its residuals as components."""
    slab = prior.coefficients
    # A wide first slab lets the mean curve take its share before the components are drawn from what it leaves.
    width = _WIDENING if isinstance(slab.slab, InverseGamma) else 1.0
    precisions = Precisions(summaries.n_rows / summaries.yy, slab.prior_precision / width)
    none = Components.point(np.empty((prior.n_basis, 0)))
    point = evaluate(State(slab.emptiest if states is None else states, none, precisions), summaries, prior)
    point = step(point, summaries, prior)
    components = Components.point(further_components(point, summaries, prior)[0][:, :n_components])
    return step(evaluate(point.state._replace(components=components), summaries, prior, point.active), summaries, prior)


class _Search:
    def __init__(
        self, summaries: Summaries, prior: Prior, prune: bool, max_iter: int, tol: float, progress: Progress
    ) -> None:
        self.summaries, self.prior, self.prune, self.tol, self.progress = summaries, prior, prune, tol, progress
        self.iterations = iter(range(max_iter))  # one budget for all ascents
        self.cut_short = False
        self._scanned: tuple[Point, Evidence, Scan] | None = None
        self._tried: set[tuple[int, int]] = set()

    def moved(self, point: Point, **changes: Any) -> Point:
        return evaluate(point.state._replace(**changes), self.summaries, self.prior, point.active)

    def scan(self, point: Point) -> tuple[Evidence, Scan]:
        if self._scanned is None or self._scanned[0] is not point:
            self._scanned = None  # free the old matrices first
            evidence = model_evidence(point, self.summaries, self.prior)
            self._scanned = point, evidence, evidence.scan(point.state.states)
        return self._scanned[1:]

    def ascend(self, point: Point, first_scan: int = 0) -> _Ascent:
        bounds, next_scan = [point.bound], first_scan
        for count, _ in enumerate(self.progress.track(self.iterations, "Iterating")):
            before, point = point, step(point, self.summaries, self.prior)
            settled = self._settled(before, point)
            stepped = point
            if self.prune and (settled or count % 3 == 2):
                point = self._pruned(point)
            if settled or count >= next_scan:
                states = climb(*self.scan(point)).states
                changed = not np.array_equal(states, point.state.states)
                next_scan = count + 2 if changed else 4 * count + 4
                if changed:
                    point = self.moved(point, states=states)
            bounds.append(point.bound)
            if settled and point is stepped:
                return _Ascent(point, bounds, True)
        self.cut_short = True
        return _Ascent(point, bounds, False)

    def improve(self, point: Point, most: int) -> _Ascent | None:
        """The first trial that ends above `point`. Trials are moves whose gain shows only once q(B) has followed."""
        for trial in chain(self._absorbed_terms(point), self._more_components(point, most)):
            ascent = self.ascend(step(trial, self.summaries, self.prior), first_scan=2)
            if ascent.point.bound > point.bound + _LEAST_TRIAL_GAIN:
                return ascent
        return None

    def _absorbed_terms(self, point: Point) -> Iterator[Point]:
        """Terms that a component may have absorbed.

        A term that explains a share r of the scores gains I r / 2 while the component stands, but -I log(1 - r) / 2
        once it has shrunk. A term far larger than the slab has learnt shows its share only under a wider slab.
        """
        if not point.state.components.rank:
            return
        (evidence, scan), half, slab = self.scan(point), self.summaries.n_subjects / 2, self.prior.coefficients
        share = np.clip(scan.fits / half, 0.0, 0.999)
        yield from self._trials(point, scan.gains - half * (np.log1p(-share) + share))
        # Only a term that varies mostly between subjects can hide so.
        can_hide = np.bincount(slab.term[:: self.prior.n_basis], self.summaries.between_share > 0.5) > 0
        if isinstance(slab.slab, InverseGamma) and can_hide[1:].any():
            wide = evidence.with_slab(point.state.precisions.slab / _WIDENING).scan(scan.states)
            share = (wide.fits - np.bincount(slab.term)[:, None] / 2) / half  # chance alone fits 1/2 a coefficient
            share[:, :-1] = 0.0
            yield from self._trials(point, share * can_hide[:, None] - _SUSPICIOUS_SHARE)

    def _trials(self, point: Point, hopes: Array) -> Iterator[Point]:
        """Start afresh with each of the most hopeful moves, so that the term takes its share before the components."""
        slab = self.prior.coefficients
        states = np.where(slab.emptiest > 1, slab.fullest, point.state.states)  # the intercept may be absorbed too
        for term in np.argsort(-hopes.max(axis=1))[:_TRIALS]:
            state = int(hopes[term].argmax())
            if hopes[term, state] > _LEAST_TRIAL_GAIN and (term, state) not in self._tried:
                self._tried.add((term, state))
                yield init(self.summaries, self.prior, point.state.components.rank, moved(states, term, state))

    def _more_components(self, point: Point, most: int) -> Iterator[Point]:
        """Add the directions whose variance passes the largest that pure noise would give."""
        present = point.state.components
        if not self.prune or present.rank >= most:
            return
        directions, ratios = further_components(point, self.summaries, self.prior)
        edge = (1 + np.sqrt((self.prior.n_basis - present.rank) / self.summaries.n_subjects)) ** 2
        if count := min(int((ratios > edge).sum()), most - present.rank):
            yield self.moved(point, components=Components.point(np.hstack([present.mean, directions[:, :count]])))

    def _pruned(self, point: Point) -> Point:
        while count := point.state.components.rank:
            smaller = self.moved(point, components=point.state.components.first(count - 1))
            if smaller.bound < point.bound:
                break
            point = smaller
        return point

    def _settled(self, before: Point, after: Point) -> bool:
        if after.bound - before.bound >= self.tol:
            return False
        variance = np.einsum("jk,jk->k", after.solution.root, after.solution.root) / after.state.precisions.tau
        return bool(((after.solution.mean - before.solution.mean) ** 2 < self.tol * variance).all())


def _estimate(
    ascent: _Ascent, summaries: Summaries, prior: Prior, evidence: Evidence, models: Neighbourhood, bounds: list[float]
) -> Estimate:
    point = ascent.point
    states, components, (tau, slab_precision) = point.state
    shape = prior.noise.shape + (summaries.n_rows + len(point.active.coordinates)) / 2
    visited = models.thinned(len(point.active.coordinates))
    return Estimate(
        Mixture.of(evidence, *visited),
        models.probabilities,
        1 / tau,
        components.mean @ components.mean.T,
        components.rank,
        ascent.converged,
        np.array([*bounds, point.bound + max(models.log_total, 0.0)]),
        Factors(
            np.eye(prior.coefficients.n_states)[states],
            InverseGamma(shape, shape / tau),
            slab_precision,
            point.component,
            components,
        ),
        visited,
    )
