"""From the end of the structured ascent to an estimate, with the uncertainty of all that the ascent held fixed."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .....models.concurrent.parts import NO_PARTS, NO_VARIANCES, Parts, Variances
from .....models.concurrent.prior import Prior
from .....models.spike_slab import InverseGamma
from .....support.arrays import Array
from ....posterior import Mixture
from ....selection.averaging import Average, Tilt, average, can_average
from ....selection.evidence import Evidence, Scan
from ....selection.search import Neighbourhood
from ....selection.variances import Precisions
from ...estimate import Estimate, Factors, Provisional
from ...residual.whitened import WhitenedSummaries
from ...task import Task
from .ascent import Ascent
from .laplace import component_law
from .part_steps import degrees_of_freedom, parameter_covariance
from .refits import doubtful_moves, refit_tilt, refitted
from .site_steps import has_sites, linear_response
from .structured import Point, evaluate, model_evidence

# With more subjects, the uncertainty of the variances no longer shows in the bands.
_NORMAL_SUBJECTS = 500


def parts_at(point: Point) -> tuple[Parts, Variances]:
    """The residual's parts beyond the components, and their values."""
    summaries = point.summaries
    return (summaries.parts, summaries.values) if isinstance(summaries, WhitenedSummaries) else (NO_PARTS, NO_VARIANCES)


def spread_out(
    task: Task, ascent: Ascent, prior: Prior, evidence: Evidence, scan: Scan, found: Neighbourhood
) -> Estimate:
    """`evidence` and `scan` are those at the ascent's end, and `found` holds the models around it."""
    point, final = ascent.point, not (task.rough or task.provisional)
    if final and ascent.converged and can_average(prior.coefficients, scan):
        doubtful = len(doubtful_moves(point, scan, found.probabilities)) > 0
        models = average(
            evidence,
            scan,
            point.state.precisions.slab,
            found.probabilities,
            Tilt.none(scan.gains.shape),
            rough=doubtful,
        )
        if doubtful:
            if isinstance(point.summaries, WhitenedSummaries):  # the ascent leaves the parts a little short
                point = refitted(point, prior, patience=2)
            evidence, models = _with_refits(point, prior, found.probabilities, models)
    else:
        models = Average.of(found, scan, point.state.precisions.slab)
    (parts, values), (states, components, (tau, slab_precision)) = parts_at(point), point.state
    posterior, covariance = Mixture.of(evidence, *models[:3]), None
    if parts:
        covariance = parameter_covariance(point, ascent.slope if point is ascent.point else None)
        posterior = replace(posterior, widening=parts.widening(point.summaries.counts))
    law, response = component_law(point, prior) if final and components.rank else (None, None)
    if final and (task.problem.settings.adaptive or parts) and point.summaries.n_subjects <= _NORMAL_SUBJECTS:
        posterior = _widened(posterior, point, covariance, response)
    if final and covariance is not None and has_sites(point):
        covariance, slopes = linear_response(point, prior, covariance)
        posterior = _responding(posterior, point, np.linalg.cholesky(covariance).T @ slopes)
    shape = prior.noise.shape + (point.summaries.n_rows + len(point.active.coordinates)) / 2
    build: Callable[..., Estimate] = Estimate
    if task.provisional and not task.rough:
        build = partial(
            Provisional,
            finish=partial(spread_out, replace(task, provisional=False), ascent, prior, evidence, scan, found),
        )
    return build(
        coefficients=posterior,
        probabilities=models.probabilities,
        noise_variance=1 / tau,
        residual_cov=components.mean @ components.mean.T,
        n_components=components.rank,
        converged=ascent.converged,
        elbo=np.array([*ascent.bounds, point.bound + max(found.log_total, 0.0)]),
        factors=Factors(
            probabilities=np.eye(prior.coefficients.n_states)[states],
            noise=prior.noise if prior.noise_is_known else InverseGamma(shape, shape / tau),
            slab_precision=slab_precision,
            component=point.component,
            components=components,
        ),
        models=(models.states, models.weights),
        parts=parts,
        variances=values,
        variances_cov=covariance,
        component_law=law,
    )


def _with_refits(point: Point, prior: Prior, guess: Array, rough: Average) -> tuple[Evidence, Average]:
    """A refit's gain depends on the slab, so the refits start from the middle of a `rough` average over it."""
    tau, guess = point.state.precisions.tau, (guess + rough.probabilities) / 2
    slab = np.exp(rough.weights @ np.log(rough.slab_precision))
    point = evaluate(point.state._replace(precisions=Precisions(tau, slab)), point.summaries, prior, point.active)
    point = refitted(point, prior, patience=2)
    evidence = model_evidence(point, prior)
    scan = evidence.scan(point.state.states)
    tilt = refit_tilt(point, prior, evidence, scan, doubtful_moves(point, scan, guess))
    return evidence, average(evidence, scan, slab, guess, tilt)


def _widened(posterior: Mixture, point: Point, covariance: Array | None, response: Array | None) -> Mixture:
    """Uncertain variances give the coefficients heavier tails, and uncertain components move their estimates."""
    active, dof = point.active.coordinates, np.full(posterior.size, point.summaries.n_subjects - 1.0)
    if covariance is None and response is None:
        return posterior
    dof[active] = degrees_of_freedom(point, covariance)
    posterior = replace(posterior, dof=dof[posterior.support])
    return posterior if response is None else _responding(posterior, point, response)


def _responding(posterior: Mixture, point: Point, rows: Array) -> Mixture:
    """Append to the root of the added covariance, from rows over the point's active coefficients."""
    rows = rows @ (point.active.coordinates[:, None] == posterior.support)
    return replace(posterior, response=rows if posterior.response is None else np.vstack([posterior.response, rows]))
