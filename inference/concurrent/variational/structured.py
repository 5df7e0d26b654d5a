"""The `vb` engine: choose the parts, ascend to the best model, then average over models and correct the bands."""

from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from ....models.concurrent import Covariance, Panels, Parts, Variances
from ....support.arrays import Array
from ...selection import Precisions
from ..components import Components
from ..estimate import Estimate
from ..part_choice import InterimFit, PartChoice
from ..problem import Problem
from ..task import Options, Task
from .ascent import Ascent, Search, init, last
from .corrections import corrected
from .elbo import Point, State, evaluate, step


def run(task: Task, options: Options) -> Estimate:
    """Fit from `task.start`, or else the empty model. The ELBO chooses any open number of components.

    An ascent ends when an iteration gains less than `tol`, no coefficient moves by sqrt(`tol`) of its SD, and no
    change of model gains.
    """
    problem = task.problem
    if task.start is None and problem.sample is not None:
        task = replace(task, start=run(replace(task, problem=problem.sample, rough=True), options))
    search, best = _ascent_with_parts(task, options)
    statistics, rival = best.point.statistics, None
    piloted = task.start is not None and task.start.variances_cov is not None and statistics.panels is not None
    if problem.settings.choose_parts and statistics.parts.process_places and not piloted:
        rival = partial(_without_process, task, search)
    return corrected(task, search.optimum(best, piloted, task.rough, rival))


def _ascent_with_parts(task: Task, options: Options) -> tuple[Search, Ascent]:
    """Ascend, and begin again whenever the residuals call for other parts: the ELBO is then another model's."""
    problem, policy, start = task.problem, task.problem.settings.policy, task.start
    (parts, values), earlier, panels = task.first_parts, _resumed_state(task), task.panels
    choice = PartChoice(problem) if problem.settings.parts is None else None
    # A sample has chosen the parts. If it found none, all the rows are tested again.
    sampled = problem.sample is not None and (bool(parts) or not problem.likelihood.exact)
    same_basis = start is not None and start.coefficients.size == len(task.prior.coefficients.term)
    if sampled and choice and earlier and start and same_basis and start.variances_cov is not None:
        fit = _interim(panels, parts, values, earlier, start.coefficients.mean)
        parts, values = choice.after_sample(fit, start.variances_cov)
    iterations, most = iter(range(options["max_iter"])), _most_components(problem) * (task.n_components is None)
    states = None if start is None else start.probabilities.argmax(axis=1)
    while True:
        search = Search(iterations, options["tol"], policy, most, task.progress)
        point = _first_point(task, parts, values, earlier or states, panels)
        first_search = policy.early_search if point.statistics.panels else 0
        steps = search.steps(point, policy.late_search if sampled else first_search)
        if choice is None or sampled:
            return search, last(steps)
        review = policy.later_review if parts else policy.first_review
        for ascent in steps:  # until it has nearly settled
            if ascent.searched and (len(ascent.trace) > review or ascent.gain < policy.review_gain):
                break
        point, coefficients = ascent.point, np.zeros(ascent.point.statistics.size)
        panels, coefficients[point.active.coordinates] = point.statistics.panels or panels, point.solution.mean
        fit = _interim(panels, parts, point.statistics.values, point.state, coefficients)
        if search.cut_short or (changed := choice.changed(fit)) is None:
            return search, last(chain([ascent], steps))
        # The terms stay in, or new effects would absorb them. The components give way to the first effects.
        earlier, states = point.state if parts.effects and changed[0].effects else None, point.state.states
        parts, values = changed


def _without_process(task: Task, search: Search, point: Point) -> Ascent | None:
    """The fit with fresh components in place of the serial process, if its ELBO is about as high."""
    parts, policy, count = point.statistics.parts, search.policy, task.n_components
    plainer = parts.without(point.statistics.values, parts.process_places)
    if count is None:
        count = min(point.state.components.rank + policy.first_components, search.most_components)
    statistics = task.problem.statistics(*plainer, point.active.coordinates)
    trial = init(statistics, point.prior, count, point.state.states, policy)
    return search.overtaking(trial, point, -policy.process_gain)


def _resumed_state(task: Task) -> State | None:
    """The state of a start that was costly to reach, on a basis that may have grown since."""
    start = task.start
    if start is None or start.factors is None or (start.variances_cov is None and task.problem.sample is None):
        return None
    factors, mean = start.factors, start.factors.components.mean
    components = Components.point(np.pad(mean, ((0, task.problem.basis.size - len(mean)), (0, 0))))
    precisions = Precisions(factors.noise.precision, factors.slab_precision)
    return State(factors.probabilities.argmax(axis=1), components, precisions)


def _first_point(task: Task, parts: Parts, values: Variances, earlier: State | Array | None, panels: Panels) -> Point:
    """From an `earlier` state, or from its terms' states alone, or else from the empty model."""
    prior, policy, count = task.problem.prior(task.v0, parts), task.problem.settings.policy, task.n_components
    slab = prior.coefficients
    states = slab.emptiest if earlier is None else earlier.states if isinstance(earlier, State) else earlier
    active = np.flatnonzero(slab.model_variances(states, slab.prior_precision))
    statistics = task.problem.statistics(parts, values, active, panels)
    if isinstance(earlier, State):
        return step(evaluate(earlier, statistics, prior))
    if count is None:  # the parts' curves come first, and components take what those leave
        count = 0 if parts.effects else min(policy.first_components, _most_components(task.problem))
    return init(statistics, prior, count, states, policy)


def _most_components(problem: Problem) -> int:
    return min(problem.basis.size, len(problem.rows.labels) - 1)


def _interim(panels: Panels, parts: Parts, values: Variances, state: State, coefficients: Array) -> InterimFit:
    sigma = state.precisions.tau**-0.5
    return InterimFit(panels, Covariance(parts, values, state.components.mean / sigma), coefficients, sigma)
