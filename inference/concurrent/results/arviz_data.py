"""A concurrent fit as the groups of ArviZ."""

from typing import Any

import numpy as np

from ....support.arrays import Array
from ...arviz_adapter import assemble
from ..estimate import Samples
from ..fpca import principal_components
from .core import FitCore
from .diagnostics import curve_draws, log_likelihood, mean_responses, replicated_responses, samples_of
from .row_keys import warn_of_other_rows

_PRIOR_DRAWS = 200
_MOST_AVERAGES = 15
_PREDICTIVE_CELLS = 10_000_000
_SAMPLED = "chain", "draw"
_Variables = dict[str, tuple[tuple[str, ...], Array]]


def to_arviz(fit: FitCore, times: Array, draws: int, predictive: bool, by: str) -> Any:
    """Gather the draws, the data and any predictions in the container of the installed ArviZ."""
    import xarray

    model, samples = fit.model, samples_of(fit, draws)
    support = model.estimate.coefficients.support
    names = [name for name, curve in model.curves(times).items() if np.isin(curve.coordinates, support).any()]
    coords: dict[str, Array | list[str]] = {
        "term": names,
        "selected": _leading(fit),
        "candidate": list(fit.inclusion.index),
        "time": times,
        "other_time": times,
        "component": np.arange(1, fit.n_components + 1),
        "parameter": model.estimate.parts.labels(model.design.encoder.labels),
    }
    groups = {"posterior": _quantities(fit, samples, names, times, support)}
    if samples.stats:
        kinds = {"diverging": bool, "n_steps": int}
        groups["sample_stats"] = {
            name: (_SAMPLED, values.astype(kinds.get(name, values.dtype))) for name, values in samples.stats.items()
        }
    if fit.has_rows or by == "subject":
        coords |= {"subject": np.asarray(fit.rows.labels), "row": fit.rows.position}
        groups |= _observed(fit, samples, by)
        warn_of_other_rows(fit, groups["log_likelihood"]["y"][1])
    if fit.has_rows and predictive:
        budget, everything = max(_PREDICTIVE_CELLS // fit.n_rows, 1), np.arange(model.estimate.coefficients.size)
        prior = prior_samples(fit, min(_PRIOR_DRAWS, budget))
        groups["prior"] = _quantities(fit, prior, names, times, everything)
        if by == "subject":
            _, mean, sd = mean_responses(fit, samples)
            means = np.random.default_rng([fit.settings.seed, 2]).normal(mean, sd)
            groups["posterior_predictive"] = {"y": ((*_SAMPLED, by), means.reshape(*samples.noise_variance.shape, -1))}
        else:
            kept = samples.first(max(budget // len(samples.noise_variance), 1))
            groups["posterior_predictive"] = {"y": ((*_SAMPLED, by), replicated_responses(fit, kept))}
        replicates = _by(fit, replicated_responses(fit, prior, everything), by)
        groups["prior_predictive"] = {"y": ((*_SAMPLED, by), replicates)}

    def dataset(variables: _Variables) -> xarray.Dataset:
        data = xarray.Dataset(variables, attrs={"inference_library": "flcm", "method": fit.method, "prior": fit.prior})
        return data.assign_coords({name: coords.get(str(name), np.arange(size)) for name, size in data.sizes.items()})

    return assemble({name: dataset(variables) for name, variables in groups.items()})


def _observed(fit: FitCore, samples: Samples, by: str) -> dict[str, _Variables]:
    rows = fit.rows
    constant = {"row_time": rows.time, "row_subject": np.asarray(rows.labels)[rows.subject]}
    if rows.day is not None and rows.days is not None:
        constant["row_day"] = np.asarray(rows.days)[rows.day]
    return {
        "log_likelihood": {"y": ((*_SAMPLED, "subject"), log_likelihood(fit, samples).copy())},
        "observed_data": {"y": ((by,), _by(fit, rows.y, by))},
        "constant_data": {name: (("row",), values) for name, values in constant.items()},
    }


def _by(fit: FitCore, values: Array, by: str) -> Array:
    """Values (..., N) as they are, or each subject's mean of them."""
    if by == "row":
        return values
    return np.apply_along_axis(lambda own: np.bincount(fit.rows.subject, own), -1, values) / fit.problem.moments.counts


def _leading(fit: FitCore) -> list[str]:
    """The functions of the selected terms, as many as leave room in a trace plot."""
    ranked = fit.inclusion[fit.probable].sort_values(ascending=False, kind="stable").index
    return fit.model.design.functions_of(ranked)[:_MOST_AVERAGES]


def _quantities(fit: FitCore, samples: Samples, names: list[str], times: Array, support: Array) -> _Variables:
    """What a draw says that no rotation of the components changes, in the data's units."""
    model = fit.model
    sigma, covariance = model.sigma_and_covariance(samples)
    included = samples.states[..., int(model.design.intercept) :] > 0
    variables: _Variables = {
        "beta": ((*_SAMPLED, "term", "time"), curve_draws(fit, samples, names, times, support)),
        **({"sigma": (_SAMPLED, sigma)} if model.family.additive else {}),
        "included": ((*_SAMPLED, "candidate"), included.astype(np.int8)),
    }
    if leading := _leading(fit):
        curves = model.curves(fit.time_quantiles)
        effects = [curves[name].averaged().of(samples.coefficients, support)[..., 0] for name in leading]
        variables["average_effect"] = (*_SAMPLED, "selected"), np.stack(effects, axis=-1)
    if samples.shared.size:
        variables["parts"] = (*_SAMPLED, "parameter"), samples.shared
        own = list(model.family_values(samples.shared).items())[int(model.family.additive) :]  # a scale is `sigma`
        variables |= {name: (_SAMPLED, values) for name, values in own}
    if fit.n_components:
        theta = model.basis(times)
        eigenvalues, functions = principal_components(model.basis, covariance, fit.n_components)
        agreement = (functions * (model.basis.gram() @ model.components[1])).sum(axis=-2, keepdims=True)
        functions = functions * np.where(agreement < 0, -1, 1)
        variables["eigenvalue"] = (*_SAMPLED, "component"), eigenvalues
        variables["eigenfunction"] = (*_SAMPLED, "component", "time"), (theta @ functions).mT
        variables["covariance"] = (*_SAMPLED, "time", "other_time"), theta @ covariance @ theta.T
    return variables


def prior_samples(fit: FitCore, draws: int) -> Samples:
    """Independent draws from the fit's prior, as one chain."""
    estimate, rng = fit.model.estimate, np.random.default_rng([fit.settings.seed, 3])
    b, states, components, noise = fit.problem.prior(fit.v0, estimate.parts).draw(draws, estimate.n_components, rng)
    shared = estimate.parts.draw(draws, rng)[None]
    return Samples(b[None], states[None], components[None], noise[None], {}, shared)
