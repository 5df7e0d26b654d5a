"""The search of structured variational Bayes over models and component counts. Every move raises the bound."""

from collections import Counter, deque
from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from .....models.concurrent.prior import Prior
from .....models.spike_slab import InverseGamma
from .....support.arrays import Array
from .....support.progress import Progress
from ....selection.evidence import Evidence, Scan, moved
from ....selection.search import climb
from ....selection.variances import Precisions
from ...residual.components import Components
from ...residual.integrated import AnySummaries
from ...residual.whitened import WhitenedSummaries
from .part_steps import PartStep, Slope, step_parts
from .site_steps import has_sites, step_sites
from .structured import Point, State, evaluate, further_components, model_evidence, step

_TRIALS = 3
_WIDENING = 100.0
_SUSPICIOUS_SHARE = 0.15
_LEAST_TRIAL_GAIN = 0.1
# Under further parts, a trial ends once it is behind by this many times its last gain.
_HOPE = 3.0
_HELD_STEPS, _CLEAR_GAIN = 4, 3.0
_NEARER, _ROUGH_SITES = 20.0, 0.5
# As the step of the first scan, this waits until all else has settled.
LATE = 20


class Ascent(NamedTuple):
    """How far an ascent has come, whether it has looked for a better model yet, and the parts' latest slope."""

    point: Point
    bounds: list[float]
    converged: bool
    scanned: bool
    slope: Slope | None


def init(summaries: AnySummaries, prior: Prior, n_components: int, states: Array | None = None) -> Point:
    """The given or the empty model, with the leading directions of its residuals as components."""
    slab = prior.coefficients
    # A wide first slab lets the mean curve take its share before the components are drawn from what it leaves.
    width = _WIDENING if isinstance(slab.slab, InverseGamma) else 1.0
    precisions = Precisions(
        1.0 if prior.noise_is_known else summaries.n_rows / summaries.yy, slab.prior_precision / width
    )
    none = Components.point(np.empty((prior.n_basis, 0)))
    point = step(
        evaluate(State(slab.emptiest if states is None else states, none, precisions), summaries, prior), prior
    )
    components = Components.point(further_components(point, prior)[0][:, :n_components])
    return step(evaluate(point.state._replace(components=components), summaries, prior, point.active), prior)


class Search:
    """Ascents and trials under one prior. They all draw on one budget of `iterations`."""

    def __init__(self, prior: Prior, prune: bool, iterations: Iterator[int], tol: float, progress: Progress) -> None:
        self.prior, self.prune, self.iterations, self.tol, self.progress = prior, prune, iterations, tol, progress
        self.cut_short = False
        self._scanned: tuple[Point, Evidence, Scan] | None = None
        self._tried: set[tuple[int, int]] = set()
        self._moves: Counter[bytes] = Counter()

    def may_move(self, point: Point, states: Array) -> bool:
        """Whether to take another model that seems to gain.

        Of two models that are all but tied, each can look better on the other's sites. So no move is made thrice.
        """
        if np.array_equal(states, point.state.states):
            return False
        self._moves[move := np.append(point.state.states, states).astype(np.int8).tobytes()] += has_sites(point)
        return self._moves[move] < 3

    def moved(self, point: Point, **changes: Any) -> Point:
        """Evaluate the point with some fields of its state replaced."""
        return evaluate(point.state._replace(**changes), point.summaries, self.prior, point.active)

    def scan(self, point: Point) -> tuple[Evidence, Scan]:
        """The evidence at a point and the gain of every single move, kept for the latest point."""
        if self._scanned is None or self._scanned[0] is not point:
            self._scanned = None  # free the old matrices first
            evidence = model_evidence(point, self.prior)
            self._scanned = point, evidence, evidence.scan(point.state.states)
        return self._scanned[1:]

    def steps(self, point: Point, first_scan: int = 0) -> Iterator[Ascent]:
        """Step until nothing gains or the budget ends, looking for a better model from step `first_scan` on."""
        bounds, next_scan, scanned, parts_settled_at = [point.bound], first_scan, False, -np.inf
        least, slope = 20 * self.tol * max(1.0, point.summaries.n_rows / 200), None  # a step of the parts is costly
        if has_sites(point):  # the coefficients then depend on the variances, which must come nearer their best
            least, point = least / _NEARER, step_sites(point, self.prior, _ROUGH_SITES, most=12).point
            bounds = [point.bound]
        for count, _ in enumerate(self.progress.track(self.iterations, "Iterating")):
            due = isinstance(point.summaries, WhitenedSummaries) and point.bound > parts_settled_at + 10 * least
            advance = self._advanced_on_sites if has_sites(point) else self._advanced
            before, (point, found) = point, advance(point, least if due else None)
            if found is not None:
                slope, parts_settled_at = found.slope, point.bound if found.settled else -np.inf
            settled = self._settled(before, point)
            stepped = point
            if self.prune and (settled or count % 3 == 2):
                point = self._pruned(point)
            if settled or count >= next_scan:
                states = climb(*self.scan(point)).states
                changed, scanned = self.may_move(point, states), True
                next_scan = max(count + 2 if changed else 4 * count + 4, first_scan)
                if changed:
                    point = self.moved(point, states=states)
            bounds.append(point.bound)
            yield Ascent(point, bounds, settled and point is stepped, scanned, slope)
            if settled and point is stepped:
                return
        self.cut_short = True
        yield Ascent(point, bounds, False, scanned, slope)

    def _advanced(self, point: Point, least: float | None, stride: float = 1.0) -> tuple[Point, PartStep | None]:
        """One iteration, with a step in the parts if the `least` gain for one is given."""
        point = step(point, self.prior)
        if least is None:
            return point, None
        found = step_parts(step(point, self.prior), self.prior, least, stride)
        return step(found.point, self.prior), found

    def _advanced_on_sites(self, point: Point, least: float | None) -> tuple[Point, PartStep | None]:
        """The same, and the sites follow. Where the old ones have misled it, they are settled and its stride is cut."""
        for stride, gain, most in ((1.0, _ROUGH_SITES, 4), (0.5, self.tol, 20), (0.1, self.tol, 20)):
            if stride < 1:
                point = step_sites(point, self.prior, gain, most).point
            trial, found = self._advanced(point, least, stride)
            if (trial := step_sites(trial, self.prior, gain, most).point).bound > point.bound - self.tol:
                return trial, found
        return point, None

    def ascend(self, point: Point, first_scan: int = 0) -> Ascent:
        """The last of `steps`."""
        return last(self.steps(point, first_scan))

    def improve(self, point: Point, most: int, piloted: bool = False) -> Ascent | None:
        """The first trial that ends above `point`. Trials are moves whose gain shows only once q(B) has followed.

        `piloted` says that an earlier fit, on fewer rows or basis functions, has had its trials.
        """
        if piloted and isinstance(point.summaries, WhitenedSummaries):
            return self._cheaply_improved(point, most)
        for trial in chain(self._absorbed_terms(point), self._more_components(point, most)):
            if ascent := self.overtaking(trial, point.bound + _LEAST_TRIAL_GAIN):
                return ascent
        return None

    def overtaking(self, trial: Point, bound: float) -> Ascent | None:
        """The ascent from a trial, if it ends above this bound."""
        for ascent in self.steps(step(trial, self.prior), first_scan=2):
            behind, gain = bound - ascent.point.bound, ascent.bounds[-1] - ascent.bounds[-2]
            if isinstance(trial.summaries, WhitenedSummaries) and len(ascent.bounds) > 3 and behind > _HOPE * gain:
                break
        return ascent if ascent.point.bound > bound else None

    def _cheaply_improved(self, point: Point, most: int) -> Ascent | None:
        """More components, judged with the parts held. An absorbed term is large, so the pilot has shown it."""
        for trial in self._more_components(point, most):
            for _ in range(_HELD_STEPS):
                trial = self._pruned(step(step(trial, self.prior), self.prior))
            if trial.state.components.rank > point.state.components.rank and trial.bound > point.bound + _CLEAR_GAIN:
                return self.ascend(trial, first_scan=LATE)
        return None

    def _absorbed_terms(self, point: Point) -> Iterator[Point]:
        """Terms that a component, or a subject's level or slope, may have absorbed.

        A term that explains a share r of the scores gains I r / 2 while the component stands, but -I log(1 - r) / 2
        once it has shrunk. A term far larger than the slab has learnt shows its share only under a wider slab.
        """
        if not (point.state.components.rank or isinstance(point.summaries, WhitenedSummaries)):
            return
        (evidence, scan), half, slab = self.scan(point), point.summaries.n_subjects / 2, self.prior.coefficients
        share = np.clip(scan.fits / half, 0.0, 0.999)
        yield from self._trials(point, scan.gains - half * (np.log1p(-share) + share))
        # Only a term that is judged mostly between subjects can hide so.
        can_hide = np.bincount(slab.term[:: self.prior.n_basis], point.summaries.between_share > 0.5) > 0
        if isinstance(slab.slab, InverseGamma) and can_hide[1:].any():
            wide = evidence.with_slab(point.state.precisions.slab / _WIDENING).scan(scan.states)
            share = (wide.fits - np.bincount(slab.term)[:, None] / 2) / half  # chance alone fits 1/2 a coefficient
            share[:, :-1] = 0.0
            yield from self._trials(point, share * can_hide[:, None] - _SUSPICIOUS_SHARE)

    def _trials(self, point: Point, candidate_gains: Array) -> Iterator[Point]:
        """Start afresh with each of the most hopeful moves, so that the term takes its share before the components."""
        slab = self.prior.coefficients
        states = np.where(slab.emptiest > 1, slab.fullest, point.state.states)  # the intercept may be absorbed too
        for term in np.argsort(-candidate_gains.max(axis=1))[:_TRIALS]:
            state = int(candidate_gains[term].argmax())
            if candidate_gains[term, state] > _LEAST_TRIAL_GAIN and (term, state) not in self._tried:
                self._tried.add((term, state))
                yield init(point.summaries, self.prior, point.state.components.rank, moved(states, term, state))

    def _more_components(self, point: Point, most: int) -> Iterator[Point]:
        """Add the directions whose variance passes the largest that pure noise would give."""
        present = point.state.components
        if not self.prune or present.rank >= most:
            return
        directions, ratios = further_components(point, self.prior)
        edge = (1 + np.sqrt((self.prior.n_basis - present.rank) / point.summaries.n_subjects)) ** 2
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


def last(steps: Iterator[Ascent]) -> Ascent:
    """Run an ascent to its end."""
    return deque(steps, maxlen=1)[0]
