"""The fitted residual in the data's units: its parts, its covariance, and the subjects' own functions."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ....data.formula.encoding import INTERCEPT
from ....models.concurrent import PARTS, Effects, NoiseScale, Panel, Parts, Process, Whitener
from ....support.arrays import Array
from ....support.limits import require_memory
from .core import FitCore
from .model import FittedModel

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

    # The components and the effects of a subject's own curve are reported together, since only their sum is known.
    curve = (order @ model.subject_covariance @ order.T).diagonal() / estimate.noise_variance
    own = parts.effect_places("subject", sloped=False)
    if own:
        add("level", curve[0])
    if estimate.n_components or len(own) > 1:
        add("components", curve[bool(own) :].sum())

    for place in sorted(set(parts.effects) - set(own), key=partial(_rank, parts)):
        (tier, _, label, _), column = parts.effects[place], parts.parameters[place].column
        variance = np.sum(parts.sd(tier, basis.size, shared)[parts.layout(tier, basis.size).place == place] ** 2)
        if not column:
            add(label, variance)
            continue
        assert design.own_means is not None and design.between_share is not None
        term, sd = design.encoder.labels[column - 1], design.own_means.scale[column - 1]
        add(label, variance, term, sd, 1 - design.between_share[column])

    profile, white = model.noise_profile(basis.grid(), shared), float(model.white_share(shared))
    for part in (used := [PARTS[name] for name in parts.names]):
        if isinstance(part, Process):
            add(part.label, profile.mean() - white)
    if model.family.additive:
        add("noise", white)
    for part in used:
        if isinstance(part, NoiseScale) and parts.scales:
            add(part.subject_label, white * (1 - model.noise_scales[0] ** 2 / model.noise_scales[1]), weight=0.0)
        if isinstance(part, NoiseScale) and parts.scale_functions:
            add(part.time_label, white * np.sqrt(profile).var() / profile.mean(), weight=0.0)
    table = pd.DataFrame(rows, columns=["part", "term", "sd", "share"])
    return table.assign(share=table["share"] / table["share"].sum())


def _rank(parts: Parts, place: int) -> tuple[int, int, int]:
    """Effects are listed by part, then as the part declares them, and then by predictor."""
    parameter = parts.parameters[place]
    part = PARTS[parameter.part]
    assert isinstance(part, Effects)
    return parts.names.index(parameter.part), list(part.effects).index(parameter.name), parameter.column


def sloped_columns(model: FittedModel, clear: bool = False) -> list[int]:
    """The predictors on which subjects have slopes of their own, or `clear` ones, by their place in `Rows.values`."""
    parts, cov = model.estimate.parts, model.estimate.variances_cov
    places = parts.effect_places("subject", sloped=True)
    if clear:
        places = [place for place in places if cov is not None and cov[place, place] < _CLEAR_LOG_SD**2]
    return sorted({parts.parameters[place].column for place in places})


def sloped_functions(model: FittedModel, clear: bool = False) -> list[str]:
    """The coefficient functions that differ between subjects for those slopes."""
    places = (column - 1 + model.design.intercept for column in sloped_columns(model, clear))
    return list(dict.fromkeys(name for k in places for name, _ in model.design.as_written(k) if name != INTERCEPT))


def covariance(model: FittedModel, t: Array) -> Array:
    """That of a subject's residuals on one day, with the predictors at the subject's own means."""
    estimate, theta = model.estimate, model.basis(t)
    shared, correlation, order = estimate.variances.shared, np.eye(len(t)), np.argsort(t)
    if len(t) and (process := model.covariance.process(np.diff(t[order], prepend=-np.inf) / model.basis.length)):
        correlation[np.ix_(order, order)] = process.times(correlation)
    curves, sd = model.covariance.curves(model.basis, 0), np.sqrt(model.noise_profile(t, shared))
    smooth = theta @ (curves @ curves.T + estimate.parts.curve_covariance("day", model.basis, shared)) @ theta.T
    return model.design.response_scale**2 * estimate.noise_variance * (smooth + sd[:, None] * correlation * sd)


def subject_effects(fit: FitCore, t: Array, level: float) -> pd.DataFrame:
    """The functions of the intercept, the selected terms and the predictors with slopes, for every subject."""
    model, design, labels = fit.model, fit.model.design, fit.rows.labels
    wanted = {INTERCEPT, *sloped_functions(model), *design.functions_of(fit.probable)}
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
    panels = map(fit.model.settled, fit.problem.panels)
    return np.concatenate([_own_functions(fit.model, panel, names, t) for panel in panels], axis=1)


def _own_functions(model: FittedModel, panel: Panel, names: list[str], t: Array) -> Array:
    """An error in the coefficients also biases the effects, the other way."""
    design, estimate, posterior, n = model.design, model.estimate, model.estimate.coefficients, len(panel.subjects)
    columns = np.column_stack([panel.residuals(posterior.mean), panel.expanded(posterior.support)])
    means, doubt = Whitener(model.covariance, panel).effects_given(columns, "subject")

    maps = {INTERCEPT: model.covariance.curves(model.basis, 0)}
    for column in sloped_columns(model):
        own = design.own_means
        assert own is not None
        slope = model.covariance.curves(model.basis, column) / own.scale[column - 1]
        for name, weight in design.as_written(column - 1 + design.intercept):
            maps[name] = maps.get(name, 0.0) + weight * slope
        pivot = (own.centre + own.scale * own.standardized(panel.moments, panel.members))[:, column - 1]
        maps[INTERCEPT] = maps[INTERCEPT] - pivot[:, None, None] * slope  # the intercept is taken at zero
    curves, theta = model.curves(t), design.response_scale * model.basis(t)
    result = np.empty((2, n, len(names), len(t)))
    for k, name in enumerate(names):
        curve, to_curve = curves[name], maps.get(name, 0 * model.covariance.curves(model.basis, 0))
        weights = np.zeros((len(t), posterior.size))
        weights[:, curve.coordinates] = curve.weights
        weights, moved = weights[:, posterior.support], to_curve @ means
        bias = moved[:, :, 1:] @ posterior.covariance
        own_variance = estimate.noise_variance * to_curve @ doubt @ to_curve.mT + bias @ moved[:, :, 1:].mT
        common, common_sd = model.mean_and_sd(curve)
        variance = np.einsum("itk,tk->it", theta @ own_variance - 2 * weights @ bias.mT, theta) + common_sd**2
        result[:, :, k] = common + moved[:, :, 0] @ theta.T, np.sqrt(np.maximum(variance, 0.0))
    return result
