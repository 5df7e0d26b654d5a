"""The structured variational engine.

During the ascent q(states) is a single model. At the end it spreads over the models and the slab's variances.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import get_args

import numpy as np

from ....models.concurrent.panel import Panels
from ....models.concurrent.parts import Parts, Variances
from ....models.concurrent.prior import Prior
from ....support.choices import FamilyName, ResidualPart
from ...selection.averaging import can_average
from ...selection.search import MOST_EXPANSIONS, Neighbourhood, explore
from ...selection.variances import Precisions
from ..estimate import Estimate
from ..residual.choice import MANY_SUBJECTS
from ..residual.components import Components
from ..residual.screen import Current
from ..residual.whitened import WhitenedSummaries
from ..task import Task
from .algorithms.ascent import LATE, Ascent, Search, init, last
from .algorithms.spreading import parts_at, spread_out
from .algorithms.structured import Point, State, evaluate, step
from .record import Engine, Options, stopping

_FIRST_COMPONENTS = 3
# Parts are looked for after this many iterations of the paper's residual, or of a richer one.
_GLANCE, _LOOK = 3, 8
# Within these rows a series and in all, serial correlation must beat further components by this much.
_SHORT_SERIES, _FEW_ROWS, _SERIAL_GAIN = 30, 4000, 2.0
# Where a quadrature follows, the search around the best model only has to guide it.
_NEARBY = 30


def run(task: Task, options: Options) -> Estimate:
    """Fit from `task.start`, or else the empty model. The bound chooses any open number of components.

    An ascent ends when an iteration gains less than `tol`, no coefficient moves by sqrt(`tol`) of its SD, and no
    change of model gains.
    """
    if task.start is None and task.problem.sample is not None:
        task = replace(task, start=run(replace(task, problem=task.problem.sample, rough=True), options))
    search, best = _first_ascent(task, options)
    most, bounds = min(search.prior.n_basis, best.point.summaries.n_subjects - 1), list(best.bounds)
    # On short series, serial correlation can stand in for components that the search had not yet found.
    problem, best_parts = task.problem, parts_at(best.point)[0]
    short = len(problem.rows.time) < min(_SHORT_SERIES * problem.moments.n_series, _FEW_ROWS)
    may_mimic = short and problem.settings.choose_parts and "serial" in best_parts.names
    while True:
        better = (
            search.improve(best.point, most, piloted=bool(task.start and task.start.parts)) if best.converged else None
        )
        if better is None and best.converged and may_mimic:
            may_mimic, plainer = False, _without_serial(task, search, best.point, most)
            if plainer is not None:
                best, bounds = plainer, list(plainer.bounds)
                continue
        if better is None:
            evidence, scan = search.scan(best.point)
            reach = _NEARBY if can_average(search.prior.coefficients, scan) else MOST_EXPANSIONS
            models = Neighbourhood.alone(scan) if task.rough else explore(evidence, scan, reach)
            if not best.converged or not search.may_move(best.point, models.best):
                final = best._replace(bounds=bounds, converged=best.converged and not search.cut_short)
                return spread_out(task, final, search.prior, evidence, scan, models)
            better = search.ascend(search.moved(best.point, states=models.best))
        best = better
        # A trial may dip before it overtakes; it replaces the fit only from there on.
        bounds += [bound for bound in best.bounds if bound >= bounds[-1]]


def _first_ascent(task: Task, options: Options) -> tuple[Search, Ascent]:
    """Ascend, and begin again whenever the residuals call for other parts: the bound is then another model's."""
    problem, iterations = task.problem, iter(range(options["max_iter"]))
    choice, (parts, values), earlier, panels = problem.choice, task.first_parts, _resumed_state(task), task.panels
    start, piloted = (
        task.start,
        problem.sample is not None and (bool(parts) or len(problem.rows.labels) > MANY_SUBJECTS),
    )
    if (
        piloted
        and choice
        and earlier
        and start
        and start.variances_cov is not None
        and start.coefficients.size == len(task.prior.coefficients.term)
    ):
        sampled = Current(parts, values, start.coefficients.mean, earlier.components.mean, earlier.precisions.tau**-0.5)
        parts, values = choice.on(panels).after_sample(sampled, start.variances_cov)
    while True:
        search = Search(
            problem.prior(task.v0, parts), task.n_components is None, iterations, options["tol"], task.progress
        )
        point = _first_point(task, search.prior, parts, values, earlier, panels)
        steps = search.steps(point, first_scan=LATE if piloted else 2 * bool(parts))
        if choice is None or piloted:
            return search, last(steps)
        ascent = _nearly_settled(steps, _LOOK if parts else _GLANCE)
        if isinstance(ascent.point.summaries, WhitenedSummaries):
            panels = ascent.point.summaries.panels
        changed = None if search.cut_short else choice.on(panels).changed(_current(ascent.point))
        if changed is None:
            return search, last(chain([ascent], steps))
        earlier = ascent.point.state if parts.has_levels and changed[0].has_levels else None
        parts, values = changed


def _without_serial(task: Task, search: Search, point: Point, most: int) -> Ascent | None:
    """The fit with fresh components in place of serial correlation, if its bound is about as high."""
    parts, values = parts_at(point)
    summaries = task.problem.summaries_under(
        *parts.without(values, "serial share", "serial range"), point.active.coordinates
    )
    count = (
        min(point.state.components.rank + _FIRST_COMPONENTS, most) if task.n_components is None else task.n_components
    )
    return search.overtaking(init(summaries, search.prior, count, point.state.states), point.bound - _SERIAL_GAIN)


def _nearly_settled(steps: Iterator[Ascent], most: int) -> Ascent:
    for ascent in steps:
        if ascent.scanned and (len(ascent.bounds) > most or ascent.bounds[-1] - ascent.bounds[-2] < 1):
            break
    return ascent


def _resumed_state(task: Task) -> State | None:
    """The state of a start that was costly to reach, on a basis that may have grown since."""
    start = task.start
    if start is None or start.factors is None or not (start.parts or task.problem.sample is not None):
        return None
    factors, mean = start.factors, start.factors.components.mean
    components = Components.point(np.pad(mean, ((0, task.problem.basis.size - len(mean)), (0, 0))))
    return State(
        factors.probabilities.argmax(axis=1), components, Precisions(factors.noise.precision, factors.slab_precision)
    )


def _first_point(
    task: Task, prior: Prior, parts: Parts, values: Variances, earlier: State | None, panels: Panels
) -> Point:
    slab, count = prior.coefficients, task.n_components
    states = slab.emptiest if task.start is None else task.start.probabilities.argmax(axis=1)
    active = np.flatnonzero(slab.chosen(slab.variances(slab.prior_precision), earlier.states if earlier else states))
    summaries = task.problem.summaries_under(parts, values, active, panels)
    if earlier is not None:
        return step(evaluate(earlier, summaries, prior), prior)
    if count is None:  # the parts' curves come first, and components take what those leave
        count = 0 if parts.has_levels else min(_FIRST_COMPONENTS, prior.n_basis, summaries.n_subjects - 1)
    return init(summaries, prior, count, states)


def _current(point: Point) -> Current:
    coefficients = np.zeros(point.summaries.size)
    coefficients[point.active.coordinates] = point.solution.mean
    return Current(*parts_at(point), coefficients, point.state.components.mean, point.state.precisions.tau**-0.5)


ENGINE = Engine(
    "vb",
    run,
    "structured variational Bayes",
    options=stopping(max_iter=1000, tol=1e-3),
    families=get_args(FamilyName),
    residuals=get_args(ResidualPart),
    start={},
)
