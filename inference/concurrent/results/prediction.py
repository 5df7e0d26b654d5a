"""Predict new rows, for the population or given a subject's earlier rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from ....data.blocks import Blocks
from ....data.columns import label_text, locate
from ....data.files.read import with_index_columns
from ....data.formula.encoding import Encoder, count_listing, no_past
from ....data.formula.expressions import columns_in
from ....data.formula.fading import Fading
from ....data.moments import Moments
from ....data.rows import Rows, series_keys
from ....data.tables.read import read_table
from ....models.concurrent import Panel, Variances
from ....models.concurrent.covariance.conditioning import Forecast, forecast, with_own_variances
from ....models.concurrent.response import check_response
from ....models.families.family import Observed
from ....support.arrays import Array
from ....support.choices import PredictionScale
from ....support.errors import DataError, counted, listing, warn
from ....support.inputs import Table
from ..likelihood.predictive import Predictive
from .core import FitCore
from .model import FittedModel
from .predictors import warn_beyond

_MOMENTS = ["mean", "variance", "dof", "noise", "uplift", "trials", "weights"]


def predict(fit: FitCore, new: Table, history: Table | None, scale: PredictionScale) -> pd.Series:
    """The expected response or linear predictor of each row of `new`."""
    with_variance = scale == "response" and not fit.model.family.additive
    return _expected(fit.model, new_moments(fit, new, history, with_variance), scale)


def predict_interval(
    fit: FitCore, new: Table, history: Table | None, level: float, scale: PredictionScale, noise: bool
) -> pd.DataFrame:
    """The same with limits: for an observation, or without `noise` for the row's own expected value."""
    model, moments = fit.model, new_moments(fit, new, history, with_variance=True)
    noise, tails = noise and (scale == "response" or model.family.additive), ((1 - level) / 2, (1 + level) / 2)
    variance, dof = moments["variance"], moments["dof"]
    if noise and model.likelihood.exact:
        total = variance + moments["noise"]
        variance, dof = total, dof * (total / variance) ** 2
    sd = np.sqrt(variance * (1 + 1 / dof)) * stdtrit(dof, tails[1]) / ndtri(tails[1])
    if noise and not model.likelihood.exact:
        table = _by_rows(model, moments.assign(variance=sd**2), lambda own: np.transpose([*map(own.quantile, tails)]))
    else:
        table = pd.DataFrame({tail: moments["mean"] + ndtri(tail) * sd for tail in tails})
        if scale == "response":
            table = table.apply(model.family.mean).mul(moments["trials"], axis=0)
    limits = np.column_stack([_expected(model, moments, scale), table])
    return pd.DataFrame(limits, moments.index, ["estimate", "lower", "upper"])


def _expected(model: FittedModel, moments: pd.DataFrame, scale: PredictionScale) -> pd.Series:
    if scale == "link" or model.family.additive:
        return moments["mean"]
    if model.smearing is not None:
        return model.family.mean(moments["mean"] + moments["uplift"])
    return _by_rows(model, moments, lambda own: own.mean()[:, None])[0]


def _by_rows(model: FittedModel, moments: pd.DataFrame, function: Callable[[Predictive], Array]) -> pd.DataFrame:
    """Apply a function to the response's distribution, in its own units, a few thousand rows at a time."""
    known, results = np.flatnonzero(moments["mean"].notna()), []
    phi = model.likelihood.phi(model.estimate.variances.shared).copy()
    if model.family.additive:
        phi[:1] *= model.design.response_scale**2
    table = moments[["mean", "variance", "trials", "weights"]].to_numpy()[known]
    for chunk in np.array_split(table, len(known) // 4096 + 1):
        rows = Observed(chunk[:, :1], chunk[:, 2:3], chunk[:, 3:])
        results.append(function(Predictive(model.family, phi, rows, chunk[:, 0], np.sqrt(chunk[:, 1]))))
    return pd.DataFrame(np.vstack(results), known).reindex(range(len(moments))).set_axis(moments.index)


def fitted_rows(fit: FitCore) -> pd.DataFrame:
    """The fitted rows' `population` and `fitted` values and their `residual`, indexed by their positions."""
    rows, model = fit.rows, fit.model
    if model.family.additive:
        population = _population_means(model, rows, fit.problem.moments)
    else:
        moments = _moments(fit, rows.with_response(np.full(len(rows.time), np.nan)), rows.take(slice(0)), True)
        population = _expected(model, moments.loc[rows.position], "response").to_numpy()
    given = model.covariance, model.estimate.coefficients.mean, fit.settings.seed
    blocks = (
        pd.DataFrame(np.transpose(model.likelihood.fitted(panel, *given)), panel.rows.position, ["fitted", "residual"])
        for panel in map(model.settled, fit.problem.panels)
    )
    return pd.DataFrame({"population": population}, rows.position).join(pd.concat(blocks))


def new_moments(fit: FitCore, new: Table, history: Table | None, with_variance: bool) -> pd.DataFrame:
    """A frame aligned with `new`: the linear predictor's `mean` and, if asked for, its `variance` with its `dof`.

    It also has a normal `noise`'s variance, the `uplift` of a count's log mean, and each row's `trials` and `weights`.
    """
    model, design, origins = fit.model, fit.model.design, fit.training.origins if fit.training else None
    id = design.encoder.id
    frame, earlier = (_table(design.encoder, new), None if history is None else _table(design.encoder, history))
    if earlier is not None and not (id in frame.columns and id in earlier.columns):
        raise DataError(f"To use a history, both tables need the subject column {id!r}. Add it to each.")
    rows = _encode(model, design.encoder.prepared(frame, earlier), response=False)
    if not len(rows.time):
        return pd.DataFrame(np.nan, frame.index, _MOMENTS)
    if earlier is None:
        if id not in frame.columns and _means_matter(model):
            warn(f"The model uses subjects' means, but there is no column {id!r}. Each row counts as its own subject.")
        past = rows.take(slice(0))
    elif design.encoder.formula.derived and not set(columns_in(design.encoder.formula.response)) & set(earlier.columns):
        past = rows.take(slice(0))  # a history without responses serves the lags alone
    else:
        past = _encode(model, design.encoder.prepared(earlier, frame), response=True)
        rows, past = _with_shared_days(rows, _of_same_subjects(past, rows, id), design.encoder.day)

    now = None if origins is None else design.encoder.origins(frame, *([] if earlier is None else [earlier]))
    if origins is not None and now is not None:
        late = now.index[now > origins.reindex(now.index) + 1e-9]
        if len(late):
            warn(
                f"Time counts from each subject's first row, and {id} {listing(late, 5)} starts later here than in the "
                "fit. If these are the same subjects, pass their earlier rows too, in the new data or as history."
            )
    moments = _moments(fit, rows, past, with_variance)
    if with_variance and design.encoder.pasts:
        moments["variance"] += pd.Series(_guessing_variance(model, frame, earlier), rows.position)
    return moments.reindex(range(len(frame))).set_axis(frame.index)


def _guessing_variance(model: FittedModel, frame: pd.DataFrame, earlier: pd.DataFrame | None) -> Array:
    """What each row's linear predictor gains where `past(x)` rests on guesses, as at the start of a series."""
    encoder = model.design.encoder

    def predicted(pasts: dict[str, Fading]) -> Array:
        rows = encoder.encode(replace(encoder, pasts=encoder.pasts | pasts).prepared(frame, earlier), False)[0]
        return _population_means(model, rows, Moments.of(rows))

    shifted = ({x: past._replace(shift=error)} for x, past in encoder.pasts.items() for error in past.errors)
    return np.sum((np.array([*map(predicted, shifted)]) - predicted({})) ** 2, axis=0)


def _table(encoder: Encoder, source: Table) -> pd.DataFrame:
    names = [*encoder.needed(response=True), *encoder.formula.sources]
    return with_index_columns(read_table(source, encoder.ids), names)


def _moments(fit: FitCore, rows: Rows, past: Rows, with_variance: bool) -> pd.DataFrame:
    """The same for encoded rows, whose responses are NaN, indexed by their positions."""
    model, moments, blocks = fit.model, Moments.of(_together(rows, past)), []
    if not (len(past.time) or with_variance):
        return pd.DataFrame({"mean": _population_means(model, rows, moments)}, rows.position)
    for block in Blocks(Rows.joined([rows, past])):
        seen = ~np.isnan(block.y)
        new, earlier = (model.panel(block.take(which), moments) for which in (~seen, seen))
        columns = np.hstack([_predictive(fit, new, earlier, with_variance), new.observed.trials, new.observed.weights])
        blocks.append(pd.DataFrame(columns, new.rows.position, _MOMENTS))
    return pd.concat(blocks)


def population_mean(model: FittedModel, rows: Rows, moments: Moments) -> Array:
    """Each row's linear predictor from the predictors and any offset alone, in the data's units."""
    design, fitted = model.design, model.panel(rows, moments).fitted(model.estimate.coefficients.mean)
    return design.response_centre(rows.time) + design.response_scale * fitted + rows.extras.get("offset", 0.0)


def _population_means(model: FittedModel, rows: Rows, moments: Moments) -> Array:
    """The same, a block of rows at a time."""
    return np.concatenate(list(rows.map(partial(population_mean, model, moments=moments))))


def _encode(model: FittedModel, frame: pd.DataFrame, response: bool) -> Rows:
    rows, missing = model.design.encoder.encode(frame, response)
    if missing:
        count = len(frame) - len(rows.time)
        fate = f"of the history {'was' if count == 1 else 'were'} dropped for"
        if not response:
            fate = f"{'is' if count == 1 else 'are'} predicted as NaN because of"
        hint = no_past(missing) + (" Pass earlier rows as history." if no_past(missing) and not response else "")
        warn(f"{counted(count, 'row')} {fate} missing values ({count_listing(missing)}).{hint}")
    for term in (term for term in model.design.terms.values() if term.form == "nonlinear" and len(rows.time)):
        if model.estimate.inclusion[list(model.design.terms).index(term.name)] > 0.5 and not response:
            warn_beyond(model.design.encoder, term.shape, frame.iloc[rows.position])
    if response:
        check_response(model.design.encoder.formula, rows, lambda row: f"{locate(frame, row)} of the history")
    if len(outside := model.outside(rows.time)):
        where = f"in {locate(frame, rows.position[outside[0]])} of the {'history' if response else 'new data'}"
        raise model.domain_error(rows.time[outside[0]], where)
    return rows


def _means_matter(model: FittedModel) -> bool:
    means = [bool(term.averaged) for term in model.design.terms.values()]
    return bool(model.design.scaling.within.any() or (model.estimate.inclusion[means] > 0.05).any())


def _codes_among(labels: pd.Index, known: pd.Index) -> Array:
    return known.map(label_text).get_indexer(labels.map(label_text))


def _of_same_subjects(past: Rows, rows: Rows, id: str) -> Rows:
    """The history of the subjects in `rows`, under their codes."""
    code = _codes_among(past.labels, rows.labels)[past.subject]
    if len(code) and (code < 0).all():
        warn(f"No {id!r} in the history occurs in the new data, so the predictions are for the population.")
    return replace(past, subject=code, labels=rows.labels).take(code >= 0)


def _with_shared_days(rows: Rows, past: Rows, day: str | None) -> tuple[Rows, Rows]:
    """Both sets of rows with one list of days. New rows that name no day belong to a day that is not yet seen."""
    if day is None:
        return rows, past
    if past.day is None or past.days is None:
        raise DataError(f"The model has days within subjects, and the history does not say which ({day!r}). Add them.")
    if rows.day is None or rows.days is None:
        code, own = np.array([-1]), np.zeros(len(rows.time), dtype=int)
    else:
        code, own = _codes_among(rows.days, past.days), rows.day
    code = np.where(code < 0, len(past.days) + np.arange(len(code)), code)
    days = pd.RangeIndex(len(past.days) + len(code))
    return replace(rows, day=code[own], days=days), replace(past, days=days)


def _together(rows: Rows, past: Rows) -> Rows:
    """Both sets of rows, counting once a series' time that is in both."""
    repeated = np.isin(series_keys(past) + 1j * past.time, series_keys(rows) + 1j * rows.time)
    return Rows.joined([rows, past.take(~repeated)])


def _errors_of_means(model: FittedModel, panel: Panel) -> Array:
    """The error of a subject's mean(x), where it has fewer rows than the fitted subjects had, as further effects."""
    means, coefficients = model.design.means, model.estimate.coefficients.mean.reshape(-1, model.basis.size)
    if means.correlation is None or not len(means.columns):
        return np.empty((len(panel), 0))
    effects = panel.theta @ coefficients[-len(means.columns) :].T / np.sqrt(model.estimate.noise_variance)
    values, vectors = np.linalg.eigh(means.correlation)
    unknown = means.unknown_sd(panel.moments.of_subjects(panel.members))[panel.subjects.codes]
    return effects * unknown @ (vectors * np.sqrt(np.maximum(values, 0.0)))


def _forecast(model: FittedModel, new: Panel, past: Panel, with_variance: bool) -> tuple[Forecast, Variances]:
    """That of the residuals and, for the variance, of the columns of X* on the posterior's support."""
    estimate, posterior = model.estimate, model.estimate.coefficients
    support = posterior.support if with_variance else posterior.support[:0]
    values = estimate.parts.first_values(len(new.rows.labels), estimate.variances.shared)
    covariance, seen = model.covariance._replace(values=values, further=partial(_errors_of_means, model)), np.empty(0)
    if len(past):
        past = model.likelihood.settled(past, covariance, posterior.mean)
        residuals = past.residuals(posterior.mean) / np.sqrt(estimate.noise_variance)
        seen = np.column_stack([residuals, past.expanded(support)])
        covariance = with_own_variances(covariance, past, seen[:, :1])
    columns = np.column_stack([np.zeros(len(new)), new.expanded(support)])
    return forecast(covariance, past, seen, new, columns), covariance.values


def _predictive(fit: FitCore, new: Panel, past: Panel, with_variance: bool) -> Array:
    """Each new row's first five `_MOMENTS`, as columns."""
    model, estimate, n = fit.model, fit.model.estimate, len(new.rows.labels)
    parts, unit = estimate.parts, model.design.response_scale
    left, values = _forecast(model, new, past, with_variance)
    mean = population_mean(model, new.rows, new.moments) - unit * np.sqrt(estimate.noise_variance) * left.columns[:, 0]
    if not with_variance:
        return np.column_stack([mean, np.full((len(mean), 4), np.nan)])

    noise = left.noise
    if dof := parts.scales.dof:  # from the mode of s_i^2 to its mean, which without a history is that of all subjects
        weight, mode = dof + np.bincount(past.rows.subject, minlength=n), np.exp(values.subjects)
        expected = (weight * mode - dof + (dof - 2) * model.noise_scales[1]) / (weight - 2)
        noise = noise * (expected / mode)[new.rows.subject]
    # An error in the coefficients also biases the subject's effects, the other way.
    sensitivity = left.columns[:, 1:]
    variance = np.einsum("nu,nu->n", sensitivity @ estimate.coefficients.covariance, sensitivity)
    variance += estimate.noise_variance * (left.day + left.subject) + _centring_variance(fit, new)
    # The variance between subjects rests on no more values than there were subjects.
    variance = np.maximum(variance, 1e-100)
    share = estimate.noise_variance * left.subject / variance * (bool(parts) or not model.likelihood.exact)
    freedom = (fit.n_subjects - 1) / np.maximum(share, 1e-9) ** 2
    uplift = 0 * mean if model.smearing is None else model.smearing.uplift(new.theta, left.subject, left.day)
    return np.column_stack([mean, unit**2 * variance, freedom, unit**2 * estimate.noise_variance * noise, uplift])


def _centring_variance(fit: FitCore, new: Panel) -> Array | float:
    """With standardize="subject", what centring on the mean of fewer rows than the fitted subjects had adds."""
    design = fit.model.design
    if design.own_means is None or not design.scaling.within.any():
        return 0.0
    own = int(design.intercept) + np.flatnonzero(design.scaling.within[1:])
    effects = new.theta @ fit.model.estimate.coefficients.mean.reshape(-1, fit.n_basis)[own].T
    excess = np.maximum(1 / new.moments.counts[new.rows.subject] - fit.n_subjects / fit.n_rows, 0.0)
    return excess * np.square(effects).sum(axis=1)
