"""The fitted residual in the data's units: its parts, its covariance, and the subjects' own functions."""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from ....data.formula.encoding import INTERCEPT
from ....models.concurrent.panel import Panel
from ....support.arrays import Array
from ....support.limits import require_memory
from ..residual.conditioning import Known, forecast
from ..residual.slopes import SLOPE_KINDS
from ..residual.whitener import marginal_whitener
from .core import FitCore
from .fitted import FittedModel

# A variance is clear of zero when it is about three standard errors from it.
_CLEAR_LOG_SD = 0.4


def parts_table(model: FittedModel) -> pd.DataFrame:
    """A row for each part. Variances are averaged over the domain, on which the ordered basis is orthonormal."""
    estimate, design, basis = model.estimate, model.design, model.basis
    parts, shared, order = estimate.parts, estimate.variances.shared, np.linalg.inv(basis.ordering)
    unit = np.sqrt(estimate.noise_variance) * design.response_scale
    rows: list[tuple[str, str, float, float]] = []

    def add(part: str, variance: float, term: str = "", per_unit: float = 1.0, weight: float = 1.0) -> None:
        rows.append((part, term, unit * np.sqrt(variance) / per_unit, variance * weight))

    own = (order @ model.subject_covariance @ order.T).diagonal() / estimate.noise_variance
    if has_level := bool(parts.places("level")):
        add("level", own[0])
    if estimate.n_components or parts.places("curve"):
        add("components", own[int(has_level) :].sum())
    day = (order @ estimate.parts.curve_covariance("day", model.basis, shared) @ order.T).diagonal()
    if parts.places("day level"):
        add("day level", day[0])
    if parts.places("day curve"):
        add("day curves", day[1:].sum())
    owner, squares = parts.layout("subject", basis.size)[0], parts.sd("subject", basis.size, shared) ** 2
    for kind in SLOPE_KINDS:
        for column, place in sorted(zip(parts.columns(kind), parts.places(kind), strict=True)):
            assert design.own_means is not None and design.between_share is not None
            term, sd = design.encoder.columns[column - 1], design.own_means.scale[column - 1]
            add(f"{kind}s", squares[owner == place].sum(), term, sd, 1 - design.between_share[column])
    profile, white = model.noise_profile(basis.grid(), shared), float(model.white_share(shared))
    if parts.places("serial share"):
        add("serial", profile.mean() - white)
    if model.family.additive:
        add("noise", white)
    if parts.spread_dof:
        add("spread between subjects", white * (1 - model.noise_scales[0] ** 2 / model.noise_scales[1]), weight=0.0)
    if parts.places("spread"):
        add("spread over time", white * np.sqrt(profile).var() / profile.mean(), weight=0.0)
    table = pd.DataFrame(rows, columns=["part", "term", "sd", "share"])
    return table.assign(share=table["share"] / table["share"].sum())


def serial_range(model: FittedModel) -> float:
    """The time over which the serial correlation falls by the factor e, in the time's units."""
    estimate = model.estimate
    return float(np.exp(estimate.variances.shared[estimate.parts.places("serial range")[0]]) * model.basis.length)


def sloped_columns(model: FittedModel) -> dict[int, str]:
    """The names of the predictors on which subjects have slopes of their own, by their place in `Rows.values`."""
    columns = {column for kind in SLOPE_KINDS for column in model.estimate.parts.columns(kind)}
    return {column: model.design.encoder.columns[column - 1] for column in sorted(columns)}


def differing_columns(model: FittedModel) -> list[str]:
    """The predictors whose slopes clearly differ between subjects."""
    parts, cov = model.estimate.parts, model.estimate.variances_cov
    clear = {
        parts.parameters[place].column
        for place in parts.places(*SLOPE_KINDS)
        if cov is not None and cov[place, place] < _CLEAR_LOG_SD**2
    }
    return [name for column, name in sloped_columns(model).items() if column in clear]


def covariance(model: FittedModel, t: Array) -> Array:
    """That of a subject's residuals on one day, with the predictors at the subject's own means."""
    estimate, theta = model.estimate, model.basis(t)
    shared, correlation = estimate.variances.shared, np.eye(len(t))
    if places := estimate.parts.places("serial share"):
        share = expit(shared[places[0]])
        correlation = (1 - share) * correlation + share * np.exp(-np.abs(t[:, None] - t) / serial_range(model))
    curves, sd = model.effect_curves(0), np.sqrt(model.noise_profile(t, shared))
    smooth = theta @ (curves @ curves.T + estimate.parts.curve_covariance("day", model.basis, shared)) @ theta.T
    return model.design.response_scale**2 * estimate.noise_variance * (smooth + sd[:, None] * correlation * sd)


def own_fits(fit: FitCore) -> Array:
    """What each fitted row's subject and day add to the population's fit."""
    model, estimate, result = fit.model, fit.model.estimate, np.empty(fit.rows.position.max() + 1)
    for panel in fit.problem.panels:
        known = Known(
            panel, panel.residuals(estimate.coefficients.mean)[:, None], panel.theta @ model.relative_components
        )
        left = forecast(
            estimate.parts, estimate.variances, known, known._replace(columns=0 * known.columns), serial=False
        )
        result[panel.rows.position] = -model.design.response_scale * left.columns[:, 0]
    return result[fit.rows.position]


def subject_effects(fit: FitCore, t: Array, level: float) -> pd.DataFrame:
    """The functions of the intercept, the selected terms and the predictors with slopes, for every subject."""
    model, design, labels = fit.model, fit.model.design, fit.rows.labels
    wanted = {
        INTERCEPT,
        *sloped_columns(model).values(),
        *(name for term in fit.selected for name in design.terms[term]),
    }
    names = [name for name in model.curves(t) if name in wanted]
    estimate, sd = own_functions(fit, t, names)
    half, each = ndtri((1 + level) / 2) * sd.ravel(), len(names) * len(t)
    return pd.DataFrame(
        {
            "id": labels.repeat(each),
            "term": np.tile(np.repeat(names, len(t)), len(labels)),
            **model.axis.columns(np.tile(t, len(labels) * len(names))),
            "estimate": estimate.ravel(),
            "lower": estimate.ravel() - half,
            "upper": estimate.ravel() + half,
        }
    )


def own_functions(fit: FitCore, t: Array, names: list[str]) -> Array:
    """The means and SDs (2, I, names, T) of every subject's functions of these columns."""
    require_memory(
        80.0 * fit.n_subjects * len(names) * len(t),
        f"The functions of {fit.n_subjects:,} subjects",
        "Give fewer times in t.",
    )
    return np.concatenate(
        [_own_functions(fit.model, fit.model.working(panel), names, t) for panel in fit.problem.panels], axis=1
    )


def _own_functions(model: FittedModel, panel: Panel, names: list[str], t: Array) -> Array:
    """An error in the coefficients also biases the effects, the other way."""
    design, estimate, posterior, n = model.design, model.estimate, model.estimate.coefficients, len(panel.subjects)
    whitener = marginal_whitener(estimate.parts, estimate.variances, panel, model.relative_components)
    columns = np.column_stack([panel.residuals(posterior.mean), panel.expanded(posterior.support)])
    means, spread = np.zeros((n, 0, columns.shape[1])), np.zeros((n, 0, 0))
    if "subject" in whitener.tiers:
        means, spread = whitener.tiers["subject"].posterior(whitener.whiten(columns, before="subject"))

    maps = {INTERCEPT: model.effect_curves(0)}
    for column, name in sloped_columns(model).items():
        own = design.own_means
        assert own is not None
        slope = maps[name] = model.effect_curves(column) / own.scale[column - 1]
        pivot = (own.centre + own.scale * own.standardized(panel.moments, panel.members))[:, column - 1]
        maps[INTERCEPT] = maps[INTERCEPT] - pivot[:, None, None] * slope  # the intercept is taken at zero
    curves, theta, result = (
        model.curves(t),
        design.response_scale * model.basis(t),
        np.empty((2, n, len(names), len(t))),
    )
    for k, name in enumerate(names):
        curve, to_curve = curves[name], maps.get(name, 0 * model.effect_curves(0))
        weights = np.zeros((len(t), posterior.size))
        weights[:, curve.coordinates] = curve.weights
        weights, moved = weights[:, posterior.support], to_curve @ means
        bias = moved[:, :, 1:] @ posterior.covariance
        own_variance = estimate.noise_variance * to_curve @ spread @ to_curve.mT + bias @ moved[:, :, 1:].mT
        variance = (
            np.einsum("itk,tk->it", theta @ own_variance - 2 * weights @ bias.mT, theta)
            + model.mean_and_sd(curve)[1] ** 2
        )
        result[:, :, k] = curve.at(posterior.mean) + moved[:, :, 0] @ theta.T, np.sqrt(np.maximum(variance, 0.0))
    return result
