"""A concurrent fit for ArviZ, and the diagnostics built on importance sampling."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from ....support.arrays import Array
from ....support.errors import DataError, FlcmWarning, warn
from ....support.precision import double_precision
from ...arviz_adapter import assemble, smooth_weights
from ...convergence import r_hat_and_ess
from ..estimate import Samples
from ..residual.fpca import principal_components
from .core import FitCore
from .draws import draw_residuals, guide_samples, log_ratios, posterior_samples, row_means, subject_log_likelihood

GOOD_K = 0.7
_PRIOR_DRAWS = 200
_PREDICTIVE_CELLS = 10_000_000
_Variables = dict[str, tuple[tuple[str, ...], Array]]


@dataclass(frozen=True, repr=False)
class Loo:
    """Leave-one-subject-out predictive accuracy by Pareto-smoothed importance sampling (Vehtari et al. 2017).

    Attributes:
        elpd: The summed log predictive density of whole subjects, in the response's units.
        se: The standard error of `elpd`.
        p: The effective number of parameters.
        pointwise: Each subject's `elpd` and `pareto_k`. An estimate with k above 0.7 is unreliable.
    """

    elpd: float
    se: float
    p: float
    pointwise: pd.DataFrame

    def __repr__(self) -> str:
        high = (self.pointwise["pareto_k"] > GOOD_K).sum()
        return f"<Loo elpd {self.elpd:.1f} (SE {self.se:.1f}), p {self.p:.1f}; k above {GOOD_K} for {high} subjects>"


def samples_of(fit: FitCore, draws: int) -> Samples:
    """The fit's own draws, or this many from its posterior."""
    if not fit.settings.bayesian:
        raise DataError(
            "This method has no posterior to draw from. Fit with a Bayesian method, such as 'vb' or 'gibbs'."
        )
    return posterior_samples(fit.model.estimate, draws, np.random.default_rng(fit.settings.seed))


def log_likelihood(fit: FitCore, samples: Samples) -> Array:
    """Each subject's log-likelihood at each draw, (chains, draws, I), in the response's own units."""
    estimate, counts = fit.model.estimate, fit.problem.moments.counts
    standardized = subject_log_likelihood(fit.problem, estimate, samples)
    if dof := estimate.parts.spread_dof:  # a new subject's noise variance is unknown: integrate it out by Laplace
        standardized += estimate.parts.subject_prior(estimate.variances) + np.log(4 * np.pi / (dof + counts)) / 2
    return standardized - counts * np.log(fit.model.design.response_scale)


def pareto_k(fit: FitCore, draws: int) -> float:
    """The tail shape k-hat of a variational fit's importance ratios."""
    if not fit.model.estimate.has_guide:
        raise DataError(f"k-hat judges a variational fit, and method={fit.method!r} is not one. See fit.diagnostics().")
    estimate = fit.model.estimate
    samples = guide_samples(estimate, draws, np.random.default_rng(fit.settings.seed))
    ratios = log_ratios(fit.problem, fit.problem.prior(fit.v0, estimate.parts), estimate, samples)
    return float(smooth_weights(ratios[None])[1][0])


def loo(fit: FitCore, draws: int) -> Loo:
    """Estimate each subject's held-out density by importance sampling, and warn where that is unreliable."""
    by_chain = log_likelihood(fit, samples_of(fit, draws))
    values = by_chain.reshape(-1, fit.n_subjects).T
    efficiency = np.nanmean(r_hat_and_ess(by_chain)[1]) / values.shape[1] if fit.elbo is None else 1.0
    weights, k = smooth_weights(-values, float(efficiency))
    elpd = logsumexp(weights + values, axis=1)
    fitted = logsumexp(values, axis=1) - np.log(values.shape[1])
    if high := int((k > GOOD_K).sum()):
        warn(
            f"Pareto k is above {GOOD_K} for {high} of {len(k)} subjects, so their leave-one-out estimates are "
            "unreliable. See `pointwise`; to compare models safely, hold subjects out and fit again.",
            FlcmWarning,
        )
    pointwise = pd.DataFrame({"elpd": elpd, "pareto_k": k}, fit.problem.rows.labels.rename(fit.model.design.encoder.id))
    return Loo(float(elpd.sum()), float(np.sqrt(len(elpd) * elpd.var())), float((fitted - elpd).sum()), pointwise)


def replicated_responses(fit: FitCore, samples: Samples, support: Array | None = None) -> Array:
    """Responses (chains, draws, N) of new subjects with the same times and predictors, in the data's units."""
    problem, flat, rng = fit.problem, samples.flat(), np.random.default_rng([fit.settings.seed, 1])
    rows, design = problem.rows, problem.design
    y = row_means(problem, fit.model.estimate.coefficients.support if support is None else support, flat.coefficients)
    if fit.model.estimate.parts:
        assert flat.shared is not None
        noise = np.array([draw_residuals(problem, fit.model.estimate, shared, rng) for shared in flat.shared])
    else:
        noise = rng.standard_normal(y.shape)
    y += np.sqrt(flat.noise_variance)[:, None] * noise
    for component in flat.components.transpose(2, 0, 1):
        y += component @ problem.basis(rows.time).T * rng.standard_normal((len(y), fit.n_subjects))[:, rows.subject]
    return (design.response_centre(rows.time) + design.response_scale * y).reshape(*samples.noise_variance.shape, -1)


def curve_draws(fit: FitCore, samples: Samples, names: list[str], times: Array, support: Array | None = None) -> Array:
    """The named coefficient functions on the raw scale, of shape (chains, draws, names, times)."""
    support = fit.model.estimate.coefficients.support if support is None else support
    curves = fit.model.curves(times, support=support)
    result = np.empty((*samples.noise_variance.shape, len(names), len(times)))
    for k, curve in enumerate(curves[name] for name in names):
        _, place, column = np.intersect1d(support, curve.coordinates, assume_unique=True, return_indices=True)
        result[:, :, k] = curve.offset + samples.coefficients[..., place] @ curve.weights[:, column].T
    return result


def to_arviz(fit: FitCore, times: Array, draws: int, predictive: bool) -> Any:
    """Gather the draws, the data and any predictions in the container of the installed ArviZ."""
    import xarray

    model, samples = fit.model, samples_of(fit, draws)
    support = model.estimate.coefficients.support
    names = [name for name, curve in model.curves(times).items() if np.isin(curve.coordinates, support).any()]
    coords: dict[str, Array | list[str]] = {
        "term": names,
        "candidate": list(fit.inclusion.index),
        "time": times,
        "other_time": times,
    }
    coords["component"] = np.arange(1, fit.n_components + 1)
    coords["parameter"] = [own.label(model.design.encoder.columns) for own in model.estimate.parts.parameters]
    sampled, groups = ("chain", "draw"), {"posterior": _quantities(fit, samples, names, times, support)}
    if stats := {name: values for name, values in samples.stats.items() if name != "log_q"}:
        kinds = {"diverging": bool, "n_steps": int}
        groups["sample_stats"] = {
            name: (sampled, values.astype(kinds.get(name, values.dtype))) for name, values in stats.items()
        }
    if fit.has_rows:
        rows = fit.rows
        subjects = np.asarray(rows.labels)
        coords |= {"subject": subjects, "row": rows.position}
        groups["log_likelihood"] = {"y": ((*sampled, "subject"), log_likelihood(fit, samples))}
        groups["observed_data"] = {"y": (("row",), rows.y)}
        groups["constant_data"] = {
            "row_time": (("row",), rows.time),
            "row_subject": (("row",), subjects[rows.subject]),
        }
        if rows.day is not None and rows.days is not None:
            groups["constant_data"]["row_day"] = ("row",), np.asarray(rows.days)[rows.day]
    if fit.has_rows and predictive:
        budget = max(_PREDICTIVE_CELLS // fit.n_rows, 1)
        kept = samples.first(max(budget // len(samples.noise_variance), 1))
        groups["posterior_predictive"] = {"y": ((*sampled, "row"), replicated_responses(fit, kept))}
        prior, everything = _prior_samples(fit, min(_PRIOR_DRAWS, budget)), np.arange(model.estimate.coefficients.size)
        groups["prior"] = _quantities(fit, prior, names, times, everything)
        groups["prior_predictive"] = {"y": ((*sampled, "row"), replicated_responses(fit, prior, everything))}

    def dataset(variables: _Variables) -> xarray.Dataset:
        data = xarray.Dataset(variables, attrs={"inference_library": "flcm", "method": fit.method, "prior": fit.prior})
        return data.assign_coords({name: coords.get(str(name), np.arange(size)) for name, size in data.sizes.items()})

    return assemble({name: dataset(variables) for name, variables in groups.items()})


def _quantities(fit: FitCore, samples: Samples, names: list[str], times: Array, support: Array) -> _Variables:
    """What a draw says that no rotation of the components changes, in the data's units."""
    model, sampled = fit.model, ("chain", "draw")
    sigma, covariance = model.sigma_and_covariance(samples)
    variables: _Variables = {
        "beta": ((*sampled, "term", "time"), curve_draws(fit, samples, names, times, support)),
        "sigma": (sampled, sigma),
        "included": ((*sampled, "candidate"), (samples.states[..., int(model.design.intercept) :] > 0).astype(np.int8)),
    }
    if samples.shared is not None:
        variables["parts"] = (*sampled, "parameter"), samples.shared
    if fit.n_components:
        theta = model.basis(times)
        eigenvalues, functions = principal_components(model.basis, covariance, fit.n_components)
        agreement = (functions * (model.basis.gram() @ model.components[1])).sum(axis=-2, keepdims=True)
        variables |= {
            "eigenvalue": ((*sampled, "component"), eigenvalues),
            "eigenfunction": (
                (*sampled, "component", "time"),
                (theta @ (functions * np.where(agreement < 0, -1, 1))).mT,
            ),
            "covariance": ((*sampled, "time", "other_time"), theta @ covariance @ theta.T),
        }
    return variables


def _prior_samples(fit: FitCore, draws: int) -> Samples:
    import jax
    from numpyro.infer import Predictive

    from ....models.concurrent.model import sample_parameters
    from ....models.concurrent.parts_model import sample_parts

    estimate = fit.model.estimate

    def model() -> None:
        sample_parameters(fit.problem.prior(fit.v0, estimate.parts), estimate.n_components)
        if estimate.parts:
            sample_parts(estimate.parts, 1)

    with double_precision():
        sites = Predictive(model, num_samples=draws)(jax.random.key(fit.settings.seed))
        sites = {name: np.asarray(values)[None] for name, values in sites.items()}
    components = sites.get("components", np.zeros((1, draws, fit.n_basis, 0)))
    return Samples(sites["coefficients"], sites["state"], components, sites["noise_variance"], {}, sites.get("parts"))
