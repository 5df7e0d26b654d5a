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
from ...selection import Average, average, can_average, inclusion
from ...selection.additions import Additions
from ..estimate import Estimate, Factors, Provisional
from ..task import Task
from .ascent import Optimum
from .component_uncertainty import component_uncertainty
from .elbo import Point
from .following import Following, hopeful
from .pseudo_steps import linear_response
from .variance_steps import degrees_of_freedom, elbo_derivatives, parameter_covariance


def corrected(task: Task, optimum: Optimum) -> Estimate:
    """A task that is rough or provisional gets only the models nearby, and the variances' covariance."""
    ascent, policy, final = optimum.ascent, task.problem.settings.policy, not (task.rough or task.provisional)
    point, (states, components, (tau, slab_precision)) = ascent.point, ascent.point.state
    statistics, prior, covariance = point.statistics, point.prior, None
    if statistics.panels is not None:
        covariance = parameter_covariance(point, ascent.derivatives or elbo_derivatives(point))
    component_posterior, response = component_uncertainty(point, policy) if final and components.rank else (None, None)
    models, ran = averaged(optimum, policy, final, partial(Following, point, component_posterior, policy=policy))
    posterior = Mixture.of(optimum.evidence, *models[:3])
    if statistics.parts.scales:
        ran.append("subjects' noise")
        posterior = replace(posterior, widening=statistics.parts.scales.widening(statistics.counts))
    if component_posterior is not None:
        ran.append("components")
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
        contested=_contested(optimum, inclusion(models.probabilities), policy),
        additions=None if task.rough or not task.problem.settings.select else Additions.of(optimum.evidence, states),
    )


def _contested(optimum: Optimum, chances: Array, policy: Policy) -> tuple[int, ...]:
    """The terms that another optimum about as high has the other way, though the average all but rules that out."""
    lowest = optimum.ascent.point.elbo - policy.competing_gap
    opposed = [
        np.abs((states > 0) - chances) > 1 - policy.contested_chance for elbo, states in optimum.others if elbo > lowest
    ]
    return tuple(np.flatnonzero(np.any(opposed, axis=0)).tolist())


def averaged(
    optimum: Optimum, policy: Policy, quadrature: bool, following: Callable[..., Following] | None = None
) -> tuple[Average, list[str]]:
    """The average over models, and the names of its steps."""
    (point, _, converged, *_), evidence, scan, nearby, _ = optimum
    slab, guess = point.state.precisions.slab, nearby.probabilities
    if not (quadrature and converged and can_average(evidence.prior, scan, policy)):
        return Average.of(nearby, scan, slab, policy), ["models nearby"]
    guess = guess if following is None else hopeful(scan, nearby, point.statistics.n_subjects, policy)
    if following is None or np.abs(inclusion(guess) - (scan.states > 0)).max() < policy.following_chance:
        return average(evidence, scan, slab, guess, None, policy), ["models nearby", "quadrature"]
    return average(evidence, scan, slab, guess, following, policy), ["models nearby", "quadrature", "variances follow"]


def _responding(posterior: Mixture, point: Point, rows: Array) -> Mixture:
    """Append to the root of the added covariance, from rows over the point's active coefficients."""
    rows = rows @ (point.active.coordinates[:, None] == posterior.support)
    return replace(posterior, response=rows if posterior.response is None else np.vstack([posterior.response, rows]))
