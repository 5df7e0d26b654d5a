"""From the end of the ascent to an estimate, with the uncertainty of all that the ascent held fixed.

These steps are no part of the variational family. Each that runs leaves its name in `Estimate.corrections`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ....models.spike_slab import InverseGamma
from ....support.arrays import Array
from ....support.policy import Policy
from ...posterior import Mixture
from ...selection import Average, Evidence, average, can_average
from ..estimate import Estimate, Factors, Provisional
from ..task import Task
from .ascent import Optimum
from .component_uncertainty import component_uncertainty
from .doubtful_terms import doubtful_moves, refit_gains, refitted
from .elbo import Point, model_evidence
from .pseudo_steps import linear_response
from .variance_steps import degrees_of_freedom, elbo_derivatives, parameter_covariance


def corrected(task: Task, optimum: Optimum) -> Estimate:
    """A task that is rough or provisional gets only the models nearby, and the variances' covariance."""
    ascent, policy, final = optimum.ascent, task.problem.settings.policy, not (task.rough or task.provisional)
    point, evidence, models, ran = averaged(optimum, policy, quadrature=final, refits=True)
    statistics, prior, (states, components, (tau, slab_precision)) = point.statistics, point.prior, point.state
    posterior, covariance, component_posterior, response = Mixture.of(evidence, *models[:3]), None, None, None

    if statistics.panels is not None:
        known = ascent.derivatives if point is ascent.point else None
        covariance = parameter_covariance(point, known or elbo_derivatives(point, policy))
    if statistics.parts.scales:
        ran.append("subjects' noise")
        posterior = replace(posterior, widening=statistics.parts.scales.widening(statistics.counts))
    if final and components.rank:
        ran.append("components")
        component_posterior, response = component_uncertainty(point, policy)
    # Under the published prior with the paper's residual, the bands stay those of the paper.
    uncertain = covariance is not None or (response is not None and task.problem.settings.adaptive)
    if final and uncertain:
        ran.append("heavy tails")
        dof = np.full(posterior.size, statistics.n_subjects - 1.0)
        dof[point.active.coordinates] = degrees_of_freedom(point, covariance)
        posterior = replace(posterior, dof=dof[posterior.support])
        posterior = posterior if response is None else _responding(posterior, point, response)
    if final and covariance is not None and not statistics.likelihood.exact:
        ran.append("linear response")
        covariance, response = linear_response(point, policy, covariance)
        posterior = _responding(posterior, point, np.linalg.cholesky(covariance).T @ response)

    build: Callable[..., Estimate] = Estimate
    if task.provisional and not task.rough:
        build = partial(Provisional, finish=partial(corrected, replace(task, provisional=False), optimum))
    shape = prior.noise.shape + (statistics.n_rows + len(point.active.coordinates)) / 2
    noise = prior.noise if prior.noise_is_known else InverseGamma(shape, shape / tau)
    best = np.eye(prior.coefficients.n_states)[states]
    return build(
        coefficients=posterior,
        probabilities=models.probabilities,
        noise_variance=1 / tau,
        residual_cov=components.mean @ components.mean.T,
        n_components=components.rank,
        converged=ascent.converged,
        elbo=np.array([*(elbo for elbo, _ in ascent.trace), point.elbo + max(optimum.nearby.log_total, 0.0)]),
        factors=Factors(best, noise, slab_precision, point.component, components),
        models=(models.states, models.weights),
        parts=statistics.parts,
        variances=statistics.values,
        variances_cov=covariance,
        component_law=component_posterior,
        corrections=tuple(ran),
    )


def averaged(
    optimum: Optimum, policy: Policy, quadrature: bool, refits: bool
) -> tuple[Point, Evidence, Average, list[str]]:
    """The average over models, with the final point, the evidence that the models share, and the names of its steps."""
    (point, _, converged, *_), evidence, scan, nearby = optimum
    slab = point.state.precisions.slab
    if not (quadrature and converged and can_average(evidence.prior, scan, policy)):
        return point, evidence, Average.of(nearby, scan, slab, policy), ["models nearby"]
    doubtful = refits and len(doubtful_moves(point, scan, nearby.probabilities, policy)) > 0
    models = average(evidence, scan, slab, nearby.probabilities, policy=policy, rough=doubtful)
    if not doubtful:
        return point, evidence, models, ["models nearby", "quadrature"]
    if point.statistics.panels is not None:  # the ascent leaves the variances a little short
        point = refitted(point, policy, patience=2)
    # A refit's gain depends on the slab, so the refits start from the middle of the rough average over it.
    slab = np.exp(models.weights @ np.log(models.slab_precision))
    guess = (nearby.probabilities + models.probabilities) / 2
    middle = refitted(point.with_state(precisions=point.state.precisions._replace(slab=slab)), policy, patience=2)
    evidence = model_evidence(middle)
    scan = evidence.scan(middle.state.states)
    gains = refit_gains(middle, policy, evidence, scan, doubtful_moves(middle, scan, guess, policy))
    models = average(evidence, scan, slab, guess, gains, policy)
    return point, evidence, models, ["models nearby", "refits", "quadrature"]


def _responding(posterior: Mixture, point: Point, rows: Array) -> Mixture:
    """Append to the root of the added covariance, from rows over the point's active coefficients."""
    rows = rows @ (point.active.coordinates[:, None] == posterior.support)
    return replace(posterior, response=rows if posterior.response is None else np.vstack([posterior.response, rows]))
