"""The ascent of structured variational Bayes, over models and numbers of components. Every move raises the ELBO."""

from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from ....models.concurrent import Prior
from ....models.spike_slab import InverseGamma
from ....support.arrays import Array
from ....support.policy import Policy
from ....support.progress import SILENT, Progress
from ...selection import Evidence, Neighbourhood, Precisions, Scan, can_average, climb, explore, moved
from ..components import Components
from ..statistics import Statistics
from .elbo import Point, State, evaluate, further_components, model_evidence, step
from .pseudo_steps import step_pseudo
from .variance_steps import ElboDerivatives, VarianceStep, step_variances


class Ascent(NamedTuple):
    """How far an ascent has come.

    Attributes:
        trace: The ELBO and the number of terms that are in, after each step.
        searched: Whether it has looked for a better model yet.
        derivatives: The latest in the variances.
    """

    point: Point
    trace: list[tuple[float, int]]
    converged: bool
    searched: bool
    derivatives: ElboDerivatives | None

    @property
    def gain(self) -> float:
        """That of the last step."""
        return self.trace[-1][0] - self.trace[-2][0]


Rival = Callable[[Point], Ascent | None]


class Optimum(NamedTuple):
    """The end of an ascent, with the evidence there, the gain of every single move, and the models around it.

    `others` has the ELBO and the states of every other model at which an ascent has ended.
    """

    ascent: Ascent
    evidence: Evidence
    scan: Scan
    nearby: Neighbourhood
    others: list[tuple[float, Array]]


def init(statistics: Statistics, prior: Prior, n_components: int, states: Array, policy: Policy) -> Point:
    """The given model, with the leading directions of its residuals as components."""
    slab, tau = prior.coefficients, 1.0 if prior.noise_is_known else statistics.n_rows / statistics.yy
    width = policy.slab_widening if isinstance(slab.slab, InverseGamma) else 1.0
    none = Components.point(np.empty((prior.n_basis, 0)))
    point = step(evaluate(State(states, none, Precisions(tau, slab.prior_precision / width)), statistics, prior))
    return step(point.with_state(components=Components.point(further_components(point)[0][:, :n_components])))


@dataclass
class Search:
    """Ascents and trials under one prior, which all draw on one budget of `iterations`.

    With `most_components`, the ELBO chooses their number up to that. Otherwise it stays.
    """

    iterations: Iterator[int]
    tol: float
    policy: Policy
    most_components: int = 0
    progress: Progress = SILENT
    cut_short: bool = False

    def __post_init__(self) -> None:
        self._scanned: tuple[Point, Evidence, Scan] | None = None
        self._tried: set[tuple[object, int]] = set()
        self._moves: Counter[bytes] = Counter()
        self._ends: list[tuple[float, Array]] = []

    def steps(self, point: Point, first_search: int = 0) -> Iterator[Ascent]:
        """Step until nothing gains or the budget ends, looking for a better model from step `first_search` on."""
        policy, next_search, searched, derivatives = self.policy, first_search, False, None
        least = policy.step_gain * self.tol * max(1.0, point.statistics.n_rows / policy.step_rows)
        variances_settled_at = -np.inf
        least /= 1.0 if point.statistics.likelihood.exact else policy.pseudo_nearness
        point = step_pseudo(point, policy.pseudo_gain, policy.first_pseudo_steps)
        trace = [_record(point)]
        for count, _ in enumerate(self.progress.track(self.iterations, "Iterating")):
            due = (
                point.statistics.panels is not None
                and point.elbo > variances_settled_at + policy.unsettling_gain * least
            )
            before, (point, found) = point, self._iterate(point, least if due else None)
            if found is not None:
                derivatives, variances_settled_at = found.derivatives, point.elbo if found.settled else -np.inf
            settled, stepped = self._settled(before, point), point
            if self.most_components and (settled or (count + 1) % policy.pruning_period == 0):
                point = self._pruned(point)
            if settled or count >= next_search:  # the update of the terms' states
                states = climb(*self.scan(point)).states
                changed, searched = self._may_move(point, states), True
                next_search = count + policy.early_search if changed else policy.search_growth * (count + 1)
                next_search = max(next_search, first_search)
                point = point.with_state(states=states) if changed else point
            trace.append(_record(point))
            if settled and point is stepped:
                self._ends.append((point.elbo, point.state.states))
            yield Ascent(point, trace, settled and point is stepped, searched, derivatives)
            if settled and point is stepped:
                return
        self.cut_short = True
        yield Ascent(point, trace, False, searched, derivatives)

    def optimum(self, best: Ascent, piloted: bool = False, rough: bool = False, rival: Rival | None = None) -> Optimum:
        """Go on from the end of an ascent, until no trial and no model nearby is better.

        `piloted` says that an earlier fit, on fewer rows or basis functions, has had its trials, and `rough` that the
        models nearby do not matter. A `rival` is asked once for the ascent of another residual, to take instead.
        """
        trace = list(best.trace)
        while True:
            better = self._improved(best.point, piloted) if best.converged else None
            if better is None and best.converged and rival is not None:
                other = rival(best.point)
                rival = None
                if other is not None:
                    best, trace = other, list(other.trace)
                    self._tried.clear()  # they were tried under the other residual
                    continue
            if better is None:
                evidence, scan = self.scan(best.point)
                guiding = can_average(evidence.prior, scan, self.policy)
                nearby = Neighbourhood.alone(scan) if rough else explore(evidence, scan, self.policy, guiding)
                if not best.converged or not self._may_move(best.point, nearby.best):
                    best = best._replace(trace=trace, converged=best.converged and not self.cut_short)
                    others = [end for end in self._ends if not np.array_equal(end[1], best.point.state.states)]
                    return Optimum(best, evidence, scan, nearby, others)
                better = last(self.steps(best.point.with_state(states=nearby.best)))
            best = better
            # A trial may dip before it overtakes; it replaces the fit only from there on.
            trace += [record for record in best.trace if record[0] >= trace[-1][0]]

    def overtaking(self, trial: Point, point: Point, margin: float) -> Ascent | None:
        """The ascent from a trial, if it ends above the point's ELBO by this margin.

        Where steps are costly, it is given up once it gains too slowly, or has gone back to the point's model.
        """
        policy, costly, elbo = self.policy, trial.statistics.panels is not None, point.elbo + margin
        other_model = not np.array_equal(trial.state.states, point.state.states)
        for ascent in self.steps(step(trial), policy.early_search + (costly and not other_model)):
            back = other_model and np.array_equal(ascent.point.state.states, point.state.states)
            slow = (
                len(ascent.trace) > policy.trial_steps
                and elbo - ascent.point.elbo > policy.trial_patience * ascent.gain
            )
            if costly and (slow or back) and ascent.point.elbo < elbo:
                break
        return ascent if ascent.point.elbo > elbo else None

    def scan(self, point: Point) -> tuple[Evidence, Scan]:
        """The evidence at a point and the gain of every single move, kept for the latest point."""
        if self._scanned is None or self._scanned[0] is not point:
            self._scanned = None  # free the old matrices first
            evidence = model_evidence(point)
            self._scanned = point, evidence, evidence.scan(point.state.states)
        return self._scanned[1:]

    def _iterate(self, point: Point, least: float | None) -> tuple[Point, VarianceStep | None]:
        """One iteration, with a step in the variances if the `least` gain for one is given.

        Any pseudo-observations follow. Where the old ones have misled it, they are settled and its stride is cut.
        """
        for stride, most in self.policy.attempts:
            gain = self.policy.pseudo_gain if stride == 1 else self.tol
            point = point if stride == 1 else step_pseudo(point, gain, most)
            trial, found = step(point), None
            if least is not None:
                found = step_variances(step(trial), self.policy, least, stride)
                trial = step(found.point)
            if (trial := step_pseudo(trial, gain, most)).elbo >= point.elbo - self.tol:
                return trial, found
        return point, None

    def _may_move(self, point: Point, states: Array) -> bool:
        """Of two tied models, each can look better on the other's pseudo-observations. So moves are counted."""
        if np.array_equal(states, point.state.states):
            return False
        move = np.append(point.state.states, states).astype(np.int8).tobytes()
        self._moves[move] += not point.statistics.likelihood.exact
        return self._moves[move] <= self.policy.repeated_moves

    def _improved(self, point: Point, piloted: bool) -> Ascent | None:
        """The first trial that ends above `point`. Trials are moves whose gain shows only once q(B) has followed."""
        policy = self.policy
        if not piloted:
            trials = chain(self._absorbed_terms(point), self._more_components(point))
            ascents = (self.overtaking(trial, point, policy.trial_gain) for trial in trials)
            return next(filter(None, ascents), None)
        for trial in self._more_components(point):  # an absorbed term is large, so the pilot has shown it
            for _ in range(policy.held_steps):
                trial = self._pruned(step(step(trial)))
            if trial.state.components.rank > point.state.components.rank and trial.elbo > point.elbo + policy.held_gain:
                return last(self.steps(trial, policy.late_search))
        return None

    def _absorbed_terms(self, point: Point) -> Iterator[Point]:
        """Terms that a component, or a subject's level or slope, may have absorbed.

        A term that explains a share r of the scores gains I r / 2 while the component stands, but -I log(1 - r) / 2
        once it has shrunk. A term far larger than the slab has learnt shows its share only under a wider slab.
        """
        if not (point.state.components.rank or point.statistics.panels):
            return
        (evidence, scan), half, slab = self.scan(point), point.statistics.n_subjects / 2, point.prior.coefficients
        share = np.clip(scan.fits / half, 0.0, 0.999)
        yield from self._trials(point, scan.gains - half * (np.log1p(-share) + share))
        # Only a term that is judged mostly between subjects can hide so.
        can_hide = np.bincount(slab.term[:: point.prior.n_basis], point.statistics.between_share > 0.5) > 0
        if isinstance(slab.slab, InverseGamma) and can_hide[1:].any():
            wide = evidence.with_slab(point.state.precisions.slab / self.policy.slab_widening).scan(scan.states)
            share = (wide.fits - np.bincount(slab.term)[:, None] / 2) / half  # chance alone fits 1/2 a coefficient
            share[:, :-1] = 0.0
            yield from self._trials(point, share * can_hide[:, None] - self.policy.absorbed_share)

    def _trials(self, point: Point, candidate_gains: Array) -> Iterator[Point]:
        """Start afresh with each of the most hopeful moves, so that the term takes its share before the components."""
        slab = point.prior.coefficients
        states = np.where(slab.emptiest > 1, slab.fullest, point.state.states)  # the intercept may be absorbed too
        for term in np.argsort(-candidate_gains.max(axis=1))[: self.policy.trials]:
            state = int(candidate_gains[term].argmax())
            if candidate_gains[term, state] > self.policy.trial_gain and (term, state) not in self._tried:
                self._tried.add((term, state))
                rank = point.state.components.rank
                yield init(point.statistics, point.prior, rank, moved(states, term, state), self.policy)

    def _more_components(self, point: Point) -> Iterator[Point]:
        """Add the directions whose variance passes the largest that pure noise would give."""
        present, most = point.state.components, self.most_components
        if present.rank >= most or (key := (point.state.states.tobytes(), present.rank)) in self._tried:
            return
        self._tried.add(key)
        directions, ratios = further_components(point)
        edge = (1 + np.sqrt((point.prior.n_basis - present.rank) / point.statistics.n_subjects)) ** 2
        if count := min(int((ratios > edge).sum()), most - present.rank):
            yield point.with_state(components=Components.point(np.hstack([present.mean, directions[:, :count]])))

    def _pruned(self, point: Point) -> Point:
        while count := point.state.components.rank:
            smaller = point.with_state(components=point.state.components.first(count - 1))
            if smaller.elbo < point.elbo:
                break
            point = smaller
        return point

    def _settled(self, before: Point, after: Point) -> bool:
        if after.elbo - before.elbo >= self.tol:
            return False
        variance = np.einsum("jk,jk->k", after.solution.root, after.solution.root) / after.state.precisions.tau
        return bool(((after.solution.mean - before.solution.mean) ** 2 < self.tol * variance).all())


def _record(point: Point) -> tuple[float, int]:
    return point.elbo, int(np.count_nonzero(point.state.states))


def last(steps: Iterator[Ascent]) -> Ascent:
    """Run an ascent to its end."""
    return deque(steps, maxlen=1)[0]
