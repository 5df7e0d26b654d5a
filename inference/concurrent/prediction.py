"""Predict new rows, for the population or given a subject's earlier rows."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...data.arrays import Array, group_sums
from ...data.columns import label_text, locate
from ...data.encoding import count_listing
from ...data.errors import DataError, listing, warn
from ...data.moments import Moments
from ...data.read import read_table
from ...data.rows import Rows, chunks
from .fitted import FittedModel
from .fpca import score_posterior
from .problem import expanded


class Scores(NamedTuple):
    """The posterior of standard normal scores.

    Attributes:
        mean, cov: (I, Q) and (I, Q, Q), at the coefficients' mean.
        slope: (I, Q, u) how the mean falls as the coefficients rise; None where variances are not wanted.
    """

    mean: Array
    cov: Array
    slope: Array | None


def predict(model: FittedModel, new: Any, history: Any, origins: pd.Series | None, with_variance: bool) -> pd.DataFrame:
    """A frame aligned with `new`, with the predictive `mean` and, if asked for, `variance`.

    `origins` are the fitted subjects' first times, where time counts from them.
    """
    design = model.design
    id = design.encoder.id
    frame, earlier = read_table(new, id), None if history is None else read_table(history, id)
    if earlier is not None and not (id in frame.columns and id in earlier.columns):
        raise DataError(f"To use a history, both tables need the subject column {id!r}. Add it to each.")
    rows = _encode(model, design.encoder.with_numeric_time(frame, earlier), response=False)
    result = pd.DataFrame(np.nan, frame.index, ["mean", "variance"])
    if not len(rows.time):
        return result
    if earlier is None:
        if id not in frame.columns and _means_matter(model):
            warn(f"The model uses subjects' means, but there is no column {id!r}. Each row counts as its own subject.")
        past = rows.take(slice(0))
    else:
        past = _of_same_subjects(
            _encode(model, design.encoder.with_numeric_time(earlier, frame), response=True), rows, id
        )

    if (
        origins is not None
        and (now := design.encoder.origins(frame, *([] if earlier is None else [earlier]))) is not None
    ):
        late = now.index[now > origins.reindex(now.index) + 1e-9]
        if len(late):
            warn(
                f"Time counts from each subject's first row, and {id} {listing(late, 5)} starts later here than in the "
                "fit. If these are the same subjects, pass their earlier rows too, in the new data or as history."
            )
    moments = Moments.of(_together(rows, past))
    scores = _scores(model, past, moments, with_variance)
    result.iloc[rows.position] = np.vstack(list(rows.map(lambda chunk: _moments(model, chunk, moments, scores))))
    return result


def population_mean(model: FittedModel, rows: Rows, moments: Moments) -> Array:
    """(N,) in the response's units."""
    design, coefficients = model.design, model.estimate.coefficients.mean.reshape(-1, model.basis.size)
    fitted = np.einsum("nk,nk->n", design.matrix(rows, moments)[1] @ coefficients, model.basis(rows.time))
    return design.response_centre(rows.time) + design.response_scale * fitted


def _encode(model: FittedModel, frame: pd.DataFrame, response: bool) -> Rows:
    rows, missing = model.design.encoder.encode(frame, response)
    if missing:
        fate = "of the history were dropped for" if response else "are predicted as NaN because of"
        warn(f"{len(frame) - len(rows.time)} rows {fate} missing values ({count_listing(missing)}).")
    if len(outside := model.outside(rows.time)):
        where = f"in {locate(frame, rows.position[outside[0]])} of the {'history' if response else 'new data'}"
        raise model.domain_error(rows.time[outside[0]], where)
    return rows


def _means_matter(model: FittedModel) -> bool:
    n_means = len(model.design.mean_terms)
    return bool(model.design.scaling.within.any() or (n_means and model.estimate.inclusion[-n_means:].max() > 0.05))


def _of_same_subjects(past: Rows, rows: Rows, id: str) -> Rows:
    """The history of the subjects in `rows`, under their codes."""
    code = rows.labels.map(label_text).get_indexer(past.labels.map(label_text))[past.subject]
    if len(code) and (code < 0).all():
        warn(f"No {id!r} in the history occurs in the new data, so the predictions are for the population.")
    return replace(past, subject=code, labels=rows.labels).take(code >= 0)


def _together(rows: Rows, past: Rows) -> Rows:
    """Both sets of rows, counting once a subject's time that is in both."""
    if not len(past.time):
        return rows
    past = past.take(~np.isin(past.subject + 1j * past.time, rows.subject + 1j * rows.time))
    values, time, subject, position = (
        np.concatenate([getattr(rows, name), getattr(past, name)]) for name in ("values", "time", "subject", "position")
    )
    return Rows(values, time, subject, rows.labels, position)


def _expanded(model: FittedModel, rows: Rows, moments: Moments) -> Array:
    """(N, u) the columns of X* on the posterior's support."""
    return expanded(model.design, model.basis, rows, moments, model.estimate.coefficients.support)


def _scores(model: FittedModel, past: Rows, moments: Moments, with_slope: bool) -> Scores:
    n, (size, count) = len(past.labels), model.loadings.shape
    noise = model.estimate.noise_variance
    gram, projected = np.zeros((n, size, size)), np.zeros((n, size))
    cross = np.zeros((n, count, len(model.estimate.coefficients.support))) if with_slope and len(past.time) else None
    for chunk in chunks(past):
        theta = model.basis(chunk.time)
        residual = (chunk.y - population_mean(model, chunk, moments)) / model.design.response_scale
        projected += group_sums(theta * residual[:, None], chunk.subject, n)
        for k in range(size):
            gram[:, k] += group_sums(theta * theta[:, [k]], chunk.subject, n)
        if cross is not None:
            columns = _expanded(model, chunk, moments)
            for q, curve in enumerate((theta @ model.loadings).T):
                cross[:, q] += group_sums(columns * curve[:, None], chunk.subject, n)
    mean, cov = score_posterior(model.loadings, noise, gram, projected)
    if not with_slope:
        return Scores(mean, cov, None)
    return Scores(mean, cov, np.zeros((n, count, 1)) if cross is None else cov @ cross / noise)


def _moments(model: FittedModel, rows: Rows, moments: Moments, scores: Scores) -> Array:
    """(N, 2) predictive means and variances."""
    unit, curves = model.design.response_scale, model.basis(rows.time) @ model.loadings
    mean = population_mean(model, rows, moments) + unit * np.einsum("nq,nq->n", curves, scores.mean[rows.subject])
    if scores.slope is None:
        return np.column_stack([mean, np.full(len(mean), np.nan)])
    # An error in the coefficients also biases the scores, the other way.
    sensitivity = _expanded(model, rows, moments)
    for q, curve in enumerate(curves.T):
        sensitivity -= curve[:, None] * scores.slope[rows.subject, q]
    variance = np.einsum("nu,nu->n", sensitivity @ model.estimate.coefficients.covariance, sensitivity)
    variance += np.einsum("nq,nqr,nr->n", curves, scores.cov[rows.subject], curves) + model.estimate.noise_variance
    return np.column_stack([mean, unit**2 * variance])
