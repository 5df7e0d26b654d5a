"""The entry point for the concurrent model."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ...data.encoding import learn_encoder
from ...data.errors import ConvergenceWarning, SelectionWarning, warn
from ...data.partitions import as_partitions
from ...data.read import read_table
from ...data.rows import Rows, Source
from ...data.stream import learn_stream
from ...data.time_axis import TimeRequest
from ..linalg import one_thread
from ..progress import Progress
from .engines import WIDE
from .fitted import FittedModel
from .fpca import score_posterior
from .overview import stand_in_message, status
from .problem import Problem, check_kept, check_rows
from .result import Fit, Training
from .settings import resolve
from .stand_ins import find_stand_ins
from .tuning import first_basis_size, tuned_estimate


def fit(
    formula: str,
    data: Any,
    id: str = "id",
    *,
    prior: str | None = None,
    method: str = "vb",
    select: bool = True,
    keep: str | Iterable[str] | None = None,
    between: str | bool | None = None,
    n_basis: int | str | Iterable[int] | None = None,
    n_components: int | str | None = None,
    v0: float | str | Iterable[float] | None = None,
    v1: float | None = None,
    standardize: str | bool | None = None,
    domain: tuple[Any, Any] | None = None,
    time_rule: str = "auto",
    day_start: float | str | None = None,
    date_order: str | None = None,
    chunk_rows: int | None = None,
    seed: int | None = 0,
    progress: bool | None = None,
    **options: Any,
) -> Fit:
    """y_i(t) = beta_0(t) + sum_k x_ik(t) beta_k(t) + sum_q c_iq psi_q(t) + noise, with selection among the beta_k.

    Args:
        formula: "response ~ terms | time". `.` stands for every other column.
        data: a long data frame, with a row for each subject and time, or the path of one. A Dask frame is streamed.
        id: the column that names the subject.
        prior: "adaptive" (the default), or "published" for model (5) of Goldsmith and Schwartz (2017).
        method: "vb", "supplement" (implies the published prior), "cavi", "gibbs", "nuts", "svi", "ols" or "pspline".
        select: False puts every term in the slab.
        keep: terms that are always in the model.
        between: "auto" offers subjects' means as terms `mean(x)`; False does not. Adaptive "auto", published False.
        n_basis: a number, "auto", or a grid to cross-validate. Adaptive "auto", published 5.
        n_components: a number, which may be 0, or "auto". Adaptive "auto", published 2.
        v0: the spike variance, "cv", or a grid to cross-validate. Adaptive 0, published "cv".
        v1: the published prior's slab variance, by default 100.
        standardize: "global", "local", "subject" or False. Adaptive "global", published "local".
        domain: the range of times, by default the observed one.
        time_rule: for clock times and dates: "clock" (time of day), "elapsed" (since the subject's first row),
            "calendar", or "auto". docs/input.md states the rules.
        day_start: the hour at which a day begins, for recordings that cross midnight.
        date_order: "dmy", "mdy" or "ymd", where the dates do not show it.
        chunk_rows: read a Parquet file in chunks of this many rows, as a large one always is.
        seed: of every random choice.
        progress: whether long work shows a bar; by default, on a terminal.
        options: the engine's, such as `max_iter` and `tol`. docs/fitting.md lists them.

    >>> import flcm
    >>> sim = flcm.simulate("goldsmith-schwartz", n_subjects=50, seed=0)
    >>> flcm.fit("y ~ . | t", sim.data, id="id").selected
    ['x1', 'x2', 'x3']
    """
    settings = resolve(
        prior=prior,
        method=method,
        select=select,
        keep=keep,
        between=between,
        n_basis=n_basis,
        n_components=n_components,
        v0=v0,
        v1=v1,
        standardize=standardize,
        domain=domain,
        seed=seed,
        options=options,
    )
    request, partitions = TimeRequest(time_rule, day_start, date_order), as_partitions(data, chunk_rows)
    rows: Source
    origins = None
    if partitions is None:
        encoder, rows, omissions = learn_encoder(formula, frame := read_table(data, id), id, request)
        origins = encoder.origins(frame)
    else:
        encoder, rows, omissions = learn_stream(formula, partitions, id, request)
    span, n_times = check_rows(settings, encoder, rows)
    settings = replace(settings, domain=settings.domain and span)
    for message in omissions.messages():
        warn(message)

    with one_thread(len(encoder.columns) < WIDE):
        problem = Problem.of(settings, encoder, rows, span, first_basis_size(settings, n_times))
        check_kept(settings, problem.design)
        task, estimate, tuning = tuned_estimate(problem, n_times, Progress.of(progress))
        problem, summaries = task.problem, task.problem.summaries
        model = FittedModel(problem.design, problem.basis, estimate)
        projected = summaries.projected_residuals(estimate.coefficients.mean)
        scores, _ = score_posterior(model.loadings, estimate.noise_variance, summaries.gram, projected)
        stand_ins = find_stand_ins(problem, estimate) if settings.select else []
    quantiles = np.quantile(rows.time, (np.arange(100) + 0.5) / 100)
    sizes = len(rows.time), len(rows.labels)
    training = Training(rows if isinstance(rows, Rows) else None, rows.labels, scores, origins)
    result = Fit(settings, model, task.v0, *sizes, omissions, tuning, stand_ins, quantiles, training)
    if not result.converged:
        warn(f"The fit has {status(result)}", ConvergenceWarning)
    if stand_ins:
        warn(stand_in_message(stand_ins), SelectionWarning)
    return result
