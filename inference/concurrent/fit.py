"""The entry point for the concurrent model."""

import re
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from ...data.columns import id_columns, locate
from ...data.files.partitions import as_partitions
from ...data.files.read import with_index_columns
from ...data.formula.learning import learn_encoder, time_column
from ...data.formula.parsing import Formula, parse_formula
from ...data.stream import learn_stream
from ...data.tables.read import read_table
from ...data.time.axis import TimeRequest
from ...models.concurrent.response import check_response
from ...models.families.catalogue import outcome_of
from ...support.choices import DateOrder, FamilyName, Method, PriorName, Standardizing, TimeRule
from ...support.errors import DataError, warn
from ...support.inputs import Id, Table, Time
from ...support.progress import shows_wait
from .pipeline import Prepared, fit_rows
from .problem import check_rows
from .results.result import Fit
from .settings import BasisSizes, ComponentCount, Residual, SpikeVariances, resolve
from .specification import Offering


@shows_wait("Fitting")
def fit(
    formula: str,
    data: Table,
    id: Id = "id",
    *,
    family: FamilyName = "gaussian",
    weights: str | None = None,
    trials: str | None = None,
    prior: PriorName | None = None,
    method: Method | str = "vb",
    select: bool = True,
    keep: str | Iterable[str] | None = None,
    between: Literal["auto"] | bool | None = None,
    nonlinear: Literal["auto"] | Offering | None = None,
    past: Literal["auto"] | Offering | None = None,
    n_basis: BasisSizes | None = None,
    n_components: ComponentCount | None = None,
    residual: Residual | None = None,
    v0: SpikeVariances | None = None,
    v1: float | None = None,
    expected_terms: float | None = None,
    slab_scale: float | None = None,
    shape_chances: Iterable[float] | None = None,
    standardize: Standardizing | None = None,
    domain: tuple[Time, Time] | None = None,
    period: Time | None = None,
    time_rule: TimeRule = "auto",
    day_start: Time | None = None,
    date_order: DateOrder | None = None,
    time_zone: str | None = None,
    chunk_rows: int | None = None,
    seed: int | None = 0,
    progress: bool | None = None,
    **options: object,
) -> Fit:
    """Select among the time-varying predictors of a time-varying response (Goldsmith and Schwartz 2017).

    The model is `y_i(t) = beta_0(t) + sum_k x_ik(t) beta_k(t) + residual`, with a spike-and-slab
    prior on each `beta_k`. An argument that is left as None takes the prior's default.

    Args:
        formula: "response ~ terms | time", in which `.` stands for every other column. A term `offset(...)` enters
            with the coefficient 1. `lag(x, k)`, `recent(x, width)` and `mean(x)` draw on a subject's other rows.
            `nonlinear(x)` is what a smooth function of x adds to its line, and `past(x)` weighs its earlier values.
        data: A long table with a row for each subject and time, or its files as `read` takes them. A Dask frame is
            streamed.
        id: The column that names the subject, or a list of two: the subject, then the day, session or trial within it.
        family: The distribution of the response: "gaussian", "student" for one with outliers, "binomial", "poisson" or
            "negative_binomial". The last three model the logit or the log of its mean. See docs/families.md.
        weights: A column of precision weights. Under a link, a weight multiplies its row's log-likelihood.
        trials: For a binomial response that counts events, the column with the number of trials.
        prior: "adaptive", or "published" for the paper's model (5). The default is "adaptive", except for a method
            that does not take it.
        method: The engine: one of the package's, or one from `register_engine`. docs/choosing.md compares them.
        select: False puts every term in the slab.
        keep: Terms that are always in the model.
        between: "auto" offers subjects' means as terms `mean(x)`, and False does not. The adaptive default is
            "auto", and the published one False.
        nonlinear: "auto" offers `nonlinear(x)` where a test calls for it, and False does not. It is "auto" by default
            when selecting under the adaptive prior.
        past: The same for `past(x)`.
        n_basis: The number of basis functions, "auto", or a grid to cross-validate. The adaptive default is "auto",
            and the published one 5.
        n_components: The number of residual components, which may be 0, or "auto". The adaptive default is "auto",
            and the published one 2.
        residual: "auto" takes the parts that the data call for, and is the adaptive default. "components" is the
            paper's residual, and the published default. A list from "components", "slopes", "serial" and "spread" takes
            exactly those. docs/residuals.md describes them.
        v0: The spike variance, "cv", or a grid to cross-validate. The adaptive default is 0, and the published one
            "cv".
        v1: The published prior's slab variance, by default 100.
        expected_terms: How many of the predictors the adaptive prior expects to be in, by default about one.
        slab_scale: A factor on the size of the effects that it expects, by default 1.
        shape_chances: Its chances that an effect is constant, smooth or rough, by default (0.25, 0.65, 0.1).
        standardize: How to centre and scale the predictors. The adaptive default is "global", and the published
            one "local".
        domain: The first and the last time, by default the observed ones.
        period: The length of a cycle, such as 24 or "7d". Every curve then joins smoothly at the cycle's ends, and the
            times may run over many cycles.
        time_rule: How to read clock times and dates: as the time of day ("clock"), as the time since the subject's
            first row ("elapsed"), or on one "calendar". "number" takes numbers as they are, even if they look like
            times. docs/input.md states what "auto" does.
        day_start: The hour at which a day begins, for recordings that cross midnight.
        date_order: The order of day, month and year, where the dates do not show it.
        time_zone: The study's zone, such as "Europe/Berlin", into which Unix times and zoned timestamps are brought.
        chunk_rows: Read a Parquet file in chunks of this many rows, as a large one always is.
        seed: The seed from which every random choice follows. None draws a fresh one.
        progress: Whether long work shows a bar. By default it does on a terminal.
        **options: The engine's options, such as `max_iter` and `tol`. docs/fitting.md lists them.

    Returns:
        The fit, with the selected terms, their functions and bands, and predictions.

    Raises:
        DataError: The data or an argument cannot be used. The message names the cause and the remedy.

    Examples:
        >>> import flcm
        >>> sim = flcm.simulate("goldsmith-schwartz", n_subjects=50, seed=0)
        >>> flcm.fit("y ~ . | t", sim.data, id="id").selected
        ['x1', 'x2', 'x3']
    """
    if domain is not None and (np.ndim(np.array(domain, dtype=object)) != 1 or len(domain) != 2):
        raise DataError(f"domain must be a pair (first time, last time), not {domain!r}.")
    settings = resolve(
        prior=prior,
        method=method,
        select=select,
        keep=keep,
        between=between,
        nonlinear=nonlinear,
        past=past,
        n_basis=n_basis,
        n_components=n_components,
        v0=v0,
        v1=v1,
        expected_terms=expected_terms,
        slab_scale=slab_scale,
        shape_chances=shape_chances,
        standardize=standardize,
        seed=seed,
        options=options,
        residual=residual,
        family=family,
        nested=len(id_columns(id)) > 1,
        periodic=period is not None,
    )
    request = TimeRequest(time_rule, day_start, date_order, time_zone, period)
    outcome = outcome_of(family, weights, trials)
    dates_as_days = settings.parts is None or bool(settings.parts.effects)
    recode = settings.adaptive and settings.bayesian and bool(settings.standardize)
    if (partitions := as_partitions(data, chunk_rows, id_columns(id))) is None:
        frame = with_index_columns(read_table(data, id), re.split(r"[^\w.]+", str(formula)))
        times = time_column(parsed := parse_formula(formula, list(frame.columns), id, outcome), frame)
    else:
        frame, parsed = None, parse_formula(formula, partitions.columns, id, outcome)

    def prepare(own: Formula) -> Prepared:
        if frame is None:
            assert partitions is not None
            return Prepared(*learn_stream(own, partitions, id, request, dates_as_days, recode), None, None, prepare)
        learnt = learn_encoder(own, frame, id, request, dates_as_days, times=times, recode=recode, describe=True)
        return Prepared(*learnt, learnt[0].origins(frame, times=times), frame, prepare)

    prepared = prepare(parsed.offering(settings.settled_offers))
    encoder, rows, omissions = prepared[:3]
    check_response(encoder.formula, rows, "row {}".format if frame is None else partial(locate, frame))
    settings = replace(settings, period=None if period is None else encoder.axis.span("period", period))
    span, n_times = check_rows(settings, encoder, rows, None if domain is None else (*domain,))
    settings = replace(settings, domain=None if domain is None else span)
    for message in omissions.messages():
        warn(message)

    return fit_rows(settings, prepared, span, n_times, progress)
