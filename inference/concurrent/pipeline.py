"""From encoded rows to a `Fit`: run the engine, examine its estimate, and warn."""

import warnings
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import NamedTuple

import pandas as pd

from ...data.formula.encoding import Encoder, Omissions
from ...data.formula.parsing import Formula
from ...data.groupings import groupings
from ...data.rows import Rows
from ...data.stream import Stream
from ...support.errors import AssumptionWarning, ConvergenceWarning, FlcmWarning, SelectionWarning, check_names, warn
from ...support.progress import Progress
from ..linalg import one_thread
from .engines.running import WIDE
from .estimate import Estimate
from .hints import Hint, find_hints
from .offers import kept_offers, offers
from .problem import Problem, time_quantiles
from .results.checks import run_checks
from .results.core import Training, Tuning
from .results.examination import examine
from .results.model import FittedModel
from .results.overview import contested_message, stand_in_message, status
from .results.result import Fit
from .results.stand_ins import find_stand_ins
from .specification import Settings
from .tuning import completed, first_problem, piloted


class Prepared(NamedTuple):
    """A table as numbers, with what was left out, each subject's first time, and the table itself if it is at hand.

    `with_formula` encodes the same table for another formula, where that can still be done.
    """

    encoder: Encoder
    rows: Rows | Stream
    omissions: Omissions
    origins: pd.Series | None
    frame: pd.DataFrame | None = None
    with_formula: "Callable[[Formula], Prepared] | None" = None

    @classmethod
    def of(cls, fit: Fit, rows: Rows | None = None) -> "Prepared":
        """The data of a fit, or other rows that are encoded as they are."""
        origins = fit.training.origins if fit.training else None
        return cls(fit.model.design.encoder, fit.rows if rows is None else rows, fit.omissions, origins)


def fit_rows(
    settings: Settings,
    data: Prepared,
    span: tuple[float, float],
    n_times: int,
    progress: bool | None,
    earlier: Estimate | None = None,
) -> Fit:
    """Fit rows that `check_rows` has passed, on the domain and the number of distinct times that it gave."""
    with one_thread(len(data.encoder.columns) < WIDE):
        problem = first_problem(settings, data.encoder, data.rows, span, n_times)
        terms = kept_offers(problem)
        for rounds_left in range(settings.policy.offer_rounds, -1, -1):
            if terms and data.with_formula:
                with warnings.catch_warnings(action="ignore", category=FlcmWarning):  # the first reading has given them
                    data = data.with_formula(data.encoder.formula.offering(terms))
                problem = first_problem(settings, data.encoder, data.rows, span, n_times)
            check_names("term to keep", settings.keep, problem.design.terms)
            task, start, tuning = piloted(problem, n_times, Progress.of(progress), earlier)
            hints = find_hints(task.problem, start)
            if not (rounds_left and data.with_formula and (terms := offers(task.problem, hints))):
                break
        task, estimate = completed(task, start)
        return conclude(task.problem, data, estimate, task.v0, tuning, hints)


def conclude(
    problem: Problem,
    data: Prepared,
    estimate: Estimate,
    v0: float,
    tuning: Tuning | None = None,
    hints: list[Hint] | None = None,
) -> Fit:
    """Build the `Fit` of an estimate, and give the warnings that it calls for."""
    rows, model = data.rows, FittedModel.of(problem, estimate)
    found = examine(problem, model, v0)
    model = replace(model, observed_covariance=found.covariance if estimate.parts else None, smearing=found.smearing)
    settings = problem.settings
    if settings.adaptive and estimate.corrections:  # the last of them, for the one engine that makes any
        widening = found.jackknife.widening(
            estimate.coefficients, problem.metric, len(rows.labels) - 1, settings.policy.widening_z
        )
        corrected = replace(estimate, corrections=(*estimate.corrections, "jackknife"))
        model = replace(model, estimate=corrected, band_widening=widening)
    has_table = data.frame is not None or isinstance(rows, Stream)
    groups = groupings(data.encoder, rows, data.frame) if has_table else None
    checks = run_checks(problem, model, found, groups, hints)
    stand_ins = find_stand_ins(problem, estimate) if problem.settings.select else []
    training = Training(rows if isinstance(rows, Rows) else None, rows.labels, model.scores(found.curves), data.origins)
    result = Fit(
        settings=problem.settings,
        model=model,
        v0=v0,
        n_rows=len(rows.time),
        n_subjects=len(rows.labels),
        omissions=data.omissions,
        tuning=tuning,
        stand_ins=stand_ins,
        time_quantiles=time_quantiles(rows),
        training=training,
        checks=checks,
        policy=asdict(problem.settings.policy),
        step=found.gap * problem.basis.length,
        n_days=None if data.encoder.day is None else problem.moments.n_series,
    )
    if not result.converged:
        warn(f"The fit has {status(result)}", ConvergenceWarning)
    if stand_ins:
        warn(stand_in_message(stand_ins), SelectionWarning)
    if result.contested:
        warn(contested_message(result.contested), SelectionWarning)
    for message in checks.messages() if result.converged else ():  # the residuals of an unfinished fit say little
        warn(message, AssumptionWarning)
    return result
